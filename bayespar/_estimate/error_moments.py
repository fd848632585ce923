"""rho of u = rho M u + e, from the two moments m_r = e' A_r e, which have mean zero.

A_2 is M, made symmetric. With equal variances A_1 is M'M - t I, for t = tr(M'M) / n, scaled so
that equal weights give Kelejian and Prucha's (1999) estimate. With any variances it is M'M less
its diagonal (Arraiz, Drukker, Kelejian and Prucha 2010).
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab

from bayespar._errors import InputError
from bayespar._estimate.admissible import radius_bound
from bayespar._precision import Precision

_BLOCK_PRODUCTS = 4_000_000
_KEPT_PRODUCTS = 60_000_000
"""Past this many, the entries of M'M are formed again for each use, since it may be dense."""


class ErrorMoments:
    """M acts on errors that were multiplied by the root case weights.

    It is held over its mean row sum, `size`, since the weights of the moments would otherwise
    depend on its units.
    """

    def __init__(self, errors: Precision, robust: bool) -> None:
        (matrix,), root = errors.filters, np.sqrt(errors.diagonal)
        self.size = matrix.sum() / np.count_nonzero(np.diff(matrix.indptr))
        self.bound = radius_bound(errors) / self.size
        if np.ptp(root):
            matrix = sparse.diags_array(root) @ matrix @ sparse.diags_array(1 / root)
        self.matrix = sparse.csr_array(matrix / self.size)
        self.squares = np.bincount(self.matrix.indices, self.matrix.data**2, len(root))
        """The diagonal of M'M."""
        self.removed = self.squares if robust else np.full(len(root), self.squares.mean())
        self.scale = 1.0 if robust else (1 + self.squares.mean() ** 2) ** -0.5

    def lag(self, u: np.ndarray) -> np.ndarray:
        """M u, in M's own units."""
        return self.size * (self.matrix @ u)

    @property
    def diagonals(self) -> np.ndarray:
        """Those of A_1 and A_2, (n, 2)."""
        return np.outer(self.squares - self.removed, [self.scale, 0.0])

    def times(self, e: np.ndarray) -> np.ndarray:
        """A_1 e and A_2 e, (n, 2)."""
        once = self.matrix @ e
        first = self.scale * (self.matrix.T @ once - self.removed * e)
        return np.column_stack([first, (once + self.matrix.T @ e) / 2])

    def polynomials(self, u: np.ndarray) -> np.ndarray:
        """The coefficients of 1, rho and rho^2 in each moment, (3, 2)."""
        once = self.matrix @ u
        both, lagged = np.stack([u, -once]), np.stack([once, -(self.matrix @ once)])
        forms = self.scale * (lagged @ lagged.T - (both * self.removed) @ both.T), both @ lagged.T
        found = np.array([[f[0, 0], f[0, 1] + f[1, 0], f[1, 1]] for f in forms]).T
        return found * self.size ** np.arange(3.0)[:, None]

    def best(self, polynomials: np.ndarray, weight: np.ndarray) -> float:
        """The lowest minimum of m' weight m that is surely admissible, or else that nearest 0."""
        own = polynomials / self.size ** np.arange(3.0)[:, None]
        loss = sum(np.convolve(a, b) for a, b in zip(own.T, (own @ weight).T, strict=True))
        roots = polynomial.polyroots(polynomial.polyder(loss))
        roots = roots[np.isreal(roots)].real
        roots = roots[polynomial.polyval(roots, polynomial.polyder(loss, 2)) > 0]
        if not len(roots):
            raise InputError(
                "The moments of the residuals do not depend on the errors' rho, so they cannot "
                'estimate it. Use method="ml".'
            )
        inside = roots[np.abs(roots) * self.bound < 1]
        if not len(inside):
            return float(roots[np.abs(roots).argmin()] / self.size)
        return float(inside[polynomial.polyval(inside, loss).argmin()] / self.size)

    def pairs(self, variances: np.ndarray) -> np.ndarray:
        """2 sum_(i != j) A_r,ij A_s,ij v_i v_j: the moments' covariance, but for the diagonals."""
        v, found = variances, np.zeros(3)
        for rows, products in self._kept or self._products():
            found += [v[rows] @ (product @ v) for product in products]
        first, cross, second = found - [np.sum((self.squares * v) ** 2), 0, 0]
        return 2 * np.array(
            [[self.scale**2 * first, self.scale * cross], [self.scale * cross, second / 2]]
        )

    @cached_property
    def _work(self) -> np.ndarray:
        """The number of products in each row of M'M."""
        counts = np.diff(self.matrix.indptr)
        return np.bincount(self.matrix.indices, np.repeat(counts, counts), len(counts))

    @cached_property
    def _kept(self) -> list[tuple[slice, tuple[sparse.csr_array, ...]]]:
        return list(self._products()) if self._work.sum() <= _KEPT_PRODUCTS else []

    def _products(self) -> Iterator[tuple[slice, tuple[sparse.csr_array, ...]]]:
        """Rows of the entrywise products of M'M with itself and M, and of M + M' with M."""
        transposed = sparse.csr_array(self.matrix.T)
        cuts = np.flatnonzero(np.diff(np.cumsum(self._work) // _BLOCK_PRODUCTS)) + 1
        for rows in map(slice, [0, *cuts], [*cuts, None]):
            own, back = self.matrix[rows], transposed[rows]
            gram = back @ self.matrix
            cross = gram.multiply(own)
            gram.data **= 2
            yield rows, (gram, cross, own.multiply(own + back))

    def unfilter(self, rho: float, columns: np.ndarray) -> np.ndarray:
        """(I - rho M')^-1 columns by iteration, with NaN if that does not converge."""
        back, found = self.matrix.T, np.zeros(columns.shape)
        operator = LinearOperator(
            back.shape, lambda x: x - rho * self.size * (back @ x), dtype=float
        )
        for j, column in enumerate(columns.T):
            if size := np.linalg.norm(column):
                solution = bicgstab(operator, column / size, rtol=1e-9, maxiter=2000)[0]
                solved = np.linalg.norm(operator @ solution - column / size) < 1e-7
                found[:, j] = solution * size if solved else np.nan
        return found
