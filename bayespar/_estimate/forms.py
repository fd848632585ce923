"""Scores and test statistics as linear-quadratic forms in the errors, with nothing n x n.

A form is u' Q H u / 2 + b' Q u, for errors u ~ N(0, Q^-1) and Q H symmetric. Two forms have
covariance tr(H_1 H_2) / 2 + b_1' Q b_2, and the trace needs only products with H.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
from scipy import sparse

from bayespar._design.absorbed import Absorbed, residual_maker
from bayespar._precision import Simultaneous
from bayespar._precision.base import Linear, rows_times
from bayespar._spec.spec import Spec

_EXACT_BELOW = 1500
_BLOCK_VALUES = 800_000
_SEED = 0x5CA77E2ED
"""Not a seed that users pick: with the stream that drew their points, a probe would be a map."""


def probes(units: int, least: int, rows: int = 0) -> tuple[Iterator[np.ndarray], int]:
    """Blocks Z with sum Z Z' = I, exactly for few units. Also the number of random columns.

    Where the units are groups of `rows`, each column costs that many values.
    """
    width = max(_BLOCK_VALUES // (rows := max(rows, units)), 2)
    if units <= least or (units < _EXACT_BELOW and units * rows < 10 * _EXACT_BELOW**2):
        return (np.eye(units, min(width, units - at), -at) for at in range(0, units, width)), 0
    rng, blocks = np.random.default_rng(_SEED), -(-least // width)
    size = (blocks * width) ** -0.5
    return (rng.choice([-size, size], (units, width)) for _ in range(blocks)), blocks * width


@dataclass(frozen=True)
class Form:
    """H as a function of white columns, and b, both on the scale of the white errors."""

    times: Callable[[np.ndarray], np.ndarray]
    linear: np.ndarray | None = None
    trace: float = 0.0


class Forms:
    """The forms of one model at one value of its parameters.

    Everything is held on the white scale S u, where S filters the errors and Q = S' C S. C is I,
    except that a conditional autoregression has no sparse filter: there S is diagonal.
    """

    def __init__(self, spec: Spec, params: np.ndarray) -> None:
        _, self.theta, self.sigma2 = spec.split(params)
        self.dependence = dependence = spec.dependence
        self.errors, self.own = dependence.errors, dependence.of_errors(self.theta)
        self.conditional, self.root = bool(self.errors.couplings), np.sqrt(self.errors.diagonal)
        self.absorbed = absorbed = spec.absorbed
        effects = 0 if absorbed is None else spec.least_squares_effects(params)
        self.trend = (spec.trend(params) + effects) / np.sqrt(self.sigma2)
        self.within = self._without(absorbed, dependence.separable)
        """Takes the absorbed effects out of white columns."""
        filtered = dependence.filter(self.theta, spec.design.y) / np.sqrt(self.sigma2)
        self.white = self.within(self.whiten(filtered - self.trend))
        self.residuals = self.weigh(self.white)
        self.x = self.whiten(spec.design.x @ spec.coefficients.change)

    def _without(self, absorbed: Absorbed | None, separable: bool) -> Linear:
        if absorbed is None:
            return np.asarray
        if separable:
            within = absorbed.within(self.errors.diagonal)
            return lambda e: rows_times(self.root, within(rows_times(1 / self.root, e)))
        filtered = self.errors.innovations(self.own, absorbed.dummies())
        columns = sparse.csr_array(sparse.diags_array(self.root) @ filtered)
        return residual_maker(columns, sparse.eye_array(len(self.root)))

    def whiten(self, u: np.ndarray) -> np.ndarray:
        """S u."""
        return rows_times(
            self.root, u if self.conditional else self.errors.innovations(self.own, u)
        )

    def restore(self, e: np.ndarray) -> np.ndarray:
        """S^-1 e."""
        return rows_times(1 / self.root, e) if self.conditional else self.errors.colour(self.own, e)

    def weigh(self, e: np.ndarray) -> np.ndarray:
        """C e, which makes residuals of white errors."""
        if not self.conditional:
            return e
        return rows_times(1 / self.root, self.errors.precision_times(self.own, self.restore(e)))

    def _colour(self, z: np.ndarray) -> np.ndarray:
        return self.whiten(self.errors.colour(self.own, z)) if self.conditional else z

    def _filter_times(self, forth: Callable, back: Callable, e: np.ndarray) -> np.ndarray:
        u = self.restore(e)
        weighted = back(self.errors.precision_times(self.own, u))
        return self.whiten(forth(u) + self.errors.covariance_times(self.own, weighted))

    def added_filter(self, matrix: sparse.csr_array, of_mean: bool) -> Form:
        """The score at 0 of a further filter I - rho W, on the errors or on the response."""
        times = partial(self._filter_times, matrix.__matmul__, matrix.T.__matmul__)
        return Form(times, self.whiten(matrix @ self.trend) if of_mean else None)

    def of_residuals(self, matrix: sparse.csr_array) -> Form:
        """r' M r for the residuals r and a symmetric M, whose mean is tr(M C)."""
        trace = matrix.diagonal().sum()
        if self.conditional:
            shrink = sparse.diags_array(1 / self.root)
            trace = (shrink @ matrix @ shrink).multiply(self.errors.precision(self.own)).sum()
        return Form(lambda e: 2 * (matrix @ self.weigh(e)), trace=float(trace))

    def _coupling_times(self, coupling: sparse.csr_array, e: np.ndarray) -> np.ndarray:
        return self.whiten(self.errors.covariance_times(self.own, coupling @ self.restore(e)))

    def _of_filters(self) -> list[Form]:
        dependence = self.dependence
        for part, at in dependence.parts:
            if (resolvent := cast(Simultaneous, part).resolvent).root is not None:
                # Dozens of solves follow, which repay a Cholesky factor at any size.
                resolvent.factor(part.sign * self.theta[at])
        return [
            Form(
                partial(self._filter_times, forth, back),
                self.whiten(forth(self.trend)) if part is dependence.lag else None,
            )
            for part, forth, back in dependence.slopes(self.theta)
        ]

    def scores(self) -> list[Form]:
        """The scores of the spatial parameters, and then of log sigma2."""
        if self.conditional:
            found = [Form(partial(self._coupling_times, c)) for c in self.errors.couplings]
        else:
            found = self._of_filters()
        slopes = self.dependence.log_jacobian_derivatives(self.theta)[0]
        found = [Form(f.times, f.linear, -slope) for f, slope in zip(found, slopes, strict=True)]
        contrasts = self.absorbed and self.absorbed.only("contrasts")
        count = len(self.white) - (contrasts.count() if contrasts else 0)
        found.append(Form(lambda e: e, trace=count / 2))
        if contrasts is None:
            return found
        keep = self._without(contrasts, True)
        return [replace(f, times=lambda e, own=f.times: keep(own(keep(e)))) for f in found]  # type: ignore[misc]

    def linear_parts(self, spec: Spec, axes: np.ndarray) -> np.ndarray:
        """The b of the score along each of the axes in the parameters, (n, m)."""
        k = len(spec.design.names)
        x = self.whiten(spec.coefficients.columns() @ axes[:k]) / np.sqrt(self.sigma2)
        for form, axis in zip(self.scores(), axes[k:], strict=True):
            x = x if form.linear is None else x + np.outer(form.linear, axis)
        return self.within(x)

    def efficient(
        self, tests: Sequence[Form], corrected: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each test's value less its mean, and the covariance after and before estimation.

        What the model's own scores explain is taken out (Neyman's C(alpha)). `corrected` also
        takes out the bias, of order k, that estimating beta gives a quadratic form.
        """
        forms, count = [*tests, *self.scores()], len(tests)
        gram, values = np.zeros((len(forms),) * 2), np.zeros(len(forms))
        for block in probes(len(self.white), 4)[0]:
            e = self._colour(block)
            images = np.stack([form.times(e) for form in forms])
            for a, image in enumerate(images):
                gram[a] += np.tensordot(images, self.weigh(image), 2) / 2
        weighted = self.weigh(self.x)
        # The least-squares solve tolerates an intercept that the filter has all but removed.
        dual = np.linalg.lstsq(weighted.T @ self.x, weighted.T)[0]
        linear = np.column_stack([_or_zero(f, len(self.white)) for f in forms])
        linear -= self.x @ (dual @ linear)
        gram += linear.T @ self.weigh(linear)
        for a, form in enumerate(forms):
            image = form.times(self.white[:, None])[:, 0]
            values[a] = self.residuals @ (image / 2 + linear[:, a]) - form.trace
            if corrected:
                values[a] += np.sum(dual.T * form.times(self.x)) / 2
        # The scores are put on one scale, so that the cut-off ignores the units of the weights.
        units = np.append(self.dependence.units, 1.0)[:, None]
        information, cross = units * gram[count:, count:] * units.T, units * gram[count:, :count]
        slopes = units * np.linalg.lstsq(information, cross, rcond=1e-13)[0]
        before = gram[:count, :count]
        after = before - gram[:count, count:] @ slopes
        return values[:count] - values[count:] @ slopes, after, before


def _or_zero(form: Form, units: int) -> np.ndarray:
    return np.zeros(units) if form.linear is None else form.linear
