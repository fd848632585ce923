"""Run bayespar and the installed peers on the same data, and print the manual's tables.

    python tests/benchmarks/run.py [SECTION ...] [--rscript PATH] [--neighbayes PYTHON]
    python tests/benchmarks/run.py --release PATH [--cases NAME ...] [--skip-million]

Every measurement has a process of its own, one at a time. A peer that is absent is left out; an
answer that disagrees with a peer's stops the run. It needs Linux or macOS, for peak memory.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from statistics import median
from timeit import repeat

import release as past

HERE = Path(__file__).parent


class Bench:
    def __init__(self, options, scratch):
        self.options, self.scratch = options, scratch

    def data(self, maker, *arguments):
        """Made in another process, since a child's peak memory starts from its parent's."""
        folder = self.scratch / "-".join(map(str, (maker, *arguments)))
        if not folder.exists():
            code = (
                f"import cases, pathlib; cases.{maker}(pathlib.Path({str(folder)!r}), "
                f"*{arguments!r})"
            )
            path = {"PYTHONPATH": str(past.CHECKOUT)}
            subprocess.run(
                [sys.executable, "-c", code], cwd=HERE, env=os.environ | path, check=True
            )
        elif (notice := folder / "notice").exists():
            print(notice.read_text(), f"Delete {folder} first, if it is kept.", file=sys.stderr)
        return folder

    def run(self, job, *arguments, program=sys.executable, script="jobs.py", **environment):
        if program is None:
            return None
        command = [program, str(HERE / script), job, *map(str, arguments)]
        with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
            child = subprocess.Popen(
                command, stdout=output, stderr=errors, env=os.environ | environment
            )
            _, status, usage = os.wait4(child.pid, 0)
            output.seek(0)
            errors.seek(0)
            if status:
                raise SystemExit(f"{' '.join(command)} failed:\n{errors.read()[-3000:]}")
            gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
            return json.loads(output.read().strip().splitlines()[-1]) | {"gb": gigabytes}

    def ours(self, job, *arguments, **environment):
        return self.run(job, *arguments, **({"BAYESPAR_CHOLMOD": "0"} | environment))

    def r(self, job, *arguments):
        return self.run(job, *arguments, program=self.options.rscript, script="jobs.R")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def cost(found):
    return f"{found['seconds']:.3g} s, {found['gb']:.2f} GB" if found else "not run"


def ratio(peer, ours, key="seconds"):
    return f"{peer[key] / ours[key]:.1f}x" if peer and ours else ""


def agree(what, ours, theirs, tolerance):
    if not abs(ours - theirs) <= tolerance:
        raise SystemExit(f"The answers disagree on {what}: {ours} here and {theirs} from the peer.")


def fits(bench):
    header("Map", "Model", "spatialreg", "bayespar", "Faster", "With CHOLMOD", "Faster", "spreg")
    for case in bench.options.maps:
        folder, small = bench.data("lattice", case), not case.isdigit()
        methods = "LU" if case.endswith("knn8") else "Matrix,Matrix_J" if small else "Matrix"
        for name in ("lag", "error"):
            ours = bench.ours("fit", folder, name)
            extra = (
                find_spec("cvxopt")
                and not small
                and bench.ours("fit", folder, name, BAYESPAR_CHOLMOD="1")
            )
            peer = None if case == "100000" else bench.r("fit", folder, name, methods)
            spreg = (
                find_spec("spreg")
                and case.startswith("counties")
                and bench.run("spreg_fit", folder, name)
            )
            for found in filter(None, (ours, extra)):
                if peer:
                    agree("rho", found["params"]["rho"], peer["rho"], 0.01 * found["bse"]["rho"])
                for other in filter(None, (peer, spreg)):
                    agree("llf", found["llf"], other["llf"], 1e-3)
            row(
                case,
                name,
                cost(peer),
                cost(ours),
                ratio(peer, ours),
                cost(extra),
                ratio(peer, extra),
                cost(spreg),
            )


def accuracy(bench):
    header(
        "Map",
        "Model",
        "Error of rho, in standard errors",
        "Relative error of its standard error",
        "Error of llf",
    )
    for case in [case for case in bench.options.maps if case not in ("100000", "1000000")]:
        for name in ("lag", "error"):
            found = bench.ours("accuracy", bench.data("lattice", case), name)
            row(case, name, *(f"{found[key]:.0e}" for key in ("rho", "bse", "llf")))


def large(bench):
    folder = bench.data("lattice", "200000")
    car, dcar = (bench.ours("fit", folder, name) for name in ("car", "dcar"))
    after = bench.ours("after_fit", folder)
    header("At 200,000 units", "Time", "Compared with")
    row("DCAR", cost(dcar), f"{ratio(dcar, car)} CAR's {cost(car)}")
    for key in ("impacts", "lr_table"):
        row(f"`{key}`", f"{after[key]:.3g} s", f"{after[key] / after['fit']:.2f}x the first fit")


def sampling(bench):
    header(
        "Map",
        "Model",
        "Call",
        "neighbayes, ESS/s",
        "bayespar, ESS/s",
        "Ratio",
        "Peak GB: theirs, ours",
    )
    bench.ours("sample", bench.data("lattice", "counties"), "lag", 0)
    for case, name, later in (
        ("counties", "lag", 3),
        ("counties", "error", 3),
        ("200000", "lag", 0),
    ):
        arguments = bench.data("lattice", case), name, later
        ours, peer = (
            bench.ours("sample", *arguments),
            bench.run("neighbayes_sample", *arguments, program=bench.options.neighbayes),
        )
        if peer:
            agree("the posterior mean of rho", ours["mean"], peer["mean"], 0.25 * ours["sd"])
        for call in ("first", "later")[: 1 + bool(later)]:
            theirs, memory = (f"{peer[call]:.1f}", f"{peer['gb']:.1f}") if peer else ("not run", "")
            row(
                case,
                name,
                call,
                theirs,
                f"{ours[call]:.0f}",
                ratio(ours, peer, call),
                f"{memory}, {ours['gb']:.2f}",
            )


def start_up(bench):
    def once(call, name):
        with tempfile.TemporaryDirectory() as empty:
            caches = {"NUMBA_CACHE_DIR": empty, "PYTENSOR_FLAGS": f"base_compiledir={empty}"}
            return bench.ours(call, name, script="start_up.py", **caches)

    header("With empty caches", "Model", "Time", "`import pymc`", "Multiple")
    for call in ("fit", "sample"):
        for name in ("SpatialLag", "DCAR"):
            runs = [once(call, name) for _ in range(7)]
            times = [f"{median(run[key] for run in runs):.2f} s" for key in ("seconds", "import")]
            multiple = median(run["seconds"] / run["import"] for run in runs)
            row(f"First `{call}()`", name, *times, f"{multiple:.1f}x")


def multilevel(bench):
    header(
        "Groups of 100",
        "lme4, independent errors",
        "bayespar, SAR errors",
        "Multiple of lme4's time",
    )
    for count in (250, 1000, 4000):
        ours, peer = (
            run("multilevel", bench.data("groups", count)) for run in (bench.ours, bench.r)
        )
        if peer:
            agree("the slope", ours["params"]["x"], peer["slope"], ours["bse"]["x"])
        row(count, cost(peer), cost(ours), ratio(ours, peer))


def poisson(bench):
    header("Poisson CAR on the counties", "Time", "Least ESS/s", "Ratio")
    ours, peer = (bench.ours(job, bench.data("counts")) for job in ("poisson", "pymc_poisson"))
    agree("the posterior mean of rho", ours["mean"], peer["mean"], ours["sd"])
    row("`pm.CAR`", cost(peer), f"{peer['first']:.2f}", "")
    row("bayespar", cost(ours), f"{ours['first']:.1f}", ratio(ours, peer, "first"))


def probit(bench, units="3000"):
    """neighbayes 0.0.0 has no lag probit (SARProbit has regional effects), so PyMC is the peer."""
    header("Lag probit", "Time", "Least ESS/s", "Ratio", "In a second call", "Ratio")
    bench.ours("probit", bench.data("choices", "100"))
    ours, peer = (
        bench.ours(job, bench.data("choices", units)) for job in ("probit", "pymc_probit")
    )
    agree("the posterior mean of rho", ours["mean"], peer["mean"], 0.3 * ours["sd"])
    row("Plain PyMC", cost(peer), f"{peer['first']:.1f}", "", f"{peer['later']:.1f}", "")
    first, later = ((f"{ours[key]:.1f}", ratio(ours, peer, key)) for key in ("first", "later"))
    row("bayespar", cost(ours), *first, *later)


def fields(bench):
    """Against a Poisson CAR by NUTS: that of the release, if one is given."""
    counts, checkout = bench.data("counts"), bench.options.release
    version = ("release", checkout.resolve()) if checkout else ("current", past.CHECKOUT)
    past.measure(bench, past.Case("sample", (), ("carolina",), script="start_up.py"), *version)
    car = past.measure(bench, past.Case("poisson", ("counts",)), *version)
    header("Poisson posterior", "Time", "Multiple of the CAR's", "Least ESS/s", "Then the risks")
    row(f"CAR by NUTS, {version[0]}", cost(car), "", f"{car['first']:.1f}", "")
    bench.ours("bym2", counts, "laplace")
    answers = []
    for name, folder, method in (
        ("BYM2 by NUTS", counts, "nuts"),
        ("BYM2 by Laplace", counts, "laplace"),
        ("100,000 areas", bench.data("risks", "100000", 1), "laplace"),
        ("3,107 areas by 20 periods", bench.data("risks", "counties", 20), "laplace"),
    ):
        answers.append(found := bench.ours("bym2", folder, method))
        multiple = f"{found['seconds'] / car['seconds']:.3f}"
        row(name, cost(found), multiple, f"{found['first']:.1f}", f"{found['risks']:.3g} s")
    agree("the slope", answers[1]["mean"], answers[0]["mean"], 0.1 * answers[0]["sd"])


def panels(bench):
    folder = bench.data("panel", 3000, 10)
    header("3,000 by 10", "Effects", "bayespar", "Over one cross-section", "spreg", "Faster")
    for name in ("lag", "error"):
        single = bench.ours("panel", folder, name, "none")
        for effects in ("unit", "twoway", "random", "dynamic" if name == "lag" else "kkp"):
            ours, peer = bench.ours("panel", folder, name, effects), None
            # spreg's lag models hold matrices of all the rows by all the rows.
            if find_spec("spreg") and name == "error" and effects in ("unit", "random"):
                peer = bench.run("spreg_panel", folder, name, effects)
                agree("rho", ours["rho"], peer["rho"], 0.01 * ours["sd"])
            row(name, effects, cost(ours), ratio(ours, single), cost(peer), ratio(peer, ours))
    header("Units", "Periods", "Lag, unit effects", "Error, two-way effects", "NUTS gradient")
    for size in ((100, 5), (3000, 10), (200_000, 5), (200_000, 10), (200_000, 20)):
        folder = bench.data("panel", *size)
        each = (bench.ours("panel", folder, *own) for own in (("lag", "unit"), ("error", "twoway")))
        gradient = bench.ours("panel_gradient", folder)["seconds"]
        row(*(f"{n:,}" for n in size), *map(cost, each), f"{gradient * 1e6:.1f} microseconds")
    header("20,000 units", "No effects", "1,024 absorbed levels", "Ratio")
    for name in ("lag", "error", "car"):
        plain, ours = (
            bench.ours("absorb", bench.data("lattice", "20000"), name, n) for n in (0, 1024)
        )
        row(name, cost(plain), cost(ours), ratio(ours, plain))


def moments(bench):
    header("Units", "Model", "`cov`", "spreg", "bayespar", "Faster")
    for case in [case for case in bench.options.maps if case.isdigit() and case != "100000"]:
        for name, cov in product(("lag", "error", "sac"), ("observed", "robust")):
            arguments = bench.data("lattice", case), name, cov
            ours, peer = bench.ours("moments", *arguments), None
            if find_spec("spreg") and int(case) <= 200_000:
                peer = bench.run("spreg_moments", *arguments)
                agree("rho", ours["rho"], peer["rho"], 0.01 * ours["sd"])
            row(f"{int(case):,}", name, cov, cost(peer), cost(ours), ratio(peer, ours))


def matrices(bench):
    header("Second matrix", "Model", "One matrix", "Two", "Multiple", "Log-determinant")
    for second, name in product(("nearest", "order"), ("lag", "error")):
        found = bench.ours("matrices", bench.data("lattice", "200000"), name, second)
        multiple = f"{found['seconds'] / found['single']:.1f}x"
        row(second, name, f"{found['single']:.3g} s", cost(found), multiple, found["how"])


def edge(bench):
    if not (bench.options.published or HERE.parents[2] / "shared" / "data").is_dir():
        return print("\n`edge` needs the California blocks' prices: see --published.")
    header("California's prices", "CAR", "DCAR", "Multiple")
    for call in ("fit", "sample"):
        car, dcar = (
            bench.ours("edge", bench.data("prices"), name, call) for name in ("car", "dcar")
        )
        row(f"`{call}()`", cost(car), cost(dcar), ratio(dcar, car))


def command(bench):
    """Whole processes, each the median of five after one that fills the caches."""
    table, links = (str(bench.data("columbus") / f"columbus.{end}") for end in ("csv", "gal"))
    script = (
        "suppressMessages({library(spatialreg); library(spdep)}); files <- commandArgs(TRUE); "
        "w <- nb2listw(read.gal(files[2], override.id = TRUE)); "
        "fit <- lagsarlm(CRIME ~ INC + HOVAL, read.csv(files[1]), w); "
        "print(summary(fit)); print(impacts(fit, listw = w))"
    )
    flags = "--formula", "CRIME ~ INC + HOVAL", "--weights", links, "--id", "NEIG"
    commands = {
        "`bayespar fit`": [sys.executable, "-m", "bayespar", "fit", table, *flags],
        "Importing pandas and PyMC": [sys.executable, "-c", "import pandas, pymc"],
    }
    if bench.options.rscript:
        commands["An R script"] = [bench.options.rscript, "-e", script, table, links]
    header("On Columbus", "Time")
    for name, words in commands.items():
        times = repeat(
            partial(subprocess.run, words, check=True, capture_output=True), number=1, repeat=6
        )
        row(name, f"{median(times[1:]):.2f} s")


def studies(bench):
    folder = bench.data("study")
    ours, peer = bench.ours("study", folder, 500, 0), bench.r("study", folder, 500)
    if peer:
        agree(
            "the mean estimate of rho",
            ours["mean"],
            peer["mean"],
            4 * peer["sd"] * (2 / 500) ** 0.5,
        )
    rounds = [[bench.ours("study", folder, 8000, workers) for workers in (1, 2)] for _ in range(3)]
    one, two = sorted(rounds, key=lambda pair: pair[0]["seconds"] / pair[1]["seconds"])[1]
    agree("a study on one and on two workers", one["mean"], two["mean"], 0)
    header("CAR fits on a 15 x 15 lattice", "Time", "Compared with", "Faster")
    row(
        "500, in process",
        f"{ours['seconds']:.2f} s",
        f"`spautolm`, {cost(peer)}",
        ratio(peer, ours),
    )
    row(
        "8,000, on two workers",
        f"{two['seconds']:.1f} s",
        f"one worker, {one['seconds']:.1f} s",
        ratio(one, two),
    )


def release(bench):
    header("Case", "Release", "Current", "Current / release", "Peak GB: release, current", "Remark")
    for cells in past.rows(bench):
        row(*cells)


USUAL = (
    fits,
    accuracy,
    large,
    sampling,
    start_up,
    multilevel,
    poisson,
    fields,
    panels,
    moments,
    matrices,
    edge,
    command,
    probit,
    studies,
)
SECTIONS = {f.__name__: f for f in (*USUAL, release)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument(
        "--maps",
        nargs="+",
        default=["counties", "counties_knn8", "california", "100000", "200000", "1000000"],
    )
    parser.add_argument(
        "--rscript", default=shutil.which("Rscript"), help="R with spatialreg, lme4 and jsonlite"
    )
    parser.add_argument("--neighbayes", help="a Python that has neighbayes")
    parser.add_argument("--data", type=Path, help="a folder in which to keep the generated data")
    parser.add_argument(
        "--published", type=Path, help="a folder with counties.csv and california.csv"
    )
    parser.add_argument("--skip-million", action="store_true", help="leave out that map")
    parser.add_argument("--release", type=Path, help="a checkout of the release to compare with")
    parser.add_argument(
        "--cases", nargs="+", default=["*"], help="cases of `release`, by name or as in 'fit-*'"
    )
    parser.add_argument("--rounds", type=int, default=3, help="timed runs of each such case")
    parser.add_argument("--list", action="store_true", help="name those cases, and stop")
    options = parser.parse_args()
    if options.published:
        os.environ["BAYESPAR_PUBLISHED"] = str(options.published.resolve())
    if options.skip_million:
        options.maps = [case for case in options.maps if case != "1000000"]
    if options.list:
        print(*past.chosen_cases(options), sep="\n")
        parser.exit()
    sections = options.sections or [f.__name__ for f in ([release] if options.release else USUAL)]
    if "release" in sections and not (options.release and (options.release / "bayespar").is_dir()):
        parser.error("--release must name a checkout, which holds the folder bayespar.")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1.")
    with tempfile.TemporaryDirectory() as scratch:
        for section in sections:
            SECTIONS[section](Bench(options, (options.data or Path(scratch)).resolve()))
