"""The priors of a latent model, whose defaults are weak on the scale of the link."""

from typing import Any

import numpy as np

from bayespar._design import Design
from bayespar._errors import InputError
from bayespar._inference.latent.layout import Layout, entry_name
from bayespar._inference.spatial_priors import default_spatial_priors, spatial_families
from bayespar._priors import POSITIVE, REAL, Prior, Priors, overrides, rounded, weak_coefficients

_SCALES = (*(family for family in POSITIVE if family != "Uniform"), "Flat")
_COEFFICIENT, _INTERCEPT = 2.5, 5.0


def _root(name: str) -> str:
    """The name of a variance's square root."""
    return {"sigma2": "sigma", "dispersion": "sqrt(dispersion)"}.get(name, f"sd{name[3:]}")


def _partials(layout: Layout) -> list[tuple[str, float]]:
    """Each partial correlation's name, and the shape of the beta that gives LKJ(2)."""
    return [
        (f"(1 + corr{entry_name(g, a, b)[3:]}) / 2", 1 + (len(g.names) - b) / 2)
        for g, a, b in layout.partial_entries()
    ]


def latent_priors(design: Design, layout: Layout, given: Any, level: float) -> Priors:
    """Every parameter's prior. `level` is the intercept that would fit the overall rate."""
    terms, variances = design.names, layout.scale_names
    families = {"beta": REAL} | spatial_families(layout.dependence)
    families |= {key: _SCALES for name in variances for key in (_root(name), name)}
    chosen = overrides(given, terms, families)
    diffuse = isinstance(given, str) and given == "diffuse"
    each = weak_coefficients(design.x, terms, rounded(level), _COEFFICIENT, _INTERCEPT)
    if diffuse:
        each = dict.fromkeys(terms, Prior("Flat"))
    each |= default_spatial_priors(layout.dependence)
    for name, unit in zip(variances, layout.scale_units, strict=True):
        if name in chosen and _root(name) in chosen:
            raise InputError(f"There are priors for both {_root(name)} and {name}. Keep one.")
        if name in chosen and chosen[name].family == "Flat":
            raise InputError(f"A flat prior belongs on {_root(name)}, not on {name}. Move it.")
        if name not in chosen:
            weak = Prior("HalfNormal", sigma=rounded(layout.components.family.spread * unit))
            each[_root(name)] = Prior("Flat") if diffuse else weak
    for name, shape in _partials(layout):
        each[name] = Prior("Beta", alpha=1 if diffuse else shape, beta=1 if diffuse else shape)
    centred = "Intercept" in terms and "Intercept" not in chosen and len(terms) > 1 and not diffuse
    return Priors(each | chosen, terms, design.x.mean(axis=0) if centred else None)


def scale_priors(
    layout: Layout, priors: Priors
) -> tuple[tuple[tuple[int, int, Prior], ...], dict[str, Any]]:
    """The priors on scales that are not half-normal, and the data of all the others."""
    others, precisions = [], np.zeros(layout.components.scales)
    for j, name in enumerate(layout.scale_names):
        power, prior = (2, priors[name]) if name in priors else (1, priors[_root(name)])
        if (power, prior.family) == (1, "HalfNormal"):
            precisions[j] = prior.parameters["sigma"] ** -2
        elif prior.family != "Flat":
            others.append((j, power, prior))
    return tuple(others), {
        "scale_precisions": precisions,
        "scale_constant": np.log(2 * precisions[precisions > 0] / np.pi).sum() / 2,
        "partial_shapes": [priors[name].parameters["alpha"] for name, _ in _partials(layout)],
    }


def normal_stand_in(priors: Priors) -> tuple[np.ndarray, np.ndarray]:
    """The precision of beta, and that times its mean, with other priors taken as normal."""
    arrays = priors.coefficient_arrays()
    means, weights = arrays["mean"].copy(), arrays["normal"] / arrays["fixed"]
    for j, prior in priors.other_coefficients():
        *_, means[j], width = prior.parameters.values()
        weights[j] = 1 / (2 * width**2)
    rows = arrays["rows"]
    return rows.T @ (weights[:, None] * rows), (weights * means) @ rows
