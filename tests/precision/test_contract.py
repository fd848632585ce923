"""Every precision against one dense matrix, written from its textbook formula."""

import numpy as np
import pytest
from scipy import sparse

import bayespar as bp
from bayespar._algebra.data import Data
from bayespar._graph.compile import Tensors
from bayespar._graph.model import log_jacobian
from bayespar._precision import Conditional, Directional, MovingAverage, Precision, Simultaneous
from bayespar._precision.by_group import ByGroup
from bayespar._precision.series import Autoregressive, MovingSeries, RandomWalk, Stationary
from bayespar._precision.spectral import Spectral
from bayespar._spec.terms import PrecisionForm, precision_data
from bayespar._weights import as_points
from tests import dense

N = 24
DATA, LINKS = dense.random_map(N, islands=1)
OWN, XY, EYE = DATA["w"].to_numpy(), DATA[["X", "Y"]].to_numpy(), np.eye(N)
ON_MAP = bp.Weights(LINKS), "row", "auto", OWN
GROUPS = np.arange(N) % 2
WITHIN, BACK = LINKS * np.equal.outer(GROUPS, GROUPS), np.eye(N, k=-1)


def lattice(name, theta):
    return dense.moments(name, LINKS, XY, np.zeros(N), theta, 1.0, OWN)[1]


def coloured(root):
    return root @ np.diag(1 / OWN) @ root.T


CASES = {
    "independent": lambda: (Precision(OWN), [], np.diag(1 / OWN)),
    "SAR": lambda: (Simultaneous(*ON_MAP), [0.6], lattice("SpatialError", [0.6])),
    "CAR": lambda: (Conditional(*ON_MAP), [0.6], lattice("CAR", [0.6])),
    "DCAR": lambda: (
        Directional(*ON_MAP, as_points(XY, False)),
        [0.7, -0.2],
        lattice("DCAR", [0.7, -0.2]),
    ),
    "moving average": lambda: (MovingAverage(*ON_MAP), [0.6], lattice("SMA", [0.6])),
    "AR(1)": lambda: (
        Autoregressive(sparse.csr_array(BACK), OWN),
        [0.6],
        coloured(np.linalg.inv(EYE - 0.6 * BACK)),
    ),
    "MA(1)": lambda: (MovingSeries(sparse.csr_array(BACK), OWN), [0.6], coloured(EYE + 0.6 * BACK)),
    "random walk": lambda: (RandomWalk(sparse.csr_array(BACK), OWN), [], coloured(np.tri(N))),
    "stationary": lambda: (
        Stationary(N),
        [0.6],
        0.6 ** np.abs(np.subtract.outer(range(N), range(N))),
    ),
    "SIMAR": lambda: (
        Spectral("simar", sparse.csr_array(WITHIN), OWN, GROUPS, [], None),
        [0.1],
        (EYE + 0.1 * WITHIN) / np.sqrt(np.outer(OWN, OWN)),
    ),
    "by group": lambda: (
        ByGroup(Simultaneous(bp.Weights(WITHIN), *ON_MAP[1:]), GROUPS, ["a", "b"]),
        [0.6, -0.3],
        coloured(
            np.linalg.inv(EYE - np.array([0.6, -0.3])[GROUPS, None] * dense.standardise(WITHIN))
        ),
    ),
}


@pytest.fixture(params=CASES)
def case(request):
    precision, theta, cov = CASES[request.param]()
    return precision, np.array(theta, float), cov


def test_products_solves_diagonal_and_draws(case):
    precision, theta, cov = case
    inverse = np.linalg.inv(cov)
    assert precision.precision_times(theta, EYE) == pytest.approx(inverse)
    assert precision.precision_diagonal(theta) == pytest.approx(np.diag(inverse))
    assert precision.covariance_times(theta, EYE) == pytest.approx(cov, abs=1e-10)
    root = precision.colour(theta, EYE)
    assert root @ root.T == pytest.approx(cov, abs=1e-10)


def test_the_summands_give_the_matrix(case):
    precision, theta, cov = case
    phi, total = precision.coefficients(theta, Data(precision.coefficient_data())), 0 * EYE
    for middle, coefficient, outer, _ in precision.summands():
        own = np.reshape(phi[coefficient], (-1, 1)) * middle.toarray()
        total += own if outer is None else outer.T @ own @ outer
    expected = cov if precision.sums_to_covariance else np.linalg.inv(cov)
    assert total == pytest.approx(expected, abs=1e-10)


def test_the_graphs_op_gives_the_log_determinant(case):
    precision, theta, cov = case
    form, data = PrecisionForm.of(precision), Tensors(precision_data(precision))
    found = log_jacobian(form, {precision.variable: theta}, data)
    found = found.eval(mode="FAST_COMPILE") if precision.size else found
    assert precision.constant + found == pytest.approx(-np.linalg.slogdet(cov)[1] / 2)
