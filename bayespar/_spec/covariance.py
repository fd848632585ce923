"""The form of one term's covariance G."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayespar._errors import InputError, examples
from bayespar._spec.domains import Shape

FORMS = ("general", "diagonal", "scalar")
Form = str | Sequence[np.ndarray] | Mapping[str, np.ndarray]


def root_of(matrix: np.ndarray, power: float = 0.5) -> np.ndarray:
    """A power of a symmetric matrix, whose negative eigenvalues count as zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-15 * values[-1]
    return (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T


class Covariance:
    """G = sum_c components_c basis[c], for the effects of the columns z in the groups of `by`.

    With `centre`, a general G is worked with for `z @ change`, whose slopes' columns have mean
    zero. The reported components are then `natural @ working`, row by row of G's triangle; without,
    the variances come first. `units` is the root of each component that moves the mean by about 1.
    """

    def __init__(
        self, z: np.ndarray, effects: Sequence[str], by: str, form: Form, centre: bool
    ) -> None:
        q, self.by, self.centre = len(effects), by, centre
        self.form = form if isinstance(form, str) else "linear"
        self.change = np.eye(q)
        if self.form == "general" and centre and "Intercept" in effects:
            first = list(effects).index("Intercept")
            self.change[first] = np.where(np.arange(q) == first, 1.0, -z.mean(axis=0))
        self.sizes = np.sqrt(((z @ self.change) ** 2).mean(axis=0))
        pairs: list[tuple[int, int]] = []
        if self.form == "general" and q > 1:
            pairs = Shape(q, diagonal=False).pattern
            pairs = pairs if centre else sorted(pairs, key=lambda pair: pair[0] != pair[1])
            ones = np.array([np.outer(np.eye(q)[a], np.eye(q)[b]) for a, b in pairs])
            self.basis = np.maximum(ones, ones.mT)
            labels = [effects[a] if a == b else f"{effects[b]}, {effects[a]}" for a, b in pairs]
        elif self.form in ("general", "diagonal"):
            self.basis, labels = np.array([np.diag(row) for row in np.eye(q)]), list(effects)
        elif self.form == "scalar":
            self.basis, labels = np.eye(q)[None], [" + ".join(effects)]
        else:
            self.basis = _checked(form, q, by)
            numbered = [f"T{c + 1}" for c in range(len(self.basis))]
            labels = list(form) if isinstance(form, Mapping) else numbered
        spectra = np.linalg.eigvalsh(self.basis)
        self.signed = spectra[:, 0] < -1e-12 * spectra[:, -1]
        """Which components may be negative."""
        if np.linalg.matrix_rank(self.basis[~self.signed].sum(axis=0)) < q:
            raise InputError(
                f"The positive semidefinite matrices for {by} must sum to a positive definite "
                "one. Add the identity, or leave out effects."
            )
        each = zip(self.signed, labels, strict=True)
        self.names = [f"{'cov' if signed else 'var'}[{label} | {by}]" for signed, label in each]
        self.units = np.abs(self.basis * np.outer(self.sizes, self.sizes)).max(axis=(1, 2)) ** -0.5
        diagonal = not pairs and self.form != "linear"
        self.shape = Shape(q, len(self.basis), tuple(pairs), diagonal)
        self.natural = np.eye(len(self.basis))
        if pairs:
            self.natural = self.components(self.change @ self.basis @ self.change.T).T

    def data(self) -> dict[str, object]:
        """What `shape` asks for."""
        rows, columns = np.transpose(self.shape.pattern)
        return {"basis": self.basis[:, rows, columns], "powers": 2.0 - self.signed}

    def matrix(self, components: np.ndarray) -> np.ndarray:
        """G, (..., q, q)."""
        return np.tensordot(components, self.basis, 1)

    def components(self, matrix: np.ndarray) -> np.ndarray:
        """The components of a general G, (..., q, q)."""
        rows, columns = np.transpose(self.shape.pairs or [(0, 0)])
        return matrix[..., rows, columns]

    def require_semidefinite(self, working: np.ndarray) -> None:
        scaled = self.matrix(working) * np.outer(self.sizes, self.sizes)
        if np.linalg.eigvalsh(scaled)[0] < -1e-8 * np.abs(scaled).max():
            raise InputError(
                f"The covariance of the effects of {self.by} is not positive semidefinite. "
                "Use variances of at least 0, and correlations between -1 and 1."
            )


def _checked(given: Form, q: int, name: str) -> np.ndarray:
    try:
        matrices = np.array(list(given.values() if isinstance(given, Mapping) else given), float)
    except (TypeError, ValueError):
        matrices = np.zeros(0)
    if matrices.shape[1:] != (q, q) or not np.isfinite(matrices).all():
        raise InputError(
            f"covariance= for {name} must be one of {examples(map(repr, FORMS))}, or a list of "
            f"{q} x {q} matrices of finite numbers."
        )
    if not np.allclose(matrices, matrices.mT):
        raise InputError(f"The matrices for {name} are not symmetric. Use (T + T') / 2.")
    if np.linalg.matrix_rank(matrices.reshape(len(matrices), -1)) < len(matrices):
        raise InputError(f"One matrix for {name} is a combination of the others. Leave it out.")
    return (matrices + matrices.mT) / 2
