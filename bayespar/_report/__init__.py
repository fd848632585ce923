"""One self-contained page about a result."""

import os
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
) -> None:
    """Write an HTML page of the model, estimates, impacts, diagnostics, maps and posterior plots.

    `result` is a fit, or a posterior together with its `model`. The page needs no other file and
    runs no script. Maps need a model of a GeoDataFrame, or one with coordinates.
    `diagnostics` says whether to test the residuals. That refits a count or multilevel model 99
    times, so for those the default is to do it only up to 1,000 units. A count model's page has
    rate ratios, and risks relative to `reference`, as in `Model.relative_risks`. A panel's has its
    effects and `panel_tests`, and if it is dynamic, short- and long-run impacts.
    """
    from bayespar._models.results import require_own
    from bayespar._report.findings import further, of_panel, tests_are_quick
    from bayespar._report.page import render
    from bayespar._results.fit import Fit
    from bayespar.plots._common import model_of

    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"Cannot write a report to {path}. Use the suffix .html.")
    writable(path)
    model = model_of(result, model)
    require_own(model, result)
    model = result.model if isinstance(result, Fit) else model
    findings = of_panel(model, result, alpha, tested=diagnostics is not False)
    if diagnostics is None:
        diagnostics = tests_are_quick(model, patient=True)
    findings |= further(model, result, alpha, diagnostics)
    page = render(model, result, findings, alpha, reference)
    with atomic_path(path) as temporary:
        temporary.write_text(page, "utf-8")
