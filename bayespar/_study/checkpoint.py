"""A study's finished replications on disk: a header, then one line of JSON for each.

Lines are only ever appended, and each carries a checksum. So a kill can spoil no more than the
line being written, and that replication is run again.
"""

import hashlib
import json
import os
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespar import __version__
from bayespar._areas import formula_terms
from bayespar._design.calls import term_calls
from bayespar._design.encoder import Encoder
from bayespar._errors import InputError, warn
from bayespar._io.atomic import atomic_path, write_error
from bayespar._progress import notice
from bayespar._spec.prior import Composed, Prior, as_prior
from bayespar._storage.v1 import released_options
from bayespar._study.replication import Outcome, Plan
from bayespar._weights import Weights
from bayespar._weights.named import Named

_FORMAT = "bayespar study 1"
_VERSION = "version of bayespar"
_SYNC_SECONDS = 5.0
_HEADER_BYTES = 4096


def _pieces(value: Any) -> Iterator[bytes]:
    """Bytes that depend on a value's content alone, which those of a pickle do not."""
    if isinstance(value, Named):
        value = list(value.parts.items())
    elif isinstance(value, Weights):
        links = value.sparse
        value = [links.indptr, links.indices, links.data, value.ids]
    elif isinstance(value, pd.Index | pd.Series | pd.DataFrame):
        value = value.to_numpy()
    elif isinstance(value, Encoder):
        value = value.text
    elif isinstance(value, Prior) or hasattr(value, "owner"):
        prior = as_prior(value)
        value = repr(prior) if isinstance(prior, Composed) else [prior.family, prior._values]
    if is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    elif isinstance(value, Mapping):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, np.ndarray):
        yield str(value.shape).encode()
        numeric = value.dtype.kind in "biuf"
        yield value.astype("<f8").tobytes() if numeric else repr(value.tolist()).encode()
    elif isinstance(value, list | tuple):
        yield f"[{len(value)}".encode()
        for part in value:
            yield from _pieces(part)
    else:
        yield f"{value!r};".encode()


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(piece)
    return digest.hexdigest()


def _describe(model: Any) -> list[Any]:
    """All that defines a model, less the values of the response, which a study replaces."""
    design = model._design
    own = [design.names, design.ids, design.x, design.offset, design.case_weights, design.groups]
    shape = [np.isnan(design.y), design.weights, design.scale]
    terms = [(name, term.codes, term.levels) for name, term in formula_terms(model._spec).items()]
    spec, name = model._spec, type(model).__name__
    calls = (call for call in term_calls(design.formula) if "=" in call.text)
    more: list[object] = [(call.text, formula_terms(spec)[call.name].z) for call in calls]
    more += [spec.bounds] if spec.options.censored else []
    more += [own.codes for own in spec.absorbed.classes] if spec.absorbed else []
    # Absorbed effects and the first responses are those of the data, and shape what is drawn.
    more += [design.y, design.panel.initial] if design.panel and design.dynamic else []
    return [name, released_options(name, spec.options), *own, *shape, *terms, *more]


def _header(plan: Plan) -> dict[str, Any]:
    candidates = [(label, _describe(c.model), c.options) for label, c in plan.candidates.items()]
    return {
        "format": _FORMAT,
        _VERSION: __version__,
        "random_seed": plan.seed,
        "generating model": _digest(_describe(plan.generator)),
        # A bootstrap's parameters are estimates, whose last digits differ between machines.
        "set of parameters": _digest([f"{value:.9e}" for value in plan.params]),
        "set of models": _digest(candidates),
    }


def _line(replication: int, outcomes: list[Outcome]) -> bytes:
    body = json.dumps([replication, outcomes]).encode()
    return b"%08x %s\n" % (zlib.crc32(body), body)


class Checkpoint:
    """The file of one study. `seed` is that of the study in it, or None if there is none yet."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint={path!r} must be the path of a file.")
        self.path = Path(path).expanduser()
        self._found: dict[str, Any] = {}
        if self.path.is_file() and self.path.stat().st_size:
            try:
                with self._open("rb") as file:
                    self._found = json.loads(file.readline(_HEADER_BYTES))
                valid = self._found["format"] == _FORMAT and int(self._found["random_seed"]) >= 0
            except InputError:
                raise
            except (ValueError, KeyError, TypeError, RecursionError):
                valid = False
            if not valid:
                raise InputError(
                    f"{self.path} is not the checkpoint of a study, and was left as it is. "
                    "Give another path."
                )
        self.seed = int(self._found["random_seed"]) if self._found else None

    def _open(self, mode: str, buffering: int = -1) -> Any:
        try:
            return self.path.open(mode, buffering)
        except OSError as error:
            raise InputError(
                f"Cannot use {self.path}: {error.strerror}. Give another path."
            ) from None

    def resume(self, plan: Plan) -> dict[int, list[Outcome]]:
        """The replications that are finished. A new file is started; another study's is refused."""
        header = _header(plan)
        if not self._found:
            with atomic_path(self.path) as temporary:
                temporary.write_text(json.dumps(header) + "\n")
            return {}
        del header[_VERSION]
        if changed := [name for name in header if self._found.get(name) != header[name]]:
            raise InputError(
                f"{self.path} belongs to a study with a different {' and '.join(changed)}. "
                "Give another path, or delete the file to start again."
            )
        if (version := self._found.get(_VERSION)) != __version__:
            warn(
                f"{self.path} was started by bayespar {version}, and this is {__version__}. Its "
                "replications are kept. To run them all with this version, give another path."
            )
        finished, spoilt = {}, 0
        with self._open("rb") as file:
            file.readline()
            for line in file:
                checksum, _, body = line.strip().partition(b" ")
                if body and checksum == b"%08x" % zlib.crc32(body):
                    replication, outcomes = json.loads(body)
                    finished[replication] = [Outcome(*outcome) for outcome in outcomes]
                elif checksum:
                    spoilt += 1
        if spoilt:
            notice(f"{self.path}: skipped {spoilt:,} damaged lines. What is missing is run again.")
        return finished

    @contextmanager
    def appending(self) -> Iterator[Callable[[int, list[Outcome]], None]]:
        """Yield a function that hands one replication to the operating system at once."""
        # Without a buffer, closing the file cannot try a failed write again.
        with self._open("ab+", buffering=0) as file:
            synced = time.monotonic()

            def write(content: bytes, sync: bool = False) -> None:
                end = file.seek(0, os.SEEK_END)
                try:
                    while content:
                        content = content[file.write(content) :]
                    if sync:
                        os.fsync(file.fileno())
                except OSError as error:
                    with suppress(OSError):
                        file.truncate(end)
                    outcome = "It keeps the earlier replications, and the study resumes from them."
                    raise write_error(self.path, error, outcome) from None

            def append(replication: int, outcomes: list[Outcome]) -> None:
                nonlocal synced
                due = time.monotonic() - synced > _SYNC_SECONDS
                write(_line(replication, outcomes), sync=due)
                if due:
                    synced = time.monotonic()

            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":
                write(b"\n")
            try:
                yield append
            finally:
                write(b"", sync=True)
