"""Vaa3D's stacks: raw (.v3draw, .raw) and run-length coded (.v3dpbd)."""

import math
import struct
from pathlib import Path

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io.stacks.source import (
    Part,
    Source,
    check_holds,
    damaged,
    loaded_once,
    raw_planes,
)

_RAW, _CODED = b"raw_image_stack_by_hpeng", b"v3d_volume_pkbitdf_encod"
_TYPES = {1: "u1", 2: "u2", 4: "f4"}
_HEADER, _OLD_HEADER = 43, 35
# The best that the coding can do is a repeat block: 128 bytes from 2.
_BEST_COMPRESSION = 64


def open_vaa3d(path: Path, part: Part) -> Source:
    """Read the header of either format."""
    length = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(_HEADER)
    if not header.startswith((_RAW, _CODED)):
        raise NeuronError(f"{path}: has no Vaa3D header, so its shape is unknown; save it as TIFF")
    order = {b"L": "<", b"B": ">"}.get(header[24:25])
    if order is None or len(header) < _OLD_HEADER:
        raise damaged(path, "its header is incomplete")
    coded = header.startswith(_CODED)
    (code,) = struct.unpack_from(order + "H", header, 25)
    if code not in _TYPES or (coded and code == 4):
        raise NeuronError(f"{path}: Vaa3D voxel type {code} is not supported; save it as TIFF")
    dtype = np.dtype(order + _TYPES[code])
    shape = struct.unpack_from(order + "4I", header.ljust(_HEADER, b"\0"), 27)[::-1]
    if coded:
        if math.prod(shape) * code > (length - _HEADER) * _BEST_COMPRESSION:
            raise damaged(
                path, f"its header claims {math.prod(shape):,} voxels, more than it holds"
            )
        absolute = path.absolute()
        read = loaded_once(lambda: _decode(absolute, shape, dtype))
        return Source("Vaa3D PBD", shape, dtype, read, lazy=False)

    offset = _HEADER
    if offset + math.prod(shape) * code != length:
        old = struct.unpack_from(order + "4H", header, 27)[::-1]
        if _OLD_HEADER + math.prod(old) * code != length:
            check_holds(path, math.prod(shape if 0 in old else old) * code, length - _HEADER)
            raise damaged(path, "its length does not match its header")
        offset, shape = _OLD_HEADER, old
    volume = math.prod(shape[1:]) * code
    read = raw_planes(path, lambda channel: offset + channel * volume, dtype, *shape[2:])
    return Source("Vaa3D raw", shape, dtype, read)


def _decode(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    from neuron_monai.io.stacks.vaa3d.run_length import decode

    voxels = np.empty(math.prod(shape), dtype.newbyteorder("="))
    coded = np.fromfile(path, np.uint8, offset=_HEADER)
    if not decode(coded, voxels, dtype.itemsize, dtype.str[0] == ">"):
        raise ValueError("its blocks do not add up to the voxels that its header claims")
    return voxels.reshape(shape)
