"""Whether one model is a multilevel model with some of its parameters restricted."""

import numpy as np
from scipy.linalg import block_diag

from bayespar._structures import Dependence
from bayespar._structures.base import same
from bayespar._structures.multilevel.effects import Term, Tier
from bayespar._structures.multilevel.errors import Errors, OnStructure, RandomWalk
from bayespar._structures.multilevel.process import Process


def _proportional(a: np.ndarray, b: np.ndarray) -> bool:
    return np.allclose(a / a[0], b / b[0])


def _spans(columns: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
    """M such that columns @ M = wanted, if there is one."""
    found = np.linalg.lstsq(columns, wanted)[0]
    return found if np.allclose(columns @ found, wanted, atol=1e-7) else None


def _same_groups(a: np.ndarray, b: np.ndarray) -> bool:
    return a.max() == b.max() == len(np.unique(a * len(a) + b)) - 1


def _holds(tier: Tier, term: Term) -> bool:
    """Whether a level can give every covariance that another model's term can."""
    if not _same_groups(tier.codes, term.grouping.codes):
        return False
    z = np.hstack([own.grouping.z @ own.change for own in tier.terms])
    if (change := _spans(z, term.grouping.z @ term.change)) is None:
        return False
    zeros = [np.zeros_like(own.change) for own in tier.terms]
    basis = [
        block_diag(*zeros[:j], matrix, *zeros[j + 1 :]).ravel()
        for j, own in enumerate(tier.terms)
        for matrix in own.basis
    ]
    wanted = (change @ term.basis @ change.T).reshape(len(term.basis), -1)
    return _spans(np.transpose(basis), wanted.T) is not None


def _contains_errors(outer: Process, inner: Process) -> bool:
    ours, theirs = outer.errors, inner.errors
    if not _proportional(ours.diagonal, theirs.diagonal):
        return False
    if not set(inner.options["per_group"]) <= set(outer.options["per_group"]):
        return False
    if inner.options["per_group"] and not _same_groups(ours.cells, theirs.cells):
        return False
    if theirs.matrix is None:
        return not isinstance(ours, RandomWalk)
    alike = all(outer.options[name] == inner.options[name] for name in ("errors", "eigenvectors"))
    return alike and ours.matrix is not None and same(ours.matrix, theirs.matrix)


def contains_process(outer: Process, inner: Process) -> bool:
    """For another multilevel model, its mean aside."""
    top = outer.effects.tiers[-1]
    if inner.field is not None and not (
        outer.field is not None
        and outer.field.contains(inner.field)
        and all(_holds(top, term) for term in inner.effects.tiers[-1].terms)
    ):
        return False
    # A CAR's variances differ between groups even at rho = 0, and scale every effect of its level.
    uneven = outer.field is not None and np.ptp(outer.field.diagonal[outer.places]) > 0
    tiers = outer.effects.tiers[: -1 if uneven and inner.field is None else None]
    return _contains_errors(outer, inner) and all(
        any(_holds(tier, term) for tier in tiers) for term in inner.effects.terms
    )


def contains_lattice(errors: Errors, other: Dependence) -> bool:
    """For a model without group effects, its mean aside."""
    if isinstance(errors, RandomWalk) or not _proportional(errors.diagonal, other.errors.diagonal):
        return False
    if not other.size:
        return True
    if not isinstance(errors, OnStructure) or other.size > 1:
        return False
    theirs = other.lag if errors.lagged else other.errors
    return theirs is not None and theirs.size > 0 and errors.structure.contains(theirs)
