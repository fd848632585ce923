"""Time and peak memory of building and reading weights, and of reading tables.

    python tests/benchmarks/reading.py [--sizes 100000 1000000] [--only GAL]

Each case runs in a fresh process. Its memory is the peak above what that process held once its
imports and inputs were loaded.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from math import isqrt
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import scipy.spatial  # noqa: F401  (so that no case is charged for the import)

from bayespar import Weights, read_table
from bayespar._weights import align

CASES = {
    "8 nearest": lambda xy, folder: Weights.knn(xy, 8),
    "Delaunay": lambda xy, folder: Weights.delaunay(xy),
    "distance band": lambda xy, folder: Weights.distance(xy, np.sqrt(2 / len(xy))),
    "queen grid": lambda xy, folder: Weights.grid(isqrt(len(xy)), isqrt(len(xy)), "queen"),
    "GAL": lambda xy, folder: Weights.read(folder / "w.gal"),
    "GAL, matched by id": lambda xy, folder: align(
        Weights.read(folder / "w.gal"), pd.RangeIndex(len(xy))[::-1]
    ),
    "GWT": lambda xy, folder: Weights.read(folder / "w.gwt"),
    "Matrix Market": lambda xy, folder: Weights.read(folder / "w.mtx"),
    "edge list": lambda xy, folder: Weights.read(folder / "w.csv"),
    "CSV table": lambda xy, folder: read_table(folder / "table.csv", id="id"),
    "Parquet table": lambda xy, folder: read_table(folder / "table.parquet", id="id"),
}


def points(n):
    return np.random.default_rng(0).random((n, 2))


def prepare(n, folder):
    """Write six neighbours per unit in each format, and a table of eight columns."""
    ids = pd.Index(np.arange(n), name="id").astype("str").str.zfill(8)
    weights = Weights(Weights.knn(points(n), 6), ids)
    for suffix in ("gal", "gwt", "mtx", "csv"):
        weights.write(folder / f"w.{suffix}")
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(n, 6)).round(6), index=ids).add_prefix("x")
    table["region"] = rng.choice(["north", "south", "east", "west"], n)
    table.to_csv(folder / "table.csv")
    table.to_parquet(folder / "table.parquet")


def measure(case, n, folder):
    xy, held = points(n), psutil.Process().memory_info().rss
    start = time.perf_counter()
    CASES[case](xy, folder)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, (peak * (1 if sys.platform == "darwin" else 1024) - held) / 1e6


def isolated(function, *arguments):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    print("| Case | Units | Seconds | Peak MB |\n|---|---|---|---|")
    for n in options.sizes:
        with tempfile.TemporaryDirectory() as name:
            isolated(prepare, n, Path(name))
            for case in options.only:
                seconds, megabytes = isolated(measure, case, n, Path(name))
                print(f"| {case} | {n:,} | {seconds:.2f} | {megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    main()
