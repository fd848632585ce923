import numpy as np
import pandas as pd
import pytensor
import pytest
from scipy import special, stats

import bayespar as bp
from bayespar import Prior
from bayespar._estimate.quadrature import Grid, locate
from tests import dense


def columbus(name, formula=dense.COLUMBUS, **options):
    return dense.model(name, formula, *bp.datasets.columbus(), **options)


def draws(model, count=20_000, method="exact"):
    posterior = model.sample(count // 4, random_seed=0, method=method, progressbar=False)
    return pd.DataFrame(dense.draws(model, posterior), columns=model._spec.names), posterior


def assert_moments(found, mean, sd):
    """Four standard errors for the mean, and as much again for the sd of a skewed law."""
    error = 4 * sd / np.sqrt(len(found))
    assert found.mean() == pytest.approx(mean, abs=error)
    assert found.std() == pytest.approx(sd, abs=1.5 * error)


@pytest.mark.parametrize(
    ("name", "entry"),
    [
        ("SpatialLag", "columbus_lag"),
        ("SpatialError", "columbus_error"),
        ("CAR", "columbus_car"),
        ("DCAR", "columbus_dcar"),
        ("CAR", "columbus47_log_car"),
        ("DCAR", "columbus47_log_dcar"),
    ],
)
def test_diffuse_posteriors_have_the_reference_moments(reference, name, entry):
    data, weights = bp.datasets.columbus()
    formula = dense.COLUMBUS
    if "47" in entry:
        data, formula = data.drop([4, 17]), "log(CRIME) ~ INC + HOVAL"
    model = dense.model(name, formula, data, weights.subset(data.index), priors="diffuse")
    found, posterior = draws(model, 40_000)
    for parameter in found.columns[3:-1]:
        assert_moments(found[parameter], **reference[entry][f"posterior_{parameter}_diffuse"])
    assert posterior["posterior"].attrs["integration_error"] < 1e-3
    assert all(map(model._spec.dependence.admits, found.iloc[:2000, 3:-1].to_numpy()))


CASES = {
    "normal": ("SpatialLag", {}),
    "conjugate": ("SpatialError", {"beta": Prior("ScaledNormal", mu=1, scale=0.5)}),
    "mixed": ("CAR", {"x": Prior("ScaledNormal", scale=2), "rho": Prior("Beta", alpha=2, beta=3)}),
    "sigma": ("SMA", {"sigma": Prior("HalfNormal", sigma=1), "rho": Prior("Normal", sigma=0.3)}),
    "cut": ("SpatialError", {"sigma2": Prior("Uniform", lower=0.5, upper=1)}),
    "conflict": ("SpatialLag", {"x": Prior("Normal", mu=-3, sigma=0.01)}),
}


@pytest.mark.parametrize("case", CASES)
def test_marginal_likelihood_and_moments_equal_a_dense_integral(case):
    from bayespar._spec.prior import support, to_scipy

    name, given = CASES[case]
    data, links = dense.random_map(20)
    base = {"beta": Prior("Normal", mu=0.5, sigma=1.5)}
    base |= {} if "sigma" in given else {"sigma2": Prior("InverseGamma", alpha=3, beta=2)}
    model = dense.model(name, "y ~ x", data, links, priors=base | given)
    priors, x = model.priors, np.column_stack([np.ones(20), data["x"]])
    nodes, weights = np.polynomial.legendre.leggauss(100)
    low, high = support(priors["rho"], *model._spec.dependence.bounds[0])
    rhos, law = low + (high - low) * (nodes + 1) / 2, to_scipy(priors["rho"])
    outer = weights * (high - low) / 2 * law.pdf(rhos) / (law.cdf(high) - law.cdf(low))
    low, high = np.log([0.5, 1] if case == "cut" else [0.05, 500])
    variances = np.exp(low + (high - low) * (nodes + 1) / 2)
    scales = variances**0.5 if "sigma" in given else variances
    inner = to_scipy(priors["sigma" if "sigma" in given else "sigma2"]).pdf(scales) * scales
    inner *= weights * (high - low) / (4 if "sigma" in given else 2)
    mu, sd = np.transpose([[*priors[term].parameters.values()] for term in ("Intercept", "x")])
    conjugate = [priors[term].family == "ScaledNormal" for term in ("Intercept", "x")]
    spread = sd**2 * np.where(conjugate, variances[:, None], 1)
    logs, means, squares = np.empty((3, 100, 100))
    for i, rho in enumerate(rhos):
        z, cov = dense.moments(name, links, data[["X", "Y"]].to_numpy(), x, [rho], 1.0)
        total = variances[:, None, None] * cov + (z * spread[:, None]) @ z.T
        miss = data["y"].to_numpy() - z @ mu
        inverse = np.linalg.inv(total)
        logs[i] = -(np.linalg.slogdet(2 * np.pi * total)[1] + inverse @ miss @ miss) / 2
        means[i] = mu[1] + spread[:, 1] * (inverse @ miss @ z[:, 1])
        squares[i] = spread[:, 1] - spread[:, 1] ** 2 * (inverse @ z[:, 1] @ z[:, 1])
    evidence = special.logsumexp(logs, b=np.outer(outer, inner))
    mass = np.exp(logs - evidence) * np.outer(outer, inner)

    found, posterior = draws(model)
    assert posterior["posterior"].attrs["log_marginal_likelihood"] == pytest.approx(
        evidence, abs=1e-4
    )
    for column, values, extra in (("rho", rhos[:, None], 0), ("x", means, squares)):
        mean = np.sum(mass * values)
        assert_moments(found[column], mean, np.sqrt(np.sum(mass * ((values - mean) ** 2 + extra))))
    assert found["sigma2"].mean() == pytest.approx(np.sum(mass * variances), rel=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"), [("SAC", {}), ("DCAR", {}), ("DCAR", {"region": "box"})]
)
def test_two_parameter_marginal_likelihood_equals_a_dense_grid(name, options):
    data, links = dense.random_map(14)
    priors = {
        "beta": Prior("ScaledNormal", scale=2),
        "sigma2": Prior("InverseGamma", alpha=3, beta=2),
    }
    model = dense.model(name, "y ~ x", data, links, priors=priors, **options)
    bounds, count = np.clip(model._spec.dependence.bounds, -2, 2), 300 if name == "DCAR" else 80
    lines = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in bounds]
    first, second = (v.reshape(-1, 1, 1) for v in np.meshgrid(*lines))
    x, y = np.column_stack([np.ones(14), data["x"]]), data["y"].to_numpy()
    if name == "DCAR":
        base, *moved = (
            np.linalg.inv(dense.moments(name, links, data[["X", "Y"]].to_numpy(), x, t, 1.0)[1])
            for t in ([0, 0], [1, 0], [0, 1])
        )
        precision = base + first * (moved[0] - base) + second * (moved[1] - base)
        cov = np.linalg.inv(precision[np.linalg.eigvalsh(precision)[:, 0] > 0])
    else:
        w = dense.standardise(links)
        lag, error = (np.linalg.inv(np.eye(14) - rho * w) for rho in (first, second))
        x, cov = lag @ x, lag @ error @ error.mT @ lag.mT
    # With conjugate priors, y is a multivariate t with 6 degrees of freedom.
    shape = 2 / 3 * (cov + 4 * x @ x.mT)
    logs = -np.linalg.slogdet(shape)[1] / 2 - 10 * np.log1p(np.linalg.solve(shape, y) @ y / 6)
    constant = special.gammaln(10) - special.gammaln(3) - 7 * np.log(6 * np.pi)
    wanted = constant + special.logsumexp(logs) - np.log(len(logs))
    found = bp.model_probabilities({name: model})["log_marginal_likelihood"][name]
    assert found == pytest.approx(wanted, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SpatialLag", "SAC", "DCAR"])
def test_default_posterior_agrees_with_nuts(name):
    (exact, ours), (nuts, theirs) = draws(columbus(name)), draws(columbus(name), 8000, "nuts")
    assert (abs(exact.mean() - nuts.mean()) < 0.1 * exact.std()).all()
    # Quantiles, since a few draws with rho_error near 1 rule the variance of SAC's intercept.
    chances = [0.1, 0.5, 0.9]
    assert (abs(exact.quantile(chances) - nuts.quantile(chances)) < 0.15 * exact.std()).all(
        axis=None
    )
    assert set(ours["posterior"].data_vars) == set(theirs["posterior"].data_vars)


def test_nothing_is_compiled_and_a_seed_repeats(monkeypatch):
    from bayespar._graph.compile import Function

    for owner, name in ((pytensor, "function"), (Function, "__call__")):
        monkeypatch.setattr(owner, name, lambda *a, **k: pytest.fail("a graph was used"))
    first, second = (columbus("CAR").sample(50, 2, 1, method="exact") for _ in range(2))
    assert first["posterior"].equals(second["posterior"])
    assert first["log_likelihood"]["y"].shape == (2, 50, 49)


@pytest.mark.parametrize(("name", "rho"), [("CAR", 0.9999), ("SMA", 0.5), ("SpatialLag", 0.99)])
def test_a_fitted_spectrum_gives_the_same_posterior_even_at_the_edge(name, rho):
    weights, data = bp.Weights.grid(25, 25, "queen"), pd.DataFrame({"y": np.zeros(625)})
    truth = {"Intercept": 1, "rho": rho, "sigma2": 1}
    data["y"] = dense.model(name, "y ~ 1", data, weights).simulate(truth, random_seed=0)[0]
    # The default prior spans the interval, whose far end a fitted spectrum only bounds.
    priors = {"rho": Prior("Uniform", lower=-0.9, upper=1)}
    (found, ours), (exact, theirs) = (
        draws(dense.model(name, "y ~ 1", data, weights, logdet=source, priors=priors), 2000)
        for source in ("sparse", "eigen")
    )
    assert abs(found["rho"] - exact["rho"]).mean() < 0.01 * exact["rho"].std()
    ours, theirs = (tree["posterior"].attrs["log_marginal_likelihood"] for tree in (ours, theirs))
    assert ours == pytest.approx(theirs, abs=2e-3)


def test_two_narrow_peaks_are_both_found():
    def density(x):
        return np.logaddexp(stats.norm.logpdf(x, -1.03, 0.002), stats.norm.logpdf(x, 0.71, 0.003))

    grid = Grid.of(density, locate(density, np.array([[-3.0, 3.0]]), 33), 4097)
    assert grid.integral()[0][0] == pytest.approx(np.log(2))


def test_probabilities_follow_bayes_rule_and_find_the_true_weights():
    data, links = dense.random_map(80)
    wrong = dense.random_map(80, seed=1)[1]
    models = {
        name: bp.SpatialLag("y ~ x", data, w, priors="diffuse")
        for name, w in (("wrong", wrong), ("true", links))
    }
    table = bp.model_probabilities(models, {"wrong": 3, "true": 1})
    assert list(table.index) == ["true", "wrong"] and table["probability"].sum() == pytest.approx(1)
    odds = table["probability"]["true"] / table["probability"]["wrong"]
    assert odds == pytest.approx(np.exp(-np.diff(table["log_marginal_likelihood"])[0]) / 3)


def test_what_has_no_answer_is_refused():
    lag = columbus("SpatialLag", priors="diffuse")
    for message, other in {
        "improper prior on HOVAL": columbus("SpatialLag", "CRIME ~ INC", priors="diffuse"),
        "arbitrary": columbus("SpatialLag"),
        "different responses": columbus("SpatialLag", "X ~ INC + HOVAL", priors="diffuse"),
        "two spatial parameters": columbus("DCAR", directions=3, priors="diffuse"),
        "Pass models": lag.sample(5, 1, method="exact"),
    }.items():
        with pytest.raises(bp.InputError, match=message):
            bp.model_probabilities({"lag": lag, "other": other})
    with pytest.raises(bp.InputError, match="positive number"):
        bp.model_probabilities({"lag": lag}, {"other": 1})
    with pytest.raises(bp.InputError, match="INC has Laplace"):
        columbus("OLS", priors={"INC": Prior("Laplace", b=1)}).sample(method="exact")
