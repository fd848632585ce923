"""Several small symmetric matrices, exactly: a banded Cholesky factorisation at each point."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.linalg import eig_banded, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .lanczos import probe
from .region import Basis, directions
from .spectrum import JointDeterminant


def band_order(matrices: Sequence[sp.csr_array]) -> tuple[np.ndarray, int]:
    """Each unit's place in the narrower of the given and the reverse Cuthill-McKee numbering."""
    union = sp.csr_array(sum(matrices[1:], matrices[0]))
    given = np.arange(union.shape[0])
    rows = np.repeat(given, np.diff(union.indptr))
    places = given, np.argsort(reverse_cuthill_mckee(union, symmetric_mode=True))
    widths = [int(np.abs(place[rows] - place[union.indices]).max(initial=0)) for place in places]
    return places[int(np.argmin(widths))], min(widths)


def to_bands(matrices: Sequence[sp.csr_array]) -> np.ndarray:
    """bands[k, j, d] = S_k[j + d, j], after renumbering the units to narrow the band."""
    matrices = [sp.csr_array(matrix) for matrix in matrices]
    place, width = band_order([abs(matrix) for matrix in matrices])
    bands = np.zeros((len(matrices), place.size, width + 1))
    for band, matrix in zip(bands, matrices, strict=True):
        rows, columns = np.repeat(place, np.diff(matrix.indptr)), place[matrix.indices]
        lower = (rows >= columns) & (matrix.data != 0)
        np.add.at(band, (columns[lower], (rows - columns)[lower]), matrix.data[lower])
    return bands


def _combine(theta: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """sum_k theta_k S_k in LAPACK's lower band storage."""
    return np.einsum("k,kjd->jd", theta, bands).T


def _cholesky(theta: np.ndarray, bands: np.ndarray, shift: float = 1.0) -> np.ndarray | None:
    """The factor of shift I - sum_k theta_k S_k, or None if that is not positive definite."""
    matrix = _combine(-theta, bands)
    matrix[0] += shift
    factor, failed = lapack.dpbtrf(matrix, lower=1, overwrite_ab=1)
    return None if failed or not np.isfinite(factor[0]).all() else factor


def _stack(bands: np.ndarray) -> sp.csr_array:
    """The S_k one above the other, (K n, n)."""
    count, size, _ = bands.shape
    k, j, d = np.nonzero(bands)
    halves = np.tile(bands[k, j, d] / (1 + (d == 0)), 2)
    where = np.concatenate([k * size + j + d, k * size + j]), np.concatenate([j, j + d])
    return sp.csr_array((halves, where), shape=(count * size, size))


def band_value(theta: ArrayLike, bands: np.ndarray) -> np.ndarray:
    """log|I - sum_k theta_k S_k| for theta (..., K); -inf outside the region."""
    points = np.asarray(theta, float)
    values = np.full(points.shape[:-1], -np.inf)
    for at in np.ndindex(values.shape):
        if (factor := _cholesky(points[at], bands)) is not None:
            values[at] = 2 * np.log(factor[0]).sum()
    return values[()]


def band_derivatives(
    theta: ArrayLike, bands: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """f, -tr(S_k Z) and -tr(S_k Z S_l Z) with Z = (I - sum_k theta_k S_k)^-1.

    Outside the region f is -inf and its derivatives are NaN.
    """
    points = np.asarray(theta, float)
    count, size, width = bands.shape
    values = np.full(points.shape[:-1], -np.inf)
    gradients, hessians = np.full(points.shape, np.nan), np.full((*points.shape, count), np.nan)
    stack = _stack(bands)
    for at in np.ndindex(values.shape):
        if (factor := _cholesky(points[at], bands)) is None:
            continue
        values[at] = 2 * np.log(factor[0]).sum()
        # Rows of length n + 1, read back with length n, shear the band onto the diagonal.
        sheared = np.zeros((size, size + 1))
        sheared[:, :width] = factor.T
        dense = sheared.ravel()[: size * size].reshape(size, size).T
        half = lapack.dpotri(dense, lower=1, overwrite_c=1)[0]
        inverse = np.add(half, half.T, order="C")
        inverse.flat[:: size + 1] /= 2
        products = (stack @ inverse).reshape(count, size, size)
        gradients[at] = -np.einsum("kii->k", products)
        hessians[at] = -np.einsum("kij,lji->kl", products, products)
    return values[()], gradients, hessians


class Banded(JointDeterminant):
    """f and its derivatives from a banded factorisation at each point."""

    bands: np.ndarray
    method = "eigen"
    spectrum = None

    def __init__(self, matrices: Sequence[sp.csr_array]) -> None:
        self.bands = to_bands(matrices)
        self.bands.flags.writeable = False
        self._last: tuple[np.ndarray, tuple[np.ndarray, ...]] = np.zeros(0), ()
        if len(matrices) == 1:
            below, above = self.gauge([[-1.0], [1.0]])
            self.interval = -1 / float(below or 1), 1 / float(above or 1)

    def _derivatives(self, theta: ArrayLike) -> tuple[np.ndarray, ...]:
        point, found = self._last
        if not np.array_equal(point, theta):
            found = band_derivatives(theta, self.bands)
            self._last = np.array(theta, float), found
        return found

    def value(self, theta: ArrayLike) -> np.ndarray:
        return band_value(theta, self.bands)

    def gradient(self, theta: ArrayLike) -> np.ndarray:
        return self._derivatives(theta)[1].copy()

    def hessian(self, theta: ArrayLike) -> np.ndarray:
        return self._derivatives(theta)[2].copy()

    def describe(self) -> str:
        return "banded Cholesky, exact"

    def _largest(self, v: np.ndarray) -> float:
        last = self.bands.shape[1] - 1
        options = {"lower": True, "eigvals_only": True, "select": "i", "select_range": (last, last)}
        return float(eig_banded(_combine(v, self.bands), **options)[0])

    def gauge(self, v: ArrayLike) -> np.ndarray:
        points = np.asarray(v, float)
        flat = points.reshape(-1, points.shape[-1])
        return np.array([self._largest(point) for point in flat]).reshape(points.shape[:-1])[()]

    def _reduce(self, tolerances: Sequence[float]) -> np.ndarray:
        """Add the top eigenvector of each direction in which the basis falls short."""
        count, size, _ = self.bands.shape
        stack = _stack(self.bands)
        basis = Basis([stack[k * size : (k + 1) * size] for k in range(count)])
        floor = 1e-12 * (self.bands.max() or 1)
        start = probe(size, 0)
        # The worst directions go first, since their vectors also serve those beside them.
        rounds = [directions(count, 128)] * (len(tolerances) - 1) + [directions(count, 2048)]
        for tolerance, v in ((t, v) for t, vs in zip(tolerances, rounds, strict=True) for v in vs):
            # A factorisation succeeds only above the true eigenvalue, so it certifies the basis.
            bound = basis.gauge(v) * (1 + tolerance) + floor
            if basis.size and _cholesky(v, self.bands, bound) is not None:
                continue
            factor = _cholesky(v, self.bands, self._largest(v) * (1 + 1e-10) + floor)
            vector = start
            for _ in range(3):
                vector = lapack.dpbtrs(factor, vector / np.linalg.norm(vector), lower=1)[0]
            basis.add(vector)
        return basis.projected

    @cached_property
    def region(self) -> np.ndarray:
        return self._reduce([1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8])

    def whole_region(self) -> np.ndarray:
        return self.region
