"""The commands and their flags. One that is not given is None, so the library's default holds."""

import argparse
import difflib
import os
import re
from datetime import timedelta
from typing import Any, NoReturn

from bayespar import __version__

MODELS = {
    "ols": "OLS",
    "lag": "SpatialLag",
    "error": "SpatialError",
    "sac": "SAC",
    "sma": "SMA",
    "car": "CAR",
    "dcar": "DCAR",
    "multilevel": "Multilevel",
}
DURBIN_MODELS = {"slx": "ols", "durbin": "lag", "durbin-error": "error"}
_NAMES = (*MODELS, *DURBIN_MODELS)
_TABLE = "a table: CSV, Excel, ODS, Parquet, Stata, SPSS, SAS or a map, perhaps zipped"
_TIME = "the column of periods, as numbers or dates such as 2024-01-31"

_EXAMPLES = {
    "": """\
  bayespar demo
  bayespar fit tracts.gpkg --formula "crime ~ income" --weights queen --model lag
  bayespar fit --help""",
    "demo": "  bayespar demo --report columbus.html",
    "fit": """\
  bayespar fit tracts.csv --formula "crime ~ income" --weights tracts.gal --id tract \\
      --model error --report crime.html
  bayespar fit sales.xlsx --formula "log(price) ~ area" --weights knn:8 --coords x,y \\
      --model lag --sample --save sales.nc
  bayespar fit sales.gpkg --formula "price ~ area + [school ~ boundary]" --weights knn:8 \\
      --method gmm --cov hac --bandwidth 2000 --wald "area = 0"
  bayespar fit firms.gpkg --formula "y ~ x" --weights near=knn:8 --weights trade=trade.gal
  bayespar fit sids.gpkg --formula "deaths ~ offset(log(births))" --weights queen \\
      --model car --family poisson --output rates.gpkg
  bayespar fit areas.gpkg --formula "cases ~ x + offset(log(expected)) + bym2(area)" \\
      --weights queen --family poisson --sample --method laplace --report risks.html
  bayespar fit people.csv --formula "score ~ age + car(tract)" --weights tracts.gal \\
      --method reml --term-effects tracts.csv
  bayespar fit states.csv --formula "sales ~ price" --weights states.gal --id state \\
      --time year --effects unit --dynamic --horizon 1,5""",
    "compare": """\
  bayespar compare tracts.gpkg --formula "crime ~ income" --weights queen --model car,dcar
  bayespar compare lag.nc error.nc --table models.tex --report models.html""",
    "weights": """\
  bayespar weights tracts.gpkg --weights queen --id tract --output tracts.gal   # build
  bayespar weights tracts.gal                                                   # describe
  bayespar weights geoda.gwt --values distances --output links.csv              # convert""",
    "predict": """\
  bayespar predict sales.nc --output fitted.csv
  bayespar predict sales.nc new_houses.csv --weights knn:8 --coords x,y --id house""",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """One line, and a near spelling, in place of a screen of usage."""
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        flags = [name for action in self._actions for name in action.option_strings]
        for word in args or ():
            name = word.partition("=")[0]
            if self._subparsers is None and name[:2] == "--" and name not in (*flags, "--"):
                close = difflib.get_close_matches(name, flags, n=1)
                self.error(f"There is no flag {name}" + (f". Try {close[0]}" if close else ""))
        return super().parse_known_args(args, namespace)


class _WeightsFlag(argparse.Action):
    """One source, where the last counts; or from repeated NAME=SOURCE, a dict of several."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: object,
        option_string: str | None = None,
    ) -> None:
        text, before = str(values), getattr(namespace, self.dest)
        # A file may have an equals sign in its name.
        named = None if os.path.exists(text) else re.fullmatch(r"(\w[\w-]*)=(.+)", text)
        if before is not None and isinstance(before, dict) != bool(named):
            raise argparse.ArgumentError(self, "give each of several a name, as near=queen")
        if named and named[1] in (before or ()):
            raise argparse.ArgumentError(self, f"the name {named[1]} is given twice")
        setattr(namespace, self.dest, (before or {}) | {named[1]: named[2]} if named else text)


def directions(text: str) -> int | str:
    return text if text == "smooth" else int(text)


def _number(text: str) -> float:
    try:
        return int(text) if text.strip().lstrip("+-").isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _pair(text: str) -> list[str]:
    if len(names := [name.strip() for name in text.split(",")]) != 2 or len(set(names) - {""}) < 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not two columns, such as X,Y")
    return names


def _ends(text: str) -> list[str]:
    if len(ends := [word.strip() for word in text.split(",")]) != 2 or not all(ends):
        raise argparse.ArgumentTypeError(f"{text!r} is not two columns or numbers, such as 1,4")
    return ends


def _lines(text: str) -> list[int]:
    if not all(word.strip().isdecimal() for word in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of lines, such as 2,51")
    return [int(word) for word in text.split(",")]


def _models(text: str) -> list[str]:
    names = [name.strip().lower() for name in text.split(",")]
    if unknown := [name for name in names if name not in _NAMES]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(_NAMES)}")
    return names


def _held(text: str) -> tuple[str, float]:
    # A name such as I(x == 1) has signs of its own.
    name, _, value = text.rpartition("=")
    try:
        if name.strip():
            return name.strip(), float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a name and a number, such as rho=0.9")


def _names(text: str) -> list[str]:
    if not all(names := [name.strip() for name in text.split(",")]):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of columns, such as tract,year")
    return names


def _horizons(text: str) -> list[str | int]:
    words = [word.strip() for word in text.split(",")]
    if not all(word.isdecimal() or word in ("short", "long") for word in words):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of horizons, such as 1,5,long")
    return list(dict.fromkeys(int(word) if word.isdecimal() else word for word in words))


def _period_file(text: str) -> tuple[str, str]:
    period, _, path = text.partition("=")
    if not (period.strip() and path):
        raise argparse.ArgumentTypeError(f"{text!r} is not a period and a file, as 1990=w.gal")
    return period.strip(), path


def _share(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number between 0 and 1")


def _span(text: str) -> float | timedelta:
    unit = {"h": "hours", "d": "days", "w": "weeks"}.get(text[-1:].lower())
    try:
        if (number := float(text[:-1] if unit else text)) > 0:
            return timedelta(**{unit: number}) if unit else number
    except (ValueError, OverflowError):
        pass
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a positive number, or hours, days or weeks such as 12h, 90d or 26w"
    )


class _Group:
    """A titled group of flags, each declared in one line."""

    def __init__(self, parser: argparse.ArgumentParser, title: str) -> None:
        self.add = parser.add_argument_group(title).add_argument

    def __call__(self, flag: str, value: str | None, help: str, **more: Any) -> None:
        """`value` names what follows the flag, and is None for a switch."""
        form = {"metavar": value} if value else {"action": "store_const", "const": True}
        self.add(flag, help=help, **(form | more))


def _weights_flags(parser: argparse.ArgumentParser) -> None:
    add = _Group(parser, "units and weights")
    add("--weights", "W", "a .gal, .gwt, .kwt, .mtx, .swm, .dbf, .mat, .dat, .txt or .csv file; "
        "or queen, rook or delaunay (queen:2 for the second order, queen:1-2 for both), border, "
        "knn:K, earlier:K, distance[:THRESHOLD], kernel:BANDWIDTH[:SHAPE], kernel-knn:K[:SHAPE], "
        "block:COL, grid:ROWSxCOLS or series. For several, repeat it as NAME=W",
        action=_WeightsFlag)  # fmt: skip
    add("--id", "COL", "the column of ids (default: the one that the weights file names)")
    add("--coords", "X,Y", "the columns of coordinates (default: the shapes)", type=_pair)
    add("--geographic", None, "the coordinates are longitude and latitude")
    add("--planar", None, "they are not, whatever the CRS says", dest="geographic", const=False)
    add("--symmetric", None, "make every link go both ways")
    add("--snap", "GAP", "queen, rook, border: polygons this far apart still meet", type=float)
    add("--decay", "D", "knn, earlier: the l-th neighbour's weight is D^(l-1)", type=float)
    add("--times", "COL", "earlier: the column of times, as numbers or dates such as 2024-01-31")
    add("--window", "SPAN", "earlier: how far back, as a number, or for dates 12h, 90d or 26w",
        type=_span)  # fmt: skip
    add("--ties", "RULE", "knn, delaunay: break (default) or keep")
    add("--power", "P", "distance: the weight is distance^-P (default 0)", type=float)
    add("--values", "KIND", "what a file's values are: weights, distances or links")
    add("--positions", "0|1", "a file's ids are row numbers counted from here", type=int)
    add("--add-islands", None, "rows that a file does not list are islands")
    add("--subset", None, "leave out a file's units that the table lacks")
    add("--weights-encoding", "NAME", "the encoding of a weights file")


def _table_flags(parser: argparse.ArgumentParser) -> None:
    add = _Group(parser, "reading the table (detected unless given)")
    add("--missing", "VALUE", "a value that means none, such as -999; repeatable. The word "
        "integrate keeps units that lack a response in the model, and drop is --drop-missing",
        action="append")  # fmt: skip
    add("--text", "COL", "keep a column as text; repeatable", action="append")
    add("--decimal", "MARK", "the decimal mark: . or ,")
    add("--sep", "CHAR", "the separator, or the word tab")
    add("--encoding", "NAME", "the encoding, such as cp1250")
    add("--header", "LINE", "the line of column names, counted from 1", type=int)
    add("--skip", "LINES", "lines to leave out, such as 2,51", type=_lines, action="extend")
    add("--sheet", "NAME", "the sheet of a workbook")
    add("--layer", "NAME", "the layer of a GeoPackage, or the table in a zip archive")


def _model_flags(parser: argparse.ArgumentParser, several: bool) -> None:
    add = _Group(parser, "model")
    add(
        "--formula",
        "F",
        'such as "log(y) ~ x + C(g) + (1 | site) + car(area)"',
        required=not several,
    )
    names = ", ".join(_NAMES)
    if several:
        add.add("--model", "--models", metavar="A,B", type=_models, action="extend",
                help=f"two or more of {names}")  # fmt: skip
    else:
        add(
            "--model",
            "NAME",
            f"{names} (default lag; ols beside a term such as car(area))",
            type=_models,
        )
    add("--scale", "NAME", "of the weights: row (default), symmetric, doubly, spectral or none")
    add("--durbin", "TERMS", "add the spatial lags of all terms, or of A,B", nargs="?", const=True)
    add("--drop-missing", None, "leave incomplete units out of the data and the weights")
    add("--case-weights", "COL", "a unit's error variance is sigma2 over this column")
    add("--family", "NAME", "gaussian (default), poisson, negative_binomial, binomial, bernoulli, "
        "zero_inflated_poisson, zero_inflated_negative_binomial, probit, tobit "
        "or student")  # fmt: skip
    add("--censored", "LOW,HIGH", "columns or numbers that bound a missing count", type=_ends)
    add("--trials", "COL", "binomial: the column of totals, or a number")
    add(
        "--error-weights",
        "W",
        "sac: the weights of the errors, if they differ",
        action=_WeightsFlag,
    )
    add("--durbin-weights", "W", "the weights that lag the terms, if they differ")
    add("--directions", "K", "dcar: the number of sectors (default 2), or smooth", type=directions)
    add("--rotation", "DEGREES", "dcar: where the first starts, from east", type=float)
    add("--region", "NAME", "dcar: full (default) or box")
    add("--logdet", "NAME", "auto (default), eigen, sparse or stochastic")
    add("--absorb", "A,B", "columns with a fixed effect for each level, which are not listed",
        type=_names, action="extend")  # fmt: skip
    add = _Group(parser, "panel, from a table with a row for each --id and period")
    add("--time", "COL", _TIME)
    add("--effects", "NAME", "pooled (default); fixed: unit, time or twoway; random or kkp")
    add("--dynamic", None, "add the response of the period before, and its spatial lag")
    add("--period-weights", "PERIOD=FILE", "in place of --weights, once for each period",
        type=_period_file, action="append")  # fmt: skip
    if not several:
        add("--horizon", "H,...", "dynamic: also the impacts this many periods after a change",
            type=_horizons)  # fmt: skip
    add = _Group(parser, 'multilevel, with a formula such as "y ~ x + (1 + x | site)"')
    add(
        "--errors",
        "NAME",
        "iid (default), sar, car, lag, simar, ar1, ma2, arma(2,1), ... or random_walk",
    )
    add("--order", "COL", "the column that orders each group's series")
    add("--per-group", "NAME", "rho, sigma2 or scale, for each group; repeatable", action="append")
    add("--covariance", "FORM", "of the group effects: general (default), diagonal or scalar")
    add("--group-weights", "FILE", "links between the groups, whose ids are their labels")
    add("--group-errors", "NAME", "the field on those links: sar (default) or car")
    add("--eigenvectors", "K", "replace each group's weights by K eigenvectors", type=int)
    add = _Group(parser, "estimation")
    add("--sample", None, "draw from the posterior, in place of maximum likelihood")
    add(
        "--method",
        "NAME",
        "ml (default), gmm, reml, map, yu-de-jong-lee, ...; with --sample, nuts (default), exact "
        "or laplace",
    )
    add(
        "--fixed",
        "NAME=VALUE",
        "hold a parameter, as rho=0.9; repeatable",
        type=_held,
        action="append",
    )
    add("--cov", "NAME", "standard errors: observed (default), expected, robust, HC0 to HC3, "
        "cluster, hac or driscoll-kraay")  # fmt: skip
    add("--groups", "COL", "cluster: the column of clusters (default: a panel's units)")
    add("--bandwidth", "H", "hac: how far apart errors may depend; driscoll-kraay: in periods",
        type=_number)  # fmt: skip
    add("--neighbours", "K", "hac: in place of --bandwidth, as far as the K nearest", type=int)
    if not several:
        add("--wald", "NULL", 'test a hypothesis such as "a = b, c = 0"; repeatable',
            action="append")  # fmt: skip
    add("--priors", "NAME", "default or diffuse")
    add("--prior", "P", 'one prior, as "rho=Uniform(lower=0,upper=1)"; repeatable', action="append")
    _sampling_flags(add)
    add("--tune", "N", "tuning steps in each chain", type=int)
    add("--target-accept", "P", "the acceptance rate at which NUTS aims", type=float)


def _sampling_flags(add: _Group) -> None:
    add("--draws", "N", "draws in each chain (default 1000)", type=int)
    add("--chains", "N", "chains (default 4)", type=int)
    add("--seed", "N", "makes the draws reproducible", type=int)


def _output_flags(parser: argparse.ArgumentParser, *names: str) -> None:
    add = _Group(parser, "output")
    add("--json", None, "print one JSON object, and nothing else, on standard output")
    if "alpha" in names:
        add("--alpha", "A", "intervals cover 1 - A (default 0.05)", type=_share, default=0.05)
    if "tests" in names:
        add("--diagnostics", None, "test the residuals, even where that takes 99 more fits")
        add("--no-diagnostics", None, "test no residuals", dest="diagnostics", const=False)
    if "terms" in names:
        add(
            "--reference",
            "RATE",
            "counts: risks are relative to this (default: the overall rate)",
            type=float,
        )
    helps = {
        "report": ("--report", "write a self-contained .html page"),
        "table": ("--table", "write the estimates side by side to .tex, .docx, .html or .md"),
        "save": ("--save", "write the model and its result to a .nc file"),
        "units": ("--output", "write each unit's results to a .csv, .tsv or .gpkg file"),
        "terms": ("--term-effects", "write the effects of terms, units or periods to .csv or .tsv"),
        "links": ("--output", "write the weights to a .gal, .gwt, .mtx, .csv or .tsv file"),
    }
    files = [helps[name] for name in names if name in helps]
    for flag, help in files:
        add(flag, "FILE", help)
    if "table" in names:
        add("--impacts", None, "add the direct, indirect and total impacts to --table")
        add("--by-term", None, "keep those impacts by term, where they would be by variable")
    if files:
        add("--overwrite", None, "replace outputs that exist (never an input)")


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""

    def style(name: str, description: str) -> dict[str, Any]:
        return {
            "description": description[0].upper() + description[1:] + ".",
            "epilog": "examples:\n" + _EXAMPLES[name],
            "formatter_class": argparse.RawDescriptionHelpFormatter,
            "allow_abbrev": False,
        }

    parser = _Parser("bayespar", **style("", "spatial regression, by likelihood and by posterior"))
    parser.add_argument("--version", action="version", version=f"bayespar {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, usage: str, help: str) -> argparse.ArgumentParser:
        usage = " ".join(["bayespar", name, *usage.split(), "[options]"])
        return commands.add_parser(name, help=help, usage=usage, **style(name, help))

    demo = command("demo", "", "compare CAR with DCAR on the Columbus crime data")
    _sampling_flags(_Group(demo, "sampling"))
    _output_flags(demo, "report")

    fit = command("fit", "DATA --formula F --weights W --model NAME", "fit one model")
    fit.add_argument("data", metavar="DATA", help=_TABLE)
    _model_flags(fit, several=False)
    _output_flags(fit, "alpha", "tests", "report", "save", "units", "terms")

    usage = "(DATA --formula F --weights W --model A,B | A.nc B.nc ...)"
    compare = command("compare", usage, "rank models of one response")
    compare.add_argument("files", metavar="FILE", nargs="+", help=f"{_TABLE}; or saved results")
    _model_flags(compare, several=True)
    _output_flags(compare, "report", "table")

    usage = "(FILE | DATA --weights W)"
    weights = command("weights", usage, "build, describe or convert weights")
    weights.add_argument("data", metavar="FILE", nargs="?", help=f"a weights file; or {_TABLE}")
    _Group(weights, "panel")("--time", "COL", _TIME)
    _output_flags(weights, "links")

    predict = command("predict", "SAVED.nc [DATA]", "predict from a saved result")
    predict.add_argument("saved", metavar="SAVED.nc", help="a file from `bayespar fit --save`")
    predict.add_argument("data", metavar="DATA", nargs="?", help="other rows, or later periods")
    add = _Group(predict, "prediction")
    add("--kind", "NAME", "conditional on the other units (default), fitted, marginal, mean, "
        "trend, or the change that DATA's values make")  # fmt: skip
    add("--threshold", "RATE", "counts: add the probability of a rate above this", type=float)
    add("--formula", "F", "the saved formula, to allow one that holds code")
    add("--case-weights", "COL", "the case weights of new units")
    add(
        "--error-weights",
        "W",
        "sac: the errors' weights, over old and new units",
        action=_WeightsFlag,
    )
    add("--durbin-weights", "W", "the weights that lag the terms, over old and new units")
    _output_flags(predict, "alpha", "units")

    for reader in (fit, compare, weights, predict):
        _weights_flags(reader)
        _table_flags(reader)
    return parser
