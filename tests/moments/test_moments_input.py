"""What a moment fit does, says and refuses."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from tests.moments import twin
from tests.moments.twin import FORMULA, N

pytestmark = pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
DATA, LINKS = twin.world()
PLACE = {"coords": ("east", "north")}


def lag(formula=FORMULA, data=DATA, kind=bp.SpatialLag, **options):
    return kind(formula, data, LINKS, **options)


def gmm(*arguments, **options):
    return lag(*arguments, **options).fit(method="gmm")


def ols(formula="y ~ x"):
    return bp.OLS(formula, DATA)


REFUSALS = [
    ("needs square brackets", lambda: lag("y ~ x + (v ~ z1)")),
    (r"endogenous term as \[x", lambda: lag("y ~ v ~ z1")),
    ("needs instruments", lambda: lag("y ~ [v ~ ]")),
    ("a term on each side", lambda: lag("y ~ [v ~ 1]")),
    ("intercept cannot", lambda: lag("y ~ [1 + v ~ z1]")),
    ("on its own", lambda: lag("y ~ x:[v ~ z1]")),
    ("on its own", lambda: lag("y ~ x - [v ~ z1]")),
    ("on its own", lambda: lag("y ~ [v ~ [z1 ~ z2]]")),
    ("on its own", lambda: lag("y ~ [v ~ z1 + (1 | group)]")),
    ("outside the brackets too", lambda: lag("y ~ v * x + [v ~ z1]")),
    ("its own instrument", lambda: lag("y ~ [v ~ z1 + v]")),
    ("then removed", lambda: lag("y ~ [v ~ z1] - v")),
    ("'z9', which is not a column", lambda: lag("y ~ [v ~ z9]")),
    (r"infinite values in log\(z1\)", lambda: lag("y ~ [v ~ log(z1)]")),
    ("do not identify v, own", lambda: gmm("y ~ [v + own ~ z1]", kind=bp.OLS)),
    ("do not identify v", lambda: gmm("y ~ x + [v ~ I(2 * x)]", kind=bp.OLS)),
    ("do not identify rho", lambda: gmm("y ~ 1")),
    ("as many instruments", lambda: gmm("y ~ [v ~ C(unit)]")),
    ("perfectly", lambda: gmm("I(2 * x) ~ x + z1", kind=bp.SpatialError)),
    ("perfectly", lambda: gmm("group ~ x", absorb="group")),
    *(
        ('v is endogenous.*method="gmm"', call)
        for call in (
            lambda: lag().fit(),
            lambda: lag().fit(method="reml"),
            lambda: lag().sample(),
            lambda: lag().sample(method="exact"),
            lambda: lag().pymc,
            lambda: lag(kind=bp.CAR).fit(method="gmm"),
            lambda: lag(f"{FORMULA} + (1 | group)", kind=bp.Multilevel).fit(),
            lambda: lag("I(y > 0) ~ [v ~ z1]", kind=bp.OLS, family="bernoulli").fit(),
        )
    ),
    ("SAR errors on one matrix", lambda: gmm("y ~ x", kind=bp.SMA)),
    ("no fixed effects", lambda: gmm("y ~ x", kind=bp.SAC, absorb="group")),
    ("Leave fixed= out", lambda: lag().fit(method="gmm", fixed={"rho": 0.1})),
    ("information in a likelihood", lambda: lag().fit("expected", method="gmm")),
    ("adds a step", lambda: lag().fit("robust", method="gmm-reweighted")),
    ('Use method="gmm" and cov="hac"', lambda: lag("y ~ x").fit("hac", bandwidth=1, **PLACE)),
    ('Use method="gmm" and cov="HC1"', lambda: lag("y ~ x").fit("HC1")),
    ('Use method="gmm" and cov="cluster"', lambda: lag("y ~ x").fit("cluster", groups="group")),
    ('Use OLS with cov="hac"', lambda: lag("y ~ x", kind=bp.CAR).fit("hac")),
    ("Use SpatialLag with", lambda: lag(kind=bp.SAC).fit("cluster", method="gmm")),
    ('cov="robust"; or SpatialLag', lambda: lag(kind=bp.SAC).fit("HC3", method="gmm")),
    ("either bandwidth=", lambda: ols().fit("hac", **PLACE)),
    ("either bandwidth=", lambda: ols().fit("hac", bandwidth=1, neighbours=3, **PLACE)),
    ("positive distance", lambda: ols().fit("hac", bandwidth=np.nan, **PLACE)),
    ("whole number", lambda: ols().fit("hac", neighbours=2.5, **PLACE)),
    ("too many", lambda: ols().fit("hac", neighbours=N, **PLACE)),
    ("places are needed", lambda: ols().fit("hac", bandwidth=1)),
    ("one place", lambda: ols().fit("hac", bandwidth=1, coords=np.ones((N, 2)))),
    ("west is not a column", lambda: ols().fit("hac", bandwidth=1, coords=("west", "north"))),
    ('coords= is for cov="hac"', lambda: ols().fit("robust", **PLACE)),
    ("1 - leverage", lambda: ols("y ~ x + I(x == x.max())").fit("HC3")),
    (
        "several columns",
        lambda: gmm(absorb=["group", "side"], data=DATA.eval("side = x > 0")).model.fit(
            "HC2", method="gmm"
        ),
    ),
    ("Likelihood ratios need a likelihood", lambda: gmm("y ~ x").lr_table()),
    ("Profiles need a likelihood", lambda: gmm("y ~ x").profile()),
    ("Profiles need a likelihood", lambda: gmm().profile_intervals()),
    ("residuals need a likelihood", lambda: gmm("y ~ x").diagnostics()),
    ("'a' cannot be ranked", lambda: bp.compare({"a": gmm(), "b": ols().fit()})),
    ("none would be endogenous", lambda: bp.bootstrap(gmm())),
]


@pytest.mark.parametrize(("message", "call"), REFUSALS)
def test_refusals(message, call):
    with pytest.raises(bp.InputError, match=message):
        call()


WARNINGS = {
    r"weak for v \(F = ": lambda: gmm("y ~ x + [v ~ size]", kind=bp.OLS),
    r"I\(v \*\* 2\) is taken as exogenous": lambda: lag(f"{FORMULA} + I(v**2)"),
    "computed from y": lambda: lag("y ~ [v ~ I(y > 0)]"),
    "equal clusters": lambda: ols().fit("hac", bandwidth=50, **PLACE),
    "is unknown": lambda: lag().fit("cluster", groups=DATA["group"] % 4, method="gmm"),
    "rho takes up the dependence": lambda: lag("y ~ x", kind=bp.SpatialError).fit(
        "cluster", groups="group"
    ),
}


@pytest.mark.parametrize("message", WARNINGS)
def test_warnings(message):
    with pytest.warns(bp.SpatialWarning, match=message):
        WARNINGS[message]()


@pytest.mark.parametrize("name", ["llf", "aic", "bic"])
def test_a_strong_fit_is_quiet_until_it_is_asked_for_a_likelihood(name):
    with warnings.catch_warnings(action="error"):
        text = repr(fit := gmm(kind=bp.OLS))
    assert "First stage" in text and "Sargan" in text and "no AIC" in text
    with pytest.warns(bp.SpatialWarning, match="has no likelihood"):
        assert np.isnan(getattr(fit, name))


@pytest.mark.parametrize("scale", ["row", "none"])
@pytest.mark.parametrize("share", [1.2, 0.9, -0.9, -1.2])
def test_an_estimate_outside_the_interval_is_said_aloud(share, scale):
    w = LINKS.scaled(scale).toarray()
    edge = 1 / np.sort(np.linalg.eigvals(w).real)[-1 if share > 0 else 0]
    y = np.linalg.solve(np.eye(N) - abs(share) * edge * w, DATA.eval("x + 0.01 * e"))
    fit = gmm("y ~ x", DATA.assign(y=y), scale=scale)
    assert fit.admissible == (abs(share) < 1)
    if fit.admissible:
        total = np.linalg.inv(np.eye(N) - fit.params["rho"] * w).sum() / N * fit.params["x"]
        assert fit.impacts().loc["x", "total"] == pytest.approx(total)
        return
    with pytest.warns(bp.SpatialWarning, match=f"admissible interval, which ends at {edge:.4g}"):
        fit.model.fit(method="gmm")
    for call in (fit.impacts, fit.predict, fit.simulate):
        with pytest.raises(bp.InputError, match="outside the"):
            call()


def test_a_missing_instrument_drops_its_row():
    data = DATA.assign(z1=DATA["z1"].mask(np.arange(N) < 2))
    expected = bp.SpatialLag(FORMULA, DATA[2:], LINKS.subset(DATA.index[2:])).fit(method="gmm")
    pd.testing.assert_series_equal(gmm(data=data, missing="drop").bse, expected.bse)


def test_predictions_need_no_instruments():
    fit, rows = gmm(kind=bp.SAC), DATA[["x", "v"]][:4] + 1
    trend = fit.predict(rows, kind="trend")
    np.testing.assert_allclose(trend["mean"], twin.columns(rows, "x", "v") @ fit.params[:3])
    np.testing.assert_allclose(fit.predict(kind="fitted")["mean"], fit.fittedvalues)
    assert fit.resid.pow(2).mean() == pytest.approx(fit.params["sigma2"])


def test_a_saved_fit_keeps_its_instruments_and_runs_no_code(tmp_path):
    model = lag("y ~ x + [v ~ z1 + f(z2)]", kind=bp.SAC, context={"f": lambda z: z**3})
    (fit := model.fit("robust", method="gmm")).save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit) == repr(loaded.model.fit("robust", method="gmm"))
    pd.testing.assert_frame_equal(loaded.first_stage, fit.first_stage)
    pd.testing.assert_frame_equal(loaded.impacts(), fit.impacts())
    pd.testing.assert_frame_equal(loaded.predict(DATA[:3]), fit.predict(DATA[:3]))
    with pytest.raises(bp.InputError, match="is endogenous"):
        loaded.model.fit()
