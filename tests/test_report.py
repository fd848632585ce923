"""The report is one page that needs nothing else, and users' text stays text in it."""

import base64
from html.parser import HTMLParser

import pandas as pd
import pytest

import bayespar as bp
from tests import areas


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


@pytest.fixture
def path(tmp_path):
    return tmp_path / "report.html"


def test_a_fit_has_its_numbers_and_pictures_inside_the_page(path, reference):
    bp.report(bp.SpatialLag("CRIME ~ INC + HOVAL", *bp.datasets.columbus()).fit(), path)
    page, expected = Page(path), reference["columbus_lag"]
    for value in (expected["params"]["rho"], expected["impacts"]["indirect"]["INC"]):
        assert f"{value:.4f}" in page.words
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
    assert "no shapes or coordinates" in page.text


def test_doubts_come_before_the_results(path):
    model = bp.DCAR("CRIME ~ INC + HOVAL", *bp.datasets.columbus(), region="box")
    with pytest.warns(bp.SpatialWarning) as caught:
        fit = model.fit()
    bp.report(fit, path, diagnostics=False)
    text = Page(path).text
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
