"""Regression tables hold the published numbers, and users' text stays text in each format."""

import pickle
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import docx
import maketables
import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import bayespar as bp
from tests.long_table import PAIRS, long_table

FORMULA = "CRIME ~ INC + HOVAL"
DATA, W = bp.datasets.columbus()
COLUMN, LEVEL = r"[a_b] 5% & $x^2$ <i>|*c*: #{1}", r"\input{x} \\| ~y~ &amp; --"
NAME, CAPTION = "*m_1* <b>&", r"50% <u>of</u> \it [a](b) `c`"


@pytest.fixture(scope="module")
def fits():
    models = {"lag": bp.SpatialLag, "error": bp.SpatialError, "sac": bp.SAC}
    return {name: model(FORMULA, DATA, W).fit() for name, model in models.items()}


@pytest.fixture(scope="module")
def odd():
    levels = DATA["EW"].map({0: "!", 1: LEVEL})
    data = pd.DataFrame({"y_$": DATA["CRIME"], COLUMN: DATA["INC"], "g": levels})
    fit = bp.SpatialLag(f"`y_$` ~ `{COLUMN}` + g", data, W).fit()
    return bp.table({NAME: fit, "new\nline\x07": fit}, caption=CAPTION, intervals=True)


def rows(table):
    return table.cells.droplevel(0)


class Cells(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.words = set(), set()
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.words.add(data.strip())


def test_maketables_reads_fits_as_they_are(fits, reference):
    made, lag = maketables.ETable(list(fits.values())), reference["columbus_lag"]
    first = made.df.droplevel(0).iloc[:, 0]
    assert first["INC"].startswith(f"{lag['params']['INC']:.3f}***")
    assert (first["Observations"], first["Log-likelihood"]) == ("49", f"{lag['llf']:.3f}")
    assert "*" not in first["sigma2"]
    assert made.df.columns[0][0] == "CRIME"
    assert "_" not in made.make("tex")
    assert pickle.loads(pickle.dumps(fits["lag"])).__maketables_stat__("N") == 49


def test_a_lags_rho_and_the_errors_do_not_share_a_row(fits, reference):
    found = rows(bp.table(fits))
    assert (found.loc[["rho (lag)", "rho (errors)"]] != "").to_numpy().tolist() == [
        [True, False, True],
        [False, True, True],
    ]
    rho = reference["columbus_error"]["params"]["rho"]
    assert found.loc["rho (errors)", "error"].startswith(f"{rho:.3f}")


def test_a_posterior_has_its_moments_and_no_stars(fits):
    model = fits["lag"].model
    posterior = model.sample(500, 2, 1, method="exact")
    draws = posterior["posterior"]["rho"].to_numpy()
    table = bp.table({"ml": fits["lag"], "bayes": (model, posterior)}, impacts=True)
    found = rows(table)
    assert found.loc["rho (lag)", "bayes"] == f"{draws.mean():.3f}\n({draws.std():.3f})"
    assert not found["bayes"].str.contains("*", regex=False).any()
    assert "*" in found.loc["Total impact: INC", "ml"]
    alone = bp.table([(model, posterior)], intervals=True)
    assert "[{:.3f}, {:.3f}]".format(*np.quantile(draws, [0.025, 0.975])) in repr(alone)
    assert not any(word in repr(alone) for word in ("*", "AIC", "Log-lik", "R-hat"))
    with pytest.raises(bp.InputError, match=r"\(model, posterior\)"):
        bp.table({"bayes": posterior})
    with pytest.raises(bp.InputError, match="another model"):
        bp.table({"bayes": (fits["error"].model, posterior)})


def test_impacts_are_the_published_ones_and_only_where_terms_reach_others(fits, reference):
    found = rows(bp.table(fits, impacts=True, stars=False, digits=4))
    for kind, values in reference["columbus_lag"]["impacts"].items():
        row = found.loc[f"{kind.title()} impact: INC"]
        assert (row["lag"].split()[0], row["error"]) == (f"{values['INC']:.4f}", "")


def test_statistics_that_a_fit_lacks_are_left_out():
    data, w = long_table()
    fit = bp.SpatialLag("y ~ x", data, w, effects="unit", dynamic=True, **PAIRS).fit()
    found = rows(bp.table([fit], impacts=True))["(1)"]
    assert not {"Log-likelihood", "AIC", "BIC"} & set(found.index)
    assert {"rho (time)", "Long-run total impact: x"} <= set(found.index)
    assert (found["Fixed effects"], found["Observations"]) == ("NEIG", str(49 * 5))
    assert maketables.ETable([fit]).df.loc["fe"].loc["NEIG"].item() == "x"


def test_rows_are_labelled_and_dropped_and_small_numbers_keep_their_figures():
    data = DATA.assign(HOVAL=DATA["HOVAL"] * 1000)
    fit = bp.OLS(f"{FORMULA} + C(EW) + C(CP)", data, W, durbin=["INC", "C(CP)"]).fit()
    labels = {"INC": "Income", "EW": "East", "CRIME": "Crime"}
    found = rows(bp.table([fit], labels=labels, drop=["C(CP)", "sigma2"]))["(1)"]
    assert list(found.index[:5]) == ["Intercept", "Income", "HOVAL", "East = 1", "W.Income"]
    assert found.iloc[5] == "Crime"
    shown = float(found["HOVAL"].split()[1].strip("()"))
    assert shown == pytest.approx(fit.bse["HOVAL"], rel=0.05)


@pytest.mark.parametrize("suffix", [".html", ".md"])
def test_text_stays_text_on_a_page(odd, tmp_path, suffix):
    odd.save(path := tmp_path / f"t{suffix}")
    text = path.read_text("utf-8")
    page = Cells(MarkdownIt("js-default", {"html": True}).render(text) if suffix == ".md" else text)
    assert {COLUMN, f"g = {LEVEL}", NAME, "y_$", "new line"} <= page.words
    assert any(CAPTION in words for words in page.words)
    assert not {"i", "b", "u", "em", "a", "s", "code"} & page.tags


def test_text_stays_text_in_word(odd, tmp_path):
    odd.save(tmp_path / "t.docx")
    document = docx.Document(str(tmp_path / "t.docx"))
    words = {cell.text for row in document.tables[0].rows for cell in row.cells}
    assert {COLUMN, f"g = {LEVEL}", NAME, "y_$"} <= words
    assert document.paragraphs[0].text.endswith(CAPTION)


def test_text_is_escaped_in_latex(odd, tmp_path):
    odd.save(tmp_path / "t.tex")
    text = (tmp_path / "t.tex").read_text("utf-8")
    assert r"{}[a\_b] 5\% \& \$x\textasciicircum{}2\$ \textless{}i\textgreater{}\textbar{}" in text
    assert r"\textbackslash{}input\{x\}" in text
    assert not any(command in text for command in (r"\input", r"\it ", r"\\["))


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs TeX and poppler"
)
def test_the_latex_compiles_to_the_same_text(odd, tmp_path):
    odd.save(tmp_path / "t.tex")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage[T1]{fontenc}"
        r"\usepackage{lmodern, booktabs, makecell, tabularx, threeparttable}"
        r"\begin{document}\input{t}\end{document}"
    )
    for command in ("pdflatex -halt-on-error -interaction=batchmode paper", "pdftotext paper.pdf"):
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    printed = "".join((tmp_path / "paper.txt").read_text("utf-8").split())
    for text in (COLUMN, LEVEL, NAME, CAPTION):
        assert "".join(text.split()) in printed


def test_mistakes_name_their_remedy_and_write_nothing(fits, tmp_path, monkeypatch):
    for results, name, options, remedy in [
        (fits, "t.pdf", {}, r"\.tex"),
        ({}, "t.md", {}, "dict of results"),
        (fits["lag"], "t.md", {}, "dict of results"),
        ([fits["lag"].model], "t.md", {}, "Give a fit"),
        (fits, "t.md", {"drop": ["AGE"]}, "Intercept, INC"),
        (fits, "t.md", {"digits": -1}, "whole number"),
    ]:
        with pytest.raises(bp.InputError, match=remedy):
            bp.table(results, tmp_path / name, **options)
    monkeypatch.setitem(sys.modules, "maketables", None)
    with pytest.raises(bp.InputError, match=r"\[tables\]"):
        bp.table(fits, tmp_path / "t.md")
    assert not list(tmp_path.iterdir())
