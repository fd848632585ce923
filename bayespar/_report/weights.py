"""Weights in words."""

from bayespar._errors import examples
from bayespar._weights import Weights


def describe_weights(weights: Weights) -> dict[str, str]:
    """The counts of `Weights.describe`, with the islands and the ids by name."""
    lines = {}
    for label, value in weights.describe().items():
        text = ("yes" if value else "no") if isinstance(value, bool) else f"{round(value, 2):,}"
        lines[str(label).capitalize()] = text
    if len(islands := weights.islands):
        lines["Islands"] += f" ({examples(islands, len(islands), most=10)})"
    key = f", from the column {weights.ids.name}" if weights.ids.name else ""
    ids = examples(weights.ids, weights.n) + key
    return lines | {"Ids": "none: matched by position" if weights.positional else ids}
