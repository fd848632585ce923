"""The caller's own functions and values, which a formula is given through `context=`."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Self

import cloudpickle
import numpy as np
import pandas as pd

from bayespar._columns import settle
from bayespar._errors import InputError


class Context(Mapping[str, object]):
    """A mapping that can go to worker processes even if it holds lambdas or modules."""

    def __init__(self, given: Mapping[str, object] | None = None) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise InputError(
                f"context must be a mapping from names to functions and values, not "
                f'{type(given).__name__}. Write context={{"f": f}}.'
            )
        self._values = dict(given or {})

    def __getitem__(self, name: str) -> object:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __reduce__(self) -> tuple[Callable[[bytes], "Context"], tuple[bytes]]:
        return _unpickled, (cloudpickle.dumps(self._values),)

    def only(self, names: Iterable[str]) -> Self:
        """Those of `names` that are here, with values copied against later changes."""
        return type(self)({name: _private(self[name]) for name in names if name in self})

    def plain(self) -> dict[str, object]:
        """What a file may hold of this: plain values, and None in place of anything else."""
        return {name: value if is_plain(value) else None for name, value in self.items()}

    def columns_for(self, data: pd.DataFrame, names: Iterable[str]) -> dict[str, pd.Series]:
        """The Series among `names` that have the table's own index, in any order."""
        found = {}
        for name in names:
            value = self.get(name)
            if name in data.columns or not isinstance(value, pd.Series) or len(value) != len(data):
                continue
            if value.index.equals(data.index):
                found[name] = value
            elif value.index.is_unique and data.index.isin(value.index).all():
                found[name] = value.reindex(data.index)
        return found


def is_plain(value: object) -> bool:
    """Whether a value is a number or text, or a list, dict or array of them."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufU"
    if isinstance(value, dict):
        return all(map(is_plain, [*value, *value.values()]))
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return isinstance(value, str | int | float)


def _unpickled(payload: bytes) -> Context:
    return Context(cloudpickle.loads(payload))


def _private(value: object) -> object:
    if isinstance(value, pd.Series):
        return settle(value.copy())
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "f":
        return value.astype(float)
    data = isinstance(value, np.ndarray | pd.DataFrame | list | dict | set)
    return copy.deepcopy(value) if is_plain(value) else copy.copy(value) if data else value
