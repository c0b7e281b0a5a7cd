"""Where each dialect of TIFF keeps its voxel size and its origin."""

import math
from typing import Any
from xml.etree.ElementTree import Element

from neuron_monai.io.units import UNKNOWN, Triple, calibrate, micrometres

#: No microscope's z step is this many of its pixels.
_LONGEST_STEP = 200


def tiff_steps(tiff: Any, image: Element | None) -> tuple[Triple, bool]:
    """The z, y, x steps of an open TIFF, and whether they are in micrometres.

    The resolution tags alone are never trusted: most writers fill them with a printer's default.

    Args:
        image: the scene's element of the OME-XML, if there is one.
    """
    if tiff.is_lsm:
        return calibrate([tiff.lsm_metadata.get(f"VoxelSize{axis}") for axis in "ZYX"], "mmm")
    if (pixels := _attributes(image, "Pixels")).get("PhysicalSizeX"):
        return calibrate(
            [pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"],
            [pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "ZYX"],
        )
    notes = _notes(tiff)
    unit = notes.get("unit")
    if "spacing" not in notes and not micrometres(unit):
        return UNKNOWN, False
    y, x = (_pixel_size(tiff.pages.first, f"{axis}Resolution") for axis in "YX")
    # ImageJ leaves out a z step of exactly 1, but also any z step from a single slice.
    stacked = tiff.is_imagej and notes.get("images", 1) > notes.get("channels", 1)
    z = notes.get("spacing", 1.0 if stacked and x * _LONGEST_STEP > 1 else None)
    return calibrate([z, y, x], [notes.get("zunit", unit), notes.get("yunit", unit), unit])


def tiff_origin(tiff: Any, image: Element | None, steps: Triple) -> list[float]:
    """x, y, z of the first voxel, in the units of `steps`."""
    if plane := _attributes(image, "Plane"):
        scales = (micrometres(plane.get(f"Position{axis}Unit")) or 0 for axis in "XYZ")
        return [_number(plane.get(f"Position{a}")) * s for a, s in zip("XYZ", scales, strict=True)]
    # ImageJ counts the pixels from the first to the origin.
    notes = _notes(tiff)
    return [-_number(notes.get(f"{a}origin")) * s for a, s in zip("xyz", steps[::-1], strict=True)]


def _notes(tiff: Any) -> dict[str, Any]:
    return tiff.imagej_metadata or (tiff.shaped_metadata or [{}])[0]


def _attributes(image: Element | None, tag: str) -> dict[str, str]:
    found = None if image is None else image.find(f".//{{*}}{tag}")
    return {} if found is None else found.attrib


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return 0.0


def _pixel_size(page: Any, tag: str) -> float:
    pixels, length = page.tags.valueof(tag, (1, 1))
    return length / pixels if pixels else math.nan
