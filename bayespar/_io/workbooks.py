"""A workbook's sheet as cells of text, so that they get the same checks as a CSV file's."""

import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO
from xml.parsers import expat

from bayespar._errors import examples, warn
from bayespar._io import limits
from bayespar._io.archives import chunks
from bayespar._io.cells import Cells
from bayespar._io.stored import optional_library, pick, reading

type Rows = Iterable[Sequence[object]]
type Position = tuple[int, int]

_DECIMAL = re.compile(r"[-+\u2212]?[0-9]+[.,][0-9]+")
_SAVE_AS_CSV = "Save the sheet as CSV."


@dataclass(frozen=True)
class _Sheet:
    name: str
    visible: bool
    rows: Callable[[], Rows]


def workbook(file: Path, sheet: str | None, decimal: str) -> tuple[Cells, set[str]]:
    """Return a sheet's cells, and those of its decimal numbers that were stored as text."""
    written: set[str] = set()

    def spell(value: object) -> str:
        if isinstance(value, str) and _DECIMAL.fullmatch(value.strip()):
            written.add(value.strip())
        if isinstance(value, float):
            return repr(value).removesuffix(".0").replace(".", decimal)
        return "" if value is None else str(value).removesuffix(" 00:00:00")

    def cells_of(rows: Rows) -> Cells:
        return Cells.from_rows(file, (list(map(spell, row)) for row in rows), multiline=False)

    with reading(file, "a workbook"):
        suffix = file.suffix.lower()
        # Many programs give the old suffix to a workbook of the new kind.
        new = suffix in (".xlsx", ".xlsm") or (suffix == ".xls" and zipfile.is_zipfile(file))
        return (_excel if new else _other)(file, sheet, cells_of), written


def _choose(file: Path, wanted: str | None, sheets: list[_Sheet]) -> _Sheet:
    def holds(sheet: _Sheet, test: Callable[[object], bool]) -> bool:
        return any(test(cell) for row in sheet.rows() for cell in row)

    shown = [sheet for sheet in sheets if sheet.visible or sheet.name == wanted]
    filled = [sheet for sheet in shown if holds(sheet, lambda cell: cell not in (None, ""))]
    if wanted is None and len(filled) > 1:
        numeric = [s for s in filled if holds(s, lambda cell: isinstance(cell, int | float))]
        # The other sheets are then notes.
        filled = numeric if len(numeric) == 1 else filled
    name = pick(file, "sheet", wanted, [sheet.name for sheet in filled])
    return next(sheet for sheet in filled if sheet.name == name)


def _excel(file: Path, wanted: str | None, cells_of: Callable[[Rows], Cells]) -> Cells:
    import openpyxl

    has_formulas, awaits_calculation = _survey_excel(file)
    load = partial(openpyxl.load_workbook, read_only=True)
    with file.open("rb") as stream, closing(load(stream, data_only=True)) as book:
        sheets = []
        for page in book.worksheets:
            # Some programs record a wrong size, which would cut the table short.
            page.reset_dimensions()
            rows = partial(page.iter_rows, values_only=True)
            sheets.append(_Sheet(page.title, page.sheet_state == "visible", rows))
        chosen = _choose(file, wanted, sheets)
        if not has_formulas:
            return cells_of(chosen.rows())
        with file.open("rb") as again, closing(load(again)) as formulas:
            formulas[chosen.name].reset_dimensions()
            results = {
                (formula.row, formula.column): (cell.value, cell.data_type)
                for line, row in zip(formulas[chosen.name], book[chosen.name], strict=True)
                for formula, cell in zip(line, row, strict=True)
                if formula.data_type == "f"
            }
        # Some programs store 0 for every formula, and leave the work to the next that opens it.
        zeros = awaits_calculation and all(value == 0 for value, _ in results.values())
        unknown = [at for at, result in results.items() if zeros or result == (None, "n")]
        _doubt_formulas(file, unknown)
        return cells_of(_blanked(chosen.rows(), set(unknown)))


def _survey_excel(file: Path) -> tuple[bool, bool]:
    """Count against the limits. Say if there are formulas, and if they await calculation."""
    has_formulas = awaits_calculation = False
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.check(size, limits.BYTES, "unpacked bytes", file.name, _SAVE_AS_CSV)
        for name in archive.namelist():
            if not name.endswith(".xml") or not ("worksheets/" in name or "workbook" in name):
                continue
            rows, tail = 0, b""
            with archive.open(name) as stream:
                for chunk in chunks(stream):
                    rows += chunk.count(b"<row")
                    limits.check_units(rows, file.name)
                    chunk, tail = tail + chunk, chunk[-32:]
                    has_formulas |= b"</f>" in chunk or b":f>" in chunk
                    awaits_calculation |= bool(re.search(rb'fullCalcOnLoad="(1|true)"', chunk))
    return has_formulas, awaits_calculation


def _blanked(rows: Rows, unknown: set[Position]) -> Iterator[list[object]]:
    for line, row in enumerate(rows, 1):
        yield [None if (line, column) in unknown else cell for column, cell in enumerate(row, 1)]


def _doubt_formulas(file: Path, unknown: list[Position]) -> None:
    from openpyxl.utils import get_column_letter

    if unknown:
        names = (f"{get_column_letter(column)}{line}" for line, column in unknown)
        warn(
            f"{file.name}: the formulas in {examples(names, len(unknown))} have no stored value, "
            "and were read as missing. Open the workbook in a spreadsheet, recalculate and save it."
        )


def _other(file: Path, wanted: str | None, cells_of: Callable[[Rows], Cells]) -> Cells:
    """Read an .xls or .ods workbook."""
    calamine = optional_library("python_calamine", "spreadsheets", file)
    survey = _OpenDocumentSurvey(file)
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.check_unpacked(size, file.name, _SAVE_AS_CSV)
            with archive.open("content.xml") as stream:
                survey.read(stream)
    with calamine.CalamineWorkbook.from_path(file) as book:

        def rows(name: str) -> Rows:
            return book.get_sheet_by_name(name).to_python(skip_empty_area=False)

        shown = calamine.SheetVisibleEnum.Visible
        sheets = [
            _Sheet(about.name, about.visible == shown, partial(rows, about.name))
            for about in book.sheets_metadata
            if about.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        chosen = _choose(file, wanted, sheets)
        _doubt_formulas(file, survey.unknown.get(chosen.name, []))
        return cells_of(chosen.rows())


class _OpenDocumentSurvey:
    """Count an .ods file's cells, which a few bytes can repeat a billion times.

    `unknown` lists, by sheet, the formulas that have no stored value.
    """

    def __init__(self, file: Path) -> None:
        self.file, self.sheet = file, ""
        self.unknown: dict[str, list[Position]] = {}
        self.line = self.lines = self.column = self.width = self.height = 0
        self.earlier_cells = self.copies = self.characters = 0

    def read(self, stream: IO[bytes]) -> None:
        """Go through the workbook's content."""
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._start
        parser.CharacterDataHandler = lambda text: self._add_characters(len(text))
        parser.ParseFile(stream)

    def _add_characters(self, count: int) -> None:
        self.characters += count * self.copies
        limits.check_unpacked(self.characters, self.file.name, _SAVE_AS_CSV)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self.sheet = attributes.get("table:name", "")
            self.earlier_cells += self.width * self.height
            self.line = self.lines = self.width = self.height = 0
        elif tag == "table:table-row":
            self.line, self.column = self.line + self.lines, 0
            self.lines = max(int(attributes.get("table:number-rows-repeated", 1)), 1)
        elif tag == "text:s":
            self._add_characters(max(int(attributes.get("text:c", 1)), 1))
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            repeats = max(int(attributes.get("table:number-columns-repeated", 1)), 1)
            self.column, self.copies = self.column + repeats, repeats * self.lines
            has_value = any(name.startswith("office:") and "value" in name for name in attributes)
            if "table:formula" in attributes and not has_value:
                self.unknown.setdefault(self.sheet, []).append((self.line + 1, self.column))
            if has_value or "table:formula" in attributes:
                self.width, self.height = max(self.width, self.column), self.line + self.lines
                cells = self.earlier_cells + self.width * self.height
                limits.check(cells, limits.ODS_CELLS, "cells", self.file.name, _SAVE_AS_CSV)
                self._add_characters(len(attributes.get("office:string-value", "")))
