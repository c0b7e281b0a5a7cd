"""Which channel of a file holds the neuron."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io.stacks.source import Box, Source, blaming

# How much of each channel is looked at, whatever the size of the file.
SAMPLE_VOXELS = 64_000_000
SAMPLE_SIDE = 2048


def choose_channel(path: Path, source: Source, channel: int | str | None) -> int:
    """The channel of that number or name; with None, the only channel that has signal."""
    count = source.shape[0]
    if isinstance(channel, str):
        channel = int(channel) if channel.isdecimal() else _named(path, source, channel)
    if channel is not None:
        # A channel may be named for its wavelength.
        if channel >= max(count, 100) and any(str(channel) in n for n in source.channel_names):
            return _named(path, source, str(channel))
        if not 0 <= channel < count:
            have = "only channel 0" if count == 1 else f"channels 0 to {count - 1}"
            have = listed(source.channel_names, range(count)) if any(source.channel_names) else have
            raise NeuronError(f"{path}: has no channel {channel}, but {have}; change --channel")
        return channel
    if count - source.alpha == 1:
        return 0
    found = channels_with_signal(path, source)
    if len(found) > 1:
        raise NeuronError(
            f"{path}: channels {listed(source.channel_names, found)} all have signal; "
            "choose one with --channel (counted from 0)"
        )
    if not found and len(_sample(source)) < source.shape[1]:
        raise NeuronError(
            f"{path}: none of its {count} channels has signal in the slices sampled; "
            "choose one with --channel (counted from 0)"
        )
    return found[0] if found else 0


def listed(names: Sequence[str], numbers: Iterable[int]) -> str:
    """Channels or scenes as a person reads them: `0 (DAPI), 1 (GFP)`."""
    return ", ".join(f"{n} ({names[n]})" if any(names[n : n + 1]) else str(n) for n in numbers)


def _named(path: Path, source: Source, wanted: str) -> int:
    """The channel of that name in any case, or else the only one whose name holds it."""
    names = source.channel_names[: source.shape[0]]
    plain, *known = (re.sub(r"[\W_]+", "", name.casefold()) for name in (wanted, *names))
    found = [number for number, name in enumerate(known) if plain and plain == name]
    found = found or [number for number, name in enumerate(known) if plain and plain in name]
    if len(found) != 1:
        cause = "several channels" if found else "no channel"
        raise NeuronError(
            f"{path}: has {cause} named {wanted!r}; "
            f"give --channel one of {listed(names, found or range(source.shape[0]))}"
        )
    return found[0]


def channels_with_signal(path: Path, source: Source) -> list[int]:
    """The channels that show something, less alpha and copies of an earlier channel.

    A channel of plain noise counts only if no channel has structure.
    """
    count = source.shape[0] - source.alpha
    varies, structured = np.zeros(count, bool), np.zeros(count, bool)
    same = np.tri(count, k=-1, dtype=bool)
    with blaming(path):
        for box in _sample(source):
            planes = [source.read(channel, box)[0] for channel in range(count)]
            for a, b in zip(*np.nonzero(same), strict=True):
                same[a, b] = np.array_equal(planes[a], planes[b], equal_nan=True)
            for channel in np.flatnonzero(~structured):
                values = _filled(planes[channel])
                if values.min() < values.max():
                    varies[channel] = True
                    structured[channel] = _has_structure(values)
    found = structured if structured.any() else varies
    return np.flatnonzero(found & ~same.any(axis=1)).tolist()


def _sample(source: Source) -> list[Box]:
    """Planes spread evenly in z; of very wide planes, a window that moves across them."""
    _, depth, height, width = source.shape
    rows, columns = min(height, SAMPLE_SIDE), min(width, SAMPLE_SIDE)
    count = min(depth, SAMPLE_VOXELS // (rows * columns))
    boxes = []
    for i in range(count):
        z = (2 * i + 1) * depth // (2 * count)
        y, x = (height - rows) * (i % 4) // 3, (width - columns) * (i // 4 % 4) // 3
        boxes.append((slice(z, z + 1), slice(y, y + rows), slice(x, x + columns)))
    return boxes


def _filled(plane: np.ndarray) -> np.ndarray:
    if plane.dtype.kind != "f":
        return plane
    good = np.isfinite(plane)
    return np.where(good, plane, np.median(plane[good]) if good.any() else 0)


def _has_structure(plane: np.ndarray) -> bool:
    """Whether neighbouring pixels go together, as they do under optics and do not in noise."""
    values = plane.astype(np.float64)
    values -= values.mean()
    power = np.vdot(values, values)
    along_x = np.einsum("ij,ij->", values[:, 1:], values[:, :-1])
    along_y = np.vdot(values[1:], values[:-1])
    # In pure noise the correlation has a standard deviation of one over the root of the count.
    return bool(max(along_x, along_y) > power * max(6 / np.sqrt(values.size), 0.02))
