"""Summaries and comparisons."""

import numpy as np
import pytest
from scipy import stats

import bayespar as bp
from bayespar._likelihood.search import Peak
from tests import dense
from tests.models.test_reference import columbus


def test_tests_and_intervals_follow_from_the_reference_errors(reference):
    fit, entry = columbus("SpatialLag").fit(), reference["columbus_lag"]
    value, error = entry["params"]["INC"], entry["bse_observed"]["INC"]
    assert fit.pvalues["INC"] == pytest.approx(2 * stats.norm.cdf(value / error), rel=1e-4)
    assert tuple(fit.conf_int(0.1).loc["INC"]) == pytest.approx(
        stats.norm.interval(0.9, value, error), rel=1e-5
    )
    assert fit.bic == pytest.approx(-2 * entry["llf"] + 5 * np.log(49))


def test_column_names_stay_text_in_a_notebook():
    data, weights = dense.grid_b()
    page = (
        bp.CAR("y ~ `<b>x</b>`", data.rename(columns={"x": "<b>x</b>"}), weights)
        .fit()
        ._repr_html_()
    )
    assert "<b>" not in page
    assert "&lt;b&gt;x" in page


def test_an_optimiser_that_stops_short_is_reported(monkeypatch):
    monkeypatch.setattr("bayespar._estimate.maximise._ATTEMPTS", 0)
    with pytest.warns(bp.SpatialWarning, match="did not converge"):
        fit = columbus("SpatialLag").fit()
    assert not fit.converged


def test_the_graphs_optimiser_reaches_the_maximum_from_a_poor_start(monkeypatch, reference):
    poor = [Peak(0.0, np.array([-0.5]))]
    monkeypatch.setattr("bayespar._likelihood.search._search_line", lambda *_: poor)
    assert columbus("SpatialLag").fit().params.to_dict() == pytest.approx(
        reference["columbus_lag"]["params"], rel=1e-6
    )


def test_only_nested_models_get_a_likelihood_ratio(reference):
    fits = {name: columbus(name).fit() for name in ("OLS", "SpatialLag", "SAC", "CAR", "DCAR")}
    table = bp.compare(fits | {"knn": columbus("SpatialLag", k=2, durbin=True).fit()})
    assert table["aic"].is_monotonic_increasing
    # A row-standardised CAR has unequal variances at rho = 0, so it does not contain OLS.
    expected = {"SpatialLag": "OLS", "SAC": "SpatialLag", "DCAR": "CAR", "knn": "OLS"}
    assert table["against"].dropna().to_dict() == expected
    ratio = 2 * (reference["columbus_dcar"]["llf"] - reference["columbus_car"]["llf"])
    assert tuple(table.loc["DCAR", ["lr", "lr_pvalue"]]) == pytest.approx(
        (ratio, stats.chi2.sf(ratio, 1)), rel=1e-5
    )


@pytest.mark.filterwarnings("ignore:Leave-one-out")
@pytest.mark.parametrize(
    "run", [lambda m: m.fit(), lambda m: m.sample(random_seed=1, progressbar=False)]
)
def test_comparison_needs_one_response_but_not_one_row_order(run):
    data, weights = bp.datasets.columbus()
    base, fewer = run(bp.SpatialLag(dense.COLUMBUS, data, weights)), data.iloc[1:]
    with pytest.raises(bp.InputError, match="different responses"):
        bp.compare({"a": base, "b": run(bp.SpatialLag("log(CRIME) ~ INC", data, weights))})
    with pytest.raises(bp.InputError, match="different units"):
        bp.compare(
            {"a": base, "b": run(bp.SpatialLag(dense.COLUMBUS, fewer, weights.subset(fewer.index)))}
        )
    table = bp.compare(
        {"a": base, "b": run(bp.SpatialLag(dense.COLUMBUS, data.sort_values("INC"), weights))}
    )
    if "dse" in table:
        # Pairing the wrong units would give about sqrt(2) standard errors, not Monte Carlo noise.
        assert table["dse"].max() < 0.2 * table["se"].min()
    else:
        assert np.ptp(table["llf"]) < 1e-9


def test_fits_and_posteriors_are_not_mixed():
    model = columbus("CAR")
    with pytest.raises(bp.InputError, match="all fits"):
        bp.compare({"fit": model.fit(), "draws": model.sample(random_seed=1, progressbar=False)})


def test_loo_names_the_model_and_the_unit_that_it_cannot_leave_out():
    data, weights = dense.grid_b()
    data.loc[7, "y"] += 30
    posterior = bp.OLS("y ~ x", data, weights).sample(random_seed=1, progressbar=False)
    with pytest.warns(bp.SpatialWarning, match=r"for 'plain'.*Pareto k is above 0.7: 7 \("):
        bp.compare({"plain": posterior})
