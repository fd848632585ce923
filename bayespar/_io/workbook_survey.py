"""A first pass over a workbook's bytes, which counts it and finds its formulas.

The libraries fill in every cell up to the last one used, so a small file can claim gigabytes.
"""

import re
import struct
import zipfile
from itertools import pairwise
from pathlib import Path
from typing import IO
from xml.parsers import expat

from bayespar._io import limits
from bayespar._io.archives import chunks

type Position = tuple[int, int]

_SAVE_AS_CSV = "Save the sheet as CSV."
_CELL = re.compile(rb"<(?:\w+:)?c[ >/]")
# Only an address of three letters or eight digits can bring a sheet near a limit.
_FAR_COLUMN = re.compile(rb' r="([A-Z]{3})([0-9]+)"')
_FAR_ROW = re.compile(rb' r="([0-9]{8,30})"')
# The DIMENSIONS record of an .xls sheet: its first and last row, then its first and last column.
_DIMENSIONS = re.compile(rb"\x00\x02\x0e\x00(..\x00\x00..[\x00\x01]\x00.\x00.[\x00\x01])\0\0", re.S)


def survey_xlsx(file: Path) -> tuple[bool, bool]:
    """Count against the limits. Say if there are formulas, and if they await calculation."""
    has_formulas = awaits_calculation = False
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.check(size, limits.BYTES, "unpacked bytes", file.name, _SAVE_AS_CSV)
        for name in (name for name in archive.namelist() if name.endswith(".xml")):
            with archive.open(name) as stream:
                if "worksheets/" in name:
                    has_formulas |= _survey_sheet(file, stream)
                elif "workbook" in name:
                    flag = re.search(rb'fullCalcOnLoad="(1|true)"', stream.read(2**24))
                    awaits_calculation |= bool(flag)
    return has_formulas, awaits_calculation


def _survey_sheet(file: Path, stream: IO[bytes]) -> bool:
    """Count one sheet of an .xlsx file, and say if it has formulas."""
    from openpyxl.utils import column_index_from_string

    has_formulas, tail = False, b""
    rows = cells = in_one_row = 0
    for chunk in chunks(stream):
        started = chunk.count(b"<row") or chunk.count(b":row ")
        rows += started
        in_one_row = 0 if started else in_one_row + len(_CELL.findall(chunk))
        for (letters, row), after in pairwise([*_FAR_COLUMN.findall(chunk), (b"", b"")]):
            if after[1] != row or after[0] <= letters:
                cells += column_index_from_string(letters.decode())
        limits.check_units(max([rows, *map(int, _FAR_ROW.findall(chunk))]), file.name)
        limits.check_table(0, in_one_row, file.name)
        limits.check(cells, limits.CELLS, "cells", file.name, "Delete the unused columns.")
        chunk, tail = tail + chunk, chunk[-4:]
        has_formulas = has_formulas or b"</f>" in chunk or b":f>" in chunk
    return has_formulas


def survey_xls(file: Path) -> None:
    """Count the cells that the sheets of an .xls file declare."""
    cells = 0
    with file.open("rb") as stream:
        for chunk in chunks(stream):
            for record in _DIMENSIONS.findall(chunk):
                _, rows, _, columns = struct.unpack("<IIHH", record)
                cells += rows * columns
            limits.check(cells, limits.WORKBOOK_CELLS, "cells", file.name, _SAVE_AS_CSV)


def survey_ods(file: Path) -> dict[str, list[Position]]:
    """Count against the limits. Return, by sheet, the formulas that have no stored value."""
    survey = _OpenDocumentSurvey(file)
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.check_unpacked(size, file.name, _SAVE_AS_CSV)
        with archive.open("content.xml") as stream:
            survey.read(stream)
    return survey.unknown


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
                limits.check(cells, limits.WORKBOOK_CELLS, "cells", self.file.name, _SAVE_AS_CSV)
                self._add_characters(len(attributes.get("office:string-value", "")))
