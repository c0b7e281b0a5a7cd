"""Channels whose pages take turns in a file that does not say so."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io.stacks.source import Source, blaming, by_plane

_MOST_CHANNELS = 4
_PAGES, _SIDE, _BIN = 16, 512, 4


def parted(path: Path, source: Source, count: int) -> Source:
    """The file with every `count`th page as one channel."""
    channels, pages, height, width = source.shape
    if channels > 1:
        raise NeuronError(f"{path}: states its {channels} channels; leave out --interleaved")
    if count < 1 or pages % count:
        raise NeuronError(
            f"{path}: its {pages} pages do not make {count} channels; change --interleaved"
        )

    def read_plane(channel: int, z: int, ys: slice, xs: slice) -> np.ndarray:
        page = z * count + channel
        return source.read(0, (slice(page, page + 1), ys, xs))[0]

    shape = (count, pages // count, height, width)
    return replace(source, shape=shape, read=by_plane(read_plane), channel_names=[], dtypes=[])


def interleaving_note(path: Path, source: Source) -> list[str]:
    """The note for a stack whose pages are far more like a later one than like their neighbour."""
    channels, depth, height, width = source.shape
    if not source.bare_pages or channels > 1 or depth < 6 or min(height, width) < 2 * _BIN:
        return []
    sides = min(depth, _PAGES), *(min(side, _SIDE) // _BIN * _BIN for side in (height, width))
    z, y, x = (
        slice((size - side) // 2, (size - side) // 2 + side)
        for size, side in zip(source.shape[1:], sides, strict=True)
    )
    try:
        with blaming(path):
            pages = source.read(0, (z, y, x))
    except NeuronError:
        return []  # whoever reads these pages will hear what is wrong
    if pages.dtype.kind == "f":
        pages = np.nan_to_num(pages, posinf=0, neginf=0)
    # Binning takes out most of the noise, which is as unlike in one pair as in any other.
    pages = pages.reshape(sides[0], -1, _BIN, sides[2]).sum(2, np.float64)
    pages = np.add.reduce([pages[..., i::_BIN] for i in range(_BIN)])
    unlike = [np.mean((pages[n:] - pages[:-n]) ** 2) for n in range(1, _MOST_CHANNELS + 1)]
    for count in range(2, min(_MOST_CHANNELS, depth // 3) + 1):
        if depth % count == 0 and unlike[count - 1] < 0.6 * min(unlike[: count - 1]):
            return [
                f"its pages are read as z, but look like {count} channels that take turns; "
                f"if so, pass --interleaved {count}"
            ]
    return []
