"""A map written as OME-Zarr by whoever does its blocks, so that no one process copies it all.

The blocks are cut along the edges of the chunks, so no two write to one chunk. The store grows in
the work folder, where a block's own file only says that its chunks are done.
"""

import errno
import math
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.engine.block_plan import Layout
from neuron_monai.engine.fingerprints import fingerprint
from neuron_monai.engine.views import View, sides
from neuron_monai.engine.work_folder import Results
from neuron_monai.errors import NeuronError
from neuron_monai.inference.tiles import Box, within
from neuron_monai.io import atomic_path
from neuron_monai.io.placement import Placement
from neuron_monai.io.stacks import zarr_writing
from neuron_monai.pipeline.block_work import BlockWork, Progress
from neuron_monai.pipeline.stack_job import Job

#: Of the store in the work folder. It is part of the recipe, so another version starts again.
FORMAT = 1
#: For z, y and x, the ranges whose products are the blocks.
Spans = tuple[tuple[slice, ...], ...]


def as_stored(probabilities: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Probabilities as they are, or as whole numbers from 0 to 255. It may change them."""
    if dtype == np.uint8:
        np.rint(np.multiply(probabilities, 255, out=probabilities), out=probabilities)
    return probabilities.astype(dtype, copy=False)


def write_zarr_map(
    job: Job,
    work: BlockWork,
    to: str | Path,
    dtype: np.dtype,
    place: Placement,
    overwrite: bool,
    mark: Callable[[], str],
) -> None:
    """Do the blocks of `work` that are missing, add the coarser levels, and move it all `to`."""
    chunk, spans = _cut(work, job.region)
    recipe = fingerprint([work.recipe, FORMAT, spans, dtype.name])
    store = job.folder.store(recipe)
    with _writing(store):
        zarr_writing.start_image(store, sides(job.region), dtype, chunk)
    layout = _SpannedLayout(**_fields(work.layout), spans=_own_spans(work.view, spans))
    chunked = _ChunkWork(
        **_fields(replace(work, layout=layout)),
        spans=spans,
        dtype=dtype,
        store=store,
        store_recipe=recipe,
        results=job.folder.results(recipe),
    )
    job.run(chunked, job.progress(0.05, 0.95))

    def each(task: Callable[[Sequence[int]], Iterable[Any]], items: Sequence[int]) -> None:
        job.each(task, items, job.progress(0.95, 0.95))

    made_by = mark()
    with _writing(store):
        zarr_writing.finish_image(store, Path(to).name, place, made_by, each)
    with atomic_path(to, overwrite) as waiting:
        _move(store, waiting)
    job.progress(0, 1)(1)


@dataclass(frozen=True)
class _SpannedLayout(Layout):
    """Blocks whose edges are given. In a rescaled view, neighbours may share a voxel."""

    spans: Spans

    def __len__(self) -> int:
        return math.prod(map(len, self.spans))

    def core(self, index: int) -> Box:
        return _box(self.spans, index)


@dataclass(frozen=True, kw_only=True)
class _ChunkWork(BlockWork):
    """Work whose result goes into a `store`. The `spans` are the stack's."""

    spans: Spans
    dtype: np.dtype
    store: Path
    store_recipe: str
    results: Results

    @property
    def recipe(self) -> str:
        return self.store_recipe

    def placed(self, index: int) -> Box:
        return _box(self.spans, index)

    def result(
        self, index: int, image: np.ndarray, progress: Progress | None = None
    ) -> list[np.ndarray]:
        (found,) = super().result(index, image, progress)
        box = within(self.placed(index), self.placed(0))
        with _writing(self.store):
            # The chunks will no longer be those that an earlier state of the stack gave.
            self.results.forget_earlier(index)
            zarr_writing.write_chunks(self.store, box, as_stored(found, self.dtype))
        return []


def _cut(work: BlockWork, region: Box) -> tuple[list[int], Spans]:
    """The size of a chunk, and blocks of whole chunks that are about as large as the work's."""
    chunk, spans = [], []
    axes = zip(region, work.layout.block, work.view.factors, zarr_writing.CHUNK, strict=True)
    for side, block, factor, usual in axes:
        step = math.ceil(block * factor / 8) * 8
        divisors = [size for size in range(1, min(step, 4 * usual) + 1) if step % size == 0]
        nearest = min((abs(math.log(size / usual)), size) for size in divisors)[1]
        chunk.append(usual if step >= side.stop - side.start else nearest)
        starts = range(side.start, side.stop, step)
        spans.append(tuple(slice(start, min(start + step, side.stop)) for start in starts))
    return chunk, tuple(spans)


def _own_spans(view: View, spans: Spans) -> Spans:
    """Ranges of the stack, as the view's ranges that hold them."""
    return tuple(
        tuple(view.own_box((*view.box[:axis], span, *view.box[axis + 1 :]))[axis] for span in row)
        for axis, row in enumerate(spans)
    )


def _fields(record: Any) -> dict[str, Any]:
    return {each.name: getattr(record, each.name) for each in fields(record)}


def _box(spans: Spans, index: int) -> Box:
    place = np.unravel_index(index, [len(axis) for axis in spans])
    return tuple(axis[i] for axis, i in zip(spans, place, strict=True))


def _move(store: Path, target: Path) -> None:
    """Whenever it is stopped, the store is either whole or gone."""
    try:
        os.rename(store, target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        shutil.copytree(store, target, copy_function=shutil.copyfile)


@contextmanager
def _writing(store: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise NeuronError(
            f"{store}: cannot be written ({error.strerror or error}); "
            "free some space or choose another --work-dir, and run the command again"
        ) from error
