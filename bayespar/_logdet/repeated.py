"""One matrix in each of several periods."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .spectrum import Determinant, JointDeterminant, Spectrum


class Repeated(JointDeterminant):
    """log|I - sum_k theta_k (I_T (x) W_k)| = T f(theta), where f is `single` and T is `copies`.

    Where `single` is of several matrices, so is this, and it has the same region.
    """

    def __init__(self, single: Determinant, copies: int) -> None:
        self.single, self.copies, self.method = single, copies, single.method

    @property
    def spectrum(self) -> Spectrum | None:  # type: ignore[override]
        own = self.single.spectrum
        return own and Spectrum(own.nodes, self.copies * own.weights)

    @property
    def interval(self) -> tuple[float, float]:  # type: ignore[override]
        return self.single.interval

    @property
    def artificial(self) -> tuple[bool, bool]:  # type: ignore[override]
        return self.single.artificial

    @property
    def error(self) -> float:  # type: ignore[override]
        return self.copies * self.single.error

    @property
    def adaptive(self) -> bool:
        return self.single.adaptive

    @property
    def _joint(self) -> JointDeterminant:
        assert isinstance(self.single, JointDeterminant)
        return self.single

    @property
    def bands(self) -> np.ndarray | None:  # type: ignore[override]
        return self._joint.bands

    @property
    def region(self) -> np.ndarray:
        return self._joint.region

    def whole_region(self) -> np.ndarray:
        return self._joint.whole_region()

    def gauge(self, v: ArrayLike) -> np.ndarray:
        return self._joint.gauge(v)

    def fork(self) -> Self:
        return type(self)(self.single.fork(), self.copies)

    def widen(self, points: ArrayLike) -> None:
        self.single.widen(points)

    def value(self, theta: ArrayLike) -> np.ndarray:
        return self.copies * self.single.value(theta)

    def exact(self, points: np.ndarray) -> np.ndarray:
        return self.copies * self.single.exact(points)

    def gradient(self, theta: ArrayLike) -> np.ndarray:
        return self.copies * self.single.gradient(theta)

    def hessian(self, theta: ArrayLike) -> np.ndarray:
        return self.copies * self.single.hessian(theta)

    def cover(self, points: ArrayLike) -> bool:
        return self.single.cover(points)

    def error_sd(self, point: np.ndarray) -> float:
        return self.copies * self.single.error_sd(point)

    def misfit(self, point: np.ndarray) -> float:
        return self.copies * self.single.misfit(point)

    def describe(self) -> str:
        return f"{self.single.describe()}, in each of {self.copies:,} periods"
