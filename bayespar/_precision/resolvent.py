"""Solve (I - sum_k rho_k W_k) x = b."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import bicgstab

from bayespar._logdet import Factor, factorise
from bayespar._weights import Scaled

# Past this size a few right-hand sides are cheaper to iterate on than a factorisation is to make.
_ITERATE_ABOVE = 30_000
_FEW = 12


def combination(rho: ArrayLike, matrices: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """sum_k rho_k W_k."""
    first, *others = (value * own for value, own in zip(np.ravel(rho), matrices, strict=True))
    return sparse.csr_array(sum(others, first))


class Resolvent:
    """(I - rho W)^-1, which keeps the factorisation for the last rho."""

    def __init__(self, *scaled: Scaled) -> None:
        self.matrices, balance = [own.matrix for own in scaled], scaled[0].balance
        self.root = None if balance is None or scaled[1:] else np.sqrt(balance)
        self._last: tuple[np.ndarray, Factor] | None = None

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_last": None}

    def shifted(self, rho: ArrayLike) -> sparse.csr_array:
        """I - rho W."""
        lag = combination(rho, self.matrices)
        return sparse.eye_array(lag.shape[0], format="csr") - lag

    def _kept(self, rho: ArrayLike) -> Factor | None:
        # Read once, since another thread may replace it with the factor for its own rho.
        last = self._last
        return last[1] if last is not None and np.array_equal(last[0], np.ravel(rho)) else None

    def factor(self, rho: ArrayLike) -> Factor:
        """Of I - rho W, or of the symmetric matrix similar to it where there is one."""
        if (found := self._kept(rho)) is None:
            matrix = self.shifted(rho)
            if self.root is not None:
                matrix = sparse.diags_array(self.root) @ matrix @ sparse.diags_array(1 / self.root)
            found = factorise(matrix, symmetric=self.root is not None)
            self._last = np.ravel(rho).copy(), found
        return found

    def solve(self, rho: ArrayLike, b: np.ndarray, transpose: bool = False) -> np.ndarray:
        if not np.any(rho) or not b.size:
            return b
        factored = self._kept(rho) is not None
        few = len(b) > _ITERATE_ABOVE and b.size <= _FEW * len(b)
        if few and not factored and (found := self._iterate(rho, b, transpose)) is not None:
            return found
        if self.root is None:
            return self.factor(rho).solve(b, transpose=transpose)
        root = 1 / self.root if transpose else self.root
        return (self.factor(rho).solve((root * b.T).T).T / root).T

    def _iterate(self, rho: ArrayLike, b: np.ndarray, transpose: bool) -> np.ndarray | None:
        """The solution to rounding error, or None if that takes too many steps."""
        matrix = self.shifted(rho).T if transpose else self.shifted(rho)
        solutions = []
        for column in b.reshape(len(b), -1).T:
            size = np.linalg.norm(column) or 1.0
            solution, _ = bicgstab(matrix, column / size, rtol=1e-14, maxiter=100)
            if not np.linalg.norm(matrix @ solution - column / size) < 1e-12:
                return None
            solutions.append(solution * size)
        return np.column_stack(solutions).reshape(b.shape)


class ByPeriod(Resolvent):
    """The same for a panel whose periods, at the rows `places`, share the `single` one."""

    def __init__(self, scaled: Scaled, single: Resolvent, places: np.ndarray) -> None:
        super().__init__(scaled)
        self.single, self.places = single, places.T

    def solve(self, rho: ArrayLike, b: np.ndarray, transpose: bool = False) -> np.ndarray:
        found, by_unit = np.empty(b.shape), b[self.places]
        solved = self.single.solve(rho, by_unit.reshape(len(by_unit), -1), transpose)
        found[self.places] = solved.reshape(by_unit.shape)
        return found
