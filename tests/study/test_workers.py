"""Studies on real worker processes, all on the loopback address."""

import json
import multiprocessing
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack

import pandas as pd
import pytest

import bayespar as bp
from tests.studies.common import lattice

pytestmark = pytest.mark.slow
SPAWN = multiprocessing.get_context("spawn")


def study():
    data, weights = lattice(6)
    models = {"car": bp.CAR("y ~ X", data, weights), "lag": bp.SpatialLag("y ~ X", data, weights)}
    truth = {"Intercept": 1, "X": -1, "rho": 0.5, "sigma2": 2}
    return bp.Study(models["car"], truth, models, 120, random_seed=1)


def run(path):
    study().run(checkpoint=path, progressbar=False)


@pytest.fixture(scope="module")
def check():
    expected = study().run()

    def identical(result):
        pd.testing.assert_frame_equal(result.estimates, expected.estimates, check_exact=True)
        pd.testing.assert_frame_equal(result.fits, expected.fits, check_exact=True)

    return identical


def lines(path):
    return path.read_bytes().count(b"\n") if path.exists() else 0


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def run_and_kill(executor, path, kill):
    """Run the study, and call `kill` once it is under way."""

    def watch():
        wait_until(lambda: lines(path) > 5)
        kill()
        return lines(path)

    with ThreadPoolExecutor(1) as threads:
        done = threads.submit(watch)
        result = study().run(executor, checkpoint=path)
    assert done.result() < lines(path) == 121
    return result


def test_a_pool_of_processes_gives_identical_results_even_if_it_breaks(check, tmp_path):
    with ProcessPoolExecutor(2, SPAWN) as pool:
        check(study().run(pool))
        with pytest.warns(bp.SpatialWarning, match="worker died"):
            check(run_and_kill(pool, tmp_path / "file", next(iter(pool._processes.values())).kill))


def test_a_study_that_is_killed_resumes_in_another_process(check, tmp_path):
    path = tmp_path / "file"
    process = SPAWN.Process(target=run, args=(path,))
    process.start()
    try:
        wait_until(lambda: lines(path) > 5)
    finally:
        process.kill()
        process.join()
    assert lines(path) < 121
    check(study().run(checkpoint=path))


def test_a_dask_cluster_started_from_the_command_line_survives_a_killed_worker(check, tmp_path):
    distributed = pytest.importorskip("distributed")
    address = tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *local]
            process = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0", "--scheduler-file", address)
        wait_until(lambda: address.exists() and address.read_text().rstrip().endswith("}"))
        scheduler = json.loads(address.read_text())["address"]
        own = ["--no-nanny", "--nthreads", "2", "--local-directory", tmp_path]
        workers = [start("worker", scheduler, *own) for _ in range(2)]
        client = stack.enter_context(distributed.Client(scheduler))
        client.wait_for_workers(2, timeout=300)
        check(run_and_kill(client, tmp_path / "file", workers[0].kill))
        assert len(client.nthreads()) == 1
