"""The work on one block, which is the same in one process and on a cluster."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from neuron_monai.engine.block_plan import Layout
from neuron_monai.engine.fingerprints import fingerprint
from neuron_monai.engine.views import View, overlap, shifted, sides
from neuron_monai.engine.work_folder import Results, check_running
from neuron_monai.imaging.normalise import Levels, normalise
from neuron_monai.inference.occupancy import occupied_boxes
from neuron_monai.inference.tiles import Box, grid, grow, largest_tile, within
from neuron_monai.pipeline.models import Maps, ModelKey
from neuron_monai.pipeline.projections import project
from neuron_monai.tracing.default.evidence import Evidence, complete, gather

Progress = Callable[[float], None]
#: The version that last changed what a block holds, for the same model and options.
_RECIPE = "0.1.0"


@dataclass(frozen=True)
class BlockWork:
    """All that decides a block's result. It is small, and is sent to the workers.

    Attributes:
        output: the map to make, or None for the tracer's evidence and the projections.
        skip: whether the model may leave out what is empty. For a map, that is only what is flat.
        digest: the model's fingerprint, which stands for its files.
        diameter: the fibres' width in the stack, if it was given or could be estimated.
        region: the box of the stack that a map is to cover; by default the view's.
    """

    view: View
    layout: Layout
    levels: Levels
    z_ratio: float
    model: ModelKey
    output: str | None
    skip: bool
    digest: str = ""
    diameter: float | None = None
    region: Box | None = None

    @property
    def recipe(self) -> str:
        """The fingerprint of all but the voxels."""
        view, rest = self.view, (self.layout, self.levels, self.z_ratio, self.output, self.skip)
        deep, _, factor = view.factors
        cropped = view.rescaled and self.output is not None
        scale = factor if deep == 1 else view.factors
        return fingerprint([_RECIPE, view.box, scale, self.digest, *rest, *[self.region] * cropped])

    def placed(self, index: int) -> Box:
        """The box of the stack that a block's map covers."""
        return overlap(self.view.stack_box(self.layout.core(index)), self.region or self.view.box)

    def read(self, index: int) -> np.ndarray:
        """The voxels that a block needs."""
        return self.view[self.layout.read(self.layout.seen(self.layout.core(index)))]

    def normalised(self, index: int, raw: np.ndarray) -> np.ndarray:
        """What the model sees of the voxels from `read`."""
        seen = self.layout.seen(self.layout.core(index))
        if raw.shape == sides(seen):
            return normalise(raw, self.levels)
        _, rows, columns = within(seen, self.layout.read(seen))
        image = np.empty(sides(seen), np.float32)
        for z in range(0, len(raw), 4):
            image[z : z + 4] = normalise(raw[z : z + 4], self.levels)[:, rows, columns]
        return image

    def result(
        self, index: int, image: np.ndarray, progress: Progress | None = None
    ) -> list[np.ndarray]:
        """The map of a block's core, on the stack's grid; or its evidence and its projections."""
        core = self.layout.core(index)
        seen = self.layout.seen(core)
        inner = within(core, seen)
        if self.output is not None and self.view.rescaled:
            # Interpolating back to the stack's grid takes the voxels just beyond the core.
            held = grow(core, (2, 2, 2), self.view.shape)
            found = self.map(image, within(held, seen), self.output, progress)
            return [self.view.restored(found, held, self.placed(index))]
        if self.output is not None:
            return [self.map(image, inner, self.output, progress)]
        parts = []
        for box, outer, maps in self._passes(image, inner, progress):
            corner = [a.start + b.start for a, b in zip(seen, outer, strict=True)]
            part = np.ascontiguousarray(image[outer])
            parts.append(gather(part, maps, self.z_ratio, within(box, outer), corner))
            del maps, part
        return [*Evidence.merge(parts), *project(image[inner], core, self.layout.target)]

    def map(
        self, image: np.ndarray, core: Box, output: str, progress: Progress | None = None
    ) -> np.ndarray:
        """One map of the `core` of a normalised array; 0 where the model need not look."""
        found = np.zeros(sides(core), np.float32)
        for box, outer, maps in self._passes(image, core, progress):
            maps = maps if output in maps else complete(maps, self.z_ratio)
            found[within(box, core)] = maps[output][within(box, outer)]
            del maps
        return found

    def _passes(
        self, image: np.ndarray, core: Box, progress: Progress | None
    ) -> Iterator[tuple[Box, Box, Maps]]:
        """Run the model. Yields each box, that box with its context, and the maps of the latter."""
        mapper, layout, done = self.model.load(), self.layout, 0
        parts = occupied_boxes(image, core) if self.output is None else [core]
        maps = (self.output is None and mapper.sparse_maps) or mapper.maps
        for part in parts:
            cover = grow(part, (0, 0, 0), image.shape, layout.anchor)
            size = largest_tile(sides(cover), layout.context, layout.anchor, self._pass_voxels)
            for tile in grid(sides(cover), size):
                box = overlap(shifted(tile, [side.start for side in cover]), part)
                outer = layout.seen(box, image.shape)
                if not self.skip or image[outer].any():
                    yield box, outer, maps(image[outer], self.z_ratio)
                done += image[box].size
                if progress:
                    progress(done / sum(image[each].size for each in parts))

    @property
    def _pass_voxels(self) -> int:
        # A model with a window takes one window at a time, however much it is given.
        windowed = self.layout.anchor != self.layout.multiple
        cheap = windowed and self.output in self.model.load().channels
        return self.layout.pass_voxels * (4 if cheap else 1)


def run_blocks(work: BlockWork, results: Results, indices: Sequence[int]) -> Iterator[None]:
    """Do the blocks that are not done, each while the next is read. Yields once for each."""

    def prepare(index: int) -> tuple[np.ndarray, int, int] | None:
        check_running(results.marker)
        if results.path(index).exists():
            return None
        raw, checksum, invalid = work.read(index), 0, 0
        for plane in raw:
            checksum = zlib.crc32(np.ascontiguousarray(plane).data, checksum)
        if results.adopt(index, checksum):
            return None
        if raw.dtype.kind == "f":
            core = work.layout.core(index)
            inner = raw[within(core, work.layout.read(work.layout.seen(core)))]
            invalid = sum(int(np.count_nonzero(~np.isfinite(plane))) for plane in inner)
        return work.normalised(index, raw), checksum, invalid

    with ThreadPoolExecutor(1) as reader:
        ahead = [reader.submit(prepare, index) for index in indices[:1]]
        for turn, index in enumerate(indices, 1):
            block = ahead.pop().result()
            ahead = [reader.submit(prepare, following) for following in indices[turn : turn + 1]]
            if block:
                results.save(index, work.result(index, block[0]), *block[1:])
            del block
            yield
