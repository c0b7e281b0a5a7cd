"""NRRD and MetaImage. ITK decodes the voxels, unless they are plain NRRD.

The text header is read and written here, because ITK drops its length unit and takes seconds to
import, which the shape and the refusal of a damaged file should not wait for.
"""

import math
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io.placement import Placement
from neuron_monai.io.stacks.nrrd_voxels import is_plain, read_voxels
from neuron_monai.io.stacks.source import (
    Part,
    Source,
    check_holds,
    damaged,
    loaded_once,
    require,
)
from neuron_monai.io.units import calibrate, micrometres, step

_LONGEST_HEADER = 1 << 20
# ITK's Python build lacks images of some types; those pass through double.
_ITK_PIXELS = {"uint8": "UC", "uint16": "US", "int16": "SS", "float32": "F"}
_UNITS = {1e-3: "nm", 1.0: "um", 1e3: "mm", 1e4: "cm", 1e6: "m"}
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
    origin: list[float]  # in ITK's space, as are the axes
    axes: list[list[float]]  # the direction of x, y and z
    data_bytes: int = 0
    fields: dict[str, str] = field(default_factory=dict)  # of an NRRD
    domain: list[bool] = field(default_factory=list)  # which of its axes are space or time


def open_itk(path: Path, part: Part) -> Source:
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
    time = part.time_among(path, times)

    def decode() -> np.ndarray:
        if is_plain(header.fields, header.data_file):
            data, offset = _data_file(absolute, header), 0 if header.data_file else header.length
            return read_voxels(data, offset, header.fields, header.dtype, header.domain)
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
            return itk.array_from_image(reader.GetOutput()).astype(header.dtype, copy=False)

    def load() -> np.ndarray:
        return np.moveaxis(decode().reshape(-1, depth, height, width, header.channels)[time], -1, 0)

    steps, units = ([*values, None, None, None][2::-1] for values in (header.steps, header.units))
    sizes, physical = calibrate(steps, units)
    return Source(
        "NRRD" if nrrd else "MetaImage",
        (header.channels, depth, height, width),
        header.dtype,
        loaded_once(load),
        sizes,
        physical,
        lazy=False,
        times=times,
        placement=_placement(header, micrometres(units[2]) if physical else None),
    )


def _placement(header: _Header, unit: float | None) -> Placement:
    steps = [step(size) for size in header.steps[:3]] or [1.0]
    direction = np.eye(3)
    for axis, vector in enumerate(header.axes[:3]):
        direction[:, axis] = np.array([*vector, 0, 0][:3]) / (math.hypot(*vector[:3]) or math.nan)
    steps += steps[:1] * (3 - len(steps))
    return Placement.of(steps[::-1], unit, [*header.origin, 0, 0, 0][:3], direction)


def _spelt(numbers: Any, mark: str = " ") -> str:
    return mark.join(f"{number + 0.0:.15g}" for number in np.ravel(numbers))


def _named_unit(place: Placement) -> tuple[Placement, str | None]:
    place = place if place.unit in _UNITS else place.in_micrometres()
    return place, _UNITS.get(place.unit or 0)


def nrrd_header(shape: tuple[int, ...], dtype: np.dtype, place: Placement, mark: str) -> bytes:
    """The bytes that go before the gzipped, little-endian ZYX voxels of a .nrrd file."""
    place, unit = _named_unit(place)
    lines = [
        "NRRD0004",
        "type: " + {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name),
        "dimension: 3",
        "space: left-posterior-superior",
        "sizes: {2} {1} {0}".format(*shape),
        "space directions: " + " ".join(f"({_spelt(v, ',')})" for v in place.affine[:3, :3].T),
        "kinds: domain domain domain",
        "endian: little",
        "encoding: gzip",
        f"space origin: ({_spelt(place.origin, ',')})",
        *([f'space units: "{unit}" "{unit}" "{unit}"'] if unit else []),
        *([f"made_by:={mark}"] if mark else []),
    ]
    return "\n".join([*lines, "", ""]).encode()


def meta_header(shape: tuple[int, ...], dtype: np.dtype, place: Placement, mark: str) -> bytes:
    """The bytes that go before the little-endian ZYX voxels of a .mha file."""
    place, unit = _named_unit(place)
    lines = [
        "ObjectType = Image",
        "NDims = 3",
        "BinaryData = True",
        "BinaryDataByteOrderMSB = False",
        *([f"Comment = {mark}"] if mark else []),
        *([f"DistanceUnits = {unit}"] if unit else []),
        f"TransformMatrix = {_spelt(place.direction.T)}",
        f"Offset = {_spelt(place.origin)}",
        f"ElementSpacing = {_spelt(place.steps[::-1])}",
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
    if "kinds" not in fields and len(vectors) == len(sizes):
        domain = [bool(vector) for vector in vectors]
    elif (
        "kinds" not in fields
        and len(sizes) == len(stated := fields.get("spacings", "").split()) > 3
    ):
        domain = [size.lower() != "nan" for size in stated]
    space = fields.get("space", "").lower()
    letters = "".join(word[:1] for word in space.split("-")) if "-" in space else space
    signs = {"ras": (-1, -1, 1), "las": (1, -1, 1)}.get(letters[:3], (1, 1, 1))

    def in_itk_space(vector: str) -> list[float]:
        values = re.findall(r"[^(),\s]+", vector)
        return [float(value) * sign for value, sign in zip(values, signs, strict=False)]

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
        in_itk_space(fields.get("space origin", "")),
        [in_itk_space(vector) for vector in vectors if vector],
        fields=fields,
        domain=domain,
    )


def _meta(text: str) -> _Header:
    end = re.search(r"^ElementDataFile\s*=.*\n?", text, re.MULTILINE)
    if end is None:
        raise KeyError("ElementDataFile")
    pairs = re.findall(r"^(\w+) *= *(.*)$", text[: end.end()], re.MULTILINE)
    fields = {key: value.strip() for key, value in pairs}
    sizes = [int(size) for size in fields["DimSize"].split()]

    def numbers(*keys: str) -> list[float]:
        return list(map(float, next((fields[key] for key in keys if key in fields), "").split()))

    matrix = numbers("TransformMatrix", "Rotation", "Orientation")
    return _Header(
        sizes,
        int(fields.get("ElementNumberOfChannels", 1)),
        _dtype(fields["ElementType"].removeprefix("MET_").removesuffix("_ARRAY")),
        fields.get("ElementSpacing", fields.get("ElementSize", "")).split(),
        [fields.get("DistanceUnits", "")] * 3,
        fields.get("CompressedData", "").lower() == "true",
        end.end(),
        None if fields["ElementDataFile"].upper() == "LOCAL" else fields["ElementDataFile"],
        numbers("Offset", "Origin", "Position"),
        [matrix[start : start + len(sizes)] for start in range(0, len(matrix), len(sizes))],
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


def _data_file(path: Path, header: _Header) -> Path:
    name = header.data_file
    return path.parent / name.encode("latin-1").decode(errors="replace") if name else path


def _check_data(path: Path, header: _Header) -> None:
    held = path.stat().st_size - header.length
    if header.data_file is not None:
        if header.data_file.startswith("LIST") or "%" in header.data_file:
            return
        data = _data_file(path, header)
        if not data.is_file():
            raise NeuronError(f"{path}: its data file {data.name} is missing; keep them together")
        held = data.stat().st_size
    voxels = math.prod(header.sizes) * header.channels
    check_holds(path, voxels * header.dtype.itemsize, held, header.compressed)
    check_holds(path, header.data_bytes, held)
