"""The one error and the one warning that users meet."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from numbers import Integral
from pathlib import Path


class InputError(ValueError):
    """Input that cannot give a right answer. The message names the cause and the remedy."""

    __module__ = "bayespar"


class SpatialWarning(UserWarning):
    """A warning about a result: non-convergence, a bound, an approximation, dropped units."""

    __module__ = "bayespar"


_collected: ContextVar[list[str] | None] = ContextVar("collected_warnings", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather the messages given to `warn` inside the block, instead of raising them.

    Unlike `warnings.catch_warnings`, it leaves other threads alone. The innermost block gets them.
    """
    said: list[str] = []
    token = _collected.set(said)
    try:
        yield said
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Raise a `SpatialWarning` that points at the caller's own line, unless it is collected."""
    if (said := _collected.get()) is not None:
        said.append(message)
    else:
        warnings.warn(message, SpatialWarning, skip_file_prefixes=(str(Path(__file__).parent),))


def examples(values: Iterable[object], total: int | None = None, most: int = 5) -> str:
    """List the first few values for a message: `a, b, c and 7 more`."""
    shown = list(values) if total is None else list(islice(values, most))
    rest = (len(shown) if total is None else total) - most
    return ", ".join(map(str, shown[:most])) + (f" and {rest:,} more" if rest > 0 else "")


def choose(name: str, value: object, options: Iterable[object], fault: str = "unknown") -> None:
    """Refuse an argument that is not one of its options."""
    allowed = list(options)
    if not any(type(value) is type(option) and value == option for option in allowed):
        raise InputError(
            f"{name}={value!r} is {fault}. Use one of {', '.join(map(repr, allowed))}."
        )


def require_count(name: str, value: object, least: int) -> None:
    """Refuse an argument that is not a whole number, or is too small."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name}={value!r} must be a whole number of at least {least}.")
