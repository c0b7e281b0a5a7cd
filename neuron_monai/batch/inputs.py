"""What is settled before a batch starts: its stacks, their names, and a place for the results."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from neuron_monai.engine.cluster import connect
from neuron_monai.engine.resources import Resources
from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.io import list_stacks, unique_stems
from neuron_monai.io.stacks.formats import loose_pictures
from neuron_monai.io.stacks.reading import list_parts
from neuron_monai.io.stacks.source import FIRST, Part

_ENDINGS = {name: f".{name}" for name in ("tif", "nii", "nii.gz", "nrrd", "mha", "ome.tif")} | {
    "tiff": ".tif",
    "zarr": ".ome.zarr",
    "ome.zarr": ".ome.zarr",
}


class Input(NamedTuple):
    """One stack of a batch: its file, the `name` of its outputs, and which `part` of the file."""

    path: Path
    name: str
    part: Part = FIRST

    def __str__(self) -> str:
        return self.part.describing(self.path)


def batch_inputs(
    paths: Iterable[Path],
    time: int | str | None = None,
    scene: int | str | None = None,
    interleaved: int | None = None,
) -> list[Input]:
    """The stacks of a batch. Where "all" finds several in a file, they are named `cell_s0_t1`."""
    named, found = named_stacks(paths), []
    first = list_parts(None, time, scene, interleaved)
    taken = {name.casefold() for _, name in named}
    for path, name in named:
        try:
            parts = list_parts(path, time, scene, interleaved)
        except NeuronError:
            parts = first  # reading it will say what is wrong, and the batch will go on
        scenes, times = (len({getattr(p, axis) for p in parts}) > 1 for axis in ("scene", "time"))
        for part in parts:
            own = name + f"_s{part.scene}" * scenes + f"_t{part.time}" * times
            while own != name and own.casefold() in taken:
                own += "_"
            taken.add(own.casefold())
            found.append(Input(path, own, part))
    return found


def named_stacks(paths: Iterable[Path]) -> list[tuple[Path, str]]:
    """Each stack once, with a name for its outputs. A folder of stacks stands for all of them."""
    found: dict[str, Path] = {}
    for path in paths:
        try:
            inside = list_stacks(path) if path.is_dir() else []
        except (NeuronError, OSError):
            inside = []  # reading it will say what is wrong, and the batch will go on
        if (
            inside
            and inside != [path]
            and (left := sorted(set(loose_pictures(path)) - set(inside)))
        ):
            message = (
                f"{len(left)} picture(s), such as {left[0].name}, left out; name any to use it"
            )
            warnings.warn(f"{path}: {message}", NeuronWarning, stacklevel=2)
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


def index_path(folder: Path, names: Sequence[str]) -> Path | None:
    """The place for the index of a batch's reports; None for a single stack."""
    if len(names) < 2:
        return None
    name, taken = "index", {name.casefold() for name in names}
    while name in taken:
        name += "_"
    return folder / f"{name}.html"


def swc_paths(names: Sequence[str], place: Path) -> list[Path]:
    """Where each stack's tree goes: to `place` if that names an SWC, or else into that folder."""
    if place.suffix.lower() != ".swc" or place.is_dir():
        check_folder(place)
        return [place / f"{name}.swc" for name in names]
    if len(names) > 1:
        raise NeuronError(f"{place}: one file cannot hold {len(names)} traces; give a folder")
    check_folder(place.parent)
    return [place]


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
