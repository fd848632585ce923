"""Progress of long steps, on standard error or in a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_QUIET_SECONDS = 2.0
_WANTED = ContextVar("progress is wanted", default=True)


def notice(message: str) -> None:
    """Say what is about to take time."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def showing(wanted: bool) -> Iterator[None]:
    """Unless `wanted`, no step within shows its progress."""
    token = _WANTED.set(wanted and _WANTED.get())
    try:
        yield
    finally:
        _WANTED.reset(token)


@contextmanager
def progress(
    label: str, total: int | None = None, show: bool = True
) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step. Work that ends quickly shows nothing."""
    start = last = time.monotonic()
    done, shown, show = 0, False, show and _WANTED.get()
    redraws = sys.stderr.isatty() or "ipykernel" in sys.modules

    def draw() -> None:
        count = f"{done:,}" if total is None else f"{done:,} of {total:,}"
        line = f"{label}: {count} done, {time.monotonic() - start:.0f} s"
        print(f"\r{line}" if redraws else line, end="" if redraws else "\n", file=sys.stderr)
        sys.stderr.flush()

    def advance() -> None:
        nonlocal done, last, shown
        done += 1
        if show and time.monotonic() - last > (0.5 if shown and redraws else _QUIET_SECONDS):
            last, shown = time.monotonic(), True
            draw()

    try:
        yield advance
    finally:
        if shown and redraws:
            draw()
            print(file=sys.stderr)
