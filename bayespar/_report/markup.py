"""Text that stays text in LaTeX and Markdown, where maketables and tabulate pass it through."""

import re

_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "#$%&_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        '"': r"\texttt{\char34}",
    }
)


def one_line(text: str) -> str:
    """Word refuses control characters, and a new line would end a row of Markdown."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]", " ", text)


def latex(text: str) -> str:
    # Two dashes would join, and after the end of a row [ and * would be read as its options.
    text = re.sub(r"-(?=-)", "-{}", text.translate(_LATEX))
    return re.sub(r"(?m)^(?= *[\[*])", "{}", text)


def latex_numbers(text: str) -> str:
    """As `latex`, with a minus sign in place of the hyphen before a number."""
    return re.sub(r"(?<![^\s(\[])-(?=\d)", "$-$", latex(text))


def markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&$~^#@]", r"\\\g<0>", text)
