"""Solve (I - rho W) x = b."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import bicgstab

from bayespar._logdet import Factor, factorise
from bayespar._weights import Scaled

# Past this size a few right-hand sides are cheaper to iterate on than a factorisation is to make.
_ITERATE_ABOVE = 30_000
_FEW = 12


class Resolvent:
    """(I - rho W)^-1, which keeps the factorisation for the last rho."""

    def __init__(self, scaled: Scaled) -> None:
        self.matrix = scaled.matrix
        self.root = None if scaled.balance is None else np.sqrt(scaled.balance)
        self._last: tuple[float, Factor] | None = None

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_last": None}

    def _shifted(self, rho: float) -> sparse.csr_array:
        return sparse.eye_array(self.matrix.shape[0], format="csr") - rho * self.matrix

    def factor(self, rho: float) -> Factor:
        """Of I - rho W, or of the symmetric matrix similar to it where there is one."""
        # Read once, since another thread may replace it with the factor for its own rho.
        if (last := self._last) is None or last[0] != rho:
            matrix = self._shifted(rho)
            if self.root is not None:
                matrix = sparse.diags_array(self.root) @ matrix @ sparse.diags_array(1 / self.root)
            self._last = last = rho, factorise(matrix, symmetric=self.root is not None)
        return last[1]

    def solve(self, rho: float, b: np.ndarray, transpose: bool = False) -> np.ndarray:
        if rho == 0 or not b.size:
            return b
        factored = (last := self._last) is not None and last[0] == rho
        few = len(b) > _ITERATE_ABOVE and b.size <= _FEW * len(b)
        if few and not factored and (found := self._iterate(rho, b, transpose)) is not None:
            return found
        if self.root is None:
            return self.factor(rho).solve(b, transpose=transpose)
        root = 1 / self.root if transpose else self.root
        return (self.factor(rho).solve((root * b.T).T).T / root).T

    def _iterate(self, rho: float, b: np.ndarray, transpose: bool) -> np.ndarray | None:
        """The solution to rounding error, or None if that takes too many steps."""
        matrix = self._shifted(rho).T if transpose else self._shifted(rho)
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

    def solve(self, rho: float, b: np.ndarray, transpose: bool = False) -> np.ndarray:
        found, by_unit = np.empty(b.shape), b[self.places]
        solved = self.single.solve(rho, by_unit.reshape(len(by_unit), -1), transpose)
        found[self.places] = solved.reshape(by_unit.shape)
        return found
