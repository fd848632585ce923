"""The meat of a sandwich, sum_ij K_ij s_i s_j', for scores s that are linear in the errors.

K says which rows may depend on each other: none, those of a cluster, near periods or near places.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bayespar._design.panel import steps_of
from bayespar._errors import InputError, examples
from bayespar._estimate.clustered import (
    FEW,
    cluster_messages,
    period_kernel,
    period_messages,
    read_bandwidth,
    read_clusters,
)
from bayespar._estimate.cov_options import CovOptions
from bayespar._estimate.kernel import Kernel
from bayespar._estimate.requirements import HC
from bayespar._spec.spec import Spec

type Blocks = Callable[[], Iterable[tuple[np.ndarray | slice, np.ndarray | sparse.coo_array]]]

_INDEFINITE = (
    "This kernel gave some combination of the coefficients a negative variance, which was set to "
    "zero. Do not trust these standard errors: use a smaller bandwidth, or clusters."
)


@dataclass(frozen=True, eq=False)
class Meat:
    """`sums` adds up the scores of each cluster, period or place, and `blocks` is K among those."""

    cov: str
    sums: sparse.csc_array | None = None
    blocks: Blocks | None = None
    factor: float = 1.0
    facts: tuple[tuple[str, str], ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def read(cls, spec: Spec, options: CovOptions) -> "Meat":
        cov, panel = options.cov, spec.design.panel
        if cov == "cluster":
            codes, name = read_clusters(spec, options)
            size = int(codes.max()) + 1
            facts, warnings = cluster_messages(size, name)
            return cls(cov, _sums(codes), None, size / (size - 1), tuple(facts), tuple(warnings))
        if cov == "driscoll-kraay":
            assert panel is not None
            bandwidth = read_bandwidth(spec, options.bandwidth)
            weights = period_kernel(steps_of(panel.periods, f'cov="{cov}"'), bandwidth)
            facts, warnings = period_messages(len(weights), bandwidth)
            whole: Blocks = lambda: [(slice(None), weights)]  # noqa: E731
            return cls(cov, _sums(panel.period_codes), whole, 1.0, tuple(facts), tuple(warnings))
        if cov == "hac":
            kernel = Kernel(options.points(spec), options.bandwidth, options.neighbours)
            clusters, described = kernel.clusters(), (("Kernel", kernel.describe()),)
            wide = (
                f"The kernel links as many pairs as {clusters:.0f} equal clusters would, and with "
                "so few these standard errors are noisy and tend to be too small."
            )
            said = described, (wide,) * (clusters < FEW)
            return cls(cov, _sums(kernel.codes), kernel.blocks, 1.0, *said)
        if cov in HC[2:] and spec.absorbed and len(spec.absorbed.classes) > 1:
            raise InputError(
                f'cov="{cov}" needs each row\'s leverage, which is not at hand when several '
                'columns are absorbed. Use cov="HC1", or write all but one as C(...).'
            )
        return cls(cov)

    def corrected(
        self, spec: Spec, residuals: np.ndarray, count: int, leverage: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """e sqrt(n / (n - k)) for HC1, e / sqrt(1 - h) for HC2, e / (1 - h) for HC3, and else e.

        `count` and `leverage` are those of the coefficients. Absorbed effects add theirs here.
        """
        absorbed, rows = spec.absorbed, len(residuals)
        if self.cov == "HC1":
            return residuals * np.sqrt(
                rows / (rows - count - (absorbed.count() if absorbed else 0))
            )
        if self.cov not in HC[2:]:
            return residuals
        left = 1 - leverage()
        if absorbed is not None:
            codes, weights = absorbed.classes[0].codes, spec.design.case_weights
            left -= weights / np.bincount(codes, weights)[codes]
        if len(exact := spec.design.labels[spec.seen[left < 1e-8]]):
            raise InputError(
                f'cov="{self.cov}" divides by 1 - leverage, which is 0 at '
                f"{examples(exact, len(exact))}: each has a coefficient to itself. Merge rare "
                'levels, or use cov="HC1".'
            )
        return residuals / (np.sqrt(left) if self.cov == "HC2" else left)

    def on_rows(self, rows: np.ndarray) -> "Meat":
        """The same for scores of these rows alone."""
        if self.sums is None:
            return self
        sums = self.sums[:, rows]
        if self.cov != "cluster":
            return replace(self, sums=sums)
        if (size := np.count_nonzero(sums.sum(axis=1))) < 2:
            raise InputError("Only one cluster has responses, which gives no spread. Use others.")
        return replace(self, sums=sums, factor=size / (size - 1))

    def of(self, scores: np.ndarray) -> np.ndarray:
        """The meat of an array (n, c)."""
        own = scores if self.sums is None else self.sums @ scores
        if self.blocks is None:
            return self.factor * (own.T @ own)
        total = np.sum([own[at].T @ (block @ own) for at, block in self.blocks()], axis=0)
        return (total + total.T) / 2

    def repaired(self, cov: np.ndarray, scores: np.ndarray, count: int) -> list[str]:
        """Make the first `count` rows and columns a covariance, in place, and say so.

        A triangular kernel on a plane is not always positive definite. Eigenvalues are measured
        against White's matrix, so that the repair does not depend on the columns' units.
        """
        if self.cov != "hac":
            return []
        for j in range(count, len(cov)):
            if cov[j, j] < 0:
                cov[j] = cov[:, j] = np.nan
        sizes = np.linalg.norm(scores[:, :count], axis=0)
        own = scores[:, :count] / np.where(sizes > 0, sizes, 1)
        values, vectors = np.linalg.eigh(own.T @ own)
        roots, vectors = np.sqrt(values[values > 1e-10]), vectors[:, values > 1e-10]
        forth = vectors / roots / np.where(sizes > 0, sizes, 1)[:, None]
        shares, turn = np.linalg.eigh(forth.T @ cov[:count, :count] @ forth)
        if not (shares < -1e-5).any():
            return []
        back = sizes[:, None] * (vectors * roots) @ turn
        cov[:count, :count] = (back * np.maximum(shares, 0)) @ back.T
        return [_INDEFINITE]


def _sums(codes: np.ndarray) -> sparse.csc_array:
    return sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))
