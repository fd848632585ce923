import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse
from scipy.optimize import linprog

from bayespar import InputError, SpatialWarning, Weights, datasets
from bayespar._weights import SCALES, scaled

RNG = np.random.default_rng(0)
ISLAND = np.pad([[0, 1, 3], [1, 0, 2], [3, 2, 0]], (0, 1))
BLOCKS = sparse.block_diag(
    [Weights.distance(RNG.random((n, 2)), power=2).sparse for n in (2, 3, 9, 40)]
)


def dense(weights, scale):
    return scaled(weights, scale).matrix.toarray()


def test_each_scale_follows_its_formula_and_leaves_islands_empty():
    weights, sums = Weights(ISLAND), np.array([4, 3, 5, 1])
    expected = {
        "row": ISLAND / sums[:, None],
        "symmetric": ISLAND / np.sqrt(np.outer(sums, sums)),
        "doubly": (ISLAND > 0) / 2,
        "spectral": ISLAND / np.linalg.eigvalsh(ISLAND)[-1],
        "none": ISLAND,
    }
    for scale in SCALES:
        np.testing.assert_allclose(dense(weights, scale), expected[scale], rtol=1e-12)
        assert list(scaled(weights, scale).balance) == list(sums if scale == "row" else np.ones(4))


@pytest.mark.filterwarnings("ignore:scale=.doubly. drops")
@given(arrays(float, (5, 5), elements=st.sampled_from([0, 0, 1, 2.5])), st.booleans())
def test_a_stated_radius_or_balance_is_true(links, mutual):
    np.fill_diagonal(links, 0)
    assume(links.any())
    weights = Weights(links + links.T if mutual else links)
    for scale in SCALES:
        try:
            result = scaled(weights, scale)
        except InputError:
            assert scale == "doubly" or (not mutual and scale in ("symmetric", "spectral"))
            continue
        matrix = result.matrix.toarray()
        if result.radius is not None:
            assert np.abs(np.linalg.eigvals(matrix)).max() == pytest.approx(result.radius, abs=1e-6)
        if mutual or result.balance is not None:
            balanced = result.balance[:, None] * matrix
            np.testing.assert_allclose(balanced, balanced.T)


@pytest.mark.parametrize(
    "weights",
    [
        Weights.delaunay(datasets.columbus()[0]),
        Weights.grid(30, 30),
        Weights.grid(15, 21, "queen"),
        Weights(BLOCKS),
        Weights(RNG.random((8, 8)) ** 9 * (1 - np.eye(8))),
    ],
)
def test_doubly_stochastic_weights_rescale_rows_and_columns(weights):
    matrix = scaled(weights, "doubly").matrix
    np.testing.assert_allclose([matrix.sum(axis=0), matrix.sum(axis=1)], 1, atol=1e-12)
    if weights.n < 100:
        # The log of the change must be a row effect plus a column effect.
        rows, cols = matrix.nonzero()
        effects = np.hstack([np.eye(weights.n)[rows], np.eye(weights.n)[cols]])
        change = np.log(matrix.data / weights.sparse.data)
        np.testing.assert_allclose(effects @ np.linalg.lstsq(effects, change)[0], change, atol=1e-9)


def test_links_that_no_doubly_stochastic_matrix_can_use_are_dropped_aloud():
    weights = datasets.columbus()[1]
    with pytest.warns(SpatialWarning, match=r"drops the links \(43, 44\)"):
        matrix = dense(weights, "doubly")
    np.testing.assert_allclose([matrix.sum(axis=0), matrix.sum(axis=1)], 1, atol=1e-12)
    rows, cols = weights.sparse.nonzero()
    dropped, margins = matrix[rows, cols] == 0, np.hstack([np.eye(49)[rows], np.eye(49)[cols]]).T
    most = linprog(-1.0 * dropped, A_eq=margins, b_eq=np.ones(98))
    assert dropped.sum() == 8 and most.fun == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("weights", "scale"),
    [(Weights.grid(5, 5), "doubly")] + [(Weights.series(4), s) for s in SCALES[1:4]],
)
def test_a_scale_that_does_not_exist_is_refused(weights, scale):
    with pytest.raises(InputError, match="does not exist"):
        scaled(weights, scale)


@pytest.mark.parametrize(("rows", "cols"), [(20, 25), (1, 3000)])
def test_the_spectral_radius_of_a_grid_is_its_closed_form(rows, cols):
    radius = 2 * np.cos(np.pi / (rows + 1)) + 2 * np.cos(np.pi / (cols + 1))
    found = 1 / scaled(Weights.grid(rows, cols), "spectral").matrix.data[0]
    assert found == pytest.approx(radius, rel=1e-11)


def test_the_spectral_radius_of_large_directed_weights_is_one():
    weights = Weights.knn(RNG.random((150, 2)), 3, ties="keep").sparse * RNG.random(150)
    assert np.abs(np.linalg.eigvals(dense(Weights(weights), "spectral"))).max() == pytest.approx(1)


@pytest.mark.parametrize("binary", [datasets.county_weights(), Weights.grid(2, 2)])
def test_row_standardised_links_act_as_their_binary_form(binary):
    degrees = np.maximum(binary.sparse.sum(axis=1), 1)
    rounded = binary.sparse * np.round(1 / degrees, 6)[:, None]
    np.testing.assert_array_equal(scaled(Weights(rounded), "row").balance, degrees)


def test_the_balance_of_standardised_distances_is_recovered_by_component():
    links = BLOCKS.toarray()
    found = scaled(Weights(links / links.sum(axis=1)[:, None]), "row").balance
    for part in np.split(np.arange(54), [2, 5, 14]):
        np.testing.assert_allclose(found[part], links[part].sum(axis=1) / links[part].max())


def test_directed_weights_have_no_balance():
    cycle = np.roll(np.eye(3), 1, axis=1)
    assert scaled(Weights(cycle), "row").balance is None
    assert scaled(Weights(cycle + 2 * cycle.T), "row").balance is None
    assert scaled(Weights.series(5), "row").radius == 0
