"""What a formula's terms such as `bym2(area, time=year)` say, before any table is read."""

from dataclasses import dataclass, replace

from bayespar._design.formula import FIELDS, TERMS, Call, split_formula
from bayespar._errors import InputError, examples

_KEYWORDS = dict.fromkeys(FIELDS, ("by", "time")) | {
    "icar": ("by", "time", "scaled"),
    "ar1": ("by",),
    "rw1": ("by",),
    "rw2": (),
    "s": ("k",),
}
_LEAST_SPLINES, _MOST_SPLINES = 4, 100


@dataclass(frozen=True)
class TermCall:
    """`kind(column, ...)`. Its parameters and its effects go by `name`."""

    text: str
    kind: str
    column: str
    name: str
    by: str | None = None
    time: str | None = None
    scaled: bool = True
    splines: int = 15

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.column, self.time, self.by) if name is not None]


def _column(call: Call, text: str) -> str:
    if "/" in text:
        raise InputError(f"{call.text} must name one column, with no / in its name. Rename it.")
    return text.strip("`")


def _read(call: Call) -> TermCall:
    allowed, given = _KEYWORDS[call.name], call.keywords
    if len(call.arguments) != 1 or not set(given) <= set(allowed):
        takes = f", and takes {examples(f'{word}=' for word in allowed)}" if allowed else " alone"
        example = "area" if call.name in FIELDS else "x" if call.name == "s" else "year"
        raise InputError(f"{call.text} must name one column{takes}, as in {call.name}({example}).")
    scaled, count = given.get("scaled", "True"), given.get("k", str(TermCall.splines))
    if scaled not in ("True", "False"):
        raise InputError(f"In {call.text}, scaled= must be True or False.")
    if not (count.isdecimal() and len(count) < 9 and _LEAST_SPLINES <= int(count) <= _MOST_SPLINES):
        raise InputError(
            f"In {call.text}, k= must be a whole number from {_LEAST_SPLINES} to {_MOST_SPLINES}."
        )
    column = _column(call, call.arguments[0])
    by, time = (_column(call, given[word]) if word in given else None for word in ("by", "time"))
    if column in (by, time):
        raise InputError(f"{call.text} uses {column} twice. Name another column.")
    name = f"{call.name}({column})" + f":{by}" * (by is not None)
    return TermCall(call.text, call.name, column, name, by, time, scaled == "True", int(count))


def term_calls(formula: str) -> list[TermCall]:
    """Where a field comes both with and without time=, the name of the first ends in its time."""
    calls = [_read(call) for call in split_formula(formula).calls if call.name in TERMS]
    names = [call.name for call in calls]
    return [
        replace(call, name=f"{call.name}:{call.time}")
        if call.time and names.count(call.name) > 1
        else call
        for call in calls
    ]


def on_map(formula: str) -> list[TermCall]:
    """The terms that lie on the weights' units."""
    return [call for call in term_calls(formula) if call.kind in FIELDS]


def term_columns(formula: str) -> list[str]:
    """All that the terms read."""
    return list(dict.fromkeys(name for call in term_calls(formula) for name in call.columns))
