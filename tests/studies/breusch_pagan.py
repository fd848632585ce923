"""Breusch-Pagan on raw or filtered X: python -m tests.studies.breusch_pagan"""

import warnings
from itertools import product

import numpy as np
from scipy import stats

import bayespar as bp
from tests.studies.common import parser, pool, show

MAPS = {"Columbus, 49": bp.datasets.columbus, "North Carolina, 100": bp.datasets.nc_sids}
TERMS = {"Columbus, 49": ["INC", "HOVAL"], "North Carolina, 100": ["births", "share"]}
VARIANCES = ("equal", "follow x", "follow filtered x")


def koenker(residuals, x):
    """n R^2 of the squared residuals on the columns of x and a constant."""
    squares, columns = residuals**2, np.column_stack([np.ones(len(x)), x])
    explained = columns @ np.linalg.lstsq(columns, squares)[0]
    return len(x) * explained.var() / squares.var()


def rejections(name, rho, variances, replications, seed):
    """How often the tests on X and on (I - rho W) X reject at 5%.

    Unequal variances are exp(0.7 z), for z the standardised first term or its filtered values.
    """
    data, weights = MAPS[name]()
    if "BIR74" in data:
        data = data.assign(births=np.log(data["BIR74"]), share=data["NWBIR74"] / data["BIR74"])
    model = bp.SpatialError("y ~ " + " + ".join(TERMS[name]), data.assign(y=0.0), weights)
    links, x = model.weights.sparse.toarray(), data[TERMS[name]].to_numpy()
    w = links / links.sum(axis=1, keepdims=True)
    z = stats.zscore(x[:, 0] - rho * (variances == "follow filtered x") * w @ x[:, 0])
    sd = np.exp(0.35 * z * (variances != "equal"))
    noise = sd[:, None] * np.random.default_rng(seed).standard_normal((len(x), replications))
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bp.SpatialWarning)
        for y in np.linalg.solve(np.eye(len(x)) - rho * w, noise).T:
            fit = model._with_response(y).fit()
            filtered = x - fit.params["rho"] * w @ x
            found.append([koenker(fit.resid.to_numpy(), terms) for terms in (x, filtered)])
    return np.mean(stats.chi2.sf(found, x.shape[1]) < 0.05, axis=0)


def main():
    given = parser(__doc__, 2000).parse_args()
    cases = list(product(MAPS, (0.4, 0.8), VARIANCES))
    jobs = [(*case, given.replications, [given.seed, at]) for at, case in enumerate(cases)]
    with pool(given.workers) as executor:
        rates = list((executor.map if executor else map)(rejections, *zip(*jobs, strict=True)))
    cells = [f"{100 * raw:.1f} / {100 * filtered:.1f}" for raw, filtered in rates]
    rows = [[*cases[at][:2], *cells[at : at + 3]] for at in range(0, len(cases), 3)]
    show("Per cent rejected, on X / on filtered X", ["Map, units", "rho", *VARIANCES], rows)


if __name__ == "__main__":
    main()
