"""The joint density of a count model's effects and responses, which samplers take."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import sparse

from bayespar._algebra.data import Data, Numeric, prefixed
from bayespar._graph.compile import Tensors
from bayespar._graph.distribution import Distribution
from bayespar._graph.model import ResponseForm, log_jacobian
from bayespar._graph.sparse_ops import matrix_data, times
from bayespar._graph.transforms import Rescale, WithinConstraints
from bayespar._likelihood.base import observe, whitening_data
from bayespar._likelihood.constrain import constrain, constraining_data
from bayespar._likelihood.responses import Responses, responses_data
from bayespar._likelihood.standardise import Expansion, standardise, standardising_data
from bayespar._spec.families import Family
from bayespar._spec.spec import Spec
from bayespar._spec.terms import Term, TermForm, Values, constraints_of, starts, terms_data
from bayespar._spec.variables import Priors

_TITLES = {
    "Conditional": "CAR",
    "Directional": "DCAR",
    "Simultaneous": "SAR",
    "Stationary": "AR1",
    "Besag": "ICAR",
    "Leroux": "Leroux",
    "Walk": "RandomWalk",
    "Kronecker": "SpaceTime",
}


_SETTLED = 200


@dataclass(frozen=True)
class _Block:
    """The terms whose effects one variable holds, with their numbers among the model's."""

    name: str
    terms: tuple[tuple[int, TermForm], ...]
    constrained: bool

    @property
    def parameters(self) -> list[str]:
        each = (name for _, term in self.terms for name in term.variables)
        return list(dict.fromkeys(each))

    def weights(self, values: Values, data: Data) -> Numeric:
        """Those of `_summands` in the effects' precision, Q (x) G^-1."""
        values, found = {name: values[name] for name in self.parameters}, []
        for j, term in self.terms:
            own = data.within(f"term{j}")
            phi = term.between.coefficients(values, own)
            found += [phi * entry for entry in term.shape.inverse(term.root(values, own))]
        return data.math.join(found)


def _summands(term: Term, first: int, size: int) -> list[sparse.csr_array]:
    """Placed among `size` effects."""
    found, eye = [], np.eye(term.z.shape[1])
    for a, b in term.covariance.shape.pattern:
        entry = np.outer(eye[a], eye[b])
        for summand in term.between.summands():
            own = sparse.kron(summand.middle, sparse.coo_array(np.maximum(entry, entry.T)), "coo")
            found.append(
                sparse.csr_array((own.data, (own.row + first, own.col + first)), (size, size))
            )
    return found


class _Effects(Distribution):
    """b ~ N(0, Q^-1 (x) G), for each term of a block, as a density within any constraints."""

    def __init__(self, block: _Block, data: Tensors) -> None:
        self.block, self.data, self.own = block, data, data.within(block.name)
        self.ranks, self.name = [1] * len(block.parameters), self.own.given("title") or "Normal"

    def _values(self, parameters: Sequence[Numeric]) -> Values:
        return dict(zip(self.block.parameters, parameters, strict=True))

    def start(self, *parameters: Numeric) -> Numeric:
        return self.own("start", 1)

    def moments(self, *parameters: Numeric) -> tuple[Numeric, Numeric]:
        weights = self.block.weights(self._values(parameters), self.data)
        information = self.own("information", 1)
        precision = pt.dot(weights, self.own("diagonals", 2)) + information
        return self.start() * information / precision, precision**-0.5

    def own_transform(self) -> Transform | None:
        """That in which PyMC's samplers move it."""
        if not self.block.constrained:
            return Rescale(self.moments)
        if self.data.is_template:
            return None
        constraints = self.data.given("likelihood").spec.terms[self.block.terms[0][0]].constraints
        return WithinConstraints(self.moments, *constraints.basis())

    def logp(self, value: Numeric, *parameters: Numeric) -> Numeric:
        values, total = self._values(parameters), self.own("constant")
        for j, term in self.block.terms:
            own = self.data.within(f"term{j}")
            root = term.root(values, own)
            total -= own("levels") * sum(pt.log(root[a, a]) for a in range(term.shape.size))
            total += term.shape.size * log_jacobian(term.between, values, own)
        weights = self.block.weights(values, self.data)
        products = times(self.own.within("summands"), value).reshape((weights.shape[0], -1))
        return total - pt.dot(weights, pt.dot(products, value)) / 2

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        spec, values = self.data.given("likelihood").spec, self._values(parameters)
        for name, value in values.items():
            spec.parameter(name).require_valid(value)
        return np.concatenate(
            [spec.terms[j].draw(values, rng, 1) for j, _ in self.block.terms], None
        )


@dataclass(frozen=True)
class JointForm(ResponseForm):
    family: Family
    blocks: tuple[_Block, ...]
    censored: bool
    turned = True

    def declare(self, values: Values, data: Tensors) -> None:
        parts = [pm.modelcontext(None)["beta"]]
        for block in self.blocks:
            effects = _Effects(block, data)
            given, dims = map(values.get, block.parameters), effects.own.given("dimension")
            parts.append(
                effects.register(block.name, *given, transform=effects.own_transform(), dims=dims)
            )
        rest = [data("trials", 1)] if self.family.has_trials else []
        rest += [values[name][0] for name in self.family.extra_names]
        eta = data("offset", 1) + times(data.within("design"), pt.concatenate(parts))
        observe(Responses(self.family, self.censored, data), data, eta, *rest)

    def weights(self, values: Values, data: Data) -> Numeric:
        return data.math.join(
            [np.zeros(0), *(block.weights(values, data) for block in self.blocks)]
        )

    def standardise(
        self, z: Numeric, values: Values, data: Tensors
    ) -> tuple[dict[str, Numeric], Numeric]:
        joined, jacobian = standardise(z, self.weights(values, data), data)
        if any(block.constrained for block in self.blocks):
            joined, spare = constrain(
                joined, self.weights(values, data), data.within("constraints")
            )
            jacobian += spare
        names, ends = ["beta", *(block.name for block in self.blocks)], data("ends", 1, "int64")
        return {name: joined[ends[j] : ends[j + 1]] for j, name in enumerate(names)}, jacobian


def joint_posterior(
    spec: Spec, values: Values, at: Expansion, priors: Priors
) -> tuple[JointForm, dict[str, object]]:
    """The form and its data, given working values in the posterior's bulk and the mode there."""
    assert spec.family is not None
    terms, seen, firsts, k = spec.terms, spec.seen, starts(spec.terms), len(at.beta)
    data, constraints = terms_data(terms), constraints_of(terms)
    free = [len(term.levels) - term.constraints.number for term in terms]
    data |= {f"term{j}.levels": count for j, count in enumerate(free)}
    # Zero inflation can make a response's log-density convex, which no normal stands in for.
    at = at._replace(second=np.abs(at.second))
    summands = [
        _summands(term, first, firsts[-1]) for term, first in zip(terms, firsts, strict=False)
    ]
    information, blocks, ends = at.a.power(2).T @ at.second, [], [0, k]
    for variable in spec.effect_variables:
        own, numbers = variable.place, variable.terms
        tied = sum(terms[j].constraints.number for j in numbers)
        blocks.append(_Block(variable.name, tuple((j, terms[j].form) for j in numbers), tied > 0))
        ends.append(k + own.stop)
        matrices = [matrix[own, own] for j in numbers for matrix in summands[j]]
        # Each is symmetric, so one triangle gives its quadratic form.
        halves = [sparse.triu(matrix) + sparse.triu(matrix, 1) for matrix in matrices]
        constant = sum(terms[j].z.shape[1] * terms[j].between.constant for j in numbers)
        each = prefixed("summands", matrix_data(sparse.vstack(halves))) | {
            "title": _TITLES.get(type(terms[numbers[0]].between).__name__),
            "dimension": variable.dimension,
            "constant": constant - (own.stop - own.start - tied) * np.log(2 * np.pi) / 2,
            "start": at.effects[own],
            "information": information[own],
            "diagonals": np.array([matrix.diagonal() for matrix in matrices]),
        }
        data |= prefixed(variable.name, each)
    form, rows = JointForm(spec.family, tuple(blocks), bool(spec.censored.any())), priors.rows
    means, precisions = priors.normal_stand_in()
    prior = rows.T @ (precisions[:, None] * rows), (precisions * means) @ rows
    every = [matrix for own in summands for matrix in own]
    weights = form.weights(values, Data(data))
    stiffness = sum(w * matrix.diagonal() for w, matrix in zip(weights, every, strict=True))
    # About twice the information that each term's effects give of its log variance.
    told = np.add.reduceat((information / (information + stiffness)) ** 2, firsts[:-1])
    data |= standardising_data(at, every, weights, prior, constraints, all(told > _SETTLED))
    if constraints.number:
        data |= constraining_data(at, summands, weights, prior, constraints, firsts)
    data |= whitening_data(at.beta, spec.coefficients.change @ np.asarray(data.pop("inverse_root")))
    data |= prefixed(
        "design", matrix_data(sparse.hstack([sparse.coo_array(spec.design.x[seen]), at.a]))
    )
    data |= responses_data(spec.counts[seen]) | {"offset": spec.design.offset[seen]}
    return form, data | {"ends": ends, "standardised_size": ends[-1]}
