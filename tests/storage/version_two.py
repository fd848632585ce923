"""Writes the fixtures of version 2 of the saved format: `python -m tests.storage.version_two`."""

import bayespar as bp
from tests.storage.released import FILES
from tests.terms.twin import CASES

if __name__ == "__main__":
    fit = CASES["sar and series"].model().fit(method="reml", fixed={"rho[ar1(t)]": 0.5})
    fit.save(FILES / "terms-fit-v2.nc")
    model = CASES["Poisson dcar"].model(priors={"x": bp.Prior("Logistic", mu=0, s=2)})
    posterior = model.sample(10, 2, random_seed=1, progressbar=False)
    model.save(posterior, FILES / "terms-posterior-v2.nc")
