"""`simulate(shocks=)`, against dense roots of each covariance."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import bayespar as bp
from bayespar._precision.root import inverse_root_times
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
DATA, LINKS = dense.random_map(islands=1)
WEIGHTS, W, EYE = bp.Weights(LINKS, ids=range(30)), dense.standardise(LINKS), np.eye(30)
ETA = (1 + 2 * DATA["x"]).to_numpy()
Z = np.random.default_rng(1).laplace(size=(30, 3))
THETA = {
    "OLS": {},
    "SAC": {"rho": 0.5, "rho_error": -0.3},
    "DCAR": {"delta[0-90]": 0.9, "delta[90-180]": -0.4},
}


def params(name):
    return {"Intercept": 1, "x": 2, **THETA.get(name, {"rho": 0.5}), "sigma2": 4}


def inverse_root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(values) @ vectors.T


@pytest.mark.parametrize("name", dense.MODELS)
def test_unit_shocks_trace_out_a_root_of_the_dense_covariance(name):
    model = dense.model(name, "y ~ x", DATA, WEIGHTS, case_weights="w")
    theta = list(params(name).values())[2:-1]
    mean, cov = dense.moments(name, LINKS, DATA[["X", "Y"]].to_numpy(), ETA, theta, 4, DATA["w"])
    root = model.simulate(params(name), shocks=EYE).to_numpy() - mean[:, None]
    np.testing.assert_allclose(root @ root.T, cov, atol=1e-9)


@pytest.mark.parametrize("name", dense.MODELS)
def test_shocks_follow_their_ids_whatever_the_order_of_either_table(name):
    shocks = pd.DataFrame(Z, columns=list("abc"))
    wanted = dense.model(name, "y ~ x", DATA, WEIGHTS).simulate(params(name), shocks=Z)
    model = dense.model(name, "y ~ x", DATA.sample(frac=1, random_state=1), WEIGHTS)
    found = model.simulate(params(name), shocks=shocks.sample(frac=1, random_state=2))
    assert list(found) == list("abc")
    np.testing.assert_allclose(found.sort_index(), wanted, atol=1e-10)


def test_the_toolboxs_three_simulators():
    def simulated(name, **options):
        return dense.model(name, "y ~ x", DATA, WEIGHTS, **options).simulate(params(name), shocks=Z)

    spread, symmetric = np.linalg.inv(EYE - W / 2), WEIGHTS.scaled("symmetric").toarray()
    np.testing.assert_allclose(simulated("SpatialLag"), spread @ (ETA[:, None] + 2 * Z))
    np.testing.assert_allclose(simulated("SpatialError"), ETA[:, None] + 2 * spread @ Z)
    wanted = ETA[:, None] + 2 * inverse_root(EYE - symmetric / 2) @ Z
    np.testing.assert_allclose(simulated("CAR", scale="symmetric"), wanted)


@pytest.mark.parametrize("rho", [0, 0.5, -0.99, 0.9999, 1 - 1e-7])
def test_the_sparse_symmetric_root_is_the_dense_one_up_to_the_edge(rho):
    matrix = sparse.eye_array(600) - rho * bp.Weights.grid(20, 30).scaled("symmetric")
    z = np.random.default_rng(0).normal(size=(600, 2))
    wanted = inverse_root(matrix.toarray()) @ z
    found = inverse_root_times(sparse.csr_array(matrix), z)
    # Rounding in the matrix itself moves its least eigenvalue by some 1e-16.
    assert np.abs(found - wanted).max() < (1e-11 + 1e-14 / (1 - abs(rho))) * np.abs(wanted).max()


@pytest.mark.parametrize(
    ("family", "own", "shown"),
    [
        ("probit", {}, lambda z: 1 * (z > 0)),
        ("tobit", {"sigma2": 4}, lambda z: np.maximum(z, 0)),
        ("student", {"sigma2": 4, "nu": 5}, lambda z: z),
    ],
)
def test_shocks_move_the_latent_response(family, own, shown):
    model = bp.SpatialLag("y ~ x", DATA.assign(y=shown(DATA["y"])), WEIGHTS, family=family)
    found = model.simulate({"Intercept": 1, "x": 2, "rho": 0.5, **own}, shocks=Z)
    latent = np.linalg.solve(EYE - W / 2, ETA[:, None] + own.get("sigma2", 1) ** 0.5 * Z)
    np.testing.assert_allclose(found, shown(latent))


@pytest.mark.parametrize(
    "options", [{}, {"effects": "twoway"}, {"effects": "unit", "dynamic": True}]
)
def test_a_panels_own_residuals_give_back_its_response(options):
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.normal(size=(150, 2)), columns=["x", "y"])
    data["year"], data["unit"] = np.divmod(rng.permutation(150), 30)
    fit = bp.SpatialLag(
        "y ~ x", data, bp.Weights.grid(5, 6), id="unit", time="year", **options
    ).fit()
    shocks = fit.resid / np.sqrt(fit.params["sigma2"])
    found = fit.simulate(shocks=shocks.iloc[::-1].swaplevel()).squeeze()
    np.testing.assert_allclose(found, data.set_index(["unit", "year"])["y"][found.index])


@pytest.mark.parametrize("errors", ["iid", "sar", "car", "lag", "simar", "ar1"])
@pytest.mark.parametrize("per_group", [(), ("rho", "sigma2")])
def test_group_effects_are_still_drawn_and_errors_within_groups_follow_ids(errors, per_group):
    data = DATA.assign(g=1 * (DATA["X"] > 0.5), t=np.arange(30))
    options = {"errors": errors, "per_group": per_group[errors == "iid" :]}
    options |= {"order": "t"} if errors == "ar1" else {"weights": WEIGHTS}
    found = []
    for rows in (data, data.sample(frac=1, random_state=1)):
        model = bp.Multilevel("y ~ x + (1 | g)", rows, **options)
        given = dict.fromkeys(model._spec.names, 0.4)
        base, moved, other = (
            model.simulate(given, random_seed=seed, shocks=pd.DataFrame(z)).sort_index()
            for seed, z in ((1, 0 * Z), (1, Z), (2, Z))
        )
        # A lag multiplies a group's effect by 1 / (1 - rho), except on an island.
        linked = WEIGHTS.intersection(bp.Weights.block(data["g"]))
        effects = (other - moved).drop(linked.islands if errors == "lag" else [])
        assert (effects.groupby(data["g"]).std() < 1e-12).all(axis=None) and effects.all(axis=None)
        found.append(moved - base)
    assert found[0].std().min() > 0.1
    np.testing.assert_allclose(*found, atol=1e-10)


def test_each_column_takes_one_draw_of_a_posterior():
    model = bp.SpatialLag("y ~ x", DATA, WEIGHTS)
    posterior = model.sample(5, 1, random_seed=1, progressbar=False, method="exact")
    found, x = model.simulate(posterior, shocks=Z, random_seed=1), DATA["x"].to_numpy()
    for y, z in zip(found.to_numpy().T, Z.T, strict=True):
        assert any(
            np.allclose(y - rho * W @ y, a + b * x + np.sqrt(sigma2) * z)
            for a, b, rho, sigma2 in dense.draws(model, posterior)
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shocks": Z.T}, "Give it 30 rows"),
        ({"shocks": Z[:, :0]}, "a column for each draw"),
        ({"shocks": 1.0}, "must be a Series"),
        ({"shocks": [[1], [1, 2]]}, "must be a Series"),
        ({"shocks": ["a"] * 30}, "not numbers"),
        ({"shocks": Z + 1j}, "not numbers"),
        ({"shocks": np.where(np.arange(30) == 4, np.nan, 0)}, "missing or infinite at 4"),
        ({"shocks": pd.Series(0.0, range(1, 31))}, "lacks 0"),
        ({"shocks": pd.Series(0.0, range(31))}, "has the ids 30"),
        ({"shocks": pd.Series(0.0, [0, *range(30)])}, "repeats the ids 0"),
        ({"shocks": Z, "draws": 5}, "Leave draws= out"),
    ],
)
def test_bad_shocks_are_refused(options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.CAR("y ~ x", DATA, WEIGHTS).simulate(params("CAR"), **options)


def test_counts_and_invalid_parameters_are_refused():
    with pytest.raises(bp.InputError, match="no error for shocks="):
        bp.CAR("y ~ x", DATA.assign(y=np.arange(30)), WEIGHTS, family="poisson").simulate(
            params("CAR"), shocks=Z
        )
    with pytest.raises(bp.InputError, match="outside the region"):
        bp.CAR("y ~ x", DATA, WEIGHTS).simulate(params("CAR") | {"rho": 1.5}, shocks=Z)
