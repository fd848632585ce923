"""Plots as images inside the page. They are pixels, so no text in them can become markup."""

import base64
import io
import warnings
from collections.abc import Callable
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from bayespar._errors import InputError
from bayespar._report.findings import chains_of, is_independent
from bayespar._report.impacts import KINDS, step_name
from bayespar.plots._common import COLOURS, GUIDE, colours, plain

_MOST_PARAMETERS = 24
_LONGEST_TITLE = 34


def _embedded(figure: Any, caption: str, full: bool = False) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        # The tables spell every name, including those for which the font has no letters.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(
            image, format="png", dpi=150, bbox_inches="tight", metadata={"Software": None}
        )
    source, text = base64.b64encode(image.getvalue()).decode(), escape(caption)
    return (
        f'<figure class="{"full" if full else "half"}">'
        f'<img alt="{text}" src="data:image/png;base64,{source}">'
        f"<figcaption>{text}</figcaption></figure>"
    )


def _blank(width: float, height: float) -> Any:
    # A figure that pyplot does not know of opens no window and stays out of a notebook.
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")


def drawn(caption: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> str:
    """One of `bayespar.plots` with its caption, or nothing where it has no meaning."""
    figure = _blank(5.4, options.pop("height", 4.2))
    try:
        plot(*arguments, ax=figure.subplots(), **options)
    except InputError:
        return ""
    return _embedded(figure, caption)


def impact_panels(table: pd.DataFrame, alpha: float) -> str:
    """Rescaled impacts, on an axis for each variable, since their units differ."""
    rows = -(-len(table) // 3)
    figure = _blank(11, 1.6 * rows)
    panels = figure.subplots(rows, 3, squeeze=False).ravel()
    for panel, (name, row) in zip(panels, table.iterrows(), strict=False):
        for k, kind in enumerate(KINDS):
            panel.hlines(k, row[f"{kind}_lower"], row[f"{kind}_upper"], color=COLOURS[0])
            panel.plot(row[kind], k, "o", color=COLOURS[0], markersize=5)
        panel.axvline(0, **GUIDE)
        panel.set_yticks(range(len(KINDS)), KINDS)
        panel.set_ylim(len(KINDS) - 0.5, -0.5)
        title = _shortened(str(name)) + f", per {step_name(row['per'])}" * int(row["per"] != 1)
        panel.set_title(plain(title), loc="left", fontsize=11, fontweight="bold")
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params(nbins=4, axis="x")
    for panel in panels[len(table) :]:
        panel.set_axis_off()
    caption = f"Average impacts with {100 - 100 * alpha:g}% intervals, each on its own axis."
    return _embedded(figure, caption, full=True)


def _shortened(name: str) -> str:
    """A title must fit its panel. The tables spell every name."""
    return name if len(name) <= _LONGEST_TITLE else name[: _LONGEST_TITLE - 3] + "..."


def posteriors(model: Any, posterior: Any) -> str:
    """Each parameter's histogram, and the path of each chain unless the draws are independent."""
    draws, names = chains_of(model, posterior), model._spec.names
    # The spatial parameters and variances come after the coefficients, and are the slow ones.
    first, chained = len(model._design.names), not is_independent(posterior)
    shown = sorted([*range(first, len(names)), *range(first)][:_MOST_PARAMETERS])
    rows = -(-len(shown) // (2 if chained else 3))
    figure = _blank(11, 1.55 * rows)
    panels = figure.subplots(rows, 3 + chained, squeeze=False).reshape(-1, 1 + chained)
    step = -(-draws.shape[1] // 1000)
    for j, own in zip(shown, panels, strict=False):
        density = own[0]
        density.hist(draws[..., j].ravel(), 40, color=COLOURS[0])
        density.set_title(plain(_shortened(names[j])), loc="left", fontsize=11, fontweight="bold")
        density.set_yticks([])
        density.spines["left"].set_visible(False)
        for trace in own[1:]:
            for chain, colour in zip(draws[..., j], colours(len(draws)), strict=True):
                at = np.arange(len(chain))[::step]
                trace.plot(at, chain[::step], color=colour, lw=0.4, alpha=0.7)
        for panel in own:
            panel.spines[["top", "right"]].set_visible(False)
            panel.tick_params(labelsize=8)
            panel.locator_params(nbins=4, axis="x")
    for panel in panels[len(shown) :].ravel():
        panel.set_axis_off()
    caption = "Each parameter's posterior"
    caption += ", and its draws in order. The chains should overlap." if chained else "."
    if len(shown) < len(names):
        caption += f" {len(shown)} of {len(names)} parameters are shown."
    return _embedded(figure, caption, full=True)
