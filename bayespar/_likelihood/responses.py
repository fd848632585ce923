"""The density of counts given their linear predictor, as a graph. `Counts` is its NumPy form."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from bayespar._algebra.data import Numeric, prefixed
from bayespar._errors import InputError
from bayespar._graph.compile import TENSORS, Tensors
from bayespar._graph.distribution import Distribution
from bayespar._graph.sparse_ops import matrix_data, times
from bayespar._spec.counts import LEAST_TAIL, Counts, sums_of
from bayespar._spec.families import Extras, Family

_SMALLEST = 1e-300


class Responses(Distribution):
    """y given eta, and then the trials and the family's own parameters, where it has them.

    With `censored`, some rows have the probability of their bounds, whatever value they are given.
    """

    vector, dtype = False, "int64"

    def __init__(self, family: Family, censored: bool, data: Tensors) -> None:
        self.family, self.censored, self.data = family, censored, data
        self.name = "Censored" * censored + family.name.title().replace("_", "")

    def _given(self, rest: Sequence[Numeric]) -> tuple[Numeric, Extras]:
        family = self.family
        inflation = rest[-1 - family.dispersed] if family.inflated else 0.0
        extras = Extras(inflation, rest[-1] if family.dispersed else 0.0)
        return rest[0] if family.has_trials else 1.0, extras

    def start(self, *parameters: Numeric) -> Numeric:
        return pt.zeros_like(parameters[0], "int64")

    def _plain(self, y: Numeric, eta: Numeric, trials: Numeric, dispersion: Numeric) -> Numeric:
        family, given = self.family, (trials, dispersion, TENSORS)
        return family.constant(y, *given) + family.kernel(y, eta, *given)

    def _within_bounds(self, density: Numeric, eta: Numeric, dispersion: Numeric) -> Numeric:
        data = self.data.within("censored")
        own = eta[data("owners", 1, "int64")]
        terms = pt.exp(self._plain(data("counts", 1), own, data("trials", 1), dispersion))
        total = times(data.within("signs"), terms) + data("fixed", 1)
        return density[data("rows", 1, "int64")].set(pt.log(total))

    def logp(self, value: Numeric | None, *parameters: Numeric) -> Numeric:
        (eta, *rest), family = parameters, self.family
        y = self.data("y", 1) if value is None else value.astype("float64")
        trials, (inflation, dispersion) = self._given(rest)
        density = self._plain(y, eta, trials, dispersion)
        if self.censored:
            density = self._within_bounds(density, eta, dispersion)
        if family.inflated:
            zero = pt.log(inflation + (1 - inflation) * pt.exp(density) + _SMALLEST)
            density = pt.switch(y > 0, pt.log1p(-inflation) + density, zero)
        if value is None:
            return density
        most = trials if family.link == "logit" else np.inf
        return pt.switch((y >= 0) & (y <= most), density, -np.inf)

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        trials, extras = self._given(parameters[1:])
        if not extras.dispersion >= 0:
            raise InputError(f"dispersion = {extras.dispersion} is negative. Give at least 0.")
        return self.family.draw(rng, parameters[0], trials, extras)


def responses_data(counts: Counts) -> dict[str, object]:
    """What `Responses` asks for."""
    sums = sums_of(np.flatnonzero(counts.high > counts.low), counts.low, counts.high)
    owners, each = sums.rows[sums.owners], np.arange(len(sums.owners))
    signs = 1.0 - 2 * sums.open[sums.owners], (sums.owners, each)
    own = {
        "rows": sums.rows,
        "owners": owners,
        "counts": sums.counts,
        "trials": counts.trials[owners],
    }
    fixed = {"fixed": (1 + LEAST_TAIL) * sums.open + _SMALLEST}
    summing = prefixed("signs", matrix_data(sparse.coo_array(signs, (len(sums.rows), len(each)))))
    return prefixed("censored", own | fixed | summing) | {"y": counts.low, "trials": counts.trials}
