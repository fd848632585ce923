"""The size and power of the tests of direction: `python -m tests.studies.directions`."""

import warnings

import numpy as np
import pandas as pd

import bayespar as bp


def rejection_rates(units, strength, axis, replications, seed):
    """How often each likelihood ratio rejects a CAR at 5%, and the angle's interval covers."""
    rng, rows, twice = np.random.default_rng(seed), [], np.radians(2 * axis)
    data = pd.DataFrame(rng.random((units, 2)), columns=["X", "Y"]).assign(y=rng.random(units))
    weights, place = bp.Weights.delaunay(data[["X", "Y"]], geographic=False), {"coords": ("X", "Y")}
    truth = {"Intercept": 0, "sigma2": 1, "delta[mean]": 0.6}
    truth |= {"delta[cos]": strength * np.cos(twice), "delta[sin]": strength * np.sin(twice)}
    source = bp.DCAR("y ~ 1", data, weights, directions="smooth", **place)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bp.SpatialWarning)
        for _, y in source.simulate(truth, replications, rng).items():
            own, row = ("y ~ 1", data.assign(y=y), weights), {}
            car = bp.CAR(*own).fit().llf
            for name, directions, critical in (("sectors", 2, 3.841), ("smooth", "smooth", 5.991)):
                fit = bp.DCAR(*own, directions=directions, **place).fit()
                row[name] = 2 * (fit.llf - car) > critical
            lower, upper = fit.model.anisotropy(fit).loc["angle", ["lower", "upper"]]
            rows.append(row | {"angle covered": (axis - lower) % 180 <= upper - lower})
    return pd.DataFrame(rows).mean()


if __name__ == "__main__":
    for case in [(49, 0, 0), (200, 0, 0), (200, 0.6, 45), (200, 0.6, 70), (200, 0.6, 90)]:
        print(case, rejection_rates(*case, 500, seed=2).round(3).to_dict(), flush=True)
