"""The sets in which parameters lie, as formulas that serve numbers and tensors alike.

The optimiser moves unconstrained coordinates t, which `unfold` maps onto a domain with its
boundary included. A maximum on the boundary is then an ordinary maximum in t.

A parameter has a natural value, which is reported, and a working value, which the likelihood
takes. They differ by the centring and scaling of columns. Its priors belong to `variables`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayespar._algebra.data import Data, Numeric

TINY = 1e-100


@dataclass(frozen=True)
class Domain:
    """The whole line. Subclasses hold nothing but what fixes the shape of a graph."""

    def unfold(self, t: Numeric, data: Data) -> Numeric:
        """The working value."""
        return t

    def conditions(self, working: Numeric, data: Data) -> list[Numeric]:
        """What must hold of a value, where `unfold` does not see to it."""
        return []

    def log_room(self, t: Numeric, data: Data) -> Numeric | float:
        """A term that falls without limit at the boundary, as a sampler's Jacobian does."""
        return 0.0

    def to_working(self, natural: Numeric, data: Data) -> Numeric:
        return natural

    def from_variables(self, variables: Sequence[Numeric], data: Data) -> Numeric:
        """The natural value."""
        return variables[0]

    def to_variables(self, working: Numeric, data: Data) -> list[Numeric]:
        return [working]


@dataclass(frozen=True)
class Real(Domain):
    """Coefficients, which the likelihood takes on orthogonal columns."""

    def to_working(self, natural: Numeric, data: Data) -> Numeric:
        return data.math.dot(natural, data("to_working", 2))

    def to_variables(self, working: Numeric, data: Data) -> list[Numeric]:
        return [data.math.dot(working, data("to_natural", 2))]


@dataclass(frozen=True)
class Interval(Domain):
    """middle + half sin(t)."""

    def unfold(self, t: Numeric, data: Data) -> Numeric:
        return data("middle", 1) + data("half", 1) * data.math.sin(t)

    def log_room(self, t: Numeric, data: Data) -> Numeric:
        return data.math.log(data.math.cos(t) ** 2 + TINY).sum()


@dataclass(frozen=True)
class Convex(Domain):
    """g(t) < 1. The likelihood falls towards that edge of itself, so nothing is folded."""

    def conditions(self, working: Numeric, data: Data) -> list[Numeric]:
        return [data.math.gauge(working, data("edge", 3)) < 1]

    def log_room(self, t: Numeric, data: Data) -> Numeric:
        return data.math.log(data.math.abs(1 - data.math.gauge(t, data("edge", 3)) ** 2) + TINY)


@dataclass(frozen=True)
class Scale(Domain):
    """A variance, t^2. With `root`, the prior is on its square root."""

    root: bool = False

    def unfold(self, t: Numeric, data: Data) -> Numeric:
        return t * t

    def log_room(self, t: Numeric, data: Data) -> Numeric:
        return data.math.log(t * t + TINY).sum() / 2

    def from_variables(self, variables: Sequence[Numeric], data: Data) -> Numeric:
        return variables[0] ** 2 if self.root else variables[0]

    def to_variables(self, working: Numeric, data: Data) -> list[Numeric]:
        return [data.math.sqrt(working + TINY) if self.root else working]


Entries = dict[tuple[int, int], Numeric]


@dataclass(frozen=True)
class Shape:
    """One term's covariance G, of `size` effects, from `count` components.

    A general G has its entries `pairs` as components. Any other is sum_c components_c T_c. The
    polar form of a general G is the standard deviations and the partial correlations.
    """

    size: int = 1
    count: int = 1
    pairs: tuple[tuple[int, int], ...] = ()
    diagonal: bool = True

    @property
    def pattern(self) -> list[tuple[int, int]]:
        """The entries of the lower triangle of G, and of its root, that may be other than zero."""
        each = range(self.size)
        return [(a, b) for a in each for b in each if a == b or (b < a and not self.diagonal)]

    def _entries(self, components: Numeric, data: Data) -> Entries:
        if self.pairs:
            return {pair: components[..., c] for c, pair in enumerate(self.pairs)}
        entries = components if self.size == 1 else data.math.dot(components, data("basis", 2))
        return {pair: entries[..., e] for e, pair in enumerate(self.pattern)}

    def root(self, components: Numeric, data: Data) -> Entries:
        """The Cholesky factor of G. A floor far below rounding keeps it smooth if G is singular."""
        entries = self._entries(components, data)
        root: Entries = {}
        for a, b in self.pattern:
            left = entries[a, b]
            for c in range(0 if self.diagonal else b):
                left = left - root[a, c] * root[b, c]
            if a != b:
                root[a, b] = left / root[b, b]
            else:
                root[a, a] = data.math.sqrt(data.math.abs(left) + 1e-20 * entries[a, a] + TINY)
        return root

    def is_semidefinite(self, components: Numeric, data: Data) -> list[Numeric]:
        """`root` takes a negative pivot as positive, and its rows are then too long."""
        entries, root = self._entries(components, data), self.root(components, data)
        return [
            _product(root, a, a) <= entries[a, a] * (1 + 1e-7) + 1e-80 for a in range(self.size)
        ]

    def inverse(self, root: Entries) -> list[Numeric]:
        """G^-1 on `pattern`, from G's root."""
        inverse: Entries = {}
        for a, b in self.pattern:
            known = sum(root[a, c] * inverse[b, c] for c in range(b, a))
            inverse[b, a] = (1 if a == b else -known) / root[a, a]
        return [_product(inverse, a, b) for a, b in self.pattern]

    def from_polar(self, values: Numeric, rests: Numeric, data: Data) -> Numeric:
        """The components. Beside each partial correlation r, `rests` holds +-sqrt(1 - r^2)."""
        if not self.pairs:
            return values ** data("powers", 1)
        root: Entries = {}
        for a in range(self.size):
            left = values[..., self.pairs.index((a, a))]
            for b in range(a):
                c = self.pairs.index((a, b))
                root[a, b], left = left * values[..., c], left * rests[..., c]
            root[a, a] = left
        return data.math.stack([_product(root, a, b) for a, b in self.pairs])

    def to_polar(self, components: Numeric, data: Data) -> Numeric:
        math = data.math
        if not self.pairs:
            return math.where(
                data("powers", 1) > 1, math.sqrt(math.abs(components) + TINY), components
            )
        root, found = self.root(components, data), {}
        for a in range(self.size):
            squares = root[a, a] ** 2
            for b in reversed(range(a)):
                squares = squares + root[a, b] ** 2
                found[a, b] = root[a, b] / math.sqrt(squares)
            found[a, a] = math.sqrt(squares)
        return math.stack([found[pair] for pair in self.pairs])


def _product(matrix: Entries, a: int, b: int) -> Numeric:
    """Entry (a, b) of M M'."""
    terms = [v * matrix[b, c] for (row, c), v in matrix.items() if row == a and (b, c) in matrix]
    return sum(terms[1:], terms[0])


@dataclass(frozen=True)
class Covariances(Domain):
    """The components of several terms' covariances, one term after another.

    t holds signed standard deviations, and the angles whose sines are the partial correlations.
    The variables are those of `roles` that occur: "sd"; "partial", as (1 + r) / 2; and "weight",
    the component of a T_c that is not positive semidefinite.
    """

    shapes: tuple[Shape, ...]
    roles: tuple[str, ...]

    def terms(self, data: Data) -> list[tuple[Shape, slice, Data]]:
        ends = np.cumsum([shape.count for shape in self.shapes]).tolist()
        each = enumerate(zip(self.shapes, ends, strict=True))
        return [(s, slice(end - s.count, end), data.within(str(j))) for j, (s, end) in each]

    def _from_polar(self, values: Numeric, rests: Numeric, data: Data) -> Numeric:
        each = self.terms(data)
        return data.math.join(
            [s.from_polar(values[..., at], rests[..., at], d) for s, at, d in each]
        )

    def to_polar(self, components: Numeric, data: Data) -> Numeric:
        return data.math.join([s.to_polar(components[..., at], d) for s, at, d in self.terms(data)])

    def unfold(self, t: Numeric, data: Data) -> Numeric:
        values = data.math.where(data("angles", 1), data.math.sin(t), t)
        free = self._from_polar(values, data.math.cos(t), data)
        return data.math.dot(free, data("from_free", 2)) + data("from_fixed", 1)

    def conditions(self, working: Numeric, data: Data) -> list[Numeric]:
        each = [(s, at, d) for s, at, d in self.terms(data) if not s.diagonal]
        return [holds for s, at, d in each for holds in s.is_semidefinite(working[..., at], d)]

    def log_room(self, t: Numeric, data: Data) -> Numeric:
        math = data.math
        squares = math.where(data("deviations", 1), t * t, 1.0)
        rooms = math.where(data("angles", 1), math.cos(t) ** 4, squares)
        return math.log(rooms + TINY).sum() / 2

    def to_working(self, natural: Numeric, data: Data) -> Numeric:
        return data.math.dot(natural, data("to_working", 2))

    def from_variables(self, variables: Sequence[Numeric], data: Data) -> Numeric:
        values = data.math.join(variables)[..., data("order", 1, "int64")]
        angles = data("angles", 1)
        values = values + angles * (values - 1)
        rests = data.math.sqrt(1 - (angles * values) ** 2)
        return data.math.dot(self._from_polar(values, rests, data), data("to_natural", 2))

    def to_variables(self, working: Numeric, data: Data) -> list[Numeric]:
        values = self.to_polar(working, data)
        values = values + data("angles", 1) * (1 - values) / 2
        return [values[..., data(role, 1, "int64")] for role in self.roles]
