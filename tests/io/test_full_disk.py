"""Every writer, on a disk that takes only so many bytes of each file."""

import errno
import signal
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest

import bayespar as bp
from bayespar._io import write_table
from bayespar.cli import main

resource = pytest.importorskip("resource")


@contextmanager
def room_for(size):
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.fixture(scope="module")
def writers():
    data, weights = bp.datasets.columbus()
    fit = bp.OLS("CRIME ~ INC", data, weights).fit()
    return {
        "nc": fit.save,
        "html": lambda path: bp.report(fit, path),
        "csv": lambda path: write_table(data, path),
        "gpkg": lambda path: write_table(data.set_crs(3735), path),
        "gal": weights.write,
    }


@pytest.mark.parametrize("suffix", ["nc", "html", "csv", "gpkg", "gal"])
def test_a_full_disk_is_named_and_the_old_file_stays(tmp_path, writers, suffix):
    path = tmp_path / f"out.{suffix}"
    writers[suffix](path)
    old = path.read_bytes()
    for share in (0.3, 0.95):
        with pytest.raises(bp.InputError) as refusal, room_for(int(share * len(old))):
            writers[suffix](path)
        assert refusal.match(f"out.{suffix}.*Free some space")
        assert isinstance(refusal.value, OSError) and refusal.value.errno == errno.EFBIG
        assert path.read_bytes() == old and list(tmp_path.iterdir()) == [path]


def test_a_command_names_the_file_that_did_not_fit_and_writes_none(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = Path(bp.datasets.__file__).parent / "data" / "columbus.csv"
    line = ["fit", str(table), "--formula", "CRIME ~ INC", "--model", "ols"]
    line += ["--coords", "X,Y"]
    assert main([*line, "--save", "m.nc"]) == 0
    size = Path("m.nc").stat().st_size
    # The GeoPackage is the larger file, at about 100 kB.
    for room, name in ((size // 2, "n.nc"), (size + 4096, "u.gpkg")):
        with room_for(room):
            code = main([*line, "--save", "n.nc", "--output", "u.gpkg"])
        assert code == 1 and f"error: Cannot write {name}: " in capsys.readouterr().err
        assert [path.name for path in tmp_path.iterdir()] == ["m.nc"]


def test_a_checkpoint_keeps_whole_lines_and_resumes(tmp_path):
    model = bp.OLS("CRIME ~ INC", bp.datasets.columbus()[0])
    truth = {"Intercept": 1.0, "INC": -1.0, "sigma2": 2.0}
    study = bp.Study(model, truth, {"model": model}, 8, random_seed=1)
    whole, cut = tmp_path / "whole.jsonl", tmp_path / "cut.jsonl"
    expected = study.run(checkpoint=whole, progressbar=False)
    room = whole.stat().st_size - 10
    with pytest.raises(bp.InputError, match="keeps the earlier"), room_for(room):
        study.run(checkpoint=cut, progressbar=False)
    assert cut.read_bytes().endswith(b"\n") and len(cut.read_bytes().splitlines()) == 8
    resumed = study.run(checkpoint=cut, progressbar=False)
    pd.testing.assert_frame_equal(resumed.estimates, expected.estimates)
