"""Names of files, and outputs that appear whole or not at all."""

import os
import re
import shutil
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from neuron_monai.errors import NeuronError

PathLike = str | os.PathLike[str]

_SUFFIX = re.compile(
    r"(\.ome\.(tiff?|btf|tf[28]|zarr)|\.nii\.gz|\.companion\.ome|\.[a-z][a-z0-9]*)$", re.IGNORECASE
)
#: How the name of the cable that was deleted from a trace ends. It is no trace itself.
DELETED_SUFFIX = ".deleted.swc"
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


def stem(path: PathLike) -> str:
    """The name without its format: `cell` for `cell.ome.tif`. A folder of slices keeps its dots."""
    path = Path(os.path.abspath(path))
    if path.is_dir() and path.suffix.lower() != ".zarr":
        return path.name
    return _SUFFIX.sub("", path.name) or path.name


def unique_stems(paths: Iterable[PathLike]) -> list[str]:
    """A name for each input's outputs, no two alike even on a disk that ignores case.

    Inputs that share a stem get their folder's name in front, or else their format behind, or
    else a number.
    """
    files = [Path(os.path.abspath(path)) for path in paths]
    stems = [stem(file) for file in files]
    folders = [f"{file.parent.name}_{name}" for file, name in zip(files, stems, strict=True)]
    formats = [file.name.replace(".", "_") for file in files]
    names = list(stems)
    for others in (folders, formats):
        counts = Counter(name.casefold() for name in names + others)
        shared = Counter(name.casefold() for name in stems)
        for i, other in enumerate(others):
            if names[i] == stems[i] and shared[stems[i].casefold()] > 1 == counts[other.casefold()]:
                names[i] = other
    taken = {name.casefold() for name in names}
    seen: set[str] = set()
    for i, name in enumerate(names):
        number = 1
        while names[i].casefold() in (seen if number == 1 else taken):
            number += 1
            names[i] = f"{name}_{number}"
        seen.add(names[i].casefold())
        taken.add(names[i].casefold())
    return names


def natural_order(path: Path) -> tuple[list[str | int], str]:
    """A sort key that puts `2.png` before `10.png`."""
    parts = re.split(r"([0-9]+)", path.name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], path.name


def is_zarr(path: Path) -> bool:
    """Whether `path` is the folder of a Zarr group or array."""
    return any((path / mark).is_file() for mark in _ZARR_MARKS)


def check_free(path: PathLike, overwrite: bool = False) -> None:
    """Refuse an output that exists, unless `overwrite`. Call it before long work."""
    if os.path.lexists(path) and not overwrite:
        raise NeuronError(f"{path}: already exists; pass --overwrite to replace it")


@contextmanager
def atomic_path(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Yield a path of the same name to make a file or folder at; on success it moves to `path`."""
    check_free(path, overwrite)
    target = Path(os.path.abspath(path))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        # Not mkdtemp: on Windows, what is made in its folder stays the owner's alone once moved.
        scratch = target.with_name(f".partial-{uuid.uuid4().hex[:8]}")
        scratch.mkdir()
        try:
            yield scratch / target.name
            check_free(path, overwrite)
            _move(scratch / target.name, target)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise NeuronError(
            f"{path}: cannot be written ({error.strerror or error}); "
            "check the folder and the free space"
        ) from error


def _move(made: Path, target: Path) -> None:
    if not (made.is_dir() and os.path.lexists(target)):
        os.replace(made, target)
        return
    # A folder cannot be renamed over another, so the old one steps aside until the new one stands.
    old = made.with_name("old" if made.name != "old" else "older")
    try:
        os.replace(target, old)
        os.replace(made, target)
    finally:
        if not os.path.lexists(target):
            os.replace(old, target)


def is_deleted_cable(path: Path) -> bool:
    """Whether a file is named as the cable that the editor deleted from a trace."""
    return path.name.lower().endswith(DELETED_SUFFIX)


def visible(folder: Path) -> list[Path]:
    """What a folder holds, in natural order, less hidden files."""
    return sorted((p for p in folder.iterdir() if not p.name.startswith(".")), key=natural_order)
