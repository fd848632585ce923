"""A model as equations in plain text, with its parameters under the names that its tables use."""

from bayespar._design.calls import term_calls
from bayespar._spec.options import ORDERS, RANDOM_EFFECTS
from bayespar._spec.spec import Spec
from bayespar._weights import Weights
from bayespar._weights.named import Named

_ERRORS = {
    "sma": "u = e + {rho} {W} e",
    "simar": "u ~ N(0, sigma2 (I + {rho} {W}))",
    "ar1": "u_t = {rho} u_(t-1) + e_t",
    "ma1": "u_t = e_t + {rho} e_(t-1)",
    "random_walk": "u_t = u_(t-1) + e_t",
}
_RESPONSES = {
    "poisson": "y ~ Poisson(mu)",
    "negative_binomial": "y ~ negative binomial, with mean mu and variance mu + dispersion mu^2",
    "binomial": "y ~ binomial(trials, mu)",
    "bernoulli": "y ~ Bernoulli(mu)",
}
_OBSERVED = {
    "probit": "y = 1 if y* > 0, and 0 otherwise",
    "tobit": "y = max(y*, 0)",
}
_SHOCKS = {"probit": "e ~ N(0, I)", "student": "e_i ~ sqrt(sigma2) t(nu), independently"}
_TERMS = {
    "bym2": "a BYM2 field",
    "icar": "an intrinsic CAR field",
    "leroux": "a Leroux field",
    "car": "a CAR field",
    "dcar": "a directional CAR field",
    "sar": "a simultaneous autoregressive field",
    "ar1": "a stationary AR(1) series",
    "rw1": "a first-order random walk",
    "rw2": "a second-order random walk",
    "s": "a penalised spline",
}


def equations(spec: Spec, normal: bool = True) -> list[str]:
    """The response, its errors and its shocks. Moment estimators do not assume `normal`."""
    family = spec.options.family
    if family in _OBSERVED:
        return [_OBSERVED[family], f"y* = {_mean(spec, 'y*')}", *_errors(spec, normal)]
    response = _RESPONSES.get(family.removeprefix("zero_inflated_"))
    if response is None or spec.family is None:
        return [f"y = {_mean(spec, 'y')}", *_errors(spec, normal)]
    if spec.family.inflated:
        response = f"y = 0 with probability zero_inflation, and otherwise {response}"
    field = _errors(spec, normal) if spec.options.errors != "iid" else []
    return [response, f"{spec.family.link}(mu) = {_mean(spec, 'y')}", *field]


def _mean(spec: Spec, y: str) -> str:
    design, options = spec.design, spec.options
    parts = [_product(spec, "rho", "W", y)] if options.lag else []
    earlier = ("y_(t-1)", "W y_(t-1)")
    parts += [f"{name} {lag}" for name, lag in zip(design.dynamic, earlier, strict=False)]
    parts += ["offset"] * bool(design.offset.any())
    parts += ["X beta"] * bool(design.unlagged.shape[1])
    parts += [f"{_durbin_symbol(spec)} X gamma"] * bool(design.lagged)
    parts += _effects(spec)
    if options.errors != "iid":
        parts.append("u")
    elif options.family.removeprefix("zero_inflated_") not in _RESPONSES:
        parts.append("e")
    return " + ".join(parts) or "0"


def _durbin_symbol(spec: Spec) -> str:
    return "W" if spec.design.durbin_weights is None else "V"


def matrices(spec: Spec) -> dict[str, tuple[str, Weights]]:
    """The model's weights by their symbols, each with what it serves if that is only one thing."""
    design, options = spec.design, spec.options
    each = {
        "W": (
            "",
            (design.panel and design.panel.weights) or design.weights or options.unit_weights,
        ),
        "M": ("of the errors", options.error_weights),
        "V": ("of the Durbin terms", design.durbin_weights),
    }
    return {symbol: (role, own) for symbol, (role, own) in each.items() if own is not None}


def _symbol_of(symbol: str, weights: Weights | None) -> str:
    """With its verb: "W holds", or "W[near] and W[trade] hold"."""
    if not isinstance(weights, Named):
        return f"{symbol} holds"
    *first, last = (f"{symbol}[{name}]" for name in weights.parts)
    return f"{', '.join(first)} and {last} hold"


def _product(spec: Spec, rho: str, matrix: str, vector: str) -> str:
    """rho W y; or with several weights matrices, the sum of such products."""
    labels = () if spec.options.per_group or rho not in spec.places else spec.parameter(rho).labels
    each = [f"{rho}[{label}] {matrix}[{label}] {vector}" for label in labels]
    return " + ".join(each) or f"{rho} {matrix} {vector}"


def _errors(spec: Spec, normal: bool) -> list[str]:
    options = spec.options
    rho = "rho_error" if options.lag else "rho"
    matrix = "W" if options.error_weights is None else "M"
    shocks = "e ~ N(0, sigma2 I)" if normal else "E[e] = 0, with no distribution assumed"
    shocks = _SHOCKS.get(options.family, shocks)
    if options.errors == "iid":
        return [shocks]
    if options.errors in ("car", "dcar"):
        own, links = ("diag(m)", "B") if spec.design.scale == "row" else ("I", "W")
        linked = f"{rho} {links}" if options.errors == "car" else f"sum_k delta[k] {links}_k"
        return [f"u ~ N(0, sigma2 ({own} - {linked})^-1)"]
    if options.errors == "sar":
        return [f"u = {_product(spec, rho, matrix, 'u')} + e", shocks]
    if options.errors in ORDERS:
        p, q = ORDERS[options.errors]
        earlier = [f"rho[ar{k}] u_(t-{k})" for k in range(1, p + 1)]
        moving = [f"rho[ma{k}] e_(t-{k})" for k in range(1, q + 1)]
        return [f"u_t = {' + '.join([*earlier, 'e_t', *moving])}", shocks]
    line = _ERRORS[options.errors].format(rho=rho, W=matrix)
    return [line] if options.errors == "simar" else [line, shocks]


def _effects(spec: Spec) -> dict[str, str]:
    """The symbol of each set of effects, and what it stands for."""
    found = {
        f"a[{own.name}]": f"a fixed effect for each {own.name}"
        for own in (spec.absorbed.classes if spec.absorbed else ())
    }
    if spec.options.effects in RANDOM_EFFECTS and spec.design.panel is not None:
        unit = spec.design.panel.units.name
        found[f"b[{unit}]"] = f"a normal effect for each {unit}, with the variance sigma2_unit"
        if spec.options.effects == "kkp":
            found[f"b[{unit}]"] += ", which depends on its neighbours' as u does"
    for group in spec.design.groups:
        columns = [n for own in spec.design.groups if own.name == group.name for n in own.names]
        text = f"the normal effects of {', '.join(columns)} for each {group.name}"
        found[f"Z b[{group.name}]"] = text
    for call in term_calls(spec.design.formula):
        text = _TERMS[call.kind] + f", times an AR(1) in {call.time}" * bool(call.time)
        found[call.name] = text + f", as the coefficient of {call.by}" * bool(call.by)
    return found


def symbols(spec: Spec) -> list[str]:
    """What the letters of `equations` stand for, as clauses."""
    design, options = spec.design, spec.options
    found = [f"y is {'the response' if design.response == 'y' else design.response}"]
    found += ["X holds the formula's terms"] * bool(design.unlagged.shape[1])
    if (given := design.instruments) is not None:
        found.append(
            f"of those, {', '.join(given.endogenous)} may go with the errors, and the "
            f"instruments {', '.join(given.names)} do not"
        )
    if design.lagged:
        lags = f"{_durbin_symbol(spec)} X"
        found.append(f"{lags} holds the Durbin terms, whose coefficients' names start with W")
    conditional = options.errors in ("car", "dcar")
    if conditional and design.scale == "row":
        found.append("B holds the links before scaling, and m their row sums")
    on_links = options.errors in ("sar", "sma", "simar") or (conditional and design.scale != "row")
    lags_terms = design.lagged and design.durbin_weights is None
    if on_links or options.lag or lags_terms or len(design.dynamic) > 1:
        found.append(f"{_symbol_of('W', design.weights)} the scaled weights")
    if options.error_weights is not None:
        found.append(f"{_symbol_of('M', options.error_weights)} those of the errors")
    found += ["V holds the scaled weights that lag the terms"] * (design.durbin_weights is not None)
    if options.errors == "dcar" and options.directions == "smooth":
        found.append("k weighs each link by 1, cos 2a or sin 2a of its angle a")
    elif options.errors == "dcar":
        found.append("k is a link's direction")
    found += [f"{symbol} is {meaning}" for symbol, meaning in _effects(spec).items()]
    if options.within_groups and (options.lag or options.errors != "iid"):
        found.append("units depend on each other only within a group")
    if options.per_group:
        own = " and ".join(options.per_group).replace("scale", "sigma2")
        found.append(f"each group has its own {own}")
    if "scale" in options.per_group:
        found.append("its effects' covariance is multiplied by its sigma2 over the groups' mean")
    if options.group_weights is not None:
        found.append(f"the outermost groups' effects are a {options.group_errors.upper()} field")
    if options.eigenvectors is not None:
        found.append(f"each group's W is replaced by {options.eigenvectors} of its eigenvectors")
    if (design.case_weights != 1).any():
        found.append("each unit's sigma2 is divided by its case weight")
    if design.panel is not None:
        found.append("the equations hold in each period")
    return found
