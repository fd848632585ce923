"""How weights were built, in words. Each phrase is a sentence without its full stop."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bayespar._weights.points import Points

UNKNOWN = "Links whose origin was not recorded"
MATRIX = "Links given as a matrix"
SERIES = "Each step of a series linked to the one before"

_SCALINGS = {
    "row": "row-standardised",
    "symmetric": "divided by the square roots of both units' row sums",
    "doubly": "scaled so that rows and columns sum to 1",
    "spectral": "divided by their largest eigenvalue",
    "none": "left unscaled",
}
_VALUES = {
    "weights": ", with its values as weights",
    "distances": ", weighted by the inverse of its distances",
    "links": "",
}


def number(value: float) -> str:
    """Up to six figures, and no exponent."""
    return np.format_float_positional(float(value), precision=6, fractional=False, trim="-")


def length(value: float, points: Points) -> str:
    """A distance, with its unit if that is known."""
    return number(value) + " km" * points.geographic


def metric(points: Points) -> str:
    return "great-circle distance" if points.geographic else "planar distance"


def inner(origin: str) -> str:
    """One phrase, to stand inside another."""
    named = origin.startswith(("Delaunay", "Gaussian", "Epanechnikov"))
    return origin if named else origin[0].lower() + origin[1:]


def scaled(origin: str, scale: str) -> str:
    return f"{origin}, then {_SCALINGS[scale]}"


def cut(origin: str, before: int, after: int) -> str:
    return origin if before == after else f"{origin}, then cut from {before:,} units to {after:,}"


def file(path: Path, meaning: str) -> str:
    """The file's name alone, since its folder means nothing on another machine."""
    return f"Links read from {path.name}{_VALUES[meaning]}"


def snapped(snap: float | None) -> str:
    return f", across gaps of up to {number(snap)}" if snap else ""


def contiguity(rule: str, snap: float | None) -> str:
    shared = "a point" if rule == "queen" else "a stretch of border"
    return f"{rule.capitalize()} contiguity (polygons that share {shared}){snapped(snap)}"


def _ranked(k: int, kind: str, points: Points, decay: float) -> str:
    which = f"{k:,} nearest {kind}s" if k > 1 else f"nearest {kind}"
    weighted = f", the l-th weighted by {number(decay)}^(l - 1)" if decay < 1 and k > 1 else ""
    return f"The {which} by {metric(points)}{weighted}"


def nearest(points: Points, k: int, decay: float, symmetric: bool, ties: str) -> str:
    text = _ranked(k, "neighbour", points, decay) + ", with ties kept" * (ties == "keep")
    return text + ", made symmetric" * bool(symmetric)


def earlier(points: Points, k: int, decay: float, window: object) -> str:
    within = "" if window is None else f", within a window of {window}".removesuffix(" 00:00:00")
    return _ranked(k, "earlier neighbour", points, decay) + within


def delaunay(points: Points, ties: str) -> str:
    where = "sphere" if points.geographic else "plane"
    return f"Delaunay triangulation on the {where}" + ", with ties kept" * (ties == "keep")


def band(points: Points, threshold: float | None, power: float, reach: float) -> str:
    """`reach` is the distance that was used, which may have been found from the points."""
    text = f"All pairs within a {metric(points)} of {length(reach, points)}"
    if not np.isfinite(reach):
        text = "All pairs"
    elif threshold is None:
        text += ", the least that leaves no islands"
    exponent = "" if power == 1 else f" to the power {number(power)}"
    inverse = "distance" if np.isfinite(reach) else metric(points)
    return text + f", weighted by inverse {inverse}{exponent}" * bool(power)


def grid(rows: int, cols: int, rule: str) -> str:
    return f"{rule.capitalize()} neighbours on a grid of {rows:,} by {cols:,} cells"


def kernel(points: Points, bandwidth: float | None, k: int | None, name: str) -> str:
    width = f"that adapts to take in each unit's {k or 0:,} nearest"
    width = width if bandwidth is None else f"of {length(bandwidth, points)}"
    return f"{name.capitalize()} kernel of {metric(points)}, with a bandwidth {width}"


def shared_border(geographic: bool, snap: float | None) -> str:
    unit = " in km" * geographic
    return f"Polygons weighted by the length of their shared border{unit}{snapped(snap)}"


def block(column: object, groups: int) -> str:
    which = "group" if column is None else f"value of {column}"
    return f"All pairs with the same {which} ({groups:,} block{'s' * (groups > 1)})"


def higher_order(origin: str, k: int, up_to: bool) -> str:
    return f"Neighbours of order {'up to' if up_to else 'exactly'} {k:,} in [{inner(origin)}]"


def combined(first: str, second: str, rule: str) -> str:
    a, b = f"[{inner(first)}]", f"[{inner(second)}]"
    if rule in ("sum", "union"):
        return f"The {rule} of {a} and {b}"
    return f"The links of {a} that are {'also' if rule == 'intersection' else 'not'} in {b}"


def by_period(each: Sequence[str]) -> str:
    """From the phrase of each distinct map of a panel."""
    if len(each) == 1:
        return f"{each[0]}, within each period"
    phrases = [inner(origin) for origin in dict.fromkeys(each)]
    rest = f"; and {len(phrases) - 3:,} more" if len(phrases) > 3 else ""
    return f"Links that differ between periods ({'; '.join(phrases[:3])}{rest})"
