"""What is settled before a batch starts: its stacks, their names, and a place for the results."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from neuron_monai.engine.cluster import connect
from neuron_monai.engine.resources import Resources
from neuron_monai.errors import NeuronError
from neuron_monai.io import check_free, list_stacks, unique_stems

_ENDINGS = {name: f".{name}" for name in ("tif", "nii", "nii.gz", "nrrd", "mha", "ome.tif")} | {
    "tiff": ".tif",
    "zarr": ".ome.zarr",
    "ome.zarr": ".ome.zarr",
}


def named_stacks(paths: Iterable[Path]) -> list[tuple[Path, str]]:
    """Each stack once, with a name for its outputs. A folder of stacks stands for all of them."""
    found: dict[str, Path] = {}
    for path in paths:
        try:
            inside = list_stacks(path) if path.is_dir() else []
        except (NeuronError, OSError):
            inside = []  # reading it will say what is wrong, and the batch will go on
        for stack in inside or [path]:
            found.setdefault(os.path.abspath(stack), stack)
    return list(zip(found.values(), unique_stems(found.values()), strict=True))


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise NeuronError(f"{nearest}: is a file, not a folder; choose another place for -o")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise NeuronError(f"{nearest}: cannot be written to; choose another place for -o")


def index_path(folder: Path, named: Sequence[tuple[Path, str]], overwrite: bool) -> Path | None:
    """The free place for the index of a batch's reports; None for a single stack."""
    if len(named) < 2:
        return None
    name, taken = "index", {name.casefold() for _, name in named}
    while name in taken:
        name += "_"
    check_free(folder / f"{name}.html", overwrite)
    return folder / f"{name}.html"


def map_paths(names: Sequence[str], place: Path, output: str, format: str | None) -> list[Path]:
    """Where each stack's map goes: to `place` if that names a file, or else into that folder."""
    ending = None if format is None else _ENDINGS.get(format.lower().lstrip("."))
    if format is not None and ending is None:
        raise NeuronError(f"no format named {format!r}; choose from tif, nii, nrrd, zarr")
    suffix = place.suffix.lower()
    if suffix != ".zarr" and (place.is_dir() or not suffix[1:].isalpha()):
        check_folder(place)
        return [place / f"{name}_{output}{ending or '.tif'}" for name in names]
    if len(names) > 1:
        raise NeuronError(f"{place}: one file cannot hold {len(names)} maps; give a folder")
    if ending is not None and ending.removeprefix(".ome") not in place.name.lower():
        raise NeuronError(f"{place}: its name does not suit --format {format}; give only one")
    check_folder(place.parent)
    return [place]


@contextmanager
def one_cluster(resources: Resources) -> Iterator[Resources]:
    """The same resources with their cluster started or reached, so that a batch does that once."""
    if not resources.distributed:
        yield resources
        return
    with connect(resources.workers, resources.scheduler) as client:
        yield replace(resources, workers=None, scheduler=client)
