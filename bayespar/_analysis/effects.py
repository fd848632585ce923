"""Tables of a model's effects given y, and of the covariances of its group effects."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayespar._analysis.normals import Predictor, linear
from bayespar._analysis.predict import averaged
from bayespar._analysis.rates import after_fitted, eta_source, summarise_eta
from bayespar._analysis.uncertainty import COLUMNS, Uncertainty
from bayespar._errors import InputError, examples
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.lazy import unit_blocks
from bayespar._likelihood import MarginalLikelihood
from bayespar._spec.spec import Spec
from bayespar._spec.terms import Term
from bayespar._weights.ids import match


def _effects(estimator: Estimator, known: Uncertainty, term: Term, alpha: float) -> np.ndarray:
    """`COLUMNS` of each of a term's effects, (levels, q, columns)."""
    spec, likelihood, size = estimator.spec, estimator.likelihood, term.size
    terms = [
        own.each_effect()
        if own is term
        else replace(own, codes=np.zeros(size, int), z=np.zeros((size, own.z.shape[1])))
        for own in spec.terms
    ]
    rows = Predictor(np.zeros((size, len(spec.design.names))), np.zeros(size), terms)
    if isinstance(likelihood, MarginalLikelihood):
        values = averaged(spec, linear(likelihood, rows), known, alpha).to_numpy()
    else:
        source = eta_source(
            spec, known, rows._replace(terms=after_fitted(spec, terms)), np.random.default_rng(0)
        )
        blocks = unit_blocks(size, max(len(known.points), 40))
        values = np.vstack([summarise_eta(source(block), alpha) for block in blocks])
    # The floor under a variance of zero is no part of the model.
    return np.where(np.abs(values) < 1e-40, 0, values).reshape(len(term.levels), -1, len(COLUMNS))


def term_effects(estimator: Estimator, known: Uncertainty, name: str, alpha: float) -> pd.DataFrame:
    """The table of `Model.term_effects`."""
    terms = {t.name.replace(" ", ""): t for t in estimator.spec.terms if t.grouping is None}
    if (term := terms.get(str(name).replace(" ", "").replace("`", ""))) is None:
        known_names = (
            f"Use {examples(t.name for t in terms.values())}"
            if terms
            else "Add one, such as car(area)"
        )
        raise InputError(
            f"The model has no term {name!r}. {known_names}; or for (1 | g), use group_effects."
        )
    return pd.DataFrame(_effects(estimator, known, term, alpha)[:, 0], term.levels, list(COLUMNS))


def _by_grouping(spec: Spec) -> list[list[Term]]:
    """The group terms by grouping: for a Gaussian model the outermost first, else as written."""
    terms = [term for term in spec.terms if term.grouping is not None]
    names = dict.fromkeys(term.name for term in (terms if spec.family else terms[::-1]))
    return [[term for term in terms if term.name == name] for name in names]


def group_effects(estimator: Estimator, known: Uncertainty, alpha: float) -> pd.DataFrame:
    """The table of `Model.group_effects`."""
    spec, tables = estimator.spec, []
    if not spec.design.groups:
        raise InputError("The formula has no group effects. Add one, such as (1 | group).")
    # A count model's are listed as its posterior holds them, term by term.
    for terms in [[t] for t in spec.terms if t.grouping] if spec.family else _by_grouping(spec):
        groupings = [term.grouping for term in terms if term.grouping is not None]
        values = np.concatenate([_effects(estimator, known, term, alpha) for term in terms], axis=1)
        levels = groupings[0].levels
        values = values[match(terms[0].levels, levels)] if terms[0].between.size else values
        effects = [effect for grouping in groupings for effect in grouping.names]
        index = pd.MultiIndex.from_product(
            [[terms[0].name], levels, effects], names=["grouping", "group", "effect"]
        )
        tables.append(pd.DataFrame(values.reshape(len(index), -1), index, list(COLUMNS)))
    return pd.concat(tables)


def group_covariances(spec: Spec, params: np.ndarray) -> pd.DataFrame | dict[str, pd.DataFrame]:
    """G, or with several groupings a dict of each one's."""
    tables, natural = {}, {name: params[at] for name, at in spec.places.items()}
    for terms in _by_grouping(spec):
        labels = [effect for term in terms if term.grouping for effect in term.grouping.names]
        blocks = (term.covariance.matrix(term.components(natural)) for term in terms)
        tables[terms[0].name] = pd.DataFrame(block_diag(*blocks), labels, labels)
    return tables if len(tables) > 1 else next(iter(tables.values()))
