"""What installing and importing the package costs and gives."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bayespar as bp

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_every_public_name_loads_and_has_a_docstring():
    assert [name for name in bp.__all__ if not getattr(bp, name).__doc__] == []


def test_importing_and_building_weights_do_not_load_pymc():
    code = "import sys, bayespar as bp; bp.Weights.grid(3, 3); print(sorted(sys.modules))"
    loaded = run(sys.executable, "-c", code)
    assert not any(f"'{name}'" in loaded for name in ("pymc", "pytensor", "arviz", "numba"))


def test_a_first_fit_compiles_nothing_and_leaves_pytensors_settings_alone(tmp_path):
    code = """
import sys, pytensor, bayespar as bp
before = pytensor.config.cxx, pytensor.config.mode
fit = bp.SpatialLag("CRIME ~ INC + HOVAL", *bp.datasets.columbus()).fit()
after = pytensor.config.cxx, pytensor.config.mode
print(round(fit.llf, 3), "numba" in sys.modules, before == after)
"""
    settings = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path.as_posix()}"}
    assert run(sys.executable, "-c", code, env=settings).split() == ["-182.39", "False", "True"]
    assert not [path for path in tmp_path.rglob("*") if path.suffix in (".cpp", ".so", ".nbi")]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_demo_from_outside_the_checkout(source, tmp_path):
    uv = shutil.which("uv") or shutil.which("uv", path=ROOT / ".uv" / "bin")
    if uv is None or not (ROOT / ".git").exists():
        pytest.skip("needs uv and a git checkout")
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(uv, "build", "--wheel", "--out-dir", tmp_path, ROOT)
        (target,) = tmp_path.glob("*.whl")
    environment = tmp_path / "environment"
    run(uv, "venv", "--python", sys.executable, environment, cwd=tmp_path)
    run(
        uv,
        "pip",
        "install",
        "--only-binary",
        "qdldl",
        "--python",
        environment,
        target,
        cwd=tmp_path,
    )
    command = shutil.which("bayespar", path=environment / ("Scripts" if os.name == "nt" else "bin"))
    printed = run(command, "demo", cwd=tmp_path)
    assert "-184.57" in printed
    assert "-182.6" in printed
