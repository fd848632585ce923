import os
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pytest

import bayespar as bp
from bayespar import _parallel
from bayespar._parallel import each_result, run_tasks


def processes(count=2):
    return ProcessPoolExecutor(count, get_context("spawn"))


@pytest.fixture(scope="module")
def pool():
    with processes() as executor:
        yield executor


@pytest.fixture(params=["here", "threads", "processes"])
def executor(request):
    with ThreadPoolExecutor(3) as threads:
        if request.param == "processes":
            yield request.getfixturevalue("pool")
        else:
            yield threads if request.param == "threads" else None


class Counted:
    """Leaves a line in a file whenever a process unpickles it."""

    def __init__(self, path):
        self.path = path

    def __setstate__(self, state):
        self.path = state["path"]
        with open(self.path, "a") as file:
            print(os.getpid(), file=file)


def times(factor, item):
    return factor * item


def whose(_, item):
    time.sleep(0.01)
    return os.getpid()


def fail_at(bad, item):
    if item == bad:
        raise bp.InputError(f"Item {item} is bad.")


def doubt(_, item):
    warnings.warn(f"Doubt {item % 2}", bp.SpatialWarning, stacklevel=1)


def alone(lock, item):
    if free := lock.acquire(blocking=False):
        time.sleep(0.002)
        lock.release()
    return free


def die_once(marker, item):
    if item == 30 and not marker.exists():
        marker.touch()
        os._exit(1)
    return item, os.getpid()


def test_results_come_back_in_the_order_of_the_items(executor):
    assert run_tasks(times, 3, range(500), executor=executor) == list(range(0, 1500, 3))
    assert run_tasks(times, 3, [], executor=executor) == []


def test_an_error_in_a_task_reaches_the_caller(executor):
    with pytest.raises(bp.InputError, match="Item 7"):
        run_tasks(fail_at, 7, range(20), executor=executor)


def test_warnings_in_tasks_reach_the_caller(executor):
    with pytest.warns(bp.SpatialWarning) as caught:
        run_tasks(doubt, None, range(20), executor=executor)
    assert {str(warning.message) for warning in caught} == {"Doubt 0", "Doubt 1"}


def test_each_worker_unpickles_the_shared_object_once(pool, tmp_path):
    used = run_tasks(whose, Counted(tmp_path / "log"), range(60), executor=pool)
    assert sorted(map(int, (tmp_path / "log").read_text().split())) == sorted(set(used))


@pytest.mark.parametrize("spoil", [Path.unlink, lambda path: path.write_bytes(b"other")])
def test_workers_that_cannot_read_the_shared_file_get_it_with_their_tasks(pool, monkeypatch, spoil):
    submit = pool.submit

    def from_afar(function, batch):
        if (path := Path(batch.parcel.path)).is_file():
            spoil(path)
        return submit(function, batch)

    monkeypatch.setattr(pool, "submit", from_afar)
    text = repr(spoil)
    assert run_tasks(times, text, range(9), executor=pool) == [text * i for i in range(9)]


def test_quick_tasks_travel_in_batches(pool, monkeypatch):
    submit, sizes = pool.submit, []
    monkeypatch.setattr(pool, "submit", lambda f, b: sizes.append(len(b.items)) or submit(f, b))
    run_tasks(times, 2, range(5000), executor=pool)
    assert sum(sizes) == 5000
    assert len(sizes) < 250


def test_threads_never_run_two_tasks_at_once():
    with ThreadPoolExecutor(4) as threads:
        assert all(run_tasks(alone, threading.Lock(), range(40), executor=threads))


def test_a_caller_that_stops_early_leaves_the_rest_unrun():
    seen = []
    with ThreadPoolExecutor(1) as threads:
        results = each_result(list.append, seen, range(1000), executor=threads)
        next(results)
        results.close()
    assert 0 < len(seen) < 10


def test_a_broken_pool_keeps_its_finished_work_and_the_rest_is_done_here(tmp_path, monkeypatch):
    monkeypatch.setattr(_parallel, "_BATCH_SECONDS", 0)
    with processes(1) as broken, pytest.warns(bp.SpatialWarning, match="worker died"):
        results = run_tasks(die_once, tmp_path / "marker", range(50), executor=broken)
    assert [item for item, _ in results] == list(range(50))
    assert [pid == os.getpid() for _, pid in results] == [False] * 30 + [True] * 20


@pytest.mark.parametrize("given", [4, "dask", ProcessPoolExecutor])
def test_what_is_no_executor_is_refused(given):
    with pytest.raises(bp.InputError, match="neither"):
        run_tasks(times, 1, [1], executor=given)


@pytest.mark.slow
def test_dask_replaces_a_killed_worker_and_gives_it_the_shared_object(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    quiet = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **local, **quiet) as cluster,
        distributed.Client(cluster) as client,
    ):
        used = run_tasks(whose, Counted(tmp_path / "log"), range(200), executor=client)
        assert sorted(map(int, (tmp_path / "log").read_text().split())) == sorted(set(used))
        assert len(set(used)) == 2
        assert run_tasks(times, 2, range(9), executor=client.get_executor())[-1] == 16
        with pytest.raises(bp.InputError, match="Item 7"):
            run_tasks(fail_at, 7, range(20), executor=client)

        # With one worker left, every copy of the shared object dies with it.
        cluster.scale(1)
        while len(client.nthreads()) > 1:
            time.sleep(0.05)
        results = run_tasks(die_once, tmp_path / "marker", range(50), executor=client)
        assert [item for item, _ in results] == list(range(50))
        assert len({pid for _, pid in results} - {os.getpid()}) == 2
        assert not [name for name in cluster.scheduler.worker_plugins if "bayespar" in name]
