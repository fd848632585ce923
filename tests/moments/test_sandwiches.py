"""HC0 to HC3, clustered and spatial HAC errors against dense formulas."""

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from bayespar._estimate import kernel
from tests.moments import twin
from tests.moments.twin import FORMULA, N, columns, sandwich, two_stage

pytestmark = pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
DATA, LINKS = twin.world()
Y, XY, GROUPS = (DATA[name].to_numpy() for name in ("y", ["east", "north"], "group"))
APART, SIZE = np.linalg.norm(XY[:, None] - XY, axis=2), DATA["group"].nunique()
PLACE = {"coords": ("east", "north")}
OPTIONS = {"cluster": {"groups": "group"}, "hac": PLACE | {"bandwidth": 1.5}}
COVARIANCES = ["robust", "HC0", "HC1", "HC2", "HC3", "cluster", "hac"]


def dense_kernel(cov, leverage):
    if cov == "cluster":
        return (GROUPS[:, None] == GROUPS) * SIZE / (SIZE - 1)
    if cov == "hac":
        return np.maximum(1 - APART / 1.5, 0)
    scale = N / (N - leverage.sum()) if cov == "HC1" else 1.0
    return scale * np.diag((1 - leverage) ** -{"HC2": 1.0, "HC3": 2.0}.get(cov, 0.0))


def assert_covariance(fit, expected):
    found = fit.cov_params().iloc[: len(expected), : len(expected)]
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("cov", COVARIANCES)
@pytest.mark.parametrize("method", ["ml", "gmm"])
def test_weighted_least_squares_with_absorbed_effects(method, cov):
    data = DATA.assign(side=np.arange(N) % 4)
    model = bp.OLS("y ~ x + v", data, absorb="side", case_weights="size")
    root = np.sqrt(data[["size"]].to_numpy())
    x = root * np.c_[data[["x", "v"]], pd.get_dummies(data["side"]).astype(float)]
    _, e, p = two_stage(root[:, 0] * Y, x, x)
    expected = sandwich(p[:2], e, dense_kernel(cov, np.diag(x @ p)))
    assert_covariance(model.fit(cov, method=method, **OPTIONS.get(cov, {})), expected)


@pytest.mark.parametrize("cov", COVARIANCES)
def test_two_stages(cov, monkeypatch):
    monkeypatch.setattr(kernel, "_BLOCK_PAIRS", 40)
    w = LINKS.scaled().toarray()
    z, h = np.c_[columns(DATA, "x", "v"), w @ Y], twin.with_lags(columns(DATA, "x", "z1", "z2"), w)
    _, e, p = two_stage(Y, z, h)
    expected = sandwich(p, e, dense_kernel(cov, np.diag(twin.projection(p.T))))
    fit = bp.SpatialLag(FORMULA, DATA, LINKS).fit(cov, method="gmm", **OPTIONS.get(cov, {}))
    assert_covariance(fit, expected)


@pytest.mark.parametrize("cov", COVARIANCES)
@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_poisson_and_logit_regressions(family, cov):
    y = np.floor(np.exp(Y / 4)) if family == "poisson" else 1.0 * (Y > 2)
    fit = bp.OLS("y ~ x + z1", DATA.assign(y=y), family=family).fit(cov, **OPTIONS.get(cov, {}))
    x = columns(DATA, "x", "z1")
    mean = np.exp(x @ fit.params)
    mean, variance = (
        (mean, mean) if family == "poisson" else (mean / (1 + mean), mean / (1 + mean) ** 2)
    )
    p = np.linalg.solve((x.T * variance) @ x, x.T)
    assert_covariance(fit, sandwich(p, y - mean, dense_kernel(cov, np.diag(x @ p) * variance)))


def test_missing_counts_and_a_fixed_coefficient_add_nothing():
    data = DATA.assign(y=np.floor(np.exp(DATA["y"] / 4)).mask((GROUPS == 3) | (DATA["e"] > 1.5)))
    held = bp.OLS("y ~ x + z1", data, family="poisson").fit(
        "cluster", groups="group", fixed={"z1": 0.3}
    )
    rest = bp.OLS("y ~ x + offset(0.3 * z1)", data.dropna(), family="poisson")
    assert_covariance(held, rest.fit("cluster", groups="group").cov_params())


def test_on_the_globe_the_bandwidth_is_in_kilometres():
    lon, lat = np.radians(8 * XY).T
    cosines = np.outer(np.sin(lat), np.sin(lat))
    cosines += np.outer(np.cos(lat), np.cos(lat)) * np.cos(lon[:, None] - lon)
    apart = 6371.0088 * np.arccos(np.minimum(cosines, 1)) * (1 - np.eye(N))
    (_, e, p), model = two_stage(Y, x := columns(DATA, "x"), x), bp.OLS("y ~ x", DATA)
    for options, width in (
        ({"bandwidth": 2000}, 2000),
        ({"neighbours": 6}, np.sort(apart)[:, [6]]),
    ):
        fit = model.fit("hac", coords=8 * XY, geographic=True, **options)
        assert_covariance(fit, sandwich(p, e, np.maximum(1 - apart / width, 0)))


def test_rows_at_one_place_are_a_cluster():
    model, places = bp.OLS("y ~ x", DATA), np.c_[GROUPS, 0 * GROUPS]
    expected = model.fit("cluster", groups="group").cov_params() * (SIZE - 1) / SIZE
    assert_covariance(model.fit("hac", coords=places, neighbours=1), expected)


def test_a_negative_variance_is_set_to_zero_and_said_aloud():
    """A chessboard lies where the triangular kernel's transform is negative."""
    east, north = np.indices((20, 20)).reshape(2, -1)
    apart = np.hypot(east[:, None] - east, north[:, None] - north)
    y = 1.0 * (-1) ** (east + north)
    assert y @ np.maximum(1 - apart / 1.45, 0) @ y < 0
    with pytest.warns(bp.SpatialWarning, match="negative variance"):
        fit = bp.OLS("y ~ 1", pd.DataFrame({"y": y})).fit(
            "hac", method="gmm", coords=np.c_[east, north], bandwidth=1.45
        )
    assert fit.bse["Intercept"] == 0


def test_places_and_clusters_follow_the_ids(tmp_path):
    def both(model, **given):
        hac = model.fit("hac", bandwidth=2, coords=given.get("coords", PLACE["coords"]))
        return pd.concat([hac.bse, model.fit("cluster", groups=given.get("groups", "group")).bse])

    table = DATA.reset_index().assign(x=lambda own: own["x"].mask(own.index < 3))
    model = bp.OLS("y ~ x", table, id="unit", missing="drop")
    expected, own = both(bp.OLS("y ~ x", DATA[3:])), table[["east", "north"]].copy()
    table.loc[:, ["east", "group"]] = 0
    pd.testing.assert_series_equal(both(model), expected)
    pd.testing.assert_series_equal(both(model, coords=own), expected)
    model.fit().save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc").model
    given = {"coords": DATA[["east", "north"]][::-1], "groups": DATA["group"][::-1]}
    pd.testing.assert_series_equal(both(loaded, **given), expected)
    with pytest.raises(bp.InputError, match="keeps only the columns"):
        both(loaded)
