"""Weights that memory cannot hold are counted and refused, not built."""

import subprocess
import sys

import pytest

UNDER_A_CAP = """
import pathlib, resource
import geopandas, numpy as np, shapely
from bayespar import InputError, Weights

def read(name, text, **options):
    pathlib.Path(name).write_text(text)
    try:
        return Weights.read(name, **options)
    finally:
        pathlib.Path(name).unlink()

resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
xy = np.random.default_rng(0).random((300_000, 2))
few = xy[:15_000]
banner = "%%MatrixMarket matrix coordinate real general\\n"
for name, build in {
    "band": lambda: Weights.distance(few, 2),
    "band on a large map": lambda: Weights.distance(xy, 0.3),
    "band to a far point": lambda: Weights.distance(np.vstack([few, [99, 99]])),
    "inverse distance": lambda: Weights.distance(few, power=1),
    "k": lambda: Weights.knn(few, 14_000),
    "ties": lambda: Weights.knn(0 * few, 1, ties="keep"),
    "one location": lambda: Weights.delaunay(0 * few),
    "grid": lambda: Weights.grid(7000, 7000),
    "series": lambda: Weights.series(49_000_000),
    "overlaps": lambda: Weights.contiguity(geopandas.GeoSeries(shapely.box(*few.T, 2, 2))),
    "block": lambda: Weights.block(np.arange(300_000) % 10),
    "kernel": lambda: Weights.kernel(xy, 0.3),
    "adaptive kernel": lambda: Weights.kernel(few, k=14_000),
    "order through a hub": lambda: Weights.knn(0 * few, 1, symmetric=True).higher_order(2),
    "header": lambda: read("w.mtx", banner + "49000000 49000000 1\\n1 2 1\\n"),
    "full matrix": lambda: read("w.csv", ("0," * 9999 + "1\\n") * 10_000),
    "row number": lambda: read("w.gwt", "1 49000000 1\\n", positions=1),
}.items():
    try:
        build()
    except InputError as error:
        assert "limit" in str(error), (name, error)
    else:
        raise SystemExit(f"{name} was built")
assert Weights.distance(few[:1000], 2).sparse.nnz == 999_000
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_what_does_not_fit_in_three_gigabytes_is_refused(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
