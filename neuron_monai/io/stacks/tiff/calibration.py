"""Where each dialect of TIFF keeps its voxel size."""

import math
from typing import Any
from xml.etree import ElementTree

from neuron_monai.io.units import UNKNOWN, Triple, calibrate, micrometres


def tiff_steps(tiff: Any) -> tuple[Triple, bool]:
    """The z, y, x steps of an open TIFF, and whether they are in micrometres.

    The resolution tags alone are never trusted: most writers fill them with a printer's default.
    """
    if tiff.is_lsm:
        return calibrate([tiff.lsm_metadata.get(f"VoxelSize{axis}") for axis in "ZYX"], "mmm")
    if tiff.is_ome and (pixels := _ome_pixels(tiff.ome_metadata)).get("PhysicalSizeX"):
        return calibrate(
            [pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"],
            [pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "ZYX"],
        )
    notes = tiff.imagej_metadata or (tiff.shaped_metadata or [{}])[0]
    unit = notes.get("unit")
    if "spacing" not in notes and not micrometres(unit):
        return UNKNOWN, False
    # ImageJ leaves out a z step of exactly 1.
    z = notes.get("spacing", 1.0 if tiff.is_imagej else None)
    y, x = (_pixel_size(tiff.pages.first, f"{axis}Resolution") for axis in "YX")
    return calibrate([z, y, x], [notes.get("zunit", unit), notes.get("yunit", unit), unit])


def _ome_pixels(xml: str) -> dict[str, str]:
    try:
        pixels = ElementTree.fromstring(xml).find(".//{*}Pixels")
    except ElementTree.ParseError:
        return {}
    return {} if pixels is None else pixels.attrib


def _pixel_size(page: Any, tag: str) -> float:
    pixels, length = page.tags.valueof(tag, (1, 1))
    return length / pixels if pixels else math.nan
