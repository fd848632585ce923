"""Simulation-based calibration of the samplers: python -m tests.studies.calibration

Parameters are drawn from the prior and a response from the model, both by dense formulas that
share no code with the package. If the sampler is right, the rank of each true value among its
posterior draws is uniform. The log-likelihood is ranked too, which catches a sampler that ignores
the data.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import eval_sh_legendre

import bayespar as bp
from bayespar._parallel import run_tasks
from tests import dense
from tests.studies.common import lattice, parser, pool, show

MODELS = ("SpatialLag", "SpatialError", "CAR", "DCAR")
DRAWS, THIN, TUNE = 99, 3, 200
# The spatial parameters keep their default, uniform wherever the model is valid.
PRIORS = {
    "beta": bp.Prior("Normal", mu=0.5, sigma=1),
    "sigma2": bp.Prior("InverseGamma", alpha=3, beta=2),
}


class Truth:
    """The prior and the likelihood on a 5 x 5 queen lattice, with dense matrices."""

    def __init__(self, name):
        self.name = name
        data, self.weights = lattice(5, "queen")
        self.data = data.assign(x=1 + np.sin(1.7 * np.arange(25)))
        self.x = np.column_stack([np.ones(25), self.data["x"]])
        links = self.weights.sparse.toarray()
        self.degrees = links.sum(axis=1)
        dx, dy = (np.subtract.outer(v, v) for v in data[["X", "Y"]].to_numpy().T)
        first = (dx * dy > 0) | (dy == 0)
        self.links = np.array([links * first, links * ~first] if name == "DCAR" else [links])

    def coupled(self, theta):
        """diag(m) - sum_k theta_k B_k, which is positive definite just where theta is valid."""
        return np.diag(self.degrees) - np.tensordot(theta, self.links, 1)

    def draw_params(self, rng):
        # No valid value exceeds sqrt(3 * 5), as a corner and its neighbour show.
        theta = rng.uniform(-4, 4, len(self.links))
        while np.linalg.eigvalsh(self.coupled(theta))[0] <= 0:
            theta = rng.uniform(-4, 4, len(self.links))
        return np.concatenate([rng.normal(0.5, 1, 2), theta, [2 / rng.gamma(3)]])

    def whitening(self, params):
        """F and c such that F y - c is white noise, for each row of `params`."""
        coupled, eta = self.coupled(params[:, 2:-1]), (params[:, :2] @ self.x.T)[:, :, None]
        if self.name.endswith("CAR"):
            root = np.linalg.cholesky(coupled).mT
        else:
            root = coupled / self.degrees[:, None]
        sigma = np.sqrt(params[:, -1])[:, None, None]
        return root / sigma, ((eta if self.name == "SpatialLag" else root @ eta) / sigma)[:, :, 0]

    def draw_response(self, params, rng):
        (root,), (centre,) = self.whitening(params[None])
        return np.linalg.solve(root, centre + rng.standard_normal(25))

    def loglik(self, params, y):
        root, centre = self.whitening(params)
        return np.linalg.slogdet(root)[1] + stats.norm.logpdf(root @ y - centre).sum(axis=1)


@dataclass(frozen=True)
class Trial:
    truth: Truth
    model: object
    method: str
    seed: int


def rank(trial, replication):
    """The place in (0, 1) of each true value among the draws, then the count of divergences."""
    rng = np.random.default_rng([trial.seed, replication])
    params = trial.truth.draw_params(rng)
    y = trial.truth.draw_response(params, rng)
    model = trial.model._with_response(y)
    thin, options = (THIN, {"tune": TUNE}) if trial.method == "nuts" else (1, {})
    with warnings.catch_warnings():
        # One short chain always has too few effective draws.
        warnings.simplefilter("ignore", bp.SpatialWarning)
        posterior = model.sample(DRAWS * thin, 1, rng, False, trial.method, **options)
    values = np.vstack([params, dense.draws(model, posterior)[::thin]])
    values = np.column_stack([values, trial.truth.loglik(values, y)])
    below = (values[1:] < values[0]).sum(axis=0)
    diverging = int(posterior["sample_stats"]["diverging"].sum()) if trial.method == "nuts" else 0
    return [*((below + rng.random(len(below))) / (DRAWS + 1)), diverging]


def ranks(name, method, replications, seed, priors=PRIORS, executor=None):
    """One row of `rank` for each replication."""
    truth = Truth(name)
    model = dense.model(name, "y ~ x", truth.data, truth.weights, priors=priors)
    trial = Trial(truth, model, method, seed)
    rows = run_tasks(rank, trial, range(replications), executor=executor, label=name)
    return pd.DataFrame(rows, columns=[*model._spec.names, "log-likelihood", "divergences"])


def pvalues(table):
    """Neyman's smooth test of each column of ranks against the uniform law.

    Its four Legendre terms feel a posterior that is shifted, too wide or narrow, skewed, or wrong
    in the tails.
    """
    places = table.drop(columns="divergences")
    terms = [(2 * j + 1) * eval_sh_legendre(j, places).mean() ** 2 for j in range(1, 5)]
    return pd.Series(stats.chi2(4).sf(len(places) * sum(terms)), places.columns)


def main():
    options = parser(__doc__, 400)
    options.add_argument("--method", default="nuts", choices=["nuts", "exact"])
    options.add_argument("--models", nargs="+", default=MODELS)
    given = options.parse_args()

    def rows(executor):
        for name in given.models:
            seed = 100 * given.seed + MODELS.index(name)
            table = ranks(name, given.method, given.replications, seed, executor=executor)
            found = [f"{p:.3f}" for p in pvalues(table)]
            spatial = table.iloc[:, 2:-3]
            covered = ", ".join(f"{share:.2f}" for share in ((spatial - 0.5).abs() < 0.45).mean())
            diverged = [table["divergences"].sum()] if given.method == "nuts" else []
            yield [name, *found[:2], ", ".join(found[2:-2]), *found[-2:], covered, *diverged]

    header = ["Model", "Intercept", "x", "rho or delta", "sigma2", "Log-likelihood"]
    header += ["90% coverage of rho or delta"] + ["Divergences"] * (given.method == "nuts")
    with pool(given.workers) as executor:
        show(f"p-values of uniform ranks, {given.method}", header, rows(executor))


if __name__ == "__main__":
    main()
