"""The data of a Gaussian lattice model, reduced to a size that does not grow with n."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from bayespar._precision.chebyshev import stretch


def quadratic_derivatives(
    point: np.ndarray, left: np.ndarray, right: np.ndarray, order: int
) -> tuple[np.ndarray, ...]:
    """q = (L(phi) v) . (R(phi) v) with its gradient, or for order 2 its Hessian alone.

    `point` is b followed by phi, v = (-b, 1), and L(phi) = L_0 + sum_t phi_t L_t.
    """
    count = left.shape[2] - 1
    v, phi = np.append(-point[:count], 1.0), np.append(1.0, point[count:])
    sides = []
    for terms in (left, right):
        each = terms @ v
        summed = (phi @ terms.reshape(len(phi), -1)).reshape(terms.shape[1:])
        sides.append((phi @ each, np.concatenate([-summed[:, :count].T, each[1:]])))
    (a, da), (b, db) = sides
    if order < 2:
        return np.asarray(a @ b), da @ b + db @ a
    half = da @ db.T
    half[count:, :count] -= b @ left[1:, :, :count] + a @ right[1:, :, :count]
    return (half + half.T,)


@dataclass(frozen=True, eq=False)
class Reduced:
    """The sum of squares q(beta, theta) = (L v) . (R v), where v = (-beta, -rho, 1).

    The columns are X, then Wy for each matrix of any lag, then y. L and R are linear in the
    errors' parameters, or with a `window` (both poles, then its centre and half-width on the
    stretched scale) Chebyshev series in the one parameter.
    """

    left: np.ndarray
    right: np.ndarray
    coefficients: int
    nobs: int
    window: np.ndarray | None = None

    @property
    def lags(self) -> int:
        return self.left.shape[2] - self.coefficients - 1

    def holding(self, fixed: Mapping[int, float]) -> "Reduced":
        """The same data without these columns of X, whose coefficients are known: an offset."""
        if not fixed:
            return self
        change = np.eye(self.left.shape[2])
        change[list(fixed), -1] = np.negative(list(fixed.values()))
        change, count = np.delete(change, list(fixed), axis=1), self.coefficients - len(fixed)
        return replace(self, left=self.left @ change, right=self.right @ change, coefficients=count)

    @cached_property
    def root(self) -> np.ndarray:
        """The R of X = Q R."""
        return np.linalg.qr(self.left[0, :, : self.coefficients], mode="r")

    @cached_property
    def whitener(self) -> np.ndarray:
        """T such that X T has orthonormal columns, so that their scale cannot matter."""
        return np.linalg.inv(self.root)

    @cached_property
    def whitened(self) -> "Reduced":
        """The same data with X T in place of X."""
        change = np.eye(self.left.shape[2])
        change[: self.coefficients, : self.coefficients] = self.whitener
        return replace(self, left=self.left @ change, right=self.right @ change)

    def basis(self, theta: np.ndarray) -> np.ndarray:
        """phi at each row of theta, without its leading 1."""
        if self.window is None:
            return theta[:, self.lags :]
        lower, upper, centre, half = self.window
        position = np.clip((stretch(theta[:, -1], lower, upper) - centre) / half, -1, 1)
        return chebvander(position, len(self.left) - 1)[:, 1:]

    def sides(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """L and R at each row of theta, (m, p, k + 1), with y - rho Wy as the last column."""
        k, phi = self.coefficients, np.column_stack([np.ones(len(theta)), self.basis(theta)])
        found = []
        for terms in (self.left, self.right):
            side = (phi @ terms.reshape(len(terms), -1)).reshape(len(theta), *terms.shape[1:])
            if self.lags:
                lagged = (side[:, :, k:-1] * theta[:, None, : self.lags]).sum(axis=2)
                side[:, :, k] = side[:, :, -1] - lagged
            found.append(side[:, :, : k + 1])
        return found[0], found[1]

    def concentrate(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Generalised least squares at each row of theta: beta (m, k) and the least q (m,)."""
        left, right = self.whitened.sides(theta)
        gram = left[:, :, :-1].mT @ right
        # The ridge keeps an intercept that vanishes as rho nears 1 from making this singular.
        white = np.linalg.solve(
            gram[:, :, :-1] + 1e-15 * np.eye(self.coefficients), gram[:, :, -1:]
        )
        a, b = (side[:, :, -1] - (side[:, :, :-1] @ white)[:, :, 0] for side in (left, right))
        return white[:, :, 0] @ self.whitener.T, (a * b).sum(axis=1)
