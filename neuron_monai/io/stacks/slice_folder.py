"""A folder of slices as one stack."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io.stacks.pictures import PICTURE_SUFFIXES, open_picture
from neuron_monai.io.stacks.slice_names import (
    SLICE_SUFFIXES,
    differences,
    images_in,
    lay_out,
    numbered_alike,
)
from neuron_monai.io.stacks.source import FIRST, Part, Source, blaming, by_plane
from neuron_monai.io.stacks.tiff.series import open_tiff


def open_slices(folder: Path, part: Part) -> Source:
    """Read the header of every slice of one time point and scene."""
    images = images_in(folder)
    layout = lay_out(images, keep_time=part.time is not None)
    if not layout.stacks:
        raise NeuronError(
            f"{folder}: holds no TIFF, PNG, JPEG or BMP slices; give a stack or its slices"
        )
    if len(images) == 1 and images[0].suffix.lower() not in PICTURE_SUFFIXES:
        return open_tiff(images[0], part)
    if whole := _spread_ome(layout.stacks[0][0], part):
        return whole
    scenes = list(layout.volumes.values())
    times = list(scenes[part.scene_among(folder, len(scenes))].values())
    rows = list(times[part.time_among(folder, len(times))].values())
    names = differences([row[0] for row in rows])
    if len({len(row) for row in rows}) > 1:
        counts = ", ".join(f"{len(row)} of {name}" for row, name in zip(rows, names, strict=True))
        raise NeuronError(
            f"{folder}: its channels have unequal numbers of slices ({counts}); "
            "add the missing ones, or give each channel a folder"
        )
    sources = [_open_alike(folder, row) for row in rows]
    first, samples = sources[0][0], sources[0][0].shape[0]
    for row, (other, *_) in zip(rows, sources, strict=True):
        if other.shape != first.shape:
            raise _unequal(folder, rows[0][0], first, row[0], other)

    def read_plane(channel: int, z: int, ys: slice, xs: slice) -> np.ndarray:
        row, sample = divmod(channel, samples)
        with blaming(rows[row][z]):
            return sources[row][z].read(sample, (slice(0, 1), ys, xs))[0]

    within = first.channel_names or [""] * samples
    used = {file for files in layout.stacks for file in files}
    return replace(
        first,
        format="folder of slices",
        shape=(samples * len(rows), len(rows[0]), *first.shape[2:]),
        read=by_plane(read_plane),
        alpha=first.alpha and len(rows) == 1,
        notes=layout.notes + _left_out([p for p in images if p not in used]) + _gaps(rows[0]),
        dtypes=[row[0].dtype for row in sources for _ in within],
        times=len(times),
        scenes=len(scenes),
        channel_names=[f"{name} {colour}".strip() for name in names for colour in within],
        bare_pages=True,
    )


def are_slices(files: list[Path]) -> bool:
    """Whether these files, judged by the first and the last, are the parts of one stack."""
    if len(files) < 2:
        return False
    if not (is_flat(files[0]) and is_flat(files[-1])):
        return _spread_ome(files[0], FIRST) is not None
    return numbered_alike(files) or len({_open_slice(file).shape[2:] for file in files}) == 1


def is_flat(file: Path) -> bool:
    """Whether a file is a readable image of a single slice."""
    try:
        return file.suffix.lower() in SLICE_SUFFIXES and _open_slice(file).shape[1] == 1
    except NeuronError:
        return False


def _open_slice(file: Path) -> Source:
    with blaming(file):
        if file.suffix.lower() in PICTURE_SUFFIXES:
            return open_picture(file, FIRST)
        return open_tiff(file, FIRST, alone=True)


def _open_alike(folder: Path, files: list[Path]) -> list[Source]:
    sources = [_open_slice(file) for file in files]
    for file, source in zip(files, sources, strict=True):
        if source.shape[1] > 1:
            raise NeuronError(
                f"{folder}: {file.name} is a stack, not a slice; name the files, not their folder"
            )
        if (source.shape, source.dtype) != (sources[0].shape, sources[0].dtype):
            raise _unequal(folder, files[0], sources[0], file, source)
    return sources


def _unequal(folder: Path, file: Path, source: Source, odd: Path, other: Source) -> NeuronError:
    return NeuronError(
        f"{folder}: slices of unequal size or type: {file.name} is {_size(source)}, "
        f"{odd.name} is {_size(other)}; move the odd file away, or name separate images one by one"
    )


def _spread_ome(file: Path, part: Part) -> Source | None:
    """The OME-TIFF stack that this file makes together with others, if it does."""
    if file.suffix.lower() in PICTURE_SUFFIXES:
        return None
    with blaming(file):
        whole, own = open_tiff(file, FIRST), open_tiff(file, FIRST, alone=True)
    planes = whole.shape[0] * whole.shape[1] * whole.times
    if whole.format != "OME-TIFF" or planes <= own.shape[0] * own.shape[1] * own.times:
        return None
    return whole if part == FIRST else open_tiff(file, part)


def _size(source: Source) -> str:
    channels = f" in {source.shape[0]} channels" if source.shape[0] > 1 else ""
    return f"{source.shape[3]} x {source.shape[2]} {source.dtype}{channels}"


def _left_out(others: list[Path]) -> list[str]:
    if not others:
        return []
    return [f"{len(others)} image(s) named unlike the slices, such as {others[0].name}, left out"]


def _gaps(files: list[Path]) -> list[str]:
    """The note for a slice that seems to be missing from an otherwise even numbering."""
    numbers = [[int(number) for number in re.findall(r"[0-9]+", file.stem)] for file in files]
    counters = [column for column in zip(*numbers, strict=False) if len(set(column)) == len(files)]
    if len(files) < 3 or len(counters) != 1:
        return []
    steps = np.diff(counters[0])
    jumps = np.flatnonzero(steps > 1.5 * np.median(steps))
    return [f"slices seem to be missing after {files[i].name}" for i in jumps[:1]]
