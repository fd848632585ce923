"""Plain data as a JSON document and a set of flat numeric arrays, and back.

Decoding builds only the kinds listed here, so a document cannot name a class or run code.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._design import Design, Grouping
from bayespar._design.context import Context
from bayespar._design.encoder import Encoder
from bayespar._design.groups import GroupTerm
from bayespar._design.instruments import Instruments
from bayespar._design.panel import Panel
from bayespar._errors import InputError
from bayespar._estimate.result import Estimate
from bayespar._spec.prior import Composed, Prior, as_prior
from bayespar._weights import Points, Stacked, Weights
from bayespar._weights.named import Named, each_of
from bayespar._weights.origins import UNKNOWN


@dataclass(frozen=True)
class Withheld(Encoder):
    """Part of a formula that came from a file, and has not been run."""

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        raise InputError(
            f"New data need {self.text!r} to be evaluated, and loading never runs code from a "
            "file. Read the model's formula, and if you trust it, load again with formula=."
            + (f" Give {', '.join(self.context)} in context= too." if self.context else "")
        )


_LATER = ("panel", "durbin_weights", "instruments")
"""Fields that a file holds only where they are used."""
_RECORDS = {
    kind.__name__: kind
    for kind in (Design, Grouping, GroupTerm, Instruments, Panel, Points, Estimate)
}


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return the JSON form of a value, adding its arrays to `arrays`."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"kind": "float", "text": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, np.ndarray):
        return _encode_array(value, arrays)
    kind, parts = _parts(value)
    return {"kind": kind} | {name: encode(part, arrays) for name, part in parts.items()}


def _encode_array(array: np.ndarray, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    flat, dtype = array.ravel(), array.dtype.name
    if array.dtype.kind not in "biufmM":
        items = [encode(item, arrays) for item in flat.tolist()]
        flat, dtype = to_bytes(items), "json"
    elif array.dtype.kind in "bmM":
        flat = flat.astype(np.int8 if array.dtype.kind == "b" else np.int64)
    # NetCDF takes a dimension of length zero to be unlimited.
    name = f"array_{len(arrays)}" if flat.size else None
    if name:
        arrays[name] = flat
    return {"kind": "array", "variable": name, "dtype": dtype, "shape": list(array.shape)}


def to_bytes(document: Any) -> np.ndarray:
    """A JSON document as an array of ASCII codes."""
    return np.frombuffer(json.dumps(document, allow_nan=False).encode(), np.uint8)


def _parts(value: Any) -> tuple[str, dict[str, Any]]:
    if isinstance(value, Encoder):
        parts: dict[str, Any] = {"text": value.text, "names": value.names, "terms": value.terms}
        return "Encoder", parts | ({"context": value.context.plain()} if value.context else {})
    if type(value) in _RECORDS.values():
        parts = {f.name: getattr(value, f.name) for f in fields(value)}
        return type(value).__name__, {n: v for n, v in parts.items() if n not in _LATER or v}
    if isinstance(value, tuple):
        return "tuple", {"items": list(value)}
    if isinstance(value, Mapping):
        return "dict", {"keys": list(value), "values": list(value.values())}
    if isinstance(value, Named):
        return "Named", {"parts": value.parts}
    if isinstance(value, Stacked):
        return "Stacked", {n: getattr(value, n) for n in ("blocks", "which", "places", "ids")}
    if isinstance(value, Weights):
        ids = None if value.positional else value.ids
        return "Weights", {"links": value.sparse, "ids": ids, "origin": value._origin}
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        return "csr", {n: getattr(matrix, n) for n in ("data", "indices", "indptr", "shape")}
    if isinstance(value, Prior) or hasattr(value, "owner"):
        if isinstance(prior := as_prior(value), Composed):
            raise InputError(
                f"The prior {prior} cannot be saved, since a file holds a prior as a name and "
                "numbers, never as code. Use one that bayespar.Prior can name, or save the "
                "estimates with pandas and a posterior with to_netcdf."
            )
        return "Prior", {"family": prior.family, "parameters": prior.parameters}
    return _pandas_parts(value)


def _pandas_parts(value: Any) -> tuple[str, dict[str, Any]]:
    if value is pd.NA or value is pd.NaT:
        return "missing", {}
    if isinstance(value, pd.DataFrame):
        return "DataFrame", {
            "index": value.index,
            "columns": value.columns,
            "values": [column.array for _, column in value.items()],
            "geometry": getattr(value, "active_geometry_name", None),
        }
    if isinstance(value, pd.Series):
        return "Series", {"index": value.index, "values": value.array, "name": value.name}
    if isinstance(value, pd.MultiIndex):
        return "MultiIndex", {"levels": [value.get_level_values(k) for k in range(value.nlevels)]}
    if isinstance(value, pd.Index):
        return "Index", {"values": value.array, "name": value.name}
    if isinstance(value, pd.Categorical):
        return "Categorical", {n: getattr(value, n) for n in ("codes", "categories", "ordered")}
    if isinstance(value, pd.arrays.IntervalArray):
        return "intervals", {n: getattr(value, n) for n in ("left", "right", "closed")}
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _column_parts(value)
    if hasattr(value, "isoformat") and hasattr(value, "year"):
        return "datetime" if hasattr(value, "hour") else "date", {"text": value.isoformat()}
    raise InputError(
        f"A value of type {type(value).__name__} cannot be saved. Convert the ids and columns to "
        "numbers, text or dates, and fit again."
    )


def _column_parts(column: Any) -> tuple[str, dict[str, Any]]:
    if column.dtype.name == "geometry":
        import shapely

        shapes = [shape or b"" for shape in shapely.to_wkb(np.asarray(column))]
        return "geometry", {
            "wkb": np.frombuffer(b"".join(shapes), np.uint8),
            "ends": np.cumsum([len(shape) for shape in shapes]),
            "crs": None if column.crs is None else column.crs.to_wkt(),
        }
    if isinstance(column.dtype, pd.PeriodDtype):
        return "column", {"values": np.asarray(column.astype(str)), "dtype": str(column.dtype)}
    # NumPy would turn whole numbers with a gap into floats.
    gaps = getattr(column.dtype, "na_value", None) is pd.NA and column.isna().any()
    values = np.asarray(column, object if gaps else None)
    return "column", {"values": values, "dtype": str(column.dtype)}


def decode(node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The inverse of `encode`. Encoders come back `Withheld`."""
    if isinstance(node, list):
        return [decode(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    parts = {name: decode(part, arrays) for name, part in node.items()}
    kind = parts.pop("kind")
    return _array(arrays, **parts) if kind == "array" else _BUILDERS[kind](**parts)


def _array(
    arrays: Mapping[str, np.ndarray], variable: str | None, dtype: str, shape: list[int]
) -> np.ndarray:
    flat = np.zeros(0) if variable is None else arrays[variable]
    if dtype == "json":
        items = decode(json.loads(flat.tobytes()), arrays)
        return np.fromiter(items, object, len(items)).reshape(shape)
    if np.dtype(dtype).kind not in "biufmM":
        raise ValueError(f"an array has the type {dtype}")
    return flat.astype(dtype).reshape(shape)


def _csr(data: Any, indices: Any, indptr: Any, shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array((data, indices, indptr), shape=shape)
    # SciPy's compiled code trusts the indices.
    matrix.check_format(full_check=True)
    return matrix


def _stacked(
    blocks: tuple[Weights | None, ...], which: tuple[int, ...], places: tuple, ids: pd.Index
) -> Stacked:
    # SciPy's compiled code trusts the indices.
    sizes = (
        block is None or block.n == len(rows)
        for block, rows in zip((blocks[j] for j in which), places, strict=True)
    )
    if not (all(sizes) and np.array_equal(np.sort(np.concatenate(places)), np.arange(len(ids)))):
        raise ValueError("the periods do not share out the rows")
    return Stacked(blocks, which, places, ids)


def _named(parts: dict[str, Weights]) -> Weights:
    if len({part.n for part in parts.values()}) != 1:
        raise ValueError("the weights are of different units")
    return each_of(parts)


def _frame(index: pd.Index, columns: pd.Index, values: list[Any], geometry: Any) -> pd.DataFrame:
    series = {k: pd.Series(v, dtype=v.dtype) for k, v in enumerate(values)}
    frame = pd.DataFrame(series, range(len(index))).set_axis(index).set_axis(columns, axis=1)
    if geometry is None:
        return frame
    import geopandas

    return geopandas.GeoDataFrame(frame, geometry=geometry)


def _geometry(wkb: np.ndarray, ends: np.ndarray, crs: str | None) -> Any:
    import geopandas
    import pyproj

    shapes = [part.tobytes() or None for part in np.split(wkb, ends[:-1])]
    return geopandas.array.from_wkb(shapes, crs=crs and pyproj.CRS.from_wkt(crs))


def _column(values: np.ndarray, dtype: str) -> Any:
    return values if values.dtype.name == dtype else pd.array(values, dtype=dtype)


_BUILDERS: dict[str, Callable[..., Any]] = _RECORDS | {
    "float": lambda text: float(text),
    "missing": lambda: pd.NA,
    "datetime": lambda text: pd.Timestamp(text),
    "date": lambda text: pd.Timestamp(text).date(),
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "csr": _csr,
    "Weights": lambda links, ids, origin=UNKNOWN: Weights._adopt(links, ids, str(origin)),
    "Stacked": _stacked,
    "Named": _named,
    "Prior": lambda family, parameters: Prior(family, **parameters),
    "Encoder": lambda text, names, terms, context=None: Withheld(
        text, None, names, terms, Context(context)
    ),
    "DataFrame": _frame,
    "Series": lambda index, values, name: pd.Series(values, index, values.dtype, name),
    "MultiIndex": lambda levels: pd.MultiIndex.from_arrays(levels),
    "Index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "Categorical": pd.Categorical.from_codes,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "geometry": _geometry,
    "column": _column,
}
