"""Which flags the user gave, and the refusal of those that would do nothing."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

from bayespar._errors import InputError


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The flags among these that the user gave."""
    found = {name: getattr(args, name, None) for name in names}
    return {name: value for name, value in found.items() if value is not None}


def refuse_flags(args: Namespace, names: Iterable[str], reason: str) -> None:
    """A flag that would do nothing is more likely a mistake than a wish."""
    if unused := given(args, names):
        raise InputError(f"{flag(next(iter(unused)))} {reason}.")
