"""Rate ratios, risks and suppressed counts, from flags to files and the page."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from tests import areas

FORMULA = "cases ~ x + offset(log(expected)) + bym2(area, time=year) + s(age, k=6)"


@pytest.fixture
def table(run):
    found = areas.rows(shapes=True).assign(expected=5.0, age=lambda rows: np.arange(len(rows)) % 9)
    cases = np.random.default_rng(0).poisson(5 * np.exp(0.3 * found["y"] - 0.3))
    found["cases"] = np.where(cases < 3, np.nan, cases)
    found.to_file("rows.gpkg")
    return found


@pytest.mark.slow
def test_ratios_risks_and_effects_reach_every_output(run, table):
    flags = "--family poisson --censored 0,2 --sample --method laplace --draws 200 --seed 1"
    outputs = "--reference 1 --no-diagnostics --output u.csv --term-effects e.csv --report r.html"
    found = run(
        f'fit rows.gpkg --formula "{FORMULA}" --weights rook {flags} {outputs} --save m.nc --json'
    ).json
    model, posterior = bp.load("m.nc")
    assert found["facts"]["Censored responses"].startswith(str(table["cases"].isna().sum()))
    assert found["rate_ratios"]["x"] == pytest.approx(
        model.rate_ratios(posterior).loc["x"].drop("per").to_dict()
    )
    risks = model.relative_risks(posterior, reference=1)
    np.testing.assert_allclose(pd.read_csv("u.csv")[risks.columns], risks, rtol=1e-6)
    written = pd.read_csv("e.csv").query("term == 'bym2(area)'").set_index(["level", "period"])
    effects = model.term_effects(posterior, "bym2(area)")["mean"]
    np.testing.assert_allclose(written.loc[effects.index, "mean"], effects, rtol=1e-6)
    page = Path("r.html").read_text()
    for words in (
        "Rate ratios",
        "without field",
        "adjusted for the covariates",
        "in 2005",
        "Effects of s(age)",
    ):
        assert words in page


def test_flags_without_a_meaning_are_refused(run, table):
    start = 'fit rows.gpkg --formula "cases ~ icar(area)" --weights rook'
    assert "--reference" in run(f"{start} --family poisson --reference 1").error
    assert "two columns or numbers" in run(f"{start} --family poisson --censored 3").error
