"""Writes the fixtures of version 2 of the saved format: `python -m tests.storage.version_two`."""

import bayespar as bp
from tests.fields import twin
from tests.panels import twin as panels
from tests.storage.released import FILES
from tests.terms.twin import CASES

if __name__ == "__main__":
    fit = CASES["sar and series"].model().fit(method="reml", fixed={"rho[ar1(t)]": 0.5})
    fit.save(FILES / "terms-fit-v2.nc")
    model = CASES["Poisson dcar"].model(priors={"x": bp.Prior("Logistic", mu=0, s=2)})
    posterior = model.sample(10, 2, random_seed=1, progressbar=False)
    model.save(posterior, FILES / "terms-posterior-v2.nc")
    priors = {"rho[bym2(area)]": bp.Prior("PC", u=0.5, alpha=0.6)}
    model = twin.CASES["Poisson bym2 in time"].model(priors=priors)
    model.save(model.sample(20, 1, 1, False, "laplace"), FILES / "fields-posterior-v2.nc")
    twin.CASES["censored, inflated and dispersed"].model().fit().save(FILES / "fields-fit-v2.nc")
    panels.CASES["unbalanced random dcar"].fit.save(FILES / "panel-fit-v2.nc")
    model = panels.Case(panels.LAG | {"effects": "twoway", "dynamic": True}).model()
    model.save(model.sample(20, 1, 1, False), FILES / "panel-posterior-v2.nc")
