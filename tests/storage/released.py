"""Models whose results release 81eac84 wrote to `files/`. Run under that release, this writes them.

`released.json` holds what the release then said of each file, which later ones must repeat.
"""

import json
import warnings
from pathlib import Path

import bayespar as bp

FILES = Path(__file__).parent / "files"
SIDS = "SID74 ~ I(NWBIR74 / BIR74) + offset(log(BIR74))"


def multilevel():
    data, weights = bp.datasets.boston()
    data = data[:150]
    formula = "log(CMEDV) ~ RM + LSTAT + (1 + LSTAT | TOWNNO)"
    return bp.Multilevel(formula, data, weights.subset(data.index), errors="sar"), data


def counts():
    data, weights = bp.datasets.nc_sids()
    data = data.assign(band=data["east"] // 60, share=data["NWBIR74"] / data["BIR74"])
    return bp.CAR(f"{SIDS} + (1 + share | band)", data, weights, family="negative_binomial"), data


def study(model):
    truth = {name: 0.02 if "cov" not in name else 0.0 for name in model.fit().params.index}
    return bp.Study(model, truth | {"Intercept": -6.0}, replications=2, random_seed=3)


MODELS = {"multilevel": multilevel, "counts": counts}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    said = {}
    for name, build in MODELS.items():
        model, data = build()
        posterior = model.sample(20, 2, random_seed=1, progressbar=False)
        model.save(posterior, FILES / f"{name}-posterior-v1.nc")
        rows = data[:3].assign(TOWNNO=[1, 2, 999], band=[1, 2, 3])
        said[name] = {
            "llf": model.fit().llf,
            "mode": model.fit(method="map").params.to_dict(),
            "predictions": model.predict(posterior, rows)[["mean", "sd"]].to_numpy().tolist(),
            "effects": model.group_effects(posterior)[:4].to_numpy().tolist(),
        }
        study(model).run(checkpoint=FILES / f"{name}-study-v1.jsonl", progressbar=False)
    (FILES / "released.json").write_text(json.dumps(said, indent=1) + "\n")
