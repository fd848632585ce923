"""The library's messages, with flags in place of Python's arguments."""

import re
import sys

_PHRASES = {
    "Weights.read(path, positions=1)": "--positions 1",
    "Weights.read(path, ids=data.index)": "--add-islands",
    "Weights.read(path, ids=...), then use .subset(ids)": "a file that lists them all",
    "Weights.read(path, ids=...)": "the table and --add-islands",
    "weights.subset(data.index)": "--subset",
    "Weights(w.sparse + w.sparse.T, w.ids)": "--symmetric",
    "the values with Weights(w.sparse > 0, w.ids)": "a file's values with --values links",
    "ones, such as Weights.knn(..., symmetric=True),": "ones, by adding --symmetric,",
    "or use SpatialError.": "or use --model error.",
    "SpatialError, CAR or DCAR, with durbin=True": "--model error, car or dcar, with --durbin",
    "Weights.knn": "--weights knn:K",
    "pandas.Timedelta(days=90)": "90d",
    "Weights.delaunay": "--weights delaunay",
    "Weights.contiguity": "--weights queen",
    " If the rows are already in the same order, use Weights(weights.sparse, ids=data.index).": "",
    " To match by id, use Weights(matrix, ids=...).": "",
    ", or make it the index": "",
    "Build them with bayespar.Weights.": "Give --weights.",
    "bayespar.read_table(id=...)": "--id",
    " and convert it with pandas.to_numeric": "",
    'coords=("x", "y"), or a GeoDataFrame': "--coords X,Y, or a file with shapes",
    "use geographic=False": "use --planar",
    "geographic=True": "--geographic",
    'coords=("x", "y")': "--coords X,Y",
    "with time=": "with --time",
    "Leave time= out": "Leave --time out",
    "id= and time=": "--id and --time",
    "Pass weights=": "Give --weights",
    "Pass weights": "Give --weights",
    "OLS, SpatialError, SpatialLag or CAR": "--model ols, error, lag or car",
    "Multilevel has no arguments": "--model multilevel has no flags",
    "Use Model.": "Use --model ols.",
    "use bayespar.Model.": "use --model error, lag or car.",
    "Pass coords= as a table of points indexed by the weights' ids.": "Add --subset.",
    "sample()": "--sample",
    "aise target_accept": "aise --target-accept",
    "raise tune": "raise --tune",
    "load again with formula=": "run again with --formula",
    'missing="drop"': "--drop-missing",
    "durbin=True": "--durbin",
    'fit(method="gmm")': "--method gmm",
    'predict(kind="change")': "`bayespar predict --kind change`",
    "For the lags by another as well, add columns from weights.lag(...).": "",
    "Pass durbin_weights=": "Give --durbin-weights",
    "dynamic=True": "--dynamic",
    "to dates with pandas.to_datetime(..., format=...), or to ordered categories": (
        "or to dates such as 2024-01-31"
    ),
    "with weights.subset(...) of them": "and add --subset",
    "see Weights.earlier": "use --weights earlier:K",
    "Give a number of periods as the horizon.": "Give --horizon a number of periods.",
}
_FLAGS = {
    name: "--" + name.replace("_", "-")
    for name in (
        *("id", "text", "missing", "decimal", "sep", "encoding", "header", "skip", "sheet"),
        *("layer", "values", "positions", "decay", "ties", "power", "scale", "durbin", "logdet"),
        *("case_weights", "error_weights", "coords", "directions", "rotation", "region", "cov"),
        *("method", "draws", "chains", "tune", "target_accept", "alpha", "priors", "family"),
        *("threshold", "per_group", "covariance", "eigenvectors", "group_errors", "fixed"),
        *("trials", "errors", "weights", "order", "group_weights", "kind", "snap", "window"),
        *("effects", "absorb", "dynamic", "period_weights", "groups", "bandwidth", "horizon"),
        *("durbin_weights", "neighbours"),
    )
} | {"random_seed": "--seed"}
_QUOTED = r"""'[^']*'|"[^"]*\""""
_ARGUMENT = re.compile(
    rf"(?<![\w(`'\"-])({'|'.join(_FLAGS)})=(?:\[({_QUOTED}|[^]]*)\]|({_QUOTED}|[-\w]+(?:\.\d+)?))?"
)


def in_flags(message: str) -> str:
    """Turn `missing=['n/a']` into `--missing 'n/a'`, and likewise for the other arguments."""

    def flag(found: re.Match[str]) -> str:
        value = found[2] or found[3] or ""
        if re.fullmatch(r"""(["'])[\w.,][\w.,-]*\1""", value) and value[1:-1] not in ".,":
            value = value[1:-1]
        # A value that starts with a dash would be taken for another flag.
        joint = "=" if value.strip("'\"").startswith("-") else " "
        return f"{_FLAGS[found[1]]}{joint}{value}".strip()

    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    return _ARGUMENT.sub(flag, message)


def say(message: str) -> None:
    """Print a message on standard error."""
    print(in_flags(message), file=sys.stderr, flush=True)
