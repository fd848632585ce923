"""Classic data sets, each a table indexed by id with its `Weights` in the same order.

They come by way of R's spData (CC0) and spdep. Each function names the source to cite.
"""

from pathlib import Path

import pandas as pd

from bayespar._errors import choose
from bayespar._weights import Weights, align

__all__ = ["boston", "columbus", "county_weights", "nc_sids", "used_cars", "wheat"]

_FOLDER = Path(__file__).parent / "data"


def _load(table: str, id: str, neighbours: str) -> tuple[pd.DataFrame, Weights]:
    data = pd.read_csv(_FOLDER / f"{table}.csv", index_col=id)
    return data, align(Weights.read(_FOLDER / f"{neighbours}.gal"), data.index)


def columbus(neighbours: str = "anselin") -> tuple[pd.DataFrame, Weights]:
    """Crime, income and house values in 49 neighbourhoods of Columbus, Ohio (Anselin 1988).

    The table is a GeoDataFrame indexed by NEIG. `neighbours="anselin"` is the list that published
    estimates use; `"polygons"` is spData's `col.gal.nb`, which differs by a few links.
    """
    import geopandas

    files = {"anselin": "columbus_anselin", "polygons": "columbus_polygon_neighbours"}
    choose("neighbours", neighbours, files)
    data, weights = _load("columbus", "NEIG", files[neighbours])
    shapes = pd.read_csv(_FOLDER / "columbus_polygons.csv", index_col="NEIG")["geometry"]
    geometry = geopandas.GeoSeries.from_wkt(shapes.loc[data.index])
    return geopandas.GeoDataFrame(data, geometry=geometry), weights


def used_cars() -> tuple[pd.DataFrame, Weights]:
    """Used car prices, and taxes and delivery charges on new cars, in 48 states (Hanna 1966)."""
    return _load("used_cars", "state", "used_cars")


def wheat() -> tuple[pd.DataFrame, Weights]:
    """Wheat yields on 20 rows of 25 plots (Mercer and Hall 1911), with rook neighbours.

    `lon` and `lat` are positions in the field, not degrees.
    """
    return pd.read_csv(_FOLDER / "wheat.csv"), Weights.grid(20, 25)


def boston() -> tuple[pd.DataFrame, Weights]:
    """House values in 506 tracts (Harrison and Rubinfeld 1978; Gilley and Pace 1996), by TRACT."""
    return _load("boston", "TRACT", "boston")


def nc_sids() -> tuple[pd.DataFrame, Weights]:
    """Sudden infant deaths in North Carolina's 100 counties (Cressie and Read 1985), by CNTY_ID."""
    return _load("nc_sids", "CNTY_ID", "nc_sids")


def county_weights() -> Weights:
    """Queen neighbours of the 3,107 US counties of Pace and Barry (1997), by FIPS code.

    Four counties are islands.
    """
    return Weights.read(_FOLDER / "counties_queen.gal")
