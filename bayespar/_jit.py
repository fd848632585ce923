"""Compile with Numba, keeping the machine code on disk wherever there is a place to write it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba.core import config, event

from bayespar._progress import notice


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


@contextmanager
def announce_compiling() -> Iterator[None]:
    """Say so, once, if Numba finds one of this package's loops missing from its cache."""

    class Listener(event.Listener):
        said = False

        def on_start(self, found: event.Event) -> None:
            module = getattr(getattr(found.data["dispatcher"], "py_func", None), "__module__", "")
            if not self.said and str(module).startswith("bayespar"):
                self.said = True
                place = config.CACHE_DIR or "the disk"
                notice(
                    "Compiling the loops for this kind of model, which takes some seconds. "
                    f"Later runs read them from {place}, if it can be written."
                )

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
