"""The directional conditional autoregression of Kyung and Ghosh."""

import hashlib
from numbers import Integral, Real
from typing import cast

import numpy as np
from scipy import sparse

from bayespar._errors import InputError, choose, examples
from bayespar._logdet import METHODS, JointDeterminant, Repeated, joint_determinant
from bayespar._precision.car import Conditional
from bayespar._weights import Points, Weights, bearings

SMOOTH = "smooth"


def sectors(
    angles: np.ndarray, directions: int, rotation: float
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The sector of each angle, and the sectors' labels. An edge belongs to the sector it opens."""
    if not isinstance(directions, Integral) or not 1 <= directions <= 180:
        raise InputError(
            f"directions={directions!r} must be a whole number of sectors, such as 2, "
            'or for a model "smooth".'
        )
    if not isinstance(rotation, Real) or not np.isfinite(rotation):
        raise InputError(f"rotation={rotation!r} must be an angle in degrees.")
    width = 180 / directions
    edges = [f"{rotation + width * k:.4g}" for k in range(directions + 1)]
    index = np.floor(np.round((angles - rotation) / width, 9)).astype(int) % directions
    return index, tuple(f"{edges[k]}-{edges[k + 1]}" for k in range(directions))


class Directional(Conditional):
    """Q = diag(m) (I - sum_k delta_k W_k), where W_k holds the links of W in sector k.

    With smooth directions, W_k is every link times 1, cos 2a or sin 2a of its angle a.
    """

    dimension = "direction"

    def __init__(
        self,
        weights: Weights,
        scale: str,
        logdet: str,
        case_weights: np.ndarray,
        points: Points,
        directions: int | str = 2,
        rotation: float = 0.0,
        region: str = "full",
    ) -> None:
        choose("region", region, ("full", "box"))
        choose("logdet", logdet, METHODS)
        super().__init__(weights, scale, "auto", case_weights)
        self.variable, self.logdet, self.box = "delta", logdet, region == "box"
        links = self.couplings[0].tocoo()
        angles = bearings(points, links.row, links.col)
        if len(same := np.unique(links.row[np.isnan(angles)])):
            raise InputError(
                "Linked units lie at the same place (id "
                f"{examples(weights.ids[same], len(same))}), "
                "so their link has no direction. Merge them, or give them distinct coordinates."
            )
        self.directions, self.rotation = directions, rotation
        if self.smooth:
            self.labels = ("mean", "cos", "sin")
            self._require_three_angles(angles)
        else:
            sector, self.labels = sectors(angles, cast(int, directions), rotation)
            if empty := [label for k, label in enumerate(self.labels) if not (sector == k).any()]:
                raise InputError(
                    f"There are no links in the direction {examples(empty)}, so its delta cannot "
                    "be estimated. Use fewer directions, or turn the sectors with rotation=."
                )
        self.size, shares, couplings = len(self.labels), self.loadings(angles), []
        digest = hashlib.sha256(links.col.tobytes())
        for share in (shares[:, [k]].tocoo() for k in range(self.size)):
            at = share.row
            entries = links.data[at] * share.data, (links.row[at], links.col[at])
            couplings.append(sparse.csr_array(entries, links.shape))
            digest.update(at.tobytes() + share.data.tobytes())
        self.couplings = tuple(couplings)
        self._key = ("joint determinant", scale, logdet, digest.digest())
        if logdet == "eigen":
            _ = self.determinant

    @property
    def smooth(self) -> bool:
        return isinstance(self.directions, str) and self.directions == SMOOTH

    def loadings(self, angles: np.ndarray) -> sparse.csc_array:
        """L, such that a link at each of the angles has the coefficient L delta."""
        if self.smooth:
            twice = np.radians(2 * angles)
            return sparse.csc_array(np.column_stack([twice**0, np.cos(twice), np.sin(twice)]))
        sector = sectors(angles, cast(int, self.directions), self.rotation)[0]
        entries = np.ones(len(angles)), (np.arange(len(angles)), sector)
        return sparse.csc_array(entries, (len(angles), len(self.labels)))

    def _require_three_angles(self, angles: np.ndarray) -> None:
        if self.box or self.rotation != 0:
            raise InputError(
                'directions="smooth" has no sectors, so it takes no rotation= and no region="box". '
                "Leave them out."
            )
        shares = self.loadings(angles)
        if np.linalg.eigvalsh((shares.T @ shares).toarray())[0] < 1e-6 * len(angles):
            raise InputError(
                'directions="smooth" needs links at three or more angles, and these have two or '
                "fewer, as a rook grid does. Use directions=2, or weights with diagonal links."
            )

    @property
    def isotropic(self) -> np.ndarray:
        return np.eye(3)[0] if self.smooth else super().isotropic

    def _unrefined(self, method: str) -> JointDeterminant:
        if self._key not in self.weights._cache and self._periods:
            each = Repeated(self.on_units()._unrefined(method), self._periods)
            self.weights._cache.setdefault(self._key, each)
        if self._key not in self.weights._cache:
            shrink = sparse.diags_array(self.diagonal**-0.5)
            matrices = [sparse.csr_array(shrink @ c @ shrink) for c in self.couplings]
            found = joint_determinant(matrices, method, self.diagonal, self.isotropic)
            self.weights._cache.setdefault(self._key, found)
        return self.weights._cache[self._key]

    @property
    def determinant(self) -> JointDeterminant:
        return cast(JointDeterminant, super().determinant)

    @property
    def bounds(self) -> np.ndarray:
        """The paper's box, |delta_k| < 1 / (spectral radius of W); or none, for the full region."""
        edge = np.inf
        if self.box:
            edge = 1 / (self.scaled.radius or float(self.determinant.gauge(np.ones(self.size))))
        return np.tile([-edge, edge], (self.size, 1))

    @property
    def curved(self) -> bool:
        return not self.box

    @property
    def equal_edge(self) -> np.ndarray:
        radius = self.scaled.radius
        return super().equal_edge if radius is None else self.isotropic / radius

    def reach(self, theta: np.ndarray) -> np.ndarray:
        return super().reach(theta) if self.box else self.determinant.gauge(theta)

    def admits(self, theta: np.ndarray) -> bool:
        if self.box or self.determinant.bands is None:
            return super().admits(theta)
        # One banded factorisation is far cheaper than an eigenvalue.
        return bool(np.isfinite(self.determinant.value(theta)))

    def facts(self) -> list[tuple[str, str]]:
        pairs = zip(self.labels, self.couplings, strict=True)
        counts = ", ".join(f"{label}: {c.nnz:,} links" for label, c in pairs)
        if self.smooth:
            counts = "delta[mean] + delta[cos] cos 2a + delta[sin] sin 2a, at the angle a"
        region = f"box, |delta| < {self.bounds[0, 1]:.4g}" if self.box else "every valid delta"
        return [
            ("Directions", f"{counts} (degrees anticlockwise from east)"),
            ("Region", region),
            *super().facts(),
        ]
