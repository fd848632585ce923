"""`python start_up.py CALL CLASS` prints the times of `import pymc` and then of one first call.

Nothing is imported before PyMC. Loading bayespar and building the model count against the call.
"""

import json
import sys
import time


def first(call, name):
    import bayespar as bp

    data, weights = bp.datasets.columbus()
    options = {"coords": ("X", "Y")} if name == "DCAR" else {}
    model = getattr(bp, name)("CRIME ~ INC + HOVAL", data, weights, **options)
    return model.fit() if call == "fit" else model.sample(progressbar=False)


if __name__ == "__main__":
    start = time.perf_counter()
    __import__("pymc")
    imported = time.perf_counter()
    first(*sys.argv[1:])
    print(json.dumps({"import": imported - start, "seconds": time.perf_counter() - imported}))
