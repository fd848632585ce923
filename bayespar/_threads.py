"""Settings that belong to the whole process, changed safely from any thread."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_SMALL = 20_000
_GRAPHS, _COUNT = threading.RLock(), threading.Lock()
_limit, _holders = ExitStack(), 0


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be found)

    return ThreadpoolController()


@contextmanager
def blas_threads(units: int) -> Iterator[None]:
    """On small matrices a second thread gains nothing, and on a busy machine it costs tenfold.

    The first caller sets the limit and the last one lifts it.
    """
    global _holders
    if units >= _SMALL:
        yield
        return
    with _COUNT:
        if not _holders:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _COUNT:
            _holders -= 1
            if not _holders:
                _limit.close()


@contextmanager
def building_graphs() -> Iterator[None]:
    """Build graphs one thread at a time, in double precision, whatever PyTensor is set to.

    With no C compiler named, small graphs are interpreted, which starts at once.
    """
    import pytensor

    with _GRAPHS, pytensor.config.change_flags(cxx="", floatX="float64"):
        yield
