import warnings

import pytest

import bayespar as bp
from tests.latent import twins


@pytest.mark.parametrize(
    ("name", "formula", "options", "message"),
    [
        ("CAR", "count ~ x", {"family": "gamma"}, "unknown"),
        ("SpatialLag", "count ~ x", {"family": "poisson"}, "Use SpatialError, CAR or DCAR"),
        ("SMA", "count ~ x", {"family": "poisson"}, "latent field"),
        ("CAR", "w ~ x", {"family": "poisson"}, r"must be a count.*offset\(log"),
        ("CAR", "-count ~ x", {"family": "poisson"}, "must be a count"),
        ("CAR", "count ~ x", {"family": "bernoulli"}, "0 or 1"),
        ("CAR", "successes ~ x", {"family": "binomial"}, "needs trials="),
        ("CAR", "successes ~ x", {"family": "binomial", "trials": 3}, "at most its trials"),
        ("CAR", "successes ~ x", {"family": "binomial", "trials": "w"}, "whole numbers"),
        ("CAR", "successes ~ x", {"family": "binomial", "trials": "n"}, "not a column"),
        ("CAR", "count ~ x", {"family": "poisson", "trials": "total"}, "belongs to"),
        ("CAR", "count ~ x", {"family": "poisson", "case_weights": "w"}, "no meaning"),
        ("CAR", "count ~ x + (1 | g) + (1 | g)", {"family": "poisson"}, "repeated group"),
        ("CAR", "count ~ x + (1 | one)", {"family": "poisson"}, "one group"),
        ("CAR", "count ~ x + (1 + one | g)", {"family": "poisson"}, "collinear"),
        (
            "OLS",
            "count ~ x",
            {"family": "poisson", "priors": {"rho": bp.Prior("Flat")}},
            "not a param",
        ),
    ],
)
def test_bad_input_names_its_cause(name, formula, options, message):
    data, links = twins.table()
    with pytest.raises(bp.InputError, match=message):
        getattr(bp, name)(formula, data.assign(one=1), links, **options)


@pytest.mark.parametrize(
    ("formula", "family", "culprit"),
    [
        ("I(1 * (x > 0)) ~ x", "bernoulli", "x"),
        ("I(count * (g > 0)) ~ x + first", "poisson", "first"),
        ("I(0 * count) ~ 1", "poisson", "Intercept"),
    ],
)
def test_an_infinite_estimate_is_refused_but_priors_cure_it(formula, family, culprit):
    data = twins.table()[0].assign(first=lambda table: 1.0 * (table["g"] == 0))
    model = bp.OLS(formula, data, family=family)
    with pytest.raises(bp.InputError, match=f"perfectly by .*{culprit}"):
        model.fit()
    assert model.fit(method="map").converged


def test_predictions_refuse_what_they_cannot_give(fitted):
    twin, fit = fitted
    with pytest.raises(bp.InputError, match="must be a rate"):
        fit.predict(threshold=-1)
    with pytest.raises(bp.InputError, match="no meaning"):
        fit.predict(kind="marginal")
    with pytest.raises(bp.InputError, match="one value for each of"):
        twin.model.predict({"a": 1})
    if twin.name != "OLS":
        with pytest.raises(bp.InputError, match="missing response"):
            fit.predict(twin.data[:1].set_axis([999]))
    again = fit.predict(twin.data.iloc[[9, 3]])["rate"]
    assert again.to_numpy() == pytest.approx(fit.predict().loc[[9, 3], "rate"].to_numpy())


@pytest.mark.parametrize("groups", ["g", "top / g"])
@pytest.mark.parametrize("spelling", [str, float, "{:03}".format])
def test_a_known_group_is_known_however_its_label_is_spelt(groups, spelling):
    data = twins.table()[0].assign(top=lambda table: table["g"] // 3)
    model = bp.OLS(f"successes ~ x + (1 | {groups})", data, family="binomial", trials="total")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated at zero")
        fit = model.fit()
    rows = data[:5].assign(g=data["g"].map(spelling))
    assert fit.predict(rows)["rate"].to_numpy() == pytest.approx(fit.predict()["rate"][:5])
    with pytest.raises(bp.InputError, match="g is missing for 0"):
        fit.predict(data[:1].assign(g=None))


def test_ids_of_rows_to_predict_are_matched_as_elsewhere(sids):
    fit = bp.CAR(twins.SIDS, *sids, family="poisson").fit()
    rows = sids[0][:3].rename(index="0{}".format)
    assert fit.predict(rows)["rate"].to_numpy() == pytest.approx(fit.predict()["rate"][:3])


def test_a_result_with_the_same_names_but_another_meaning_is_refused(sids):
    model = bp.CAR(twins.SIDS, *sids, family="poisson")
    for other in (
        bp.SpatialError(twins.SIDS, *sids, family="poisson"),
        bp.CAR("SID74 ~ I(NWBIR74 / BIR74)", *sids, family="binomial", trials="BIR74"),
        bp.CAR(twins.SIDS, *sids, family="poisson", scale="symmetric"),
    ):
        fit = other.fit()
        assert list(fit.params.index) == ["Intercept", "I(NWBIR74 / BIR74)", "rho", "sigma2"]
        for ask in (model.predict, model.impacts):
            with pytest.raises(bp.InputError, match="another model"):
                ask(fit)
