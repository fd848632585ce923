"""The lag and the errors that a Gaussian model's options name."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespar._design import Design, Grouping
from bayespar._errors import InputError, examples
from bayespar._precision import Dependence, Precision, links
from bayespar._precision.arma import Arma
from bayespar._precision.by_group import ByGroup
from bayespar._precision.combined import simultaneous
from bayespar._precision.moving_average import ReducibleMovingAverage
from bayespar._precision.one_matrix import OneMatrix
from bayespar._precision.series import Autoregressive, MovingSeries, RandomWalk
from bayespar._precision.spectral import Spectral
from bayespar._spec.effects import make_absorbed
from bayespar._spec.options import ORDERS, SERIES, Options
from bayespar._spec.terms import field_precision
from bayespar._weights import scaled
from bayespar._weights.named import Named


def innermost(groups: Sequence[Grouping]) -> tuple[np.ndarray, pd.Index] | None:
    """Each row's innermost group, in the order of nesting, and the labels. None if any cross."""
    outer = np.zeros(len(groups[0].codes), int)
    for grouping in sorted(groups, key=lambda grouping: len(grouping.levels)):
        count = len(grouping.levels)
        keys, outer = np.unique(outer * count + grouping.codes, return_inverse=True)
        if len(keys) > count:
            return None
    return outer, grouping.levels[keys % count]


def make_dependence(
    design: Design, options: Options, groups: tuple[np.ndarray, pd.Index] | None
) -> Dependence:
    """`groups` are the innermost ones, where the errors keep within them."""
    if groups is not None and (options.lag or options.errors != "iid"):
        return _within_groups(design, options, *groups)
    weights, scale, own = design.weights, design.scale, design.case_weights
    errors, lag = Precision(own), None
    if options.lag:
        assert weights is not None
        lag = simultaneous(weights, scale, options.logdet, own)
    if options.errors != "iid":
        weights = weights if options.error_weights is None else options.error_weights
        assert weights is not None
        if options.errors == "sma":
            errors = ReducibleMovingAverage(weights, scale, options.logdet, own)
        elif isinstance(weights, Named):
            errors = simultaneous(weights, scale, options.logdet, own)
        else:
            errors = field_precision(options.errors, weights, scale, options, options.points, own)
        errors.variable = "rho_error" if options.lag else errors.variable
    return Dependence(errors, lag, make_absorbed(design, options))


def _within_groups(
    design: Design, options: Options, groups: np.ndarray, labels: pd.Index
) -> Dependence:
    name, rank, own = options.errors, options.eigenvectors, design.case_weights
    separate = [str(label) for label in labels] if "rho" in options.per_group else []
    shared: OneMatrix
    if name in SERIES:
        if groups.max() + 1 == len(groups):
            raise InputError(
                f'Every group has one unit, so errors="{name}" has no series to model.'
            )
        back = links.backshift(groups, _ranks(design.frame, options.order, groups))
        if name == "random_walk":
            return Dependence(RandomWalk(back, own))
        if name in ORDERS:
            return Dependence(Arma(back, own, *ORDERS[name]))
        shared = (Autoregressive if name == "ar1" else MovingSeries)(back, own)
    else:
        assert design.weights is not None
        weights = links.cut(design.weights, groups)
        if name == "simar" or rank is not None:
            matrix = scaled(weights, design.scale).matrix
            return Dependence(Spectral(name, matrix, own, groups, separate, rank))
        kind = "sar" if options.lag else name
        shared = field_precision(kind, weights, design.scale, options, None, own)
    part = ByGroup(shared, groups, separate) if separate else shared
    return Dependence(Precision(own), part) if options.lag else Dependence(part)  # type: ignore[arg-type]


def _ranks(frame: pd.DataFrame, order: str | None, groups: np.ndarray) -> np.ndarray:
    if order is None:
        return np.arange(len(frame))
    column = frame[order]
    if column.dtype.kind not in "iufmM" and not getattr(column.dtype, "ordered", False):
        raise InputError(
            f"order={order!r} must hold numbers, dates or ordered categories. Convert it."
        )
    ranks = column.factorize(sort=True)[0]
    if (tied := pd.Index(groups * len(groups) + ranks).duplicated(keep=False)).any():
        raise InputError(
            f"The units {examples(frame.index[tied], int(tied.sum()))} share a value of {order} "
            "within their group, so they have no order. Keep one row for each step."
        )
    return ranks
