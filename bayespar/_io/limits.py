"""Sizes well above real use, past which input is refused before it takes memory."""

from bayespar._errors import InputError

UNITS = 50_000_000
LINKS = 250_000_000
COLUMNS = 20_000
CELLS = 1_000_000_000
BYTES = 8_000_000_000
# A compressed stream is counted by unpacking it, which must not take more than seconds.
UNPACKED_BYTES = 1_000_000_000
# Every sheet of an .ods or .xls file is built whole, empty cells too, before any can be read.
WORKBOOK_CELLS = 20_000_000


def check(count: int, limit: int, what: str, source: object, remedy: str) -> None:
    """Refuse `count` of `what` when it passes the limit."""
    if count > limit:
        raise InputError(f"{source}: {count:,} {what} is over the limit of {limit:,}. {remedy}")


def check_units(count: int, source: object) -> None:
    """Refuse more units than `UNITS`."""
    check(count, UNITS, "units", source, "Check the number, or work on part of the region.")


def check_links(count: int, source: object, remedy: str = "Use fewer neighbours.") -> None:
    """Refuse more links than `LINKS`."""
    check(count, LINKS, "links", source, remedy)


def check_table(rows: int, columns: int, source: object) -> None:
    """Refuse more rows than `UNITS`, more columns than `COLUMNS` or more cells than `CELLS`."""
    check_units(rows, source)
    check(columns, COLUMNS, "columns", source, "Keep only the columns that the model needs.")
    check(rows * columns, CELLS, "cells", source, "Keep only the columns that the model needs.")


def check_unpacked(size: int, source: object, remedy: str) -> None:
    """Refuse compressed input that holds more than `UNPACKED_BYTES`."""
    check(size, min(UNPACKED_BYTES, BYTES), "unpacked bytes", source, remedy)
