"""Imaris 5.5 and later: HDF5, with a dataset for each resolution, time point and channel."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io.placement import Placement
from neuron_monai.io.stacks.source import Box, Part, Source, damaged
from neuron_monai.io.units import calibrate, micrometres

_FINEST = "DataSet/ResolutionLevel 0"
_LZ4 = 32004


def open_imaris(path: Path, part: Part) -> Source:
    """Read the attributes of an .ims file."""
    absolute = path.absolute()
    if not h5py.is_hdf5(path):
        raise NeuronError(f"{path}: is not in the format of Imaris 5.5 or later; save it again")
    with _opened(absolute) as file:
        if _FINEST not in file:
            raise NeuronError(f"{path}: holds no Imaris image; export it again")
        times = _numbered(file[_FINEST], "TimePoint")
        moment = times[part.time_among(path, len(times))]
        channels = _numbered(moment, "Channel")
        arrays = [channel["Data"] for channel in channels]
        names, dtypes = [array.name for array in arrays], [array.dtype for array in arrays]
        image = _attributes(file.get("DataSetInfo/Image"))
        # The datasets are padded to whole chunks.
        stated = _attributes(channels[0])
        shape = [
            int(float(stated.get(f"ImageSize{axis}") or image.get(axis) or side))
            for axis, side in zip("ZYX", arrays[0].shape, strict=True)
        ]
        if any((np.array(array.shape) < shape).any() for array in arrays):
            raise damaged(path, "it claims more voxels than it holds")
        _check_filters(path, arrays[0])
        labels = [
            _attributes(file.get(f"DataSetInfo/Channel {number}")).get("Name", "")
            for number in range(len(channels))
        ]
    low, high = (
        np.array([float(image.get(f"Ext{end}{axis}", "nan").replace(",", ".")) for axis in "210"])
        for end in ("Min", "Max")
    )
    sizes, unit = (high - low) / np.maximum(shape, 1), image.get("Unit") or "um"
    # Imaris gives an uncalibrated image voxels of one micrometre.
    steps, physical = calibrate(sizes, [None if (sizes == 1).all() else unit] * 3)

    def read(channel: int, box: Box) -> np.ndarray:
        with _opened(absolute) as file:
            return file[names[channel]][box]

    return Source(
        "Imaris",
        (len(names), shape[0], shape[1], shape[2]),
        dtypes[0],
        read,
        steps,
        physical,
        dtypes=dtypes,
        times=len(times),
        channel_names=["" if label == "(name not specified)" else label for label in labels],
        # The extents are those of the voxels' outer faces.
        placement=Placement.of(sizes.tolist(), micrometres(unit), (low + sizes / 2)[::-1])
        if physical
        else None,
    )


def _opened(path: Path) -> h5py.File:
    # Many network drives cannot lock, and Imaris may have the file open.
    return h5py.File(path, "r", locking=False)


def _numbered(group: h5py.Group, kind: str) -> list[Any]:
    found = {int(m[1]): name for name in group if (m := re.fullmatch(rf"{kind} ?([0-9]+)", name))}
    return [group[found[number]] for number in sorted(found)]


def _attributes(group: Any) -> dict[str, str]:
    """Imaris keeps every value as text, in an array of single characters."""
    values = {} if group is None else {key: np.ravel(value) for key, value in group.attrs.items()}
    return {
        key: (_text(b"".join(value)) if value.dtype.kind == "S" else "".join(map(str, value)))
        for key, value in values.items()
    }


def _text(raw: bytes) -> str:
    try:
        return raw.decode().strip()
    except UnicodeDecodeError:
        return raw.decode("latin-1").strip()


def _check_filters(path: Path, array: h5py.Dataset) -> None:
    layout = array.id.get_create_plist()
    filters = [layout.get_filter(number)[0] for number in range(layout.get_nfilters())]
    if _LZ4 in filters and not h5py.h5z.filter_avail(_LZ4):
        try:
            import hdf5plugin  # noqa: F401  # type: ignore[import-not-found]
        except ImportError:
            raise NeuronError(f"{path}: is LZ4-compressed; run: pip install hdf5plugin") from None
