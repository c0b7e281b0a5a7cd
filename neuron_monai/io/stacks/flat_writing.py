"""Writing blocks into formats that are a header and then the voxels in ZYX order."""

import gzip
import math
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.io.placement import Placement
from neuron_monai.io.stacks.source import Box

Put = Callable[[Box, np.ndarray], None]

# A classic TIFF addresses 4 GiB, of which its page directories need a part.
LARGEST_CLASSIC_TIFF = 2**32 - 2**26


@contextmanager
def tiff_blocks(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, place: Placement, mark: str
) -> Iterator[Put]:
    """ImageJ TIFF where its form allows; else OME-TIFF, or plain TIFF if there is no unit."""
    import tifffile

    name, place = path.name.lower(), place.in_micrometres()
    steps, physical, origin = place.steps, place.unit is not None, place.origin
    big = name.endswith(".btf") or math.prod(shape) * dtype.itemsize > LARGEST_CLASSIC_TIFF
    imagej = dtype.char in "BHf" and not big and ".ome." not in name
    # Except in OME-TIFF, tifffile takes a last axis of size 1 for the samples.
    thin = shape[2] == 1
    ome = not imagej and (physical or thin or (".ome." in name and steps == (1, 1, 1)))
    stored = (*shape, 1) if thin and imagej else shape
    metadata: dict[str, Any] = {"axes": "ZYXS"[: len(stored)]}
    if ome and physical:
        metadata |= {f"PhysicalSize{axis}": step for axis, step in zip("ZYX", steps, strict=True)}
    elif physical:
        metadata |= {"spacing": steps[0], "unit": "um"}
    elif steps != (1, 1, 1) or origin.any():
        metadata["spacing"] = steps[0]
    if origin.any() and ome and physical:
        count = shape[0]
        metadata["Plane"] = {f"Position{axis}Unit": ["µm"] * count for axis in "XYZ"} | {
            "PositionX": [float(origin[0])] * count,
            "PositionY": [float(origin[1])] * count,
            "PositionZ": (origin[2] + steps[0] * np.arange(count)).tolist(),
        }
    elif origin.any() and not ome:
        pixels = (0.0 - origin / steps[::-1]).tolist()
        metadata |= {f"{axis}origin": value for axis, value in zip("xyz", pixels, strict=True)}
    start = tifffile.imwrite(
        path,
        shape=stored,
        dtype=dtype,
        byteorder="<",
        bigtiff=big,
        imagej=imagej,
        ome=ome,
        photometric="minisblack",
        resolution=(1 / steps[2], 1 / steps[1]),
        resolutionunit="NONE",
        metadata=metadata,
        software=mark or None,
        returnoffset=True,
    )
    assert start is not None
    with _voxels_at(path, start[0], shape, dtype) as put:
        yield put


@contextmanager
def nifti_blocks(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, place: Placement, mark: str
) -> Iterator[Put]:
    """NIfTI, gzipped if the name says so."""
    from neuron_monai.io.stacks.nifti import nifti_header

    header = nifti_header(shape, dtype, place, mark)
    zipped = path.suffix.lower() == ".gz"
    with (
        _zipped(path, b"", header, shape, dtype)
        if zipped
        else _plain(path, header, shape, dtype) as put
    ):
        yield put


@contextmanager
def nrrd_blocks(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, place: Placement, mark: str
) -> Iterator[Put]:
    """NRRD with gzip encoding."""
    from neuron_monai.io.stacks.nrrd_mha import nrrd_header

    with _zipped(path, nrrd_header(shape, dtype, place, mark), b"", shape, dtype) as put:
        yield put


@contextmanager
def meta_blocks(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, place: Placement, mark: str
) -> Iterator[Put]:
    """Uncompressed MetaImage."""
    from neuron_monai.io.stacks.nrrd_mha import meta_header

    with _plain(path, meta_header(shape, dtype, place, mark), shape, dtype) as put:
        yield put


@contextmanager
def _plain(path: Path, header: bytes, shape: tuple[int, ...], dtype: np.dtype) -> Iterator[Put]:
    with path.open("wb") as file:
        file.write(header)
        file.truncate(len(header) + math.prod(shape) * dtype.itemsize)
    with _voxels_at(path, len(header), shape, dtype) as put:
        yield put


@contextmanager
def _zipped(
    path: Path, before: bytes, inside: bytes, shape: tuple[int, ...], dtype: np.dtype
) -> Iterator[Put]:
    """Blocks come in any order, so they go to a plain file that is compressed at the end."""
    plain = path.with_suffix(".plain")
    with _plain(plain, inside, shape, dtype) as put:
        yield put
    with plain.open("rb") as voxels, path.open("wb") as file:
        file.write(before)
        with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as stream:
            shutil.copyfileobj(voxels, stream, 1 << 20)
    plain.unlink()


@contextmanager
def _voxels_at(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Iterator[Put]:
    """Plain writes: a memory map would stay resident, and turn a full disk into a crash."""
    _, height, width = shape
    with path.open("r+b") as file:

        def put(box: Box, block: np.ndarray) -> None:
            for z, plane in enumerate(block, box[0].start):
                plane = np.ascontiguousarray(plane, dtype)
                for y, run in enumerate(
                    [plane] if plane.shape[1] == width else plane, box[1].start
                ):
                    file.seek(offset + ((z * height + y) * width + box[2].start) * dtype.itemsize)
                    file.write(run.data)

        yield put
