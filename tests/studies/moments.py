"""How often 5% tests reject a truth, under the errors that each covariance allows.

python -m tests.studies.moments
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

import bayespar as bp
from tests.studies.common import parser, show

TRUTH = {"x": 1.0, "v": 1.0, "rho": 0.4, "rho_error": 0.5}
COLUMNS = (*TRUTH, "instruments", "errors", "x, without cov=")
_REACH = 0.5
"""Local shocks spread this far, where there is one unit to each unit of area."""


class Case(NamedTuple):
    """With `endogenous`, v goes with the errors and has two instruments. Otherwise it is absent."""

    model: type
    errors: str
    cov: str
    endogenous: bool = True
    method: str = "gmm"


CASES = [
    Case(bp.SpatialLag, "skewed", "observed"),
    Case(bp.SpatialError, "skewed", "observed", False),
    Case(bp.SAC, "skewed", "observed"),
    Case(bp.SpatialLag, "unequal", "robust"),
    Case(bp.SpatialLag, "unequal", "HC3"),
    Case(bp.SpatialError, "unequal", "robust", False),
    Case(bp.SAC, "unequal", "robust"),
    Case(bp.SAC, "unequal", "robust", method="gmm-reweighted"),
    Case(bp.SpatialLag, "clustered", "cluster"),
    Case(bp.SpatialLag, "local", "hac"),
    Case(bp.OLS, "unequal", "HC1", False, "ml"),
    Case(bp.OLS, "unequal", "HC2", False, "ml"),
    Case(bp.OLS, "local", "hac", False, "ml"),
]


class Map:
    """Random points on a square, with Delaunay links and square clusters of about nine units."""

    def __init__(self, units, rng):
        self.xy, self.rng = rng.random((units, 2)) * units**0.5, rng
        self.links = bp.Weights.delaunay(self.xy, geographic=False)
        self.groups = pd.factorize((self.xy // 3) @ [1, units])[0]
        self.degrees = np.diff(self.links.sparse.indptr)
        tree, eye = KDTree(self.xy), sparse.eye_array(units)
        near = tree.sparse_distance_matrix(tree, _REACH, output_type="ndarray")
        near = sparse.csr_array((np.ones(len(near)), (near["i"], near["j"])))
        self.average = sparse.diags_array(near.sum(axis=1) ** -0.5) @ near
        self.lag, self.error = (
            splu(sparse.csc_array(eye - TRUTH[name] * self.links.scaled())).solve
            for name in ("rho", "rho_error")
        )

    def draw(self, kind):
        """A variable of variance 1, with the dependence of these errors."""
        own = self.rng.normal(size=len(self.xy))
        if kind == "clustered":
            return (own + self.rng.normal(size=len(own))[self.groups]) / 2**0.5
        return self.average @ own if kind == "local" else own

    def table(self, case):
        x, z1, z2, own, e = (self.draw(case.errors) for _ in range(5))
        if case.errors == "skewed":
            e = self.rng.exponential(size=len(x)) - 1
        else:
            e = e * np.sqrt((1 + x**2) / 2) * self.degrees / 6
        v = z1 + z2 + 0.6 * e + 0.8 * own
        y = x + v * case.endogenous
        y += self.error(e) if case.model in (bp.SpatialError, bp.SAC) else e
        y = self.lag(y) if case.model in (bp.SpatialLag, bp.SAC) else y
        return pd.DataFrame({"y": y, "x": x, "v": v, "z1": z1, "z2": z2})


def rejections(case, units, replications, seed):
    """The share of replications in which each test rejects."""
    world, rows = Map(units, np.random.default_rng(seed)), []
    formula = "y ~ x" + " + [v ~ z1 + z2]" * case.endogenous
    options = {"cluster": {"groups": world.groups}, "hac": {"coords": world.xy, "bandwidth": 3}}
    for _ in range(replications):
        model = case.model(formula, world.table(case), world.links)
        fit = model.fit(case.cov, method=case.method, **options.get(case.cov, {}))
        z = pd.concat([fit.params, fit.bse], axis=1)
        z = z.rename({"rho": "rho_error"} if case.model is bp.SpatialError else {})
        row = (((z[0] - pd.Series(TRUTH)) / z[1]).dropna().abs() > 1.96).to_dict()
        if case.method != "ml":
            row |= (fit.overidentification["pvalue"] < 0.05).to_dict()
        if case.cov != "observed":
            plain = model.fit(method="gmm")
            row[COLUMNS[-1]] = abs(plain.params["x"] - TRUTH["x"]) > 1.96 * plain.bse["x"]
        rows.append(row)
    return pd.DataFrame(rows).mean(skipna=False)


def _cells(case, rates):
    method = "" if case.method == "gmm" else f", {case.method}"
    shares = (f"{100 * rates[name]:.1f}" if name in rates else "" for name in COLUMNS)
    return [f"`{case.model.__name__}`{method}", case.errors, f"`{case.cov}`", *shares]


if __name__ == "__main__":
    arguments = parser(__doc__.splitlines()[0], 1000)
    arguments.add_argument("--units", type=int, default=1600)
    given = arguments.parse_args()
    warnings.simplefilter("ignore", bp.SpatialWarning)
    sizes = given.units, given.replications
    table = [_cells(c, rejections(c, *sizes, [given.seed, j])) for j, c in enumerate(CASES)]
    show("Rejections, in per cent", ["Model", "Errors", "`cov`", *COLUMNS], table)
