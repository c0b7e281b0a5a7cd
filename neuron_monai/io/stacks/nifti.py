"""NIfTI, whose axes i, j, k are x, y, z. Voxels stay in their stored order."""

import contextlib
import gzip
import io
import logging
import math
from pathlib import Path

import nibabel
import numpy as np

from neuron_monai.io.placement import RAS_TO_LPS, Placement
from neuron_monai.io.stacks.source import Box, Part, Source, check_holds, loaded_once, raw_planes
from neuron_monai.io.units import calibrate, micrometres

_UNITS = {1.0: "micron", 1e3: "mm", 1e6: "meter", None: "unknown"}
_LONGEST_SIDE = 32_767  # of NIfTI-1


def open_nifti(path: Path, part: Part) -> Source:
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
    offset += part.time_among(path, times) * volume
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
    unit = header.get_xyzt_units()[0]
    steps, physical = calibrate(zooms, [unit] * 3)
    stored_values = in_part if lazy else loaded_once(load)
    slope, intercept = float(header["scl_slope"]), float(np.nan_to_num(header["scl_inter"]))
    scaled = samples == 1 and math.isfinite(slope) and slope != 0 and (slope, intercept) != (1, 0)
    result = np.result_type(dtype, np.float32) if scaled else dtype

    def read(channel: int, box: Box) -> np.ndarray:
        block = stored_values(channel, box)
        return block.astype(result) * slope + intercept if scaled else block

    return Source(
        "NIfTI",
        (channels * samples, depth, height, width),
        result,
        read,
        steps,
        physical,
        lazy=lazy,
        alpha=samples == 4,
        times=times,
        placement=_placement(header, zooms, micrometres(unit) if physical else None),
    )


def _placement(header: nibabel.Nifti1Header, zooms: list[float], unit: float | None) -> Placement:
    if header["sform_code"] or header["qform_code"]:
        with contextlib.suppress(ValueError, nibabel.spatialimages.HeaderDataError):
            return Placement(RAS_TO_LPS @ header.get_best_affine(), unit)
    return Placement.of(zooms, unit)


def nifti_header(shape: tuple[int, ...], dtype: np.dtype, place: Placement, mark: str) -> bytes:
    """The bytes that go before the little-endian ZYX voxels of a .nii file."""
    kind = nibabel.Nifti1Header if max(shape) <= _LONGEST_SIDE else nibabel.Nifti2Header
    header = kind(endianness="<")
    header.set_data_shape(shape[::-1])
    header.set_data_dtype(dtype)
    place = place if place.unit in _UNITS else place.in_micrometres()
    affine = RAS_TO_LPS @ place.affine + 0.0
    header.set_qform(affine, "aligned")
    header.set_sform(affine, "aligned")
    header.set_xyzt_units(_UNITS[place.unit])
    header["descrip"] = mark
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
