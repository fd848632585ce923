"""One seeded map and table that every model can be fitted to.

Every number is a multiple of 1/1024, so single precision and decimal text hold it exactly.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

import bayespar as bp

AREAS, STEPS = 12, 13
PLACE = ["east", "north"]
RESPONSES = ["y", "patchy", "count", "spread", "successes", "ill", "suppressed"]


@dataclass(frozen=True, eq=False)
class World:
    """The fitted rows, the `new` rows to predict, and how the map is drawn.

    The weights are built from the places, with links of size `strength`, unless `given` holds
    them. `rotation` is how far the map has been turned, in degrees anticlockwise.
    """

    data: pd.DataFrame
    new: pd.DataFrame
    strength: float = 1.0
    rotation: float = 0.0
    given: dict[str, bp.Weights] | None = None

    @property
    def centres(self):
        """The middle of each area."""
        places = self.data[PLACE].astype(float)
        return places.groupby(self.data["area"].astype(str), sort=False).mean()

    def weights(self, kind):
        """Delaunay links between the "rows", the "areas", or "all" the old and new rows."""
        if kind is None:
            return None
        if self.given is not None:
            return self.given[kind]
        tables = [self.data, self.new] if kind == "all" else [self.data]
        places = self.centres if kind == "areas" else pd.concat(t[PLACE] for t in tables)
        links = bp.Weights.delaunay(places.astype(float), geographic=False)
        return bp.Weights(links.sparse * self.strength, places.index)


def _exact(values):
    return np.round(values * 1024) / 1024


@cache
def original():
    """Twelve areas of thirteen rows. The last row of three of them is new, and the others' unused.

    `patchy` is y with gaps, `t` orders the rows of an area, and `crew` is crossed with `area`.
    """
    rng, n = np.random.default_rng(2003), AREAS * STEPS
    area, step = np.divmod(np.arange(n), STEPS)
    places = _exact(10 * (np.column_stack(np.divmod(area, 3)) + rng.random((n, 2))))
    x, z, crew = _exact(rng.normal(size=n)), _exact(rng.normal(3, 1, n)), rng.integers(0, 6, n)
    age, kind = rng.integers(18, 90, n), rng.integers(0, 3, n)
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    field = np.linalg.cholesky(np.exp(-distances / 4)) @ rng.normal(size=n)
    trend = 0.5 * x + age**2 / 8000 + 0.3 * (z - 3) + 0.3 * kind
    eta = trend + 0.7 * field + 0.6 * rng.normal(size=AREAS)[area] + 0.4 * rng.normal(size=6)[crew]
    y = _exact(eta + 0.5 * rng.normal(size=AREAS)[area] * x + 0.5 * rng.normal(size=n))
    total, chance = rng.integers(10, 40, n), 1 / (1 + np.exp(1 - eta))
    table = pd.DataFrame(
        {
            "y": y,
            "patchy": np.where(np.arange(n) % 11 == 5, np.nan, y),
            "count": rng.poisson(total * np.exp(eta - 2)),
            "spread": rng.poisson(total * np.exp(eta - 2) * rng.gamma(3, 1 / 3, n)),
            "successes": rng.binomial(total, chance),
            "ill": rng.binomial(1, chance),
            "total": total,
            "x": x,
            "z": z,
            "age": age,
            "kind": np.array(["farm", "town", "city"])[kind],
            "area": [f"area_{chr(ord('a') + j)}" for j in area],
            "crew": crew + 1,
            "t": step + 1,
            "east": places[:, 0],
            "north": places[:, 1],
        },
        pd.Index([f"unit{i:03}" for i in range(n)], name="unit"),
    )
    table["suppressed"] = table["count"].mask(table["count"] < 5).mask(np.arange(n) % 7 == 3, 0)
    last = step == STEPS - 1
    return World(table[~last], table[last & (area % 4 == 1)].drop(columns=RESPONSES))
