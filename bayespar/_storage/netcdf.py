"""The saved file: ArviZ's groups, and one more that holds a document of plain data."""

import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayespar import __version__
from bayespar._errors import InputError
from bayespar._io import atomic_path, limits
from bayespar._io.text import existing_file
from bayespar._storage import v1
from bayespar._storage.codec import decode, encode, to_bytes

VERSION = 2
_GROUP = "bayespar"


def write(path: str | os.PathLike[str], document: dict[str, Any], tree: xr.DataTree) -> None:
    """Write the tree's groups and the document, replacing `path` only when all is written."""
    arrays: dict[str, np.ndarray] = {}
    manifest = {name: encode(value, arrays) for name, value in document.items()}
    arrays["manifest"] = to_bytes(manifest)
    tree = tree.copy()
    tree[_GROUP] = xr.Dataset({name: (f"{name}_size", array) for name, array in arrays.items()})
    tree.attrs |= {"bayespar_format": VERSION, "bayespar_version": __version__}
    checksums = {
        node.path: {
            name: {"fletcher32": True}
            for name, array in node.data_vars.items()
            if array.dtype.kind in "biuf" and array.ndim and array.size
        }
        for node in tree.subtree
    }
    # HDF5 crashes the process when a write of its own fails, so it never meets the disk. The
    # buffer is ours because the view that xarray would return can crash the garbage collector.
    content = io.BytesIO()
    with atomic_path(path) as temporary:
        try:
            tree.to_netcdf(content, engine="h5netcdf", encoding=checksums)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"NetCDF cannot hold something that was added to this posterior: {error}"
            ) from None
        temporary.write_bytes(content.getvalue())


@contextmanager
def refusing_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn whatever a broken file raises into one message."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{Path(path).name} is truncated or damaged, or is not a saved result "
            f"({type(error).__name__}: {error}). Copy it again, or save the result again."
        ) from None


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], xr.DataTree]:
    """Return the document, as this version holds it, and the other groups, all in memory."""
    file = existing_file(path)
    with refusing_damage(file):
        version = _inspect(file)
        with xr.open_datatree(file, engine="h5netcdf") as opened:
            tree = opened.load().copy()
        arrays = {str(name): array.to_numpy() for name, array in tree[_GROUP].data_vars.items()}
        manifest = json.loads(arrays["manifest"].tobytes())
        if version == 1:
            v1.migrate_manifest(manifest)
        document = {name: decode(node, arrays) for name, node in manifest.items()}
        if version == 1:
            v1.migrate_document(document)
    del tree[_GROUP]
    tree.attrs = {k: v for k, v in tree.attrs.items() if not str(k).startswith("bayespar_")}
    return document | {"version": version}, tree


def _inspect(file: Path) -> int:
    """Check the version and the size before any data are read, and that all are in this file."""
    import h5py

    with h5py.File(file, "r") as opened:
        if "bayespar_format" not in opened.attrs:
            raise InputError(
                f"{file.name} was not saved by bayespar, so it holds no model. Save results with "
                "fit.save(path) or model.save(posterior, path)."
            )
        if (version := int(np.ravel(opened.attrs["bayespar_format"])[0])) > VERSION:
            raise InputError(
                f"{file.name} has format version {version}, which is newer than the version "
                f"{VERSION} that bayespar {__version__} reads. Upgrade bayespar."
            )
        links: dict[str, Any] = {}
        opened.visititems_links(links.__setitem__)
        inside = [opened[name] for name, link in links.items() if isinstance(link, h5py.HardLink)]
        sets = [item for item in inside if isinstance(item, h5py.Dataset)]
        if len(inside) < len(links) or any(item.external or item.is_virtual for item in sets):
            raise ValueError("it refers to other files")
        size = sum(item.nbytes for item in sets)
        limits.check(size, limits.BYTES, "bytes", file.name, "Save fewer draws.")
    return version
