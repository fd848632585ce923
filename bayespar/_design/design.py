"""The response, regressors and weights of a model, matched row by row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespar._columns import as_table, settle_table
from bayespar._design.binary import code_response
from bayespar._design.calls import term_calls
from bayespar._design.context import Context
from bayespar._design.encoder import Encoder, column_side, read_side
from bayespar._design.formula import WITH_LINE, Formula, names_in, split_formula
from bayespar._design.groups import Grouping, GroupTerm, group_terms
from bayespar._design.instruments import Instruments, check_roles
from bayespar._design.panel import Panel
from bayespar._design.rank import require_full_rank
from bayespar._design.rows import read_case_weights, unit_ids, with_index_columns
from bayespar._design.terms import Side
from bayespar._errors import InputError, choose, examples, warn
from bayespar._weights import SCALES, Weights, align, scaled
from bayespar._weights.ids import check_ids, match
from bayespar._weights.named import Named, each_of

# A term that looks at other rows, such as x.shift(), has a new gap after each one is dropped.
_MOST_DROPS = 10
_PANEL_REMEDY = (
    'Correct them, or choose between two different models. missing="drop" takes a unit as not '
    'existing in that period, and cuts its links. missing="integrate" takes it as there, still '
    "affecting its neighbours, with only its response unseen."
)


@dataclass(frozen=True, eq=False)
class Design:
    """E[y] = offset + X beta, with the rows in the order of the user's table.

    `x` holds the formula's columns, then the spatial lags of those listed in `lagged`, then a
    dynamic `panel`'s earlier responses. `terms` maps each term of the formula to its columns.
    `frame` is a private copy of the columns used, with the geometry if there is one. The encoders
    are absent where the formula may not be run. Absorbed effects take the intercept's place.
    `durbin_weights` lag the terms in place of `weights`.
    """

    formula: str
    response: str
    y: np.ndarray
    x: np.ndarray
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    lagged: tuple[int, ...]
    offset: np.ndarray
    case_weights: np.ndarray
    frame: pd.DataFrame
    weights: Weights | None
    scale: str
    groups: tuple[Grouping, ...] = ()
    dropped: pd.Index = field(default_factory=lambda: pd.Index([]))
    encoder: Encoder | None = None
    offset_encoders: tuple[Encoder, ...] = ()
    panel: Panel | None = None
    durbin_weights: Weights | None = None
    instruments: Instruments | None = None

    @property
    def ids(self) -> pd.Index:
        return self.frame.index

    @cached_property
    def labels(self) -> pd.Index:
        """The ids as a flat index: a panel's are text, such as "AL, 1970"."""
        if (panel := self.panel) is None:
            return self.ids
        units, periods = panel.units.map(str) + ", ", panel.periods.map(str).astype(str)
        return (units[panel.unit_codes] + periods[panel.period_codes]).rename(None)

    @property
    def unlagged(self) -> np.ndarray:
        return self.x[:, : self.x.shape[1] - len(self.lagged) - len(self.dynamic)]

    @property
    def dynamic(self) -> tuple[str, ...]:
        """The names of the earlier responses' coefficients."""
        return self.panel.lags if self.panel else ()

    def own_columns(self, encoded: np.ndarray) -> np.ndarray:
        """The encoder's columns, less an intercept that effects have absorbed."""
        assert self.encoder is not None
        return encoded[
            :, int("Intercept" in self.encoder.names and "Intercept" not in self.names) :
        ]

    def without_intercept(self) -> "Design":
        if self.names[:1] != ("Intercept",):
            return self
        terms = {name: tuple(j - 1 for j in js) for name, js in self.terms.items() if js != (0,)}
        if 0 in self.lagged:
            raise InputError("The effects absorb the intercept, so leave it out of durbin=.")
        lagged = tuple(j - 1 for j in self.lagged)
        return replace(self, x=self.x[:, 1:], names=self.names[1:], terms=terms, lagged=lagged)

    def terms_of(self, column: str) -> list[str]:
        """Those of `terms` that read a column."""
        return [term for term in self._users.get(column, ()) if term in self.terms]

    @property
    def shared_variables(self) -> dict[str, tuple[str, ...]]:
        """Each column that enters several terms, with those terms."""
        return {name: tuple(terms) for name, terms in self._users.items() if len(terms) > 1}

    @property
    def _users(self) -> dict[str, list[str]]:
        """The terms that read each column. Nothing is evaluated."""
        side = Side.parse(split_formula(self.formula).predictors, self.frame.columns)
        users: dict[str, list[str]] = {}
        for term in side.terms:
            names = (name for factor in side.factors_of(term) for name in factor.variables)
            for name in dict.fromkeys(names):
                if name in self.frame.columns and side.name(term) in self.terms:
                    users.setdefault(name, []).append(side.name(term))
        for call in term_calls(self.formula):
            if (column := call.column if call.kind in WITH_LINE else call.by) is not None:
                users.setdefault(column, []).append(call.name)
        return users

    def with_durbin(self, durbin: bool | Sequence[str] | None) -> "Design":
        """The design with the spatial lags of all its terms, of those listed, or of none."""
        assert self.encoder is not None
        lagged, own = _lagged_columns(durbin, self.encoder), self.encoder.names
        names = (*own, *(f"W.{own[j]}" for j in lagged))
        repeated = pd.Index([*names, "rho", "rho_error", "sigma2"]).duplicated(keep="last")
        if repeated.any():
            clash = names[repeated.argmax()]
            raise InputError(f"{clash!r} is the name of another parameter. Rename that column.")
        x = replace(self, lagged=lagged).with_lags(self.unlagged, self.weights)
        seen = ~np.isnan(self.y) & np.isfinite(self.offset)
        require_full_rank(x if seen.all() else x[seen], names)
        return replace(self, x=x, names=names, lagged=lagged)

    def with_response(self, y: np.ndarray) -> "Design":
        """The same design for other values of the response."""
        y, x = np.array(y, dtype=float), self.x
        if self.panel and self.dynamic:
            earlier = self.panel.earlier_columns(y, self.weights, self.scale)
            x = np.column_stack([x[:, : -len(self.dynamic)], earlier])
        return replace(self, y=y, x=x)

    def subset(self, kept: np.ndarray) -> "Design":
        """These units alone, with the weights cut and the terms lagged again."""
        weights = None if self.weights is None else self.weights.subset(self.ids[kept])
        cut = replace(
            self, durbin_weights=(own := self.durbin_weights) and own.subset(self.ids[kept])
        )
        x = cut.with_lags(self.unlagged[kept], weights)
        require_full_rank(x, self.names)
        rows = {name: getattr(self, name)[kept] for name in ("y", "offset", "case_weights")}
        rows["instruments"] = self.instruments and self.instruments.subset(kept)
        groups = tuple(group.subset(kept) for group in self.groups)
        return replace(cut, x=x, weights=weights, frame=self.frame[kept], groups=groups, **rows)

    def read_rows(self, data: pd.DataFrame, id: str | None) -> tuple[pd.DataFrame, np.ndarray]:
        """Other rows, indexed by their ids, and their positions among these units, or -1."""
        data = as_table(data)
        if self.panel is not None:
            table = with_index_columns(data)
            pairs, at = self.panel.locate(table, id)
            return settle_table(table.set_axis(pairs)), at
        named = id is None and self.ids.name in data.columns
        ids = unit_ids(data, str(self.ids.name) if named else id)
        if not len(ids):
            raise InputError("The data have no rows. Leave data out to predict the fitted units.")
        at = match(self.ids, ids)
        check_ids(self.ids[at[at >= 0]], "the data")
        return settle_table(with_index_columns(data).set_axis(ids)), at

    def encode(
        self, frame: pd.DataFrame, zero_exposure: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The unlagged columns and the offset for other rows."""
        if self.encoder is None:
            raise InputError(
                "This model has no formula that may be run, so it cannot read new data."
            )
        encoders = (self.encoder, *self.offset_encoders)
        single = frame.columns[~frame.columns.duplicated(keep=False)]
        used = [name for encoder in encoders for name in encoder.columns if name in single]
        remedy = "Fill them in, or leave those rows out."
        _refuse_gaps(_gaps(frame, used), frame.index, remedy)
        x, *offsets = (encoder(frame) for encoder in encoders)
        offset = sum((column[:, 0] for column in offsets), np.zeros(len(frame)))
        gaps = dict(zip(self.encoder.names, ~np.isfinite(x).T, strict=True))
        _refuse_gaps(gaps | {"the offset": _unusable(offset, zero_exposure)}, frame.index, remedy)
        return self.own_columns(x), offset

    def with_lags(self, unlagged: np.ndarray, weights: Weights | None) -> np.ndarray:
        """[X, WX] for the given rows and their weights, unless the terms have their own."""
        return _with_lags(unlagged, self.lagged, self.durbin_weights or weights, self.scale)


def _with_lags(
    x: np.ndarray, lagged: Sequence[int], weights: Weights | None, scale: str
) -> np.ndarray:
    if not lagged:
        return x
    if weights is None:
        raise InputError("durbin= lags the terms in space, so it needs weights. Pass weights.")
    if isinstance(weights, Named):
        raise InputError(
            "Of several weights, say which one lags the terms: pass it as durbin_weights=. For the "
            "lags by another as well, add columns from weights.lag(...)."
        )
    return np.column_stack([x, scaled(weights, scale).matrix @ x[:, list(lagged)]])


def _unusable(offset: np.ndarray, zero_exposure: bool) -> np.ndarray:
    return ~(np.isfinite(offset) | (zero_exposure & (offset == -np.inf)))


def _gaps(frame: pd.DataFrame, names: Sequence[str]) -> dict[str, np.ndarray]:
    return {name: np.asarray(pd.isna(frame[name].array)) for name in dict.fromkeys(names)}


def _refuse_gaps(gaps: dict[str, np.ndarray], ids: pd.Index, remedy: str) -> None:
    found = [
        f"{name} (id {examples(ids[bad], int(bad.sum()))})"
        for name, bad in gaps.items()
        if bad.any()
    ]
    if found:
        raise InputError(f"There are missing or infinite values in {examples(found)}. {remedy}")


def _lagged_columns(durbin: bool | Sequence[str] | None, encoder: Encoder) -> tuple[int, ...]:
    if durbin is False or durbin is None:
        return ()
    if durbin is True:
        return tuple(j for j, name in enumerate(encoder.names) if name != "Intercept")
    wanted = [durbin] if isinstance(durbin, str) else list(durbin)
    known = {name: encoder.columns_of(str(name)) for name in wanted}
    if unknown := [name for name in wanted if known[name] is None]:
        raise InputError(
            f"durbin= names {examples(unknown)}, which the formula does not hold. "
            f"Use some of {examples(encoder.terms, most=12)}."
        )
    return tuple(sorted({j for name in wanted for j in known[name] or ()}))


def _private_copy(data: pd.DataFrame, columns: list[str], ids: pd.Index) -> pd.DataFrame:
    if geometry := getattr(data, "active_geometry_name", None):
        columns = [*columns, geometry]
    frame = data[list(dict.fromkeys(columns))].copy()
    frame.attrs = {}
    if not frame.columns.is_unique:
        repeated = examples(frame.columns[frame.columns.duplicated()])
        raise InputError(f"The data have more than one column named {repeated}. Rename them.")
    frame.index = ids.copy(deep=True)
    return settle_table(frame)


def _drop_units(weights: Weights | None, kept: pd.Index, dropped: pd.Index) -> Weights | None:
    what = "rows" if dropped.nlevels > 1 else "units"
    message = (
        f"Dropped {len(dropped):,} {what} with missing values: {examples(dropped, len(dropped))}."
    )
    if weights is not None:
        before, weights = weights.islands, weights.subset(kept)
        message += " The weights were cut to the rest and scaled again."
        if len(new := weights.islands.difference(before)):
            message += f" These units are now islands: {examples(new, len(new))}."
    warn(message)
    return weights


def _columns_used(
    parts: Formula, groups: list[GroupTerm], columns: pd.Index, context: Context
) -> tuple[list[str], list[str]]:
    """The columns of the response, and those of everything else. Unknown names are refused."""

    def used(*texts: str) -> list[str]:
        names = (name for text in texts for name in read_side(text, columns, context).variables)
        return [name for name in names if name in columns]

    lifted = (column_side(text, columns) for call in parts.calls for text in call.sources)
    right = used(parts.predictors, parts.instruments, *lifted, *(term.effects for term in groups))
    right += [name for term in groups for name in term.columns]
    return used(column_side(parts.response, columns)), right


def build_design(
    formula: str,
    data: pd.DataFrame,
    weights: Any = None,
    *,
    id: str | None = None,
    scale: str = "row",
    durbin: bool | Sequence[str] | None = False,
    durbin_weights: object = None,
    missing: str = "raise",
    case_weights: Any = None,
    keep: Sequence[str] = (),
    optional: Sequence[str] = (),
    unobserved: bool = False,
    zero_exposure: bool = False,
    context: Mapping[str, object] | None = None,
    pairs: pd.MultiIndex | None = None,
) -> Design:
    """Evaluate a formula on a table, and put the weights in the table's row order.

    `keep` names further columns that the model needs, such as coordinates, and `optional` those
    that may have gaps. With `unobserved`, a unit whose response is missing keeps its place, with
    NaN in `y`. With `zero_exposure`, so does one whose offset is -inf.
    `context` holds the caller's own functions and values. A panel's rows have `pairs` as their ids.
    """
    choose("scale", scale, SCALES)
    choose("missing", missing, ("raise", "drop"))
    parts, data, own = split_formula(formula), as_table(data), Context(context)
    ids = unit_ids(data, id) if pairs is None else pairs
    if not len(data):
        raise InputError("The data have no rows. Check the table or its filter.")
    table = with_index_columns(data)
    for name, column in own.columns_for(table, names_in(formula)).items():
        table[name] = column
    groups = [term for bar in parts.groups for term in group_terms(bar, table.columns)]
    outcome, needed = _columns_used(parts, groups, table.columns, own)
    check_roles(parts, table.columns, own)
    for warning in parts.warnings:
        warn(warning)
    weights, durbin_weights = (
        None if given is None else each_of(given, lambda own: align(own, ids, data))
        for given in (weights, durbin_weights)
    )
    frame = _private_copy(table, [*outcome, *needed, *keep, *optional], ids)
    code_response(frame, parts.response, data)
    precisions = read_case_weights(table, case_weights)

    def complete(gaps: dict[str, np.ndarray], last: bool = False) -> bool:
        nonlocal frame, precisions
        bad = np.any(list(gaps.values()), axis=0)
        if not bad.any():
            return True
        if missing == "raise":
            remedy = 'Correct them, or pass missing="drop" to leave those units out.'
            _refuse_gaps(gaps, frame.index, remedy if pairs is None else _PANEL_REMEDY)
        if bad.all():
            _refuse_gaps(gaps, frame.index, "No unit is complete.")
        if last:
            remedy = "Dropping units makes new gaps. Compute that term first, as a column."
            _refuse_gaps(gaps, frame.index, remedy)
        frame, precisions = settle_table(frame[~bad]), precisions[~bad]
        return False

    # Raw columns come first: one gap in center(x) would spread to every row.
    raw = [*([] if unobserved else outcome), *needed, *keep]
    complete(_gaps(frame, raw) | {"case_weights": ~np.isfinite(precisions)})
    for drops in range(_MOST_DROPS + 1):
        # Levels that no remaining unit has would give columns of zeros.
        for name, dtype in frame.dtypes.items():
            if isinstance(dtype, pd.CategoricalDtype):
                frame[name] = frame[name].cat.remove_unused_categories()
        _, y = Encoder.learn_column(parts.response, frame, own)
        encoder, x = Encoder.learn(parts.predictors, frame, own)
        offsets = [Encoder.learn_column(text, frame, own) for text in parts.offsets]
        groupings = tuple(Grouping.learn(term, frame, own) for term in groups)
        gaps = {parts.response: np.isinf(y) if unobserved else ~np.isfinite(y)}
        gaps |= dict(zip(encoder.names, ~np.isfinite(x).T, strict=True))
        instruments = Instruments.learn(parts, encoder, frame, own)
        gaps |= instruments.gaps() if instruments else {}
        for text, (_, values) in zip(parts.offsets, offsets, strict=True):
            gaps[text] = _unusable(values, zero_exposure)
        gaps |= {f"the effects of {g.name}": ~np.isfinite(g.z).all(axis=1) for g in groupings}
        if complete(gaps, last=drops == _MOST_DROPS):
            break

    dropped = ids[:0]
    if len(frame) < len(ids):
        dropped = ids[~ids.isin(frame.index)]
        weights = _drop_units(weights, frame.index, dropped)
        durbin_weights = durbin_weights and durbin_weights.subset(frame.index)
    return Design(
        formula=formula,
        response=parts.response,
        y=y,
        x=x,
        names=encoder.names,
        terms=encoder.terms,
        lagged=(),
        offset=sum((values for _, values in offsets), np.zeros(len(y))),
        case_weights=precisions,
        frame=frame,
        weights=weights,
        scale=scale,
        groups=groupings,
        dropped=dropped,
        encoder=encoder,
        offset_encoders=tuple(offset_encoder for offset_encoder, _ in offsets),
        durbin_weights=durbin_weights,
        instruments=instruments,
    ).with_durbin(durbin)
