"""What any of PyMC's distributions of one number says of itself. PyMC is loaded only if asked."""

import inspect
import itertools
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib import import_module

import numpy as np

from bayespar._algebra.data import Numeric
from bayespar._threads import building_graphs

_MODE = "FAST_COMPILE"
_DRAWS = 4000


def is_family(name: object) -> bool:
    """Whether this names one of PyMC's continuous distributions of one number."""
    module = import_module("pymc.distributions.continuous")
    return (
        isinstance(name, str) and name in module.__all__ and hasattr(getattr(module, name), "dist")
    )


def is_scalar_distribution(given: object) -> bool:
    op = getattr(getattr(given, "owner", None), "op", None)
    if (
        op is None
        or getattr(given, "ndim", None) != 0
        or not str(getattr(given, "dtype", "")).startswith("f")
    ):
        return False
    return isinstance(op, import_module("pymc.logprob.abstract").MeasurableOp)


def is_valid(make: Callable[[], Numeric]) -> bool:
    """Whether a distribution can be made, and has a density at its own starting point."""
    from pymc import logp
    from pymc.distributions.distribution import support_point

    with building_graphs(), np.errstate(all="ignore"), suppress(TypeError, ValueError):
        variable = make()
        return not np.isnan(logp(variable, support_point(variable)).eval(mode=_MODE))
    return False


def _family(variable: Numeric) -> str:
    op = variable.owner.op
    return str(getattr(op, "_print_name", [type(op).__name__])[0])


def describe(variable: Numeric) -> tuple[str, str]:
    """The name of a distribution, and a line that shows it."""
    from pymc.printing import str_for_dist

    return _family(variable), str_for_dist(variable).rpartition(" ~ ")[2]


def _numbers(variable: Numeric) -> list[float] | None:
    """The distribution's own parameters, if they are all fixed numbers."""
    from pymc.pytensorf import rvs_in_graph

    with suppress(ValueError, AttributeError):
        parameters = variable.owner.op.dist_params(variable.owner)
        if not any(parameter.ndim for parameter in parameters) and not rvs_in_graph(parameters):
            return [float(parameter.eval(mode=_MODE)) for parameter in parameters]
    return None


def keywords(
    variable: Numeric, known: Mapping[str, tuple[str, ...]]
) -> tuple[str, dict[str, float]] | None:
    """The family and arguments that make this distribution again, if there are any.

    `known` gives the arguments of some families. Those of any other are found by trial.
    """
    family, numbers = _family(variable), _numbers(variable)
    if numbers is None or not is_family(family):
        return None
    make = getattr(import_module("pymc"), family).dist
    if family in known:
        values = numbers[len(numbers) - len(known[family]) :]
        if family in ("Exponential", "Gamma"):
            # PyMC takes a rate and keeps a scale.
            values[-1] = 1 / values[-1]
        return family, dict(zip(known[family], values, strict=True))
    arguments = inspect.signature(make).parameters.values()
    names = [a.name for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    for order in itertools.permutations(names, len(numbers)):
        given = {name: v for name, v in zip(order, numbers, strict=True) if np.isfinite(v)}
        with suppress(TypeError, ValueError):
            if _numbers(make(**given)) == numbers:
                return family, given
    return None


class Numerical:
    """A PyMC distribution with the methods of SciPy's frozen ones."""

    def __init__(self, variable: Numeric) -> None:
        import pymc as pm
        import pytensor
        import pytensor.tensor as pt
        from pymc.distributions.shape_utils import change_dist_size

        x, size = pt.dvector(), pt.lscalar()
        self._variable, many = variable, change_dist_size(variable, (size,))
        self._draw = pm.pytensorf.compile([size], many, mode=_MODE)
        self._streams = pm.pytensorf.find_rng_nodes([many])
        self._density = pytensor.function([x], pm.logp(variable, x), mode=_MODE)
        self._draws = self.rvs(_DRAWS, np.random.default_rng(0))
        self.support = self._support()

    def _support(self) -> tuple[float, float]:
        """The range of PyMC's own transform; where it has none, 0 and 1 are tried as ends."""
        import pytensor.tensor as pt
        from pymc.distributions.transforms import _default_transform

        node = self._variable.owner
        if (transform := _default_transform(node.op, self._variable)) is not None:
            with np.errstate(all="ignore"):
                far = (transform.backward(pt.constant(z), *node.inputs) for z in (-1e4, 1e4))
                lower, upper = sorted(float(end.eval(mode=_MODE)) for end in far)
            return lower, upper
        outside = ~np.isfinite(self.logpdf(np.array([-1e-9, 1 + 1e-9])))
        lower = 0.0 if outside[0] and self._draws.min() >= 0 else -np.inf
        return lower, 1.0 if outside[1] and lower == 0 and self._draws.max() <= 1 else np.inf

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        with building_graphs(), np.errstate(all="ignore"):
            return self._density(np.ravel(x).astype(float)).reshape(np.shape(x))

    def _mass(self, lower: float, upper: float) -> float:
        from scipy.integrate import tanhsinh

        # Pieces between quantiles, so that no narrow peak is stepped over.
        knots = np.array([self.support[0], *self.ppf(np.linspace(0, 1, 9)), self.support[1]])
        knots = np.unique(np.clip(knots, lower, upper))
        parts = tanhsinh(lambda x: np.exp(self.logpdf(x)), knots[:-1], knots[1:])
        return float(np.sum(parts.integral))

    def cdf(self, x: float) -> float:
        return self._mass(-np.inf, x)

    def sf(self, x: float) -> float:
        return self._mass(x, np.inf)

    def ppf(self, levels: np.ndarray) -> np.ndarray:
        """Rough quantiles, which serve only to place a start."""
        return np.quantile(self._draws, levels)

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        from pymc.pytensorf import reseed_rngs

        with building_graphs():
            reseed_rngs(self._streams, int(random_state.integers(2**62)))
            return self._draw(size)
