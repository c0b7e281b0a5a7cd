"""Writing a stack, whole or block by block, in the format that its name asks for."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from neuron_monai.errors import NeuronError
from neuron_monai.io.files import PathLike, atomic_path, check_free, is_zarr
from neuron_monai.io.placement import RAS_TO_LPS, Placement
from neuron_monai.io.stacks import flat_writing, zarr_writing
from neuron_monai.io.stacks.source import box_shape, require
from neuron_monai.io.units import Triple, is_complete

_WRITERS: dict[tuple[str, ...], Callable[..., Any]] = {
    (".tif", ".tiff", ".btf"): flat_writing.tiff_blocks,
    (".nii", ".nii.gz"): flat_writing.nifti_blocks,
    (".nrrd",): flat_writing.nrrd_blocks,
    (".mha",): flat_writing.meta_blocks,
    (".zarr",): zarr_writing.zarr_blocks,
}
_SLAB_VOXELS = 1 << 26
# Types that not every format has, and the next wider one.
_STORED_AS = {"bool": "uint8", "float16": "float32"}


class BlockWriter:
    """Takes `writer[z0:z1, y0:y1, x0:x1] = block`, in any order and from any thread."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, put: flat_writing.Put) -> None:
        self.shape, self.dtype = shape, dtype
        self._put = put
        self._lock = threading.Lock()

    def __setitem__(self, key: slice | tuple[slice, ...], block: ArrayLike) -> None:
        keys = key if isinstance(key, tuple) else (key,)
        if len(keys) > 3 or not all(isinstance(k, slice) and k.step in (None, 1) for k in keys):
            raise IndexError("a block is addressed by up to three slices with no step")
        keys += (slice(None),) * (3 - len(keys))
        z, y, x = (slice(*k.indices(n)[:2]) for k, n in zip(keys, self.shape, strict=True))
        sides = box_shape((z, y, x))
        if min(sides) > 0:
            with self._lock:
                self._put((z, y, x), np.broadcast_to(np.asarray(block, self.dtype), sides))


@contextmanager
def stack_writer(
    path: PathLike,
    shape: Sequence[int],
    dtype: DTypeLike,
    spacing: Sequence[float] | None = None,
    overwrite: bool = False,
    *,
    z_ratio: float | None = None,
    place: Placement | None = None,
    mark: str = "",
) -> Iterator[BlockWriter]:
    """Write a ZYX stack block by block, in bounded memory. Voxels left unwritten are 0.

    The file appears when the `with` block ends without an error. `mark` is up to 79 ASCII
    characters to keep in its header. The other arguments are those of `write_stack`.
    """
    blocks = _writer_for(path, overwrite)
    shape, dtype = tuple(map(int, shape)), np.dtype(dtype)
    if len(shape) != 3 or min(shape) < 1 or dtype.kind not in "buif":
        raise NeuronError(f"{path}: needs a ZYX array of numbers, not {dtype} of shape {shape}")
    dtype = np.dtype(_STORED_AS.get(dtype.name, dtype.name)).newbyteorder("<")
    if place is None:
        steps, physical = _steps(path, spacing, z_ratio)
        # With nothing to lie on, a NIfTI's axes are NIfTI's own.
        direction = RAS_TO_LPS[:3, :3] if blocks is flat_writing.nifti_blocks else None
        place = Placement.of(steps, 1.0 if physical else None, direction=direction)
    with (
        atomic_path(path, overwrite) as temporary,
        blocks(temporary, shape, dtype, place, mark) as put,
    ):
        yield BlockWriter(shape, dtype, put)


def write_stack(
    path: PathLike,
    data: Any,
    spacing: Sequence[float] | None = None,
    overwrite: bool = False,
    *,
    z_ratio: float | None = None,
    place: Placement | None = None,
) -> None:
    """Write a ZYX array, which may be lazy.

    Args:
        path: ends in .tif, .ome.tif, .btf, .nii, .nii.gz, .nrrd, .mha or .ome.zarr.
        spacing: the voxel size as z, y, x in micrometres.
        z_ratio: the z step over the x step, written with no unit if there is no `spacing`.
        place: the `place` of the stack that it is to lie on; it stands for the other two.
    """
    if not isinstance(getattr(data, "dtype", None), np.dtype):
        data = np.asarray(data)
    with stack_writer(
        path, data.shape, data.dtype, spacing, overwrite, z_ratio=z_ratio, place=place
    ) as writer:
        depth = max(1, min(zarr_writing.CHUNK[0], _SLAB_VOXELS // math.prod(data.shape[1:])))
        for z in range(0, data.shape[0], depth):
            writer[z : z + depth] = data[z : z + depth]


def check_writable(path: PathLike, overwrite: bool = False) -> None:
    """Refuse an output stack that could not be written. Call it before long work."""
    _writer_for(path, overwrite)


def _writer_for(path: PathLike, overwrite: bool) -> Callable[..., Any]:
    target = Path(path)
    name = target.name.lower()
    blocks = next((writer for ends, writer in _WRITERS.items() if name.endswith(ends)), None)
    if blocks is None:
        raise NeuronError(
            f"{path}: not a format that can be written; "
            "end the name in .tif, .ome.tif, .nii, .nii.gz, .nrrd, .mha or .ome.zarr"
        )
    check_free(path, overwrite)
    if target.is_dir() and any(target.iterdir()) and not is_zarr(target):
        raise NeuronError(f"{path}: is a folder of other files; choose another name")
    if blocks is zarr_writing.zarr_blocks:
        require("zarr", path)
    return blocks


def _steps(
    path: PathLike, spacing: Sequence[float] | None, z_ratio: float | None
) -> tuple[Triple, bool]:
    # A size with an axis missing, as `read_stack` may give, is written as no size.
    if spacing is not None and np.isnan(spacing).any():
        spacing = None
    steps = (1.0 if z_ratio is None else z_ratio, 1.0, 1.0) if spacing is None else spacing
    if not is_complete(steps):
        raise NeuronError(f"{path}: the voxel size must be three positive numbers, not {steps}")
    z, y, x = map(float, steps)
    return (z, y, x), spacing is not None
