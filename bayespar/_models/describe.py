"""A model in words: its title, and the lines that open its summary."""

import numpy as np

from bayespar._design.calls import on_map, term_calls
from bayespar._errors import examples
from bayespar._spec.effects import UNIT_VARIANCE
from bayespar._spec.options import ORDERS, SERIES
from bayespar._spec.spec import Spec
from bayespar._weights import Stacked, Weights
from bayespar._weights.named import Named

_GAUSSIAN = {
    "iid": "Linear model",
    "sar": "Spatial error model",
    "sma": "Spatial moving average model",
    "car": "Conditional autoregression (CAR)",
    "dcar": "Directional conditional autoregression (DCAR)",
}
_LAGGED = {"iid": "Spatial lag model", "sar": "Spatial lag and error model (SAC)"}
_LATENT = {
    "iid": "Generalised linear model",
    "sar": "Latent spatial error field",
    "car": "Latent CAR field",
    "dcar": "Latent directional CAR field",
}
_DURBIN = {
    (False, "iid"): "Spatially lagged X model (SLX)",
    (False, "sar"): "Spatial Durbin error model",
    (True, "iid"): "Spatial Durbin model",
    (True, "sar"): "General nesting spatial model",
}
_FAMILIES = {
    "poisson": "Poisson",
    "negative_binomial": "Negative binomial",
    "zero_inflated_poisson": "Zero-inflated Poisson",
    "zero_inflated_negative_binomial": "Zero-inflated negative binomial",
    "binomial": "Binomial logistic",
    "bernoulli": "Logistic",
}
_FIELDS = {"sar": "SAR", "car": "CAR", "dcar": "directional CAR"}
_WITHIN = {
    "lag": "a spatial lag",
    "sar": "spatial errors",
    "car": "CAR errors",
    "simar": "SIMAR errors",
    "ar1": "AR(1) errors",
    "ma1": "MA(1) errors",
    "random_walk": "random-walk errors",
} | {
    name: f"ARMA({p}, {q}) errors" if p and q else f"{name[:2].upper()}({p + q}) errors"
    for name, (p, q) in ORDERS.items()
}

_EFFECTS = {"random": "random", "kkp": "random, and dependent as the errors are (KKP)"}
_REMOVALS = {"contrasts": "fixed, by Lee and Yu's transformation", "direct": "fixed, absorbed"}


def name(spec: Spec) -> str:
    """What a reader would call the model."""
    options, durbin = spec.options, bool(spec.design.lagged)
    effects = bool(spec.design.groups or term_calls(spec.design.formula))
    with_: list[str] = []
    if options.family in _FAMILIES:
        text = f"{_FAMILIES[options.family]} {'mixed model' if effects else 'regression'}"
        with_ += [f"a latent {_FIELDS[options.errors]} field"] if options.errors != "iid" else []
    elif options.within_groups:
        text, own = "Multilevel model", "lag" if options.lag else options.errors
        with_ += [f"{_WITHIN[own]} within groups"] if own != "iid" else []
    elif durbin and (options.lag, options.errors) in _DURBIN:
        text, durbin = _DURBIN[options.lag, options.errors], False
        with_ += ["random effects"] * effects
    elif options.lag or options.errors != "iid":
        text = (_LAGGED if options.lag else _GAUSSIAN)[options.errors]
        with_ += ["random effects"] * effects
    else:
        text = "Linear mixed model" if effects else "Linear model"
    if options.family in ("probit", "tobit"):
        text = text.replace("Linear ", "").replace("model", f"{options.family} model")
    with_ += ["Durbin terms"] * durbin + ["Student-t shocks"] * (options.family == "student")
    text = text[0].upper() + text[1:] + f" with {' and '.join(with_)}" * bool(with_)
    return text + f", {'dynamic ' * bool(spec.design.dynamic)}panel" * bool(spec.design.panel)


def title(spec: Spec) -> str:
    """What a saved posterior is matched to its model by, so it cannot change. People see `name`."""
    if spec.design.panel is None:
        return _of_one_period(spec)
    return f"{_of_one_period(spec)}, {'dynamic ' * bool(spec.design.dynamic)}panel"


def _of_one_period(spec: Spec) -> str:
    options = spec.options
    if spec.shocks is not None:
        own = "Student-t" if options.family == "student" else options.family
        if not spec.dependence.size:
            return f"{own.capitalize()} model"
        gaussian = (_LAGGED if options.lag else _GAUSSIAN)[options.errors]
        return gaussian.replace("model", f"{own} model")
    if options.errors == "iid" and not options.lag and any(t.grouping is None for t in spec.terms):
        return "Generalised linear mixed model" if spec.family else "Linear mixed model"
    return (_LATENT if spec.family else _LAGGED if options.lag else _GAUSSIAN)[options.errors]


def _links(weights: Weights, scale: str | None) -> str:
    text = f"{weights.sparse.nnz:,} links" + f', scale "{scale}"' * (scale is not None)
    if len(islands := weights.islands):
        text += (
            f"; {len(islands):,} without neighbours (islands): {examples(islands, len(islands))}"
        )
    return text


def _weights_facts(label: str, weights: Weights | None, scale: str | None) -> list[tuple[str, str]]:
    if isinstance(weights, Named):
        each = ((name, _weights_facts(label, part, scale)) for name, part in weights.parts.items())
        return [(label, f"{name}: {own[0][1]}") for name, own in each]
    if isinstance(weights, Stacked) and weights.single is None:
        return [(label, f"{_links(weights, scale)}; {len(weights.blocks)} maps in all the periods")]
    weights = weights.single if isinstance(weights, Stacked) else weights
    return [] if weights is None else [(label, _links(weights, scale))]


def facts(spec: Spec) -> list[tuple[str, str]]:
    design, options = spec.design, spec.options
    units = f"{len(design.y):,}"
    units += f" ({len(design.dropped):,} dropped for missing values)" if len(design.dropped) else ""
    units += ", with case weights" if (design.case_weights != 1).any() else ""
    found = [("Formula", design.formula), ("Rows" if design.panel else "Units", units)]
    if design.lagged:
        names = design.names[design.unlagged.shape[1] :][: len(design.lagged)]
        found.insert(1, ("Durbin terms", ", ".join(names)))
    found += _panel_facts(spec)
    on_graph = all(call.kind in ("icar", "bym2", "leroux") for call in on_map(design.formula))
    scale = None if on_graph and design.weights is None else design.scale
    found += _weights_facts("Weights", design.weights or options.unit_weights, scale)
    found += _weights_facts("Error weights", options.error_weights, design.scale)
    found += _weights_facts("Durbin weights", design.durbin_weights, design.scale)
    if cut := options.links_cut:
        given = cut + (0 if design.weights is None else design.weights.sparse.nnz)
        found.append(("Links cut", f"{cut:,} of the {given:,} given, which join different groups"))
    return found + _term_facts(spec) + _group_facts(spec)


def _panel_facts(spec: Spec) -> list[tuple[str, str]]:
    found, panel = [], spec.design.panel
    if panel is not None:
        units, periods = panel.units, panel.periods
        text = f"{len(units):,} of {units.name} by {len(periods):,} of {periods.name}"
        text += f" ({periods[0]} to {periods[-1]})" + ", given the one before" * bool(panel.lags)
        absent = len(units) * len(periods) - len(panel.unit_codes)
        found.append(("Panel", text + f"; {absent:,} pairs did not exist" * bool(absent)))
        if spec.options.effects in _EFFECTS:
            found.append(("Effects", f"{units.name}: {_EFFECTS[spec.options.effects]}"))
        elif spec.absorbed is None:
            found.append(("Effects", "none, so the periods are pooled"))
    for own in spec.absorbed.classes if spec.absorbed else ():
        found.append(("Effects", f"{own.name}: {len(own.levels):,} {_REMOVALS[own.removal]}"))
    return found


def _term_facts(spec: Spec) -> list[tuple[str, str]]:
    found = []
    groups = [term.name for term in spec.terms if term.grouping is not None]
    for name in dict.fromkeys(
        [*groups[:: 1 if spec.family else -1], *(t.name for t in spec.terms)]
    ):
        terms = [term for term in spec.terms if term.name == name]
        if (grouping := terms[0].grouping) is not None:
            sizes = np.bincount(grouping.codes)
            forms = dict.fromkeys(t.covariance.form for t in terms)
            counts = f"{len(sizes):,} of {sizes.min():,} to {sizes.max():,} units"
            found.append(("Groups", f"{name}: {counts}, {' and '.join(forms)} covariance"))
        elif terms[0].variance not in ("sigma2", UNIT_VARIANCE):
            if terms[0].z.shape[1] > 1:
                found.append(
                    ("Term", f"{name}: {terms[0].size + 2} cubic B-splines, with a penalty")
                )
                continue
            sizes = np.bincount(terms[0].codes, minlength=len(terms[0].levels))
            rows = " to ".join(f"{size:,}" for size in dict.fromkeys([sizes.min(), sizes.max()]))
            levels = terms[0].levels
            size = " by ".join(f"{n:,}" for n in getattr(levels, "levshape", [len(levels)]))
            found.append(("Term", f"{name}: {size} levels of {rows} row{'s' * (rows != '1')}"))
    return found


def _group_facts(spec: Spec) -> list[tuple[str, str]]:
    options, found = spec.options, []
    if spec.groups is not None:
        text = "lag" if options.lag else options.errors
        text += f" within {spec.terms[0].name}" if text != "iid" else ""
        text += (
            f", in the order of {options.order or 'the rows'}" if options.errors in SERIES else ""
        )
        if own := " and ".join(options.per_group).replace("scale", "sigma2"):
            text += f"; {own} for each group"
        text += "; sigma2 scales the group's effects too" * ("scale" in options.per_group)
        found.append(("Errors", text))
    if (between := options.group_weights) is not None:
        links = f'{between.sparse.nnz:,} links, scale "row"'
        found.append(("Between groups", f"{options.group_errors} on {links}"))
    return found
