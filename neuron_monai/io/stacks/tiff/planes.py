"""Reading part of a TIFF's plane, decoding only the strips or tiles that it touches."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io.stacks.source import check_holds, damaged, read_rows


class _Page(NamedTuple):
    file: str
    layout: Any  # the tifffile page that says how this one is coded
    offsets: Sequence[int]
    counts: Sequence[int]
    raw: bool


class Planes:
    """The planes of some tifffile series, numbered in stored order. It keeps no file open."""

    def __init__(self, path: Path, parts: list[Any]) -> None:
        first = parts[0]
        self._shape = first.keyframe.shaped
        if first.keyframe.dtype is None or 0 in self._shape:
            raise damaged(path, "its pages have no size or no type")
        self._dtype = np.dtype(first.keyframe.dtype).newbyteorder(first.parent.byteorder)
        self._pages: list[_Page] = []
        self._contiguous = len(parts) == 1 and first.dataoffset is not None
        # tifffile reads a few pages' tags and takes the others to be alike.
        if first.kind == "uniform" or not self._contiguous:
            _check_alike(path, parts)
        if self._contiguous:
            file = first.keyframe.parent.filehandle.path
            check_holds(path, first.dataoffset + first.nbytes, os.path.getsize(file))
            self._pages.append(_Page(file, first.keyframe, [first.dataoffset], [], True))
            return
        pages = [page for part in parts for page in part]
        if any(page is None for page in pages):
            raise NeuronError(
                f"{path}: some of its slices are missing; keep all its files together"
            )
        if len(pages) * first.keyframe.size < sum(part.size for part in parts):
            raise damaged(path, "its header claims more slices than it holds")
        if len(parts) > 1:
            pages.sort(key=lambda page: page.index)
        self._pages = [_locate(path, page) for page in pages]

    @property
    def in_strips(self) -> bool:
        """Whether any part of a row can be had only by decoding strips of the full width."""
        return any(not (page.raw or page.layout.is_tiled) for page in self._pages)

    def read(self, number: int, ys: slice, xs: slice) -> np.ndarray:
        """Rows `ys` and columns `xs` of a plane, as (y, x, samples)."""
        separate, depth, height, width, samples = self._shape
        index, plane = (0, number) if self._contiguous else divmod(number, separate * depth)
        page = self._pages[index]
        with open(page.file, "rb") as file:
            if not page.raw:
                return self._decode(file, page, plane, ys, xs)
            start = page.offsets[0] + plane * height * width * samples * self._dtype.itemsize
            return read_rows(file, start, self._dtype, (width, samples), ys, xs)

    def _decode(self, file: BinaryIO, page: _Page, plane: int, ys: slice, xs: slice) -> np.ndarray:
        layout = page.layout
        sample, z = divmod(plane, self._shape[1])
        (deep, tall, wide), (layers, rows, columns) = _segments(layout)
        part = np.zeros((ys.stop - ys.start, xs.stop - xs.start, self._shape[4]), layout.dtype)
        for row, column in itertools.product(
            range(ys.start // tall, (ys.stop - 1) // tall + 1),
            range(xs.start // wide, (xs.stop - 1) // wide + 1),
        ):
            index = ((sample * layers + z // deep) * rows + row) * columns + column
            if not (page.offsets[index] and page.counts[index]):
                continue  # a sparse file leaves out its empty tiles
            file.seek(page.offsets[index])
            coded = file.read(page.counts[index])
            segment = layout.decode(coded, index, jpegtables=layout.jpegtables)[0][z % deep]
            top, left = row * tall, column * wide
            y0, y1 = max(ys.start, top), min(ys.stop, top + tall)
            x0, x1 = max(xs.start, left), min(xs.stop, left + wide)
            part[y0 - ys.start : y1 - ys.start, x0 - xs.start : x1 - xs.start] = segment[
                y0 - top : y1 - top, x0 - left : x1 - left
            ]
        return part


def unequal_pages(path: Path, usual: Any, odd: Any) -> NeuronError:
    """The error for a page that is unlike the others."""
    a, b = (f"{page.imagewidth} x {page.imagelength} {page.dtype}" for page in (usual, odd))
    return NeuronError(
        f"{path}: its slices are of unequal size or type: page {odd.index} (counted from 0) "
        f"is {b}, not {a}; export it again"
    )


def _check_alike(path: Path, parts: list[Any]) -> None:
    for frame in (frame for part in parts for frame in part):
        if frame is None or not frame.is_frame or frame.is_virtual or frame.parent.is_lsm:
            continue
        handle = frame.parent.filehandle
        closed = handle.closed
        handle.open()
        try:
            page, usual = frame.aspage(), frame.keyframe
        finally:
            if closed:
                handle.close()
        if (page.shaped, page.dtype) != (usual.shaped, usual.dtype):
            raise unequal_pages(path, usual, page)
        if page.compression != usual.compression:
            raise damaged(path, f"page {page.index} is compressed unlike the others")


def _segments(layout: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The z, y, x size of a page's strips or tiles, and how many there are along each axis."""
    sides = layout.shaped[1:4]
    size = (
        (layout.tiledepth, layout.tilelength, layout.tilewidth)
        if layout.is_tiled
        else (1, layout.rowsperstrip or sides[1], sides[2])
    )
    return size, tuple(-(-side // part) for side, part in zip(sides, size, strict=True))


def _locate(path: Path, page: Any) -> _Page:
    """Where a page's bytes are, having checked that the file holds them."""
    layout, handle = page.keyframe, page.parent.filehandle
    offsets, counts = page.dataoffsets, page.databytecounts
    ends = [offset + count for offset, count in zip(offsets, counts, strict=True)]
    check_holds(path, max(ends), handle.size)
    _, (layers, rows, columns) = _segments(layout)
    if len(offsets) < layout.shaped[0] * layers * rows * columns:
        raise damaged(path, "its header claims more voxels than its pages hold")
    plain = layout.compression == 1
    if all(counts):
        check_holds(path, layout.size * layout.bitspersample // 8, sum(counts), not plain)
    raw = plain and layout.is_final and list(offsets[1:]) == ends[:-1] and all(counts)
    return _Page(handle.path, layout, offsets, counts, raw)
