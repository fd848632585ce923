"""Calibration and accuracy of both samplers for BYM2: python -m tests.studies.fields

`calibration` is that of `tests.studies.calibration`, for Poisson counts on a map with two
components and an island. `accuracy` holds the nested approximation to NUTS on the 3,107 counties.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import bayespar as bp
from bayespar._errors import collecting_warnings
from bayespar._parallel import run_tasks
from tests import dense
from tests.fields.twin import AREAS, WEIGHTS, intrinsic
from tests.studies.calibration import DRAWS, THIN, TUNE, pvalues
from tests.studies.common import parser, pool, show

FORMULA = "y ~ x + offset(log(expected)) + bym2(area)"
PRIORS = {
    "beta": bp.Prior("Normal", sigma=0.4),
    "sigma[bym2(area)]": bp.Prior("PC", u=1, alpha=0.05),
}
DATA = pd.DataFrame({"area": range(AREAS), "x": np.sin(np.arange(AREAS)), "y": 1.0})
DATA["expected"] = np.geomspace(1, 30, AREAS)[7 * np.arange(AREAS) % AREAS]
WATCHED = {"island": 0, "mainland": 5, "small component": 13}


@dataclass(frozen=True)
class Trial:
    model: object
    method: str
    seed: int


def rank(trial, replication):
    """The place in (0, 1) of each true value among the draws, then the count of divergences."""
    rng = np.random.default_rng([trial.seed, replication])
    beta, rho, sigma = rng.normal(0, 0.4, 2), rng.random(), rng.exponential(1 / np.log(20))
    cov = sigma**2 * (rho * intrinsic() + (1 - rho) * np.eye(AREAS))
    field, x = rng.multivariate_normal(np.zeros(AREAS), cov), np.vander(DATA["x"], 2)[:, ::-1]
    y = rng.poisson(DATA["expected"] * np.exp(x @ beta + field))
    model = trial.model._with_response(y)
    thin, options = (THIN, {"tune": TUNE}) if trial.method == "nuts" else (10, {})
    with collecting_warnings():
        posterior = model.sample(DRAWS * thin, 1, rng, False, trial.method, **options)
    params = np.vstack([[*beta, rho, sigma**2], dense.draws(model, posterior)[::thin]])
    fields = np.vstack([field, posterior["posterior"]["bym2(area)"].to_numpy()[0, ::thin]])
    means = DATA["expected"].to_numpy() * np.exp(params[:, :2] @ x.T + fields)
    loglik = stats.poisson.logpmf(y, means).sum(axis=1)
    values = np.column_stack([params, fields[:, list(WATCHED.values())], loglik])
    below = (values[1:] < values[0]).sum(axis=0)
    diverging = int(posterior["sample_stats"]["diverging"].sum()) if trial.method == "nuts" else 0
    return [*((below + rng.random(len(below))) / (DRAWS + 1)), diverging]


def ranks(method, replications, seed, priors=PRIORS, executor=None):
    """One row of `rank` for each replication."""
    trial = Trial(bp.Model(FORMULA, DATA, WEIGHTS, family="poisson", priors=priors), method, seed)
    rows = run_tasks(rank, trial, range(replications), executor=executor, label=method)
    names = ["Intercept", "x", "rho", "sigma2", *WATCHED, "log-likelihood", "divergences"]
    return pd.DataFrame(rows, columns=names)


def counties(expected, seed):
    """A model of counts with rho 0.7 and sigma 0.5, where the median area expects this many."""
    weights, rng = bp.datasets.county_weights(), np.random.default_rng(seed)
    data = pd.DataFrame({"area": weights.ids, "x": rng.standard_normal(weights.n), "y": 1.0})
    data["expected"] = rng.lognormal(np.log(expected), 1, weights.n)
    truth = {"Intercept": 0, "x": 0.3, "rho[bym2(area)]": 0.7, "sigma2[bym2(area)]": 0.25}
    data["y"] = bp.Model(FORMULA, data, weights, family="poisson").simulate(truth, 1, rng)[0]
    return bp.Model(FORMULA, data, weights, family="poisson")


def errors(model, draws, seed):
    """For the parameters and the risks, the worst error of a mean in sd and of an sd in percent."""
    found = []
    for method in ("laplace", "nuts"):
        posterior = model.sample(draws, method=method, random_seed=seed, progressbar=False)
        params, risks = dense.draws(model, posterior), model.relative_risks(posterior)
        each = [(params.mean(axis=0), params.std(axis=0))]
        found.append(each + [(risks[name], risks[f"{name}_sd"]) for name in ("risk", "adjusted")])
    pairs = zip(*found, strict=True)
    return [(np.abs((a - b) / t).max(), 100 * np.abs(s / t - 1).max()) for (a, s), (b, t) in pairs]


def main():
    options = parser(__doc__, 400)
    options.add_argument("study", choices=["calibration", "accuracy"])
    options.add_argument("--expected", type=float, nargs="+", default=[12, 1])
    options.add_argument("--draws", type=int, default=2500)
    given = options.parse_args()
    if given.study == "accuracy":
        each = (
            (e, errors(counties(e, given.seed), given.draws, given.seed)) for e in given.expected
        )
        rows = ([e, *(f"{mean:.3f} sd, {sd:.1f}%" for mean, sd in found)] for e, found in each)
        show("Worst errors", ["Expected", "Parameters", "Risks", "Adjusted risks"], rows)
        return
    with pool(given.workers) as executor:
        tables = {
            m: ranks(m, given.replications, given.seed, executor=executor)
            for m in ("nuts", "laplace")
        }
    rows = (
        [m, *(f"{p:.3f}" for p in pvalues(t)), t["divergences"].sum()] for m, t in tables.items()
    )
    show("p-values of uniform ranks", ["Sampler", *tables["nuts"].columns], rows)


if __name__ == "__main__":
    main()
