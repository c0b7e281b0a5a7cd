"""Nikon's ND2 and Leica's LIF, each through its library."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io.stacks.source import (
    Box,
    Part,
    Source,
    box_shape,
    check_holds,
    colours,
    first_only,
    require,
)
from neuron_monai.io.units import calibrate


def open_nd2(path: Path, part: Part) -> Source:
    """Read the metadata of a Nikon file."""
    nd2, absolute = require("nd2", path), path.absolute()
    with nd2.ND2File(absolute) as file:
        sizes, dtype, loops = dict(file.sizes), file.dtype, file.loop_indices
        steps = list(file.voxel_size()[::-1])
        channels = None if file.is_legacy else file.metadata.channels
        known = channels[0].volume.axesCalibrated[::-1] if channels else [s != 1 for s in steps]
    times, scenes = sizes.get("T", 1), sizes.get("P", 1)
    wanted = {"T": part.time_among(path, times), "P": part.scene_among(path, scenes)}
    frames = [
        number
        for number, at in enumerate(loops)
        if all(at[axis] == wanted.get(axis, 0) for axis in at if axis != "Z")
    ]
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
        notes=_left_out(sizes, "P"),
        times=times,
        scenes=scenes,
        channel_names=[] if samples > 1 else [item.channel.name for item in channels or []],
    )


def open_lif(path: Path, part: Part) -> Source:
    """Read the metadata of a Leica file. Each tile of each image is a scene, stacks first."""
    liffile, absolute = require("liffile", path), path.absolute()
    with liffile.LifFile(absolute) as file:
        images = list(file.images)
        if not images:
            raise NeuronError(f"{path}: holds no image; export it again")
        order = sorted(range(len(images)), key=lambda i: "Z" not in images[i].sizes)
        scenes = [(i, tile) for i in order for tile in range(images[i].sizes.get("M", 1))]
        names = [images[i].name + f" tile {tile}" * ("M" in images[i].sizes) for i, tile in scenes]
        number, tile = scenes[part.scene_among(path, len(scenes))]
        image = images[number]
        sizes, dtype = dict(image.sizes), image.dtype
        steps = [_lif_step(image.coords.get(axis)) for axis in "ZYX"]
        check_holds(path, image.memory_block.offset + image.nbytes, path.stat().st_size)
        described = image.xml_element.findall("./Data/Image/ImageDescription/Channels/*")
    moment = {"M": tile, "T": part.time_among(path, sizes.get("T", 1))}
    samples = sizes.get("S", 1)
    layout = (sizes["Y"], sizes["X"], samples)

    def read(channel: int, box: Box) -> np.ndarray:
        block = np.empty(box_shape(box), dtype)
        with liffile.LifFile(absolute) as file:
            image = file.images[number]
            for z, plane in enumerate(block, box[0].start):
                place = moment | {"Z": z, "C": channel // samples}
                where = {axis: index for axis, index in place.items() if axis in sizes}
                plane[:] = image.frame(**where).reshape(layout)[(*box[1:], channel % samples)]
        return block

    return Source(
        "Leica LIF",
        (sizes.get("C", 1) * samples, sizes.get("Z", 1), *layout[:2]),
        dtype,
        read,
        *calibrate(steps, "mmm"),
        paged=True,
        notes=_left_out(sizes, "M"),
        times=sizes.get("T", 1),
        scenes=len(scenes),
        channel_names=colours(samples) or [item.get("LUTName", "") for item in described],
        scene_names=names,
    )


def _lif_step(places: Any) -> float:
    return math.nan if places is None or len(places) < 2 else places[1] - places[0]


def _left_out(sizes: dict[str, int], scene_axis: str) -> list[str]:
    others = {axis: size for axis, size in sizes.items() if axis not in "CZYXST" + scene_axis}
    return first_only({f"steps along {axis}": size for axis, size in others.items()})
