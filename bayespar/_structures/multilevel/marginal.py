"""The marginal likelihood of a multilevel model and its gradient, from reduced data."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from bayespar._structures.multilevel.elimination import Eliminated, eliminate

_STEP = 1e-5


def grams(left: np.ndarray, right: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """left' right for each run of rows, (runs, c, c)."""
    if len(left) > 32 * len(starts):
        runs = zip(np.split(left, starts[1:]), np.split(right, starts[1:]), strict=True)
        return np.array([a.T @ b for a, b in runs])
    return np.stack([np.add.reduceat(column[:, None] * right, starts) for column in left.T], 1)


def running_solve(below: np.ndarray, u: np.ndarray, transpose: bool = False) -> np.ndarray:
    """(I + M)^-1 u, where M[i, i - 1] = below[i]."""
    bands = np.vstack([np.ones(len(below)), np.append(below[1:], 0.0)])
    found, _ = dtbtrs(bands, u.reshape(len(u), -1), uplo="L", trans="T" if transpose else "N")
    return found.reshape(u.shape)


class Point(NamedTuple):
    """The parameters in working coordinates, where the columns are centred and scaled.

    `roots` are unconstrained numbers that give the covariance of the effects: see `Marginal`.
    """

    coefficients: np.ndarray
    rho: np.ndarray
    sigma2: np.ndarray
    roots: np.ndarray
    rho_group: np.ndarray


class Marginal(NamedTuple):
    """The data of a likelihood, as arrays alone, so that they can be the inputs of a graph.

    Group j's C' Q C is sum_t rho_j^t terms[t, j], plus what its `rows` add. With a `power`, the
    rows are C along eigenvectors whose eigenvalues are `row_values`. Without one they are the
    series of an MA(1), with case weights `row_values`.

    The covariance of all the effects is sum_c components_c basis[c], block-diagonal by level, and
    components_c = roots' squares[c] roots + signed_c roots_c. `widths` counts each level's
    effects, and `parents` joins each level's list. The outermost groups stand at `places` in a
    field whose precision is the polynomial `between`.
    """

    terms: np.ndarray
    rows: np.ndarray
    row_cells: np.ndarray
    row_values: np.ndarray
    power: np.ndarray
    fixed: np.ndarray
    constant: np.ndarray
    nodes: np.ndarray
    node_weights: np.ndarray
    node_owners: np.ndarray
    bounds: np.ndarray
    sizes: np.ndarray
    rho_of: np.ndarray
    sigma_of: np.ndarray
    widths: np.ndarray
    parents: np.ndarray
    squares: np.ndarray
    signed: np.ndarray
    basis: np.ndarray
    between: np.ndarray
    places: np.ndarray

    def split(self, x: np.ndarray) -> Point:
        """The parts of points (..., p)."""
        a = self.terms.shape[2] - self.basis.shape[1] - 1
        b = a + self.rho_of.max() + 1
        c = b + self.sigma_of.max() + 1
        d = c + len(self.signed)
        return Point(x[..., :a], x[..., a:b], x[..., b:c], x[..., c:d], x[..., d:])

    def by_group(self, rho: np.ndarray) -> np.ndarray:
        """Each group's rho."""
        return np.append(rho, self.fixed)[self.rho_of]

    def by_rho(self, values: np.ndarray) -> np.ndarray:
        """Sum the groups that share each rho."""
        return np.bincount(self.rho_of + 1, values)[1:]

    def components(self, roots: np.ndarray) -> np.ndarray:
        return self.squares @ roots @ roots + self.signed * roots

    def covariances(self, components: np.ndarray) -> list[np.ndarray]:
        """Each level's G, inner first."""
        whole, ends = self.basis.T @ components, np.cumsum(self.widths)
        return [whole[e - q : e, e - q : e] for q, e in zip(self.widths, ends, strict=True)]

    def products(self, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's C' Q C and its derivative, given each group's rho."""
        value = slope = np.zeros(self.terms.shape[1:])
        for term in self.terms[::-1]:
            value, slope = term + rho[:, None, None] * value, value + rho[:, None, None] * slope
        if not len(self.rows):
            return value, slope
        rows, each = self.rows, rho[self.row_cells]
        follows = np.diff(self.row_cells, prepend=-1) == 0
        starts = np.flatnonzero(~follows)
        if self.power:
            gaps = 1 - each * self.row_values
            factors = (
                gaps**-self.power - 1,
                self.power * self.row_values * gaps ** (-self.power - 1),
            )
            more = [grams(rows, factor[:, None] * rows, starts) for factor in factors]
            return value + more[0], slope + more[1]
        noise = running_solve(each * follows, rows)
        change = running_solve(each * follows, np.roll(noise, 1, axis=0) * follows[:, None])
        weighted = self.row_values[:, None] * noise
        half = grams(weighted, change, starts)
        return grams(weighted, noise, starts), -half - half.mT

    def jacobian(self, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The part of log|A| + log|Q| / 2 that each rho moves, and its derivative."""
        owners, gaps = self.node_owners, 1 - rho[self.node_owners] * self.nodes
        value = np.bincount(owners, self.node_weights * np.log(np.abs(gaps)), len(rho))
        return value, -np.bincount(owners, self.node_weights * (self.nodes / gaps).real, len(rho))

    def field(self, rho: float) -> tuple[np.ndarray, np.ndarray]:
        """The covariance between the outermost groups, and its derivative."""
        first, second, third = self.between
        columns = np.linalg.inv(first + rho * second + rho**2 * third)[:, self.places]
        return columns[self.places], -columns.T @ (second + 2 * rho * third) @ columns

    def eliminate(
        self, matrices: np.ndarray, covariances: list[np.ndarray], field: np.ndarray | None = None
    ) -> Eliminated:
        """Integrate the effects out of each group's C' R^-1 C."""
        parents, start, count = [], 0, len(matrices)
        for _ in self.widths:
            parents.append(self.parents[start : start + count])
            start, count = start + count, parents[-1][-1] + 1
        return eliminate(matrices, covariances, parents, field)

    def at(self, point: Point, components: np.ndarray) -> Eliminated:
        """The data with the effects integrated out. The point's roots are not used."""
        matrices = self.products(self.by_group(point.rho))[0]
        field = self.field(point.rho_group[0])[0] if len(point.rho_group) else None
        variances = point.sigma2[self.sigma_of, None, None]
        return self.eliminate(matrices / variances, self.covariances(components), field)

    def value(self, point: Point, left: Eliminated) -> float:
        """The log-likelihood, from `at` at the same point."""
        weights = np.append(-point.coefficients, 1.0)
        scales = self.sizes @ np.log(2 * np.pi * point.sigma2[self.sigma_of])
        deviance = scales + left.logdet + weights @ left.top @ weights
        return float(self.constant + self.jacobian(point.rho)[0].sum() - deviance / 2)

    def admits(self, point: Point) -> bool:
        rho = np.concatenate([point.rho, point.rho_group])
        inside = (self.bounds[:, 0] < rho).all() and (rho < self.bounds[:, 1]).all()
        if not (inside and (point.sigma2 > 0).all() and np.isfinite(point.roots).all()):
            return False
        if not self.signed.any():
            return True
        values = np.linalg.eigvalsh(self.basis.T @ self.components(point.roots))
        return bool(values[0] >= -1e-12 * values[-1])

    def gradient(self, x: np.ndarray, concentrate: bool = False) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient. `concentrate` puts the best coefficients in x."""
        point = self.split(x)
        if self.admits(point):
            try:
                value, gradient = self._gradient(point, concentrate)
            except np.linalg.LinAlgError:
                value = np.nan
            if np.isfinite(value):
                return value, gradient
        return -np.inf, np.zeros(len(x))

    def _gradient(self, point: Point, concentrate: bool) -> tuple[float, np.ndarray]:
        """The deviance moves with a group's matrix as E[w w'], and with G as Z' V^-1 Z - a a'."""
        variances, covariances = (
            point.sigma2[self.sigma_of],
            self.covariances(self.components(point.roots)),
        )
        products, slopes = self.products(self.by_group(point.rho))
        field, bend = self.field(point.rho_group[0]) if len(point.rho_group) else (None, None)
        left = self.eliminate(products / variances[:, None, None], covariances, field)
        if concentrate:
            point.coefficients[:] = left.coefficients()
        moments = left.moments(point.coefficients)
        second = moments[0].cov + moments[0].mean[:, :, None] * moments[0].mean[:, None, :]
        squares, moved = (
            np.einsum("jab,jab->j", second, m) / variances for m in (products, slopes)
        )
        by_cov, by_field, start = np.zeros(self.basis.shape[1:]), np.zeros(0), 0
        for level, cov in zip(moments, covariances, strict=True):
            change, q = level.scores.T @ level.scores - level.information.sum(axis=0), len(cov)
            if len(change) > q:
                assert field is not None and bend is not None
                change = change.reshape(len(field), q, len(field), q)
                by_field = (
                    np.einsum("jakb,ab->jk", change, cov).ravel() @ np.ravel(bend)[:, None] / 2
                )
                change = np.einsum("jakb,jk->ab", change, field)
            by_cov[start : start + q, start : start + q], start = change / 2, start + q
        by_component = self.basis.reshape(len(self.basis), -1) @ by_cov.ravel()
        parts = [
            left.top[:-1] @ np.append(-point.coefficients, 1.0),
            self.jacobian(point.rho)[1] - self.by_rho(moved) / 2,
            np.bincount(self.sigma_of, squares - self.sizes) / (2 * point.sigma2),
            2 * by_component @ (self.squares @ point.roots) + by_component * self.signed,
            by_field,
        ]
        return self.value(point, left), np.concatenate(parts)

    def scales(self, x: np.ndarray) -> np.ndarray:
        """For each parameter, a distance over which the likelihood keeps its shape."""
        point = self.split(x)
        sigma, count = np.sqrt(point.sigma2.mean() / self.sizes.mean()), len(point.rho)
        rho = np.concatenate([point.rho, point.rho_group])
        room = np.abs(self.bounds - rho[:, None]).min(axis=1)
        roots = np.abs(point.roots) + sigma ** (1 + self.signed)
        coefficients = np.full(len(point.coefficients), np.sqrt(point.sigma2.mean()))
        return np.concatenate([coefficients, room[:count], point.sigma2, roots, room[count:]])

    def hessian(self, x: np.ndarray) -> np.ndarray:
        """Central differences of the gradient."""
        sizes = _STEP * self.scales(x)
        # The gradient is linear in the coefficients, so their steps need not be small.
        self.split(sizes).coefficients[:] /= _STEP
        steps = np.diag(sizes)
        found = np.array([self.gradient(x + h)[1] - self.gradient(x - h)[1] for h in steps])
        found /= 2 * sizes[:, None]
        return (found + found.T) / 2
