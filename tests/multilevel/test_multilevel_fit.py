"""Maxima, standard errors, the paper's algorithms and refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespar as bp
from tests.multilevel import twin

DATA, LINKS = twin.table()
BOSTON = "log(CMEDV) ~ RM + LSTAT + (1 + LSTAT | TOWNNO)"
ALGORITHMS = ("augmentation", "augmentation-2", "em")


@pytest.mark.parametrize("name", ["iid", "sar"])
def test_boston_matches_the_reference(name, reference):
    expected = reference[f"boston_multilevel_{name}"]
    fit = bp.Multilevel(BOSTON, *bp.datasets.boston(), errors=name).fit()
    assert fit.converged
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-5)
    assert_allclose(fit.params[list(expected["params"])], list(expected["params"].values()), 1e-4)
    assert_allclose(fit.group_cov, expected["group_cov"], 1e-4)


@pytest.mark.parametrize("name", ["sar", "lag", "ma1"])
def test_standard_errors_are_the_dense_likelihoods_curvature(name):
    fit = bp.Multilevel(twin.FORMULA, DATA, LINKS, **twin.options(name)).fit()

    def dense(p):
        spread, noise = twin.errors(name, DATA, LINKS, p[4])
        cov = twin.effects(DATA, [[p[6], p[7]], [p[7], p[8]]]) + p[5] * noise
        residuals = np.linalg.solve(spread, DATA.y) - twin.design(DATA) @ p[:4]
        logdet = np.linalg.slogdet(spread @ cov @ spread.T)[1]
        return -(logdet + residuals @ np.linalg.solve(cov, residuals)) / 2

    p, steps = fit.params.to_numpy(), np.diag(1e-3 * fit.bse)
    bends = np.zeros((9, 9))
    for i, j in zip(*np.tril_indices(9), strict=True):
        a, b = steps[i], steps[j]
        corners = dense(p + a + b) - dense(p + a - b) - dense(p - a + b) + dense(p - a - b)
        bends[i, j] = bends[j, i] = corners / 4e-6
    assert_allclose(np.diag(np.linalg.inv(-bends)), 1, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "options"),
    [
        *(("(x | g)", twin.options(name)) for name in twin.ERRORS),
        ("(x || g)", {}),
        ("(0 + x | g)", {"errors": "lag", "per_group": "rho"}),
        ("(x | g)", {"errors": "car", "covariance": "scalar", "per_group": ("rho", "sigma2")}),
        ("(x | g)", {"covariance": [np.eye(2), [[0, 1], [1, 0]]]}),
        ("(1 | top) + (x | g)", {"errors": "simar"}),
    ],
)
def test_the_papers_algorithms_climb_to_the_optimisers_maximum(term, options):
    data, links = twin.table(sizes=(8, 10, 7, 9, 8, 11, 9, 10, 8, 9, 8, 10))
    # These algorithms take long where the effects dwarf the noise.
    data["y"] += np.random.default_rng(0).normal(0, 0.5, len(data))
    data["y"] += 1.5 * (data.top % 2) * ("top" in term)
    model = bp.Multilevel(f"y ~ x * z + {term}", data, links, **options)
    best = model.fit()
    for method in ALGORITHMS:
        fit = model.fit(method=method)
        assert fit.converged
        assert fit.llf == pytest.approx(best.llf, abs=1e-6)
        assert (np.abs(fit.params - best.params) < 0.002 * best.bse).all()
        assert fit.history.llf.diff().min() > -1e-9
        assert fit.history.llf.iloc[0] < fit.llf - 1
        assert_allclose(fit.history.iloc[-1], [fit.llf, *fit.params])


def balanced(slopes):
    """Groups with the same mean, and with slopes as given."""
    x = np.tile(np.linspace(-1, 1, 6), 8)
    noise = np.tile([1, -1, 0, 0, -1, 1], 8) * np.repeat(np.linspace(0.5, 1, 8), 6)
    return pd.DataFrame(
        {"g": np.repeat(range(8), 6), "x": x, "y": noise + np.repeat(slopes, 6) * x}
    )


@pytest.mark.parametrize("method", ["ml", "map", "augmentation"])
def test_a_variance_at_zero_is_reported_as_such(method):
    data = balanced(np.ones(8))
    with pytest.warns(bp.SpatialWarning, match=r"var\[Intercept \| g\] is estimated at zero"):
        fit = bp.Multilevel("y ~ x + (1 | g)", data).fit(method=method)
    assert fit.converged
    assert fit.params.iloc[-1] == 0 == fit.group_cov.iloc[0, 0]
    assert list(fit.bse.isna()) == [False, False, False, True]
    assert fit.llf == pytest.approx(bp.OLS("y ~ x", data).fit().llf, abs=1e-3)
    assert (fit.group_effects["sd"] == 0).all()


@pytest.mark.parametrize(("bars", "message"), [("|", "singular"), ("||", "Intercept.*at zero")])
def test_one_vanishing_effect_leaves_the_other(bars, message):
    data = balanced(np.arange(8.0))
    with pytest.warns(bp.SpatialWarning, match=message):
        fit = bp.Multilevel(f"y ~ x + (x {bars} g)", data).fit()
    assert fit.converged
    assert fit.llf == pytest.approx(bp.Multilevel("y ~ x + (0 + x | g)", data).fit().llf)


def test_a_rho_on_its_bound_has_no_standard_error():
    data = DATA.assign(y=DATA.y + 1.8 ** DATA.groupby("g").t.rank())
    with pytest.warns(bp.SpatialWarning) as caught:
        fit = bp.Multilevel("y ~ x + (1 | g)", data, errors="ar1", order="t").fit()
    assert "rho reached the bound" in str(caught[0].message)
    assert np.isnan(fit.bse["rho"])


def test_units_origins_and_row_order_do_not_matter():
    weights = bp.Weights(LINKS, ids=DATA.index)
    moved = DATA.assign(x=1e6 * (DATA.x + 2000), y=1e-5 * (DATA.y + 1e6)).sort_values("t")
    fit, other = (
        bp.Multilevel(twin.FORMULA, d, weights, errors="sar").fit() for d in (DATA, moved)
    )
    assert other.llf == pytest.approx(fit.llf - 90 * np.log(1e-5))
    names = ["x", "x:z", "rho", "var[x | g]"]
    assert_allclose(other.tvalues[names], fit.tvalues[names], rtol=1e-5)


def test_a_fitted_log_determinant_gives_the_exact_maximum():
    exact, fitted = (
        bp.Multilevel(BOSTON, *bp.datasets.boston(), errors="sar", logdet=method).fit()
        for method in ("eigen", "sparse")
    )
    assert fitted.llf == pytest.approx(exact.llf, abs=1e-4)
    assert_allclose(fitted.bse, exact.bse, rtol=1e-3)


def test_the_mode_maximises_the_likelihood_plus_the_priors():
    from scipy import stats

    priors = {"beta": bp.Prior("Flat"), "sigma2": bp.Prior("LogFlat")}
    priors |= {"sd": bp.Prior("Gamma", alpha=3, beta=9), "rho": bp.Prior("Normal", sigma=0.1)}
    model = bp.Multilevel("y ~ x + (1 | g)", DATA, LINKS, errors="sar", priors=priors)
    fit = model.fit(method="map")

    def objective(p):
        prior = stats.gamma(3, scale=1 / 9).logpdf(p.iloc[-1] ** 0.5) - 50 * p["rho"] ** 2
        return twin.llf(model, p) + prior

    for step in np.diag(1e-3 * fit.bse):
        assert abs(objective(fit.params + step) - objective(fit.params - step)) < 1e-7
    assert fit.llf == pytest.approx(twin.llf(model, fit.params))


def test_compare_tests_only_nested_models():
    fits = {
        "ols": bp.OLS("y ~ x * z", DATA).fit(),
        "intercept": bp.Multilevel("y ~ x * z + (1 | g)", DATA).fit(),
        "diagonal": bp.Multilevel("y ~ x * z + (x || g)", DATA).fit(),
        "general": bp.Multilevel(twin.FORMULA, DATA).fit(),
        "sar": bp.Multilevel(twin.FORMULA, DATA, LINKS, errors="sar").fit(),
        "car": bp.Multilevel(twin.FORMULA, DATA, LINKS, errors="car").fit(),
    }
    against = bp.compare(fits)["against"].dropna().to_dict()
    assert against == dict(zip(list(fits)[1:5], list(fits)[:4], strict=True))


def test_fits_survive_pickling_and_saving(tmp_path):
    model = bp.Multilevel(
        "y ~ x + (x | g)", DATA, errors="sar", coords=("X", "Y"), covariance={"g": [np.eye(2)]}
    )
    fit = model.fit(method="em")
    fit.save(tmp_path / "fit.nc")
    for other in (bp.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(other.group_effects, fit.group_effects)
        pd.testing.assert_frame_equal(other.history, fit.history)
        pd.testing.assert_frame_equal(other.predict(), fit.predict())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "no group effects"),
        ("y ~ x + (1 | g) + (1 | half)", {"errors": "ar1"}, "crossed"),
        ("y ~ x + (1 | t)", {}, "more units than effects"),
        ("y ~ x + (1 | one)", {}, "one group"),
        ("y ~ x + (1 | g) + (x | g)", {}, "same effect"),
        ("z ~ x + (1 | g)", {}, "perfectly"),
        (twin.FORMULA, {"errors": "sar"}, "needs neighbours"),
        (
            twin.FORMULA,
            {"errors": "sar", "weights": LINKS * ~twin.together(DATA.g)},
            "no two units",
        ),
        (twin.FORMULA, {"errors": "simar", "weights": LINKS, "scale": "row"}, "symmetric"),
        (twin.FORMULA, {"errors": "sar", "coords": ("z", "g")}, "coincident"),
        (twin.FORMULA, {"errors": "ar1", "order": "half"}, "no order"),
        (twin.FORMULA, {"order": "t"}, "order= is for"),
        (twin.FORMULA, {"per_group": "sigma2"}, "variance of their own"),
        (twin.FORMULA, {"per_group": "rho"}, "per_group"),
        (twin.FORMULA, {"covariance": [np.eye(3)]}, "2 x 2"),
        (twin.FORMULA, {"covariance": [np.eye(2), 2 * np.eye(2)]}, "combination"),
        (twin.FORMULA, {"covariance": [np.ones((2, 2))]}, "positive"),
        (twin.FORMULA, {"covariance": {"site": "scalar"}}, "does not group"),
        (twin.FORMULA, {"errors": "simar", "weights": LINKS, "eigenvectors": 0}, "whole number"),
        (twin.FORMULA, {"group_weights": bp.Weights.grid(2, 3)}, "no id for the groups"),
        (twin.FORMULA, {"family": "poisson", "covariance": "scalar"}, "gaussian"),
    ],
)
def test_a_model_without_a_right_answer_is_refused(formula, options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.Multilevel(formula, DATA.assign(half=DATA.t % 2, one=1), **options).fit()


def test_another_family_matches_the_laplace_reference(reference):
    formula = "SID74 ~ I(NWBIR74 / BIR74) + offset(log(BIR74)) + (1 | county)"
    data, weights = bp.datasets.nc_sids()
    data["county"] = data.index
    fit = bp.Multilevel(formula, data, family="poisson").fit()
    assert fit.llf == pytest.approx(reference["nc_sids_poisson_iid_laplace"]["llf"], rel=1e-3)
    model = bp.Multilevel(formula, data, weights, errors="car", family="poisson")
    assert model.weights.sparse.nnz == weights.sparse.nnz


@pytest.mark.slow
@pytest.mark.parametrize("name", [*twin.ERRORS, "between"])
def test_known_parameters_are_recovered_with_honest_errors(name):
    rng, n = np.random.default_rng(1), 1500
    g = np.arange(n) // 15
    data = pd.DataFrame({"g": g, "x": rng.normal(size=n), "z": rng.normal(size=100)[g]})
    data["t"], data["y"] = np.arange(n), rng.normal(size=n)
    truth, options = twin.params(name), twin.options(name)
    if name == "between":
        truth["rho_group"] = 0.5
        options = {"errors": "sar", "group_weights": bp.Weights.grid(10, 10)}
    model = bp.Multilevel(twin.FORMULA, data, bp.Weights.grid(300, 5), **options)
    fits = [model._with_response(y).fit() for y in model.simulate(truth, 25, 2).to_numpy().T]
    z = pd.DataFrame([(fit.params - pd.Series(truth)) / fit.bse for fit in fits])
    # Maximum likelihood leaves variances a little low, so the bias gets half a standard error.
    assert z.mean().abs().max() < 0.5 + 3 / np.sqrt(25)
    assert 0.8 < z.stack().std() < 1.25
