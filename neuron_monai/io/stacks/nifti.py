"""NIfTI, whose axes i, j, k are x, y, z. The affine's flips and the intensity scale are ignored."""

import gzip
import io
import logging
import math
from pathlib import Path

import nibabel
import numpy as np

from neuron_monai.io.stacks.source import Source, check_holds, first_only, loaded_once, raw_planes
from neuron_monai.io.units import Triple, calibrate

_LONGEST_SIDE = 32_767  # of NIfTI-1


def open_nifti(path: Path) -> Source:
    """Read the header of a .nii or .nii.gz file."""
    absolute, zipped = path.absolute(), path.suffix.lower() == ".gz"
    with gzip.open(path) if zipped else path.open("rb") as file:
        header = _parse(file.read(nibabel.Nifti2Header.sizeof_hdr))
    sizes = [*header.get_data_shape(), 1, 1, 1, 1]
    width, height, depth, times, channels = sizes[:5]
    stored, offset = (
        header.get_data_dtype(),
        max(header.get_data_offset(), header.single_vox_offset),
    )
    volume = width * height * depth * stored.itemsize
    check_holds(path, offset + math.prod(sizes) * stored.itemsize, path.stat().st_size, zipped)
    samples = len(stored.names or "I")
    dtype = stored[0] if stored.names else stored

    def load() -> np.ndarray:
        voxels = np.empty((channels, depth, height, width, samples), dtype)
        with gzip.open(absolute) if zipped else absolute.open("rb") as file:
            for channel, planes in enumerate(voxels):
                file.seek(offset + channel * times * volume)
                for plane in planes:
                    if file.readinto(plane.reshape(-1).view(np.uint8)) != plane.nbytes:
                        raise EOFError("the voxels end early")
            file.read(1)  # at the end of the stream, this makes gzip compare its checksum
        return np.moveaxis(voxels, -1, 1).reshape(-1, depth, height, width)

    lazy = not zipped and samples == 1
    in_part = raw_planes(path, lambda c: offset + c * times * volume, dtype, height, width)
    # The shortest decimal that gives each float32 is what its writer meant.
    zooms = [float(str(zoom)) for zoom in header["pixdim"][3:0:-1]]
    return Source(
        "NIfTI",
        (channels * samples, depth, height, width),
        dtype,
        in_part if lazy else loaded_once(load),
        *calibrate(zooms, [header.get_xyzt_units()[0]] * 3),
        lazy=lazy,
        alpha=samples == 4,
        notes=first_only({"time points": times}),
    )


def nifti_header(shape: tuple[int, ...], dtype: np.dtype, steps: Triple, physical: bool) -> bytes:
    """The bytes that go before the little-endian ZYX voxels of a .nii file."""
    kind = nibabel.Nifti1Header if max(shape) <= _LONGEST_SIDE else nibabel.Nifti2Header
    header = kind(endianness="<")
    header.set_data_shape(shape[::-1])
    header.set_data_dtype(dtype)
    affine = np.diag([*steps[::-1], 1.0])
    header.set_qform(affine, "aligned")
    header.set_sform(affine, "aligned")
    header.set_xyzt_units("micron" if physical else "unknown")
    buffer = io.BytesIO()
    header.write_to(buffer)
    return buffer.getvalue().ljust(header.get_data_offset(), b"\0")


def _parse(start: bytes) -> nibabel.Nifti1Header:
    for kind in (nibabel.Nifti1Header, nibabel.Nifti2Header):
        if kind.may_contain_header(start):
            header = kind(start[: kind.sizeof_hdr], check=False)
            # nibabel's own logger prints each mend to the terminal.
            header.copy().check_fix(logging.Logger("quiet", logging.CRITICAL + 1))
            return header
    raise ValueError("it does not begin with a NIfTI header")
