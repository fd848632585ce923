"""Priors as PyMC variables, with the changes of variable that NUTS samples in.

The usual priors enter as data, so that changing their numbers compiles nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import lgamma
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import LogTransform, Transform

from bayespar._errors import InputError
from bayespar._graph.laws import Law
from bayespar._graph.ops import Gauge
from bayespar._graph.program import Data
from bayespar._priors import Prior, support, to_scipy

_IMPROPER = "An improper prior has no draws. Use the default priors, or give proper ones."


def to_pymc(prior: Prior, **options: Any) -> Any:
    """The prior as an unnamed PyMC variable."""
    return getattr(pm, prior.family).dist(**prior.parameters, **options)


@dataclass(frozen=True)
class Coefficients(Law):
    """Each of `rows @ beta` is normal where `normal` is 1, has a prior in `others`, or is flat.

    `rows` has determinant 1. The last three parameters do not enter the density: they are the
    conditional centre, precisions and axes that `Whiten` needs.
    """

    name = "Normal"
    signature = "(k),(k),(k),(k,k),(k),(k),(k,k)->(k)"
    others: tuple[tuple[int, Prior], ...] = ()

    def logp(self, value: Any, *parameters: Any) -> Any:
        mean, variance, normal, rows = parameters[:4]
        terms = (pt.dot(rows, value) - mean) ** 2 / variance + pt.log(2 * np.pi * variance)
        return (-0.5 * normal * terms).sum() + sum(
            pm.logp(to_pymc(p), value[j]) for j, p in self.others
        )

    def draw(self, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        mean, variance, normal, rows = parameters[:4]
        if normal.sum() + len(self.others) < len(mean):
            raise InputError(_IMPROPER)
        values = rng.normal(mean, np.sqrt(variance))
        for j, prior in self.others:
            values[j] = to_scipy(prior).rvs(random_state=rng)
        return np.linalg.solve(rows, values)

    def centre(self, *parameters: Any) -> Any:
        return parameters[-3]


class Whiten(Transform):
    """beta = centre + axes (z / sqrt(precisions)), which leaves z near N(0, I) at any theta."""

    name = "whitened"
    ndim_supp = 1

    def forward(self, value: Any, *inputs: Any) -> Any:
        centre, precisions, axes = inputs[-3:]
        return pt.dot(pt.linalg.inv(axes), value - centre) * pt.sqrt(precisions)

    def backward(self, value: Any, *inputs: Any) -> Any:
        centre, precisions, axes = inputs[-3:]
        return centre + pt.dot(axes, value / pt.sqrt(precisions))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        # The axes are scaled to have determinant +-1.
        return -0.5 * pt.log(inputs[-2]).sum()


def coefficients(
    data: Data, others: tuple[tuple[int, Prior], ...], sigma2: Any, centre: Any, precisions: Any
) -> Any:
    """Add `beta`, given its approximate conditional centre and its precisions along "axes".

    The other data are those of `Priors.coefficient_arrays`.
    """
    variance = data("fixed", 1) + data("scaled", 1) * sigma2
    prior = data("mean", 1), variance, data("normal", 1), data("rows", 2)
    parameters = *prior, centre, precisions, data("axes", 2)
    return Coefficients(others).register(
        "beta", *parameters, transform=Whiten(), dims=data.dims("term")
    )


@dataclass(frozen=True)
class LogInverseGamma(Law):
    """An inverse gamma sigma2, whose logp is the density of log sigma2. Shape and scale 0 are flat.

    With the density taken on the log scale, the mode under flat priors is the maximum-likelihood
    estimate, and sigma2 is still the free variable that a posterior holds.
    """

    name = "InverseGamma"
    signature = "(),(),(),()->()"

    def logp(self, value: Any, *parameters: Any) -> Any:
        _, shape, scale, constant = parameters
        return constant - shape * pt.log(value) - scale / value

    def draw(self, rng: np.random.Generator, *parameters: Any) -> float:
        _, shape, scale, _ = parameters
        if not shape:
            raise InputError(_IMPROPER)
        return scale / rng.gamma(shape)


class OnLogScale(LogTransform):
    """The logarithm, for a variable whose density is on that scale already."""

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value)


@dataclass(frozen=True)
class Variance:
    """How sigma2 gets its prior: as data, or by another family on "sigma" or "sigma2"."""

    variable: str = "sigma2"
    prior: Prior | None = None

    @classmethod
    def of(cls, priors: Mapping[str, Prior], guess: Any) -> tuple["Variance", dict[str, Any]]:
        """The form and its data, given a guess of sigma2 to start from."""
        name = "sigma" if "sigma" in priors else "sigma2"
        prior, data = priors[name], {"sigma2_start": guess}
        if prior.family == "LogFlat":
            return cls(), data | {"shape": 0.0, "scale": 0.0, "constant": 0.0}
        if prior.family == "InverseGamma" and name == "sigma2":
            shape, scale = prior.parameters.values()
            constant = shape * np.log(scale) - lgamma(shape)
            return cls(), data | {"shape": shape, "scale": scale, "constant": constant}
        if support(prior, -np.inf, np.inf)[0] < 0:
            raise InputError(f"The prior {prior} lets {name} be negative. Start it at 0 or above.")
        return cls(name, prior), data

    def add(self, data: Data) -> Any:
        """Add the variable, and return sigma2."""
        if self.prior is None:
            parameters = map(data, ("sigma2_start", "shape", "scale", "constant"))
            return LogInverseGamma().register("sigma2", *parameters, transform=OnLogScale())
        variable = getattr(pm, self.prior.family)(self.variable, **self.prior.parameters)
        return variable if self.variable == "sigma2" else pm.Deterministic("sigma2", variable**2)

    def value(self, sigma2: Any) -> dict[str, Any]:
        """The free variable's value, from sigma2 as a number or a tensor."""
        return {self.variable: sigma2 if self.variable == "sigma2" else sigma2**0.5}

    def start(self, sigma2: float) -> float:
        """The nearest sigma2 that the prior allows."""
        if self.prior is None or self.prior.family != "Uniform":
            return sigma2
        power = 2 if self.variable == "sigma" else 1
        return float(np.clip(sigma2, *to_scipy(self.prior).ppf([0.01, 0.99]) ** power))


def _gauge(region: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.linalg.eigvalsh(np.tensordot(points, region, 1))[..., -1]


@dataclass(frozen=True)
class InRegion(Law):
    """A normal cut to the region g(delta) < 1; with precision 0 it is uniform there.

    `region` is exact where the posterior lies, and `whole` is good in every direction.
    """

    name = "Admissible"
    signature = "(k),(),(),(),(k,w,w),(k,m,m)->(k)"

    def logp(self, value: Any, *parameters: Any) -> Any:
        mean, precision, constant, _, _, region = parameters
        density = constant - precision * ((value - mean) ** 2).sum() / 2
        return check_parameters(density, Gauge()(value, region) < 1, msg="delta is admissible")

    def draw(self, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        mean, precision, _, radius, whole, _ = parameters
        narrow = precision * radius**2 > 1
        for _ in range(100_000):
            if narrow:
                point, keep = rng.normal(mean, precision**-0.5), 1.0
            else:
                point = rng.uniform(-radius, radius, len(mean))
                keep = np.exp(-precision * ((point - mean) ** 2).sum() / 2)
            if rng.uniform() < keep and _gauge(whole, point) < 1:
                return point
        raise InputError("The prior of delta has almost no mass where the model is valid. Move it.")

    def centre(self, *parameters: Any) -> Any:
        return pt.zeros_like(parameters[0]) + 0.01


class OntoRegion(Transform):
    """delta = v tanh(g) / g with g = g(v), which maps all of R^K onto the region."""

    name = "region"
    ndim_supp = 1

    def _gauge(self, value: Any, inputs: tuple[Any, ...]) -> Any:
        # tanh(g) / g is 1 to rounding error below this floor, and 0 / 0 at the origin.
        return pt.maximum(Gauge()(value, inputs[-1]), 1e-7)

    def forward(self, value: Any, *inputs: Any) -> Any:
        g = self._gauge(value, inputs)
        return value * pt.arctanh(g) / g

    def backward(self, value: Any, *inputs: Any) -> Any:
        g = self._gauge(value, inputs)
        return value * (pt.tanh(g) / g)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        g = self._gauge(value, inputs)
        return -2 * pt.log(pt.cosh(g)) + (value.shape[0] - 1) * pt.log(pt.tanh(g) / g)


def region_normaliser(whole: np.ndarray, mean: np.ndarray, precision: float) -> tuple[float, float]:
    """The log of `InRegion`'s normalising constant, and a radius that holds the region.

    The region is star-shaped, so its mass is an average over directions of a radial integral.
    """
    count = len(whole)
    if count == 2:
        angles = np.linspace(0, 2 * np.pi, 1024, endpoint=False)
        rays = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        rays = np.random.default_rng(0).standard_normal((2048, count))
        rays = np.vstack([rays, -rays]) / np.tile(np.linalg.norm(rays, axis=1), 2)[:, None]
    lengths = 1 / np.concatenate([_gauge(whole, block) for block in np.split(rays, 64)])
    nodes, weights = np.polynomial.legendre.leggauss(64)
    radii = lengths[:, None] * (nodes + 1) / 2
    squares = radii**2 - 2 * radii * (rays @ mean)[:, None] + mean @ mean
    radial = (radii ** (count - 1) * np.exp(-precision * squares / 2)) @ weights * lengths / 2
    sphere = np.log(2) + count / 2 * np.log(np.pi) - lgamma(count / 2)
    return -sphere - np.log(radial.mean() + 1e-300), lengths.max() * (1.01 if count <= 2 else 1.3)


@dataclass(frozen=True)
class Spatial:
    """How one spatial parameter gets its prior. With no `prior` it is uniform, from data."""

    variable: str
    vector: bool = False
    in_region: bool = False
    prior: Prior | None = None

    @classmethod
    def of(
        cls, structure: Any, prior: Prior | None, whole: bool = False
    ) -> tuple["Spatial", dict[str, Any]]:
        """The form and its data. `whole` normalises over a region, which only prior draws need."""
        name, (lower, upper) = structure.variable, structure.bounds[0]
        prior = prior or Prior("Flat")
        if np.isfinite(upper):
            lower, upper = support(prior, lower, upper)
            shape = (structure.size,) if structure.labels else ()
            data = {f"{name}_lower": np.full(shape, lower), f"{name}_upper": np.full(shape, upper)}
            other = None if prior.family in ("Uniform", "Flat") else prior
            return cls(name, bool(shape), prior=other), data
        mean = np.full(structure.size, prior.parameters.get("mu", 0.0))
        precision = prior.parameters.get("sigma", np.inf) ** -2
        region = structure.determinant.region
        everywhere = structure.determinant.whole_region() if whole else region
        constant, radius = region_normaliser(everywhere, mean, precision) if whole else (0.0, 0.0)
        values: tuple[Any, ...] = mean, precision, constant, radius, everywhere, region
        data = {
            f"{name}_{part}": value for (part, _), value in zip(_REGION_DATA, values, strict=True)
        }
        return cls(name, vector=True, in_region=True), data

    def add(self, data: Data) -> Any:
        """Add the variable, and return it."""
        name, dims = self.variable, data.dims("direction") if self.vector else None
        if self.in_region:
            parameters = (data(f"{name}_{part}", rank) for part, rank in _REGION_DATA)
            return InRegion().register(name, *parameters, transform=OntoRegion(), dims=dims)
        lower, upper = (data(f"{name}_{end}", int(self.vector)) for end in ("lower", "upper"))
        if self.prior is None:
            return pm.Uniform(name, lower, upper, dims=dims)
        ends = Interval(bounds_fn=lambda *_: (lower, upper))
        return pm.Truncated(
            name, to_pymc(self.prior), lower, upper, dims=dims, default_transform=ends
        )


_REGION_DATA = (
    ("mean", 1),
    ("precision", 0),
    ("constant", 0),
    ("radius", 0),
    ("whole", 3),
    ("region", 3),
)
