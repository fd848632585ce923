"""Fisher's information of a panel with effects, from products with y's mean m and covariance V:

    I_ab = m_a' P m_b + tr(P V_a P V_b) / 2,

where P is V^-1 with the absorbed effects taken out. Only contrasts take them out of the trace.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from bayespar._design.absorbed import Absorbed
from bayespar._estimate.forms import probes
from bayespar._likelihood import MarginalLikelihood
from bayespar._logdet import factorise
from bayespar._progress import progress
from bayespar._spec.spec import Spec
from bayespar._spec.terms import design_matrix

_PROBED_VALUES = 4_000_000


class Moments:
    """Those of the responses that were seen. Any terms have one effect for each level."""

    def __init__(self, spec: Spec, params: np.ndarray) -> None:
        self.spec, self.params, self.size = spec, params, len(spec.design.y)
        self.loadings = [design_matrix([term], self.size) for term in spec.terms]

    def _padded(self, values: np.ndarray) -> np.ndarray:
        found = np.zeros((self.size, values.shape[1]))
        found[self.spec.seen] = values
        return found

    def covariance_times(self, params: np.ndarray, values: np.ndarray) -> np.ndarray:
        spec, dependence = self.spec, self.spec.dependence
        (_, theta, sigma2), working = spec.split(params), spec.working(params)
        inner = dependence.spread(theta, self._padded(values), True)
        total = sigma2 * dependence.errors.covariance_times(dependence.of_errors(theta), inner)
        for term, z in zip(spec.terms, self.loadings, strict=True):
            own = term.between.covariance_times(term.theta(working), z.T @ inner)
            total += term.components(working)[0] * (z @ own)
        return dependence.spread(theta, total)[spec.seen]

    def precision(self, absorbed: Absorbed | None) -> Callable[[np.ndarray], np.ndarray]:
        """P, with these effects taken out."""
        spec, dependence = self.spec, self.spec.dependence
        (_, theta, sigma2), working = spec.split(self.params), spec.working(self.params)
        errors = dependence.errors.precision(dependence.of_errors(theta)) / sigma2
        missing = sparse.eye_array(self.size, format="csc")[:, np.isnan(spec.design.y)]
        each = zip(spec.terms, self.loadings, strict=True)
        random = [np.sqrt(term.components(working)[0]) * z for term, z in each]
        flat = [dependence.filter(theta, missing), *([absorbed.dummies()] if absorbed else [])]
        columns = sparse.hstack([*random, *flat], "csr")
        priors = [term.between.precision(term.theta(working)) for term in spec.terms]
        priors += [sparse.csr_array((own.shape[1],) * 2) for own in flat]
        weighted = sparse.csr_array(columns.T @ errors)
        gram = weighted @ columns + sparse.block_diag(priors)
        solve = factorise(gram, True).solve if columns.shape[1] else np.asarray

        def times(values: np.ndarray) -> np.ndarray:
            u = dependence.filter(theta, self._padded(values))
            u = u - columns @ solve(weighted @ u)
            return dependence.filter(theta, errors @ u, True)[spec.seen]

        return times

    def _covariance_slope(self, j: int, values: np.ndarray) -> np.ndarray:
        """V_j values. V is linear in each variance."""
        spec, params = self.spec, self.params
        step = np.zeros(len(params))
        step[j] = params[spec.places["sigma2"]][0]
        if j in spec.spatial:
            room = max(1 - float(spec.region.reach(params[spec.spatial])), 1e-7)
            step[j] = 1e-4 * room * spec.region.units[spec.spatial.index(j)]
        ahead, behind = (self.covariance_times(params + side * step, values) for side in (1, -1))
        return (ahead - behind) / (2 * step[j])

    def _mean_slopes(self) -> np.ndarray:
        """m_a for the working coefficients, and then for any lag."""
        spec, dependence, theta = self.spec, self.spec.dependence, self.spec.split(self.params)[1]
        columns = spec.coefficients.columns() @ spec.coefficients.change
        if dependence.lag is not None:
            eta = spec.trend(self.params)
            if spec.absorbed is not None and spec.reducible:
                eta = eta + spec.least_squares_effects(self.params)
            elif spec.absorbed is not None:
                eta = eta + MarginalLikelihood(spec).absorbed_effects(self.params)
            lagged = np.column_stack(dependence.lags(dependence.spread(theta, eta)))
            columns = np.column_stack([columns, spec.within(lagged)])
        return dependence.spread(theta, columns)[spec.seen]

    def information(self) -> tuple[np.ndarray, float]:
        """About the working coefficients and the rest, with the relative error of random traces."""
        spec, found = self.spec, np.zeros((len(self.params),) * 2)
        slopes, first = self._mean_slopes(), len(spec.design.names)
        found[: slopes.shape[1], : slopes.shape[1]] = slopes.T @ self.precision(spec.absorbed)(
            slopes
        )
        precision = self.precision(spec.absorbed and spec.absorbed.only("contrasts"))
        blocks, count = probes(len(spec.seen), int(np.clip(_PROBED_VALUES / self.size, 8, 256)))
        others, each = range(first, len(found)), []
        with progress("Fisher's information") as advance:
            for z in blocks:
                both = np.hstack([precision(z), z])
                left, right = np.split(
                    np.stack([self._covariance_slope(j, both) for j in others]), 2, 2
                )
                each.append(np.einsum("aim,bim->mab", left, np.stack(list(map(precision, right)))))
                advance()
        terms = np.concatenate(each) / 2
        traces = (terms + terms.mT).sum(axis=0) / 2
        found[first:, first:] += traces
        spread = np.sqrt(count) * np.diag(terms.std(axis=0)) / np.diag(traces)
        return found, float(spread.max())
