"""What a report says of the command that made it."""

import shlex
from argparse import Namespace

from bayespar._report.sources import Sources, file_facts
from bayespar.cli.flags import flag, given
from bayespar.cli.inputs import weights_sources
from bayespar.cli.rules import kind_of

_WEIGHTS = {
    "weights": "Weights",
    "error_weights": "Errors' weights",
    "durbin_weights": "Durbin weights",
    "group_weights": "Groups' weights",
}
_BUILDING = (
    *("coords", "symmetric", "snap", "decay", "times", "window", "ties", "power", "values"),
    *("positions", "add_islands", "subset"),
)


def command_line(args: Namespace) -> tuple[str, str]:
    return "Command", shlex.join(["bayespar", *args.argv])


def _typed(name: str, value: object) -> str:
    if value is True:
        return flag(name)
    return f"{flag(name)} {','.join(value) if isinstance(value, list) else value}"


def sources_of(args: Namespace, path: str) -> Sources:
    """The table and the weights, each by its file or its rule."""
    each = []
    for key, source in weights_sources(args, _WEIGHTS).items():
        name, _, part = key.partition(":")
        each.append((f"{_WEIGHTS[name]} {part}".strip(), source))
    each += [(f"Weights in {period}", source) for period, source in args.period_weights or ()]
    weights = []
    for label, source in each:
        if kind_of(source) == "file":
            weights += file_facts(f"{label}, from", source)
        else:
            weights.append((f"{label}, by rule", source))
    flags = [_typed(name, value) for name, value in given(args, _BUILDING).items()]
    if args.geographic is not None:
        flags.append("--geographic" if args.geographic else "--planar")
    weights += [("Flags", " ".join(flags))] * bool(flags)
    return Sources([*file_facts("File", path), command_line(args)], weights)
