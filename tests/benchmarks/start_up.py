"""`python start_up.py CALL MODEL` prints the times of `import pymc` and then of one first call.

MODEL is a class to fit to the Columbus data, `boston` or `carolina`. Nothing is imported before
PyMC. Loading bayespar and building the model count against the call.
"""

import json
import sys
import time


def build(name):
    import bayespar as bp

    if name == "boston":
        formula = "log(CMEDV) ~ RM + LSTAT + (1 + LSTAT | TOWNNO)"
        return bp.Multilevel(formula, *bp.datasets.boston(), errors="sar")
    if name == "carolina":
        formula = "SID74 ~ I(NWBIR74 / BIR74) + offset(log(BIR74))"
        return bp.CAR(formula, *bp.datasets.nc_sids(), family="poisson")
    options = {"coords": ("X", "Y")} if name == "DCAR" else {}
    return getattr(bp, name)("CRIME ~ INC + HOVAL", *bp.datasets.columbus(), **options)


def first(call, name):
    """Make the call, and return a figure by which to check its answer."""
    model = build(name)
    if call == "fit":
        return {"llf": model.fit().llf}
    rho = model.sample(random_seed=0, progressbar=False).posterior.get("rho")
    return {} if rho is None else {"mean": float(rho.mean()), "sd": float(rho.std())}


if __name__ == "__main__":
    start = time.perf_counter()
    __import__("pymc")
    imported = time.perf_counter()
    answer = first(*sys.argv[1:])
    end = time.perf_counter()
    times = {"import": imported - start, "seconds": end - imported, "total": end - start}
    print(json.dumps(answer | times | {"package": sys.modules["bayespar"].__file__}))
