"""Writing that leaves the old file or the new one, and never a part of either."""

import errno
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayespar._errors import InputError

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class WriteError(InputError, OSError):
    """The system refused to write a file, as it does when the disk is full."""


def write_error(path: str | os.PathLike[str], error: OSError, outcome: str) -> WriteError:
    """Return the system's refusal as a message that names the file, the outcome and a remedy."""
    cause = os.strerror(error.errno) if error.errno else str(error)
    remedy = "Free some space" if error.errno in _NO_SPACE else "Close any program that has it open"
    refusal = WriteError(f"Cannot write {path}: {cause}. {outcome} {remedy}, or write elsewhere.")
    refusal.errno = error.errno
    return refusal


def writable(path: str | os.PathLike[str]) -> Path:
    """Return the file that `path` stands for, refusing one that could not be written."""
    # Resolving makes a symbolic link keep pointing at the new content.
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {path}: the folder is read-only. Use another folder.")
    _require_closed(target)
    return target


def _require_closed(target: Path) -> None:
    """SQLite would replay the old GeoPackage's log over a new file of the same name."""
    if target.suffix.lower() != ".gpkg":
        return
    log, journal = Path(f"{target}-wal"), Path(f"{target}-journal")
    if log.exists() or (journal.exists() and journal.stat().st_size):
        raise InputError(
            f"Cannot write {target.name}: it is open in another program, or was not closed "
            f"properly, since {(log if log.exists() else journal).name} lies beside it. Close it "
            "there, or write to a new file."
        )


def flush_to_disk(file: Path) -> None:
    """Wait until the file is stored. Some file systems report a full disk only now."""
    with file.open("rb+") as written:
        os.fsync(written.fileno())


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` if the block ends without an exception.

    The yielded path does not exist yet and has the target's name, in a scratch folder beside
    the target. So writers that go by the suffix, or leave journals next to the file, just work.
    """
    target = writable(path)
    folder = target.parent / f".partial-{secrets.token_hex(8)}"
    temporary = folder / target.name
    try:
        # On Windows, `mkdtemp` makes a folder for its owner alone, and files moved out stay so.
        folder.mkdir()
        if target.exists() and not target.stat().st_mode & stat.S_IROTH:
            # A private file's next version must not be readable while it is written.
            folder.chmod(folder.stat().st_mode & ~(stat.S_IRWXG | stat.S_IRWXO))
        yield temporary
        flush_to_disk(temporary)
        _require_closed(target)
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        # When several files are written together, the one that failed has been named already.
        if isinstance(error, WriteError) and str(temporary) not in str(error):
            raise
        raise write_error(path, error, "Nothing was changed.") from None
    finally:
        shutil.rmtree(folder, ignore_errors=True)
