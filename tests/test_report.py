"""The report is one page that needs nothing else, and users' text stays text in it."""

import base64
import hashlib
from html.parser import HTMLParser

import pandas as pd
import pytest

import bayespar as bp
from bayespar._models.equation import equations
from bayespar._report.tables import cells
from tests import areas
from tests.long_table import PAIRS, long_table


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.words = [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(self.words)
        self.images = [found for tag, found in self.tags if tag == "img"]
        self.captions = " ".join(image["alt"] for image in self.images)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.words.append(data)


KINDS = ("direct", "indirect", "total")


def impact_row(page, name):
    """The estimates in a row of the impacts. Each cell has a second line, of its interval."""
    words = page.words[page.words.index("total") :]
    cells = [cell for cell in words[words.index(name) + 1 :] if cell.endswith(")")]
    return [cell.split()[0] for cell in cells[:3]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "report.html"


def test_a_fit_has_its_numbers_and_pictures_inside_the_page(path, reference):
    bp.report(bp.SpatialLag("CRIME ~ INC + HOVAL", *bp.datasets.columbus()).fit(), path)
    page, expected = Page(path), reference["columbus_lag"]
    assert f"{expected['params']['rho']:.4f}" in page.words
    assert impact_row(page, "INC") == [f"{expected['impacts'][k]['INC']:.4f}" for k in KINDS]
    assert not any(words in page.text for words in ("CAR", "direction", "Posterior"))
    assert {"Moran's I", "232"} <= set(page.words)
    for words in ("impacts", "Moran", "Fitted", "Residuals", "Links"):
        assert words in page.captions
    for image in page.images:
        kind, content = image["src"].split(",")
        assert (kind, base64.b64decode(content)[1:4]) == ("data:image/png;base64", b"PNG")
    assert all(found["href"][0] == "#" for _, found in page.tags if "href" in found)


def test_markup_in_names_labels_and_ids_stays_text(path):
    data, weights = bp.datasets.columbus()
    name, ids = "<b>$x^$</b>", [f'"><script>{i}</script>' for i in data.index]
    data = pd.DataFrame(
        {"y": data["CRIME"], name: data["INC"], "g": data["EW"].map({0: "#", 1: "<i>&amp;"})}
    ).set_axis(ids)
    model = bp.SpatialLag(f"y ~ `{name}` + g", data, bp.Weights(weights, ids))
    bp.report(model.sample(50, 2, 1, method="exact"), path, model)
    page = Page(path)
    assert not {"script", "b", "i"} & {tag for tag, _ in page.tags}
    assert {name, "g[T.<i>&amp;]"} <= set(page.words)
    assert ids[0] in page.text
    assert "posterior" in page.captions
    assert "Priors" in page.words
    assert not any(words in page.text for words in ("chains", "R-hat"))
    assert "no shapes or coordinates" in page.text


def test_doubts_come_before_the_results(path):
    model = bp.DCAR("CRIME ~ INC + HOVAL", *bp.datasets.columbus(), region="box")
    with pytest.warns(bp.SpatialWarning) as caught:
        fit = model.fit()
    bp.report(fit, path, diagnostics=False)
    text = Page(path).text
    assert "by direction" in text
    assert "A CAR's residuals" in text
    assert text.index(str(caught[0].message)) < text.index("Log-likelihood")


def test_a_result_needs_its_own_model_and_a_page_its_suffix(path):
    data, weights = bp.datasets.columbus()
    model = bp.SpatialLag("CRIME ~ INC", data, weights)
    with pytest.raises(bp.InputError, match="model="):
        bp.report(model.sample(10, 1, 1, method="exact"), path)
    with pytest.raises(bp.InputError, match="another model"):
        bp.report(model.fit(), path, bp.OLS("CRIME ~ INC", data))
    with pytest.raises(bp.InputError, match=r"\.html"):
        bp.report(model.fit(), path.with_suffix(".csv"))
    assert not list(path.parent.iterdir())


def test_a_field_has_its_effects_and_maps_by_area(path):
    rows = areas.rows(empty=[5], shapes=True)
    model = bp.Model("y ~ x + car(area)", rows, areas.weights())
    fit = model.fit(method="reml", fixed={"rho[car(area)]": 0.5})
    bp.report(fit, path, diagnostics=False)
    page = Page(path)
    assert f"{areas.dense(rows, fit.params)[1].max():.4f}" in page.words
    assert "(REML)" in page.text
    assert page.words[page.words.index("Fixed") + 1] == "rho[car(area)]"
    for words in ("Map of the effects of car(area)", "not drawn", "Moran", "Residuals:", "Links"):
        assert words in page.captions


@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_a_posterior_of_a_series_keeps_its_name_as_text(path):
    rows = areas.rows().rename(columns={"year": "<b>$year"})
    model = bp.Model("y ~ x + ar1(`<b>$year`)", rows)
    bp.report(model.sample(10, 1, 1, False, tune=20), path, model, diagnostics=False)
    page = Page(path)
    assert "Effects of ar1(<b>$year)" in page.captions
    assert "b" not in dict(page.tags)
    assert "2003" in page.words
    assert "chains should overlap" in page.captions


@pytest.mark.parametrize(
    ("model", "options", "name", "lines"),
    [
        (bp.OLS, {}, "Linear model", ["y = X beta + e", "e ~ N(0, sigma2 I)"]),
        (
            bp.OLS,
            {"durbin": True},
            "Spatially lagged X model (SLX)",
            ["y = X beta + W X gamma + e"],
        ),
        (
            bp.SpatialLag,
            {"durbin": True},
            "Spatial Durbin model",
            ["y = rho W y + X beta + W X gamma + e"],
        ),
        (bp.SpatialError, {"durbin": True}, "Spatial Durbin error model", ["u = rho W u + e"]),
        (bp.SAC, {"durbin": True}, "General nesting spatial model", ["u = rho_error W u + e"]),
        (bp.SMA, {}, "Spatial moving average model", ["y = X beta + u", "u = e + rho W e"]),
        (
            bp.CAR,
            {"scale": "spectral", "durbin": True},
            "Conditional autoregression (CAR) with Durbin terms",
            ["u ~ N(0, sigma2 (I - rho W)^-1)"],
        ),
        (
            bp.CAR,
            {"family": "bernoulli"},
            "Logistic regression with a latent CAR field",
            ["logit(mu) = X beta + u", "u ~ N(0, sigma2 (diag(m) - rho B)^-1)"],
        ),
    ],
)
def test_a_model_has_its_own_name_and_equations(model, options, name, lines):
    made = model("CP ~ INC", *bp.datasets.columbus(), **options)
    assert repr(made).splitlines()[0] == name
    assert set(lines) <= set(equations(made._spec))


def test_effects_and_earlier_periods_are_in_the_equation():
    model = bp.SpatialLag("y ~ x", *long_table(), effects="unit", dynamic=True, **PAIRS)
    assert equations(model._spec)[0] == (
        "y = rho W y + rho_time y_(t-1) + rho_space_time W y_(t-1) + X beta + a[NEIG] + e"
    )
    mixed = bp.Model("CRIME ~ INC + (1 | CP)", bp.datasets.columbus()[0])
    assert repr(mixed).startswith("Linear mixed model")
    assert equations(mixed._spec)[0] == "y = X beta + Z b[CP] + e"


def test_a_durbin_posterior_keeps_the_kind_that_released_files_have():
    model = bp.SpatialLag("CRIME ~ INC", *bp.datasets.columbus(), durbin=True)
    labels = model.sample(10, 1, 1, method="exact")["posterior"].attrs
    assert labels["model"] == "Spatial lag model"
    assert labels["kind"] == "Spatial lag model, gaussian, row"


def test_impacts_in_small_units_are_shown_for_a_readable_step(path, reference, tmp_path):
    data, weights = bp.datasets.columbus()
    (file := tmp_path / "<i>.csv").write_bytes(b"abc")
    model = bp.SpatialLag("CRIME ~ INC + HOVAL", data.assign(HOVAL=data["HOVAL"] * 1000), weights)
    bp.report(model.fit(), path, diagnostics=False, data_file=file)
    page, expected = Page(path), reference["columbus_lag"]["impacts"]
    assert "10,000" in page.words
    assert impact_row(page, "HOVAL") == [f"{10 * expected[k]['HOVAL']:.4f}" for k in KINDS]
    assert f"<i>.csv, 3 bytes\nSHA-256 {hashlib.sha256(b'abc').hexdigest()}" in page.words
    with pytest.raises(bp.InputError, match="not a file"):
        bp.report(model.fit(), path, data_file=tmp_path / "none.csv")


@pytest.mark.parametrize(
    ("values", "error", "shown"),
    [
        ([45.07925, -0.000433], 0.00012, ["45.07925", "-0.00043"]),
        ([2.5e9, 0.43], 0.05, ["2,500,000,000.000", "0.430"]),
        ([45.0, 3e-12], 1e-12, ["4.500e+01", "3.000e-12"]),
    ],
)
def test_a_column_has_one_format_that_shows_every_row(values, error, shown):
    table = pd.DataFrame({"estimate": values, "sd": [1.0, error]})
    assert [row[1] for row in cells(table)[1:]] == shown


def test_several_results_make_a_page_that_compares_them(path, reference):
    data, weights = bp.datasets.columbus()
    lag, error = (m("CRIME ~ INC + HOVAL", data, weights) for m in (bp.SpatialLag, bp.SpatialError))
    bp.report({"<b>lag": lag.fit(), "error": error.fit()}, path)
    page = Page(path)
    for entry in ("columbus_lag", "columbus_error"):
        assert f"{reference[entry]['llf']:.4f}" in page.words
    assert f"{reference['columbus_lag']['impacts']['total']['INC']:.4f}" in page.words
    assert {"<b>lag", "rho (lag)", "rho (errors)", "Of <b>lag, error"} <= set(page.words)
    assert "b" not in dict(page.tags)
    bp.report({"ml": lag.fit(), "bayes": (lag, lag.sample(20, 1, 1, method="exact"))}, path)
    assert "not ranked" in Page(path).text
    with pytest.raises(bp.InputError, match="one result"):
        bp.report({"ml": lag.fit()}, path, alpha=0.1)
