import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespar as bp
from bayespar._analysis.linear_text import read_chains
from tests import dense

DATA, LINKS = dense.random_map(60)
DATA["g"] = np.resize(["a", "b, c", "d = e"], 60)
DATA["block"] = np.arange(60) // 3


@pytest.fixture(scope="module")
def fit():
    return bp.SpatialLag("y ~ x + z + C(g) + I(x**2)", DATA, LINKS, durbin=True).fit()


def textbook(fit, rows, right=0):
    r = pd.DataFrame(rows, columns=fit.params.index).fillna(0).to_numpy(float)
    gap = r @ fit.params.to_numpy() - right
    return gap @ np.linalg.solve(r @ fit.cov_params().to_numpy() @ r.T, gap)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov": "expected"},
        {"cov": "robust"},
        {"cov": "cluster", "groups": DATA["block"], "method": "gmm"},
    ],
)
@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_the_statistic_is_the_textbooks_on_the_fits_own_covariance(options):
    fit = bp.SpatialLag("y ~ x + z", DATA, LINKS, durbin=True).fit(**options)
    found = fit.wald_test("x = 2 * (1 + z), W.x / 2 + rho = .3")
    wanted = textbook(fit, [{"x": 1, "z": -2}, {"W.x": 0.5, "rho": 1}], [2, 0.3])
    assert [found.statistic, found.df] == pytest.approx([wanted, 2])
    assert found.pvalue == pytest.approx(stats.chi2.sf(wanted, 2))


def test_every_name_of_a_fit_can_be_written_as_it_is_printed(fit):
    for name in fit.params.index:
        z = (fit.params[name] - 1) / fit.bse[name]
        for text in (f"{name} = 1", f"-1==-`{name}`"):
            assert fit.wald_test(text).statistic == pytest.approx(z**2)


def test_spacing_chains_lists_and_repeats(fit):
    wanted = textbook(fit, [{"x": 1}, {"I(x ** 2)": 1}])
    for text in ("x=I(x**2)=0", ["x", "I( x ** 2 )"], "x = 0, I(x**2) = 0, x = I(x**2)"):
        assert fit.wald_test(text)[["statistic", "df"]].to_list() == pytest.approx([wanted, 2])


def test_a_term_stands_for_all_its_coefficients(fit):
    rows = [{name: 1} for name in fit.params.index if "C(g)" in name]
    found = fit.wald_test("C(g) = 0, W.C(g) = 0")
    assert [found.statistic, found.df] == pytest.approx([textbook(fit, rows), 4])


def test_directions_can_be_compared():
    fit = dense.model("DCAR", dense.COLUMBUS, *bp.datasets.columbus()).fit()
    a, b = fit.params.filter(like="delta").index
    assert fit.wald_test(f"{a} = {b}").statistic == pytest.approx(textbook(fit, [{a: 1, b: -1}]))
    assert fit.wald_test("delta").statistic == pytest.approx(textbook(fit, [{a: 1}, {b: 1}]))


def test_names_with_signs_are_read_whole_unless_that_is_ambiguous():
    names = [
        "a",
        "b",
        "a-b",
        "a:b",
        "rho[near]",
        "rho[a + b]",
        "my income",
        "2020",
        "sigma2[car(u)]",
    ]
    known = {name: [j] for j, name in enumerate(names)}

    def read(text):
        return read_chains(text, known, 9)[0][0].rows[0].tolist()

    found = read("a:b - rho[near]*2 + rho[a + b] + my income + sigma2[car(u)] + 2020.0")
    assert found == [0, 0, 0, 1, -2, 1, 1, 0, 1, 2020]
    assert read("`a-b` + `a` - `b` + `2020`") == [1, -1, 1, 0, 0, 0, 0, 1, 0, 0]
    assert read_chains('Q("a")', {"Q('a')": [0]}, 1)[0][0].rows.tolist() == [[1, 0]]
    for text in ("a-b", "a - b", "a + 2020"):
        with pytest.raises(bp.InputError, match="two ways"):
            read(text)


def test_the_units_of_the_terms_do_not_matter():
    wanted = bp.OLS("y ~ x + z", DATA).fit().wald_test("x = 0, z = 0").statistic
    fit = bp.OLS("y ~ x + z", DATA.assign(x=DATA["x"] * 1e9, z=DATA["z"] / 1e9)).fit()
    assert fit.wald_test("x = z, z = 0").statistic == pytest.approx(wanted)


def test_a_combination_has_the_textbook_error_and_interval(fit):
    table = fit.linear_combination("x + W.x - 1, sigma2", alpha=0.1)
    value = fit.params["x"] + fit.params["W.x"] - 1
    error = fit.cov_params().loc[["x", "W.x"], ["x", "W.x"]].sum(axis=None) ** 0.5
    z, ends = value / error, stats.norm(value, error).interval(0.9)
    wanted = [value, error, z, 2 * stats.norm.sf(abs(z)), *ends]
    assert table.loc["x + W.x - 1"].to_list() == pytest.approx(wanted)
    assert table.loc["sigma2"].isna().to_list() == [False, False, True, True, False, False]


def test_a_fixed_parameter_is_a_known_number():
    fit = bp.SpatialLag("y ~ x", DATA, LINKS).fit(fixed={"rho": 0.25})
    with pytest.warns(bp.SpatialWarning, match="rho was fixed"):
        found = fit.wald_test("x = 8 * rho")
    assert found.statistic == pytest.approx(((fit.params["x"] - 2) / fit.bse["x"]) ** 2)
    with pytest.raises(bp.InputError, match="rho was fixed, not estimated"):
        fit.wald_test("x = 0, rho = 0")


def test_a_parameter_on_a_bound_is_refused_and_the_others_are_not():
    data = DATA.assign(y=DATA["z"] - DATA.groupby("block")["z"].transform("mean"))
    with pytest.warns(bp.SpatialWarning, match="at zero"):
        fit = bp.Model("y ~ x + (1 | block)", data).fit()
    (name,) = fit.bse.index[fit.bse.isna()]
    with pytest.raises(bp.InputError, match=r"no valid standard error for.*bound"):
        fit.wald_test(f"{name} = 1")
    assert fit.wald_test("x").pvalue == pytest.approx(fit.pvalues["x"])


@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_more_restrictions_than_clusters_can_support_are_refused():
    fit = bp.OLS("y ~ x + z + X + Y", DATA).fit(cov="cluster", groups=DATA["g"])
    with pytest.raises(bp.InputError, match="fewer clusters"):
        fit.wald_test("x = z = X = Y = 0")


REFUSED = {
    "x * z = 0": "not linear",
    "x / z = 1": "not linear",
    "x ** 2 = 1": "not linear",
    "x / 0 = 1": "divides by 0",
    "x > 0": "inequality",
    "x = ": "ends too soon",
    "(x = 0": "not made of",
    "": "ends too soon",
    "W.xx = 0": r"Did you mean W\.x",
    "2x = 0": "not made of",
    "x z": "not made of",
    "len('x') = x": "not made of",
    "(" * 2000 + "x": "not made of",
    "x - x = 0": "no parameter",
    "x = 0, x = 1": "contradict",
    "C(g) = W.C(g)": "several parameters",
    "sigma2 = 0": "bound of its range",
    "sigma2 = x, x = 0": "bound of its range",
    None: "as text",
}


@pytest.mark.parametrize("text", REFUSED, ids=lambda text: str(text)[:20])
def test_what_is_no_linear_hypothesis_is_refused(fit, text):
    with pytest.raises(bp.InputError, match=REFUSED[text]):
        fit.wald_test(text)


def test_what_is_no_single_combination_is_refused(fit):
    for text, message in {"x = z": "no = sign", "C(g) + x": "several parameters"}.items():
        with pytest.raises(bp.InputError, match=message):
            fit.linear_combination(text)
