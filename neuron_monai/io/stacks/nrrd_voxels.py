"""The voxels of an NRRD file in the usual encodings.

ITK refuses a channel axis that is marked only by having no direction, as pynrrd writes it.
"""

import bz2
import gzip
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

_DECODERS: dict[str, Callable[..., Any]] = {
    "raw": lambda file: file,
    "gzip": gzip.open,
    "gz": gzip.open,
    "bzip2": bz2.open,
    "bz2": bz2.open,
}
_SKIPS = ("line skip", "lineskip", "byte skip", "byteskip")
_BYTES_AT_ONCE = 1 << 24


def is_plain(fields: dict[str, str], data_file: str | None) -> bool:
    """Whether `read_voxels` can read the data of a header with these `fields`."""
    several = data_file is not None and (data_file.startswith("LIST") or "%" in data_file)
    skips = any(fields.get(key, "0") != "0" for key in _SKIPS)
    return fields.get("encoding", "").lower() in _DECODERS and not (several or skips)


def read_voxels(
    path: Path, offset: int, fields: dict[str, str], dtype: np.dtype, domain: list[bool]
) -> np.ndarray:
    """The voxels, slowest axis first, with the axes that are not `domain` moved to the end."""
    stored = dtype.newbyteorder(">" if fields.get("endian", "").lower() == "big" else "<")
    voxels = np.empty([int(size) for size in fields["sizes"].split()][::-1], stored)
    flat = voxels.reshape(-1).view(np.uint8)
    with path.open("rb") as file:
        file.seek(offset)
        stream = _DECODERS[fields["encoding"].lower()](file)
        for start in range(0, len(flat), _BYTES_AT_ONCE):
            piece = flat[start : start + _BYTES_AT_ONCE]
            if stream.readinto(piece) != len(piece):
                raise EOFError("the voxels end early")
        stream.read(1)  # at the end of the stream, this compares its checksum
    return voxels.transpose(np.argsort(np.logical_not(domain[::-1]), kind="stable"))
