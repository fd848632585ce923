"""`[x ~ z1 + z2]`: the endogenous columns of X, and the values of their instruments."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayespar._design.context import Context
from bayespar._design.encoder import Encoder, column_side, read_side
from bayespar._design.formula import Formula
from bayespar._design.terms import Side
from bayespar._errors import InputError, examples, warn


@dataclass(frozen=True, eq=False)
class Instruments:
    """The names of the `endogenous` columns, and the instruments `z` that X leaves out."""

    endogenous: tuple[str, ...]
    names: tuple[str, ...]
    z: np.ndarray

    @classmethod
    def learn(
        cls, parts: Formula, encoder: Encoder, frame: pd.DataFrame, context: Context
    ) -> "Instruments | None":
        """`encoder` is that of X. New rows need no instruments, so only their values are kept."""
        if not parts.instrumented:
            return None
        # A factor then loses its first level only where the intercept stands for it.
        constant = int("Intercept" in encoder.names)
        own, z = Encoder.learn(f"{parts.instruments} + {constant}", frame, context)
        columns = encoder.columns_of(parts.endogenous)
        assert columns is not None
        endogenous = tuple(encoder.names[j] for j in sorted(columns))
        return cls(endogenous, own.names[constant:], z[:, constant:])

    def gaps(self) -> dict[str, np.ndarray]:
        """For each instrument, the rows in which it is not finite."""
        return dict(zip(self.names, ~np.isfinite(self.z).T, strict=True))

    def subset(self, kept: np.ndarray) -> "Instruments":
        return replace(self, z=self.z[kept])


def check_roles(parts: Formula, columns: pd.Index, context: Context) -> None:
    """Refuse a term that is both endogenous and exogenous, and warn of one that seems to be."""
    if not parts.instrumented:
        return
    texts = parts.predictors, parts.endogenous, parts.instruments, parts.exogenous
    whole, inside, instruments, outside = (_terms(text, columns, context) for text in texts)
    if not (inside and instruments):
        raise InputError(
            f"{parts.instrumented[0].text} needs a term on each side. Write it as [x ~ z1 + z2]."
        )
    if "Intercept" in _listed(parts.endogenous, columns, context):
        raise InputError("The intercept cannot be endogenous. Write it outside the brackets.")
    for others, fault in (
        (outside, "stands outside the brackets too. Write it only inside them"),
        (instruments, "cannot be its own instrument. Name a column that is not in the model"),
        (inside.keys() - whole.keys(), "is then removed from the formula. Leave out the brackets"),
    ):
        if clash := [name for key, (name, _) in inside.items() if key in others]:
            raise InputError(f"{examples(clash)} is endogenous, and {fault}.")
    response = _terms(column_side(parts.response, columns), columns, context)
    # In x:w, either may be the endogenous one.
    known = {used[0] for _, used in (*inside.values(), *response.values()) if len(used) == 1}
    for name, used in (outside | instruments).values():
        if shared := [column for column in used if column in known]:
            warn(
                f"{name} is taken as exogenous, but it is computed from {examples(shared)}, which "
                "is endogenous. If it is endogenous too, put it on the left in [x ~ z]."
            )


def _listed(text: str, columns: pd.Index, context: Context) -> list[str]:
    side = Side.parse(text, {*columns, *context}, intercept=False)
    return [side.name(term) for term in side.terms]


def _terms(
    text: str, columns: pd.Index, context: Context
) -> dict[frozenset[str], tuple[str, list[str]]]:
    """Each term but the intercept, by its key: its name, and the columns that it reads."""
    side = read_side(text, columns, context)
    found = {}
    for term in filter(side.factors_of, side.terms):
        names = (name for factor in side.factors_of(term) for name in factor.variables)
        found[side.key(term)] = side.name(term), [n for n in dict.fromkeys(names) if n in columns]
    return found
