"""The graph of every Gaussian multilevel model, with the group effects integrated out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op

from bayespar._errors import InputError
from bayespar._graph.laws import Law
from bayespar._graph.ops import Smooth
from bayespar._graph.priors import (
    LogInverseGamma,
    OnLogScale,
    Spatial,
    Variance,
    coefficients,
    to_pymc,
)
from bayespar._graph.program import Data, Kind
from bayespar._priors import Prior, to_scipy
from bayespar._structures.multilevel.marginal import Marginal
from bayespar._structures.multilevel.process import Process

_REAL, _WHOLE = "float64", "int64"
_FIELDS = {
    "terms": (4, _REAL),
    "rows": (2, _REAL),
    "row_cells": (1, _WHOLE),
    "row_values": (1, _REAL),
    "power": (0, _REAL),
    "fixed": (0, _REAL),
    "constant": (0, _REAL),
    "nodes": (1, "complex128"),
    "node_weights": (1, _REAL),
    "node_owners": (1, _WHOLE),
    "bounds": (2, _REAL),
    "sizes": (1, _WHOLE),
    "rho_of": (1, _WHOLE),
    "sigma_of": (1, _WHOLE),
    "widths": (1, _WHOLE),
    "parents": (1, _WHOLE),
    "squares": (3, _REAL),
    "signed": (1, _REAL),
    "basis": (3, _REAL),
    "between": (3, _REAL),
    "places": (1, _WHOLE),
}
"""The rank and type of each field of `Marginal`."""


class MarginalLikelihood(Smooth):
    """The log-likelihood at a flat `Point`. Its data are the fields of `Marginal`.

    The gradient is analytic, and the Hessian is its central difference.
    """

    data_signature = ",".join(
        f"({','.join(f'{name}{axis}' for axis in range(_FIELDS[name][0]))})"
        for name in Marginal._fields
    )

    def evaluate(self, x: np.ndarray, *data: np.ndarray) -> Sequence[Any]:
        marginal = Marginal(*data)
        with np.errstate(all="ignore"):
            return marginal.gradient(x) if self.order == 1 else (marginal.hessian(x),)


def likelihood_data(marginal: Marginal) -> dict[str, np.ndarray]:
    """The values that a graph's likelihood asks for."""
    return {f"marginal_{name}": value for name, value in marginal._asdict().items()}


class _OtherResponse(Op):
    """The log-likelihood of a response that was not reduced beforehand. It has no gradient."""

    __props__ = ("process",)
    gufunc_signature = "(p),(n)->()"

    def __init__(self, process: Process) -> None:
        self.process = process

    def make_node(self, point: Any, y: Any) -> Apply:
        return Apply(self, [point, y], [pt.dscalar()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Any) -> None:
        other = self.process.with_design(self.process.design.with_response(inputs[1]))
        point = inputs[0] + other.inverse_change @ (self.process.shift - other.shift)
        outputs[0][0] = np.asarray(other.marginal.gradient(point)[0])


@dataclass(frozen=True, eq=False)
class MultilevelNormal(Law):
    """A y ~ N(offset + X beta, Z G Z' + R), whose parameters are a flat `Point`.

    The first parameter gives the shape, and the last is the log-density at `observed`.
    """

    name = "MultilevelNormal"
    signature = "(n),(p),()->(n)"
    process: Process
    observed: np.ndarray

    def logp(self, value: Any, *parameters: Any) -> Any:
        if isinstance(value, Constant) and np.array_equal(value.data, self.observed):
            return parameters[2]
        return pt.vectorize(_OtherResponse(self.process))(parameters[1], value)

    def draw(self, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        marginal = self.process.marginal
        point = marginal.split(parameters[1])
        point = point._replace(roots=marginal.components(point.roots))
        self.process.require_admissible(point)
        return self.process.draw(point, rng, 1)[0]


def _field(data: Data, name: str) -> Any:
    return data(f"marginal_{name}", *_FIELDS[name])


def _observe(point: Any, data: Data) -> None:
    value = MarginalLikelihood()(point, *(_field(data, name) for name in Marginal._fields))
    observed = np.zeros(2) if data.values is None else data.object("y")
    MultilevelNormal(data.object("process"), observed).register(
        "y", data("offset", 1), point, value, observed=observed, dims=data.dims("unit")
    )


@dataclass(frozen=True)
class Unrestricted(Kind):
    """The likelihood without priors, on a flat `Point`, where a variance of 0 is no bound."""

    def build(self, data: Data) -> None:
        _observe(pm.Flat("point", shape=data("start", 1).shape), data)

    def unpack(self, point: Any, data: Data) -> dict[str, Any]:
        return {"point": point}


@dataclass(frozen=True)
class Spreads(Law):
    """Standard deviations that are half-normal where `normal` is 1, as in `others`, or flat."""

    name = "HalfNormal"
    signature = "(k),(k)->(k)"
    others: tuple[tuple[int, Prior], ...] = ()

    def logp(self, value: Any, *parameters: Any) -> Any:
        scale, normal = parameters
        terms = (value / scale) ** 2 + pt.log(np.pi / 2 * scale**2)
        others = (pm.logp(to_pymc(prior), value[j]) for j, prior in self.others)
        return (-0.5 * normal * terms).sum() + sum(others)

    def draw(self, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        scale, normal = parameters
        if normal.sum() + len(self.others) < len(scale):
            raise InputError("A flat prior has no draws. Use the default priors, or proper ones.")
        values = np.abs(rng.normal(0, scale))
        for j, prior in self.others:
            values[j] = to_scipy(prior).rvs(random_state=rng)
        return values


class _Logarithms(LogTransform):
    """The logarithm of a vector that has one joint density."""

    ndim_supp = 1

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return value.sum(axis=-1)


def covariance_roots(free: dict[str, Any], data: Callable[..., Any]) -> Any:
    """The roots of a `Point`, as arrays or tensors, from the variables that have priors.

    A row of a Cholesky factor is its standard deviation times a unit vector. That vector's j-th
    entry is the partial correlation r_j times the product of sqrt(1 - r^2) over those before it.
    """
    roots = data("sd_roots", 2) @ free["group_sd"]
    if "group_partial" in free:
        partial = 2 * free["group_partial"] - 1
        place = data("partial_roots", 2)
        rest = np.exp(data("partial_before", 2) @ np.log1p(-(partial**2)) / 2)
        roots = roots * (1 + place @ (partial - 1)) * rest
    if "group_weight" in free:
        roots = roots + data("weight_roots", 2) @ free["group_weight"]
    return roots


class _ByGroup(Data):
    """The same data, for a vector parameter that runs over groups."""

    def __init__(self, data: Data) -> None:
        self.values, self._made = data.values, data._made

    def dims(self, *names: str) -> tuple[str, ...] | None:
        return super().dims("linked_group")


@dataclass(frozen=True)
class WithPriors(Kind):
    """The same likelihood under priors. With no `variance`, each group has its own.

    The natural parameters are `variables`, in that order.
    """

    rho: Spatial | None
    variance: Variance | None
    field: Spatial | None
    partials: bool
    weights: bool
    other_coefficients: tuple[tuple[int, Prior], ...] = ()
    other_spreads: tuple[tuple[int, Prior], ...] = ()

    @property
    def variables(self) -> list[str]:
        present = {"beta": True, "rho": self.rho, "sigma2": True, "group_sd": True}
        present |= {"group_partial": self.partials, "group_weight": self.weights}
        return [name for name, there in (present | {"rho_group": self.field}).items() if there]

    def build(self, data: Data) -> None:
        rho = [pt.atleast_1d(self.rho.add(_ByGroup(data)))] if self.rho else []
        field = [pt.atleast_1d(self.field.add(data))] if self.field else []
        if self.variance is None:
            prior = data("sigma2_start", 1), *map(data, ("shape", "scale", "constant"))
            sigma2 = LogInverseGamma().register(
                "sigma2", *prior, transform=OnLogScale(), dims=data.dims("group")
            )
        else:
            sigma2 = self.variance.add(data)
        free = {
            "group_sd": Spreads(self.other_spreads).register(
                "group_sd",
                data("sd_scale", 1),
                data("sd_normal", 1),
                transform=_Logarithms(),
                dims=data.dims("effect"),
            )
        }
        if self.partials:
            shapes = data("partial_alpha", 1), data("partial_beta", 1)
            free["group_partial"] = pm.Beta("group_partial", *shapes, dims=data.dims("correlation"))
        if self.weights:
            moments = data("weight_mu", 1), data("weight_sigma", 1)
            free["group_weight"] = pm.Normal("group_weight", *moments, dims=data.dims("weight"))
        roots = covariance_roots(free, data)
        components = (_field(data, "squares") * roots * roots[:, None]).sum(axis=(1, 2))
        components = components + _field(data, "signed") * roots
        pm.Deterministic("group_cov", data("natural", 2) @ components, dims=data.dims("component"))
        whitening = data("centre", 1), data("precisions", 1)
        beta = coefficients(data, self.other_coefficients, sigma2.mean(), *whitening)
        white = data("triangle", 2) @ (beta - data("least_squares", 1))
        _observe(pt.concatenate([white, *rho, pt.atleast_1d(sigma2), roots, *field]), data)

    def free(self, parts: dict[str, Any]) -> dict[str, Any]:
        """Each free variable's value, from a vector for each of `variables`."""
        values = dict(parts)
        for part in (self.rho, self.field):
            if part and not part.vector:
                values[part.variable] = values[part.variable][0]
        sigma2 = values.pop("sigma2")
        if self.variance is None:
            return values | {"sigma2": sigma2}
        return values | self.variance.value(sigma2[0])

    def unpack(self, point: Any, data: Data) -> dict[str, Any]:
        ends = data("ends", 1, _WHOLE)
        return self.free({n: point[ends[j] : ends[j + 1]] for j, n in enumerate(self.variables)})
