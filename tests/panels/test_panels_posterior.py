"""Static panels' posteriors against dense integrals."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, stats

import bayespar as bp
from tests.panels.twin import CASES, ERROR, LAG, Case, by_row

pytestmark = pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
FLAT = {
    "lag twoway": Case(LAG | {"effects": "twoway"}, ("unit", "year")),
    "error, direct twoway": Case(ERROR | {"absorb": ["unit", "year"]}, (), ("unit", "year")),
    "lag, three absorbed": CASES["lag, three absorbed"],
    "unbalanced car": CASES["unbalanced car"],
}


def dense_posterior_of_rho(case):
    """beta and the effects have flat priors, and so has log sigma2. Returns its mean and sd."""
    low = 1 / np.linalg.eigvals(by_row(case.links)).real.min()
    grid, logs = np.linspace(low, 1, 152)[1:-1], []
    for rho in grid:
        params = pd.Series({"x": 0.0, "z": 0.0, "rho": rho, "sigma2": 1.0})
        y, _, cov, d, _ = case.observed(params)
        x = [case.observed(params + (params.index == name))[1] for name in ("x", "z")]
        root = np.linalg.cholesky(cov)
        r = np.linalg.qr(linalg.solve_triangular(root, np.column_stack([d, *x, y]), lower=True)).R
        sizes = np.log(np.abs(np.diag(r)))
        logs.append(
            -np.log(np.diag(root)).sum() - sizes[:-1].sum() - (len(y) - len(r) + 1) * sizes[-1]
        )
    weights = np.exp(logs - np.max(logs))
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


@pytest.mark.slow
@pytest.mark.parametrize("case", FLAT.values(), ids=FLAT)
def test_fixed_effects_are_integrated_out_under_flat_priors(case):
    mean, sd = dense_posterior_of_rho(case)
    model = case.model(priors="diffuse")
    for method in ("nuts", "exact" if model._spec.reducible else "laplace"):
        posterior = model.sample(random_seed=1, progressbar=False, method=method)
        rho = posterior["posterior"]["rho"]
        assert abs(rho.mean() - mean) < 0.08 * sd and rho.std() / sd == pytest.approx(1, abs=0.06)
    first = posterior["posterior"].isel(chain=0, draw=0)
    params = pd.Series(
        [*first["beta"].values, first["rho"].item(), first["sigma2"].item()], case.fit.params.index
    )
    centre, variance = case.given_the_rest(params, 2)
    expected = stats.norm(centre, np.sqrt(variance)).logpdf(case.data["y"].iloc[2])
    assert posterior["log_likelihood"]["y"][0, 0, 2].item() == pytest.approx(expected)


@pytest.mark.parametrize("name", ["sac twoway", "error kkp", "dcar twoway", "unseen kkp"])
def test_the_pymc_models_likelihood_is_the_dense_one(name):
    case = CASES[name]
    params, model = case.fit.params * 0.9, case.fit.model
    spec = model._spec
    values = {key: params.to_numpy()[at] for key, at in spec.places.items()}
    values["sigma_unit"] = np.sqrt(values.get("sigma2_unit", 0))
    given = {v.name: values[v.name].reshape(v.type.shape) for v in model.pymc.free_RVs}
    found = pm.do(model.pymc, given).compile_logp(mode="FAST_COMPILE")({})
    assert found == pytest.approx(case.llf(params), abs=1e-7)


def test_leave_one_out_compares_pooled_fixed_and_random_effects(tmp_path):
    models = {kind: CASES[f"error {kind}"].fit.model for kind in ("pooled", "unit", "kkp")}
    posteriors = {kind: m.sample(300, 2, 1, progressbar=False) for kind, m in models.items()}
    table = bp.compare(posteriors)
    assert table.index[-1] == "pooled"
    assert "sigma2_unit" in az.summary(posteriors["kkp"], var_names=models["kkp"].var_names).index
    models["unit"].save(posteriors["unit"], tmp_path / "posterior.nc")
    model, loaded = bp.load(tmp_path / "posterior.nc")
    assert bp.loo(loaded).elpd == pytest.approx(bp.loo(posteriors["unit"]).elpd)
    effects, fitted = (
        model.term_effects(loaded, "unit"),
        CASES["error unit"].fit.term_effects("unit"),
    )
    assert ((effects["mean"] - fitted["mean"]) / fitted["sd"]).abs().max() < 0.2
