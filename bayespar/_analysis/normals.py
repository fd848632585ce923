"""Predictions of a Gaussian model with terms or missing responses, each a `Normal`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespar._analysis.lattice_rows import changed_terms, refuse_changed, require_fitted_links
from bayespar._analysis.new_rows import (
    NewRows,
    carried_over,
    joint_design,
    joint_groups,
    joint_options,
    on_the_map,
    row_precisions,
    within_groups,
)
from bayespar._analysis.uncertainty import Normal
from bayespar._design import Design
from bayespar._errors import InputError
from bayespar._likelihood import Likelihood, MarginalLikelihood
from bayespar._likelihood.system import Functionals
from bayespar._precision import links
from bayespar._spec.spec import Spec, make_terms
from bayespar._spec.terms import Term

_PROBES = 256
Blocks = Iterator[tuple[np.ndarray, np.ndarray]]


class Predictor(NamedTuple):
    """The linear predictor of some rows, with the terms as those rows see them."""

    x: np.ndarray
    offset: np.ndarray
    terms: Sequence[Term]


def linear(likelihood: MarginalLikelihood, rows: Predictor) -> Normal:
    """offset + X beta + Z b, given y."""
    system, count = likelihood.with_whole_effects, len(rows.x)
    functionals = Functionals(system, count, system.loadings(rows.terms, count).entries())

    def normal(params: np.ndarray, spread: bool) -> Blocks:
        first = 0
        for mean, *rest in functionals.at(params, spread):
            beta, first = params[first : first + len(mean), : rows.x.shape[1]], first + len(mean)
            yield rows.offset + beta @ rows.x.T + mean, rest[1] if spread else mean

    return normal


def given_the_others(likelihood: MarginalLikelihood, rows: np.ndarray) -> Normal:
    """Each of these rows' responses, given all the others that were seen."""
    system = likelihood.system
    missing = np.isin(rows, system.missing)
    seen, places = rows[~missing], np.searchsorted(system.missing, rows[missing])

    def normal(params: np.ndarray, spread: bool) -> Blocks:
        mean = np.tile(system.y[rows], (len(params), 1))
        variance = np.zeros((len(params), len(rows)))
        if len(seen):
            error, variance[:, ~missing] = likelihood.pointwise(params, params[:, :0]).moments(seen)
            mean[:, ~missing] -= error
        if len(places):
            blocks = likelihood.missing_responses.at(params, spread)
            shift, *parts = (np.vstack(part)[:, places] for part in zip(*blocks, strict=True))
            mean[:, missing] += shift
            variance[:, missing] = sum(parts)
        yield mean, variance

    return lambda params, spread: (
        block
        for part in np.array_split(
            params, min(len(params), 1 + len(params) * len(rows) // 5_000_000)
        )
        for block in normal(part, spread)
    )


def fitted_values(likelihood: Likelihood) -> Normal:
    """y less its residual, with the variance of an innovation."""
    spec = likelihood.spec

    def normal(params: np.ndarray, spread: bool) -> Blocks:
        for point in params:
            sigma2 = point[spec.places["sigma2"]][spec.variance_of]
            precision = spec.dependence.errors.innovation_precision(
                spec.dependence.of_errors(spec.split(point)[1])
            )
            yield (spec.design.y - likelihood.residuals(point))[None], (sigma2 / precision)[None]

    return normal


def carried(normal: Normal, source: Spec, target: Spec) -> Normal:
    """A quantity of the target model, at the source's parameters."""
    change = carried_over(source, target)
    return lambda params, spread: normal(params @ change, spread)


def _with_own_errors(normal: Normal, spec: Spec, joint: Design) -> Normal:
    """Add the errors of new rows that have no links: the mean variance of their group's."""
    errors, count = spec.dependence.errors, len(spec.design.y)
    groups, own = np.zeros(count, int), np.zeros(len(joint.y) - count, int)
    if spec.groups is not None:
        (groups, labels), (every, all_labels) = spec.groups, joint_groups(spec, joint)
        own = labels.astype(object).get_indexer(all_labels.astype(object))[every[count:]]
    sizes, independent = np.bincount(groups), spec.options.errors == "iid"
    probes = None if independent else links.probes(groups, _PROBES)

    def variances(point: np.ndarray) -> np.ndarray:
        each = np.ones(len(sizes))
        if probes is not None:
            images = errors.covariance_times(
                spec.dependence.of_errors(spec.split(point)[1]), probes
            )
            each = np.bincount(groups, (probes * images).sum(axis=1) * errors.diagonal) / sizes
        sigma2 = point[spec.places["sigma2"]] * np.ones(len(sizes))
        known = np.append(sigma2 * each, sigma2.mean() * np.average(each, weights=sizes))
        return known[own] / joint.case_weights[count:]

    def noisy(params: np.ndarray, spread: bool) -> Blocks:
        points = iter(params)
        for mean, variance in normal(params, spread):
            yield mean, variance + [variances(next(points)) for _ in mean] if spread else variance

    return noisy


def own_rows(likelihood: MarginalLikelihood, kind: str, rows: np.ndarray) -> Normal:
    """Some of the model's own rows."""
    spec = likelihood.spec
    if kind == "conditional":
        return given_the_others(likelihood, rows)
    terms = [term.on_rows(rows) for term in spec.all_terms] if kind == "group" else []
    return linear(likelihood, Predictor(spec.design.x[rows], spec.design.offset[rows], terms))


def new_rows(likelihood: MarginalLikelihood, rows: NewRows, kind: str) -> tuple[Normal, pd.Index]:
    """Rows that a user gave, and the ids to report. Without links they are new observations."""
    spec, noisy = likelihood.spec, kind == "conditional"
    design, count = spec.design, len(spec.design.y)
    (frame, at) = design.read_rows(rows.data, rows.id)
    precisions = row_precisions(design, rows, noisy)
    ids, wider = frame.index, None
    linked = bool(design.lagged) or (
        noisy and (spec.lag is not None or spec.options.errors != "iid")
    )
    if linked and spec.groups is None:
        refuse_changed(changed_terms(design, frame, at))
        if (at >= 0).all():
            require_fitted_links(design, rows)
            return own_rows(likelihood, kind, at), ids
        frame, precisions = frame[at < 0], precisions[at < 0]
    joint = joint_design(spec, frame, precisions)
    added = np.arange(count, len(joint.y))
    if linked and spec.groups is None:
        wider = on_the_map(spec, joint, rows, ids)
    elif linked:
        wider = within_groups(spec, joint, rows, ids[at >= 0])
        if wider is None and (design.lagged or spec.lag is not None):
            raise InputError(
                "This model's mean depends on the neighbours. Pass weights= over the old and the "
                "new units together."
            )
    if noisy and wider is not None and wider.options.errors == spec.options.errors:
        return carried(given_the_others(MarginalLikelihood(wider), added), spec, wider), frame.index
    terms = make_terms(joint, joint_options(spec))
    same = replace(spec, terms=tuple(term.on_rows(slice(count)) for term in terms))
    own = [term.on_rows(added) for term in terms if kind != "trend"]
    predictor = Predictor(
        (joint if wider is None else wider.design).x[added], joint.offset[added], own
    )
    normal = carried(linear(MarginalLikelihood(same), predictor), spec, same)
    return _with_own_errors(normal, spec, joint) if noisy else normal, frame.index
