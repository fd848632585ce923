"""A Gaussian model with terms or missing responses, as one sparse matrix M(parameters).

The errors are linear in v = (u, the missing responses, 1):

    e = A y - offset - X beta - Z Lambda u = C v.

Minus twice the log joint density is v' M v plus constants, with M = C' Q C / sigma2 plus the
precision of u. One factorisation of M integrates v out, and gives its distribution given y. Where
Q is dense and its inverse R is sparse, M = [[-sigma2 R, C], [C', the precision of u]] does the
same, on the rows that have a response. For ARMA errors it is F e whose covariance is sparse, so F C
takes C's place. F mixes the rows, so all are kept and the missing responses stay in v. Constraints
on u add their multipliers to v. Each entry of M is a polynomial in one vector of factors.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from bayespar._algebra.constraints import Constraints
from bayespar._algebra.data import Data, Numeric, pack, prefixed
from bayespar._algebra.pattern import BlockPattern, Factor, Pattern
from bayespar._algebra.polynomial import Columns, Entries, cross
from bayespar._precision.arma import Arma
from bayespar._spec.spec import Spec
from bayespar._spec.terms import (
    PrecisionForm,
    Term,
    TermForm,
    Values,
    by_rows,
    constraints_of,
    precision_data,
    starts,
    terms_data,
)

_LEAST_NOISE = 1e-7
"""Where sigma2 may vanish, M takes it as at least this share of the residuals' variance."""
_BLOCK_VALUES, _BLOCKS_FROM, _LINKED_FROM = 2_000_000, 50_000, 2_000


@dataclass(frozen=True)
class Factors:
    """The vector of which M is a polynomial, as a formula. `inverted` says that M holds R.

    `scaled` says that the groups' own variances scale their effects.
    """

    lag: PrecisionForm | None
    errors: PrecisionForm
    inverted: bool
    terms: tuple[TermForm, ...]
    scaled: bool = False

    @classmethod
    def of(cls, spec: Spec) -> Self:
        errors, lag = spec.dependence.errors, PrecisionForm.of(spec.lag) if spec.lag else None
        terms = tuple(term.form for term in spec.all_terms)
        scaled = any(map(spec.is_scaled, spec.terms))
        return cls(lag, PrecisionForm.of(errors), errors.sums_to_covariance, terms, scaled)

    def noise(self, values: Values, data: Data) -> Numeric:
        return data.math.maximum(values["sigma2"], data("least_noise"))

    def scales(self, values: Values, data: Data) -> Numeric:
        """sqrt(mean(sigma2) / sigma2_j), by which the precision of u is multiplied on each side."""
        noise = self.noise(values, data)
        return data.math.sqrt(noise.mean(axis=-1, keepdims=True) / noise)

    def parts(self, values: Values, data: Data) -> dict[str, Numeric]:
        """beta is taken from its least-squares value, so that the size of y costs no precision."""
        found, noise = {"beta": values["beta"] - data("least_squares", 1)}, self.noise(values, data)
        if self.lag is not None:
            found["lag"] = values[str(self.lag.variable)]
            found["beta"] = found["beta"] + data.math.dot(found["lag"], data("lag_slopes", 2))
        found["errors"] = self.errors.coefficients(values, data.within("errors"))
        found["noise"] = noise if self.inverted else 1 / noise
        if self.scaled:
            found["scales"] = self.scales(values, data)
        for j, term in enumerate(self.terms):
            own = data.within(f"term{j}")
            found[f"root{j}"] = data.math.stack(list(term.root(values, own).values()))
            found[f"between{j}"] = term.between.coefficients(values, own)
        return found

    def __call__(self, values: Values, data: Data) -> Numeric:
        return data.math.with_one(data.math.join(list(self.parts(values, data).values())))


class _WithMissing(Constraints):
    """Constraints, and then rows of the family -1, which each pick a missing response's row of R.

    Such a response has no precision of its own, so it is eliminated just after that row.
    """

    def ranks(self, rank: np.ndarray) -> np.ndarray:
        count = np.count_nonzero(self.family >= 0)
        own = Constraints(self.matrix[:count], self.family[:count])
        return np.append(own.ranks(rank), rank[self.matrix[count:].indices] + 0.25)


class System:
    """M for one model. With `restricted`, beta joins v under a flat prior, just before the 1.

    Absorbed effects are measured from their least-squares values, so that their size costs no
    precision. With `whole_effects` they are measured from 0.
    """

    def __init__(self, spec: Spec, restricted: bool = False, whole_effects: bool = False) -> None:
        self.spec, self.restricted, self.factors = spec, restricted, Factors.of(spec)
        design, seen, lag, change = spec.design, spec.seen, spec.lag, spec.coefficients.change
        self._whole_effects, x = whole_effects, spec.coefficients.columns() @ change
        fitted = x[seen].T @ spec.within(np.nan_to_num(design.y - design.offset))[seen] / len(seen)
        whole = x if spec.absorbed is None else design.x @ change
        self._x, trend = whole if whole_effects else x, design.offset + whole @ fitted
        self.missing = np.flatnonzero(np.isnan(design.y))
        self.y = spec.filled_response(trend)
        """The responses, with a guess from which each missing one is measured."""
        rest = spec.within(self.y - trend)
        self._rest = self.y - trend if whole_effects else rest
        self.variance = float(np.mean(rest[seen] ** 2))
        slopes = np.zeros((lag.size if lag else 0, x.shape[1]))
        if lag is not None and lag.size == len(lag.matrices):
            slopes[:] = spec.within(self._lags).T[:, seen] @ x[seen] / len(seen)
        noise = spec.parameter("sigma2")
        share = _LEAST_NOISE if getattr(noise, "may_vanish", False) else _LEAST_NOISE**2
        self._fixed_data = {"least_squares": fitted, "lag_slopes": slopes}
        self._fixed_data["least_noise"] = (
            share * self.variance * spec.dependence.errors.diagonal.mean()
        )

        self.effects = int(starts(spec.all_terms)[-1])
        errors, inverted = spec.dependence.errors, self.factors.inverted
        self._prefilter = errors.prefilter if isinstance(errors, Arma) else []
        self._rows = np.arange(len(x)) if self._prefilter else seen if inverted else seen[:0]
        """The rows of R that M holds, which are at `_unknown`."""
        self._unknown = self.effects + np.arange(len(self._rows if inverted else self.missing))
        self.border = 1 + restricted * x.shape[1]
        self.constraints = constraints_of(spec.all_terms)
        self.size = self.effects + len(self._unknown) + self.constraints.number + self.border
        self._responses = None if inverted else self._unknown
        """Where the missing responses are, if v holds them."""
        if self._prefilter:
            self._responses = self.size - self.border + np.arange(len(self.missing))
            self.size += len(self.missing)
        guess = {p.name: p.first_guess(1.0) for p in spec.parameters}
        parts = self.factors.parts(guess, Data(self.data()))
        self._first = dict(
            zip(parts, np.cumsum([1, *map(len, parts.values())]).tolist(), strict=False)
        )

    @property
    def _lags(self) -> np.ndarray:
        return np.column_stack(self.spec.dependence.lags(self.y))

    def data(self) -> dict[str, object]:
        """What `factors` and the log-determinants ask for."""
        spec = self.spec
        found = self._fixed_data | terms_data(spec.all_terms)
        found |= prefixed("errors", precision_data(spec.dependence.errors))
        if spec.lag is None:
            return found
        return found | prefixed(
            "lag", precision_data(spec.lag) | spec.dependence.jacobian_data(spec.lag)
        )

    def loadings(self, terms: Sequence[Term], count: int) -> Columns:
        """Z Lambda, for the model's terms as `count` rows see them."""
        parts = [Columns.of(sparse.csr_array((count, 0)), 0, 0)]
        for j, (term, first) in enumerate(zip(terms, starts(terms), strict=False)):
            targets = first + np.arange(len(term.levels)) * term.z.shape[1]
            for e, (a, b) in enumerate(term.covariance.shape.pattern):
                matrix = by_rows(term.codes[:, None], term.z[:, a, None], len(term.levels))
                parts.append(Columns.of(matrix, targets + b, self._first[f"root{j}"] + e))
        return Columns.join(parts)

    def _filtered(self, rows: np.ndarray, targets: np.ndarray) -> Columns:
        """These columns of A."""
        lag, eye = self.spec.lag, sparse.eye_array(len(self.y), format="csc")[:, rows]
        own = [Columns.of(eye, targets, 0)]
        if lag is not None:
            for k, matrix in enumerate(lag.matrices, self._first["lag"]):
                own.append(Columns.of(-matrix @ eye, targets, k + lag.owners[rows]))
        return Columns.join(own)

    @cached_property
    def errors(self) -> Columns:
        """C."""
        spec, x, one = self.spec, self._x, self.size - 1
        each, effects = np.arange(x.shape[1]), self.loadings(spec.all_terms, len(x))
        beta = (one - len(each) + each, 0) if self.restricted else (one, self._first["beta"] + each)
        parts = [effects._replace(matrix=-effects.matrix), Columns.of(-x, *beta)]
        parts.append(Columns.of(self._rest[:, None], one, 0))
        if (lag := spec.lag) is not None:
            if lag.size == len(lag.matrices):
                lagged = self._lags if self._whole_effects else spec.within(self._lags)
                lagged = lagged - x @ self._fixed_data["lag_slopes"].T
            else:
                lagged = lag.matrix @ by_rows(lag.owners[:, None], self.y[:, None], lag.size)
            parts.append(Columns.of(-lagged, one, self._first["lag"] + np.arange(lag.size)))
        if len(self.missing) and self._responses is not None:
            parts.append(self._filtered(self.missing, self._responses))
        return Columns.join(parts)

    def _prefiltered(self, columns: Columns) -> Entries:
        """F times the columns."""
        rows, found = np.arange(len(self.y)), []
        for matrix, coefficient in self._prefilter:
            weights = np.array([[self._first["errors"] + coefficient, 0]])
            found.append(cross(self._filtered(rows, rows), matrix, weights, columns))
        return Entries.join(found)

    def _scales(self, term: Term) -> np.ndarray:
        """The factor that scales each of a term's effects. Levels without rows have the 1."""
        found = np.zeros(len(term.levels), int)
        if self.spec.is_scaled(term):
            found[term.codes] = self._first["scales"] + self.spec.variance_of
        return np.repeat(found, term.z.shape[1])

    def _weighted(self, left: Columns, right: Columns) -> Entries:
        """left' Q right / sigma2, or where M holds R, sigma2 left' R right."""
        found = []
        for middle, coefficient, outer, units in self.spec.dependence.errors.summands():
            noise = self._first["noise"] + self.spec.variance_of[units]
            weights = np.column_stack(
                np.broadcast_arrays(self._first["errors"] + coefficient, noise)
            )
            found.append(cross(left.times(outer), middle, weights, right.times(outer)))
        return Entries.join(found)

    @cached_property
    def entries(self) -> Entries:
        """The lower triangle of M."""
        spec = self.spec
        found = [Entries.of(*self.constraints.entries(self.effects + len(self._unknown)))]
        for j, (term, first) in enumerate(
            zip(spec.all_terms, starts(spec.all_terms), strict=False)
        ):
            scales = self._scales(term)
            for t, summand in enumerate(term.between.summands()):
                own = sparse.kron(summand.middle, sparse.eye_array(term.z.shape[1]), "coo")
                factors = self._first[f"between{j}"] + t, scales[own.row], scales[own.col]
                entries = Entries.of(own.row, own.col, own.data, *factors)
                found.append(entries.moved(first, first).lower())
        if not self.factors.inverted:
            return Entries.join([*found, self._weighted(self.errors, self.errors).lower()])
        responses = self._filtered(self._rows, self._unknown)
        noise = self._weighted(responses, responses).lower()
        if self._prefilter:
            links = self._prefiltered(self.errors)
        else:
            links = self.errors.rows(spec.seen).entries()
        found += [noise._replace(values=-noise.values), links.moved(self.effects, 0)]
        return Entries.join(found)

    def profiling(self) -> list["Solver"]:
        """P alone, and then P without the effects that are maximised over, if anything is left.

        Their integrals are -log|P| / 2. Taking the first from M's and adding the second turns the
        integral over those effects into a maximum.
        """
        spec, entries = self.spec, self.entries
        direct = np.zeros(self.size, bool)
        ends = starts(spec.all_terms)[len(spec.terms) :]
        for j, own in enumerate(spec.absorbed.classes if spec.absorbed else ()):
            direct[ends[j] : ends[j + 1]] = own.removal == "direct"
        if not direct.any():
            return []
        inner = entries.where(entries.rows < self.size - 1)
        at = np.flatnonzero(direct)
        rest = inner.where(~(direct[inner.rows] | direct[inner.columns]))
        parts = [inner, Entries.join([rest, Entries.of(at, at, np.ones(len(at)))])]
        return [
            Solver(self, for_tape=True, entries=own) for own in parts[: 1 + (len(rest.rows) > 0)]
        ]

    def each_given_the_rest(self) -> "Functionals":
        """With s = g' v and d = base - g' M^-1 g, y_i is off by s / d and has variance 1 / d."""
        rows = np.arange(len(self.y))
        if self._prefilter:
            picks = self._prefiltered(self._filtered(rows, rows))
            picks = picks._replace(rows=picks.columns, columns=self.effects + picks.rows)
            return Functionals(self, len(rows), picks.where(np.isin(picks.rows, self.spec.seen)))
        if self.factors.inverted:
            picks = Entries.of(self.spec.seen, self._unknown, np.ones(len(self._unknown)))
            return Functionals(self, len(rows), picks)
        filtered = self._filtered(rows, rows)
        own = self._weighted(filtered, filtered)
        pulls = self._weighted(filtered, self.errors)
        return Functionals(self, len(rows), pulls, own.where(own.rows == own.columns))

    def missing_responses(self) -> "Functionals":
        """For each, y = `self.y` + g' v, with variance base + g' M^-1 g."""
        count, each = len(self.missing), np.arange(len(self.missing))
        if self._responses is not None:
            return Functionals(self, count, Entries.of(each, self._responses, np.ones(count)))
        picks, own = self._filtered(self.missing, each), self.errors.rows(self.missing).entries()
        shared = self._weighted(picks, self._filtered(self.spec.seen, self._unknown))
        noise = self._weighted(picks, picks)
        rows = Entries.join([own._replace(values=-own.values), shared])
        return Functionals(self, count, rows, noise.where(noise.rows == noise.columns))

    @property
    def by_blocks(self) -> bool:
        """Whether a field is so large that most of its factor lies in dense blocks."""
        fields = (term for term in self.spec.all_terms if not term.independent)
        panel, linked = self.spec.design.panel, self.spec.dependence.errors.size
        # Spatial errors link a panel's units two steps apart, which fills much sooner.
        dense = panel is not None and linked and self.effects >= _LINKED_FROM
        return bool(dense) or any(
            t.size * len(t.between.factors) ** 3 >= _BLOCKS_FROM for t in fields
        )

    @cached_property
    def solver(self) -> "Solver":
        return Solver(self)

    @property
    def placed_apart(self) -> Constraints:
        """The variables just before the border, whose turn is set by that of others."""
        own = self.constraints
        if not (self._prefilter and len(self.missing)):
            return own
        picks = sparse.eye_array(len(self.y), format="csr")[self.missing]
        matrix = sparse.csr_array(sparse.block_diag([own.matrix, picks], "csr"))
        return _WithMissing(matrix, np.append(own.family, np.full(len(self.missing), -1)))

    def signs(self, pattern: Pattern) -> np.ndarray:
        """That of each pivot but the last."""
        signs = np.ones(self.size)
        signs[self._unknown] = -1 if self.factors.inverted else 1
        signs[pattern.multipliers[: self.constraints.number]] = -1
        return signs[pattern.order][:-1]


class Solver:
    """M's factorisations, on a pattern that also holds its inverse at `wanted` (rows, columns)."""

    def __init__(
        self,
        system: System,
        *wanted: np.ndarray,
        for_tape: bool = False,
        entries: Entries | None = None,
    ) -> None:
        self.system, entries = system, system.entries if entries is None else entries
        ends = zip((entries.rows, entries.columns), wanted or [np.zeros(0, int)] * 2, strict=True)
        rows, columns = map(np.concatenate, ends)
        kind = BlockPattern if system.by_blocks and not for_tape else Pattern
        self.pattern = kind(system.size, rows, columns, system.border, system.placed_apart)
        places = self.pattern.places(entries.rows, entries.columns)
        self._held = None
        if kind is BlockPattern:
            # Most places hold only fill, for which the assembly needs no rows.
            self._held, first, places = np.unique(places, return_index=True, return_inverse=True)
            self._ends = entries.rows[first], entries.columns[first]
        self.assembly = entries.collect(
            places, len(self.pattern if self._held is None else self._held)
        )
        self.signs = system.signs(self.pattern)
        self._data = Data(system.data())

    @cached_property
    def integral_data(self) -> dict[str, object]:
        """The data of `GaussianIntegral`."""
        table, matrix = self.assembly
        whole = pack(*self.pattern.arrays, table, matrix.indptr, matrix.indices)
        return {"whole": whole, "real": np.concatenate([self.signs, matrix.data])}

    def factors(self, params: np.ndarray) -> np.ndarray:
        return self.system.factors(self.system.spec.working(params), self._data)

    def factorise(self, factors: np.ndarray) -> Iterator[Factor]:
        """M's factor at each row of factors."""
        for values in self.assembly.at(factors):
            if self._held is not None:
                values = np.bincount(self._held, values, len(self.pattern))
            factor = Factor(self.pattern, values)
            if not (factor.pivots[:-1] * self.signs > 0).all():
                raise np.linalg.LinAlgError("The model is not valid at these parameters.")
            yield factor

    def evaluate(self, factors: np.ndarray) -> tuple[float, np.ndarray]:
        """What `gaussian_integral` gives, on a pattern of blocks."""
        try:
            factor = next(self.factorise(factors[None]))
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(factors))
        (rows, columns), x, pivots = self._ends, factor.stationary_point(), factor.pivots
        each = (factor.inverse(border=1)[self._held] + x[rows] * x[columns]) / (
            1 + (rows == columns)
        )
        value = np.log(np.abs(pivots[:-1])).sum() + pivots[-1]
        return -value / 2, -self.assembly.gradient(factors, each)

    def at(self, params: np.ndarray) -> Factor:
        return next(self.factorise(self.factors(params[None])))


class Functionals:
    """g_i' v for some rows g_i, which like `base` are polynomials in the factors."""

    def __init__(
        self, system: System, count: int, rows: Entries, base: Entries | None = None
    ) -> None:
        keys, places = np.unique(rows.rows * system.size + rows.columns, return_inverse=True)
        owners, self._columns = np.divmod(keys, system.size)
        base = Entries.join([]) if base is None else base
        self._rows, self._base = rows.collect(places, len(keys)), base.collect(base.rows, count)
        self._sums = _sums(owners, np.ones(len(keys)), count)
        # Every pair of a row's entries, once, but for the constant.
        random = np.flatnonzero(self._columns < system.size - 1)
        later = np.searchsorted(owners[random], owners[random], "right") - np.arange(len(random))
        first = np.repeat(np.arange(len(random)), later)
        second = first + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)
        self._pairs = a, b = random[first], random[second]
        self._pair_sums = _sums(owners[a], 1.0 + (a != b), count)
        self.solver = Solver(system, self._columns[a], self._columns[b])
        self._places = self.solver.pattern.places(self._columns[a], self._columns[b])

    def at(self, params: np.ndarray, spread: bool = True) -> Iterator[tuple[np.ndarray, ...]]:
        """For blocks of rows of params: g' E[v | y], then if asked `base` and g' M^-1 g."""
        size = len(self._places) + len(self.solver.pattern) + len(self._columns)
        for block in np.array_split(
            params, min(len(params), 1 + len(params) * size // _BLOCK_VALUES)
        ):
            factors, means, inverses = self.solver.factors(block), [], []
            for factor in self.solver.factorise(factors):
                means.append(factor.stationary_point())
                inverses += [factor.inverse(border=1)] if spread else []
            g = self._rows.at(factors).T
            found = [self._sums @ (g * np.transpose(means)[self._columns])]
            if spread:
                products = (
                    g[self._pairs[0]] * g[self._pairs[1]] * np.transpose(inverses)[self._places]
                )
                found += [self._base.at(factors).T, self._pair_sums @ products]
            yield tuple(part.T for part in found)


def _sums(owners: np.ndarray, weights: np.ndarray, count: int) -> sparse.csr_array:
    return sparse.csr_array((weights, (owners, np.arange(len(owners)))), (count, len(owners)))
