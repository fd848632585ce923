"""The parameters of a latent model's Gaussian effects, and the precision that they give.

The effects s have the precision K = sum_t phi_t K_t, where each K_t is fixed and sparse. The
arithmetic here is on scalars, so it serves numbers, arrays of draws and tensors alike.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from bayespar._families import Family


def pairs(size: int, correlated: bool) -> list[tuple[int, int]]:
    """The entries of a group's covariance that are free: the variances, then the covariances."""
    below = [(a, b) for a in range(size) for b in range(a)]
    return [(a, a) for a in range(size)] + (below if correlated else [])


@dataclass(frozen=True)
class Components:
    """A field with `spatial` parameters, and for each group term (effects, whether correlated).

    A point is beta, theta, the scales, then the partial correlations. The scales are the field's
    sigma, each group effect's standard deviation, and the root of the dispersion.
    """

    family: Family
    spatial: int
    groups: tuple[tuple[int, bool], ...]

    @property
    def scales(self) -> int:
        return bool(self.spatial) + sum(size for size, _ in self.groups) + self.family.dispersed

    @property
    def partials(self) -> int:
        return sum(len(pairs(*group)) - group[0] for group in self.groups)

    @property
    def places(self) -> tuple[slice, slice, slice, slice]:
        """Where beta, theta, the scales and the partial correlations lie, counted from the end."""
        third = self.partials
        second = third + self.scales
        first = second + self.spatial

        def run(start: int, stop: int) -> slice:
            return slice(-start, -stop or None) if start > stop else slice(0, 0)

        return slice(0, -first or None), run(first, second), run(second, third), run(third, 0)

    def split(self, point: Any) -> list[Any]:
        return [point[place] for place in self.places]

    def dispersion(self, scales: Any) -> Any:
        return scales[self.scales - 1] ** 2 if self.family.dispersed else 0.0

    def roots(self, scales: Any, partials: Any) -> Iterator[dict[tuple[int, int], Any]]:
        """The entries of each group term's L, where L L' is the covariance of its effects."""
        scale, partial = int(self.spatial > 0), 0
        for size, correlated in self.groups:
            root = {}
            for a in range(size):
                left = scales[scale + a]
                for b in range(a if correlated else 0):
                    root[a, b] = left * partials[partial]
                    left, partial = left * (1 - partials[partial] ** 2) ** 0.5, partial + 1
                root[a, a] = left
            scale += size
            yield root

    def weights(self, theta: Any, scales: Any, partials: Any) -> list[Any]:
        """phi: (1, theta, theta^2) / sigma2 for the field, then each group term's precision."""
        found = []
        if self.spatial:
            each, precision = [theta[k] for k in range(self.spatial)], 1 / scales[0] ** 2
            found = [precision, *(t * precision for t in each), each[0] ** 2 * precision]
        for group, root in zip(self.groups, self.roots(scales, partials), strict=True):
            inverse: dict[tuple[int, int], Any] = {}
            for a, b in sorted(root):
                known = sum(root[a, c] * inverse[c, b] for c in range(b, a))
                inverse[a, b] = (1 if a == b else -known) / root[a, a]
            transpose = {(b, a): value for (a, b), value in inverse.items()}
            found += [_product(transpose, a, b) for a, b in pairs(*group)]
        return found

    def variances(self, scales: Any, partials: Any) -> list[Any]:
        """What a fit reports: sigma2, each group term's covariance, and the dispersion."""
        found = [scales[0] ** 2] if self.spatial else []
        for group, root in zip(self.groups, self.roots(scales, partials), strict=True):
            found += [_product(root, a, b) for a, b in pairs(*group)]
        return found + ([self.dispersion(scales)] if self.family.dispersed else [])


def _product(matrix: dict[tuple[int, int], Any], a: int, b: int) -> Any:
    """Entry (a, b) of M M'."""
    terms = [v * matrix[b, c] for (row, c), v in matrix.items() if row == a and (b, c) in matrix]
    return sum(terms[1:], terms[0])
