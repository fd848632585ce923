"""Hepple's maximum likelihood against least squares: python -m tests.studies.hepple"""

import warnings

import bayespar as bp
from tests.studies.common import parser, pool, show

METHODS = {"maximum likelihood": "ml", "least squares": "least-squares"}
# The intercept, slope, rho and sigma2 that he prints, for 49 units.
PRINTED = {
    "maximum likelihood": (1528.17, 0.0992, 0.8164, 1044.74),
    "least squares": (1579.11, 0.0534, 0.9785, 966.97),
}


def used_cars():
    return bp.SpatialError("price ~ tax_charges", *bp.datasets.used_cars())


def study(rho, replications, seed):
    """Both estimators, on prices drawn from the maximum-likelihood fit with this rho."""
    model = used_cars()
    models = {label: (model, {"method": method}) for label, method in METHODS.items()}
    truth = dict(model.fit().params) | {"rho": rho}
    return bp.Study(model, truth, models, replications, random_seed=seed)


def data_rows():
    for label, method in METHODS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bp.SpatialWarning)
            ours = used_cars().fit(method=method).params
        for source, values in (("Hepple", PRINTED[label]), ("bayespar", ours)):
            digits = zip(values, (2, 4, 4, 2), strict=True)
            yield [label, source, *(f"{value:.{count}f}" for value, count in digits)]


def study_rows(given, executor):
    for case, rho in enumerate((0.0, 0.4, 0.8)):
        result = study(rho, given.replications, 100 * given.seed + case).run(executor)
        table, rhos = result.table(), result.estimates.query("parameter == 'rho'")
        for label in METHODS:
            own, slope = table.loc[label, "rho"], table.loc[label, "tax_charges"]
            figures = [*own[["bias", "bias_se", "spread", "rmse"]], slope["rmse"]]
            counts = [(rhos.loc[rhos["model"] == label, "estimate"] > 0.9999).sum(), own["failed"]]
            yield [rho, label, *(f"{v:.3f}" for v in figures), *(f"{v:.0f}" for v in counts)]


def main():
    given = parser(__doc__, 500).parse_args()
    show("The used cars", ["Method", "", "Intercept", "Slope", "rho", "sigma2"], data_rows())
    header = ["True rho", "Method", "Bias of rho", "Its Monte Carlo error", "Spread", "RMSE"]
    header += ["RMSE of the slope", "Estimates at 1", "Failed"]
    with pool(given.workers) as executor:
        show("Simulated prices", header, study_rows(given, executor))


if __name__ == "__main__":
    main()
