"""Keep BLAS to one thread on small problems."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_SMALL = 20_000


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be found)

    return ThreadpoolController()


def blas_threads(units: int) -> AbstractContextManager[Any]:
    """On small matrices a second thread gains nothing, and on a busy machine it costs tenfold."""
    return _controller().limit(limits=1, user_api="blas") if units < _SMALL else nullcontext()
