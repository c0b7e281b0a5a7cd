"""Voxel sizes: the units that files name, and what counts as a stated size."""

import math
from collections.abc import Sequence
from typing import Any

Triple = tuple[float, float, float]
UNKNOWN: Triple = (math.nan, math.nan, math.nan)

_MICROMETRES = {
    **dict.fromkeys(["pm", "picometer"], 1e-6),
    **dict.fromkeys(["å", "angstrom"], 1e-4),
    **dict.fromkeys(["nm", "nanometer"], 1e-3),
    **dict.fromkeys(["um", "µm", "μm", r"\u00b5m", r"\u03bcm", "micron", "micrometer"], 1.0),
    **dict.fromkeys(["mm", "millimeter"], 1e3),
    **dict.fromkeys(["cm", "centimeter"], 1e4),
    **dict.fromkeys(["m", "meter"], 1e6),
}
#: Dots per inch that programs write when they know nothing, and that others turn into lengths.
_PRINTERS = (72, 96, 120, 144, 150, 300, 600)


def micrometres(unit: object) -> float | None:
    """The length of a named unit; None for pixels, inches (a printer's unit) or no name."""
    name = str(unit).strip().lower().replace("metre", "meter")
    return _MICROMETRES.get(name) or _MICROMETRES.get(name[:-1] if len(name) > 3 else "")


def step(value: Any, scale: float = 1.0) -> float:
    """A stated step as a positive number; NaN if it is absent or a placeholder such as 0."""
    try:
        size = abs(float(value)) * scale
    except (TypeError, ValueError):
        return math.nan
    return size if 1e-9 < size < 1e12 else math.nan


def calibrate(sizes: Sequence[Any], units: Sequence[object]) -> tuple[Triple, bool]:
    """The z, y, x steps, and whether they are in micrometres rather than of no unit."""
    scales = [micrometres(unit) for unit in units]
    physical = scales[-1] is not None
    z, y, x = (
        step(size, (scale or math.nan) if physical else 1.0)
        for size, scale in zip(sizes, scales, strict=True)
    )
    if not physical and z == y == x == 1:
        return UNKNOWN, False  # what writers put when they know nothing
    if physical and _is_placeholder(z, y, x):
        return UNKNOWN, False
    return (z, y, x), physical and not math.isnan(x)


def _is_placeholder(z: float, y: float, x: float) -> bool:
    """Whether a size in micrometres is a printer's dot, or the 1 mm that ITK gives by default."""
    if x in (1e3, 1e4, 1e6):
        return y == x and (z == x or math.isnan(z))
    return any(math.isclose(x, 25_400 / dots, rel_tol=1e-3) for dots in _PRINTERS)


def is_complete(sizes: Sequence[float] | None) -> bool:
    """Whether there are three sizes, all positive and finite."""
    return sizes is not None and len(sizes) == 3 and all(0 < size < math.inf for size in sizes)
