"""Every latent field of `../shared/fields/reference.json`. Its data may not all be bundled."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from bayespar._errors import collecting_warnings
from bayespar._precision.intrinsic import Besag

REGRESSIONS = {
    "scotland": "cases ~ aff + offset(log(expected))",
    "clyde": "observed ~ pm10 + jsa + offset(log(expected))",
    "glasgow": "observed ~ pm10 + jsa + offset(log(expected))",
    "nc_periods": "deaths ~ nonwhite + offset(log(births))",
    "boston": "log_value ~ rooms + lstat",
}
FITS = {
    "scotland_icar": "icar(area)",
    "scotland_icar_unscaled": "icar(area, scaled=False)",
    "scotland_bym2": "bym2(area)",
    "scotland_leroux": "leroux(area)",
    "clyde_icar": "icar(area)",
    "clyde_bym2": "bym2(area)",
    "nc_periods_ar1_leroux": "leroux(area, time=period)",
    "glasgow_ar1_leroux": "leroux(area, time=year)",
    "boston_gaussian_leroux": "leroux(area)",
    "boston_varying_slope": "icar(area) + icar(area, by=lstat)",
}
PRIORS = {
    "beta": bp.Prior("Normal", sigma=10),
    "sigma[bym2(area)]": bp.Prior("PC", u=1, alpha=0.01),
}
PENALISED = {"rho[bym2(area)]": bp.Prior("PC", u=0.5, alpha=2 / 3)}


@pytest.fixture
def entries(shared):
    return json.loads((shared / "fields" / "reference.json").read_text())


def load(shared, name):
    data = pd.read_csv(shared / "fields" / f"{name}.csv")
    weights = bp.Weights.read(shared / "fields" / f"{name}.gal")
    return data.rename(columns={data.columns[0]: "area"}), weights


def build(shared, entry, term, **options):
    name = next(name for name in REGRESSIONS if entry.startswith(name))
    family = "gaussian" if name == "boston" else "poisson"
    return bp.Model(f"{REGRESSIONS[name]} + {term}", *load(shared, name), family=family, **options)


def their_name(name):
    if name.endswith(":lstat]"):
        return "sigma2_lstat"
    return "sigma2_noise" if name == "sigma2" else name.partition("[")[0]


@pytest.mark.parametrize("name", ["scotland", "clyde", "boston"])
def test_each_components_scaling_factor(name, shared, entries):
    data, weights = load(shared, name)
    scales = pd.Series(Besag(weights).scales, weights.ids.astype(str))[data["area"].astype(str)]
    for component in entries["scaling"][name]:
        assert scales.iloc[component["first_row"]] == pytest.approx(component["factor"], rel=1e-9)


@pytest.mark.parametrize("entry", FITS)
def test_estimates_errors_and_modes(entry, shared, entries):
    with collecting_warnings():
        fit, expected = build(shared, entry, FITS[entry]).fit(), entries[entry]
    params, errors = fit.params.rename(their_name), fit.bse.rename(their_name)
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-5)
    assert list(errors.index[errors.isna()]) == expected["on_bound"]
    for name, value in expected["params"].items():
        assert params[name] == pytest.approx(value, abs=1e-3 * expected["bse"].get(name, 1e-3))
    assert errors.dropna().to_dict() == pytest.approx(expected["bse"], rel=1e-3)
    if "field_mode_first_rows" in expected:
        spec = fit._spec
        mode = np.log(fit.fittedvalues) - spec.trend(fit.params.to_numpy())
        assert mode[:12].tolist() == pytest.approx(expected["field_mode_first_rows"], abs=1e-5)


def scotland(shared, prior, method):
    """The reference's variables, each (chain, draw), and the log risks."""
    model = build(
        shared, "scotland", "bym2(area)", priors=PRIORS | (PENALISED if prior != "uniform" else {})
    )
    with collecting_warnings() as said:
        found = model.sample(5000, method=method, random_seed=1, progressbar=False)["posterior"]
    assert not said
    draws = {name: found[f"{name}[bym2(area)]"].to_numpy() for name in ("sigma", "sigma2", "rho")}
    draws |= {name: found["beta"].sel(term=name).to_numpy() for name in ("Intercept", "aff")}
    return draws, found["beta"].to_numpy() @ model._design.x.T + found["bym2(area)"].to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["uniform", "pc", "pc_cut"])
def test_the_nested_approximation_is_within_a_tenth_of_a_deviation(prior, shared, entries):
    (draws, risks), expected = (
        scotland(shared, prior, "laplace"),
        entries[f"scotland_bym2_posterior_{prior}"],
    )
    kept = draws["rho"] < (1 / (1 + np.exp(-12)) if prior == "pc_cut" else 2)
    for name, own in expected["posterior"].items():
        assert draws[name][kept].mean() == pytest.approx(own["mean"], abs=0.1 * own["sd"])
        assert draws[name][kept].std() == pytest.approx(own["sd"], rel=0.1)
    mean, sd = (np.array(expected["log_risk"][key]) for key in ("mean", "sd"))
    assert np.abs((risks[kept].mean(axis=0) - mean) / sd).max() < 0.1
    assert risks[kept].std(axis=0) == pytest.approx(sd, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["uniform", "pc", "pc_cut"])
def test_nuts_is_within_four_monte_carlo_errors(prior, shared, entries):
    (draws, risks), expected = (
        scotland(shared, prior, "nuts"),
        entries[f"scotland_bym2_posterior_{prior}"],
    )
    kept = draws["rho"] < (1 / (1 + np.exp(-12)) if prior == "pc_cut" else 2)

    def assert_near(own, mean, error):
        # The error of a ratio of two means.
        ours = az.mcse((own - own[kept].mean()) * kept / kept.mean())
        assert own[kept].mean() == pytest.approx(mean, abs=4 * np.hypot(ours, error))

    for name, own in expected["posterior"].items():
        assert_near(draws[name], own["mean"], own["mcse_mean"])
    each = expected["log_risk"]["mean"], expected["log_risk"]["mcse_mean"]
    for own, mean, error in zip(np.moveaxis(risks, 2, 0), *each, strict=True):
        assert_near(own, mean, error)


def test_the_penalised_priors_rate(shared, entries):
    model = build(shared, "scotland", "bym2(area)", priors=PENALISED)
    (distance,) = model._spec.parameter("rho[bym2(area)]").variables(model.priors)
    expected = entries["scotland_bym2_posterior_pc"]["pc_rate"]
    assert distance.priors[0].parameters["lam"] == pytest.approx(expected, rel=1e-8)
