"""How often Wald, Durbin and Hausman tests reject a true null: python -m tests.studies.sizes"""

import warnings
from itertools import product
from unittest.mock import patch

import numpy as np

import bayespar as bp
from bayespar._analysis import moran
from tests.studies.common import parser, pool, show

MAPS = {"North Carolina, 100": bp.datasets.nc_sids, "Boston, 506": bp.datasets.boston}
CASES = ("OLS", "local lag", "local Durbin", "lag", "unequal variances", "error")
FORMULA = "y ~ a + b + c"
DURBIN = [
    "LM Durbin",
    "robust LM Durbin",
    "robust LM lag, given Durbin",
    "LM lag and Durbin",
    "LM error and Durbin",
]


def responses(case, w, x, rng, count):
    """y = 1 + a + b + e, with what the case adds. A local effect is of the size 1 / sqrt(n)."""
    n, e = len(x), rng.standard_normal((len(x), count))
    mean, local = (1 + x[:, 0] + x[:, 1])[:, None], 2 / np.sqrt(n)
    if case == "local Durbin":
        return mean + 2 * local * w @ x[:, [0]] + e
    if case == "error":
        return mean + np.linalg.solve(np.eye(n) - 0.5 * w, e)
    if case == "unequal variances":
        e *= np.exp(0.5 * x[:, [0]])
    rho = {"OLS": 0, "local lag": local}.get(case, 0.5)
    return np.linalg.solve(np.eye(n) - rho * w, mean + e)


def pvalues(case, model, ols):
    """Those of the tests whose null is true in this case, and of the foils marked with a star."""
    if case == "unequal variances":
        robust, plain = (model.fit(c).wald_test("a = b, c = 0") for c in ("robust", "observed"))
        return {'Wald, cov="robust"': robust.pvalue, "Wald*": plain.pvalue}
    fit = model.fit()
    found = fit.diagnostics()["pvalue"]
    if case == "local lag":
        return {"robust LM Durbin": found[DURBIN[1]], "LM Durbin*": found["LM Durbin"]}
    if case == "local Durbin":
        return {DURBIN[2]: found[DURBIN[2]], "LM lag*": found["LM lag"]}
    own = found.filter(DURBIN).to_dict() | {"Wald": fit.wald_test("a = b, c = 0").pvalue}
    if case == "lag":
        own["Combination"] = fit.linear_combination("a - 2 * rho")["pvalue"].item()
    if case == "error":
        own["Spatial Hausman"] = bp.hausman(ols().fit(), fit).pvalue
    return own


def rejections(name, case, replications, seed):
    """The share of p-values under 0.05, by test. The terms are spatially dependent, and fixed."""
    data, weights = MAPS[name]()
    links, rng = weights.sparse.toarray(), np.random.default_rng(seed)
    w = links / links.sum(axis=1, keepdims=True)
    x = np.linalg.solve(np.eye(len(w)) - 0.5 * w, rng.standard_normal((len(w), 3)))
    data = data[[]].assign(y=0.0, **dict(zip("abc", x.T, strict=True)))
    kinds = {"lag": bp.SpatialLag, "unequal variances": bp.SpatialLag, "error": bp.SpatialError}
    model, ols = (kind(FORMULA, data, weights) for kind in (kinds.get(case, bp.OLS), bp.OLS))
    # Moran's exact p-value would take most of the time, and is not counted here.
    with warnings.catch_warnings(), patch.object(moran, "EXACT_UP_TO", 0):
        warnings.simplefilter("ignore", bp.SpatialWarning)
        found = [
            pvalues(case, model._with_response(y), lambda y=y: ols._with_response(y))
            for y in responses(case, w, x, rng, replications).T
        ]
    return {test: np.mean([own[test] < 0.05 for own in found]) for test in found[0]}


def main():
    given = parser(__doc__, 500).parse_args()
    cases = list(product(MAPS, CASES))
    jobs = [(*case, given.replications, [given.seed, at]) for at, case in enumerate(cases)]
    with pool(given.workers) as executor:
        found = (executor.map if executor else map)(rejections, *zip(*jobs, strict=True))
        rates = dict(zip(cases, found, strict=True))
    rows = [
        [case, test, *(f"{100 * rates[name, case][test]:.1f}" for name in MAPS)]
        for case in CASES
        for test in rates[next(iter(MAPS)), case]
    ]
    show("Per cent rejected at 5%", ["Data", "Test", *MAPS], rows)


if __name__ == "__main__":
    main()
