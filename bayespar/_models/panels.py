"""From a model's panel arguments to its design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayespar._design import Design, build_design
from bayespar._design.formula import split_formula
from bayespar._design.panel import (
    LAGS,
    Panel,
    read_pairs,
    require_consecutive,
    stack,
    unit_weights,
    weights_by_period,
)
from bayespar._design.rows import read_case_weights, require_column, with_index_columns
from bayespar._errors import InputError, choose
from bayespar._spec.options import FIXED_EFFECTS, RANDOM_EFFECTS, Options
from bayespar._weights import Weights
from bayespar._weights.named import each_of


def with_effects(
    options: Options, effects: str | None, absorb: str | Sequence[str] | None, time: str | None
) -> Options:
    """The options with these, unless the model has no use for them."""
    if effects is not None:
        choose("effects", effects, ("pooled", *FIXED_EFFECTS, *RANDOM_EFFECTS))
        if time is None:
            raise InputError(
                "effects= is for a panel. Name the periods' column with time=; or in a "
                "cross-section, use absorb= or (1 | group)."
            )
    if absorb is not None and not isinstance(absorb, str | list | tuple | pd.Index):
        raise InputError('absorb= takes the names of columns, such as absorb=["tract"].')
    names = () if absorb is None else (absorb,) if isinstance(absorb, str) else tuple(absorb)
    if names or effects in FIXED_EFFECTS:
        given = "absorb=" if names else f'effects="{effects}"'
        if options.family != "gaussian":
            raise InputError(
                f"{given} takes effects out of a Gaussian response, which is not this family. "
                'Write C(group) or (1 | group), or use effects="random".'
            )
        if options.errors == "sma":
            raise InputError(
                f'{given} has no form for errors="sma". Write C(group), or use SpatialError.'
            )
    if effects == "kkp" and (options.errors in ("iid", "sma") or options.family != "gaussian"):
        raise InputError(
            'effects="kkp" gives the units\' effects the dependence of Gaussian "sar", "car" or '
            '"dcar" errors, which this model lacks. Use effects="random".'
        )
    return replace(options, effects=None if effects == "pooled" else effects, absorb=names)


@dataclass(frozen=True, eq=False)
class PanelReader:
    """A long table with each row's (unit, period), and how to read it."""

    data: pd.DataFrame
    pairs: pd.MultiIndex
    period_weights: Mapping[object, object] | None
    dynamic: bool
    missing: str

    @classmethod
    def of(
        cls,
        data: pd.DataFrame,
        id: str | None,
        time: str | None,
        period_weights: Mapping[object, object] | None,
        dynamic: bool,
        missing: str,
    ) -> "PanelReader | None":
        choose("dynamic", dynamic, (False, True))
        if not (period_weights is None or isinstance(period_weights, Mapping)):
            raise InputError("period_weights= must be a dict of weights by period, as {1990: w}.")
        if time is None:
            if dynamic or period_weights is not None:
                given = "dynamic=True" if dynamic else "period_weights="
                raise InputError(f"{given} is for a panel. Name the periods' column with time=.")
            return None
        table = with_index_columns(data)
        for argument, name in {"time": time, **({} if id is None else {"id": id})}.items():
            require_column(table, name, argument)
        if not len(table):
            raise InputError("The data have no rows. Check the table or its filter.")
        pairs = read_pairs(table, id, time)
        if pairs.levshape[1] < 2:
            raise InputError(f"{time} has one value, so this is no panel. Leave time= out.")
        if pairs.levshape[0] == len(table):
            raise InputError(
                f"Each value of {id or 'the index'} has one row, so no unit is seen twice. Name "
                "the units' column with id=. For sales at different places, see Weights.earlier."
            )
        return cls(table, pairs, period_weights, dynamic, missing)

    def of_units(self, given: object) -> Weights:
        return each_of(given, lambda own: unit_weights(own, Panel.of(self.pairs), self.data))

    def stacked(self, given: Weights | Mapping[object, object], panel: Panel) -> Weights:
        """The weights of the panel's rows, from those `of_units` or else from each period's."""
        if isinstance(given, Weights):
            return each_of(
                given, lambda one: stack([one] * len(panel.periods), panel, self.missing)
            )
        return stack(weights_by_period(given, panel.periods), panel, self.missing)

    def others(self, given: object, panel: Panel) -> Weights:
        """Those of the errors or the terms. A dict is by period, unless it has other names."""
        by_period = isinstance(given, Mapping) and not (
            all(isinstance(key, str) for key in given)
            and not set(panel.periods.map(str)) & set(given)
        )
        return self.stacked(given if by_period else self.of_units(given), panel)  # type: ignore[arg-type]

    def design(self, formula: str, weights: object, **given: object) -> Design:
        """`given` are the other arguments of `build_design`."""
        data, pairs, durbin = self.data, self.pairs, given.pop("durbin")
        own = given.pop("durbin_weights", None)
        if weights is not None and self.period_weights is not None:
            raise InputError("Give weights for all periods or period_weights=, and not both.")
        if self.dynamic:
            responses, later = self._responses(formula, given["context"]), pairs.codes[1] > 0
            given["case_weights"] = read_case_weights(data, given["case_weights"])[later]
            data, pairs = data[later], pairs[later]
        design = build_design(formula, data, None, pairs=pairs, **given)  # type: ignore[arg-type]
        panel = replace(
            Panel.of(design.ids), weights=None if weights is None else self.of_units(weights)
        )
        links = panel.weights or self.period_weights
        stacked = None if links is None else self.stacked(links, panel)
        design = replace(
            design, weights=stacked, panel=panel, frame=design.frame.set_axis(panel.pairs)
        )
        if own is not None:
            design = replace(design, durbin_weights=self.others(own, panel))
        design = design if durbin is False else design.with_durbin(durbin)  # type: ignore[arg-type]
        return _with_earlier_responses(design, responses) if self.dynamic else design

    def _responses(self, formula: str, context: object) -> pd.Series:
        """Those of every period. The first needs no covariates."""
        whole = Panel.of(self.pairs)
        require_consecutive(whole.periods, "dynamic=True")
        if len(whole.periods) < 3:
            raise InputError(
                "dynamic=True takes the first period as given, and needs two more. Add periods."
            )
        response = f"{split_formula(formula).response} ~ 1"
        y = build_design(response, self.data, pairs=self.pairs, unobserved=True, context=context).y  # type: ignore[arg-type]
        if not whole.balanced or np.isnan(y).any():
            raise InputError(
                "dynamic=True needs the response of every unit in every period, and the panel has "
                "gaps. Keep the units that are complete, with weights.subset(...) of them."
            )
        return pd.Series(y, self.pairs)


def _with_earlier_responses(design: Design, responses: pd.Series) -> Design:
    panel, whole, y = design.panel, Panel.of(responses.index), responses.to_numpy()
    assert panel is not None
    if len(design.dropped):
        raise InputError(
            "dynamic=True needs every unit in every period, so rows cannot be dropped. Fill them "
            "in, or keep the units that are complete."
        )
    if clash := [name for name in LAGS if name in design.names]:
        raise InputError(f"{clash[0]!r} is the name of another parameter. Rename that column.")
    lags = LAGS[: 1 + (design.weights is not None)]
    panel = replace(panel, initial=y[whole.places[0]], lags=lags)
    x = np.column_stack([design.x, np.zeros((len(design.y), len(lags)))])
    design = replace(design, panel=panel, x=x, names=(*design.names, *lags))
    return design.with_response(y[whole.period_codes > 0])
