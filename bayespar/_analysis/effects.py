"""Tables of a model's effects given y, and of the covariances of its group effects."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayespar._analysis.linear_predictor import block_height, eta_source
from bayespar._analysis.normals import Predictor, linear
from bayespar._analysis.predict import averaged
from bayespar._analysis.uncertainty import COLUMNS, Uncertainty
from bayespar._design.calls import term_calls
from bayespar._errors import InputError, examples
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.lazy import unit_blocks
from bayespar._spec.spec import Spec
from bayespar._spec.terms import Term
from bayespar._weights.ids import match


def _summary(
    estimator: Estimator, known: Uncertainty, x: np.ndarray, read: Mapping[Term, Term], alpha: float
) -> np.ndarray:
    """`COLUMNS` of x beta plus some of the model's terms, each as the rows of x `read` it."""
    spec, size = estimator.spec, len(x)
    terms = [
        read.get(own) or replace(own, codes=np.zeros(size, int), z=np.zeros((size, own.z.shape[1])))
        for own in spec.all_terms
    ]
    rows = Predictor(x, np.zeros(size), terms)
    if spec.family is None:
        values = averaged(spec, linear(estimator.marginal, rows), known, alpha).to_numpy()
    else:
        source, blocks = eta_source(estimator, known, rows), unit_blocks(size, block_height(known))
        values = np.vstack([source(block).summary(alpha) for block in blocks])
    # The floor under a variance of zero is no part of the model.
    return np.where(np.abs(values) < 1e-40, 0, values)


def _effects(
    estimator: Estimator, known: Uncertainty, terms: list[Term], alpha: float
) -> np.ndarray:
    """`COLUMNS` of each effect, (levels, q, columns), summed over terms with the same levels."""
    x = np.zeros((terms[0].size, len(estimator.spec.design.names)))
    values = _summary(estimator, known, x, {term: term.each_effect() for term in terms}, alpha)
    return values.reshape(len(terms[0].levels), -1, len(COLUMNS))


def term_effects(estimator: Estimator, known: Uncertainty, name: str, alpha: float) -> pd.DataFrame:
    """The table of `Model.term_effects`."""
    spec = estimator.spec
    terms = {_plain(t.name): t for t in spec.all_terms if t.grouping is None}
    spellings = {_plain(call.text): _plain(call.name) for call in term_calls(spec.design.formula)}
    if (term := terms.get(_plain(name)) or terms.get(spellings.get(_plain(name), ""))) is None:
        known_names = (
            f"Use {examples(t.name for t in terms.values())}"
            if terms
            else "Add one, such as car(area)"
        )
        raise InputError(
            f"The model has no term {name!r}. {known_names}; or for (1 | g), use group_effects."
        )
    if (curve := term.curve) is None:
        parts = [own for own in spec.all_terms if own.grouping is None and own.name == term.name]
        return pd.DataFrame(
            _effects(estimator, known, parts, alpha)[:, 0], term.levels, list(COLUMNS)
        )
    x = np.outer(curve.line, np.eye(len(spec.design.names))[curve.column])
    values = _summary(
        estimator, known, x, {term: replace(term, codes=curve.codes, z=curve.z)}, alpha
    )
    return pd.DataFrame(values, curve.points, list(COLUMNS))


def _plain(name: object) -> str:
    return str(name).replace(" ", "").replace("`", "")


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
        values = np.concatenate(
            [_effects(estimator, known, [term], alpha) for term in terms], axis=1
        )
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
