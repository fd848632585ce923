"""`python -m tests.invariance.process FILE NAME[+draws] ...` pickles those models' results."""

import pickle
import sys
from pathlib import Path

import numpy as np

from tests.invariance.models import MODELS
from tests.invariance.results import draws_of, fitted, result_of
from tests.invariance.world import original


def everything(row, sample):
    """The result, the likelihood-ratio table and, with `sample`, the draws."""
    fit = fitted(row, original())
    result = result_of(row, original(), fit)
    return result, ratios(row, fit, sample), draws_of(fit.model) if sample else {}


def ratios(row, fit, slow=False):
    """Each test's statistic, if the fit is of the full likelihood. Those of counts are `slow`."""
    if row.fit.get("method", "ml") == "ml" and (row.gaussian or slow) and np.isfinite(fit.aic):
        return fit.model.lr_table(fit)["statistic"]
    return None


if __name__ == "__main__":
    found = {}
    for request in sys.argv[2:]:
        name, _, sample = request.partition("+")
        # One model's failure must not hide the others' results.
        try:
            found[name] = everything(MODELS[name], bool(sample))
        except Exception as error:
            found[name] = f"{type(error).__name__}: {error}"
    Path(sys.argv[1]).write_bytes(pickle.dumps(found))
