"""Sandwich covariances for innovations that depend on each other within groups or over time.

Each score is e' B e / 2 + b' e less its mean. With e_g the innovations of group g alone, and
G_gh = e_g' B e_h, group g has the score s_g = b' e_g + (G_gg - tr B_gg) / 2.
"""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._design.panel import in_order, steps_of
from bayespar._errors import InputError, examples
from bayespar._estimate.cov_options import CovOptions
from bayespar._estimate.forms import Form, Forms, probes
from bayespar._estimate.maximise import Maximum
from bayespar._precision import Precision
from bayespar._progress import progress
from bayespar._spec.effects import irregularity
from bayespar._spec.spec import Spec
from bayespar._spec.terms import by_rows

FEW = 20
"""Fewer clusters or periods than this are warned of."""
_PROBES = 32
Sandwich = tuple[np.ndarray, list[tuple[str, str]], list[str]]
"""A covariance, with facts and warnings."""


def read_groups(spec: Spec, options: CovOptions) -> pd.Series:
    """Each row's value of `groups`, with a name for them. The default is a panel's units."""
    design, panel, groups = spec.design, spec.design.panel, options.groups
    own = {} if panel is None else {panel.units.name: panel.units[panel.unit_codes]}
    own |= {} if panel is None else {panel.periods.name: panel.periods[panel.period_codes]}
    if groups is None and panel is None:
        raise InputError('cov="cluster" needs each row\'s cluster. Pass groups=.')
    if groups is None or isinstance(groups, str):
        name = next(iter(own)) if groups is None else groups
        values = pd.Series(own[name]) if name in own else options.column(design, name)
    else:
        name, values = getattr(groups, "name", None) or "groups", _by_row(spec, groups)
    return values.rename(name)


def read_clusters(spec: Spec, options: CovOptions) -> tuple[np.ndarray, str]:
    """Each row's cluster, and a name for them."""
    values = read_groups(spec, options)
    codes, name = in_order(values, "cluster")[0], values.name
    if codes.max() < 1:
        raise InputError(f"{name} has one cluster, which gives no spread. Use smaller ones.")
    return codes, str(name)


def cluster_messages(size: int, name: str) -> tuple[list[tuple[str, str]], list[str]]:
    """Facts and warnings."""
    few = f"With {size} clusters, these standard errors are noisy and tend to be too small."
    return [("Clusters", f"{size:,} of {name}")], [few] * (size < FEW)


def holds_neighbours(part: Precision, codes: np.ndarray) -> bool:
    """Whether some link joins two rows of one cluster, which can bias its maximum likelihood."""
    return any(
        (np.repeat(codes, np.diff(matrix.indptr)) == codes[matrix.indices]).any()
        for matrix in part.filters
    )


def _by_row(spec: Spec, groups: pd.Series) -> pd.Series:
    """From a Series by id or by a panel's unit, or else from one value for each row."""
    design = spec.design
    if not isinstance(groups, pd.Series):
        if np.shape(groups) != design.y.shape:
            raise InputError(f"groups= must name a column, or hold {len(design.y):,} values.")
        return pd.Series(groups)
    by_unit = design.panel is not None and groups.index.nlevels == 1
    wanted = design.ids.get_level_values(0) if by_unit else design.ids
    if by_unit and groups.groupby(level=0).nunique().max() <= 1:
        groups = groups[~groups.index.duplicated()]
    at = groups.index.get_indexer(wanted) if groups.index.is_unique else np.full(len(wanted), -1)
    # Row numbers can fit a panel's units by chance.
    by_chance = by_unit and groups.index.name is None and len(groups) >= len(design.y)
    if (at < 0).any() or by_chance:
        raise InputError(
            f"groups= is matched to the rows by its index, which must hold each of their ids once, "
            f"such as {examples(wanted.unique(), 3, 3)}. Index it by the ids; or if it is in the "
            "order of the fitted rows, pass groups.to_numpy()."
        )
    return groups.iloc[at]


def _traces(forms: Sequence[Form], sums: sparse.csr_array) -> tuple[np.ndarray, int]:
    """tr B_gg, (2, groups, forms), in two estimates whose noise is independent."""
    blocks, count = probes(sums.shape[1], _PROBES)
    found = np.zeros((2, sums.shape[0], len(forms)))
    for z in blocks:
        for a, form in enumerate(forms):
            found[:, :, a] += _halves(sums @ (z * form.times(z)), count)
    # The sum over all the groups is known.
    shares = sums.sum(axis=1)[:, None] / sums.shape[1]
    totals = 2 * np.array([form.trace for form in forms])
    return found + shares * (totals - found.sum(axis=1, keepdims=True)), count


def _halves(products: np.ndarray, random: int) -> np.ndarray:
    """The sum over probes twice, from different probes if they are random."""
    if not random:
        return np.tile(products.sum(axis=1), (2, 1))
    half, width = products.shape[1] // 2, products.shape[1]
    return np.stack([products[:, :half].sum(1), products[:, -half:].sum(1)]) * width / half


def _prepare(
    spec: Spec, found: Maximum, codes: np.ndarray
) -> tuple[Forms, sparse.csr_array, np.ndarray, np.ndarray]:
    """The forms, the sums by group, each b' e_g along the axes, and the forms' own axes."""
    forms = Forms(spec, found.params)
    sums = sparse.csr_array(by_rows(codes[:, None], np.ones((len(codes), 1)), codes.max() + 1).T)
    linear = sums @ (forms.linear_parts(spec, found.axes) * forms.residuals[:, None])
    own = found.axes[len(spec.design.names) :].copy()
    own[-1] /= forms.sigma2
    return forms, sums, linear, own


def _sandwich(found: Maximum, middle: np.ndarray) -> np.ndarray:
    return found.axes @ ((middle + middle.T) / 2) @ found.axes.T


def clustered_covariance(spec: Spec, found: Maximum, codes: np.ndarray, name: str) -> Sandwich:
    """H^-1 V H^-1, with V = G / (G - 1) (sum_g s_g s_g' + sum_(g != h) G_gh G_gh' / 2).

    The second sum is the part of a spatial score that links two clusters.
    """
    forms, sums, linear, axes = _prepare(spec, found, codes)
    scores, e, size = forms.scores(), forms.residuals[:, None], sums.shape[0]
    squares, diagonals = np.zeros((len(scores),) * 2), np.zeros((2, size, len(scores)))
    blocks, count = probes(size, _PROBES, len(codes))
    with progress("Clustered standard errors") as advance:
        for z in blocks:
            images = np.stack([sums @ (e * form.times(e * z[codes])) for form in scores])
            squares += np.tensordot(images, images, ((1, 2), (1, 2)))
            diagonals += np.stack([_halves(z * image, count) for image in images], axis=2)
            advance()
    traces, more = _traces(scores, sums)
    one, other = linear + (diagonals - traces) @ axes / 2
    pairs = (squares - diagonals[0].T @ diagonals[1]) / 2
    cov = _sandwich(found, (one.T @ other + axes.T @ pairs @ axes) * size / (size - 1))
    probed = f"; traces by {max(count, more)} random probes" * bool(count or more)
    facts, warnings = cluster_messages(size, name + probed)
    if holds_neighbours(errors := spec.dependence.errors, codes):
        warnings.append(
            f"Some neighbours share a cluster of {name}, so {errors.variable} takes up the "
            "dependence within clusters too, and its interval does not allow for that. For the "
            'coefficients alone, use OLS with cov="cluster" or "hac".'
        )
    return cov, facts, warnings


def read_bandwidth(spec: Spec, bandwidth: object) -> int:
    """The default is Newey and West's, 4 (T / 100)^(2/9)."""
    assert spec.design.panel is not None
    steps_of(periods := spec.design.panel.periods, 'cov="driscoll-kraay"')
    if bandwidth is None:
        return int(4 * (len(periods) / 100) ** (2 / 9))
    if not isinstance(bandwidth, Integral) or not 0 <= int(bandwidth) < len(periods):
        raise InputError(
            f"bandwidth={bandwidth!r} must be a whole number of periods, from 0 to "
            f"{len(periods) - 1}."
        )
    return int(bandwidth)


def driscoll_kraay_covariance(spec: Spec, found: Maximum, bandwidth: int) -> Sandwich:
    """H^-1 V H^-1, with V = sum_(t, u) max(0, 1 - |t - u| / (bandwidth + 1)) s_t s_u'."""
    panel = spec.design.panel
    assert panel is not None
    forms, sums, linear, axes = _prepare(spec, found, panel.period_codes)
    scores, e = forms.scores(), forms.residuals[:, None]
    # B links no two periods, so the whole of a period's form is its own.
    own = np.hstack([sums @ (e * form.times(e)) for form in scores])
    traces = np.tile([2 * form.trace / len(own) for form in scores], (2, 1, 1))
    if irregularity(spec.design, spec.options):
        traces = _traces(scores, sums)[0]
    one, other = linear + (own - traces) @ axes / 2
    steps = steps_of(panel.periods, 'cov="driscoll-kraay"')
    cov = _sandwich(found, one.T @ period_kernel(steps, bandwidth) @ other)
    return cov, *period_messages(len(own), bandwidth)


def period_kernel(steps: np.ndarray, bandwidth: int) -> np.ndarray:
    """Bartlett's weight for each pair of periods."""
    apart = np.abs(steps[:, None] - steps) / np.diff(steps).min()
    return np.maximum(1 - apart / (bandwidth + 1), 0)


def period_messages(periods: int, bandwidth: int) -> tuple[list[tuple[str, str]], list[str]]:
    """Facts and warnings."""
    few = (
        f"Driscoll and Kraay's standard errors rest on the {periods} periods alone, and with so "
        'few they are noisy and too small. cov="cluster" rests on the units.'
    )
    return [("Bandwidth", f"{bandwidth} periods, Bartlett")], [few] * (periods < FEW)
