"""Operations on whole numbers and truth values that give what they would on real numbers.

NumPy's integers wrap around and its truth values add up to True, yet floats alone will not do:
they round huge ids, name a level 1.0, and take no `&`. So an operation is done both ways, and
the whole result stands wherever it is right.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayespar._columns import as_floats, holds_numbers, without_categories

_EXACT_UP_TO = 2.0**53
_WRAPPED_BY = 2.0**63
_ARRAYS = (pd.Series, np.ndarray, np.generic)


def as_on_reals(operation: Callable[..., object], operands: Sequence[object]) -> object:
    """operation(*operands), free of overflow and of the operands' types."""
    reals = [as_real(operand) for operand in operands]
    if all(real is operand for real, operand in zip(reals, operands, strict=True)):
        return operation(*operands)
    try:
        whole = operation(*operands)
    except (TypeError, ValueError, AttributeError, ArithmeticError):
        return operation(*reals)
    if (exact := _floats(whole)) is None:
        return whole
    try:
        real = operation(*reals)
    except Exception:
        return whole
    if (rounded := _floats(real)) is None or rounded.shape != exact.shape:
        return whole
    if np.allclose(exact, rounded, rtol=1e-12, atol=0, equal_nan=True):
        return whole
    huge = any(map(_is_huge, operands))
    return whole if huge and not (np.abs(exact - rounded) >= _WRAPPED_BY).any() else real


def as_real(value: object) -> object:
    """Whole numbers and truth values as floats, a categorical as its values, and the rest as is."""
    if isinstance(value, list | tuple):
        parts = [as_real(part) for part in value]
        changed = any(new is not old for new, old in zip(parts, value, strict=True))
        return (parts if isinstance(value, list) else tuple(parts)) if changed else value
    if isinstance(value, pd.Series) and value.dtype != np.float64:
        plain = without_categories(value) if value.dtype == "category" else value
        if holds_numbers(plain):
            return pd.Series(as_floats(plain), value.index, name=value.name)
        return plain
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biu":
        return value.astype(float)
    return value


def as_count(value: object) -> object:
    """Truth values as 0 and 1, for a sum or a difference."""
    truths = isinstance(value, _ARRAYS) and value.dtype == bool
    return value.astype(np.int64) if truths else value  # type: ignore[attr-defined]


def _floats(value: object) -> np.ndarray | None:
    if isinstance(value, dict):
        value = pd.DataFrame(value) if all(map(np.ndim, value.values())) else None
    if isinstance(value, pd.Series):
        return as_floats(value) if holds_numbers(value) else None
    if isinstance(value, np.ndarray | np.generic | pd.DataFrame | int | float):
        array = np.asarray(value)
        return array.astype(float) if array.dtype.kind in "biuf" else None
    return None


def _is_huge(value: object) -> bool:
    if as_real(value) is value:
        return False
    numbers = _floats(as_real(value))
    return numbers is not None and bool((np.abs(numbers) >= _EXACT_UP_TO).any())
