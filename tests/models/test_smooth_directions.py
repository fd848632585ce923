"""A DCAR without sectors, and the sectors' dependence on where north is."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespar as bp
from tests import dense
from tests.studies.directions import rejection_rates

DATA, WEIGHTS = bp.datasets.columbus()
DATA = pd.DataFrame(DATA[["CRIME", "INC", "HOVAL", "X", "Y"]])
SMOOTH = {"coords": ("X", "Y"), "directions": "smooth"}
DELTAS = ["delta[mean]", "delta[cos]", "delta[sin]"]


@cache
def columbus():
    return bp.DCAR(dense.COLUMBUS, DATA, WEIGHTS, **SMOOTH).fit()


def precision(links, xy, delta):
    dx, dy = (np.subtract.outer(v, v) for v in np.transpose(xy))
    twice = 2 * np.arctan2(dy, dx)
    return np.diag(links.sum(axis=1)) - links * (
        delta[0] + delta[1] * np.cos(twice) + delta[2] * np.sin(twice)
    )


def oblique(n, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 2)), columns=["X", "Y"])
    links = bp.Weights.delaunay(data, geographic=False).sparse.toarray()
    root = np.linalg.cholesky(precision(links, data.to_numpy(), [0.6, 0.3, -0.5]))
    return data.assign(y=np.linalg.solve(root.T, rng.normal(size=n))), links


def test_columbus_matches_the_reference(reference):
    expected, fit = reference["columbus_dcar_smooth"], columbus()
    assert fit.params.to_dict() == pytest.approx(expected["params"], rel=1e-5)
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-7)
    car, row = bp.CAR(dense.COLUMBUS, DATA, WEIGHTS).fit(), fit.model.lr_table(fit).loc["isotropy"]
    assert list(row[["statistic", "df", "pvalue"]]) == pytest.approx(
        [expected["lr_against_car"], 2, expected["p"]]
    )
    assert list(row[DELTAS]) == pytest.approx([car.params["rho"], 0, 0])
    assert bp.compare({"car": car, "smooth": fit}).loc["smooth", "lr_pvalue"] == pytest.approx(
        expected["p"]
    )
    assert fit.model.anisotropy(fit).loc["angle", "mean"] == pytest.approx(
        expected["strongest_degrees"], abs=1e-3
    )
    assert dict(fit.summary().facts)["Strongest at"].startswith("51 degrees")


def test_no_angle_is_ruled_out_unless_the_likelihood_ratio_rejects():
    table = (fit := columbus()).anisotropy()
    assert fit.wald_test("delta[cos] = 0, delta[sin] = 0").pvalue < 0.05
    assert table.columns.name == "isotropy: p = 0.13" and table.loc["strength", "lower"] == 0
    assert table.loc["angle", "upper"] - table.loc["angle", "lower"] == pytest.approx(180)


@pytest.mark.parametrize("degrees", [20, 140])
def test_the_fit_turns_with_the_map(degrees):
    places = (DATA["X"] + 1j * DATA["Y"]).to_numpy() * np.exp(1j * np.radians(degrees))
    fit = bp.DCAR(
        dense.COLUMBUS, DATA.assign(X=places.real, Y=places.imag), WEIGHTS, **SMOOTH
    ).fit()
    before, after = (own.model.anisotropy(own, 0.2) for own in (columbus(), fit))
    before.loc["angle", ["mean", "lower", "upper"]] += degrees - 180 * (degrees > 129)
    assert fit.llf == pytest.approx(columbus().llf, abs=1e-8)
    pd.testing.assert_frame_equal(after, before, rtol=1e-4)


@pytest.mark.parametrize("logdet", ["eigen", "sparse"])
def test_either_log_determinant_gives_the_dense_maximum(logdet):
    data, links = oblique(300, 1)
    fit = bp.DCAR("y ~ 1", data, links, logdet=logdet, **SMOOTH).fit()

    def loglik(params):
        q = (
            precision(links, data[["X", "Y"]].to_numpy(), params[DELTAS].to_numpy())
            / params["sigma2"]
        )
        e = data["y"].to_numpy() - params["Intercept"]
        return (np.linalg.slogdet(q / (2 * np.pi))[1] - e @ q @ e) / 2

    assert fit.llf == pytest.approx(loglik(fit.params), abs=1e-4)
    for step in 0.05 * np.linalg.cholesky(fit.cov_params()).T:
        falls = [loglik(fit.params) - loglik(fit.params + side * step) for side in (1, -1)]
        assert falls == pytest.approx([0.05**2 / 2] * 2, rel=0.1)


def test_each_end_of_the_angles_interval_is_just_rejected():
    fit = bp.DCAR("y ~ 1", *oblique(400, 2), **SMOOTH).fit()
    table = fit.model.anisotropy(fit, alpha=0.1)
    for twice in np.radians(2 * table.loc["angle", ["lower", "upper"]]):
        test = fit.wald_test(f"{np.sin(twice):.8f} * delta[cos] = {np.cos(twice):.8f} * delta[sin]")
        assert test.pvalue == pytest.approx(0.1, rel=1e-3)
    wide = fit.model.anisotropy(fit, alpha=1e-15)
    assert wide.loc["angle", "upper"] - wide.loc["angle", "lower"] == pytest.approx(180)
    assert wide.loc["strength", "lower"] == 0


def test_a_gaussian_field_has_the_dense_likelihood():
    areas, links = oblique(30, 3)
    rng, codes = np.random.default_rng(0), np.arange(120) % 30
    data = areas.iloc[codes].reset_index(names="area")
    data["y"] += 0.3 * rng.normal(size=120)
    model = bp.Model("y ~ dcar(area)", data, bp.Weights(links, range(30)), **SMOOTH)
    given = dict(
        zip(
            [f"delta[dcar(area)][{k}]" for k in ("mean", "cos", "sin")],
            [0.5, 0.2, -0.4],
            strict=True,
        )
    )
    p = (fit := model.fit(fixed=given)).params
    field = p["sigma2[dcar(area)]"] * np.linalg.inv(
        precision(links, areas[["X", "Y"]].to_numpy(), [*given.values()])
    )
    cov = field[codes][:, codes] + p["sigma2"] * np.eye(120)
    assert fit.llf == pytest.approx(
        stats.multivariate_normal(cov=cov).logpdf(data["y"] - p["Intercept"])
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_posterior_finds_the_axis(family):
    data, links = oblique(500, 4)
    if family == "poisson":
        data["y"] = np.random.default_rng(0).poisson(np.exp(4 + data["y"]))
    model = bp.DCAR("y ~ 1", data, links, family=family, logdet="sparse", **SMOOTH)
    posterior = model.sample(400, 2, 1, False)
    found, fitted = model.anisotropy(posterior), model.anisotropy(model.fit())
    assert (abs(found["mean"] - fitted["mean"]) < 0.6 * fitted["sd"]).all()
    assert abs(found.loc["angle", "mean"] - 150.5) < 3 * found.loc["angle", "sd"]
    assert bp.plots.directions(posterior, model).collections


def test_the_plot_draws_the_wave_and_the_steps():
    fit, sectors = columbus(), bp.DCAR(dense.COLUMBUS, DATA, WEIGHTS, coords=("X", "Y")).fit()
    angles, wave = bp.plots.directions(fit).lines[0].get_data()
    twice = np.radians(2 * angles)
    assert wave == pytest.approx(
        fit.params[DELTAS].to_numpy() @ [twice**0, np.cos(twice), np.sin(twice)]
    )
    steps = bp.plots.directions(sectors).lines[0].get_ydata()
    assert steps == pytest.approx(np.where(angles < 90, *sectors.params.iloc[3:5]))


def test_a_fit_is_saved_and_reported(tmp_path):
    fit = columbus()
    fit.model.save(fit, tmp_path / "fit.nc")
    again = bp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.model.anisotropy(again), fit.model.anisotropy(fit))
    bp.report(fit, tmp_path / "fit.html")
    assert "at each angle" in (tmp_path / "fit.html").read_text("utf-8")


def test_the_sectors_p_value_depends_on_their_rotation():
    model = bp.DCAR(dense.COLUMBUS, DATA, WEIGHTS, coords=("X", "Y"))
    table = model.profile(model.fit(), "rotation", points=6)
    assert list(table["rotation"]) == [0, 15, 30, 45, 60, 75]
    assert list(table["pvalue"].round(2)) == [0.05, 0.09, 0.55, 0.91, 0.41, 0.08]
    drawn = bp.plots.profile(model.fit(), parameter="rotation").lines[0].get_ydata()
    assert drawn[::2] == pytest.approx(table["pvalue"].to_numpy())


@pytest.mark.slow
def test_the_test_of_isotropy_holds_its_size():
    assert 0.01 < rejection_rates(100, 0.0, 0.0, 200, seed=1)["smooth"] < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rotation": 10}, "no sectors"),
        ({"region": "box"}, "no sectors"),
        ({"directions": "smoth"}, '"smooth"'),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.DCAR(dense.COLUMBUS, DATA, WEIGHTS, **(SMOOTH | options))


def test_a_rook_grid_has_too_few_angles():
    with pytest.raises(bp.InputError, match="three or more angles"):
        bp.DCAR("y ~ x", *dense.grid_b(), **SMOOTH)
