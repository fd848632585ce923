"""The parts of a page. Each escapes the text that it is given."""

from collections.abc import Iterable, Mapping
from html import escape
from importlib.resources import files

from bayespar import __version__

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def facts(pairs: Iterable[tuple[str, str]]) -> str:
    return "<dl>" + "".join(f"<dt>{escape(k)}</dt><dd>{escape(v)}</dd>" for k, v in pairs) + "</dl>"


def notes(texts: Iterable[str], kind: str = "note") -> str:
    return "".join(f'<p class="{kind}">{escape(text)}</p>' for text in texts if text)


def heading(text: str) -> str:
    return f"<h3>{escape(text)}</h3>"


def verbatim(text: str, kind: str = "listing") -> str:
    return f'<pre class="{kind}">{escape(text)}</pre>'


def row(*parts: str) -> str:
    """Side by side, where the page is wide enough."""
    return f'<div class="row">{"".join(parts)}</div>' * any(parts)


def document(title: str, formula: str, warnings: Iterable[str], sections: Mapping[str, str]) -> str:
    """The whole page, from the markup of its sections. Empty ones are left out."""
    title, formula = escape(title), escape(formula)
    sections = {name: content for name, content in sections.items() if content}
    links = "".join(f'<a href="#s{k}">{escape(name)}</a>' for k, name in enumerate(sections))
    body = "\n".join(
        f'<section id="s{k}"><h2>{escape(name)}</h2>{content}</section>'
        for k, (name, content) in enumerate(sections.items())
    )
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{title}: {formula}</title>
<style>{files(__package__).joinpath("style.css").read_text("utf-8")}</style></head>
<body><header><h1>{title}</h1><p><code>{formula}</code></p><nav>{links}</nav></header>
<main>{notes(warnings, "doubt")}
{body}</main>
<footer>Made with bayespar {__version__}.</footer></body></html>
"""
