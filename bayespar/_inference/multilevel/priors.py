"""The priors of a multilevel model, and the graph that holds them."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from bayespar._graph.multilevel import WithPriors, covariance_roots, likelihood_data
from bayespar._graph.priors import Spatial, Variance
from bayespar._graph.program import Program
from bayespar._priors import (
    BOUNDED,
    POSITIVE,
    REAL,
    Prior,
    Priors,
    overrides,
    rounded,
    support,
    weak_coefficients,
)
from bayespar._structures.multilevel.marginal import Point
from bayespar._structures.multilevel.process import Process

_SPREAD = (*(family for family in POSITIVE if family != "Uniform"), "Flat")
_LKJ = 2
"""The shape of the default prior on correlations, which keeps them off -1 and 1."""


@dataclass(frozen=True)
class _Entry:
    """One variable behind the roots, at the place of its own root.

    An "sd" times `unit` is the length of the roots in `row`. A "weight" times `unit` is its root.
    A "partial" correlation scales the later roots in `row`, and has the default prior Beta(`unit`).
    """

    role: str
    name: str
    place: int
    row: np.ndarray
    unit: float


def _entries(process: Process) -> list[_Entry]:
    found = []
    for term, place in zip(process.effects.terms, process.effects.places, strict=True):
        for c, (name, i, j) in enumerate(zip(term.names, term.rows, term.columns, strict=True)):
            row, label = place.start + np.flatnonzero(term.rows == i), name[3:]
            if term.signed[c]:
                entry = "weight", name, 1 / term.natural[c, c]
            elif i == j:
                entry = "sd", f"sd{label}", term.natural[c, c] ** -0.5
            else:
                entry = "partial", f"cor{label}", _LKJ + (len(term.change) - 2 - j) / 2
            found.append(_Entry(entry[0], entry[1], place.start + c, row, entry[2]))
    return found


class PriorModel:
    """A process with the priors that the user gave."""

    def __init__(self, process: Process, given: Any) -> None:
        self.process, self.diffuse = process, isinstance(given, str) and given == "diffuse"
        entries = _entries(process)
        self.sds, self.partials, self.weights = (
            [entry for entry in entries if entry.role == role]
            for role in ("sd", "partial", "weight")
        )
        families: dict[str, Any] = {"beta": (*REAL, "ScaledNormal"), "sd": _SPREAD}
        families |= dict.fromkeys(("sigma2", "sigma"), (*POSITIVE, "LogFlat"))
        if process.separate:
            families |= {"beta": REAL, "sigma2": ("InverseGamma", "LogFlat")}
            del families["sigma"]
        families |= dict.fromkeys(self._ranges(bounds=False), BOUNDED)
        allowed = {"sd": _SPREAD, "partial": ("Beta",), "weight": ("Normal",)}
        families |= {entry.name: allowed[entry.role] for entry in entries}
        self.overrides = overrides(given, process.design.names, families)
        if "sd" in self.overrides and "sd" not in process.design.names:
            common = self.overrides.pop("sd")
            self.overrides = {entry.name: common for entry in self.sds} | self.overrides

    def _ranges(self, bounds: bool = True) -> dict[str, Any]:
        errors, field = self.process.errors, self.process.field
        each = {"rho": errors if errors.count else None, "rho_group": field}
        return {name: bounds and part.bounds for name, part in each.items() if part is not None}

    def priors(self, sigma2: float) -> Priors:
        """The prior of each parameter, given the error variance at the maximum."""
        design = self.process.design
        terms, y = design.names, design.y - design.offset
        each = {
            name: Prior("Uniform", lower=bounds[:, 0].min(), upper=bounds[:, 1].max())
            for name, bounds in self._ranges().items()
        }
        for entry in self.weights:
            width = (1e4 if self.diffuse else 2.5) * y.var() / entry.unit
            each[entry.name] = Prior("Normal", sigma=rounded(width))
        if self.diffuse:
            each |= {"sigma2": Prior("LogFlat")} | {e.name: Prior("Flat") for e in self.sds}
            each |= {entry.name: Prior("Beta", alpha=1, beta=1) for entry in self.partials}
            return Priors(dict.fromkeys(terms, Prior("Flat")) | each, terms)
        level = y.std() + abs(y.mean()) * self.process.errors.lagged
        each = weak_coefficients(design.x, terms, y.mean(), 10 * y.std(), 10 * level) | each
        if "sigma" not in self.overrides:
            each["sigma2"] = Prior("InverseGamma", alpha=1, beta=rounded(sigma2))
        for entry in self.sds:
            each[entry.name] = Prior("HalfNormal", sigma=rounded(2.5 * y.std() / entry.unit))
        each |= {e.name: Prior("Beta", alpha=e.unit, beta=e.unit) for e in self.partials}
        centred = "Intercept" in terms and "Intercept" not in self.overrides and len(terms) > 1
        return Priors(each | self.overrides, terms, design.x.mean(axis=0) if centred else None)

    def _covariance_data(self, priors: Priors) -> dict[str, np.ndarray]:
        count = len(self.process.effects.names)

        def spread(entries: list[_Entry], later: bool) -> np.ndarray:
            found = np.zeros((count, len(entries)))
            for j, entry in enumerate(entries):
                found[entry.row[entry.row > entry.place] if later else entry.row, j] = 1
            return found

        def numbers(entries: list[_Entry], name: str) -> np.ndarray:
            return np.array([priors[entry.name].parameters.get(name, 1.0) for entry in entries])

        return {
            "sd_roots": spread(self.sds, False) * [entry.unit for entry in self.sds],
            "sd_scale": numbers(self.sds, "sigma"),
            "sd_normal": np.array([priors[e.name].family == "HalfNormal" for e in self.sds], float),
            "partial_roots": np.eye(count)[:, [entry.place for entry in self.partials]],
            "partial_before": spread(self.partials, True),
            "partial_alpha": numbers(self.partials, "alpha"),
            "partial_beta": numbers(self.partials, "beta"),
            "weight_roots": spread(self.weights, False) * [entry.unit for entry in self.weights],
            "weight_mu": numbers(self.weights, "mu"),
            "weight_sigma": numbers(self.weights, "sigma"),
            "natural": self.process.effects.natural,
        }

    def program(self, priors: Priors, best: Point) -> tuple[Program, dict[str, np.ndarray]]:
        """The graph, and a vector for each of its `variables` that lies beside the maximum."""
        process, marginal = self.process, self.process.marginal
        values = likelihood_data(marginal) | self._covariance_data(priors)
        variance, more = Variance.of(priors, best.sigma2 if process.separate else best.sigma2[0])
        values |= more | priors.coefficient_arrays()
        sigma2 = np.array([variance.start(value) for value in best.sigma2])
        start, spatial = {"sigma2": sigma2} | self._covariance_start(best), {}
        for name, bounds in self._ranges().items():
            separate = name == "rho" and bool(process.rho_labels)
            part = SimpleNamespace(variable=name, bounds=bounds, labels=separate, size=len(bounds))
            spatial[name], _ = Spatial.of(part, priors[name])
            lower, upper = np.array([support(priors[name], *ends) for ends in bounds]).T
            values[f"{name}_lower"] = lower if separate else lower[0]
            values[f"{name}_upper"] = upper if separate else upper[0]
            # A transform puts a bound at infinity, so the start stays a little way inside.
            room = (upper - lower) / (20 if separate else 2 * len(process.design.y))
            start[name] = np.clip(getattr(best, name), lower + room, upper - room)
        values |= self._whitening(values, self.point(values, start | {"beta": values["mean"]}))
        start["beta"] = values["centre"]
        families = [(j, priors[entry.name]) for j, entry in enumerate(self.sds)]
        kind = WithPriors(
            spatial.get("rho"),
            None if process.separate else variance,
            spatial.get("rho_group"),
            bool(self.partials),
            bool(self.weights),
            priors.other_coefficients(),
            tuple((j, p) for j, p in families if p.family not in ("HalfNormal", "Flat")),
        )
        values["ends"] = np.cumsum([0, *(len(start[name]) for name in kind.variables)])
        return Program(kind, values), {name: start[name] for name in kind.variables}

    def _covariance_start(self, best: Point) -> dict[str, np.ndarray]:
        roots = self.process.effects.roots(self.process.marginal.components(best.roots))
        least = 0.3 * np.sqrt(best.sigma2.mean() / self.process.errors.sizes.mean())
        sds = [max(np.linalg.norm(roots[entry.row]), least) / entry.unit for entry in self.sds]
        start = {"group_sd": np.array(sds)}
        if self.partials:
            rests = [np.linalg.norm(roots[e.row[e.row >= e.place]]) + least for e in self.partials]
            start["group_partial"] = (1 + roots[[e.place for e in self.partials]] / rests) / 2
        if self.weights:
            start["group_weight"] = np.array([0.9 * roots[e.place] / e.unit for e in self.weights])
        return start

    def _whitening(self, values: Mapping[str, Any], x: np.ndarray) -> dict[str, np.ndarray]:
        """The centre and axes of beta's posterior, given the other parameters at x."""
        process, marginal = self.process, self.process.marginal
        point, k = marginal.split(x), len(process.triangle)
        top = marginal.at(point, marginal.components(point.roots)).top
        change, origin = process.change[:k, :k], process.shift[:k]
        weights = values["normal"] / (values["fixed"] + values["scaled"] * point.sigma2.mean())
        rows = values["rows"] @ change
        precision = top[:k, :k] + rows.T @ (weights[:, None] * rows)
        pull = top[:k, k] + (weights * (values["mean"] - values["rows"] @ origin)) @ rows
        precisions, turn = np.linalg.eigh(precision)
        size = np.exp(np.log(np.abs(np.diag(change))).sum() / max(k, 1))
        return {
            "centre": origin + change @ np.linalg.solve(precision, pull),
            "axes": change @ turn / size,
            "precisions": precisions / size**2,
            "triangle": process.triangle,
            "least_squares": origin,
        }

    def point(self, values: Mapping[str, Any], parts: Mapping[str, np.ndarray]) -> np.ndarray:
        """The flat `Point` at which the graph's variables have these values."""
        triangle = self.process.triangle
        white = triangle @ (parts["beta"] - self.process.shift[: len(triangle)])
        roots = covariance_roots(dict(parts), lambda name, _: values[name])
        rho, between = (parts.get(name, np.zeros(0)) for name in ("rho", "rho_group"))
        return np.concatenate([white, rho, parts["sigma2"], roots, between])
