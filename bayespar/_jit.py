"""Compile with Numba, keeping the machine code on disk wherever there is a place to write it."""

from collections.abc import Callable
from typing import Any

import numba


def jit(signature: object = None, **options: object) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit(**options)`, or with a signature `numba.cfunc(signature, **options)`.

    With a read-only install and home, each process compiles the function again.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        def compiled(cache: bool) -> Any:
            if signature is None:
                return numba.njit(cache=cache, **options)(function)
            return numba.cfunc(signature, cache=cache, **options)(function)

        try:
            return compiled(cache=True)
        except RuntimeError:
            # Numba's sign that no folder can be written. Any other fault is raised again below.
            return compiled(cache=False)

    return decorate
