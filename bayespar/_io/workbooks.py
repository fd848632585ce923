"""A workbook's sheet as cells of text, so that they get the same checks as a CSV file's."""

import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bayespar._errors import examples, warn
from bayespar._io.cells import Cells
from bayespar._io.stored import optional_library, pick, reading
from bayespar._io.workbook_survey import Position, survey_ods, survey_xls, survey_xlsx

type Rows = Iterable[Sequence[object]]

_DECIMAL = re.compile(r"[-+\u2212]?[0-9]+[.,][0-9]+")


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

    has_formulas, awaits_calculation = survey_xlsx(file)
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
        _warn_of_formulas(file, unknown)
        return cells_of(_blanked(chosen.rows(), set(unknown)))


def _blanked(rows: Rows, unknown: set[Position]) -> Iterator[list[object]]:
    for line, row in enumerate(rows, 1):
        yield [None if (line, column) in unknown else cell for column, cell in enumerate(row, 1)]


def _warn_of_formulas(file: Path, unknown: list[Position]) -> None:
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
    unknown = {}
    if zipfile.is_zipfile(file):
        unknown = survey_ods(file)
    else:
        survey_xls(file)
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
        _warn_of_formulas(file, unknown.get(chosen.name, []))
        return cells_of(chosen.rows())
