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
from neuron_monai.io.placement import Placement
from neuron_monai.io.stacks.source import Part, Source, by_plane, colours, damaged
from neuron_monai.io.stacks.tiff import ome
from neuron_monai.io.stacks.tiff.calibration import tiff_origin, tiff_steps
from neuron_monai.io.stacks.tiff.planes import Planes, unequal_pages

_MOST_CHANNELS = 4


def open_companion(path: Path, part: Part) -> Source:
    """Open the OME-TIFF whose metadata are in this file."""
    return open_tiff(ome.first_tiff(path), part, xml=path.read_text("utf-8-sig"))


def open_tiff(path: Path, part: Part, alone: bool = False, xml: str | None = None) -> Source:
    """Read a TIFF's directory.

    Args:
        alone: ignore the other files that its OME-XML names.
        xml: OME-XML, in place of its own.
    """
    flags: dict[str, Any] = {"is_ome": False} if alone else {"omexml": xml}
    notes: list[str] = []
    with _complaints() as complaints, tifffile.TiffFile(path, **flags) as tiff:
        if not xml and (master := ome.metadata_file(tiff.ome_metadata, path)):
            if found := _metadata_in(master):
                return open_tiff(path, part, xml=found)
            notes.append(f"its metadata file {master.name} is missing, so its pages are read as z")
        series = [s for s in tiff.series if not s.keyframe.is_reduced] or tiff.series
        if not series:
            raise damaged(path, "it holds no image")
        groups = _groups(path, series)
        scenes = _scenes(path, groups, tiff, part)
        number, place = scenes[part.scene_among(path, len(scenes))]
        parts = groups[number]
        planes = Planes(path, parts)
        if complaints:
            raise damaged(path, complaints[0])
        axes, sizes = _leading_axes(path, parts)
        axes = _name_axes(axes, sizes, tiff, part, notes)
        page = parts[0].keyframe
        images = ome.images(tiff.ome_metadata)
        image = images[number] if number < len(images) else None
        steps, physical = tiff_steps(tiff, image)
        known = (steps[2] if math.isnan(steps[0]) and "Z" not in axes else steps[0], *steps[1:])
        placement = Placement.of(known, 1.0 if physical else None, tiff_origin(tiff, image, known))
        kind = next((k for k in ("ome", "imagej", "lsm") if getattr(tiff, f"is_{k}")), "")
        names = _channel_names(tiff, image)

    times = sizes[axes.index("T")] if "T" in axes else 1
    others = iter(place)
    numbers = np.arange(math.prod(sizes)).reshape(sizes)
    time = part.time_among(path, times)
    numbers = numbers[
        tuple(slice(None) if a in "ZCS" else time if a == "T" else next(others) for a in axes)
    ]
    kept = [axis for axis in axes if axis in "ZCS"]
    depth = sizes[axes.index("Z")] if "Z" in axes else 1
    numbers = numbers.transpose([kept.index(a) for a in "CSZ" if a in kept]).reshape(-1, depth)
    _, _, height, width, samples = page.shaped

    def read_plane(channel: int, z: int, ys: slice, xs: slice) -> np.ndarray:
        return planes.read(int(numbers[channel // samples, z]), ys, xs)[..., channel % samples]

    channels = len(numbers) * samples
    rgb = channels == page.samplesperpixel and page.photometric == tifffile.PHOTOMETRIC.RGB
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
        times=times,
        scenes=len(scenes),
        channel_names=colours(channels) if rgb else names if len(names) == channels else [],
        scene_names=[i.get("Name", "") for i in images] if len(images) == len(scenes) else [],
        placement=placement,
        bare_pages=kind in ("", "imagej") or not images,
    )


def _scenes(
    path: Path, groups: list[list[Any]], tiff: tifffile.TiffFile, part: Part
) -> list[tuple[int, tuple[int, ...]]]:
    """Each scene's group of series, and its index along axes such as positions and tiles."""
    scenes = []
    for number, parts in enumerate(groups):
        axes, sizes = _leading_axes(path, parts)
        axes = _name_axes(axes, sizes, tiff, part, [])
        others = [size for axis, size in zip(axes, sizes, strict=True) if axis not in "ZCST"]
        scenes += [(number, place) for place in np.ndindex(*others)]
    return scenes


def _channel_names(tiff: tifffile.TiffFile, image: Any) -> list[str]:
    if image is not None:
        channels = image.findall(".//{*}Channel")
        return [channel.get("Name") or channel.get("Fluor", "") for channel in channels]
    if tiff.is_lsm:
        return list((tiff.lsm_metadata or {}).get("ChannelColors", {}).get("ColorNames", []))
    notes = tiff.imagej_metadata or {}
    labels = notes.get("Labels")
    first = labels[: notes.get("channels", 1)] if isinstance(labels, list) else []
    # Bio-Formats labels every plane with its place, which is no name.
    return [label for label in first if not label.startswith("c:")]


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


def _metadata_in(master: Path) -> str | None:
    """The OME-XML in a companion file or in the TIFF that holds it for all the others."""
    if not master.is_file():
        return None
    if master.suffix.lower() == ".ome":
        return master.read_text("utf-8-sig")
    with tifffile.TiffFile(master) as other:
        return None if "BinaryOnly" in (other.ome_metadata or "") else other.ome_metadata


def _groups(path: Path, series: list[Any]) -> list[list[Any]]:
    """Each series on its own; or all as one, in a file that was written one slice at a time."""
    first = series[0]
    one_by_one = first.kind == "shaped" and all(s.size == s.keyframe.size for s in series)
    if not (one_by_one or first.kind == "generic"):
        return [[one] for one in series]
    usual = max(series, key=len).keyframe
    for other in series:
        if (other.keyframe.shape, other.dtype) != (usual.shape, usual.dtype):
            raise unequal_pages(path, usual, other.keyframe)
    return [series]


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


def _name_axes(
    axes: str, sizes: list[int], tiff: tifffile.TiffFile, part: Part, notes: list[str]
) -> str:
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
        ("T", "time points", part.time is None),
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
