"""TIFF in its many forms: which pages make the stack, and along which axes."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from neuron_monai.errors import NeuronError
from neuron_monai.io.stacks.source import Source, by_plane, damaged, first_only
from neuron_monai.io.stacks.tiff.calibration import tiff_steps
from neuron_monai.io.stacks.tiff.planes import Planes

_MOST_CHANNELS = 4
_AXIS_NAMES = {"T": "time points", "P": "positions", "M": "tiles", "R": "tiles"}


def open_tiff(path: Path, alone: bool = False) -> Source:
    """Read a TIFF's directory. With `alone`, other files that its OME-XML names are ignored."""
    flags: dict[str, Any] = {"is_ome": False} if alone else {}
    with _complaints() as complaints, tifffile.TiffFile(path, **flags) as tiff:
        if master := _ome_master(tiff, path):
            return open_tiff(master)
        series = [s for s in tiff.series if not s.keyframe.is_reduced] or tiff.series
        if not series:
            raise damaged(path, "it holds no image")
        parts = _parts(path, series)
        planes = Planes(path, parts)
        if complaints:
            raise damaged(path, complaints[0])
        axes, sizes = _leading_axes(path, parts)
        page = parts[0].keyframe
        notes = first_only({"scenes": len(series) if len(parts) == 1 else 1})
        axes = _name_axes(axes, sizes, tiff, notes)
        steps, physical = tiff_steps(tiff)
        kind = next((k for k in ("ome", "imagej", "lsm") if getattr(tiff, f"is_{k}")), "")

    for axis, size in zip(axes, sizes, strict=True):
        if axis not in "ZCS":
            notes += first_only({_AXIS_NAMES.get(axis, "volumes"): size})
    numbers = np.arange(math.prod(sizes)).reshape(sizes)
    numbers = numbers[tuple(slice(None) if axis in "ZCS" else 0 for axis in axes)]
    kept = [axis for axis in axes if axis in "ZCS"]
    depth = sizes[axes.index("Z")] if "Z" in axes else 1
    numbers = numbers.transpose([kept.index(a) for a in "CSZ" if a in kept]).reshape(-1, depth)
    _, _, height, width, samples = page.shaped

    def read_plane(channel: int, z: int, ys: slice, xs: slice) -> np.ndarray:
        return planes.read(int(numbers[channel // samples, z]), ys, xs)[..., channel % samples]

    channels = len(numbers) * samples
    return Source(
        {"ome": "OME-TIFF", "imagej": "ImageJ TIFF", "lsm": "Zeiss LSM", "": "TIFF"}[kind],
        (channels, depth, height, width),
        np.dtype(page.dtype),
        by_plane(read_plane),
        steps,
        physical,
        paged=planes.in_strips,
        alpha=channels == page.samplesperpixel > 1 and any(page.extrasamples[-1:]),
        notes=notes,
    )


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """Collect the damage that tifffile only logs before it carries on with fewer pages."""
    found: list[str] = []
    thread = threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
        text = record.getMessage()
        if any(sign in text for sign in ("page offset", "corrupted", "circular", "to first page")):
            found.append("some of its pages are missing")
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield found
    finally:
        logger.removeFilter(collect)


def _ome_master(tiff: tifffile.TiffFile, path: Path) -> Path | None:
    """The TIFF that holds the OME-XML, if this one is a part that only points to it."""
    if "BinaryOnly" not in (tiff.ome_metadata or ""):
        return None
    name = tifffile.xml2dict(tiff.ome_metadata or "")["OME"]["BinaryOnly"]["MetadataFile"]
    master = path.with_name(Path(name).name)
    if master.suffix.lower() not in (".tif", ".tiff") or not master.is_file():
        return None
    with tifffile.TiffFile(master) as other:
        return None if "BinaryOnly" in (other.ome_metadata or "") else master


def _parts(path: Path, series: list[Any]) -> list[Any]:
    """The first series; or all of them, in a file that was written one slice at a time."""
    first = series[0]
    one_by_one = first.kind == "shaped" and all(s.size == s.keyframe.size for s in series)
    if len(series) == 1 or not (one_by_one or first.kind == "generic"):
        return [first]
    for other in series:
        if (other.keyframe.shape, other.dtype) != (first.keyframe.shape, first.dtype):
            a, b = (
                f"{s.keyframe.imagewidth} x {s.keyframe.imagelength} {s.dtype}"
                for s in (first, other)
            )
            raise NeuronError(
                f"{path}: its slices are of unequal size or type ({a} and {b}); export it again"
            )
    return series


def _leading_axes(path: Path, parts: list[Any]) -> tuple[str, list[int]]:
    """The axes that count planes, less those of size 1."""
    first = parts[0]
    separate, depth, height, width, samples = first.keyframe.shaped
    if len(parts) > 1:
        pairs = [("I", sum(len(part) for part in parts)), ("S", separate), ("Z", depth)]
    else:
        pairs = [pair for pair in zip(first.axes, first.shape, strict=True) if pair[1] != 1]
        for size in (samples, width, height):
            if size != 1 and (not pairs or pairs.pop()[1] != size):
                raise NeuronError(f"{path}: axes {first.axes} are not understood; save it as ZYX")
    pairs = [pair for pair in pairs if pair[1] != 1]
    return "".join(axis for axis, _ in pairs), [size for _, size in pairs]


def _name_axes(axes: str, sizes: list[int], tiff: tifffile.TiffFile, notes: list[str]) -> str:
    """Decide which axis is z in a file that names none so, and which unnamed one is channels."""
    names = list(axes)
    unnamed = [i for i, axis in enumerate(axes) if axis in "QI"]
    if "Z" not in names and unnamed:
        z = max(unnamed[-2:][::-1], key=lambda i: sizes[i])
        names[z] = "Z"
        unnamed.remove(z)
    if unnamed and "C" not in names:
        names[unnamed[-1]] = "C"
    if "Z" in names:
        return "".join(names)
    # tifffile stores a bare array of three or four slices as colour planes.
    bare = tiff.is_shaped and "axes" not in (tiff.shaped_metadata or [{}])[0]
    for axis, what, likely in (
        ("T", "time points", True),
        ("C", "channels", "C" in axes and sizes[axes.index("C")] > _MOST_CHANNELS),
        ("S", "colour planes", bare),
    ):
        if axis in names and likely:
            notes.append(
                f"it has no z axis, so its {sizes[names.index(axis)]} {what} are taken as z"
            )
            names[names.index(axis)] = "Z"
            break
    return "".join(names)
