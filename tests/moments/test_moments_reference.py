"""Columbus, against values that spreg and sphet confirm."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayespar as bp

pytestmark = pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())
COVARIANCES = {
    "bse_classical": {},
    "bse_white": {"cov": "HC0"},
    "bse_robust": {"cov": "robust"},
    "bse_hac_fixed": {"cov": "hac", "coords": ("X", "Y"), "bandwidth": 10},
    "bse_hac_knn": {"cov": "hac", "coords": ("X", "Y"), "neighbours": 10},
}


def assert_close(found, expected):
    np.testing.assert_allclose(found[list(expected)], list(expected.values()), rtol=1e-7)


@pytest.mark.parametrize("key", [key for key in REFERENCE if key.startswith("columbus")])
def test_estimates_errors_and_impacts(key):
    data, weights = bp.datasets.columbus()
    data["DISCBD"], entry = pd.Series(REFERENCE["DISCBD"], range(1, 50)), REFERENCE[key]
    kind = bp.SpatialLag if "2sls" in key else bp.SAC if "sarar" in key else bp.SpatialError
    formula = "CRIME ~ INC + " + ("[HOVAL ~ DISCBD]" if "endog" in key else "HOVAL")
    model = kind(formula, data.sample(frac=1, random_state=1), weights)
    names = [name for name in entry if name.startswith("bse")]
    assert names
    for name in names:
        fit = model.fit(method="gmm-reweighted" if "1c" in key else "gmm", **COVARIANCES[name])
        assert_close(fit.params, entry["params"])
        assert_close(fit.bse, entry[name])
        for column, values in entry.get("impacts", {}).items():
            assert_close(fit.impacts()[column], values)
