"""Which images of a folder are its slices, judged by their names."""

import re
from pathlib import Path

from neuron_monai.io.files import visible

SLICE_SUFFIXES = (".tif", ".tiff", ".png")


def slice_files(folder: Path) -> list[Path]:
    """The slices in a folder: the largest set of images whose names differ only in numbers.

    If no two names are alike in that way, all images of the commonest format are taken.
    """
    images = [p for p in visible(folder) if p.suffix.lower() in SLICE_SUFFIXES and p.is_file()]
    series: dict[str, list[Path]] = {}
    kinds: dict[bool, list[Path]] = {}
    for image in images:
        png = image.suffix.lower() == ".png"
        series.setdefault(re.sub(r"[0-9]+", "0", image.stem.casefold()) + str(png), []).append(
            image
        )
        kinds.setdefault(png, []).append(image)
    largest = max(series.values(), key=len, default=[])
    return largest if len(largest) > 1 else max(kinds.values(), key=len, default=[])
