"""The table of impacts by variable, at chosen values or by group."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._analysis.average_impacts import impacts_of
from bayespar._analysis.changes import changes, columns_at, settings, variables
from bayespar._analysis.multiplier import lag_alone
from bayespar._analysis.uncertainty import COLUMNS, Sampled, Uncertainty
from bayespar._design.panel import in_order
from bayespar._errors import InputError, warn
from bayespar._estimate.estimator import Estimator
from bayespar._precision.links import membership
from bayespar._spec.spec import Spec

KINDS = ("direct", "indirect", "total")
_MOST_GROUPS = 100


def _group_means(spec: Spec, groups: pd.Series | None) -> tuple[sparse.csr_array, pd.Index | None]:
    design = spec.design
    if groups is None:
        return sparse.csr_array(np.full((1, len(design.y)), 1 / len(design.y))), None
    codes, labels = in_order(groups, str(groups.name))
    if len(labels) > _MOST_GROUPS:
        raise InputError(
            f"groups= has {len(labels):,} values, and a table takes {_MOST_GROUPS}. Cut a number "
            "into bands, or choose its values with at=."
        )
    return sparse.csr_array(membership(codes) / np.bincount(codes)[:, None]), labels


def by_variable(
    estimator: Estimator,
    known: Uncertainty,
    alpha: float,
    steps: float,
    at: Mapping[str, object] | None,
    groups: pd.Series | None,
) -> pd.DataFrame:
    """The table of `Model.impacts`, in the period of a change or, if `steps`, in the long run."""
    spec, (means, labels) = estimator.spec, _group_means(estimator.spec, groups)
    blocks, keys, error, followed = [], [], 0.0, variables(spec)
    for chosen, frame in settings(spec, {} if at is None else at):
        each = list(changes(spec, followed, frame, base := columns_at(spec, frame)))
        if not each:
            raise InputError("The formula reads no variable, so there are no impacts. Add one.")
        own = impacts_of(spec)(estimator, frame, base, each, means)
        block = own.long_run_table(known, alpha) if steps else own.table(known, alpha)
        block = block.reshape(len(each), -1, len(KINDS), len(COLUMNS) + 1)
        block[[not change.defined for change in each]] = np.nan
        blocks.append(block.reshape(-1, *block.shape[2:]))
        keys += [
            (c.name, *chosen, *g) for c in each for g in ([()] if labels is None else zip(labels))
        ]
        error = max(error, own.error)
    values = np.concatenate(blocks)
    if known.unknown([*range(len(spec.design.names)), *lag_alone(spec)[1]]):
        values[..., 1:] = np.nan
        warn("The fit lacks valid standard errors, so the impacts have no intervals. Use sample().")
    names = ["variable", *(at or ()), *([] if labels is None else [labels.name])]
    table = _frame(values, pd.MultiIndex.from_tuples(keys, names=names))
    table.attrs = {"alpha": alpha, "uncertainty": known.description, "error": error}
    table.attrs["scale"] = "response"
    if isinstance(known, Sampled):
        table.attrs["p"] = "twice the posterior probability of the less likely sign"
    return table


def _frame(values: np.ndarray, index: pd.MultiIndex) -> pd.DataFrame:
    """From (rows, kinds, `COLUMNS` and p), with each variable's rows together."""
    table = pd.DataFrame(values[:, :, 0], index, list(KINDS))
    for k, kind in enumerate(KINDS):
        mean, sd, lower, upper, p = values[:, k].T
        z = mean / np.where(sd > 0, sd, np.nan)
        own = {"sd": sd, "lower": lower, "upper": upper, "z": z, "p": np.where(sd > 0, p, np.nan)}
        table = table.assign(**{f"{kind}_{name}": column for name, column in own.items()})
    variables = index.get_level_values(0)
    table = table.iloc[np.argsort(variables.factorize()[0], kind="stable")]
    return table.set_axis(variables) if index.nlevels == 1 else table
