"""Zeiss CZI, through pylibCZIrw."""

from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.io.stacks.source import Box, Part, Source, box_shape, colours, first_only, require
from neuron_monai.io.units import calibrate

_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4"}
_COLOUR_TYPES = {"Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}


def open_czi(path: Path, part: Part) -> Source:
    """Read the directory of a Zeiss file. The tiles of a scene are stitched."""
    czi, name = require("pylibCZIrw.czi", path), str(path.absolute())
    with czi.open_czi(name) as file:
        areas = file.scenes_bounding_rectangle
        scene = sorted(areas)[part.scene_among(path, len(areas))] if areas else None
        left, top, width, height = areas[scene] if areas else file.total_bounding_rectangle
        places, types = _planes(file, scene)
        metadata = file.metadata["ImageDocument"]["Metadata"]
    distances = _listed(metadata, "Scaling", "Items", "Distance")
    metres = {distance.get("@Id"): distance.get("Value") for distance in distances}
    described = ("Information", "Image", "Dimensions")
    titles = [
        item.get("@Name", "") for item in _listed(metadata, *described, "Channels", "Channel")
    ]
    scenes = [
        item.get("@Name", "") for item in _listed(metadata, *described, "S", "Scenes", "Scene")
    ]
    starts = {axis: values[0] for axis, values in places.items()}
    starts["T"] = places["T"][part.time_among(path, len(places["T"]))]
    # A colour is stored as blue, green, red.
    channels = [
        (number, -1 - sample, f"{''.join(titles[number : number + 1])} {colour}".strip())
        for number in places["C"]
        for sample, colour in enumerate(colours(3) if types[number] in _COLOUR_TYPES else [""])
    ]
    dtypes = [np.dtype((_TYPES | _COLOUR_TYPES)[types[number]]) for number, *_ in channels]

    def read(channel: int, box: Box) -> np.ndarray:
        number, sample, _ = channels[channel]
        block = np.empty(box_shape(box), dtypes[channel])
        area = (left + box[2].start, top + box[1].start, block.shape[2], block.shape[1])
        with czi.open_czi(name) as file:
            for z, plane in enumerate(block, starts["Z"] + box[0].start):
                where = starts | {"Z": z, "C": number}
                plane[:] = file.read(area, where, scene, pixel_type=types[number])[..., sample]
        return block

    others = {f"steps along {a}": len(values) for a, values in places.items() if a not in "CZT"}
    return Source(
        "Zeiss CZI",
        (len(channels), places["Z"][-1] - starts["Z"] + 1, height, width),
        dtypes[0],
        read,
        *calibrate([metres.get(axis) for axis in "ZYX"], "mmm"),
        paged=True,
        notes=first_only(others),
        dtypes=dtypes,
        times=len(places["T"]),
        scenes=max(len(areas), 1),
        channel_names=[title for *_, title in channels],
        scene_names=scenes,
    )


def _planes(file: Any, scene: int | None) -> tuple[dict[str, list[int]], dict[int, str]]:
    """The indices that a scene has along each axis, and the pixel type of each channel.

    The file's own bounds are those of all scenes, and always start at 0.
    """
    places: dict[str, set[int]] = {}
    types: dict[int, str] = {}

    def note(index: int, block: Any) -> bool:
        place = {"C": 0, "Z": 0, "T": 0} | block.coordinate.to_dict()
        if place.pop("S", scene) == scene or scene is None:
            types.setdefault(place["C"], block.pixelType.name)
            for axis, value in place.items():
                places.setdefault(axis, set()).add(value)
        return True

    file.enumerate_subblocks(note)
    return {axis: sorted(values) for axis, values in places.items()}, types


def _listed(node: Any, *keys: str) -> list[dict[str, Any]]:
    """The elements at a path of the metadata, where one alone is not in a list."""
    for key in keys:
        node = node.get(key) if isinstance(node, dict) else None
    return [item for item in (node if isinstance(node, list) else [node]) if isinstance(item, dict)]
