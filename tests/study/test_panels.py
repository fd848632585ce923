"""Cross-validation, the search over weights and studies, on panels."""

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from tests.long_table import PAIRS, long_table

pytestmark = pytest.mark.filterwarnings("ignore:.*effects directly:bayespar.SpatialWarning")

DATA, W = long_table(periods=4)


def lag(data=DATA, weights=W, **options):
    return bp.SpatialLag("y ~ x + z", data, weights, **PAIRS, **options)


def validated(model, blocks=2, **options):
    return bp.cross_validate(model, blocks, progressbar=False, **options)


@pytest.mark.parametrize("shapes", [True, False])
def test_pooled_blocks_hold_whole_units_that_the_fit_never_sees(shapes):
    data = DATA if shapes else pd.DataFrame(DATA.drop(columns="geometry"))
    found = validated(lag(data))
    assert (found.blocks.groupby(level=0).nunique() == 1).all()
    hidden = (found.blocks == 0).to_numpy()
    blind = lag(data.assign(y=data["y"].mask(hidden)), missing="integrate").fit().predict()
    own = found.predictions["mean"].droplevel("model")
    np.testing.assert_allclose(own[hidden], blind["mean"][hidden], 1e-5)


def test_unit_effects_are_validated_by_runs_of_periods():
    blocks = validated(lag(effects="unit")).blocks
    assert blocks.groupby(level=1).mean().tolist() == [0, 0, 1, 1]


def test_twoway_blocks_leave_every_unit_and_period_some_rows():
    blocks = validated(lag(effects="twoway"), 3).blocks
    assert all((blocks.groupby(level=j).nunique() == 3).all() for j in (0, 1))


def test_labels_are_matched_by_period():
    labels = pd.Series(list("abab"), pd.Index([2003, 2002, 2001, 2000], name="year"))
    blocks = validated(lag(effects="unit"), labels).blocks
    assert blocks.groupby(level=1).first().tolist() == list("baba")


def test_blocks_without_a_meaning_are_refused():
    regions = DATA.set_index(["NEIG", "year"])["region"] // 3
    with pytest.raises(bp.InputError, match="hides every row of NEIG"):
        validated(lag(effects="unit"), regions)
    with pytest.raises(bp.InputError, match="by unit, by period or by both"):
        validated(lag(), DATA["region"])
    errors = bp.SpatialError("y ~ x", DATA, W, effects="twoway", **PAIRS)
    with pytest.raises(bp.InputError, match="blocks=3 or more"):
        validated(errors)
    with pytest.raises(bp.InputError, match="join some levels"):
        validated(errors, ((DATA["NEIG"] + DATA["year"]) % 2).to_numpy())
    with pytest.raises(bp.InputError, match="compare forecasts"):
        validated(lag(dynamic=True))


def test_the_search_links_the_units_of_a_long_table():
    options = {"k": [2, 4], "effects": "unit", "progressbar": False, **PAIRS}
    table = bp.search_weights("y ~ x + z", DATA, **options).set_index("k")
    nearest = bp.Weights.knn(bp.datasets.columbus()[0], 4)
    assert table.loc[4, "llf"] == pytest.approx(lag(weights=nearest, effects="unit").fit().llf)
    with pytest.raises(bp.InputError, match="no likelihood"):
        bp.search_weights("y ~ x", DATA, dynamic=True, **options)


@pytest.mark.parametrize("dynamic", [False, True])
def test_a_bootstrap_carries_on_from_its_checkpoint(dynamic, tmp_path):
    fit = lag(long_table()[0], effects="unit", dynamic=dynamic).fit()
    options = {"random_seed": 1, "progressbar": False}
    bp.bootstrap(fit, 2, checkpoint=tmp_path / "study.jsonl", **options)
    resumed = bp.bootstrap(fit, 3, checkpoint=tmp_path / "study.jsonl", **options)
    pd.testing.assert_frame_equal(resumed.draws, bp.bootstrap(fit, 3, **options).draws)
    assert resumed.draws.notna().all(axis=None)
