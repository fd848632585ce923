"""The scripts behind the published figures, on a few replications."""

import sys

import numpy as np
import pytest
from scipy import optimize

from tests.studies import hepple, kyung_ghosh
from tests.studies.common import lattice

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("rule", "truth"), [("rook", (-0.3, 0.95)), ("queen", (-0.95, 0.97))])
def test_the_fits_in_kyung_and_ghoshs_study_are_those_of_a_dense_search_of_the_box(rule, truth):
    data, weights = lattice(15, rule)
    links, x = weights.sparse.toarray(), np.column_stack([np.ones(225), data[["X", "Y"]]])
    dx, dy = (np.subtract.outer(v, v) for v in x.T[1:])
    first = (dx * dy > 0) | (dy == 0)

    def loss(delta, y):
        root = np.linalg.cholesky(np.diag(links.sum(axis=1)) - links * np.where(first, *delta)).T
        (squares,) = np.linalg.lstsq(root @ x, root @ y)[1]
        return 225 / 2 * (np.log(2 * np.pi * squares / 225) + 1) - np.log(np.diag(root)).sum()

    study = kyung_ghosh.study(rule, truth, 5, seed=1)
    result = study.run()
    deltas = result.estimates.query("parameter.str.startswith('delta')")["estimate"].to_numpy()
    for r, llf in enumerate(result.fits.query("model == 'DCAR'")["llf"]):
        y, box = study.response(r).to_numpy(), [(-1 + 1e-7, 1 - 1e-7)] * 2
        best = optimize.minimize(loss, [0, 0], (y,), method="SLSQP", bounds=box, tol=1e-10)
        assert llf == pytest.approx(-best.fun, abs=1e-5)
        assert deltas[2 * r : 2 * r + 2] == pytest.approx(best.x, abs=1e-3)


def test_least_squares_overstates_rho_as_hepple_found():
    rho = hepple.study(0.4, 60, seed=1).run().table().xs("rho", level="parameter")
    assert rho.loc["least squares", "bias"] > 3 * rho.loc["least squares", "bias_se"]
    assert rho.loc["maximum likelihood", "rmse"] < rho.loc["least squares", "rmse"]


def test_least_squares_ends_on_the_bound_without_failing():
    """There the intercept runs off to infinity, which stalled about one fit in fifty."""
    assert not hepple.study(0.8, 200, seed=2).run().table()["failed"].any()


@pytest.mark.parametrize(("script", "rows"), [(hepple, 4 + 6), (kyung_ghosh, 12 + 5 + 4)])
def test_a_script_prints_every_row_of_its_tables(script, rows, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["script", "--replications", "2"])
    script.main()
    lines = capsys.readouterr().out.splitlines()
    rules = sum(line.startswith("| ---") for line in lines)
    assert sum(line.startswith("|") for line in lines) - 2 * rules == rows
