"""Writing that leaves the old file or the new one, and never a part of either."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayespar._errors import InputError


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
    return target


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` if the block ends without an exception.

    The yielded path does not exist yet and has the target's name, in a scratch folder beside
    the target. So writers that go by the suffix, or leave journals next to the file, just work.
    """
    target = writable(path)
    try:
        folder = tempfile.mkdtemp(prefix=".partial-", dir=target.parent)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Use another folder.") from None
    try:
        temporary = Path(folder) / target.name
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
