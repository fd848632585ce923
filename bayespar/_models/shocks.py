"""Responses from the user's own shocks z: the errors are sigma C z, where C C' = Q^-1."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from bayespar._columns import as_matrix, as_table, is_arrow_table, settle_ids
from bayespar._errors import InputError, examples
from bayespar._precision import Conditional, Precision
from bayespar._precision.base import rows_times
from bayespar._precision.by_group import ByGroup
from bayespar._precision.root import inverse_root_times
from bayespar._spec.spec import Spec
from bayespar._weights.ids import match

_BY_POSITION = "If they are in the order of the model's rows, pass shocks.to_numpy()."


def _rows(labels: pd.Index, ids: pd.Index) -> np.ndarray:
    """The row of the shocks that belongs to each id."""
    if not labels.is_unique:
        twice = labels[labels.duplicated()].unique()
        raise InputError(f"shocks= repeats the ids {examples(twice)}. Give each one row.")
    if labels.nlevels != ids.nlevels:
        at = np.full(len(ids), -1)
    elif isinstance(labels, pd.MultiIndex):
        named = set(labels.names) == set(ids.names)
        at = (labels.reorder_levels(ids.names) if named else labels).get_indexer(ids)
    else:
        at = match(settle_ids(labels), ids)
    if len(absent := ids[(at < 0) | pd.Index(at).duplicated()]):
        raise InputError(
            f"shocks= is matched to the rows by its index, which lacks {examples(absent)}. Index "
            f"it by the model's ids. {_BY_POSITION}"
        )
    if len(extra := labels.delete(at)):
        raise InputError(
            f"shocks= has the ids {examples(extra)}, which are not rows of the model. Leave them "
            "out."
        )
    return at


def _read(shocks: ArrayLike, ids: pd.Index) -> pd.DataFrame:
    """Finite numbers, with a row for each id and a column for each draw."""
    if is_arrow_table(shocks):
        shocks = as_matrix(as_table(shocks))
    try:
        dimensions = np.ndim(shocks)
    except ValueError:
        dimensions = 0
    if dimensions not in (1, 2):
        raise InputError(
            "shocks= must be a Series, a DataFrame or an array, with a row for each unit and a "
            "column for each draw."
        )
    given = shocks.to_pandas() if isinstance(shocks, xr.DataArray) else shocks
    table = pd.DataFrame(given)
    if isinstance(given, pd.Series | pd.DataFrame):
        table = table.iloc[_rows(table.index, ids)]
    if len(table) != len(ids) or not table.shape[1]:
        raise InputError(
            f"shocks= has the shape {table.shape}. Give it {len(ids):,} rows, one for each of the "
            "model's, and a column for each draw."
        )
    values = as_matrix(table)
    if len(bad := ids[~np.isfinite(values).all(axis=1)]):
        raise InputError(f"shocks= is missing or infinite at {examples(bad)}. Give numbers there.")
    return pd.DataFrame(values, ids, table.columns)


def _colour(errors: Precision, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
    """C z, where row i of z belongs to unit i whatever the order of the rows."""
    if not isinstance(errors.shared if isinstance(errors, ByGroup) else errors, Conditional):
        return errors.colour(theta, z)
    # A conditional autoregression's own C is a Cholesky factor, which depends on that order.
    scale = sparse.diags_array(errors.diagonal**-0.5)
    return scale @ inverse_root_times(sparse.csr_array(scale @ errors.precision(theta) @ scale), z)


class GivenShocks:
    """The `shocks` of `Model.simulate`, checked and matched to the model's rows."""

    def __init__(self, spec: Spec, shocks: ArrayLike, draws: int) -> None:
        if spec.family is not None and spec.shocks is None:
            raise InputError(
                f'A "{spec.family.name}" response is drawn from its distribution, and has no error '
                "for shocks= to replace. Use random_seed= to repeat a draw."
            )
        self.spec, self.table = spec, _read(shocks, spec.design.ids)
        self.count = self.table.shape[1]
        if draws not in (1, self.count):
            raise InputError(
                f"draws={draws}, but each column of shocks= is one draw and it has {self.count:,}. "
                "Leave draws= out."
            )

    def _simulate(self, params: np.ndarray, rng: np.random.Generator, z: np.ndarray) -> np.ndarray:
        spec = self.spec
        spec.require_valid(params)
        if spec.shocks is None:
            theta, sigma2 = spec.split(params)[1], params[spec.places["sigma2"]][spec.variance_of]
        else:
            theta, sigma2 = params[spec.spatial], spec.shocks.sigma2(params)
        coloured = _colour(spec.dependence.errors, spec.dependence.of_errors(theta), z)
        return spec.simulate(params, rng, z.shape[1], rows_times(np.sqrt(sigma2), coloured).T).T

    def responses(self, points: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
        """At one vector of parameters, or at a row of them for each column."""
        points = np.atleast_2d(points)
        each = zip(points, np.hsplit(self.table.to_numpy(), len(points)), strict=True)
        values = np.hstack([self._simulate(point, rng, own) for point, own in each])
        columns = self.table.columns.rename(self.table.columns.name or "draw")
        return pd.DataFrame(values, self.table.index, columns)
