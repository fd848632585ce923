"""Counting links before they are built, against the limits and the memory at hand."""

import sys
from pathlib import Path

import numpy as np

from bayespar._errors import InputError
from bayespar._io import limits

# Peak use while a matrix is assembled and checked, several times what it finally holds.
BYTES_PER_LINK = 40
_BYTES_PER_UNIT = 64
# The least that splitting text takes, besides two copies of the text itself.
_BYTES_PER_WORD = 30
_ALWAYS_FITS = 200_000_000
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def memory_at_hand() -> int:
    """Return the bytes that this process could have, under any cap on it or its container."""
    import psutil

    room = psutil.virtual_memory().total
    if sys.platform != "win32":
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            room = min(room, cap - psutil.Process().memory_info().vms)
        if _CONTAINER_LIMIT.is_file() and (text := _CONTAINER_LIMIT.read_text().strip()).isdigit():
            room = min(room, int(text))
    return max(room, 0)


def fits(units: int, links: int, per_link: int = BYTES_PER_LINK) -> bool:
    """Whether weights of this size are within the limits, and can be built here."""
    needed = _bytes(units, links, per_link)
    within = units <= limits.UNITS and links <= limits.LINKS
    return within and (needed <= _ALWAYS_FITS or needed <= memory_at_hand())


def check_size(
    units: int,
    links: int,
    source: str,
    remedy: str = "Use fewer neighbours.",
    per_link: int = BYTES_PER_LINK,
) -> None:
    """Refuse weights that are past a limit, or that memory could not hold."""
    limits.check_units(units, source)
    limits.check_links(links, source, remedy)
    if not fits(units, links, per_link):
        raise InputError(
            f"{source}: {units:,} units with {links:,} links need about "
            f"{_bytes(units, links, per_link) / 1e9:.1f} GB to build, which is over the limit of "
            f"{memory_at_hand() / 1e9:.1f} GB of memory. {remedy}"
        )


def check_text(file: Path) -> None:
    """Refuse a text file of more words than memory could hold, reading a little at a time."""
    size = file.stat().st_size
    most = 2 * size + _BYTES_PER_WORD * size // 2
    if most <= _ALWAYS_FITS or most <= (room := memory_at_hand()):
        return
    in_word = np.ones(256, bool)
    in_word[list(b" \t\r\n,;|")] = False
    needed = 2 * size
    with file.open("rb") as stream:
        while needed <= room and (chunk := stream.read(2**22)):
            inside = in_word[np.frombuffer(chunk, np.uint8)]
            needed += _BYTES_PER_WORD * int(np.count_nonzero(inside[1:] > inside[:-1]))
    if needed > room:
        raise too_large(file)


def too_large(file: Path) -> InputError:
    """Return the error for a file that memory cannot hold."""
    return InputError(
        f"{file.name}: reading its {file.stat().st_size / 1e6:,.0f} MB would go over the limit of "
        f"{memory_at_hand() / 1e9:.1f} GB of memory. Save fewer links, and no zeros, as a .gal or "
        ".mtx file does."
    )


def _bytes(units: int, links: int, per_link: int) -> int:
    return units * _BYTES_PER_UNIT + links * per_link
