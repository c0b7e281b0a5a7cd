"""Writing a stack, in the format that its name asks for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from neuron_monai.io.files import PathLike, atomic_path


def write_stack(
    path: PathLike,
    data: Any,
    spacing: Sequence[float] | None = None,
    overwrite: bool = False,
    *,
    z_ratio: float | None = None,
) -> None:
    """Write a ZYX array as TIFF."""
    import tifffile

    z, y, x = spacing or (z_ratio, 1.0, 1.0)
    metadata = {"axes": "ZYX"} | ({"spacing": z} if z else {}) | ({"unit": "um"} if spacing else {})
    data = np.asarray(data)
    with atomic_path(path, overwrite) as temporary:
        tifffile.imwrite(
            temporary,
            data,
            imagej=data.dtype.char in "BHf",
            photometric="minisblack",
            resolution=(1 / x, 1 / y),
            metadata=metadata,
        )
