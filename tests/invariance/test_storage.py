"""A result does not depend on how the table and the weights are stored."""

from dataclasses import replace
from decimal import Decimal
from functools import cache

import pandas as pd
import pytest

import bayespar as bp
from tests.invariance.models import cases
from tests.invariance.results import SAME_NUMBERS, assert_same, baseline, ignore_warnings, result_of
from tests.invariance.world import original

pytestmark = ignore_warnings


def narrow(column):
    if column.dtype.kind == "i":
        return pd.to_numeric(column, downcast="integer")
    return column.astype("float32" if column.dtype.kind == "f" else "category")


def nullable(column):
    return column.astype({"i": "UInt16", "f": "Float32"}.get(column.dtype.kind, "string"))


def arrow(column):
    name = {"i": "int16", "f": "float32"}.get(column.dtype.kind, "large_string")
    return column.astype(f"{name}[pyarrow]")


def objects(column):
    return column.map(Decimal, "ignore") if column.dtype.kind == "f" else column.astype(object)


def floats(column):
    return column.astype(float) if column.dtype.kind == "i" else column


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


@cases()
@pytest.mark.parametrize("store", [narrow, *slow(nullable, arrow, objects, floats)])
def test_storage_types(row, store):
    def stored(table):
        return pd.DataFrame({name: store(column) for name, column in table.items()})

    world = replace(original(), data=stored(original().data), new=stored(original().new))
    assert_same(result_of(row, world), baseline(row), SAME_NUMBERS)


def write_table(table, path):
    match path.suffix:
        case ".csv":
            table.to_csv(path, index=False, sep=";", decimal=",")
        case ".dta":
            table.set_index("unit").apply(narrow).to_stata(path)
        case ".parquet":
            table.set_index("unit").apply(narrow).to_parquet(path)
        case ".xlsx":
            table.to_excel(path, index=False)
        case ".sav":
            pytest.importorskip("pyreadstat").write_sav(table, path)
        case _:
            import geopandas

            points = geopandas.points_from_xy(table["east"], table["north"])
            geopandas.GeoDataFrame(table, geometry=points, crs=3857).to_file(path)


@pytest.fixture(scope="module")
def through_files(tmp_path_factory):
    @cache
    def read_back(formats):
        (table, links), folder = formats.split(), tmp_path_factory.mktemp("files")
        world, tables, given = original(), {}, {}
        for name in ("data", "new"):
            write_table(getattr(world, name).reset_index(), folder / f"{name}{table}")
            tables[name] = bp.read_table(folder / f"{name}{table}", id="unit")
        for kind in ("rows", "areas", "all"):
            world.weights(kind).write(folder / f"{kind}{links}")
            given[kind] = bp.Weights.read(folder / f"{kind}{links}")
        return replace(world, **tables, given=given)

    return read_back


@cases()
@pytest.mark.parametrize(
    "formats",
    [
        ".dta .gal",
        *slow(".csv .gwt", ".parquet .csv", ".xlsx .gal", ".sav .gwt", ".gpkg .gal", ".shp .gal"),
    ],
)
def test_file_formats(row, formats, through_files):
    assert_same(result_of(row, through_files(formats)), baseline(row), SAME_NUMBERS)
