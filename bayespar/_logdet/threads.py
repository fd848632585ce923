"""What lets several threads refine one approximation."""

from threading import RLock, local


class Lock:
    """A re-entrant lock whose copies, pickled or deep, are new locks."""

    def __init__(self) -> None:
        self._lock = RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


class Revisions(Lock):
    """A lock that also tells each thread whether the approximation has changed under it.

    A thread that maximised with a rough approximation must maximise again, even if it was
    another thread that made the correction.
    """

    def __init__(self) -> None:
        super().__init__()
        self._count, self._seen = 0, local()

    def report(self, changed: bool) -> bool:
        """Record a change, and say whether there was any since this thread last reported."""
        self._count += changed
        seen, self._seen.count = getattr(self._seen, "count", 0), self._count
        return seen != self._count
