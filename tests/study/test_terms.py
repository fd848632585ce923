"""Studies, the bootstrap and blocks, for models with terms and for REML and fixed parameters."""

import shutil

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from bayespar._study import study as module
from tests import areas
from tests.storage import released

RHO = "rho[car(area)]"
TRUTH = {"Intercept": 1.0, "x": 1.0, "sigma2": 1.0, RHO: 0.5, "sigma2[car(area)]": 3.0}


def model(formula="y ~ x + car(area)", weights=None, **columns):
    return bp.Model(formula, areas.rows().assign(**columns), weights or areas.weights())


def run(candidate, path, **options):
    study = bp.Study(model(), TRUTH, {"m": (candidate, options)}, 1, random_seed=1)
    return study.run(checkpoint=path, progressbar=False)


@pytest.mark.parametrize(
    "other",
    [
        lambda: model("y ~ x + sar(area)"),
        lambda: model("y ~ x + car(area) + ar1(year)"),
        lambda: model(area=lambda rows: (rows["area"] + 1) % 16),
        lambda: model(weights=bp.Weights(areas.LINKS, np.roll(areas.IDS, 1))),
    ],
)
def test_a_checkpoint_does_not_resume_under_other_terms(tmp_path, other):
    run(model(), tmp_path / "study")
    with pytest.raises(bp.InputError, match="different set of models"):
        run(other(), tmp_path / "study")


def test_a_checkpoint_knows_fixed_values_however_they_are_given(tmp_path, monkeypatch):
    run(model(), tmp_path / "study", fixed={RHO: 0, "x": 1})
    monkeypatch.setattr(module, "replicate", None)
    run(model(), tmp_path / "study", fixed=pd.Series({"x": 1.0, RHO: 0.0}))
    with pytest.raises(bp.InputError, match="different set of models"):
        run(model(), tmp_path / "study", fixed={RHO: 0.1, "x": 1})


@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
@pytest.mark.parametrize("name", released.MODELS)
def test_a_checkpoint_of_the_first_release_resumes(tmp_path, monkeypatch, name):
    study = released.study(released.MODELS[name]()[0])
    shutil.copy(released.FILES / f"{name}-study-v1.jsonl", tmp_path / "study")
    monkeypatch.setattr(module, "replicate", None)
    assert len(study.run(checkpoint=tmp_path / "study", progressbar=False).fits) == 2


def test_what_no_replication_could_hold_is_refused_at_once():
    with pytest.raises(bp.InputError, match="REML integrates"):
        bp.Study(model(), TRUTH, {"m": (model(), {"method": "reml", "fixed": {"x": 1}})})


def test_reml_is_not_ranked_against_maximum_likelihood():
    models = {"ml": model(), "reml": (model(), {"method": "reml"}), "flat": model("y ~ car(area)")}
    chosen = bp.Study(model(), TRUTH, models, 2, random_seed=1).run().models["chosen_aic"]
    assert np.isnan(chosen["reml"])
    assert chosen["ml"] == 1


def test_the_bootstrap_holds_what_the_fit_held():
    fit = model().fit(method="reml", fixed={RHO: 0.5})
    found = bp.bootstrap(fit, 3, random_seed=1)
    y = bp.Study(fit.model, fit, random_seed=1).response(2)
    again = model(y=y).fit(method="reml", fixed={RHO: 0.5}).params
    np.testing.assert_allclose(found.draws.loc[2].drop(RHO), again.drop(RHO), rtol=1e-5)
    summary = found.summary(0.5, "studentized")
    assert dict(summary.facts)["Fixed"] == RHO
    assert summary.table.loc[RHO].dropna().to_dict() == {"estimate": 0.5}


@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_blocks_and_their_buffers_follow_the_links_between_areas():
    rows, field = areas.rows(), model()
    assert (bp.cross_validate(field, 2).blocks.groupby(rows["area"]).nunique() == 1).all()
    found = bp.cross_validate(field, rows["east"], buffer=1).predictions.loc["Model"]
    seen, west = rows[rows["east"] > 1000], rows[rows["east"] == 0]
    expected = bp.Model(field.formula, seen, areas.weights()).fit().predict(west)
    np.testing.assert_allclose(found.loc[west.index, "mean"], expected["mean"], atol=1e-4)


def test_a_search_does_not_take_row_numbers_for_areas():
    with pytest.raises(bp.InputError, match="links between areas"):
        bp.search_weights("y ~ sar(area)", areas.rows(), ("east", "north"), model=bp.OLS)
