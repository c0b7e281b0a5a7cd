"""Short names that change when a stack, a model or an option does."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from neuron_monai.engine.views import View, whole
from neuron_monai.io.files import is_zarr
from neuron_monai.io.stacks.lazy import LazyArray
from neuron_monai.io.stacks.slice_names import slice_files


def fingerprint(parts: Iterable[object]) -> str:
    """Of bytes and arrays by their content, and of anything else by its `repr`."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            part = part.tobytes()
        digest.update(part if isinstance(part, bytes) else repr(part).encode(errors="replace"))
    return digest.hexdigest()[:16]


def input_fingerprint(view: View) -> str:
    """Of the voxels if they are in memory; otherwise of their files' names, sizes and times."""
    return fingerprint(_traits(view))


def _traits(view: View) -> Iterator[object]:
    yield view.box, view.data.shape, str(view.data.dtype)
    if not isinstance(view.data, LazyArray):
        for z in range(view.shape[0]):
            yield view[(slice(z, z + 1), *whole(view.shape[1:]))]
        return
    path, *channel = view.data.__reduce__()[1]
    yield channel
    for file in _files(path):
        status = file.stat()
        yield os.path.relpath(file, path), status.st_size, status.st_mtime_ns


def _files(path: Path) -> Iterator[Path]:
    if path.is_dir() and not is_zarr(path):
        yield from slice_files(path)
    elif path.is_dir():
        for folder, inner, names in os.walk(path):
            inner.sort()
            yield from (Path(folder, name) for name in sorted(names))
    else:
        yield path
        # The voxels of a detached header, or of an OME-TIFF in parts, are in the files beside it.
        name = path.name.lower()
        if name.endswith((".mhd", ".nhdr")):
            yield from sorted(p for p in path.parent.glob("*.*raw*") if p.is_file())
        elif ".ome." in name:
            yield from sorted(p for p in path.parent.glob("*.ome.*") if p.is_file())
