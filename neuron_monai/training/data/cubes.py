"""Labels as files: the mask of an SWC, and stacks cut into cubes as in the WaveUNet paper."""

from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io import check_free, stem, write_stack
from neuron_monai.training.data.folders import load_pair

_TRIES_PER_CUBE = 50


def write_label(
    stack: str | Path,
    swc: str | Path,
    path: str | Path,
    *,
    soft: bool = False,
    voxel_size: Sequence[float] | None = None,
    channel: int | str | None = None,
    overwrite: bool = False,
    **reading: Any,
) -> np.ndarray:
    """Write and return the foreground of `swc` on the grid of `stack`, once it is seen to fit.

    It is a mask of 0 and 255 or, if `soft`, the share of each voxel that is inside. `reading`
    holds further keys for `load_pair`, such as `units` and `time`.
    """
    check_free(path, overwrite)
    if Path(path).resolve() == Path(stack).resolve():
        raise NeuronError(f"{path}: is the stack itself; choose another name for the mask")
    item = {"image": stack, "label": swc, "channel": channel, "voxel_size": voxel_size}
    pair = load_pair(item | reading, soft)
    label = pair.labels[0] if soft else _as_mask(pair.labels[0])
    write_stack(path, label, overwrite=overwrite, place=pair.stack.place)
    return label


def write_cubes(
    stack: str | Path,
    label: str | Path,
    folder: str | Path,
    *,
    shape: Sequence[int] = (32, 128, 128),
    min_ratio: float = 0.001,
    count: int | None = None,
    seed: int = 0,
    channel: int | str | None = None,
    overwrite: bool = False,
    **reading: Any,
) -> list[Path]:
    """Cut a stack and its label into `folder`, which is then a data folder; return the cubes.

    Args:
        label: an SWC file or a mask.
        shape: Z, Y, X of a cube. A shorter side of the stack is padded with 0.
        min_ratio: cubes with a smaller share of foreground are left out.
        count: cut up to this many at random, rather than tile the stack.
        reading: further keys for `load_pair`, such as `units` and `time`.
    """
    pair = load_pair({"image": stack, "label": label, "channel": channel, **reading})
    if len(pair.image) == 1:
        shape = (1, *shape[1:])
    volumes = {"": np.asarray(pair.stack.data), "_mask": _as_mask(pair.labels[0])}
    boxes: dict[str, tuple[slice, ...]] = {}
    for z, y, x in _corners(pair.image.shape, shape, count, seed):
        box = tuple(slice(at, at + side) for at, side in zip((z, y, x), shape, strict=True))
        if np.count_nonzero(volumes["_mask"][box]) >= min_ratio * volumes["_mask"][box].size:
            boxes[f"{stem(Path(stack))}_x{x}_y{y}_z{z}"] = box
        if len(boxes) == count:
            break
    folder = Path(folder)
    for name, ending in product(boxes, volumes):
        check_free(folder / f"{name}{ending}.tif", overwrite)
    for name, ending in product(boxes, volumes):
        part = volumes[ending][boxes[name]]
        cube = np.pad(part, [(0, want - has) for want, has in zip(shape, part.shape, strict=True)])
        place = pair.stack.place.from_corner([side.start for side in boxes[name]])
        write_stack(folder / f"{name}{ending}.tif", cube, overwrite=overwrite, place=place)
    return [folder / f"{name}.tif" for name in boxes]


def _as_mask(foreground: np.ndarray) -> np.ndarray:
    return (foreground > 0.5).astype(np.uint8) * np.uint8(255)


def _corners(
    size: Sequence[int], shape: Sequence[int], count: int | None, seed: int
) -> Iterator[Sequence[int]]:
    room = [max(whole - side, 0) for whole, side in zip(size, shape, strict=True)]
    if count is None:
        # The last cube of a row steps back to end with the stack.
        starts = [[*range(0, last, side), last] for last, side in zip(room, shape, strict=True)]
        return product(*starts)
    draws = np.random.default_rng(seed).integers(np.add(room, 1), size=(count * _TRIES_PER_CUBE, 3))
    return iter(draws.tolist())
