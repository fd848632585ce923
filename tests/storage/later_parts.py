"""Writes fits of instruments, several weights and others: `python -m tests.storage.later_parts`."""

from pathlib import Path

import pandas as pd

import bayespar as bp

FILES = Path(__file__).parent / "files"


def fits():
    data, w = bp.datasets.columbus()
    data, formula, far = (
        pd.DataFrame(data).drop(columns="geometry"),
        "CRIME ~ INC",
        w.higher_order(2),
    )
    several = {"weights": {"near": w, "far": far}, "durbin": True, "durbin_weights": far}
    return {
        "several": lambda: bp.SpatialLag(formula, data, **several).fit(),
        "moments": lambda: bp.SAC("CRIME ~ INC + [HOVAL ~ X + Y]", data, w).fit(
            "robust", method="gmm"
        ),
        "smooth": lambda: bp.DCAR(formula, data, w, coords=("X", "Y"), directions="smooth").fit(),
        "student": lambda: bp.SpatialLag(formula, data, w, family="student").fit(),
    }


if __name__ == "__main__":
    for name, fit in fits().items():
        fit().save(FILES / f"{name}-fit-v2.nc")
