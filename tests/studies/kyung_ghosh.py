"""Tables 1 to 3 of Kyung and Ghosh: python -m tests.studies.kyung_ghosh"""

import bayespar as bp
from tests.studies.common import lattice, parser, pool, show

COMMON = {"Intercept": 1, "X": -1, "Y": 2, "sigma2": 2}
NAMES = ("delta[0-90]", "delta[90-180]", "sigma2")

# By true delta: the bias, MCSE, ESE and coverage of each of NAMES.
TABLE_1 = {
    (-0.95, -0.97): [(0.13, 0.26, 0.46, 0.98), (0.21, 0.39, 0.47, 0.96), (-0.09, 0.34, 0.19, 0.90)],
    (-0.3, 0.95): [(-0.19, 0.37, 0.38, 0.88), (-0.25, 0.31, 0.38, 0.95), (-0.17, 0.42, 0.17, 0.83)],
    (-0.95, 0.97): [(0.03, 0.16, 0.33, 0.99), (-0.17, 0.25, 0.34, 0.97), (-0.09, 0.35, 0.18, 0.84)],
    (0.95, 0.93): [(-0.16, 0.24, 0.28, 0.98), (-0.14, 0.23, 0.28, 0.98), (-0.02, 0.27, 0.19, 0.94)],
}
# The percentages in which AIC and BIC choose the generating model.
TABLE_2 = {-0.95: (90, 95), -0.25: (81, 94), 0.0: (88, 95), 0.25: (84, 96), 0.95: (95, 98)}
TABLE_3 = dict(zip(TABLE_1, [(9, 5), (70, 64), (70, 62), (4, 2)], strict=True))


def study(rule, truth, replications, seed):
    """CAR and DCAR fitted to data from CAR, if `truth` is a number, or from DCAR."""
    data, weights = lattice(15, rule)
    models = {
        "CAR": bp.CAR("y ~ X + Y", data, weights),
        "DCAR": bp.DCAR("y ~ X + Y", data, weights, coords=("X", "Y"), region="box"),
    }
    if isinstance(truth, tuple):
        generator, own = models["DCAR"], dict(zip(NAMES[:2], truth, strict=True))
    else:
        generator, own = models["CAR"], {"rho": truth}
    return bp.Study(generator, COMMON | own, models, replications, random_seed=seed)


def estimate_rows(results, rules):
    for truth, printed in TABLE_1.items():
        tables = [results[rule, truth].table().loc["DCAR"] for rule in rules]
        for name, theirs in zip(NAMES, printed, strict=True):
            ours = [table.loc[name] for table in tables]
            columns = zip(theirs, ("bias", "spread", "mean_se", "coverage"), strict=True)
            yield [
                truth if name == NAMES[0] else "",
                f"`{name}`",
                *(" / ".join(f"{v:.2f}" for v in (t, *(o[c] for o in ours))) for t, c in columns),
                " / ".join(f"{own['intervals']:.0f}" for own in ours),
            ]


def choice_rows(results, rules, table, model):
    for truth, printed in table.items():
        ours = [results[rule, truth].models for rule in rules]
        shares = [
            " / ".join(f"{v:.0f}" for v in (theirs, *(100 * o.loc[model, column] for o in ours)))
            for theirs, column in zip(printed, ("chosen_aic", "chosen_bic"), strict=True)
        ]
        yield [truth, *shares, " / ".join(str(own["failed"].sum()) for own in ours)]


def main():
    options = parser(__doc__, 500)
    options.add_argument("--rules", nargs="+", default=["rook", "queen"])
    options.add_argument("--checkpoints", help="a folder, from which an interrupted run resumes")
    given, results = options.parse_args(), {}
    with pool(given.workers) as executor:
        for rule in given.rules:
            for case, truth in enumerate([*TABLE_1, *TABLE_2]):
                path = given.checkpoints and f"{given.checkpoints}/{rule}-{case}.jsonl"
                one = study(rule, truth, given.replications, 100 * given.seed + case)
                results[rule, truth] = one.run(executor, checkpoint=path)
    order = f"paper / {' / '.join(given.rules)}"
    header = ["True delta", "", "Bias", "Spread", "Mean s.e.", "Coverage", "Intervals"]
    show(f"Table 1 ({order})", header, estimate_rows(results, given.rules))
    for number, table, model in ((2, TABLE_2, "CAR"), (3, TABLE_3, "DCAR")):
        header = ["Truth", f"AIC chooses {model}, %", f"BIC chooses {model}, %", "Failed fits"]
        show(f"Table {number} ({order})", header, choice_rows(results, given.rules, table, model))


if __name__ == "__main__":
    main()
