"""Several directed matrices that share links, against dense determinants and eigenvalues."""

import numpy as np
import pytest
from scipy import sparse

import bayespar as bp
from bayespar._logdet import directed_determinant

POINTS = np.random.default_rng(8).random((300, 2))
NEAR, FEW = bp.Weights.delaunay(POINTS), bp.Weights.knn(POINTS, 3)
BACK = sparse.eye_array(60, k=-1, format="csr")
CASES = {
    "rows": ([NEAR.scaled(), FEW.scaled()], [0.7, 0.25]),
    "opposite signs": ([NEAR.scaled(), FEW.scaled()], [1.1, -0.3]),
    "unscaled": ([NEAR.scaled("none"), 100 * FEW.scaled("none")], [0.08, 1e-3]),
    "there and back": ([BACK, BACK.T], [0.3, 0.5]),
    "three": ([NEAR.scaled(), FEW.scaled(), FEW.scaled().T / 3], [0.3, 0.2, 0.1]),
}


def build(case, method="auto"):
    matrices = [sparse.csr_array(matrix) for matrix in CASES[case][0]]
    found = directed_determinant(matrices, [None] * len(matrices), method)
    return found, np.array([matrix.toarray() for matrix in matrices]), np.array(CASES[case][1])


def exact(matrices, point):
    return np.linalg.slogdet(np.eye(matrices.shape[1]) - np.tensordot(point, matrices, 1))[1]


@pytest.mark.parametrize("case", CASES)
def test_values_are_within_the_reported_error(case):
    found, matrices, centre = build(case)
    points = centre * np.random.default_rng(0).uniform(0.96, 1.04, (20, len(centre)))
    found.cover(points)
    errors = [abs(found.value(point) - exact(matrices, point)) for point in points]
    assert max(errors) <= found.error < 1e-3


@pytest.mark.parametrize("case", ["rows", "unscaled", "there and back"])
def test_the_region_is_valid_and_holds_what_is_always_safe(case):
    found, matrices, _ = build(case)
    radii, angles = matrices.sum(axis=2).max(axis=1), np.linspace(0, 2 * np.pi, 23)
    for v in np.column_stack([np.cos(angles), np.sin(angles)]) / radii:
        last = np.linalg.eigvals(np.tensordot(v, matrices, 1)).real.max()
        assert 0.99 * last <= found.gauge(v) <= np.abs(v) @ radii * (1 + 1e-9)


def test_the_edge_where_the_rho_sum_to_one_is_exact():
    assert build("rows")[0].gauge([[0.3, 0.7], [1.0, 0.0], [1.05, -0.05]]) == pytest.approx(1)


@pytest.mark.slow
def test_random_probes_report_their_error():
    found, matrices, centre = build("rows", "stochastic")
    found.cover([0.8 * centre, 0.81 * centre])
    assert abs(found.value(0.8 * centre) - exact(matrices, 0.8 * centre)) < 3 * found.error < 3
