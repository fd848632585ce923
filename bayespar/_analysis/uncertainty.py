"""What is known of the parameters, carried through to quantities G(theta) b.

Every impact and prediction has this form: b holds some coefficients and the constant 1, and G is
costly and smooth in the spatial parameters theta. A normal error with variance sigma2 v(theta)
may be added. A fit and a posterior differ only in how they average over the parameters.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from bayespar._analysis.surrogate import MOST_VALUES, interpolate
from bayespar._errors import InputError, warn
from bayespar._precision import Region
from bayespar._precision.chebyshev import stretch
from bayespar._progress import progress

COLUMNS = ("mean", "sd", "lower", "upper")
ONE = -1
"""In a list of the parameters' positions, the constant 1."""
_QUANTILES_UP_TO = 5_000_000
"""Past this many draws times units, a posterior's intervals are normal ones."""
_TRUSTED, _THINNED = 1e-2, 500
"""Past this error of interpolation, this many draws are evaluated one by one."""

Quantity = Callable[[np.ndarray, bool], np.ndarray]
"""From theta to G, (n, c). When asked for the noise, v is one more column."""
Normal = Callable[[np.ndarray, bool], Iterator[tuple[np.ndarray, np.ndarray]]]
"""From rows of parameters to some quantities' means and, if asked, variances, in blocks."""
Function = Callable[[np.ndarray, np.ndarray, int], tuple[np.ndarray, np.ndarray]]
"""From the parameters, G there and the draw's number, to some quantities' means and variances."""
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Surface:
    """G over the likely values of theta, which stands at `place` among the parameters.

    At every `step`-th draw, G = weights @ values. For an estimate, `values` is G and then its
    derivatives. `error` is that of the interpolation, or of the thinning.
    """

    values: np.ndarray
    place: list[int]
    noise: np.ndarray | None = None
    weights: np.ndarray | None = None
    error: float = 0.0
    step: int = 1

    def select(self, columns: Sequence[int]) -> "Surface":
        return replace(self, values=self.values[:, :, list(columns)])


class Uncertainty:
    """Values of the parameters, `points` (m, p), which end in sigma2 where there is noise."""

    points: np.ndarray
    description: str

    def surface(
        self, quantity: Quantity, place: list[int], region: Region, noise: bool = False
    ) -> Surface:
        """Evaluate a quantity wherever `summarise` needs it, without leaving the region."""
        raise NotImplementedError

    def summarise(self, surface: Surface, positions: list[int], alpha: float) -> np.ndarray:
        """`COLUMNS` for each row of G b, where b is the parameters at these positions."""
        raise NotImplementedError

    def average(self, normal: Normal, alpha: float, most: int = _THINNED) -> np.ndarray:
        """`COLUMNS` of other quantities that are normal given the parameters, at `most` draws."""
        raise NotImplementedError

    def through(self, surface: Surface, function: Function, alpha: float, most: int) -> np.ndarray:
        """`COLUMNS` of any smooth function, and last twice the probability of the other sign."""
        raise NotImplementedError

    def unknown(self, positions: list[int]) -> list[int]:
        """Those of the parameters that have no valid standard error."""
        return []

    def within(self, inside: np.ndarray, complaint: str) -> "Uncertainty":
        """Only the points for which `inside` holds."""
        if inside.mean() <= 0.5:
            raise InputError(complaint)
        if inside.all():
            return self
        warn(f"{(~inside).sum():,} of {len(inside):,} draws were left out. {complaint}")
        return Sampled(self.points[inside])

    def _coefficients(self, positions: list[int]) -> np.ndarray:
        return np.column_stack([self.points, np.ones(len(self.points))])[:, positions]


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """The numbers of up to `most` draws."""
    return (
        np.unique(np.linspace(0, count - 1, most).astype(int)) if most < count else np.arange(count)
    )


def _symmetric(mean: np.ndarray, sd: np.ndarray, factor: float) -> np.ndarray:
    return np.column_stack([mean, sd, mean - factor * sd, mean + factor * sd])


class Estimated(Uncertainty):
    """An estimate and its covariance, by the delta method. Given values have no covariance.

    With `freedom` = (n, d), intervals are t(d) sqrt(n / d) standard deviations to each side, which
    undoes the bias of the maximum-likelihood variance and is exact for least squares.
    """

    def __init__(
        self,
        params: np.ndarray,
        cov: np.ndarray | None = None,
        freedom: tuple[int, int] | None = None,
    ) -> None:
        self.points, self.freedom = params[None], freedom
        self.cov = np.zeros((len(params),) * 2) if cov is None else cov
        self.description = "none: given values" if cov is None else "delta method"

    def unknown(self, positions: list[int]) -> list[int]:
        return [j for j in positions if not self.cov[j, j] >= 0]

    def average(self, normal: Normal, alpha: float, most: int = _THINNED) -> np.ndarray:
        ((mean,), (variance,)), cov = next(normal(self.points, True)), np.nan_to_num(self.cov)
        errors = np.sqrt(np.diag(cov))
        values, vectors = np.linalg.eigh(cov / np.outer(*[np.where(errors > 0, errors, 1)] * 2))
        axes = (errors[:, None] * vectors * np.sqrt(np.abs(values)))[:, values > 1e-14].T
        for moved, _ in normal(self.points + _STEP * axes, False) if len(axes) else ():
            variance = variance + (((moved - mean) / _STEP) ** 2).sum(axis=0)
        return _symmetric(mean, np.sqrt(np.maximum(variance, 0)), ndtri(1 - alpha / 2))

    def through(self, surface: Surface, function: Function, alpha: float, most: int) -> np.ndarray:
        def normal(params: np.ndarray, _: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for point in params:
                steps = np.append(1.0, (point - self.points[0])[surface.place])
                mean, variance = function(point, np.tensordot(steps, surface.values, 1), 0)
                yield mean[None], variance[None]

        table = self.average(normal, alpha)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.column_stack([table, 2 * ndtr(-np.abs(table[:, 0]) / table[:, 1])])

    def surface(
        self, quantity: Quantity, place: list[int], region: Region, noise: bool = False
    ) -> Surface:
        theta = self.points[0, place]
        found = quantity(theta, noise)
        values = [found[:, :-1] if noise else found]
        for axis, j in zip(np.eye(len(place)), place, strict=True):
            if not self.cov[j, j] > 0:
                values.append(np.zeros_like(values[0]))
                continue
            step = 1e-4 * np.sqrt(self.cov[j, j])
            # G has poles on the edge, so the step must be small beside the distance to it.
            while step > 1e-13 and not region.is_valid(theta + 1e3 * step * axis):
                step /= 4
            values.append((quantity(theta + step * axis, False) - values[0]) / step)
        return Surface(np.stack(values), place, found[None, :, -1] if noise else None)

    def summarise(self, surface: Surface, positions: list[int], alpha: float) -> np.ndarray:
        mean, *slopes = surface.values @ self._coefficients(positions)[0]
        free = [i for i, j in enumerate(positions) if j != ONE]
        order = [*(positions[i] for i in free), *surface.place]
        gradient = np.column_stack([surface.values[0][:, free], *slopes])
        cov = np.nan_to_num(self.cov[np.ix_(order, order)])
        variance = np.maximum(((gradient @ cov) * gradient).sum(axis=1), 0)
        if surface.noise is not None:
            variance += self.points[0, -1] * surface.noise[0]
        rounding = 1e-16 * (np.abs(gradient) @ np.sqrt(np.abs(np.diag(cov)))) ** 2
        if (rounding > 0.01 * variance).any():
            warn(
                "A term lies so far from zero, beside its spread, that these intervals are lost "
                "to rounding. Subtract its mean, as with center(x), and fit again."
            )
        factor = ndtri(1 - alpha / 2)
        if self.freedom is not None:
            units, left = self.freedom
            factor = stdtrit(left, 1 - alpha / 2) * np.sqrt(units / left)
        return _symmetric(mean, np.sqrt(variance), factor)


class Sampled(Uncertainty):
    """Draws from a posterior: their mean, standard deviation and equal-tailed interval.

    `effects` are a count model's, drawn with the parameters unless they were `integrated`.
    """

    def __init__(
        self, draws: np.ndarray, effects: np.ndarray | None = None, integrated: bool = False
    ) -> None:
        self.integrated = integrated
        self.points, self.description = draws, f"{len(draws):,} posterior draws"
        self.effects = np.zeros((len(draws), 0)) if effects is None else effects

    def average(self, normal: Normal, alpha: float, most: int = _THINNED) -> np.ndarray:
        """Over evenly spaced draws."""
        chosen = self.points[evenly_spaced(len(self.points), most)]
        first, each = next(normal(chosen[:1], False))[0][0], []
        sums = np.zeros((2, len(first)))
        for means, variances in normal(chosen, True):
            sums += (means - first).sum(axis=0), (variances + (means - first) ** 2).sum(axis=0)
            if len(chosen) * len(first) <= _QUANTILES_UP_TO:
                each.append(np.stack([means, variances]))
        shift, square = sums / len(chosen)
        mean, sd = first + shift, np.sqrt(np.maximum(square - shift**2, 0))
        table, levels = _symmetric(mean, sd, ndtri(1 - alpha / 2)), (alpha / 2, 1 - alpha / 2)
        if each:
            means, variances = np.concatenate(each, axis=1)
            table[:, 2:] = np.quantile(means, levels, axis=0).T
            if (wide := (variances > 0).all(axis=0)).any():
                centres, widths = (
                    a[:, wide] / sd[wide] for a in (means - mean, np.sqrt(np.abs(variances)))
                )
                for column, level in zip((2, 3), levels, strict=True):
                    table[wide, column] = mean[wide] + sd[wide] * mixture_quantile(
                        centres, widths, level
                    )
        return table

    def through(self, surface: Surface, function: Function, alpha: float, most: int) -> np.ndarray:
        assert surface.weights is not None
        chosen, each = evenly_spaced(len(surface.weights), most), []
        with progress("Averaging over the posterior", len(chosen)) as advance:
            for at in chosen.tolist():
                there, draw = (
                    np.tensordot(surface.weights[at], surface.values, 1),
                    at * surface.step,
                )
                each.append(function(self.points[draw], there, draw))
                advance()
        means, variances = np.swapaxes(each, 0, 1)
        table = Sampled(np.arange(len(chosen))).average(
            lambda at, _: iter([(means[at], variances[at])]), alpha, len(chosen)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            above = ndtr(means / np.sqrt(np.abs(variances))).mean(axis=0)
        return np.column_stack([table, 2 * np.minimum(above, 1 - above)])

    def surface(
        self, quantity: Quantity, place: list[int], region: Region, noise: bool = False
    ) -> Surface:
        theta = self.points[:, place]
        smooth = theta.copy()
        for part, own in region.parts:
            if not part.labels:
                lower, upper = part.bounds[0]
                if np.isfinite(upper - lower) and (part.reach(theta[:, own]) < 1).all():
                    smooth[:, own] = stretch(theta[:, own], lower, upper)
        values, weights, error = interpolate(lambda i: quantity(theta[i], noise), smooth)
        step = 1
        if error > _TRUSTED:
            step = -(-len(theta) // min(_THINNED, max(MOST_VALUES // values[0].size, 20)))
            values = np.stack([quantity(point, noise) for point in theta[::step]])
            weights, error = np.eye(len(values)), len(values) ** -0.5 * (step > 1)
            if step > 1:
                warn(
                    f"These values change too sharply over the posterior to be interpolated, so "
                    f"they rest on {len(values)} of its draws, with a Monte Carlo error of about "
                    f"{error:.0%} of their spread."
                )
        if noise:
            return Surface(values[:, :, :-1], place, values[:, :, -1], weights, error, step)
        return Surface(values, place, None, weights, error, step)

    def summarise(self, surface: Surface, positions: list[int], alpha: float) -> np.ndarray:
        assert surface.weights is not None
        draws, units = len(surface.weights), surface.values.shape[1]
        coefficients = self._coefficients(positions)[:: surface.step]
        mixed = surface.weights[:, :, None] * coefficients[:, None, :]
        mixed = mixed.reshape(draws, -1)
        products = surface.values.transpose(0, 2, 1).reshape(-1, units)
        mean = mixed.mean(axis=0) @ products
        root = np.linalg.qr(mixed - mixed.mean(axis=0), mode="r")
        variance = ((root @ products) ** 2).sum(axis=0) / draws
        scaled = self.points[:: surface.step, -1:] * surface.weights
        if surface.noise is not None:
            variance += scaled.mean(axis=0) @ surface.noise
        table = _symmetric(mean, np.sqrt(variance), ndtri(1 - alpha / 2))
        if draws * units > _QUANTILES_UP_TO:
            return table
        each, levels = mixed @ products, [alpha / 2, 1 - alpha / 2]
        if surface.noise is None:
            table[:, 2:] = np.quantile(each, levels, axis=0).T
            return table
        sd = table[:, 1]
        centres, widths = (each - mean) / sd, np.sqrt(np.abs(scaled @ surface.noise)) / sd
        for column, level in zip((2, 3), levels, strict=True):
            table[:, column] = mean + sd * mixture_quantile(centres, widths, level)
        return table


def mixture_quantile(centres: np.ndarray, widths: np.ndarray, level: float) -> np.ndarray:
    """A quantile of each column's equal mixture of normals, which has mean 0 and variance 1."""
    from scipy.optimize.elementwise import find_root

    def gap(x: np.ndarray, unit: np.ndarray) -> np.ndarray:
        # On the normal scale the distribution function is nearly straight, so few steps are needed.
        own = unit.astype(int)
        below = ndtr((x - centres[:, own]) / widths[:, own]).mean(axis=0)
        return ndtri(np.clip(below, 1e-300, 1 - 1e-16)) - ndtri(level)

    # Cantelli's inequality brackets every quantile.
    ends = -np.sqrt(1 / level), np.sqrt(1 / (1 - level))
    return find_root(gap, ends, args=(np.arange(centres.shape[1]),), tolerances={"fatol": 1e-7}).x
