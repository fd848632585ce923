"""Group effects, predictions and posteriors against dense normal conditioning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespar as bp
from tests.dense import standardise
from tests.multilevel import twin

DATA, LINKS = twin.table()
WEIGHTS = bp.Weights(LINKS, ids=DATA.index)
NEW = ((DATA.g == 4) | ((DATA.index % 9 == 0) & (DATA.g > 1))).to_numpy()
OLD = DATA[~NEW]


def assert_table(table, mean, sd):
    assert_allclose(table["mean"], mean, atol=1e-9)
    assert_allclose(table["sd"], sd, atol=1e-9)


@pytest.mark.parametrize("name", twin.ERRORS)
def test_each_unit_is_predicted_from_all_the_others(name):
    model = bp.Multilevel(twin.FORMULA, DATA, LINKS, case_weights="w", **twin.options(name))
    mean, cov = twin.moments(name, DATA, LINKS, case_weights=DATA.w)
    precision = np.linalg.inv(cov)
    centre, sd = (
        DATA.y - precision @ (DATA.y - mean) / np.diag(precision),
        np.diag(precision) ** -0.5,
    )
    assert_table(model.predict(twin.params(name)), centre, sd)
    point = twin.as_vector(model._spec, twin.params(name))[None]
    terms = model._estimator.likelihood.pointwise(point, None).log_density(np.arange(90))
    assert_allclose(terms[0], -np.log(2 * np.pi * sd**2) / 2 - ((DATA.y - centre) / sd) ** 2 / 2)


@pytest.mark.parametrize("name", twin.ERRORS)
def test_linked_units_of_known_and_new_groups_are_kriged(name):
    model = bp.Multilevel(twin.FORMULA, OLD, WEIGHTS.subset(OLD.index), **twin.options(name))
    table = model.predict(
        twin.params(name), DATA[NEW], None if name in twin.ERRORS[5:] else WEIGHTS
    )
    assert_table(table, *twin.condition(*twin.moments(name, DATA, LINKS), DATA.y, NEW))


def test_coordinates_link_new_units_as_a_model_of_all_would():
    new = DATA.index == 7
    some, every = (
        bp.Multilevel(twin.FORMULA, d, errors="sar", coords=("X", "Y")) for d in (DATA[~new], DATA)
    )
    params = twin.params("sar")
    assert_allclose(some.predict(params, DATA[new]), every.predict(params)[new])


def test_a_unit_without_links_has_its_groups_mean_error_variance():
    model = bp.Multilevel(twin.FORMULA, DATA, LINKS, errors="sar")
    rows = pd.DataFrame({"g": [3.0, 99.0], "x": [0.5, 2.0], "z": [1.0, -1.0]})
    both = pd.concat([DATA, rows], ignore_index=True)
    noise = 0.6 * twin.errors("sar", DATA, LINKS, 0.4)[1]
    alone = np.array([np.diag(noise)[DATA.g == 3].mean(), np.diag(noise).mean()])
    cov, trend = twin.effects(both) + np.pad(noise, (0, 2)), twin.design(both) @ [1, 2, -1, 0.5]
    mean, sd = twin.condition(trend, cov, both.y, both.index >= 90)
    params = twin.params("sar")
    assert_table(model.predict(params, rows, kind="group"), mean, sd)
    assert_table(model.predict(params, rows), mean, np.sqrt(sd**2 + alone))
    assert_table(model.predict(params, rows, kind="trend"), trend[90:], 0)
    assert_allclose(model.predict(params, kind="group"), model.predict(params, DATA, kind="group"))


def test_a_new_group_borrows_from_its_outer_group_and_from_that_ones_neighbours():
    new = NEW | (DATA.top == 2).to_numpy()
    between = bp.Weights.grid(2, 2)
    model = bp.Multilevel("y ~ x * z + (1 | top) + (x | top:g)", DATA[~new], group_weights=between)
    params = {name.replace("| g", "| top:g"): v for name, v in twin.params("iid").items()}
    params |= {"var[Intercept | top]": 0.3, "rho_group": 0.6}
    root = np.linalg.inv(np.eye(4) - 0.6 * standardise(between.sparse.toarray()))
    shared = twin.effects(DATA) + 0.3 * (root @ root.T)[np.ix_(DATA.top, DATA.top)]
    moments = twin.moments("iid", DATA, LINKS, shared=shared)
    assert_table(model.predict(params, DATA[new]), *twin.condition(*moments, DATA.y, new))


def test_group_effects_are_their_conditional_normal_and_a_fit_widens_them():
    model = bp.Multilevel("y ~ x * z + (1 | top) + (x | g)", DATA, LINKS, errors="sar")
    z = np.column_stack(
        [DATA.top == j for j in range(4)]
        + [(DATA.g == j) * v for j in range(12) for v in (1, DATA.x)]
    )
    prior = np.kron(np.eye(14), twin.G)
    prior[:4, :4] = 0.3 * np.eye(4)
    mean, cov = twin.moments("sar", DATA, LINKS, shared=z @ prior @ z.T)
    gain = np.linalg.solve(cov, z @ prior).T
    table = model.group_effects(twin.params("sar") | {"var[Intercept | top]": 0.3})
    assert_table(table, gain @ (DATA.y - mean), np.sqrt(np.diag(prior - gain @ z @ prior)))
    assert table.index[5] == ("g", 0, "x")
    fit = bp.Multilevel(twin.FORMULA, DATA).fit()
    known = fit.model.group_effects(fit.params)
    assert_allclose(fit.group_effects["mean"], known["mean"])
    assert (fit.group_effects["sd"] > known["sd"]).all()
    assert_allclose(fit.fittedvalues, fit.predict(kind="group")["mean"])
    x = twin.design(DATA)
    spread = np.sqrt(np.diag(x @ fit.cov_params().to_numpy()[:4, :4] @ x.T))
    assert_allclose(fit.predict(kind="trend")["sd"], spread, rtol=1e-6)


def test_a_lag_model_needs_the_new_units_links():
    model = bp.Multilevel(twin.FORMULA, OLD, WEIGHTS.subset(OLD.index), errors="lag")
    with pytest.raises(bp.InputError, match="weights="):
        model.predict(twin.params("lag"), DATA[NEW])
    with pytest.raises(bp.InputError, match="semidefinite"):
        model.simulate(twin.params("lag") | {"var[x | g]": 0.01})


# The model lacks the data's random slope, so an outlying unit sways its posterior.
@pytest.mark.filterwarnings("ignore:Leave-one-out")
@pytest.mark.slow
def test_the_posterior_matches_quadrature():
    import arviz as az

    priors = {"beta": bp.Prior("Flat"), "sigma2": bp.Prior("LogFlat")}
    priors["sd"] = bp.Prior("HalfNormal", sigma=1)
    model = bp.Multilevel("y ~ x + (1 | g)", DATA, LINKS, errors="sar", priors=priors)
    posterior = model.sample(1000, 2, random_seed=1, progressbar=False)
    both, rows = np.column_stack([np.ones(90), DATA.x, DATA.y]), []
    sigma2 = np.exp(np.linspace(-1.5, 1.8, 50))
    for rho in np.linspace(-0.975, 0.975, 40):
        noise = twin.errors("sar", DATA, LINKS, rho)[1]
        for ratio in np.linspace(0.04, 4, 50):
            cov = noise + ratio**2 * twin.together(DATA.g)
            root = np.diag(np.linalg.cholesky(both.T @ np.linalg.solve(cov, both)))
            density = -np.linalg.slogdet(cov)[1] / 2 - np.log(root[:2]).sum()
            # sd = ratio * sigma, whose Jacobian returns one of the 88 powers of sigma.
            density += (
                -87 / 2 * np.log(sigma2) - root[2] ** 2 / (2 * sigma2) - ratio**2 * sigma2 / 2
            )
            rows.append(np.column_stack([density, np.full(50, rho), sigma2, ratio**2 * sigma2]))
    grid = np.vstack(rows)
    mass = np.exp(grid[:, 0] - grid[:, 0].max())
    for name, mean in zip(
        ("rho", "sigma2", "group_cov"), mass @ grid[:, 1:] / mass.sum(), strict=True
    ):
        error = az.mcse(posterior, var_names=[name])[name].item()
        assert posterior["posterior"][name].mean().item() == pytest.approx(mean, abs=4 * error)
    held_out = model.predict(posterior)
    assert ((held_out.lower < DATA.y) & (DATA.y < held_out.upper)).mean() > 0.85
    assert np.isfinite(bp.loo(posterior).elpd)


def test_the_prior_on_a_general_covariance_is_lkj():
    import pymc as pm

    graph = bp.Multilevel("y ~ x + (0 + x + X + Y | g)", DATA).pymc
    graph = pm.do(graph, {"group_sd": np.ones(3)})
    parts = pm.draw(graph["group_cov"], 3000, random_seed=1, mode="FAST_COMPILE")
    assert_allclose(parts[:, [0, 2, 5]], 1)
    for cov, first, second in ((1, 0, 2), (3, 0, 5), (4, 2, 5)):
        correlation = parts[:, cov] / np.sqrt(parts[:, first] * parts[:, second])
        # Under LKJ(2) in three dimensions, each correlation has variance 1 / 6.
        assert correlation.var() == pytest.approx(1 / 6, rel=0.08)


def test_a_formula_may_name_the_levels_of_the_index():
    params, options = twin.params("ar1"), twin.options("ar1")
    model = bp.Multilevel(twin.FORMULA, OLD.set_index(["g", "t"]), **options)
    table = model.predict(params, DATA[NEW].set_index(["g", "t"]))
    assert_table(table, *twin.condition(*twin.moments("ar1", DATA, LINKS), DATA.y, NEW))


def test_a_fit_with_other_errors_is_refused():
    sar, lag = (bp.Multilevel(twin.FORMULA, DATA, LINKS, errors=name) for name in ("sar", "lag"))
    with pytest.raises(bp.InputError, match="another model"):
        lag.predict(sar.fit())
