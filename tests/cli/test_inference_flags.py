"""Moments, robust errors, Wald tests and impacts by variable, against dense formulas."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayespar as bp

DATA, LINKS = bp.datasets.columbus()
W, Y = LINKS.scaled().toarray(), DATA["CRIME"].to_numpy()
X = np.column_stack([np.ones(49), DATA[["INC", "HOVAL"]]])
PLAIN = 'columbus.csv --formula "CRIME ~ INC + HOVAL"'
SQUARE = 'columbus.csv --formula "CRIME ~ INC + I(INC**2)"'


def sandwich(kernel):
    bread = np.linalg.inv(X.T @ X)
    scores = X * (Y - X @ bread @ X.T @ Y)[:, None]
    return bread @ scores.T @ kernel @ scores @ bread


def test_instruments_give_two_stage_least_squares_and_no_likelihood(run):
    line = 'columbus.csv --formula "CRIME ~ INC + [hoval ~ cp + y]" --model ols'
    assert "--method gmm" in run(f"fit {line}").error
    found = run(f"fit {line} --method gmm --json --report r.html").json
    z = np.column_stack([X[:, :2], DATA[["CP", "Y"]]])
    expected = np.linalg.lstsq(z @ np.linalg.lstsq(z, X)[0], Y)[0]
    assert list(found["params"].values())[:3] == pytest.approx(expected)
    assert [found[key] for key in ("llf", "aic", "bic", "diagnostics")] == [None] * 4
    assert not any("likelihood, so" in text for text in found["warnings"])
    assert found["first_stage"]["hoval"]["df"] == 2
    assert found["overidentification"]["instruments"]["df"] == 1
    page = Path("r.html").read_text("utf-8")
    assert "<h2>First stage" in page
    assert "the instruments cp, y do not" in page
    assert "need a likelihood" not in page
    assert "likelihood" in run(f"fit {line} --method gmm --diagnostics").error


def test_moment_fits_stand_side_by_side_without_a_warning(run):
    line = f"compare {PLAIN} --weights columbus.gal --model lag,error --method gmm"
    assert run(f"{line} --table t.md --report r.html --json").json["warnings"] == []
    assert "Ranking" not in Path("r.html").read_text("utf-8")


def test_covariances_and_their_wald_tests(run):
    xy, groups = DATA[["X", "Y"]].to_numpy(), DATA["EW"].to_numpy()
    distances = np.linalg.norm(xy[:, None] - xy, axis=2)
    kernels = {
        "HC1": np.eye(49) * 49 / 46,
        "cluster --groups ew": 2.0 * np.equal.outer(groups, groups),
        "hac --coords x,y --planar --bandwidth 2.5": np.maximum(1 - distances / 2.5, 0),
    }
    for flags, kernel in kernels.items():
        found = run(f'fit {PLAIN} --model ols --cov {flags} --wald "INC = HOVAL" --json').json
        cov, row = sandwich(kernel), np.array([0, 1, -1])
        assert list(found["bse"].values())[:3] == pytest.approx(np.sqrt(np.diag(cov)), rel=1e-5)
        expected = (row @ np.linalg.lstsq(X, Y)[0]) ** 2 / (row @ cov @ row)
        assert found["wald_tests"]["INC = HOVAL"]["statistic"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--neighbours 5", "needs --cov hac"),
        ("--cov hac --coords X,Y --planar", "--bandwidth"),
        ("--cov hac --bandwidth far", "not a number"),
        ("--wald AGE", "The names are"),
        ("--wald INC --sample", "not a posterior"),
    ],
)
def test_flags_that_cannot_be_used_are_refused(run, flags, words):
    assert words in run(f"fit {PLAIN} --model ols {flags}").error


def test_a_square_leads_with_its_variable_and_the_json_keeps_its_terms(run):
    found = run(f"fit {SQUARE} --weights columbus.gal --json").json
    _, linear, square, rho, _ = found["params"].values()
    effects = np.linalg.inv(np.eye(49) - rho * W) * (linear + 2 * square * X[:, 1])
    own = found["impacts_by_variable"]["INC"]
    assert own["total"]["estimate"] == pytest.approx(effects.sum() / 49, rel=1e-5)
    assert own["direct"]["estimate"] == pytest.approx(np.trace(effects) / 49, rel=1e-5)
    assert list(found["impacts"]) == ["INC", "I(INC ** 2)"]
    assert list(found["impacts"]["INC"]["total"]) == ["estimate", "sd", "lower", "upper"]
    text = run(f"fit {SQUARE} --weights columbus.gal --report r.html").out
    for shown in (text, Path("r.html").read_text("utf-8")):
        assert f"{effects.sum() / 49:.4f}" in shown
        assert f"{linear / (1 - rho):.4f}" not in shown


@pytest.mark.parametrize(
    ("terms", "differ"),
    [
        ("INC + C(CP)", False),
        ("`INC` + C(CP, contr.treatment(base=1))", False),
        ("INC + (1 | EW)", False),
        ("log(INC)", True),
        ("INC * C(CP)", True),
        ("C(CP, contr.sum)", True),
        ("s(INC)", True),
        ("INC + (0 + HOVAL | EW)", True),
    ],
)
def test_a_model_without_a_lag_has_impacts_only_where_they_are_no_coefficients(run, terms, differ):
    done = run(f'fit columbus.csv --formula "CRIME ~ {terms}" --model ols --no-diagnostics')
    assert ("\nImpacts by variable\n" in done.out) == ("Impacts" in done.out) == differ


def test_counts_have_impacts_on_the_responses_scale(run):
    rng = np.random.default_rng(0)
    x = rng.normal(size=80)
    pd.DataFrame({"x": x, "y": (y := rng.poisson(np.exp(1 + x / 2)))}).to_csv("counts.csv")
    found = run('fit counts.csv --formula "y ~ x" --model ols --family poisson --json').json
    # With an intercept, the fitted means of a Poisson regression have the mean of the counts.
    total = found["impacts_by_variable"]["x"]["total"]["estimate"]
    assert total == pytest.approx(found["params"]["x"] * y.mean(), rel=1e-4)
    assert found["impacts"] is None


def test_impacts_stay_by_term_and_say_why(run, monkeypatch):
    def said(line):
        return " ".join(run(f"fit {line} --weights columbus.gal --no-diagnostics").out.split())

    assert "only in steps" in said('columbus.csv --formula "CRIME ~ I(INC > 12)"')
    monkeypatch.setattr("bayespar._report.impacts._MOST_ROWS", 48)
    text = said(SQUARE)
    assert "none is the whole effect of INC" in text
    assert "far longer than the fit" in text


def test_a_table_is_by_variable_unless_terms_are_asked_for(run):
    line = f"compare {SQUARE} --weights columbus.gal --model ols,lag --impacts --overwrite"
    assert run(f"{line} --table t.md").code == 0
    _, linear, square = np.linalg.lstsq(np.vander(X[:, 1], 3, increasing=True), Y)[0]
    lines = Path("t.md").read_text("utf-8").splitlines()
    (row,) = (own for own in lines if "Total impact" in own)
    assert f"{linear + 2 * square * X[:, 1].mean():.3f}" in row.split("|")[2]
    assert run(f"{line} --table t.md --by-term").code == 0
    assert "Those of lag are by term" in Path("t.md").read_text("utf-8")


def test_a_factors_contrasts_share_rows_across_models_and_are_dropped_with_it():
    fits = [bp.SpatialLag(f"CRIME ~ C(CP) + {x}", DATA, LINKS).fit() for x in ("INC", "log(INC)")]
    rows = bp.table(fits, impacts=True).cells.loc["Total impact"]
    assert list(rows.index) == ["Total impact: CP = 1", "Total impact: INC"]
    assert (rows != "").all(axis=None)
    assert "CP" not in repr(bp.table(fits, impacts=True, drop=["C(CP)"]))


def test_a_withheld_formula_keeps_its_impacts_by_term(tmp_path):
    context = {"double": lambda x: 2 * x}
    bp.SpatialLag("CRIME ~ double(INC)", DATA, LINKS, context=context).fit().save(tmp_path / "m.nc")
    bp.report(bp.load(tmp_path / "m.nc"), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "<h2>Impacts</h2>" in page
    assert "The impacts by variable are left out" in page


def test_an_inadmissible_moment_fit_is_still_reported(run):
    x = X[:, 1] - X[:, 1].mean()
    table = DATA.assign(y=np.linalg.solve(np.eye(49) - 1.3 * W, x + np.sin(Y) / 100), x=x)
    table[["y", "x"]].to_csv("wild.csv")
    done = run('fit wild.csv --formula "y ~ x" --weights columbus.gal --method gmm --json')
    assert done.json["impacts"] is None
    with pytest.warns(bp.SpatialWarning, match="admissible|weak"):
        bp.report(bp.SpatialLag("y ~ x", table, LINKS).fit(method="gmm"), "r.html")
    assert "so it has no impacts" in Path("r.html").read_text("utf-8")
