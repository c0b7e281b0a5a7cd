"""Writing OME-Zarr 0.4 with a pyramid, from one process or from many."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.io.placement import Placement
from neuron_monai.io.stacks.source import Box, require

_UNITS = {1e-3: "nanometer", 1.0: "micrometer", 1e3: "millimeter", 1e6: "meter"}
CHUNK = (64, 128, 128)
# The pyramid ends at the first level with no side longer than this.
SMALLEST_SIDE = 256

#: Runs a task over numbered items, here or on a cluster, and returns when all are done.
Each = Callable[[Callable[[Sequence[int]], Iterable[Any]], Sequence[int]], Any]


@contextmanager
def zarr_blocks(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, place: Placement, mark: str
) -> Iterator[Callable[[Box, np.ndarray], None]]:
    """Yield the function that writes a block at full resolution; then add the coarser levels."""
    start_image(path, shape, dtype)
    yield _level(path, 0).__setitem__
    finish_image(path, path.name, place, mark, lambda task, items: list(task(items)))


def start_image(
    path: Path, shape: Sequence[int], dtype: np.dtype, chunk: Sequence[int] = CHUNK
) -> None:
    """Make the empty level of full resolution, unless it has been made."""
    if not (path / "0" / ".zarray").is_file():
        require("zarr", path.name).open_group(path, mode="w", zarr_format=2)
        _add_level(path, 0, shape, dtype, chunk)


def write_chunks(path: Path, box: tuple[slice, ...], block: np.ndarray) -> None:
    """Write whole chunks at full resolution. They then last, even if the machine stops."""
    level = _level(path, 0)
    level[box] = block
    numbers = (
        range(side.start // size, -(-side.stop // size))
        for side, size in zip(box, level.chunks, strict=True)
    )
    for place in itertools.product(*numbers):
        file = path.joinpath("0", *map(str, place))
        # A writer that was killed leaves these.
        for scrap in file.parent.glob(f"{file.name}.*.partial"):
            scrap.unlink(missing_ok=True)
        # A chunk of zeros has no file.
        if file.exists():
            with file.open("r+b") as written:
                os.fsync(written.fileno())


def finish_image(path: Path, name: str, place: Placement, mark: str, each: Each) -> None:
    """Add the coarser levels, in place of any that were begun, and then the metadata."""
    level = _level(path, 0)
    place = place if place.unit in _UNITS else place.in_micrometres()
    scales = [np.array(place.steps)]
    while max(level.shape) > SMALLEST_SIDE:
        # An axis that is already coarser than the others waits until they have caught up.
        sides = np.array(level.shape)
        finest = scales[-1][sides > SMALLEST_SIDE].min()
        factors = np.where((scales[-1] < 2 * finest) & (sides > 1), 2, 1)
        level = _add_level(path, len(scales), (-(-sides // factors)).tolist(), level.dtype, CHUNK)
        shrink = functools.partial(_shrink, path, len(scales), factors.tolist())
        each(shrink, range(math.prod(level.cdata_shape)))
        scales.append(scales[-1] * factors)
    unit = {"unit": _UNITS[place.unit]} if place.unit else {}
    image = {
        "version": "0.4",
        "name": name,
        "type": "max",
        "axes": [{"name": axis, "type": "space", **unit} for axis in "zyx"],
        "datasets": [_dataset(i, scale, place) for i, scale in enumerate(scales)],
    }
    _group(path).attrs.put(({"made_by": mark} if mark else {}) | {"multiscales": [image]})


def _group(path: Path) -> Any:
    return require("zarr", path.name).open_group(path, mode="r+", zarr_format=2)


def _level(path: Path, number: int) -> Any:
    return _group(path)[str(number)]


def _add_level(
    path: Path, number: int, shape: Sequence[int], dtype: np.dtype, chunk: Sequence[int]
) -> Any:
    return _group(path).create_array(
        str(number),
        shape=tuple(shape),
        dtype=dtype,
        chunks=tuple(map(min, chunk, shape)),
        fill_value=0,
        chunk_key_encoding={"name": "v2", "separator": "/"},
        overwrite=True,
    )


def _dataset(number: int, scale: np.ndarray, place: Placement) -> dict[str, Any]:
    shift = place.origin[::-1] + (scale - place.steps) / 2
    moves = [
        {"type": "scale", "scale": scale.tolist()},
        {"type": "translation", "translation": shift.tolist()},
    ]
    return {"path": str(number), "coordinateTransformations": moves}


def _shrink(path: Path, number: int, factors: list[int], chunks: Sequence[int]) -> Iterator[None]:
    """Fill chunks of a level with maxima, which keep thin fibres and a mask's own values."""
    finer, coarser = _level(path, number - 1), _level(path, number)
    for chunk in chunks:
        place = map(int, np.unravel_index(chunk, coarser.cdata_shape))
        box = tuple(slice(i * n, (i + 1) * n) for i, n in zip(place, coarser.chunks, strict=True))
        block = finer[
            tuple(slice(s.start * f, s.stop * f) for s, f in zip(box, factors, strict=True))
        ]
        for axis in np.flatnonzero(np.array(factors) == 2):
            block = np.moveaxis(block, axis, 0)
            even, odd = block[::2], block[1::2]
            np.maximum(even[: len(odd)], odd, out=even[: len(odd)])
            block = np.moveaxis(even, 0, axis)
        coarser[box] = block
        yield
