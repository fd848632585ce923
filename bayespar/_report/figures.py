"""Plots as images inside the page. They are pixels, so no text in them can become markup."""

import base64
import io
import warnings
from collections.abc import Callable
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from bayespar._errors import InputError
from bayespar._report.findings import chains_of
from bayespar.plots._common import COLOURS, colours, plain

if TYPE_CHECKING:
    pass

_MOST_PARAMETERS = 24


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


def traces(model: Any, posterior: Any) -> str:
    """For each parameter, its histogram and the path of each chain."""
    draws, names = chains_of(model, posterior), model._spec.names
    # The spatial parameters and variances come after the coefficients, and are the slow ones.
    first = len(model._design.names)
    shown = sorted([*range(first, len(names)), *range(first)][:_MOST_PARAMETERS])
    rows = -(-len(shown) // 2)
    figure = _blank(11, 1.55 * rows)
    panels = figure.subplots(rows, 4, squeeze=False).reshape(-1, 2)
    step = -(-draws.shape[1] // 1000)
    for j, (density, trace) in zip(shown, panels, strict=False):
        density.hist(draws[..., j].ravel(), 40, color=COLOURS[0])
        density.set_title(plain(names[j]), loc="left", fontsize=11, fontweight="bold")
        density.set_yticks([])
        density.spines["left"].set_visible(False)
        for chain, colour in zip(draws[..., j], colours(len(draws)), strict=True):
            trace.plot(
                np.arange(len(chain))[::step], chain[::step], color=colour, lw=0.4, alpha=0.7
            )
        for panel in (density, trace):
            panel.spines[["top", "right"]].set_visible(False)
            panel.tick_params(labelsize=8)
            panel.locator_params(nbins=4, axis="x")
    for panel in panels[len(shown) :].ravel():
        panel.set_axis_off()
    caption = "Each parameter's posterior, and its draws in order. The chains should overlap."
    if len(shown) < len(names):
        caption += f" {len(shown)} of {len(names)} parameters are shown."
    return _embedded(figure, caption, full=True)
