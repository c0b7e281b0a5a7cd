"""What every format's reader hands back, and the tools that the readers share."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io.files import PathLike
from neuron_monai.io.placement import Placement
from neuron_monai.io.units import UNKNOWN, Triple

Box = tuple[slice, slice, slice]
BlockReader = Callable[[int, Box], np.ndarray]

# Deflate and LZW stay far below this; only a header that lies claims more voxels for each byte.
MAX_COMPRESSION = 50_000


class Part(NamedTuple):
    """Which volume of a file to read, counted from 0; None where the user did not say.

    `interleaved` is the number of channels whose pages take turns, in a file that does not tell.
    """

    time: int | None = None
    scene: int | None = None
    interleaved: int | None = None

    def describing(self, path: object) -> str:
        """A file's name, with the scene and the time point that were asked for."""
        chosen = (("scene", self.scene), ("time", self.time))
        return ", ".join([str(path), *(f"{what} {n}" for what, n in chosen if n is not None)])

    def time_among(self, path: object, count: int) -> int:
        """The time point, refused if the file's `count` lacks it."""
        return _among(path, self.time or 0, count, "time point", "--time")

    def scene_among(self, path: object, count: int) -> int:
        """The scene, refused if the file's `count` lacks it."""
        return _among(path, self.scene or 0, count, "scene", "--scene")


FIRST = Part()


def _among(path: object, number: int, count: int, what: str, flag: str) -> int:
    if number and not 0 < number < count:
        have = f"only {what} 0" if count == 1 else f"{what}s 0 to {count - 1}"
        raise NeuronError(f"{path}: has no {what} {number}, but {have}; change {flag}")
    return number


@dataclass
class Source:
    """One time point and scene of an opened file, of which only the header has been read.

    Attributes:
        shape: channels, z, y, x.
        read: takes a channel and a non-empty box within the shape, and gives a new ZYX array.
        steps: the z, y, x steps; NaN where the file states none.
        physical: whether the steps are in micrometres.
        lazy: whether `read` can do without reading the whole file.
        paged: whether `read` decodes whole rows or planes, however narrow the box.
        alpha: whether the last channel is transparency.
        notes: what the user should know about how the file was taken.
        dtypes: the type of each channel, where they may differ from `dtype`.
        times, scenes: how many the file has; the time points are those of this scene.
        channel_names, scene_names: as far as the file gives them.
        placement: where it lies, if the file says.
        bare_pages: whether its slices are merely pages, which might be channels too.
    """

    format: str
    shape: tuple[int, int, int, int]
    dtype: np.dtype
    read: BlockReader
    steps: Triple = UNKNOWN
    physical: bool = False
    lazy: bool = True
    paged: bool = False
    alpha: bool = False
    notes: list[str] = field(default_factory=list)
    dtypes: list[np.dtype] = field(default_factory=list)
    times: int = 1
    scenes: int = 1
    channel_names: list[str] = field(default_factory=list)
    scene_names: list[str] = field(default_factory=list)
    placement: Placement | None = None
    bare_pages: bool = False


def colours(samples: int) -> list[str]:
    """The names of the samples of a colour pixel; none for a grey one."""
    return ["red", "green", "blue", "alpha"][:samples] if samples in (3, 4) else []


def damaged(path: Path, cause: str) -> NeuronError:
    """The error for a file that is cut short or contradicts itself."""
    return NeuronError(f"{path}: truncated or damaged ({cause}); copy or export it again")


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into one line that names the file."""
    try:
        yield
    except (NeuronError, Warning):
        raise
    except MemoryError as error:
        raise NeuronError(f"{path}: does not fit in memory; read it in blocks") from error
    except (PermissionError, FileNotFoundError) as error:
        raise NeuronError(f"{path}: cannot be read ({error.strerror or error})") from error
    except Exception as error:
        lines = str(error).strip().splitlines() or [type(error).__name__]
        raise damaged(path, lines[-1].strip()[:200]) from error


def require(module: str, path: PathLike) -> Any:
    """Import a library of the `formats` extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise NeuronError(
            f"{path}: this format needs {module}; run: pip install 'neuron-monai[formats]'"
        ) from error


def check_holds(path: Path, claimed: int, held: int, compressed: bool = False) -> None:
    """Refuse a header that claims more bytes than the file can hold."""
    if claimed > held * (MAX_COMPRESSION if compressed else 1):
        raise damaged(path, f"its header claims {claimed:,} bytes, but it holds {max(held, 0):,}")


def first_only(counts: dict[str, int]) -> list[str]:
    """The notes for axes that are neither time nor scene, of which only the first is read."""
    return [f"only the first of {n} {name} is read" for name, n in counts.items() if n > 1]


def box_shape(box: Box) -> tuple[int, ...]:
    """The sides of a box."""
    return tuple(side.stop - side.start for side in box)


def by_plane(read_plane: Callable[[int, int, slice, slice], np.ndarray]) -> BlockReader:
    """A block reader from a function of (channel, z, rows, columns)."""

    def read(channel: int, box: Box) -> np.ndarray:
        planes = (read_plane(channel, z, *box[1:]) for z in range(box[0].start, box[0].stop))
        first = next(planes)
        block = np.empty(box_shape(box), first.dtype.newbyteorder("="))
        block[0] = first
        for z, plane in enumerate(planes, 1):
            block[z] = plane
        return block

    return read


def loaded_once(load: Callable[[], np.ndarray]) -> BlockReader:
    """A block reader for a format that only comes whole, as CZYX: it loads on first use."""
    loaded: list[np.ndarray] = []
    lock = threading.Lock()

    def read(channel: int, box: Box) -> np.ndarray:
        with lock:
            if not loaded:
                loaded.append(load())
        return loaded[0][channel][box].copy()

    return read


def raw_planes(
    path: Path, start: Callable[[int], int], dtype: np.dtype, height: int, width: int
) -> BlockReader:
    """A block reader for uncompressed ZYX voxels; `start` gives a channel's place in the file."""
    absolute = path.absolute()

    def read_plane(channel: int, z: int, ys: slice, xs: slice) -> np.ndarray:
        offset = start(channel) + z * height * width * dtype.itemsize
        with absolute.open("rb") as file:
            return read_rows(file, offset, dtype, (width,), ys, xs)

    return by_plane(read_plane)


def read_rows(
    file: BinaryIO, offset: int, dtype: np.dtype, row: Sequence[int], ys: slice, xs: slice
) -> np.ndarray:
    """Part of an uncompressed plane that starts at `offset`; `row` is (width[, samples]).

    Plain reads, unlike a memory map, leave nothing resident behind them.
    """
    pixel = math.prod(row[1:]) * dtype.itemsize
    stride = row[0] * pixel
    # Skipping the unwanted columns pays only once it saves more than a system call costs.
    narrow = stride - (xs.stop - xs.start) * pixel > 16_384
    part = np.empty((ys.stop - ys.start, xs.stop - xs.start if narrow else row[0], *row[1:]), dtype)
    for y, piece in enumerate(part if narrow else [part], ys.start):
        file.seek(offset + y * stride + (xs.start * pixel if narrow else 0))
        if file.readinto(piece.reshape(-1).view(np.uint8)) != piece.nbytes:  # type: ignore[attr-defined]
            raise EOFError("the voxels end early")
    return part if narrow else part[:, xs]
