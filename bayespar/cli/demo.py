"""`bayespar demo`: does crime in Columbus depend on its neighbours more in one direction?"""

import textwrap
from argparse import Namespace

import numpy as np

import bayespar
from bayespar._report.findings import estimates, further
from bayespar._report.page import render
from bayespar._report.sources import Sources
from bayespar._report.tables import as_text
from bayespar.cli.compare import comparison_text
from bayespar.cli.flags import given
from bayespar.cli.messages import say
from bayespar.cli.outputs import Answer
from bayespar.cli.sources import command_line

_FORMULA = "CRIME ~ INC + HOVAL"
_OPENING = (
    "Burglaries and vehicle thefts per 1,000 households in 49 neighbourhoods of Columbus, Ohio "
    f"(Anselin 1988), on income and house value: {_FORMULA}. CAR gives every neighbour one "
    "coefficient, rho. DCAR gives neighbours to the north-east and south-west delta[0-90], and "
    "those to the north-west and south-east delta[90-180]."
)


def run(args: Namespace) -> Answer:
    data, weights = bayespar.datasets.columbus()
    models = {
        "CAR": bayespar.CAR(_FORMULA, data, weights),
        "DCAR": bayespar.DCAR(_FORMULA, data, weights, coords=("X", "Y")),
    }
    say("Fitting CAR and DCAR by maximum likelihood.")
    fits = {name: model.fit() for name, model in models.items()}
    posteriors, seed = {}, 1 if args.seed is None else args.seed
    for name, model in models.items():
        say(f"Sampling {name}.")
        posteriors[name] = model.sample(random_seed=seed, **given(args, ("draws", "chains")))
    tables = {name: estimates(models[name], posteriors[name]).table for name in models}
    by_likelihood, by_loo = bayespar.compare(fits), bayespar.compare(posteriors)
    delta = posteriors["DCAR"]["posterior"]["delta"]
    gap = (delta.isel(direction=0) - delta.isel(direction=1)).to_numpy().ravel()
    lower, upper = np.quantile(gap, [0.025, 0.975])
    positive = (gap > 0).mean()
    say("Turning the sectors, and fitting smooth directions.")
    turned = models["DCAR"].profile(fits["DCAR"], "rotation", points=6)
    smooth = bayespar.DCAR(_FORMULA, data, weights, coords=("X", "Y"), directions="smooth").fit()
    axis = smooth.model.anisotropy(smooth)
    isotropy = axis.attrs["isotropy_pvalue"]
    conclusion = (
        f"AIC prefers {by_likelihood['aic'].idxmin()}, BIC {by_likelihood['bic'].idxmin()} and LOO "
        f"{by_loo.index[0]}. The likelihood-ratio test of equal deltas has a p-value of "
        f"{by_likelihood.loc['DCAR', 'lr_pvalue']:.3f}. The interval for their difference "
        f"{'includes' if lower < 0 < upper else 'excludes'} zero. All of that rests on sectors "
        f"that start at east: as they turn, p runs from {turned['pvalue'].min():.2f} to "
        f"{turned['pvalue'].max():.2f}. Smooth directions need no such choice, and their test of "
        f"isotropy has p = {isotropy:.2f}. So these data "
        + ("do not establish a direction." if isotropy >= 0.05 else "point to a direction.")
    )
    sections = {
        "CAR against DCAR": textwrap.fill(_OPENING, 88),
        **{f"{n} by maximum likelihood": as_text(f.summary().table) for n, f in fits.items()},
        "AIC and BIC": comparison_text(by_likelihood),
        **{f"{name} posterior, by NUTS": as_text(table) for name, table in tables.items()},
        "Posterior of the difference, delta[0-90] - delta[90-180]": (
            f"{_histogram(gap)}\n\nMean {gap.mean():.2f}, 95% interval {lower:.2f} to {upper:.2f}, "
            f"P(difference > 0) = {positive:.2f}"
        ),
        "Leave-one-out (LOO)": comparison_text(by_loo),
        "The same test as the sectors turn": as_text(
            turned.set_index("rotation").rename_axis(columns=None).rename(columns={"pvalue": "p"})
        ),
        "Smooth directions, by maximum likelihood": (
            f"{as_text(smooth.summary().table)}\n\n{as_text(axis.rename_axis(columns=None))}"
        ),
        "Conclusion": textwrap.fill(conclusion, 88),
    }
    record = {
        "fits": {n: {"params": f.params, "bse": f.bse, "llf": f.llf} for n, f in fits.items()},
        "likelihood": by_likelihood,
        "posteriors": tables,
        "difference": {"mean": gap.mean(), "lower": lower, "upper": upper, "positive": positive},
        "loo": by_loo,
        "rotations": turned,
        "smooth": {"params": smooth.params, "llf": smooth.llf, "isotropy_pvalue": isotropy},
    }
    text = "\n\n".join(f"{title}\n{'-' * len(title)}\n{body}" for title, body in sections.items())
    if not args.report:
        return Answer(text, record)
    shown = models["DCAR"], posteriors["DCAR"]
    data_set = "Data set", "bayespar.datasets.columbus(), from Anselin (1988)"
    sources = Sources([data_set, command_line(args)])
    page = render(*shown, further(*shown), sources)
    return Answer(text, record, {args.report: lambda path: path.write_text(page, "utf-8")})


def _histogram(values: np.ndarray, step: float = 0.5) -> str:
    edges = step * np.arange(np.floor(values.min() / step), np.floor(values.max() / step) + 2)
    shares = np.histogram(values, edges)[0] / len(values)
    return "\n".join(
        f"{edge:5.1f} to {edge + step:4.1f}  {share:5.1%}  {'#' * round(45 * share / shares.max())}"
        for edge, share in zip(edges, shares, strict=False)
        if share >= 0.002
    )
