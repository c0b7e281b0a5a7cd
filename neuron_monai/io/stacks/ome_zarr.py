"""Reading OME-Zarr 0.4 and 0.5."""

from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io.placement import Placement
from neuron_monai.io.stacks.source import Box, Part, Source, require
from neuron_monai.io.units import calibrate, micrometres


def open_zarr(path: Path, part: Part) -> Source:
    """Read the metadata of an OME-Zarr image, or of a bare Zarr array with axes (TC)ZYX."""
    zarr = require("zarr", path)
    node = zarr.open(path.absolute(), mode="r")
    scenes = 1
    if isinstance(node, zarr.Group) and not _multiscale(node) and "0" in node:
        scenes = sum(name.isdigit() for name in node)  # bioformats2raw keeps one group a scene
        node = node[str(part.scene_among(path, scenes))]
    array, axes, scale, shift = node, [], np.ones(1), np.zeros(1)
    if isinstance(node, zarr.Group):
        image = _multiscale(node)
        if not image:
            raise NeuronError(f"{path}: holds no OME-Zarr image; give the folder of one image")
        level = image["datasets"][0]
        array, axes = node[level["path"]], image.get("axes", [])
        for move in (
            m for item in (level, image) for m in item.get("coordinateTransformations", [])
        ):
            scale = scale * move.get("scale", 1)
            shift = shift * move.get("scale", 1) + move.get("translation", 0)
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]
    letters = [_letter(axis) for axis in axes] or list("tczyx"[-array.ndim :])
    if len(set(letters)) != array.ndim or not {"y", "x"} <= set(letters):
        raise NeuronError(
            f"{path}: axes {', '.join(letters)} are not understood; name them z, y, x"
        )
    sizes = dict(zip(letters, array.shape, strict=True))
    steps = dict(zip(letters, np.broadcast_to(scale, array.ndim), strict=True))
    units = {_letter(axis): axis.get("unit") for axis in axes}
    stored = [letter for letter in letters if letter in "zyx"]
    time = part.time_among(path, sizes.get("t", 1))
    shifts = dict(zip(letters, np.broadcast_to(shift, array.ndim), strict=True))
    size, physical = calibrate([steps.get(a) for a in "zyx"], [units.get(a) for a in "zyx"])
    unit = micrometres(units.get("x")) if physical else None
    # A placement has one unit, which is that of x.
    factors = {a: (micrometres(units.get(a)) or unit) / unit if unit else 1 for a in "zyx"}
    channels = node.attrs.get("ome", node.attrs).get("omero", {}).get("channels", [])

    def read(channel: int, box: Box) -> np.ndarray:
        where = dict(zip("tczyx", (time, channel, *box), strict=True))
        block = array[tuple(where.get(letter, 0) for letter in letters)]
        block = block.transpose([stored.index(letter) for letter in "zyx" if letter in stored])
        return block if "z" in stored else block[None]

    return Source(
        "OME-Zarr",
        (sizes.get("c", 1), sizes.get("z", 1), sizes["y"], sizes["x"]),
        array.dtype,
        read,
        size,
        physical,
        times=sizes.get("t", 1),
        scenes=scenes,
        channel_names=[str(channel.get("label") or "") for channel in channels],
        placement=Placement.of(
            [steps.get(axis, steps["x"]) * factors[axis] for axis in "zyx"],
            unit,
            [shifts.get(axis, 0) * factors[axis] for axis in "xyz"],
        ),
    )


def _multiscale(group: Any) -> dict[str, Any]:
    return (group.attrs.get("ome", group.attrs).get("multiscales") or [{}])[0]


def _letter(axis: dict[str, str]) -> str:
    return {"channel": "c", "time": "t"}.get(axis.get("type", ""), axis["name"].lower())
