"""Whether one model is another with some of its parameters restricted."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from bayespar._design import Design
from bayespar._design.rank import vanished
from bayespar._precision.base import Linear
from bayespar._spec.spec import Spec
from bayespar._spec.terms import Term


def contains_mean(outer: Design, inner: Design, within: Linear = np.asarray) -> bool:
    """Whether the outer design, with effects that `within` takes out, has all the inner's means."""
    if not outer.ids.equals(inner.ids):
        return False
    theirs, ours = (np.nan_to_num(design.offset, neginf=0) for design in (inner, outer))
    wanted = np.column_stack([inner.x, theirs - ours])
    left = within(wanted)
    return contains_columns(within(outer.x), left[:, ~vanished(left, wanted)])


def contains_columns(x: np.ndarray, wanted: np.ndarray) -> bool:
    """Whether each wanted column is a combination of those of x."""
    basis = np.linalg.qr(x).Q
    left = np.linalg.norm(wanted - basis @ (basis.T @ wanted), axis=0)
    return bool((left <= 1e-7 * np.linalg.norm(wanted, axis=0)).all())


def _spans(columns: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
    """M such that columns @ M = wanted, if there is one."""
    found = np.linalg.lstsq(columns, wanted)[0]
    return found if np.allclose(columns @ found, wanted, atol=1e-7) else None


def _refines(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether rows that share a code in a share one in b."""
    return len(np.unique(a)) == len(np.unique(a * (b.max() + 1) + b))


def _same_levels(outer: Term, inner: Term) -> bool:
    """Whether the outer term's levels can depend on each other as the inner one's do."""
    if (outer.between.lender is None) != (inner.between.lender is None):
        return False
    if not inner.independent:
        return np.array_equal(outer.codes, inner.codes) and outer.between.contains(inner.between)
    # A CAR's variances differ between levels even at rho = 0.
    even = np.ptp(outer.between.diagonal[outer.codes]) == 0 and not outer.constraints.number
    return even and _refines(outer.codes, inner.codes) and _refines(inner.codes, outer.codes)


def _holds(terms: Sequence[Term], inner: Term) -> bool:
    """Whether some terms can give every covariance that another model's term can."""
    if not (terms := [term for term in terms if _same_levels(term, inner)]):
        return False

    def basis(term: Term) -> np.ndarray:
        sizes = term.covariance.sizes
        scaled = term.covariance.basis * np.outer(sizes, sizes)
        return scaled / np.abs(scaled).max(axis=(1, 2), keepdims=True)

    z = np.hstack([term.z / term.covariance.sizes for term in terms])
    if (change := _spans(z, inner.z / inner.covariance.sizes)) is None:
        return False
    zeros = [np.zeros((term.z.shape[1],) * 2) for term in terms]
    ours = [
        block_diag(*zeros[:j], matrix, *zeros[j + 1 :]).ravel()
        for j, term in enumerate(terms)
        for matrix in basis(term)
    ]
    wanted = (change @ basis(inner) @ change.T).reshape(len(inner.covariance.basis), -1)
    return _spans(np.transpose(ours), wanted.T) is not None


def _scaled_alike(outer: Spec, inner: Spec) -> bool:
    """Whether the groups' own variances act on the effects in both models, or in neither."""
    ours, theirs = (any(map(spec.is_scaled, spec.terms)) for spec in (outer, inner))
    return ours == theirs and (not ours or _refines(inner.variance_of, outer.variance_of))


def contains(outer: Spec, inner: Spec) -> bool:
    if not contains_mean(outer.design, inner.design, outer.within):
        return False
    fine = outer.absorbed.classes if outer.absorbed else ()
    for coarse in inner.absorbed.classes if inner.absorbed else ():
        if not any(_refines(own.codes, coarse.codes) for own in fine):
            return False
    ours, theirs = outer.family, inner.family
    if outer.shocks or inner.shocks:
        # Normal shocks are the limit of Student's, on whose bound no ratio is chi-squared.
        alike = ours is theirs
    elif ours is None or theirs is None:
        alike = ours is theirs and _refines(outer.variance_of, inner.variance_of)
        if inner.variance_of.any():
            alike = alike and _scaled_alike(outer, inner)
    else:
        alike = ours.link == theirs.link and ours.dispersed >= theirs.dispersed
        alike = alike and ours.inflated >= theirs.inflated
        alike = alike and np.array_equal(outer.trials, inner.trials)
    return (
        alike
        and outer.dependence.contains(inner.dependence)
        and all(_holds(outer.terms, term) for term in inner.terms)
    )
