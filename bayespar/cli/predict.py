"""`bayespar predict`: the fitted units, changed ones or new ones, from a saved result."""

from argparse import Namespace
from contextlib import suppress
from typing import Any

import pandas as pd

from bayespar._errors import InputError, warn
from bayespar._io import write_table
from bayespar._io.names import NoColumnError
from bayespar._models.model import Model
from bayespar._report.findings import has_rates, with_levels
from bayespar._report.tables import as_text
from bayespar._weights import Weights, align
from bayespar._weights.ids import match
from bayespar._weights.named import Named
from bayespar.cli import inputs
from bayespar.cli.flags import flag, given, refuse_flags
from bayespar.cli.messages import say
from bayespar.cli.models import load_saved, provide_formula
from bayespar.cli.outputs import Answer, require_shapes, with_shapes
from bayespar.cli.panels import read_long
from bayespar.cli.rules import build_weights, kind_of, kinds_of
from bayespar.cli.table import READING, provide, read_data

_SHOWN = 20


def run(args: Namespace) -> Answer:
    sources = inputs.weights_sources(args, ("weights", "error_weights", "durbin_weights"))
    kinds = kinds_of(args, sources)
    refuse_flags(args, ("add_islands", "subset"), "does not apply to predict. Leave it out")
    if args.data is None:
        flags = (
            *READING,
            *(key.partition(":")[0] for key in sources),
            "id",
            "coords",
            "case_weights",
        )
        refuse_flags(args, flags, "needs a table of new units after the saved file")
    model, result = load_saved(args.saved, args.formula)
    if not has_rates(model):
        refuse_flags(args, ("threshold",), "is for counts and binary responses. Leave it out")
    data = None if args.data is None else _rows(args, model)
    places = model._design.frame if data is None or args.kind == "change" else data
    if (panel := model._design.panel) is not None and places is data:
        places = model._design.read_rows(data, None)[0]
    require_shapes(args.output, places)

    options = given(args, ("kind", "case_weights", "threshold"))
    links = {}
    for key, source in sources.items():
        name, fitted = key.partition(":")[0], _fitted_weights(args, model, key)
        if kinds[key] != "file" and panel is not None:
            raise InputError(
                f"Later periods keep the fitted weights. Leave {flag(name)} out, or give "
                "it a file of the later periods' links."
            )
        if kinds[key] != "file":
            links[key] = _extended(args, source, model._design.frame, fitted, data)
            continue
        links[key] = inputs.both_ways(args, inputs.read_weights(args, source))
        if links[key].positional:
            warn(f"{source} is matched by position: the fitted units, then the new rows.")
    options |= inputs.by_flag(links)
    if args.coords and model._spec.options.coords not in (None, args.coords):
        options["coords"] = tuple(args.coords)
    table = model.predict(result, data, alpha=args.alpha, **options)

    files = {}
    if args.output:
        units = with_shapes(with_levels(table, model, places), places, args.output)
        files[args.output] = lambda path: write_table(units, path)
    # With a file to hold them all, a few rows are enough to see that it worked.
    shown = table.head(_SHOWN) if args.output else table
    text = f"{as_text(shown)}\n\nThe intervals cover {100 - 100 * args.alpha:g}%."
    if len(shown) < len(table):
        text += f" All {len(table):,} rows are in {args.output}."
    if "mspe" in table.attrs:
        text += f" The mean squared error is {table.attrs['mspe']:.6g}."
    record = {"alpha": args.alpha, "mspe": table.attrs.get("mspe"), "predictions": table}
    return Answer(text, record, files)


def _fitted_weights(args: Namespace, model: Model, key: str) -> Weights:
    """The saved matrix that a key of `weights_sources` stands for."""
    name, _, part = key.partition(":")
    fitted = getattr(model._spec.options if name == "error_weights" else model._design, name)
    if fitted is None and name == "weights" and model.weights is not None:
        raise InputError(
            "The saved weights link areas, and a new row takes the effect of its own. Leave "
            "--weights out. To predict in a new area, fit with weights that include it."
        )
    if fitted is None:
        raise InputError(f"The saved model has no {flag(name)}. Leave it out.")
    if not isinstance(fitted, Named):
        if part:
            raise InputError(f"The saved model has one matrix. Give {flag(name)} once.")
        return fitted
    if not part or set(getattr(args, name)) != set(fitted.parts):
        each = " ".join(f"{flag(name)} {own}=W" for own in fitted.parts)
        raise InputError(f"The saved model has several matrices. Give each by name: {each}.")
    return fitted.parts[part]


def _rows(args: Namespace, model: Any) -> pd.DataFrame:
    """The table, with ids that cannot be taken for those of fitted units by accident."""
    design, key = model._design, model._design.ids.name
    args.formula, args.trials = design.formula, str(model._spec.options.trials)
    if (panel := design.panel) is None:
        data = read_data(args, args.data, None if key is None else str(key), design.ids)
    else:
        args.id, args.time = args.id or panel.units.name, panel.periods.name
        data = read_long(args, args.data)
        data[panel.units.name] = data[args.id]
    provide_formula(data, design.formula)
    own = [getattr(model._spec.options, name) for name in ("trials", "order")]
    own += model._spec.options.absorb
    for name in (*own, *(model._spec.options.coords or ()), args.case_weights):
        if isinstance(name, str):
            # The model says so if it needs one that is absent.
            with suppress(NoColumnError):
                provide(data, name)
    if panel is not None or data.index.name is not None:
        return data
    count = len(design.ids) + len(design.dropped)
    if key is not None or design.ids.dtype.kind not in "iu":
        raise InputError("The model's units have ids. Name the table's id column with --id.")
    if args.kind != "change":
        first = int(design.ids.append(design.dropped).max()) + 1
        say(f"The rows have no ids, so they are taken as new units, numbered from {first}.")
        return data.set_axis(range(first, first + len(data)))
    if len(data) != count:
        raise InputError(
            f"Without ids, --kind change needs all {count:,} rows in their fitted order, and the "
            f"table has {len(data):,}. Give them all, or fit and predict with --id."
        )
    return data.drop(design.dropped)


def _require_same(made: Weights, fitted: Weights, source: str, remedy: str) -> None:
    if abs(align(made, fitted.ids).sparse - fitted.sparse).max() > 1e-9 * fitted.sparse.max():
        raise InputError(
            f"On the fitted units, {source} does not give the model's own weights. Repeat the "
            f"weights' flags of the fit. Or: {remedy}"
        )


def _extended(args: Namespace, source: str, old: Any, fitted: Weights, data: Any) -> Weights:
    """A rule applied to old and new units together, if it gives the fitted weights on the old."""
    remedy = "Give --weights a file that covers the old and the new units."
    if kind_of(source) == "block":
        if (match(data.index, old.index) < 0).any():
            raise InputError(
                "The saved model does not keep the groups of its weights. Give a table of the "
                f"fitted and the new rows together, with --id. Or: {remedy}"
            )
        made = build_weights(args, source, data)
        _require_same(made.subset(fitted.ids), fitted, source, remedy)
        return made
    if not getattr(old, "active_geometry_name", None):
        raise InputError(f"The saved model has no places for its units. {remedy}")
    if not getattr(data, "active_geometry_name", None):
        raise InputError("The new units' places are needed. Name two columns with --coords X,Y.")
    import geopandas

    plain = Namespace(**vars(args) | {"coords": None})
    dated = kind_of(source) == "earlier"
    if dated and (match(data.index, old.index) < 0).any():
        raise InputError(
            "The saved model does not keep the times of its weights. Give a table of the fitted "
            f"and the new rows together, with --id. Or: {remedy}"
        )

    def apply(shapes: Any) -> Weights:
        frame = geopandas.GeoDataFrame(geometry=shapes)
        if dated:
            frame[args.times] = data[provide(data, args.times)].array[
                match(data.index, frame.index)
            ]
        return inputs.both_ways(args, build_weights(plain, source, frame))

    _require_same(apply(old.geometry), fitted, source, remedy)
    new = data.geometry[match(old.index, data.index) < 0]
    if old.crs is not None and new.crs is not None:
        new = new.to_crs(old.crs)
    both = [*old.geometry, *new]
    return apply(geopandas.GeoSeries(both, old.index.append(new.index), crs=old.crs))
