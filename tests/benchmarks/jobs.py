"""One measurement in a process of its own: `python jobs.py JOB FOLDER [ARGUMENT]` prints JSON.

Each job imports what it measures, so a peer's job runs in an environment without bayespar.
"""

import json
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

TERMS = "x1 + x2 + x3 + x4"
CLASSES = {"lag": "SpatialLag", "error": "SpatialError", "car": "CAR"}


def read(folder):
    columns = (folder / "columns").read_text().split()
    data = pd.DataFrame(np.fromfile(folder / "data").reshape(len(columns), -1).T, columns=columns)
    indices, indptr = (np.fromfile(folder / name, np.int32) for name in ("indices", "indptr"))
    return data, sparse.csr_array((np.ones(len(indices)), indices, indptr), (len(indptr) - 1,) * 2)


def timed(function, repeats=1):
    """The median time, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def lattice_model(name, data, links):
    """The links are raw, so every call starts from new weights with nothing cached."""
    import bayespar as bp

    if name == "dcar":
        return bp.DCAR(f"car ~ {TERMS}", data, links, coords=("east", "north"))
    return getattr(bp, CLASSES[name])(f"{name} ~ {TERMS}", data, links)


def warm_up(name):
    import bayespar as bp

    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        rng.random((900, 9)), columns=[*TERMS.split(" + "), *CLASSES, "east", "north"]
    )
    lattice_model(name, data, bp.Weights.delaunay(data[["east", "north"]])).fit()


def fit(data, links, name):
    warm_up(name)
    seconds, found = timed(
        lambda: lattice_model(name, data, links).fit(), 5 if len(data) < 5e4 else 1
    )
    return {
        "seconds": seconds,
        "params": found.params.to_dict(),
        "bse": found.bse.to_dict(),
        "llf": found.llf,
    }


def accuracy(data, links, name):
    """Against the likelihood with SuperLU's exact log-determinants, by five-point differences."""
    from scipy.sparse.linalg import splu

    found, n = lattice_model(name, data, links).fit(), len(data)
    w = sparse.csc_array(links / links.sum(axis=1)[:, None])
    x, y = np.column_stack([np.ones(n), data[TERMS.split(" + ")]]), data[name].to_numpy()

    def profile(rho):
        a = sparse.eye_array(n, format="csc") - rho * w
        pivots = splu(
            a, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        ).U.diagonal()
        squares = np.linalg.lstsq(x if name == "lag" else a @ x, a @ y)[1][0]
        return np.log(np.abs(pivots)).sum() - n / 2 * (np.log(2 * np.pi * squares / n) + 1)

    f = np.array([profile(found.params["rho"] + k * found.bse["rho"] / 2) for k in range(-2, 3)])
    slope, bend = f @ [1, -8, 0, 8, -1] / 6, f @ [-1, 16, -30, 16, -1] / 3
    return {"rho": abs(slope / bend), "bse": abs(np.sqrt(-bend) - 1), "llf": abs(f[2] - found.llf)}


def after_fit(data, links):
    warm_up("lag")
    first, found = timed(lambda: lattice_model("lag", data, links).fit())
    impacts, table = timed(found.impacts)[0], timed(lambda: found.model.lr_table(found))[0]
    return {"fit": first, "impacts": impacts, "lr_table": table}


def spreg_fit(data, links, name):
    import libpysal
    import spreg

    weights = libpysal.weights.W.from_sparse(sparse.csr_matrix(links))
    weights.transform = "r"
    model = spreg.ML_Lag if name == "lag" else spreg.ML_Error
    arrays = data[[name]].to_numpy(), data[TERMS.split(" + ")].to_numpy()
    seconds, found = timed(lambda: model(*arrays, weights, method="LU"))
    return {"seconds": seconds, "llf": float(found.logll)}


def least_ess(posterior, names):
    import arviz as az

    sizes = az.ess(posterior, var_names=names)
    return min(float(sizes[name].min()) for name in names)


def first_and_later(run, names, later):
    """The first call includes its imports. The effective sizes are counted afterwards."""
    calls = [timed(lambda seed=seed: run(seed)) for seed in range(1 + int(later))]
    rho = calls[0][1].posterior["rho"]
    rates = [least_ess(posterior, names) / seconds for seconds, posterior in calls]
    return {
        "first": rates[0],
        "later": float(np.median(rates[1:] or rates)),
        "seconds": calls[0][0],
        "later_seconds": float(np.median([seconds for seconds, _ in calls[1:] or calls])),
        "mean": float(rho.mean()),
        "sd": float(rho.std()),
    }


def sample(data, links, name, later):
    def run(seed):
        return lattice_model(name, data, links).sample(random_seed=seed, progressbar=False)

    return first_and_later(run, ["beta", "rho", "sigma2"], later)


def neighbayes_sample(data, links, name, later):
    def run(seed):
        from neighbayes.models import SAR, SEM

        w = sparse.csr_matrix(links / links.sum(axis=1)[:, None])
        model = (SAR if name == "lag" else SEM)(f"{name} ~ {TERMS}", data, W=w)
        found = model.fit(draws=1000, tune=500, chains=4, random_seed=seed, progressbar=False)
        if "lam" in found.posterior:
            found.posterior["rho"] = found.posterior["lam"]
        return found

    return first_and_later(run, ["beta", "rho", "sigma"], later)


def multilevel(data, links):
    import bayespar as bp

    def run(rows):
        return bp.Multilevel(
            "y ~ x + (1 + x | site)", data[:rows], links[:rows, :rows], errors="sar"
        ).fit()

    run(2000)
    seconds, found = timed(lambda: run(len(data)), 3)
    estimates = {"params": found.params.to_dict(), "bse": found.bse.to_dict()}
    return {"seconds": seconds, "llf": found.llf, **estimates}


def poisson(data, links):
    def run(seed):
        import bayespar as bp

        model = bp.CAR("y ~ x + offset(log(exposure))", data, links, family="poisson")
        return model.sample(random_seed=seed, progressbar=False)

    return first_and_later(run, ["beta", "rho", "sigma2"], 0)


def probit(data, links):
    def run(seed):
        import bayespar as bp

        model = bp.SpatialLag(f"y ~ {TERMS}", data, links, family="probit")
        return model.sample(random_seed=seed, progressbar=False)

    return first_and_later(run, ["beta", "rho"], 1)


def pymc_probit(data, links):
    """The same model as a careful user would write it: sparse, with W's eigenvalues found once."""

    def run(seed):
        import pymc as pm
        from pytensor.sparse import as_sparse_variable, structured_dot

        sums = links.sum(axis=1)
        roots = np.linalg.eigvalsh(links.toarray() / np.sqrt(np.outer(sums, sums)))
        w = as_sparse_variable(sparse.csr_matrix(links / sums[:, None]))
        x = np.column_stack([np.ones(len(data)), data[TERMS.split(" + ")]])
        with pm.Model():
            beta, rho = pm.Normal("beta", 0, 2.5, shape=5), pm.Uniform("rho", 1 / roots[0], 1)
            z = (2 * data.y.to_numpy() - 1) * pm.HalfFlat("size", shape=len(data))
            shocks = z - rho * structured_dot(w, z[:, None])[:, 0] - x @ beta
            pm.Potential("z", pm.math.log(1 - rho * roots).sum() - (shocks**2).sum() / 2)
            return pm.sample(
                chains=4, random_seed=seed, progressbar=False, var_names=["beta", "rho"]
            )

    return first_and_later(run, ["beta", "rho"], 1)


def bym2_model(data, links):
    import bayespar as bp

    field = "bym2(area, time=year)" if len(data) > links.shape[0] else "bym2(area)"
    data = data.assign(area=data["area"].astype(int) if "area" in data else data.index)
    return bp.Model(f"y ~ x + offset(log(exposure)) + {field}", data, links, family="poisson")


def bym2(data, links, method):
    """A first call, with its imports; and then the table of risks."""

    def run():
        model = bym2_model(data, links)
        return model, model.sample(method=method, random_seed=0, progressbar=False)

    seconds, (model, posterior) = timed(run)
    risks = timed(lambda: model.relative_risks(posterior))[0]
    slope = posterior.posterior["beta"].sel(term="x")
    return {
        "seconds": seconds,
        "risks": risks,
        "first": least_ess(posterior, model.var_names) / seconds,
        "mean": float(slope.mean()),
        "sd": float(slope.std()),
    }


def pymc_poisson(data, links):
    def run(seed):
        import pymc as pm

        with pm.Model():
            beta, rho = pm.Normal("beta", 0, 5, shape=2), pm.Uniform("rho", -1, 1)
            sigma = pm.HalfNormal("sigma", 2)
            field = pm.CAR("field", np.zeros(len(data)), sparse.csr_matrix(links), rho, sigma**-2)
            rate = data.exposure.to_numpy() * pm.math.exp(
                beta[0] + beta[1] * data.x.to_numpy() + field
            )
            pm.Poisson("y", rate, observed=data.y.to_numpy(int))
            return pm.sample(1000, chains=4, random_seed=seed, progressbar=False)

    return first_and_later(run, ["beta", "rho", "sigma"], 0)


def panel_model(data, links, name, effects):
    import bayespar as bp

    if effects == "none":
        return lattice_model(name, data[: links.shape[0]], links)
    data["year"], data["unit"] = np.divmod(np.arange(len(data)), links.shape[0])
    own = {"effects": "unit", "dynamic": True} if effects == "dynamic" else {"effects": effects}
    return getattr(bp, CLASSES[name])(
        f"{name} ~ {TERMS}", data, links, id="unit", time="year", **own
    )


def panel(data, links, name, effects):
    """With no effects, the first period as a cross-section. The graph is compiled beforehand."""
    warm_up(name)
    small = data[:500].copy(), sparse.eye_array(100, k=1) + sparse.eye_array(100, k=-1)
    panel_model(*small, name, effects).fit()
    repeats = 5 if len(data) < 1e5 else 1
    seconds, found = timed(lambda: panel_model(data, links, name, effects).fit(), repeats)
    return {"seconds": seconds, "rho": found.params["rho"], "sd": found.bse["rho"]}


def panel_gradient(data, links):
    """The time of one gradient, from the number that long chains took."""
    model = panel_model(data, links, "lag", "unit")
    model.sample(10, 1, 0, False)
    runs = [timed(lambda n=n: model.sample(n, 1, 0, False)) for n in (1000, 201_000)]
    steps = [float(posterior.sample_stats["n_steps"].sum()) for _, posterior in runs]
    return {"seconds": (runs[1][0] - runs[0][0]) / (steps[1] - steps[0])}


def spreg_panel(data, links, name, effects):
    import libpysal
    import spreg

    weights = libpysal.weights.W.from_sparse(sparse.csr_matrix(links))
    weights.transform = "r"
    model = getattr(spreg, f"ML_{name.title()}{'FE' if effects == 'unit' else 'RE'}")
    arrays = data[[name]].to_numpy(), data[TERMS.split(" + ")].to_numpy()
    seconds, found = timed(lambda: model(*arrays, weights))
    return {"seconds": seconds, "rho": float(np.squeeze(found.rho if name == "lag" else found.lam))}


def moments(data, links, name, cov):
    """The weights are built and scaled first, as spreg's are. A SAC takes the lag's response."""
    import bayespar as bp

    def run(data, links):
        model = bp.SAC if name == "sac" else getattr(bp, CLASSES[name])
        formula = f"{'error' if name == 'error' else 'lag'} ~ {TERMS}"
        return model(formula, data, links).fit(cov, method="gmm")

    run(data[:900], bp.Weights.grid(30, 30).sparse)
    (weights := bp.Weights(links)).scaled()
    seconds, found = timed(lambda: run(data, weights), 3)
    return {"seconds": seconds, "rho": found.params["rho"], "sd": found.bse["rho"]}


def spreg_moments(data, links, name, cov):
    import libpysal
    import spreg

    weights = libpysal.weights.W.from_sparse(sparse.csr_matrix(links))
    weights.transform = "r"
    _ = weights.sparse
    robust, y = cov == "robust", data[["error" if name == "error" else "lag"]].to_numpy()
    options = {"w": weights} | ({} if name == "error" else {"w_lags": 2})
    if name == "lag":
        model = spreg.GM_Lag
        options |= {"robust": "white" if robust else None, "spat_diag": False}
    else:
        model = getattr(spreg, ("GM_Error" if name == "error" else "GM_Combo") + "_Het" * robust)
    x = data[TERMS.split(" + ")].to_numpy()
    seconds, found = timed(lambda: model(y, x, **options), 3)
    return {"seconds": seconds, "rho": float(found.betas[5, 0])}


def matrices(data, links, name, second):
    """The second matrix is the neighbours' neighbours, or the six nearest."""
    import bayespar as bp

    def others(rows, first):
        if second == "order":
            return bp.Weights(first).higher_order(2).sparse
        return bp.Weights.knn(rows[["east", "north"]], 6, geographic=False).sparse

    def run(rows, first, other):
        weights = first if other is None else {"first": first, "second": other}
        return lattice_model(name, rows, weights).fit()

    few = data[:3000]
    near = bp.Weights.delaunay(few[["east", "north"]], geographic=False).sparse
    run(few, near, others(few, near))
    other = others(data, links)
    single = timed(lambda: run(data, links, None))[0]
    seconds, found = timed(lambda: run(data, links, other))
    return {
        "seconds": seconds,
        "single": single,
        "how": dict(found.summary().facts)["Log-determinant"],
    }


def edge(data, links, name, call):
    """The second of two calls, each from raw links."""
    import bayespar as bp

    def run():
        places = {"coords": ("longitude", "latitude"), "geographic": False}
        kind, options = (bp.CAR, {}) if name == "car" else (bp.DCAR, places)
        model = kind("log(median_house_value) ~ median_income", data, links, **options)
        return model.fit() if call == "fit" else model.sample(random_seed=1, progressbar=False)

    run()
    return {"seconds": timed(run)[0]}


def absorb(data, links, name, levels):
    """The levels are the cells of a grid over the map, as tracts would be."""
    import bayespar as bp

    side = int(np.ceil(int(levels) ** 0.5))
    data["tract"] = (data["east"] * side).astype(int) * side + (data["north"] * side).astype(int)

    def run():
        own = {"absorb": "tract"} if side else {}
        return getattr(bp, CLASSES[name])(f"{name} ~ {TERMS}", data, links, **own).fit()

    run()
    return {"seconds": timed(run, 5)[0]}


def study(data, links, replications, workers):
    import bayespar as bp

    model = bp.CAR("y ~ east + north", data, links, scale="spectral")
    truth = {"Intercept": 1, "east": -1, "north": 2, "rho": 0.8, "sigma2": 2}
    plan = bp.Study(model, truth, replications=int(replications), random_seed=0)
    if workers == "0":
        model.fit()
        seconds, found = timed(lambda: plan.run(progressbar=False))
    else:
        with ProcessPoolExecutor(int(workers), get_context("spawn")) as pool:
            seconds, found = timed(lambda: plan.run(executor=pool, progressbar=False))
    row = found.table().loc["CAR", "rho"]
    return {"seconds": seconds, "mean": 0.8 + float(row["bias"])}


if __name__ == "__main__":
    answer = globals()[sys.argv[1]](*read(Path(sys.argv[2])), *sys.argv[3:])
    print(json.dumps(answer | {"package": getattr(sys.modules.get("bayespar"), "__file__", None)}))
