"""Old and open workbooks, formulas, and rows of totals."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bayespar import InputError, SpatialWarning, read_table

pytest.importorskip("python_calamine")
xlwt = pytest.importorskip("xlwt")

ROWS = [["County table"], [], ["id", "pop", "rate"], ["01", 54571, 1.234], ["02", 915, None]]


def write_ods(path, rows):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        table = f'<table:table table:name="data">{rows}</table:table>'
        archive.writestr("content.xml", f"<office:spreadsheet>{table}</office:spreadsheet>")
    return path


def ods_cell(value):
    if value is None:
        return "<table:table-cell/>"
    if str(value).startswith("="):
        return f'<table:table-cell table:formula="of:{value}"/>'
    kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
    return f"<table:table-cell office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"


def save(path, rows):
    if path.suffix == ".ods":
        lines = (
            f"<table:table-row>{''.join(map(ods_cell, row))}</table:table-row>" for row in rows
        )
        return write_ods(path, "".join(lines))
    if path.suffix == ".csv":
        pd.DataFrame(rows).to_csv(path, header=False, index=False)
        return path
    if path.suffix == ".xls":
        book = xlwt.Workbook()
        book.add_sheet("notes").write(0, 0, "From the census")
        sheet = book.add_sheet("data")
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                sheet.write(i, j, value)
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_every_workbook_gives_the_same_table_and_line_numbers(tmp_path, suffix):
    path = save(tmp_path / f"t.{suffix}", ROWS)
    expected = pd.DataFrame({"id": ["01", "02"], "pop": [54571, 915], "rate": [1.234, np.nan]})
    pd.testing.assert_frame_equal(read_table(path), expected)
    assert list(read_table(path, id="id", header=3, skip=[4]).index) == ["02"]
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="cannot be read"):
        read_table(path)


def test_a_new_workbook_may_have_the_old_suffix(tmp_path):
    assert len(read_table(save(tmp_path / "t.xlsx", ROWS).rename(tmp_path / "t.xls"))) == 2


def test_text_cells_that_differ_do_not_become_one_number(tmp_path):
    path = save(tmp_path / "t.xlsx", [["code", "x"], ["1.10", "1.50"], ["1.1", "2.5"]])
    assert read_table(path).to_dict("list") == {"code": ["1.10", "1.1"], "x": [1.5, 2.5]}


def store_results(path, value, kind="n"):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    text = parts[sheet].replace("<v />", "<v/>").replace("<v></v>", "<v/>")
    parts[sheet] = text.replace("><f>", f' t="{kind}"><f>').replace("<v/>", f"<v>{value}</v>")
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("kind", ["xlsx", "ods", "zeros.xlsx"])
def test_a_formula_that_was_never_calculated_is_named(tmp_path, kind):
    path = save(tmp_path / f"t.{kind}", [["x", "y"], [1, 5], [], [2, "=A4*2"]])
    if kind == "zeros.xlsx":
        store_results(path, 0)
    with pytest.warns(SpatialWarning, match="formulas in B4 have no stored value"):
        np.testing.assert_array_equal(read_table(path)["y"], [5, np.nan])


@pytest.mark.parametrize(("value", "kind", "read"), [(4, "n", 4), ("", "str", np.nan)])
def test_a_calculated_formula_gives_its_value(tmp_path, value, kind, read):
    path = save(tmp_path / "t.xlsx", [["x", "y"], [1, 5], [2, "=A3*2"]])
    store_results(path, value, kind)
    np.testing.assert_array_equal(read_table(path)["y"], [5, read])


def test_repeated_cells_are_counted_before_they_are_built(tmp_path):
    row = '<table:table-row table:number-rows-repeated="1000000">{}</table:table-row>'
    cell = '<table:table-cell table:number-columns-repeated="1000" {}/>'
    full = row.format(cell.format('office:value-type="float" office:value="1"'))
    with pytest.raises(InputError, match="1,000,000,000 cells is over the limit"):
        read_table(write_ods(tmp_path / "t.ods", full))
    lines = "".join(f"<table:table-row>{ods_cell(v)}</table:table-row>" for v in ("x", 1))
    assert len(read_table(write_ods(tmp_path / "t.ods", lines + row.format(cell.format(""))))) == 1


UNITS = [["a", 10, 1.5], ["b", 25, 2.25], ["c", 7, 0.5]]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("label", ["Total", "TOTAL (3 areas)", "All counties"])
@pytest.mark.parametrize("at", [0, 3])
def test_a_row_that_is_a_total_and_says_so_is_left_out(tmp_path, suffix, label, at):
    rows, path = [*UNITS[:at], [label, 42, 4.25], *UNITS[at:]], tmp_path / f"t.{suffix}"
    if suffix == "parquet":
        pd.DataFrame(rows, columns=list("kxy")).to_parquet(path)
    else:
        save(path, [list("kxy"), *rows])
    with pytest.warns(SpatialWarning, match="left out"):
        assert read_table(path)["x"].to_dict() == {0: 10, 1: 25, 2: 7}


@pytest.mark.parametrize("row", [["Alabama", 42, 4.25], [None, 42, 4.25], ["Subtotal", 35, 3.75]])
def test_a_row_that_may_be_a_total_is_named_and_kept(tmp_path, row):
    path = save(tmp_path / "t.csv", [list("kxy"), *UNITS, row])
    with pytest.warns(SpatialWarning, match=r"line 5.*kept as a unit.*skip=\[5\]"):
        assert len(read_table(path)) == 4
    assert len(read_table(path, skip=[5])) == 3


def test_ordinary_rows_are_not_taken_for_totals(tmp_path):
    assert len(read_table(save(tmp_path / "t.csv", [list("xy"), [1, 1], [2, 2], [3, 3]]))) == 3
    rng = np.random.default_rng(0)
    for n in (12, 30, 200):
        columns = np.column_stack([rng.normal(size=(n, 100)), rng.integers(-5, 6, (n, 100))])
        pd.DataFrame(columns).add_prefix("x").to_parquet(tmp_path / "t.parquet")
        assert len(read_table(tmp_path / "t.parquet")) == n
