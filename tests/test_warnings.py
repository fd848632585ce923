"""Work that collects its own warnings leaves those of other threads alone."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from bayespar._errors import collecting_warnings, warn


def test_the_innermost_block_collects_and_an_error_ends_it():
    with collecting_warnings() as outer:
        warn("first")
        with pytest.raises(KeyError), collecting_warnings() as inner:
            warn("second")
            raise KeyError
        warn("third")
    assert (outer, inner) == (["first", "third"], ["second"])
    with pytest.warns(bp.SpatialWarning, match="fourth"):
        warn("fourth")


def _study(fit, data, **options):
    study = bp.Study(fit.model, fit, replications=2, random_seed=1)
    return study.run(**options).fits.to_csv()


def _search(fit, data, **options):
    return bp.search_weights("y ~ x", data, ("u", "v"), k=[3], **options).to_csv()


def _cross_validation(fit, data, **options):
    return bp.cross_validate(fit.model, 2, **options).scores.to_csv()


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("job", [_study, _search, _cross_validation])
def test_a_study_neither_swallows_nor_steals_the_warnings_of_another_thread(
    job, pooled, monkeypatch
):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 4)), columns=list("yxuv"))
    weights = bp.Weights.knn(data[["u", "v"]].to_numpy(), 3)
    inside, resume = threading.Event(), threading.Event()
    original = bp.SpatialLag.fit

    def paused(self, *args, **options):
        inside.set()
        assert resume.wait(60)
        warn("From the study.")
        return original(self, *args, **options)

    with (
        ThreadPoolExecutor(1) if pooled else nullcontext() as executor,
        ThreadPoolExecutor(1) as background,
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        fit = bp.SpatialLag("y ~ x", data, weights).fit()
        monkeypatch.setattr(bp.SpatialLag, "fit", paused)
        running = background.submit(job, fit, data, executor=executor, progressbar=False)
        running.add_done_callback(lambda _: inside.set())
        try:
            assert inside.wait(60)
            before = len(caught)
            warn("From elsewhere.")
            warnings.warn("From another library.", RuntimeWarning, stacklevel=1)
            heard = [str(found.message) for found in caught[before:]]
        finally:
            resume.set()
        result = running.result()
    assert heard == ["From elsewhere.", "From another library."]
    later = [str(found.message) for found in caught[before + 2 :]]
    assert "From the study." not in later, "A study sums up its warnings."
    reported = " ".join([*later, result])
    assert "From the study." in reported
    assert "From elsewhere." not in reported
