"""The `release` section: the same cases under this checkout and under a past release."""

import tempfile
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from importlib.util import find_spec
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
ALLOWED = 1.2
"""The most that a case may take, as a multiple of the release's time, without a remark."""


@dataclass(frozen=True)
class Case:
    """A job of `script`, with the `data` that it reads and its further `arguments`.

    `times` maps each of its rows, by the end of the row's name, to a key of the job's answer.
    """

    job: str
    data: tuple = ()
    arguments: tuple = ()
    times: dict[str, str] = field(default_factory=lambda: {"": "seconds"})
    script: str = "jobs.py"
    empty_caches: bool = False
    cholmod: bool = False


def all_cases(maps):
    cases = {}
    for place in maps:
        for model in ("lag", "error"):
            job = "fit", ("lattice", place), (model,)
            cases[f"fit-{model}-{place}"] = Case(*job)
            if place.isdigit() and find_spec("cvxopt"):
                cases[f"fit-{model}-{place}-cholmod"] = Case(*job, cholmod=True)
    large, counties = ("lattice", "200000"), ("lattice", "counties")
    for model in ("car", "dcar"):
        cases[f"fit-{model}-200000"] = Case("fit", large, (model,))
    steps = {": impacts": "impacts", ": lr_table": "lr_table"}
    cases["after-fit-200000"] = Case("after_fit", large, times=steps)
    calls = {": first": "seconds", ": later": "later_seconds"}
    for model in ("lag", "error"):
        cases[f"sample-{model}-counties"] = Case("sample", counties, (model, 3), calls)
    cases["sample-lag-200000"] = Case("sample", large, ("lag", 0))
    firsts = [(call, model) for call in ("fit", "sample") for model in ("SpatialLag", "DCAR")]
    for call, model in [*firsts, ("sample", "boston"), ("sample", "carolina")]:
        for caches in ("warm", "empty"):
            cases[f"first-{call}-{model.lower()}-{caches}"] = Case(
                call,
                arguments=(model,),
                times={"": "total"},
                script="start_up.py",
                empty_caches=caches == "empty",
            )
    for count in (250, 1000, 4000):
        cases[f"multilevel-{count}"] = Case("multilevel", ("groups", count))
    cases["poisson-counties"] = Case("poisson", ("counts",))
    for replications, workers in ((500, 0), (8000, 1), (8000, 2)):
        name = f"study-{replications}" + f"-workers{workers}" * bool(workers)
        cases[name] = Case("study", ("study",), (replications, workers))
    return cases


def chosen_cases(options):
    cases = all_cases(options.maps)
    for pattern in options.cases:
        if not any(fnmatchcase(name, pattern) for name in cases):
            raise SystemExit(f"No case matches {pattern!r}. The cases are:\n" + "\n".join(cases))
    return {
        name: case
        for name, case in cases.items()
        if any(fnmatchcase(name, pattern) for pattern in options.cases)
    }


def measure(bench, case, version, checkout):
    """One run in a new process, with `checkout` first on its path and that version's caches."""
    folders = [bench.data(*case.data)] if case.data else []
    with tempfile.TemporaryDirectory() as empty:
        caches = Path(empty) if case.empty_caches else bench.scratch / "caches" / version
        found = bench.ours(
            case.job,
            *folders,
            *case.arguments,
            script=case.script,
            PYTHONPATH=str(checkout),
            NUMBA_CACHE_DIR=str(caches / "numba"),
            PYTENSOR_FLAGS=f"base_compiledir={caches / 'pytensor'}",
            XDG_CACHE_HOME=str(caches / "other"),
            BAYESPAR_CHOLMOD=str(int(case.cholmod)),
        )
    if Path(found["package"]).resolve().parent != checkout / "bayespar":
        raise SystemExit(f"The job imported {found['package']}, which is not in {checkout}.")
    return found


def compare(bench, case):
    """Each version's runs. They take turns, and take turns to go first."""
    versions = [("release", bench.options.release.resolve()), ("current", CHECKOUT)]
    if not case.empty_caches:
        for version in versions:
            measure(bench, case, *version)
    runs = {"release": [], "current": []}
    for turn in range(bench.options.rounds):
        for name, checkout in versions[:: -1 if turn % 2 else 1]:
            runs[name].append(measure(bench, case, name, checkout))
    return runs["release"], runs["current"]


def disagreement(old, new):
    """A time means little if the answers differ."""
    if "llf" in old and not abs(old["llf"] - new["llf"]) <= 1e-3:
        return f"llf differs: {old['llf']:.4f} and {new['llf']:.4f}"
    if "sd" in old and not abs(old["mean"] - new["mean"]) <= 0.25 * old["sd"]:
        return f"the mean of rho differs: {old['mean']:.4f} and {new['mean']:.4f}"
    return ""


def rows(bench):
    """The name, both best times, their ratio, both peaks of memory and any remark."""
    for name, case in chosen_cases(bench.options).items():
        both = compare(bench, case)
        memory = ", ".join(f"{min(run['gb'] for run in runs):.2f}" for runs in both)
        for ending, key in case.times.items():
            old, new = (min(run[key] for run in runs) for runs in both)
            remarks = ["slower" * (new > ALLOWED * old), disagreement(both[0][0], both[1][0])]
            times = f"{old:.3g} s", f"{new:.3g} s", f"{new / old:.2f}"
            yield name + ending, *times, memory, "; ".join(filter(None, remarks))
