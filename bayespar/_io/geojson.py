"""GeoJSON, with each property as the file types it.

GDAL is not used: it turns the text "1.10" into a number, renumbers ids and skips faulty features.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespar._errors import InputError, warn
from bayespar._io import limits
from bayespar._io.archives import chunks
from bayespar._io.names import is_named
from bayespar._io.stored import pick, reading
from bayespar._io.text import read_text

if TYPE_CHECKING:
    from pyproj import CRS
    from shapely import Geometry

type Members = dict[str, Any]

_BETWEEN_DOCUMENTS = re.compile(r"[\s\x1e]*")
_CRS_NAME = re.compile(r"(?i)urn:[-\w:.,]+|\w+:\w+|\+proj=[-+\w\s=.,]+")
_CODE_IN_ADDRESS = re.compile(r"(?i)\b(EPSG|ESRI)\b.*?[:/#](\d+)(?:/[a-z]\w*)?/?$")
_DATE = r"\d{4}[-/]\d\d[-/]\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d(?::?\d\d)?)?)?"


def geojson(file: Path, layer: str | None, encoding: str | None, id: str | None) -> pd.DataFrame:
    """Read a collection of features, or a sequence of them. Their own ids are the column `id`."""
    import geopandas

    with reading(file, "GeoJSON"):
        with file.open("rb") as stream:
            for count in accumulate(chunk.count(b'"Feature"') for chunk in chunks(stream)):
                limits.check_units(count, file.name)
        collection = _collection(list(_documents(read_text(file, encoding).decode())))
        pick(file, "layer", layer, [str(collection.get("name") or file.stem)])
        features = collection["features"]
        shapes = [_shape(file, number, feature) for number, feature in enumerate(features, 1)]
        rows = [feature.get("properties") or {} for feature in features]
        names = list(dict.fromkeys(name for row in rows for name in row))
        limits.check_table(len(rows), len(names), file.name)
        columns = {name: _column([row.get(name) for row in rows]) for name in names}
        ids = [feature.get("id") for feature in features]
        # Whole numbers there are mostly row numbers, so they come only on request.
        wanted = is_named("id", id) or any(isinstance(value, str) for value in ids)
        own = any(is_named(name, "id") for name in names)
        if wanted and not own and any(value is not None for value in ids):
            columns = {"id": _column(ids), **columns}
        if "geometry" in columns:
            columns["geometry_"] = columns.pop("geometry")
        places = geopandas.GeoSeries(shapes)
        crs = _crs(file, collection.get("crs"), places.total_bounds if any(shapes) else np.zeros(4))
        return geopandas.GeoDataFrame(columns, geometry=places, crs=crs)


def _documents(text: str) -> Iterator[Members]:
    decoder, at = json.JSONDecoder(object_pairs_hook=_members, strict=False), 0
    while (gap := _BETWEEN_DOCUMENTS.match(text, at)) and gap.end() < len(text):
        document, at = decoder.raw_decode(text, gap.end())
        yield document


def _members(pairs: list[tuple[str, object]]) -> Members:
    members = dict(pairs)
    if len(members) < len(pairs):
        for name, value in pairs:
            if members[name] != value:
                raise ValueError(f"the name {name!r} is repeated in one object, with two values")
    return members


def _kind(item: object) -> str:
    return str(item.get("type")).strip().lower() if isinstance(item, dict) else ""


def _collection(documents: list[Members]) -> Members:
    if len(documents) == 1 and isinstance(documents[0], list):
        documents = documents[0]
    kinds = set(map(_kind, documents))
    if "feature" in kinds and "featurecollection" not in kinds:
        return {"features": documents, "crs": documents[0].get("crs")}
    if kinds == {"topology"}:
        raise ValueError("it is TopoJSON, which must first be converted to GeoJSON")
    if kinds != {"featurecollection"} or len(documents) > 1:
        raise ValueError("it is not one FeatureCollection")
    if not isinstance(documents[0].get("features"), list):
        raise ValueError("it has no list of features")
    return documents[0]


def _shape(file: Path, number: int, feature: Members) -> "Geometry | None":
    from shapely.errors import ShapelyError
    from shapely.geometry import shape

    if not isinstance(feature, dict) or not {"geometry", "properties"} & feature.keys():
        raise InputError(
            f"{file.name}, feature {number}: it has no geometry and no properties. Correct it."
        )
    try:
        return shape(feature["geometry"]) if feature.get("geometry") else None
    except (ShapelyError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{file.name}, feature {number}: its geometry cannot be read ({error!s:.100}). "
            "Correct it, or set it to null."
        ) from None


def _column(values: list[object]) -> pd.Series:
    kinds = set(map(type, values)) - {type(None)}
    column = pd.Series(values, dtype=object)
    if kinds == {str}:
        return _dates(column.astype("str"))
    if kinds == {int}:
        with suppress(OverflowError):
            whole = column.astype("Int64")
            if not whole.hasnans:
                return whole.astype(np.int64)
            return whole if whole.abs().max() > 2**53 else whole.astype(float)
        return column.map(str, na_action="ignore").astype("str")
    if kinds == {bool} and not column.hasnans:
        return column.astype(bool)
    return column.astype(float) if kinds <= {bool, int, float} else column


def _dates(text: pd.Series) -> pd.Series:
    """JSON has no type for dates, so every program writes them as text in this form."""
    if text.dropna().str.fullmatch(_DATE).all():
        for utc in (False, True):
            with suppress(ValueError):
                return pd.to_datetime(text, format="ISO8601", utc=utc)
    return text


def _crs(file: Path, member: Members | None, bounds: np.ndarray) -> "CRS | None":
    """The system that the file names, or else longitude and latitude, as the standard says."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    if not member:
        if not (np.abs(bounds) > [361, 91, 361, 91]).any():
            return CRS.from_epsg(4326)
        warn(
            f"{file.name} names no coordinate system, and its coordinates cannot be degrees, so "
            "they are taken as planar. Check that x comes before y."
        )
        return None
    about = member.get("properties") or {} if isinstance(member, dict) else {"name": member}
    link = about.get("href") or about.get("url")
    name = str(link or about.get("name") or about.get("urn") or f"EPSG:{about.get('code')}").strip()
    with suppress(CRSError):
        if "[" in name:
            return CRS.from_wkt(name)
        if name.upper().endswith(("CRS84", "CRS:84")):
            return CRS.from_epsg(4326)
        if _CRS_NAME.fullmatch(name):
            return CRS.from_user_input(name)
    with suppress(CRSError):
        if found := _CODE_IN_ADDRESS.search(name):
            return CRS.from_authority(found[1].upper(), found[2])
    if link:
        raise ValueError("its coordinate system refers to outside resources")
    raise InputError(
        f"{file.name} has the unknown coordinate system {name!r:.60}. Write its crs as a name "
        "such as EPSG:27700, or remove it if the coordinates are degrees."
    )
