import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import bayespar as bp
from bayespar._study import study as module
from tests.studies.common import lattice

TRUTH = {"Intercept": 1.0, "X": -1.0, "rho": 0.5, "sigma2": 2.0}


def study(count=6, seed=1, params=TRUTH, rule="rook", kind=bp.CAR, shift=0, fit=None, **options):
    data, weights = lattice(5, rule)
    model = kind("y ~ X", data.assign(X=data["X"] + shift), weights, **options)
    return bp.Study(model, params, {"model": (model, fit or {})}, count, random_seed=seed)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.jsonl"


@pytest.fixture
def calls(monkeypatch):
    """The replications that are really run."""
    seen, replicate = [], module.replicate
    monkeypatch.setattr(module, "replicate", lambda plan, r: seen.append(r) or replicate(plan, r))
    return seen


def same(first, second):
    for name in ("estimates", "fits"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)


def test_an_interrupted_study_resumes_where_it_stopped(path, calls, monkeypatch):
    replicate = module.replicate

    def interrupted(plan, r):
        if r == 4:
            raise KeyboardInterrupt
        return replicate(plan, r)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(module, "replicate", interrupted)
        study().run(checkpoint=path)
    resumed = study().run(checkpoint=path)
    assert calls == [0, 1, 2, 3, 4, 5]
    same(resumed, study().run())


def test_a_later_release_resumes_a_version_1_checkpoint(path, calls, monkeypatch):
    shutil.copy(Path(__file__).parent / "study-v1.jsonl", path)
    monkeypatch.setattr("bayespar._study.checkpoint.__version__", "99")
    with pytest.warns(bp.SpatialWarning, match=r"started by bayespar 0\.1\.0"):
        resumed = study(4).run(checkpoint=path)
    assert calls == [3]
    pd.testing.assert_frame_equal(resumed.estimates, study(4).run().estimates, rtol=1e-5)


def test_a_study_can_be_lengthened_and_shortened_without_loss(path, calls):
    results = [study(count).run(checkpoint=path) for count in (3, 5, 2, 5)]
    assert calls == [0, 1, 2, 3, 4]
    assert [len(result.fits) for result in results] == [3, 5, 2, 5]


def test_a_study_without_a_seed_takes_that_of_its_checkpoint(path):
    first = study(seed=None).run(checkpoint=path)
    again = study(seed=None)
    same(again.run(checkpoint=path), first)
    assert again.random_seed == first.random_seed


@pytest.mark.parametrize(("cut", "again"), [(1, []), (2, [5]), (90, [5])])
def test_a_line_torn_by_a_kill_is_run_again(path, calls, cut, again):
    whole = study().run(checkpoint=path)
    path.write_bytes(path.read_bytes()[:-cut])
    for _ in range(2):
        same(study().run(checkpoint=path), whole)
        assert calls[6:] == again


def test_a_changed_digit_is_noticed(path, calls, capsys):
    whole = study().run(checkpoint=path)
    llf = repr(float(whole.fits["llf"][2]))
    path.write_text(path.read_text().replace(llf, "-1.0"))
    same(study().run(checkpoint=path), whole)
    assert calls[6:] == [2]
    assert "damaged" in capsys.readouterr().err


def test_a_checkpoint_is_plain_text(path):
    result = study(2).run(checkpoint=path)
    header, *lines = path.read_text().splitlines()
    assert json.loads(header)["random_seed"] == 1
    _, ((params, *_),) = json.loads(lines[1].split(" ", 1)[1])
    assert params == list(result.estimates["estimate"][4:])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"seed": 2}, "random_seed"),
        ({"params": TRUTH | {"rho": 0.5001}}, "parameters"),
        ({"rule": "queen"}, "generating model"),
        ({"kind": bp.SpatialError}, "generating model"),
        ({"shift": 1}, "generating model"),
        ({"scale": "spectral"}, "generating model"),
        ({"priors": {"X": bp.Prior("Normal", sigma=1.00001)}}, "generating model"),
        ({"fit": {"cov": "expected"}}, "different set of models"),
    ],
)
def test_the_checkpoint_of_another_study_is_refused_and_kept(path, change, cause):
    usual = {"count": 1, "priors": {"X": bp.Prior("Normal", sigma=1)}}
    study(**usual).run(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(bp.InputError, match=cause):
        study(**(usual | change)).run(checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("content", [b"y,x\n1,2\n", b"\x80\x05K\x01.", b"[1]", b'{"a": 1}\n'])
def test_a_file_that_is_no_checkpoint_is_never_overwritten(path, content):
    path.write_bytes(content)
    with pytest.raises(bp.InputError, match="not the checkpoint"):
        study().run(checkpoint=path)
    assert path.read_bytes() == content


def test_a_path_that_cannot_be_written_is_refused_before_any_work(tmp_path, calls):
    for bad in (tmp_path, tmp_path / "absent" / "file", True):
        with pytest.raises(bp.InputError):
            study().run(checkpoint=bad)
    assert not calls
