"""A linear model's shocks, as one weighted sum of columns:

    e = D^1/2 (I - sum_l lambda_l M_l) [(I - sum_k rho_k W_k) z - offset - X beta] / sigma = C v.

Multiplied out, each column of C is a fixed sparse matrix times a column of X, the offset or z. Each
weight in v is a product of parameters. Those of z give the filter B = sum_t v_t B_t.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from bayespar._algebra.data import Data, Numeric, prefixed
from bayespar._graph.model import log_jacobian
from bayespar._logdet import factorise
from bayespar._precision import Dependence
from bayespar._spec.spec import Spec
from bayespar._spec.terms import PrecisionForm, Values


def _products(first: Numeric | None, second: Numeric) -> Numeric:
    """Each of the first times each of the second, along the last axis."""
    if first is None:
        return second
    found = first[..., :, None] * second[..., None, :]
    return found.flatten() if second.ndim == 1 else found.reshape(len(found), -1)


@dataclass(frozen=True)
class FilterForm:
    """What a graph must know of the lag and the errors. With `scaled`, there is a sigma2."""

    lag: PrecisionForm | None
    errors: PrecisionForm | None
    scaled: bool

    @classmethod
    def of(cls, spec: Spec) -> Self:
        parts = spec.lag, spec.dependence.errors
        lag, errors = (PrecisionForm.of(part) if part and part.size else None for part in parts)
        return cls(lag, errors, "sigma2" in spec.places)

    def weights(self, values: Values, data: Data) -> Numeric:
        """v: those of the known columns, and then those of the matrices B_t."""
        math, trend = data.math, data.math.with_one(values["beta"])
        lag, errors = (
            math.with_one(values[part.variable]) if part and part.variable else None
            for part in (self.lag, self.errors)
        )
        own = trend[..., :1] if lag is None else lag
        found = math.join([_products(errors, trend), _products(errors, own)])
        return found / math.sqrt(values["sigma2"][..., 0])[..., None] if self.scaled else found

    def log_jacobian(self, values: Values, data: Data) -> Numeric:
        """log|B|, over the rows that have a density."""
        total = data("log_case_weights")
        if self.scaled:
            total = total - data("densities") * data.math.log(values["sigma2"][0]) / 2
        for name, part in (("lag", self.lag), ("errors", self.errors)):
            if part is not None:
                total = total + log_jacobian(part, values, data.within(name))
        return total


def unit_variances(dependence: Dependence, theta: np.ndarray) -> np.ndarray:
    """Each z's variance over sigma2 under normal shocks, from the sparse precision's factors."""
    if not dependence.size:
        return 1 / dependence.errors.diagonal
    rows = np.arange(len(dependence.errors.diagonal))
    return factorise(dependence.precision(theta), True).inverse_at(rows, rows, often=True)


class Links(NamedTuple):
    """The matrices B_t by columns, on the pattern that they share. `values` is (T, entries)."""

    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray


class Filters:
    """The parts of C. `known` has the columns that do not hold z, and `stacked` is the B_t."""

    def __init__(self, spec: Spec) -> None:
        self.spec, self.form = spec, FilterForm.of(spec)
        design, errors = spec.design, spec.dependence.errors
        eye = sparse.eye_array(len(design.y), format="csr")
        root = sparse.diags_array(np.sqrt(errors.diagonal), format="csr")
        outer = [root, *(-root @ matrix for matrix in errors.filters)]
        inner = [eye, *(-matrix for matrix in (spec.lag.filters if spec.lag else ()))]
        trend = -np.column_stack([design.offset, design.x @ spec.coefficients.change])
        self.known = np.hstack([matrix @ trend for matrix in outer])
        self.matrices = [sparse.csr_array(first @ second) for first in outer for second in inner]
        self.stacked = sparse.vstack(self.matrices, "csr")

    @cached_property
    def links(self) -> Links:
        pattern = sparse.csc_array(sum(map(abs, self.matrices[1:]), abs(self.matrices[0])))
        pattern.sort_indices()
        columns = np.repeat(np.arange(pattern.shape[1]), np.diff(pattern.indptr))
        values = np.array([matrix[pattern.indices, columns] for matrix in self.matrices])
        return Links(pattern.indptr.astype(np.uint32), pattern.indices.astype(np.uint32), values)

    def columns(self, z: np.ndarray) -> np.ndarray:
        """C."""
        return np.column_stack([self.known, *(matrix @ z for matrix in self.matrices)])

    def weights(self, params: np.ndarray) -> np.ndarray:
        """v, for `params` (..., p)."""
        return self.form.weights(self.spec.working(params), Data({}))

    def jacobian_data(self, rows: np.ndarray) -> dict[str, object]:
        """What `FilterForm.log_jacobian` asks for, where these rows have a density."""
        dependence = self.spec.dependence
        weights = np.log(dependence.errors.diagonal[rows]).sum() / 2
        found: dict[str, object] = {"log_case_weights": weights, "densities": len(rows)}
        for part, _ in dependence.parts:
            name = "lag" if part is dependence.lag else "errors"
            found |= prefixed(name, dependence.jacobian_data(part))
        return found
