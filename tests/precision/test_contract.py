"""Every precision against one dense matrix, written from its textbook formula."""

import numpy as np
import pytest
from scipy import sparse
from scipy.signal import lfilter

import bayespar as bp
from bayespar._algebra.data import Data
from bayespar._graph.compile import Tensors
from bayespar._graph.model import log_jacobian
from bayespar._precision import Conditional, Directional, MovingAverage, Precision, Simultaneous
from bayespar._precision.arma import Arma
from bayespar._precision.by_group import ByGroup
from bayespar._precision.combined import Combined
from bayespar._precision.intrinsic import Besag, Walk
from bayespar._precision.kronecker import Kronecker
from bayespar._precision.leroux import Leroux
from bayespar._precision.series import Autoregressive, MovingSeries, RandomWalk, Stationary
from bayespar._precision.spectral import Spectral
from bayespar._spec.terms import PrecisionForm, precision_data
from bayespar._weights import as_points
from bayespar._weights.named import Named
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


def series(ar, ma):
    root = lfilter([1, *ma], [1, *np.negative(ar)], EYE, axis=0)
    return Arma(sparse.csr_array(BACK), OWN, len(ar), len(ma)), [*ar, *ma], coloured(root)


def scaled_inverse(matrix):
    """The pseudo-inverse, with variances of geometric mean 1. An island has variance 1."""
    linked, cov = np.diag(matrix) > 0, np.linalg.pinv(matrix, hermitian=True, rtol=1e-10)
    return cov / np.exp(np.log(np.diag(cov)[linked]).mean()) + np.diag(~linked)


def in_time(space, theta, cov):
    time = Stationary(4)
    time.variable = "rho_time"
    series = 0.5 ** np.abs(np.subtract.outer(range(4), range(4)))
    return Kronecker(space, time), [*theta, 0.5], np.kron(cov, series)


LAPLACIAN, RING = np.diag((LINKS > 0).sum(axis=1)) - (LINKS > 0), np.roll(np.eye(6), 1, 0)
RING, BENDS = RING + RING.T, np.diff(EYE, 2, axis=0)
CASES = {
    "intrinsic": lambda: (Besag(bp.Weights(LINKS)), [], scaled_inverse(LAPLACIAN)),
    "Leroux": lambda: (
        Leroux(bp.Weights(LINKS), "auto"),
        [0.6],
        np.linalg.inv(0.6 * LAPLACIAN + 0.4 * EYE),
    ),
    "second-order walk": lambda: (Walk(2, N, slice(None)), [], scaled_inverse(BENDS.T @ BENDS)),
    "intrinsic in time": lambda: in_time(
        Besag(bp.Weights(RING)), [], scaled_inverse(2 * np.eye(6) - RING)
    ),
    "CAR in time": lambda: in_time(
        Conditional(bp.Weights(RING), "row", "auto", np.ones(6)),
        [0.6],
        np.linalg.inv(2 * np.eye(6) - 0.6 * RING),
    ),
    "independent": lambda: (Precision(OWN), [], np.diag(1 / OWN)),
    "SAR": lambda: (Simultaneous(*ON_MAP), [0.6], lattice("SpatialError", [0.6])),
    "two matrices": lambda: (
        Combined(Named({"a": ON_MAP[0], "b": bp.Weights(BACK)}), *ON_MAP[1:]),
        [0.6, -0.2],
        coloured(np.linalg.inv(EYE - 0.6 * dense.standardise(LINKS) + 0.2 * BACK)),
    ),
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
    "AR(2)": lambda: series([1.1, -0.4], []),
    "MA(2)": lambda: series([], [0.5, -0.3]),
    "ARMA(2, 1)": lambda: series([1.1, -0.4], [0.5]),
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


def pseudo_inverse(cov):
    return np.linalg.pinv(cov, hermitian=True, rtol=1e-10)


def by_name(precision, theta):
    parts = [part for part, _ in precision.factors]
    each = np.split(theta, np.cumsum([part.size for part in parts])[:-1])
    return {part.variable: own for part, own in zip(parts, each, strict=True)}


@pytest.fixture(params=CASES)
def case(request):
    precision, theta, cov = CASES[request.param]()
    return precision, np.array(theta, float), cov


def test_products_solves_diagonal_and_draws(case):
    precision, theta, cov = case
    inverse = pseudo_inverse(cov)
    assert precision.precision_times(theta, EYE) == pytest.approx(inverse, abs=1e-9)
    assert precision.precision_diagonal(theta) == pytest.approx(np.diag(inverse))
    assert precision.covariance_times(theta, EYE) == pytest.approx(cov, abs=1e-10)
    root = precision.colour(theta, EYE)
    assert root @ root.T == pytest.approx(cov, abs=1e-10)


def test_the_summands_give_the_matrix(case):
    precision, theta, cov = case
    values, data = {"none": theta, **by_name(precision, theta)}, Data(precision_data(precision))
    phi, total = PrecisionForm.of(precision).coefficients(values, data), 0 * EYE
    for middle, coefficient, outer, _ in precision.summands():
        own = np.reshape(phi[coefficient], (-1, 1)) * middle.toarray()
        total += own if outer is None else outer.T @ own @ outer
    expected = cov if precision.sums_to_covariance else pseudo_inverse(cov)
    if isinstance(precision, Arma) and precision.prefilter:
        outer = sum(phi[coefficient] * matrix for matrix, coefficient in precision.prefilter)
        expected = outer @ cov @ outer.T
    # A walk's expected value has been inverted twice, which leaves it twelve digits.
    assert total == pytest.approx(expected, rel=1e-11, abs=1e-10)


def test_the_graphs_op_gives_the_log_determinant(case):
    precision, theta, cov = case
    if precision.approximate:
        precision.verify(theta[None])
    form, data = PrecisionForm.of(precision), Tensors(precision_data(precision))
    found = log_jacobian(form, by_name(precision, theta), data)
    found = found.eval(mode="FAST_COMPILE") if precision.size else found
    variances = np.linalg.eigvalsh(cov)[precision.constraints.number :]
    assert precision.constant + found == pytest.approx(-np.log(variances).sum() / 2)
    assert precision.constraints.matrix @ cov == pytest.approx(0, abs=1e-9)
