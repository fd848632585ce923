"""Counting links before they are built, against the limits and the memory at hand."""

import sys
from pathlib import Path

from bayespar._errors import InputError
from bayespar._io import limits

# Peak use while a matrix is assembled and checked, several times what it finally holds.
_BYTES_PER_LINK = 40
_BYTES_PER_UNIT = 64
_ALWAYS_FITS = 200_000_000
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def memory_at_hand() -> int:
    """Return the bytes that this process could have, under any cap on it or its container."""
    import psutil

    room = psutil.virtual_memory().total
    if sys.platform == "linux":
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            room = min(room, cap - psutil.Process().memory_info().vms)
        if _CONTAINER_LIMIT.is_file() and (text := _CONTAINER_LIMIT.read_text().strip()).isdigit():
            room = min(room, int(text))
    return max(room, 0)


def fits(units: int, links: int, per_link: int = _BYTES_PER_LINK) -> bool:
    """Whether weights of this size are within the limits, and can be built here."""
    needed = _bytes(units, links, per_link)
    within = units <= limits.UNITS and links <= limits.LINKS
    return within and (needed <= _ALWAYS_FITS or needed <= memory_at_hand())


def check_size(
    units: int,
    links: int,
    source: str,
    remedy: str = "Use fewer neighbours.",
    per_link: int = _BYTES_PER_LINK,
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


def _bytes(units: int, links: int, per_link: int) -> int:
    return units * _BYTES_PER_UNIT + links * per_link
