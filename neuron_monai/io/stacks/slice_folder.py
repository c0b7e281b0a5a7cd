"""A folder of TIFF or PNG slices as one stack."""

import re
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io.files import visible
from neuron_monai.io.stacks.slice_names import SLICE_SUFFIXES, slice_files
from neuron_monai.io.stacks.source import Box, Source, blaming, by_plane, check_holds, damaged
from neuron_monai.io.stacks.tiff.series import open_tiff

_PNG_START = b"\x89PNG\r\n\x1a\n"
_PNG_SAMPLES = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}
_CHANNEL_NUMBER = re.compile(r"(?<![a-z])(?:c|ch|channel)_?([0-9]+)", re.IGNORECASE)


def open_slices(folder: Path) -> Source:
    """Read the header of every slice in a folder."""
    files = slice_files(folder)
    if not files:
        raise NeuronError(f"{folder}: holds no TIFF or PNG slices; give a stack or its slices")
    if whole := _spread_ome(files):
        return whole
    sources = [_open_slice(file) for file in files]
    first = sources[0]
    for file, source in zip(files, sources, strict=True):
        if source.shape[1] > 1:
            raise NeuronError(
                f"{folder}: {file.name} is a stack, not a slice; name the files, not their folder"
            )
        if (source.shape, source.dtype) != (first.shape, first.dtype):
            raise NeuronError(
                f"{folder}: slices of unequal size or type: {files[0].name} is {_size(first)}, "
                f"{file.name} is {_size(source)}; move the odd file away"
            )
    rows = _by_channel(files)
    samples = first.shape[0]

    def read_plane(channel: int, z: int, ys: slice, xs: slice) -> np.ndarray:
        i = rows[channel // samples][z]
        with blaming(files[i]):
            return sources[i].read(channel % samples, (slice(0, 1), ys, xs))[0]

    return replace(
        first,
        format="folder of slices",
        shape=(samples * len(rows), len(rows[0]), *first.shape[2:]),
        read=by_plane(read_plane),
        alpha=first.alpha and len(rows) == 1,
        notes=_left_out(folder, files) + _gaps([files[i] for i in rows[0]]),
    )


def are_slices(files: list[Path]) -> bool:
    """Whether these files, judged by the first and the last, are the parts of one stack."""
    if len(files) < 2:
        return False
    return (is_flat(files[0]) and is_flat(files[-1])) or _spread_ome(files) is not None


def is_flat(file: Path) -> bool:
    """Whether a file is a readable TIFF or PNG of a single slice."""
    try:
        return file.suffix.lower() in SLICE_SUFFIXES and _open_slice(file).shape[1] == 1
    except NeuronError:
        return False


def open_png(path: Path) -> Source:
    """Read a PNG's header."""
    absolute, size = path.absolute(), path.stat().st_size
    with path.open("rb") as file:
        header = file.read(26)
    if len(header) < 26 or not header.startswith(_PNG_START):
        raise damaged(path, "it does not begin like a PNG")
    width, height, bits, colour = struct.unpack(">IIBB", header[16:])
    samples = _PNG_SAMPLES[colour]
    check_holds(path, width * height * samples * bits // 8, size, compressed=True)

    def read(channel: int, box: Box) -> np.ndarray:
        if colour == 3:
            from PIL import Image  # keeps the palette's indices, where libpng gives colours

            with Image.open(absolute) as image:
                pixels = np.array(image)
        else:
            from imagecodecs import png_decode

            pixels = png_decode(absolute.read_bytes())
        return pixels.reshape(1, height, width, -1)[(*box, channel)]

    dtype = np.dtype(np.uint16 if bits == 16 else np.uint8)
    return Source(
        "PNG", (samples, 1, height, width), dtype, read, paged=True, alpha=colour in (4, 6)
    )


def _open_slice(file: Path) -> Source:
    with blaming(file):
        return open_png(file) if file.suffix.lower() == ".png" else open_tiff(file, alone=True)


def _spread_ome(files: list[Path]) -> Source | None:
    """The OME-TIFF stack that these files make together, if they do."""
    if files[0].suffix.lower() == ".png":
        return None
    with blaming(files[0]):
        whole, part = open_tiff(files[0]), open_tiff(files[0], alone=True)
    more = whole.shape[0] * whole.shape[1] > part.shape[0] * part.shape[1]
    return whole if whole.format == "OME-TIFF" and more else None


def _by_channel(files: list[Path]) -> list[list[int]]:
    """The files of each channel, for names such as `cell_z003_ch01.tif`."""
    groups: dict[int, list[int]] = {}
    for i, file in enumerate(files):
        numbers = _CHANNEL_NUMBER.findall(file.stem)
        groups.setdefault(int(numbers[-1]) if numbers else -1, []).append(i)
    depths = {len(group) for group in groups.values()}
    if len(depths) > 1:
        raise NeuronError(f"{files[0].parent}: its channels have unequal numbers of slices")
    return [list(range(len(files)))] if depths == {1} else [groups[key] for key in sorted(groups)]


def _size(source: Source) -> str:
    channels = f" in {source.shape[0]} channels" if source.shape[0] > 1 else ""
    return f"{source.shape[3]} x {source.shape[2]} {source.dtype}{channels}"


def _left_out(folder: Path, files: list[Path]) -> list[str]:
    images = {file for file in visible(folder) if file.suffix.lower() in SLICE_SUFFIXES}
    others = sorted(images - set(files))
    if not others:
        return []
    return [f"{len(others)} image(s) named unlike the slices, such as {others[0].name}, left out"]


def _gaps(files: list[Path]) -> list[str]:
    """The note for a slice that seems to be missing from an otherwise even numbering."""
    numbers = [[int(number) for number in re.findall(r"[0-9]+", file.stem)] for file in files]
    counters = [column for column in zip(*numbers, strict=False) if len(set(column)) == len(files)]
    if len(files) < 3 or len(counters) != 1:
        return []
    steps = np.diff(counters[0])
    jumps = np.flatnonzero(steps > 1.5 * np.median(steps))
    return [f"slices seem to be missing after {files[i].name}" for i in jumps[:1]]
