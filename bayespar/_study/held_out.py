"""Predictions for some of a model's units, from a fit that never saw their responses."""

import numpy as np
import pandas as pd

from bayespar._analysis import predict
from bayespar._analysis.uncertainty import Uncertainty
from bayespar._errors import InputError
from bayespar._models.model import Model
from bayespar._models.results import uncertainty
from bayespar._spec.checks import checked_spec
from bayespar._spec.spec import Spec


def held_out(model: Model, hidden: np.ndarray, alpha: float) -> pd.DataFrame:
    """`mean`, `sd`, `lower`, `upper` and the response's `log_density`, for the masked units."""

    if model._design.instruments and (model._design.panel or model._spec.absorbed):
        raise InputError(
            "With instruments, only a cross-section with nothing absorbed is cross-validated: any "
            "other keeps its hidden rows in place, which a fit by moments cannot."
        )

    def fitted(spec: Spec) -> Uncertainty:
        other = model._of(checked_spec(spec.design, spec.options))
        # Maximum likelihood would leave the variance short by the effects' degrees of freedom.
        method = "reml" if spec.absorbed else "ml"
        fit = other.fit(method="gmm" if spec.design.instruments else method)
        return uncertainty(other, fit, small_sample=spec.reducible)

    return predict.held_out(model._spec, hidden, fitted, alpha)
