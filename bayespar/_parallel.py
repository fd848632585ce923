"""Independent tasks, run in this process, on a `concurrent.futures` executor or on Dask."""

import hashlib
import os
import pickle
import queue
import sys
import tempfile
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from bayespar._errors import InputError, SpatialWarning, collecting_warnings, warn
from bayespar._progress import progress

Task = Callable[[Any, Any], Any]

_BATCH_SECONDS = 0.25
"""Long enough to hide the cost of a message, and short enough to lose little to a kill."""
_KEPT = 2

# Python's warning filters belong to the whole process, so it runs one task at a time, however many
# threads it has.
_lock = threading.RLock()
_unpacked: dict[str, Any] = {}


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@dataclass(frozen=True)
class _Parcel:
    """What all tasks share: the object itself, its pickle, or where a worker finds the pickle."""

    digest: str = ""
    content: Any = None
    path: str = ""
    plugin: str = ""

    def unpack(self) -> Any:
        """The shared object, unpickled once in each process."""
        if not self.digest:
            return self.content
        if self.digest not in _unpacked:
            payload = self._fetch()
            # On another machine the same path may be missing, or be somebody else's file.
            if hashlib.sha256(payload).hexdigest() != self.digest:
                raise _OutOfReach
            if len(_unpacked) >= _KEPT:
                del _unpacked[next(iter(_unpacked))]
            _unpacked[self.digest] = pickle.loads(payload)
        return _unpacked[self.digest]

    def _fetch(self) -> bytes:
        if self.plugin:
            from distributed import get_worker

            return get_worker().plugins[self.plugin].payload  # type: ignore[attr-defined]
        try:
            return self.content or Path(self.path).read_bytes()
        except OSError:
            return b""


class _OutOfReach(Exception):
    """A worker cannot read the shared file, so the pickle must travel with the tasks."""


@dataclass(frozen=True)
class _Route:
    """How to reach the workers. `width` counts them, and `direct` needs no shared disk."""

    submit: Callable[..., Any]
    width: Callable[[], int]
    parcel: _Parcel
    direct: _Parcel


class _Batch:
    """Some items to work on. It is opaque, as Dask would look for its keys inside a plain list."""

    def __init__(self, function: Task, parcel: _Parcel, items: list[Any]) -> None:
        self.function, self.parcel, self.items = function, parcel, items
        self.sender = os.getpid()


@contextmanager
def _other_warnings(sender: int) -> Iterator[list[warnings.WarningMessage]]:
    """Record the warnings of other libraries, which would be lost in a worker process.

    Recording takes over the whole process's warnings, so it is never done in the caller's own.
    """
    if os.getpid() == sender:
        yield []
        return
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        yield caught


def _work(batch: _Batch) -> tuple[list[Any], float, list[tuple[str, type[Warning]]]]:
    """On a worker: the results, the seconds that each took, and the warnings to pass back."""
    with _lock, collecting_warnings() as said, _other_warnings(batch.sender) as caught:
        shared = batch.parcel.unpack()
        start = time.perf_counter()
        results = [batch.function(shared, item) for item in batch.items]
        seconds = (time.perf_counter() - start) / len(results)
    ours: list[tuple[str, type[Warning]]] = [(message, SpatialWarning) for message in said]
    return results, seconds, ours + [(str(w.message), w.category) for w in caught]


def _is_dask(executor: Any) -> bool:
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)


@contextmanager
def _dask_route(client: Any, payload: bytes, digest: str) -> Iterator[_Route]:
    from distributed import WorkerPlugin

    # The scheduler hands a plugin to every worker that joins. Scattered data would die with the
    # workers that hold it, and would draw all the tasks to them.
    class Shared(WorkerPlugin):
        def __init__(self, payload: bytes) -> None:
            self.payload = payload

    parcel = _Parcel(digest, plugin=f"bayespar-{uuid.uuid4().hex}")
    client.register_plugin(Shared(payload), name=parcel.plugin)
    try:
        submit = partial(client.submit, pure=False)
        yield _Route(submit, lambda: len(client.nthreads()), parcel, parcel)
    finally:
        # A cluster that has gone, or a worker that is dying, must not cost the finished results.
        with suppress(Exception):
            client.unregister_worker_plugin(parcel.plugin)


@contextmanager
def _route(executor: Any, shared: Any) -> Iterator[_Route]:
    if isinstance(executor, ThreadPoolExecutor):
        parcel = _Parcel(content=shared)
        yield _Route(executor.submit, lambda: 1, parcel, parcel)
        return
    payload = pickle.dumps(shared, pickle.HIGHEST_PROTOCOL)
    digest = hashlib.sha256(payload).hexdigest()
    if _is_dask(executor):
        with _dask_route(executor, payload, digest) as route:
            yield route
        return
    # An executor cannot address one worker, but each worker can read a file once.
    with tempfile.TemporaryDirectory(prefix="bayespar-", ignore_cleanup_errors=True) as folder:
        path = Path(folder) / "shared"
        path.write_bytes(payload)
        width = getattr(executor, "_max_workers", None) or 64
        parcels = _Parcel(digest, path=str(path)), _Parcel(digest, payload)
        yield _Route(executor.submit, lambda: width, *parcels)


def _remotely(
    function: Task, route: _Route, items: list[Any], waiting: deque[int], caught: list[Any]
) -> Iterator[tuple[int, Any]]:
    """Keep every worker supplied. If the executor breaks, what is unfinished stays in `waiting`."""
    running: dict[Any, list[int]] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    parcel, size, broken, counted = route.parcel, 1, False, -float("inf")
    try:
        while True:
            if time.monotonic() - counted > 2:
                slots, counted = 2 * max(route.width(), 1), time.monotonic()
            while waiting and not broken and len(running) < slots:
                # Batches shrink towards the end, so that the workers finish together.
                count = max(min(size, len(waiting) // slots), 1)
                places = [waiting.popleft() for _ in range(count)]
                try:
                    future = route.submit(
                        _work, _Batch(function, parcel, [items[i] for i in places])
                    )
                except BrokenExecutor:
                    waiting.extend(places)
                    broken = True
                else:
                    running[future] = places
                    future.add_done_callback(finished.put)
            if not running:
                return
            try:
                future = finished.get(timeout=1)
            except queue.Empty:
                continue
            places = running.pop(future)
            try:
                results, seconds, more = future.result()
            except (_OutOfReach, BrokenExecutor) as error:
                waiting.extend(places)
                parcel, broken = route.direct, broken or isinstance(error, BrokenExecutor)
                continue
            size = min(max(int(_BATCH_SECONDS / max(seconds, 1e-9)), 1), 4 * size)
            caught += more
            yield from zip(places, results, strict=True)
    finally:
        for future in running:
            with suppress(Exception):
                future.cancel()


def each_result(
    function: Task, shared: Any, items: Iterable[Any], *, executor: Any = None
) -> Generator[tuple[int, Any]]:
    """Yield (i, function(shared, items[i])) as the tasks finish. Close it to cancel the rest."""
    if not (executor is None or isinstance(executor, Executor) or _is_dask(executor)):
        raise InputError(
            f"executor={executor!r} is neither a concurrent.futures executor nor a Dask client. "
            "Pass one such as ProcessPoolExecutor(4) or distributed.Client(cluster), or None."
        )
    items = list(items)
    waiting = deque(range(len(items)))
    caught: list[tuple[str, type[Warning]]] = []
    if executor is not None and items:
        with _route(executor, shared) as route:
            yield from _remotely(function, route, items, waiting, caught)
    if executor is not None and waiting:
        warn(
            f"A worker died and broke the executor. Finished work is kept, and the other "
            f"{len(waiting):,} tasks run in this process. A Dask cluster replaces its workers."
        )
    for place in sorted(waiting):
        with _lock:
            result = function(shared, items[place])
        yield place, result
    for message, category in dict.fromkeys(caught):
        if category is SpatialWarning:
            warn(message)
        else:
            warnings.warn(message, category, skip_file_prefixes=(str(Path(__file__).parent),))


def run_tasks(
    function: Task,
    shared: Any,
    items: Iterable[Any],
    *,
    executor: Any = None,
    label: str = "",
    progressbar: bool = True,
) -> list[Any]:
    """[function(shared, item) for item in items], here or on an executor or a Dask client.

    `function` must be importable. `shared` reaches each worker once and stays there, with whatever
    it caches. An exception in a task is raised here, and so is each distinct warning.
    """
    items = list(items)
    results: list[Any] = [None] * len(items)
    with (
        progress(label or "Tasks", len(items), progressbar) as advance,
        closing(each_result(function, shared, items, executor=executor)) as finished,
    ):
        for place, result in finished:
            results[place] = result
            advance()
    return results
