"""One self-contained page about a result, or about several."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bayespar._errors import InputError
from bayespar._io.atomic import atomic_path, writable

__all__ = ["report"]


def report(
    result: Any,
    path: str | os.PathLike[str],
    model: Any = None,
    *,
    alpha: float = 0.05,
    diagnostics: bool | None = None,
    reference: float | None = None,
    data_file: str | os.PathLike[str] | None = None,
) -> None:
    """Write an HTML page of the model, estimates, impacts, diagnostics, maps and posterior plots.

    `result` is a fit, or a posterior together with its `model`. The page needs no other file and
    runs no script. Maps need a model of a GeoDataFrame, or one with coordinates.
    `diagnostics` says whether to test the residuals. That refits a count or multilevel model 99
    times, so for those the default is to do it only up to 1,000 units. A count model's page has
    rate ratios, and risks relative to `reference`, as in `Model.relative_risks`. A panel's has its
    effects and `panel_tests`, and if it is dynamic, short- and long-run impacts.
    `data_file` is the file that the data were read from, which the page names with its SHA-256.

    A dict of fits or of (model, posterior) pairs by name gives a page that compares them.
    """
    from bayespar._models.results import is_posterior, require_own
    from bayespar._report.comparison import ranking, render_comparison
    from bayespar._report.findings import further, of_panel, tests_are_quick
    from bayespar._report.page import render
    from bayespar._report.side_by_side import entries_of
    from bayespar._report.sources import Sources, file_facts
    from bayespar._results.fit import Fit
    from bayespar.plots._common import model_of

    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"Cannot write a report to {path}. Use the suffix .html.")
    writable(path)
    if data_file is not None and not Path(data_file).expanduser().is_file():
        raise InputError(f"data_file={data_file!r} is not a file. Give the data's path.")
    sources = Sources(() if data_file is None else file_facts("File", data_file))
    if isinstance(result, Mapping) and not is_posterior(result):
        if (model, alpha, diagnostics, reference) != (None, 0.05, None, None):
            raise InputError(
                "model, alpha, diagnostics and reference are for the report of one result. Leave "
                "them out, and give each posterior as the pair (model, posterior)."
            )
        entries = entries_of(result)
        page = render_comparison(entries, ranking(entries), sources)
    else:
        model = model_of(result, model)
        require_own(model, result)
        model = result.model if isinstance(result, Fit) else model
        findings = of_panel(model, result, alpha, tested=diagnostics is not False)
        if diagnostics is None:
            diagnostics = tests_are_quick(model, patient=True)
        findings |= further(model, result, alpha, diagnostics)
        page = render(model, result, findings, sources, alpha, reference)
    with atomic_path(path) as temporary:
        temporary.write_text(page, "utf-8")
