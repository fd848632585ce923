"""The covariances of all of a model's group effects, as one parameter."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from bayespar._algebra.data import Data, prefixed
from bayespar._spec import variables as rules
from bayespar._spec.charts import Chart, Move
from bayespar._spec.covariance import Covariance
from bayespar._spec.domains import Covariances
from bayespar._spec.parameters import Defaults, Parameter, one_of, weak_deviation
from bayespar._spec.prior import Prior, rounded, support
from bayespar._spec.terms import GROUP_COV, Term
from bayespar._spec.variables import Priors, Rule, Variable

_LKJ = 2
"""The shape of the default prior on correlations, which keeps them off -1 and 1."""


class GroupCovariance(Parameter):
    """The components of each term's G. With `link`, they lie on the scale of a count's link."""

    name, dimension = GROUP_COV, "component"

    def __init__(self, terms: Sequence[Term], link: bool) -> None:
        self.link, covariances = link, [term.covariance for term in terms]
        self.names = self.labels = [name for own in covariances for name in own.names]
        self.terms = [
            (t.covariance, slice(t.first, t.first + t.covariance.shape.count)) for t in terms
        ]
        self.units = np.concatenate([own.units for own in covariances])
        self.counts = np.concatenate([[len(t.levels)] * t.covariance.shape.count for t in terms])
        self.roles = np.concatenate(
            [
                np.where(c.signed, "partial" if c.shape.pairs else "weight", "sd")
                for c in covariances
            ]
        )
        self.angles = self.roles == "partial"

    @cached_property
    def change(self) -> np.ndarray:
        return block_diag(*(own.natural for own, _ in self.terms))

    @cached_property
    def inverse_change(self) -> np.ndarray:
        each = []
        for own, _ in self.terms:
            back = np.linalg.inv(own.change)
            each.append(
                own.components(back @ own.basis @ back.T).T if own.shape.pairs else own.natural
            )
        return block_diag(*each)

    def domain(self, priors: Priors | None) -> Covariances:
        roles = tuple(role for role in ("sd", "partial", "weight") if role in self.roles)
        return Covariances(tuple(own.shape for own, _ in self.terms), roles)

    def data(self) -> dict[str, object]:
        places = {role: np.flatnonzero(self.roles == role) for role in self.domain(None).roles}
        found = super().data() | places | {"angles": self.angles}
        found |= {"order": np.argsort(np.concatenate(list(places.values())))}
        for j, (own, _) in enumerate(self.terms):
            found |= prefixed(str(j), own.data())
        return found | {"deviations": self.roles == "sd"}

    def chart(self, fixed: Mapping[int, float], scale: float, priors: Priors | None) -> Chart:
        return _Polar(self.names, fixed, scale, parameter=self)

    def first_guess(self, scale: float) -> np.ndarray:
        return self.change @ ((scale * self.units) ** 2 * (self.roles == "sd"))

    def require_valid(self, natural: np.ndarray) -> None:
        working = self.inverse_change @ natural
        for own, place in self.terms:
            own.require_semidefinite(working[place])

    def _key(self, c: int) -> str:
        """The name under which component c has its prior."""
        label = self.names[c][3:]
        partial = f"(1 + corr{label}) / 2" if self.link else f"cor{label}"
        return {"sd": f"sd{label}", "partial": partial, "weight": self.names[c]}[self.roles[c]]

    def rules(self) -> dict[str, Rule]:
        allowed = {"sd": rules.DEVIATION, "partial": rules.SHARE, "weight": rules.WHOLE_LINE}
        found = {self._key(c): allowed[role] for c, role in enumerate(self.roles)}
        squares = (name for name, role in zip(self.names, self.roles, strict=True) if role == "sd")
        return {"sd": rules.DEVIATION} | found | dict.fromkeys(squares, rules.POSITIVE)

    def priors(self, given: Mapping[str, Prior], defaults: Defaults) -> dict[str, Prior]:
        found: dict[str, Prior] = {}
        for own, place in self.terms:
            for j, c in enumerate(range(place.start, place.stop)):
                key, unit = self._key(c), self.units[c]
                if self.roles[c] == "sd":
                    weak = given.get("sd") or weak_deviation(unit, defaults)
                    found |= one_of(given, key, self.names[c]) or {key: weak}
                elif self.roles[c] == "partial":
                    lkj = _LKJ + (own.shape.size - 2 - own.shape.pairs[j][1]) / 2
                    shape = 1 if defaults.diffuse else lkj
                    found[key] = given.get(key, Prior("Beta", alpha=shape, beta=shape))
                else:
                    width = (1600 if defaults.diffuse else 0.4) * (defaults.effect * unit) ** 2
                    found[key] = given.get(key, Prior("Normal", sigma=rounded(width)))
        return found

    def variables(self, priors: Priors) -> list[Variable]:
        found = []
        for role in self.domain(priors).roles:
            own = np.flatnonzero(self.roles == role).tolist()
            labels = [self._key(c) for c in own]
            each = [priors.get(self._key(c)) or priors[self.names[c]] for c in own]
            lower = -np.inf if role == "weight" else 0
            # A count's posterior has its group effects along "effect".
            dimensions = {"sd": "deviation" if self.link else "effect", "partial": "correlation"}
            variable = Variable(
                f"group_{role}",
                each,
                np.array([support(prior, lower, np.inf) for prior in each]),
                dimensions.get(role, role),
                labels,
                [label not in priors for label in labels],
                units=0.1 * self.units[own] if self.link and role == "sd" else None,
            )
            found.append(variable)
        return found


@dataclass(eq=False)
class _Polar(Chart):
    """A term with a fixed entry is charted on the user's own columns, where that entry is one."""

    parameter: GroupCovariance = field(kw_only=True)

    def __post_init__(self) -> None:
        own = self.parameter
        self._to_chart, from_chart = own.inverse_change.copy(), np.eye(len(self.names))
        for _, at in own.terms:
            if self.is_fixed[at].any():
                from_chart[at, at], self._to_chart[at, at] = (
                    self._to_chart[at, at],
                    np.eye(at.stop - at.start),
                )
        self._pinned = self.with_fixed(np.zeros(len(self.names)))
        self.data |= {"from_free": (from_chart * ~self.is_fixed).T}
        self.data |= {"from_fixed": from_chart @ self._pinned}
        self._plain = Data(own.data())
        self._sizes = (self.scale * own.units) ** np.where(own.roles == "weight", 2, 1)

    def _coordinates(self, components: np.ndarray) -> np.ndarray:
        polar = self.parameter.domain(None).to_polar(components, self._plain)
        polar[np.abs(polar) < 1e-45] = 0
        return np.where(self.parameter.angles, np.arcsin(np.clip(polar, -1, 1)), polar)

    def _components(self, t: np.ndarray) -> np.ndarray:
        eye = {"from_free": np.diag(~self.is_fixed), "from_fixed": self._pinned}
        return self.parameter.domain(None).unfold(t, Data(dict(self._plain.values) | eye))

    def fold(self, natural: np.ndarray) -> np.ndarray:
        own = self.parameter
        t = self._coordinates(self._to_chart @ natural)
        t = np.where(own.angles, np.clip(t, -1.57, 1.57), t)
        t = np.where(own.roles == "sd", np.maximum(t, 1e-3 * self._sizes), t)
        for covariance, at in own.terms:
            if self.is_fixed[at].any():
                t[at] = self._beside_fixed(covariance, at, t)
        return t

    def _beside_fixed(self, covariance: Covariance, at: slice, t: np.ndarray) -> np.ndarray:
        """Start uncorrelated, with variances large enough for any covariance that is fixed."""
        deviations, fixed = (self.parameter.roles == "sd")[at], self.is_fixed[at]
        t = t.copy()
        t[at] = np.where(deviations, np.where(fixed, np.sqrt(np.abs(self._pinned[at])), t[at]), 0)
        for _ in range(60):
            matrix = covariance.matrix(self._components(t)[at])
            if np.linalg.eigvalsh(matrix * np.outer(*[covariance.sizes] * 2))[0] >= 0:
                break
            t[at] *= np.where(fixed, 1, 2)
        return t[at]

    def steps(self, t: np.ndarray) -> np.ndarray:
        sizes = np.where(self.parameter.angles, 1.0, np.abs(t) + 0.1 * self._sizes)
        return sizes / np.sqrt(2 * self.parameter.counts)

    def _idle(self, t: np.ndarray) -> np.ndarray:
        """The angles that have no effect, or that repeat another's, where G is singular."""
        idle = np.zeros(len(t), bool)
        for covariance, at in self.parameter.terms:
            place = {pair: at.start + c for c, pair in enumerate(covariance.shape.pairs)}
            spent: set[int] = set()
            for a in range(covariance.shape.size if place else 0):
                empty = t[place[a, a]] == 0
                for b in range(a):
                    idle[place[a, b]] = empty or b in spent
                    empty = empty or abs(np.cos(t[place[a, b]])) < 1e-9
                spent |= {a} if empty else set()
        return idle

    def axes(self, t: np.ndarray, held: np.ndarray) -> np.ndarray:
        return super().axes(t, held | self._idle(t))

    def _onto(self, c: int, t: np.ndarray) -> Move:
        t, at = t.copy(), np.arange(len(t)) == c
        if self.parameter.angles[c]:
            t[c] = np.sign(np.sin(t[c])) * np.pi / 2
            return Move(t, at)
        t[c] = 0
        # The other effects keep their covariances, though the angles that give them change.
        covariance, own = next(each for each in self.parameter.terms if c < each[1].stop)
        if covariance.shape.pairs and not self.is_fixed[own].any():
            t[own] = self._coordinates(self._components(t))[own]
        return Move(t, at)

    def onto_bounds(
        self, t: np.ndarray, held: np.ndarray
    ) -> Iterator[Callable[[np.ndarray], Move]]:
        own, free = self.parameter, ~held & ~self.is_fixed
        small = (own.roles == "sd") & (np.abs(t) < 0.1 * self._sizes)
        extreme = own.angles & (np.abs(np.cos(t)) < 0.05) & ~self._idle(t)
        for near in (small, extreme):
            yield from (partial(self._onto, c) for c in np.flatnonzero(near & free).tolist())

    def off_bounds(self, t: np.ndarray, held: np.ndarray) -> Iterator[np.ndarray]:
        angles, idle = self.parameter.angles, self._idle(t) & ~self.is_fixed
        for c in np.flatnonzero(held).tolist():
            yield np.where(np.arange(len(t)) == c, 0.97 * t if angles[c] else 0.02 * self._sizes, t)
        for angle in (-1.25, 1.25) if idle.any() else ():
            yield np.where(idle, angle, np.where(held & ~angles, 0.02 * self._sizes, t))

    def is_singular(self, t: np.ndarray) -> np.ndarray:
        """The components of each G that has lost some of its rank, in a way that no zero shows."""
        found, components = np.zeros(len(t), bool), self._components(t)
        for covariance, at in self.parameter.terms:
            if covariance.signed.any() and components[at].any():
                scaled = covariance.matrix(components[at]) * np.outer(*[covariance.sizes] * 2)
                values = np.linalg.eigvalsh(scaled)
                limit = 1e-14 if covariance.shape.pairs else 1e-5
                chosen = (self.is_fixed & (t == 0) & (self.parameter.roles == "sd"))[at].any()
                found[at] = values[0] < limit * values[-1] and not chosen
        return found

    def without_errors(self, t: np.ndarray, held: np.ndarray) -> np.ndarray:
        return held | self.is_fixed | self._idle(t) | self.is_singular(t)
