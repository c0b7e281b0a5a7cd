"""NRRD and MetaImage. ITK decodes the voxels.

The text header is read and written here, because ITK drops its length unit and takes seconds to
import, which the shape and the refusal of a damaged file should not wait for.
"""

import math
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io.stacks.source import (
    Source,
    check_holds,
    damaged,
    first_only,
    loaded_once,
    require,
)
from neuron_monai.io.units import Triple, calibrate

_LONGEST_HEADER = 1 << 20
# ITK's Python build lacks images of some types; those pass through double.
_ITK_PIXELS = {"uint8": "UC", "uint16": "US", "int16": "SS", "float32": "F"}
_C_TYPES = {"char": 1, "short": 2, "int": 4, "long": 4, "longlong": 8}
_META_TYPES = {
    **{f"i{size}": name.upper() for name, size in _C_TYPES.items() if name != "long"},
    **{f"u{size}": f"U{name.upper()}" for name, size in _C_TYPES.items() if name != "long"},
    **{"i8": "LONG_LONG", "u8": "ULONG_LONG", "f4": "FLOAT", "f8": "DOUBLE"},
}


@dataclass
class _Header:
    sizes: list[int]  # x, y[, z[, time]]
    channels: int
    dtype: np.dtype
    steps: list[Any]  # x first, as are the units
    units: list[str]
    compressed: bool
    length: int
    data_file: str | None
    data_bytes: int = 0


def open_itk(path: Path) -> Source:
    """Read the header of a .nrrd, .nhdr, .mha or .mhd file."""
    absolute, nrrd = path.absolute(), path.suffix.lower() in (".nrrd", ".nhdr")
    with path.open("rb") as file:
        text = file.read(_LONGEST_HEADER).decode("latin-1")
    try:
        header = _nrrd(text) if nrrd else _meta(text)
    except KeyError as error:
        raise damaged(path, f"its header lacks a valid {error}") from error
    _check_data(path, header)
    width, height, depth, times = [*header.sizes, 1, 1, 1][:4]

    def load() -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # SWIG's, on import
            itk = require("itk", path)
            pixel = getattr(itk, _ITK_PIXELS.get(header.dtype.name, "D"))
            image = (itk.VectorImage if header.channels > 1 else itk.Image)[
                pixel, len(header.sizes)
            ]
            coder = (itk.NrrdImageIO if nrrd else itk.MetaImageIO).New()
            reader = itk.ImageFileReader[image].New(FileName=str(absolute), ImageIO=coder)
            reader.Update()
            voxels = itk.array_from_image(reader.GetOutput()).astype(header.dtype, copy=False)
        return np.moveaxis(voxels.reshape(-1, depth, height, width, header.channels)[0], -1, 0)

    steps, units = ([*values, None, None, None][2::-1] for values in (header.steps, header.units))
    return Source(
        "NRRD" if nrrd else "MetaImage",
        (header.channels, depth, height, width),
        header.dtype,
        loaded_once(load),
        *calibrate(steps, units),
        lazy=False,
        notes=first_only({"time points": times}),
    )


def nrrd_header(shape: tuple[int, ...], dtype: np.dtype, steps: Triple, physical: bool) -> bytes:
    """The bytes that go before the gzipped, little-endian ZYX voxels of a .nrrd file."""
    z, y, x = steps
    lines = [
        "NRRD0004",
        "type: " + {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name),
        "dimension: 3",
        "space: left-posterior-superior",
        "sizes: {2} {1} {0}".format(*shape),
        f"space directions: ({x},0,0) (0,{y},0) (0,0,{z})",
        "kinds: domain domain domain",
        "endian: little",
        "encoding: gzip",
        "space origin: (0,0,0)",
        *(['space units: "um" "um" "um"'] if physical else []),
    ]
    return "\n".join([*lines, "", ""]).encode()


def meta_header(shape: tuple[int, ...], dtype: np.dtype, steps: Triple, physical: bool) -> bytes:
    """The bytes that go before the little-endian ZYX voxels of a .mha file."""
    lines = [
        "ObjectType = Image",
        "NDims = 3",
        "BinaryData = True",
        "BinaryDataByteOrderMSB = False",
        *(["DistanceUnits = um"] if physical else []),
        "ElementSpacing = {2} {1} {0}".format(*steps),
        "DimSize = {2} {1} {0}".format(*shape),
        f"ElementType = MET_{_META_TYPES[dtype.str[1:]]}",
        "ElementDataFile = LOCAL",
    ]
    return "\n".join([*lines, ""]).encode()


def _nrrd(text: str) -> _Header:
    if not text.startswith("NRRD"):
        raise ValueError("it does not begin with NRRD")
    head = re.split(r"(?<=\n\n)|(?<=\n\r\n)", text, maxsplit=1)[0]
    fields = {k.lower(): v.strip() for k, v in re.findall(r"^([\w ]+): (.*)$", head, re.MULTILINE)}
    sizes = [int(size) for size in fields["sizes"].split()]
    vectors = re.findall(r"\(([^)]*)\)|none", fields.get("space directions", ""))
    kinds = fields.get("kinds", "").lower().split() or ["domain"] * len(sizes)
    domain = [kind in ("domain", "space", "time", "???", "none") for kind in kinds]
    axes = list(zip(sizes, domain, strict=True))
    steps: list[Any] = [math.hypot(*map(float, v.split(","))) for v in vectors if v]
    spacings = zip(fields.get("spacings", "").split(), domain, strict=False)
    names = (fields.get("space units") or fields.get("units", "")).encode("latin-1")
    return _Header(
        [size for size, spatial in axes if spatial],
        math.prod(size for size, spatial in axes if not spatial),
        _dtype(fields["type"]),
        steps or [step for step, spatial in spacings if spatial],
        [unit for unit in names.decode(errors="replace").split('"')[1::2] if unit],
        fields["encoding"].lower() != "raw",
        len(head),
        fields.get("data file") or fields.get("datafile"),
    )


def _meta(text: str) -> _Header:
    end = re.search(r"^ElementDataFile\s*=.*\n?", text, re.MULTILINE)
    if end is None:
        raise KeyError("ElementDataFile")
    pairs = re.findall(r"^(\w+) *= *(.*)$", text[: end.end()], re.MULTILINE)
    fields = {key: value.strip() for key, value in pairs}
    return _Header(
        [int(size) for size in fields["DimSize"].split()],
        int(fields.get("ElementNumberOfChannels", 1)),
        _dtype(fields["ElementType"].removeprefix("MET_").removesuffix("_ARRAY")),
        fields.get("ElementSpacing", fields.get("ElementSize", "")).split(),
        [fields.get("DistanceUnits", "")] * 3,
        fields.get("CompressedData", "").lower() == "true",
        end.end(),
        None if fields["ElementDataFile"].upper() == "LOCAL" else fields["ElementDataFile"],
        int(fields.get("CompressedDataSize", 0)),
    )


def _dtype(name: str) -> np.dtype:
    """The type that a C name such as `unsigned short`, `USHORT` or `uint16_t` stands for."""
    name = re.sub(r"_t$|[ _]|(?<=short) int|(?<=long) int|^signed", "", name.lower())
    name = name.replace("unsigned", "u")
    if name.removeprefix("u") in _C_TYPES:
        return np.dtype(f"{'u' if name[0] == 'u' else 'i'}{_C_TYPES[name.removeprefix('u')]}")
    if name not in ("float", "double") and not re.fullmatch(r"u?int(8|16|32|64)", name):
        raise KeyError("type")
    return np.dtype("float32" if name == "float" else name)


def _check_data(path: Path, header: _Header) -> None:
    held = path.stat().st_size - header.length
    if header.data_file is not None:
        if header.data_file.startswith("LIST") or "%" in header.data_file:
            return
        data = path.parent / header.data_file.encode("latin-1").decode(errors="replace")
        if not data.is_file():
            raise NeuronError(f"{path}: its data file {data.name} is missing; keep them together")
        held = data.stat().st_size
    voxels = math.prod(header.sizes) * header.channels
    check_holds(path, voxels * header.dtype.itemsize, held, header.compressed)
    check_holds(path, header.data_bytes, held)
