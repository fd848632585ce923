"""Several matrices that share no eigenvectors: a spectrum of vector nodes, fitted along rays."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr

from .error_model import ErrorModel
from .fitted import COARSE, FINE, Box, Fitted
from .region import boundary, directions, largest
from .regression import features, ridge
from .spectrum import JointDeterminant
from .values import Pencil

NEAR = 0.1  # nearer than this to the edge, the first coarse picture of it is not enough
LIGHT_BELOW = 30_000  # below this a Lanczos run costs less than a factorisation or two
_SLIVER = 0.03

type Rule = tuple[np.ndarray, np.ndarray]
"""The nodes and weights of a quadrature."""


def _hull_points(points: np.ndarray) -> np.ndarray:
    """The points that are extreme in some direction: nearly all the corners of their hull."""
    white = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0]
    normals = directions(white.shape[1], 40 * white.shape[1] ** 2)
    return points[np.unique(np.argmax(normals @ white.T, axis=1))]


@dataclass
class Ray:
    """Quadratures of sum_k v_k W_k: f along the whole line through v, for each probe."""

    direction: np.ndarray
    bounds: np.ndarray
    rules: dict[float, list[Rule]]

    def observations(self, gaps: np.ndarray, share: float) -> tuple[np.ndarray, ...]:
        """Points at these relative distances from both ends, f for each probe, and its error."""
        lengths = ((1 - gaps)[:, None] / self.bounds).reshape(-1, 1)
        fine, coarse = (
            np.array([(np.log(1 - lengths * x) @ w).real for x, w in self.rules[part]])
            for part in (share, 0.75 * share)
        )
        # Close to an end, one probe's count of the last few eigenvalues is mostly noise.
        errors = 3 * np.abs(fine - coarse).mean(axis=0) + np.repeat(2e-3 / gaps, 2)
        errors += np.repeat(3e-5 * self.rules[share][0][1].sum().real * (1 - gaps) ** 4, 2)
        return lengths * self.direction, fine, errors


class Several(Fitted, JointDeterminant):
    """log|I - sum_k theta_k W_k|, with nodes x such that theta . x < 1 all over the region.

    A subclass finds the region, and adds the first rays before it calls `Fitted.__init__`.
    """

    def _begin(self, pencil: Pencil, traces: dict[tuple[int, ...], float], probes: int) -> None:
        self._pencil, self._traces, self._probes = pencil, traces, probes
        self._count = pencil.count
        self._rays: list[Ray] = []
        self._probed: list[tuple[Box, float]] = []
        self._focus = np.zeros((0, self._count))

    def fork(self) -> Self:
        other = super().fork()
        other._rays, other._probed = [*self._rays], [*self._probed]
        return other

    def gauge(self, v: ArrayLike) -> np.ndarray:
        return largest(v, self.region)

    def _needs_rays(self, points: np.ndarray) -> bool:
        """Whether the first picture of f and of the region is too coarse for these points."""
        near = self._reach(points).max() > 1 - NEAR
        return bool(near or self._count != 2 or self.values is None)

    def _probe(self, units: np.ndarray, gap: float) -> None:
        """Add rays along some of these directions, where points are `gap` from the edge."""
        raise NotImplementedError

    def _sharpen(self, points: np.ndarray) -> bool:
        if not self._needs_rays(points):
            return False
        followed = self._admissible(points)
        gap = 1 - self._reach(followed).max()
        if any(box.holds(followed) and gap >= 0.3 * least for box, least in self._probed):
            return False
        corners = self._pad(followed)[0]
        self._probed.append((Box(corners), 1 - self._reach(corners).max()))
        corners = corners[self._reach(corners) > 0.25 * self._reach(corners).max()]
        gaps = np.maximum(1 - self._reach(corners), 1e-7)
        units = corners / np.linalg.norm(corners, axis=1, keepdims=True)
        self._probe(units[np.argsort(gaps)], gaps.min())
        self._refocus(points)
        return True

    def _refocus(self, points: np.ndarray) -> None:
        self._focus = self._fill(self._pad(self._admissible(points))[0])

    def _reach(self, points: np.ndarray) -> np.ndarray:
        return self.gauge(points)

    def cover(self, points: ArrayLike) -> bool:
        many = np.asarray(points, float).reshape(-1, self._count)
        if len(many) > 400 and np.isfinite(many).all():
            # The hull, the points nearest the edge and a sample of the rest stand for them all.
            nearest = many[np.argsort(self._reach(many))[-40:]]
            many = np.vstack([_hull_points(many), nearest, many[:: len(many) // 300]])
        return super().cover(many)

    def _admissible(self, points: np.ndarray) -> np.ndarray:
        """The points, held back from the last sliver of the way from their middle to the edge."""
        if self._is_implausible(points):
            return self._inside(
                points, 1 - min(max(0.01 / 4**self._implausible_count, 3 / self._traces[()]), 0.1)
            )
        return self._inside(points, 1 - _SLIVER * (1 - self._reach(points.mean(axis=0))))

    def _nugget(self, trials: np.ndarray) -> float:
        # Beside the edge the nodes cannot match every value, and trying gives wild weights.
        return 0.05 if self._reach(trials).max() > 1 - NEAR else 0.002

    def _is_implausible(self, points: np.ndarray) -> bool:
        # A likelihood peaks about 1 / n from the edge or further, so only a poor guess leads
        # nearer. What corrects it is the slope a little way inside.
        return bool(self._reach(points.mean(axis=0)) > 1 - 0.1 / self._traces[()])

    def _fill(self, corners: np.ndarray) -> np.ndarray:
        # Polynomials err most at the rim of a set, so most of the points go there.
        rng, centre = np.random.default_rng(0), corners.mean(axis=0)
        rim, total = _hull_points(corners), 150 * self._count
        pairs, mix = rim[rng.integers(len(rim), size=(2, total))], rng.beta(0.7, 0.7, (total, 1))
        chords = mix * pairs[0] + (1 - mix) * pairs[1]
        inner = centre + np.minimum(rng.uniform(0, 2, (total, 1)), 1) ** 0.5 * (chords - centre)
        return np.vstack([rim, centre, inner])

    def _trials(
        self, points: np.ndarray, corners: np.ndarray, narrow: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        trials, middle = self._fill(corners), points.mean(axis=0)
        # No finite spectrum follows a curved edge all the way. The mass within a distance d of it
        # falls faster than d, so the error may grow as 1 / d where f plunges.
        gaps, usual = 1 - self._reach(trials), 1 - self._reach(middle)
        allowed = COARSE * np.clip(0.5 * usual / gaps, 1, 100) ** 1.5
        if not narrow or not (self._is_cheap or gaps.min() < 0.5 * usual):
            return trials, allowed
        # Slope and curvature at an estimate need more than the values around it do.
        white = np.linalg.svd(points - middle, full_matrices=False)[0]
        centre = points[np.argmin(np.linalg.norm(white, axis=1))]
        if self._count > 2 and len(points) <= 2 * self._count + 1 and gaps.min() < 0.5 * usual:
            # A few hundred nodes cannot follow a standard error's worth of edge in this many
            # dimensions. An estimate and its curvature rest on the core alone.
            allowed = 100 * allowed
        core = centre + 0.15 * (trials[::3] - centre)
        tight = np.full(len(core), FINE if self._is_cheap else 10 * FINE)
        return np.vstack([trials, core]), np.append(allowed, tight)

    def _standard_error(self, points: np.ndarray) -> float:
        """Also counts how far the spectrum is from the nearest rays, which it only approximates."""
        middle, misfit = points.mean(axis=0), 0.0
        gap = np.array([1 - self._reach(middle)])
        aims = np.array([ray.direction / np.linalg.norm(ray.direction) for ray in self._rays])
        for at in np.argsort(-np.abs(aims @ middle))[: self._count + 1]:
            places, values, _ = self._rays[at].observations(gap, 1.0)
            side = np.argmax(places @ middle)
            misfit = max(misfit, abs(float(values[:, side].mean() - self.value(places[side]))))
        return float(np.hypot(super()._standard_error(points), misfit))

    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes as shrunken points of the range's rim, and a rough mass for each."""
        rng, count = np.random.default_rng(0), self._count
        total, normals = 100 * min(count, 3), directions(count, 100 * count)
        rim = boundary(normals, self.region)
        # The rim is nearly a polygon, so chords between neighbouring points fill its sides.
        own = np.arange(total) % len(rim)
        near = np.argmax(normals[own] @ normals.T + 0.4 * rng.random((total, len(rim))), axis=1)
        mix = rng.random((total, 1))
        depths = (np.arange(1, total + 1) / (total + 1)) ** 1.5
        nodes = (1 - depths)[:, None] * (mix * rim[own] + (1 - mix) * rim[near])
        masses = depths**2 * np.sqrt(1 - depths)
        masses *= self._traces[()] / masses.sum()
        if not self._focus.size:
            return nodes, masses

        # Near the edge f is ruled by the eigenvalues that nearly reach it, on every scale.
        pool, focus = 1500, self._focus
        gaps = np.clip(1 - self._reach(focus), 1e-10, 1)
        picks = rng.choice(len(focus), pool, p=gaps**-0.5 / np.sum(gaps**-0.5))
        depths = np.exp(rng.uniform(np.log(gaps[picks] / 3), np.log(0.5)))
        tilts = np.exp(rng.uniform(np.log(depths), 0))[:, None]
        aims = focus[picks] / (np.linalg.norm(focus[picks], axis=1, keepdims=True) + 1e-300)
        ends = boundary(aims + tilts * rng.standard_normal((2, pool, count)), self.region)
        mix = np.clip(rng.uniform(-0.5, 1.5, (pool, 1)), 0, 1)
        shrink = 1 - np.where(rng.random(pool) > 0.2, depths, gaps[picks] / 30)
        extra = shrink[:, None] * (mix * ends[0] + (1 - mix) * ends[1])
        extra_masses = self._traces[()] * depths / 200 + 0.1

        # Keep those that differ most where f is wanted.
        known = np.array([point for point, _, _ in self._known]).reshape(-1, count)
        rows = features(np.vstack([focus, known[-200:]]), extra) * np.sqrt(extra_masses)
        kept = qr(rows, mode="r", pivoting=True)[1][:300]
        return np.vstack([nodes, extra[kept]]), np.append(masses, extra_masses[kept])

    def _edge_constraints(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows r and values near r . w: in all directions, f falls to the edge like a logarithm.

        Without them the fit is free to raise false peaks beside the edge, between the rays.
        """
        normals = directions(self._count, 60 * self._count)
        if self._focus.size:
            rng, aims = np.random.default_rng(0), self._focus[:: len(self._focus) // 100]
            tilts = 0.3 * rng.random((len(aims), 1)) * rng.standard_normal(aims.shape)
            normals = np.vstack(
                [normals, aims + tilts * np.linalg.norm(aims, axis=1, keepdims=True)]
            )
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        normals = normals / np.where(lengths > 0, lengths, 1)
        reach = self._reach(normals)
        edge = normals / np.maximum(reach, 1e-6 * reach.max())[:, None]
        gaps = 0.16 / 4.0 ** np.arange(9)
        steps = np.diff([features((1 - gap) * edge, nodes) for gap in gaps], axis=0)
        noise_sd = 0.7 + 0.03 * self._traces[()] * gaps[1:-1]
        rows = (steps[1:] - steps[:-1] / 4) / noise_sd[:, None, None]
        return rows.reshape(-1, len(nodes)), np.repeat(-0.75 * np.log(4) / noise_sd, len(edge))

    def _guess(self, share: float = 1.0) -> ErrorModel:
        nodes, masses = self._nodes()
        gaps = np.concatenate([np.linspace(0.8, 0.2, 5), np.geomspace(0.12, 1e-4, 11)])
        parts = [ray.observations(gaps, share) for ray in self._rays]
        points = np.vstack([part[0] for part in parts])
        targets, errors = (np.hstack([part[i] for part in parts]) for i in (1, 2))
        noise = errors + 2e-4 * np.sqrt(self._traces[()])
        scale = 3 * masses + 1
        edge_rows, edge_targets = self._edge_constraints(nodes)
        rows = np.vstack([features(points, nodes) / noise[:, None], edge_rows])
        targets = np.hstack([targets / noise, np.tile(edge_targets, (len(targets), 1))])
        design, rough = rows * scale, masses * self._traces[()] / masses.sum()
        weights = rough + scale * ridge(design, targets - rows @ rough)
        # Two variances add up: what the rays leave open between them, and the noise of the probe.
        triangle = np.linalg.qr(np.vstack([design, np.eye(len(nodes))]), mode="r")
        both = np.vstack([np.linalg.inv(triangle).T * scale, np.diag(np.sqrt(2 * masses + 0.1))])
        error_model = ErrorModel(nodes, weights, np.linalg.qr(both, mode="r").T)
        error_model.observe_traces(self._traces)
        return error_model
