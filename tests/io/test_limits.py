"""Small files that would unfold past a limit are refused before a library builds them."""

import io
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bayespar import InputError, read_table
from bayespar._io import limits


@pytest.mark.parametrize("sep", [",", " "])
def test_a_very_wide_line_is_counted_wherever_it_is(tmp_path, sep):
    (tmp_path / "t.txt").write_text(f"x{sep}y\n" + f"1{sep}2\n" * 9 + f"ab{sep}" * 1_000_000)
    with pytest.raises(InputError, match="200,000 columns is over the limit"):
        read_table(tmp_path / "t.txt", sep=sep)


@pytest.mark.parametrize("start", ["POLYGON ((", "POLYGON ((\n"])
def test_separators_inside_a_long_quoted_cell_are_not_columns(tmp_path, start):
    shape = start + "a b," * 300_000 + "))"
    (tmp_path / "t.csv").write_text(f'x,shape\n1,"{shape}"\n')
    assert read_table(tmp_path / "t.csv", sep=",", text="shape")["shape"].tolist() == [shape]


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ([('<row r="2000000000"><c><v>1</v></c></row>', 1)], "2,000,000,000 units"),
        ([("<row>", 1), ("<c><v>1</v></c>", 300_000), ("</row>", 1)], "columns"),
        ([(f'<row><c r="XFD{row}"/></row>', 1) for row in range(1, 70_000)], "cells"),
    ],
    ids=["far row", "wide row", "far column"],
)
def test_a_sheets_extent_is_counted(tmp_path, monkeypatch, parts, words):
    rows, empty = "".join(part * times for part, times in parts), io.BytesIO()
    openpyxl.Workbook().save(empty)
    with zipfile.ZipFile(empty) as source, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as target:
        for name in source.namelist():
            sheet = f"<worksheet><sheetData>{rows}</sheetData></worksheet>"
            target.writestr(name, sheet if "sheet1" in name else source.read(name))
    monkeypatch.setattr(openpyxl, "load_workbook", pytest.fail)
    with pytest.raises(InputError, match=f"{words} is over the limit"):
        read_table(tmp_path / "t.xlsx")


def test_the_sheets_of_an_old_workbook_are_counted_together(tmp_path):
    pytest.importorskip("python_calamine")
    book = pytest.importorskip("xlwt").Workbook()
    for name in "ab":
        sheet = book.add_sheet(name)
        sheet.write(0, 0, "x")
        sheet.write(65_535, 255, 1)
    book.save(tmp_path / "t.xls")
    with pytest.raises(InputError, match=f"{2 * 65_536 * 256:,} cells is over the limit"):
        read_table(tmp_path / "t.xls")


def test_repeated_text_in_parquet_counts_at_its_full_size(tmp_path, monkeypatch):
    column = pa.DictionaryArray.from_arrays(np.zeros(10_000, np.int32), ["a" * 1000])
    pq.write_table(pa.table({"x": column}), tmp_path / "text.parquet", store_schema=False)
    pq.write_table(pa.table({"x": column}), tmp_path / "factor.parquet")
    monkeypatch.setattr(limits, "BYTES", 1_000_000)
    assert len(read_table(tmp_path / "factor.parquet")) == 10_000
    with pytest.raises(InputError, match="unpacked bytes is over the limit"):
        read_table(tmp_path / "text.parquet")
