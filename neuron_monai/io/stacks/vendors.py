"""The microscope makers' own formats, each through its library: CZI, ND2 and LIF."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io.stacks.source import Box, Source, box_shape, check_holds, first_only, require
from neuron_monai.io.units import calibrate

_CZI_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4"}
_CZI_COLOUR_TYPES = {"Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}
_OTHER_AXES = {"T": "time points", "M": "tiles", "P": "positions"}


def open_czi(path: Path) -> Source:
    """Read the directory of a Zeiss file. The tiles of a scene are stitched."""
    czi, name = require("pylibCZIrw.czi", path), str(path.absolute())
    with czi.open_czi(name) as file:
        bounds, scenes = file.total_bounding_box, file.scenes_bounding_rectangle
        scene = min(scenes, default=None)
        left, top, width, height = scenes[scene] if scenes else file.total_bounding_rectangle
        pixel_type = next(iter(file.pixel_types.values()))
        scaling = file.metadata["ImageDocument"]["Metadata"].get("Scaling") or {}
    distances = (scaling.get("Items") or {}).get("Distance") or []
    metres = {d["@Id"]: d.get("Value") for d in distances if isinstance(d, dict)}
    starts = {axis: low for axis, (low, _) in bounds.items() if axis not in "XY"}
    sizes = {axis: bounds[axis][1] - low for axis, low in starts.items()}
    samples = 3 if pixel_type in _CZI_COLOUR_TYPES else 1
    dtype = np.dtype((_CZI_TYPES | _CZI_COLOUR_TYPES)[pixel_type])

    def read(channel: int, box: Box) -> np.ndarray:
        block = np.empty(box_shape(box), dtype)
        area = (left + box[2].start, top + box[1].start, block.shape[2], block.shape[1])
        with czi.open_czi(name) as file:
            for z, plane in enumerate(block, starts["Z"] + box[0].start):
                where = starts | {"Z": z, "C": starts["C"] + channel // samples}
                pixels = file.read(area, where, scene, pixel_type=pixel_type)
                plane[:] = pixels[..., -1 - channel % samples]  # stored as blue, green, red
        return block

    return Source(
        "Zeiss CZI",
        (sizes["C"] * samples, sizes["Z"], height, width),
        dtype,
        read,
        *calibrate([metres.get(axis) for axis in "ZYX"], "mmm"),
        paged=True,
        notes=first_only({"scenes": len(scenes)}) + _left_out(sizes),
    )


def open_nd2(path: Path) -> Source:
    """Read the metadata of a Nikon file."""
    nd2, absolute = require("nd2", path), path.absolute()
    with nd2.ND2File(absolute) as file:
        sizes, dtype, loops = dict(file.sizes), file.dtype, file.loop_indices
        steps = list(file.voxel_size()[::-1])
        channels = None if file.is_legacy else file.metadata.channels
        known = channels[0].volume.axesCalibrated[::-1] if channels else [s != 1 for s in steps]
    frames = [i for i, at in enumerate(loops) if not any(at[axis] for axis in at if axis != "Z")]
    samples = sizes.get("S", 1)
    layout = (sizes.get("C", 1), sizes["Y"], sizes["X"], samples)

    def read(channel: int, box: Box) -> np.ndarray:
        block = np.empty(box_shape(box), dtype)
        where = (channel // samples, *box[1:], channel % samples)
        with nd2.ND2File(absolute) as file:
            for plane, frame in zip(block, frames[box[0]], strict=True):
                plane[:] = file.read_frame(frame).reshape(layout)[where]
        return block

    return Source(
        "Nikon ND2",
        (layout[0] * samples, sizes.get("Z", 1), *layout[1:3]),
        dtype,
        read,
        *calibrate([s if k else None for s, k in zip(steps, known, strict=True)], ["um"] * 3),
        paged=True,
        notes=_left_out(sizes),
    )


def open_lif(path: Path) -> Source:
    """Read the metadata of a Leica file. Its first image that has a z axis is the stack."""
    liffile, absolute = require("liffile", path), path.absolute()
    with liffile.LifFile(absolute) as file:
        images = list(file.images)
        if not images:
            raise NeuronError(f"{path}: holds no image; export it again")
        number = next((i for i, image in enumerate(images) if "Z" in image.sizes), 0)
        image = images[number]
        sizes, dtype = dict(image.sizes), image.dtype
        steps = [_lif_step(image.coords.get(axis)) for axis in "ZYX"]
        check_holds(path, image.memory_block.offset + image.nbytes, path.stat().st_size)
        notes = [f"only {image.name!r} of its {len(images)} scenes is read"] * (len(images) > 1)
    samples = sizes.get("S", 1)
    layout = (sizes["Y"], sizes["X"], samples)

    def read(channel: int, box: Box) -> np.ndarray:
        block = np.empty(box_shape(box), dtype)
        with liffile.LifFile(absolute) as file:
            image = file.images[number]
            for z, plane in enumerate(block, box[0].start):
                where = {a: i for a, i in (("Z", z), ("C", channel // samples)) if a in sizes}
                plane[:] = image.frame(**where).reshape(layout)[(*box[1:], channel % samples)]
        return block

    return Source(
        "Leica LIF",
        (sizes.get("C", 1) * samples, sizes.get("Z", 1), *layout[:2]),
        dtype,
        read,
        *calibrate(steps, "mmm"),
        paged=True,
        notes=notes + _left_out(sizes),
    )


def _lif_step(places: Any) -> float:
    return math.nan if places is None or len(places) < 2 else places[1] - places[0]


def _left_out(sizes: dict[str, int]) -> list[str]:
    others = {axis: size for axis, size in sizes.items() if axis not in "CZYXS"}
    return first_only({_OTHER_AXES.get(a, f"steps along {a}"): n for a, n in others.items()})
