"""The default network in ONNX Runtime, one stage after another, each in tiles that fit the cache.

A stage needs a rim of only one voxel, where a tile of the whole network would need 48. So the
tiles can be small at no cost, and all that is held is one feature map for each level.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import onnxruntime
from numba import njit

from neuron_monai.inference.devices import cpu_threads
from neuron_monai.inference.tiles import PROBE_STEP, Box, Geometry, dilate, grid, grow, within

#: The planes that a graph gives at once.
_PLANES = 4
#: The numbers in one plane of a tile's result, over all its channels.
_TILE_VALUES = 2**14
_WIDEST = 256
#: A logit below this, a probability of 0.01, is far from any fibre that the tracer could use.
_NOTHING = -4.6
#: The rows of samples that are run or left out together.
_BAND = 5


class GraphRuntime:
    """Runs the graphs of `derive_graphs`. The maps do not depend on the number of threads."""

    def __init__(self, graphs: Mapping[str, bytes]) -> None:
        onnxruntime.disable_telemetry_events()
        self._stages = {name: _session(graph) for name, graph in graphs.items()}
        halo = 48 if "coarse" in graphs else 40
        self.geometry = Geometry((8, 8, 8), (halo, halo, halo), None)

    def probabilities(self, image: np.ndarray, sparse: bool = False) -> np.ndarray:
        """(C, Z, Y, X) float32 for a ZYX array of any size.

        With `sparse`, they are 0 where a sample of them shows nothing, which spares the last stage.
        """
        halves = [-(-size // 8) * 4 for size in image.shape]
        fine = self._features("down1", image[:, None], halves, step=2)
        middle = self._features("down2", fine, [size // 2 for size in halves], step=2)
        middle = self._features("middle", middle, _sides(middle))
        coarse = self._features("down3", middle, [size // 4 for size in halves], step=2)
        if "coarse" in self._stages:
            coarse = self._features("coarse", coarse, _sides(coarse))
        self._run("up3", coarse, _sides(coarse), functools.partial(_unpack, middle, True))
        self._run("up2", middle, _sides(middle), functools.partial(_unpack, fine, True))
        del coarse, middle
        maps = np.zeros((self._width("up1") // 8, *image.shape), np.float32)
        boxes = self._probed(fine) if sparse else None
        self._run("up1", fine, halves, functools.partial(_unpack, maps, False), boxes=boxes)
        return maps

    def _probed(self, fine: np.ndarray) -> list[Box]:
        """Boxes of the last feature map that hold all that the probe finds, and its margin."""
        shape, step = _sides(fine), PROBE_STEP
        found = np.zeros(
            [-(-n // k) for n, k in zip(shape, (_PLANES, step, step), strict=True)], bool
        )

        def keep(box: Box, logits: np.ndarray) -> None:
            z, y, x = box[0].start // _PLANES, box[1].start // step, box[2].start // step
            found[z, y : y + logits.shape[2], x : x + logits.shape[3]] = (
                logits.max((0, 1)) > _NOTHING
            )

        tile = (_PLANES, 8 * step, _WIDEST // step * step)
        self._run("probe", fine, shape, keep, boxes=list(grid(shape, tile)))
        dilate(found, (1, 2))
        boxes: list[Box] = []
        for planes, rows, _ in grid(shape, (_PLANES, _BAND * step, shape[2])):
            band = found[planes.start // _PLANES, rows.start // step :][:_BAND]
            columns = np.flatnonzero(band.any(0))
            # A call costs about as much as a few columns do.
            for run in np.split(columns, np.flatnonzero(np.diff(columns) > 4) + 1):
                if len(run):
                    boxes.append(
                        (planes, rows, slice(run[0] * step, min((run[-1] + 1) * step, shape[2])))
                    )
        return boxes

    def _width(self, stage: str) -> int:
        return int(self._stages[stage].get_outputs()[0].shape[1])

    def _features(
        self, stage: str, source: np.ndarray, shape: Sequence[int], step: int = 1
    ) -> np.ndarray:
        features = np.empty((shape[0], self._width(stage), *shape[1:]), np.float32)

        def keep(box: Box, result: np.ndarray) -> None:
            features[box[0], :, box[1], box[2]] = result

        self._run(stage, source, shape, keep, step)
        return features

    def _run(
        self,
        stage: str,
        source: np.ndarray,
        shape: Sequence[int],
        keep: Callable[[Box, np.ndarray], None],
        step: int = 1,
        boxes: Sequence[Box] | None = None,
    ) -> None:
        """Give `keep` each box of `shape` with its result. `source` is `step` times as fine."""
        session = self._stages[stage]

        def work(box: Box) -> None:
            tile = _with_rim(source, box, step)
            (result,) = session.run(None, {"tile": tile.reshape(_PLANES + 2, -1, *tile.shape[2:])})
            keep(box, result[: box[0].stop - box[0].start])

        if boxes is None:
            columns = _even_part(shape[2], _WIDEST)
            channels = max(source.shape[1] * step, 16)
            rows = _even_part(shape[1], max(_TILE_VALUES // (channels * columns), 16))
            boxes = list(grid(shape, (_PLANES, rows, columns)))
        threads = min(cpu_threads(), len(boxes))
        if threads > 1:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(work, boxes))
        else:
            for box in boxes:
                work(box)


def _session(graph: bytes) -> Any:
    options = onnxruntime.SessionOptions()
    # Threads take whole tiles: within one they would mostly wait for each other.
    options.intra_op_num_threads = 1
    options.log_severity_level = 3
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])


def _sides(features: np.ndarray) -> tuple[int, ...]:
    return (len(features), *features.shape[2:])


def _even_part(size: int, most: int) -> int:
    return -(-size // -(-size // most))


def _with_rim(source: np.ndarray, box: Box, step: int) -> np.ndarray:
    """What a graph needs of (Z, C, Y, X) for `box`, with zeros beyond the faces."""
    full = (slice(box[0].start, box[0].start + _PLANES), *box[1:])
    wanted = tuple(slice((side.start - 1) * step, (side.stop + 1) * step) for side in full)
    depth, height, width = (side.stop - side.start for side in wanted)
    tile = np.empty((depth, source.shape[1], height, width), np.float32)
    there = grow(wanted, (0, 0, 0), _sides(source))
    if any(side.start >= side.stop for side in there):
        return np.zeros_like(tile)
    z, y, x = within(there, wanted)
    tile[z, :, y, x] = source[there[0], :, there[1], there[2]]
    for axis, inner in ((0, z), (2, y), (3, x)):
        along = tile.swapaxes(0, axis)
        along[: inner.start] = along[inner.stop :] = 0
    return tile


def _unpack(target: np.ndarray, add: bool, box: Box, cells: np.ndarray) -> None:
    """Put the 2×2×2 cells of `box` in place: added to (Z, C, Y, X), or else as (C, Z, Y, X)."""
    z, y, x = (2 * side.start for side in box)
    _unpack_at(target, add, z, y, x, cells)


@njit(cache=True, nogil=True)
def _unpack_at(
    target: np.ndarray, add: bool, front: int, top: int, left: int, cells: np.ndarray
) -> None:
    depth, channels = target.shape[0 if add else 1], cells.shape[1] // 8
    width = min(2 * cells.shape[3], target.shape[3] - left)
    for z in range(min(2 * len(cells), depth - front)):
        for channel in range(channels):
            plane = target[front + z, channel] if add else target[channel, front + z]
            for y in range(min(2 * cells.shape[2], len(plane) - top)):
                corner = (z % 2 * 4 + y % 2 * 2) * channels + channel
                even, odd = cells[z // 2, corner, y // 2], cells[z // 2, corner + channels, y // 2]
                row = plane[top + y, left:]
                # Unsigned indices spare the test for negative ones.
                for x in range(max(width, 0) // 2):
                    first, second = np.uint64(2 * x), np.uint64(2 * x + 1)
                    row[first] = row[first] + even[x] if add else even[x]
                    row[second] = row[second] + odd[x] if add else odd[x]
                # Only the maps can be of odd width.
                if width > 0 and width % 2:
                    row[width - 1] = even[width // 2]
