"""One stack's way through the blocks: opened, surveyed, laid out, and done here or on a cluster."""

import contextlib
import functools
import math
import tempfile
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.engine import cluster
from neuron_monai.engine.block_plan import lay_out
from neuron_monai.engine.fingerprints import input_fingerprint
from neuron_monai.engine.resources import LEAST_ROOM, RESIDENT, Resources
from neuron_monai.engine.staging import Staged, copy_planes
from neuron_monai.engine.views import View, whole
from neuron_monai.engine.work_folder import Results, WorkFolder, holds_first_format
from neuron_monai.errors import NeuronWarning
from neuron_monai.imaging import background
from neuron_monai.imaging.scale import Scale, check_diameter, choose_scale
from neuron_monai.inference.occupancy import CONTEXT
from neuron_monai.inference.tiles import PASS_VOXELS, Box, Geometry, grow
from neuron_monai.io import Stack, stem
from neuron_monai.io.stacks.lazy import LazyArray
from neuron_monai.pipeline.block_work import BlockWork, Progress, run_blocks
from neuron_monai.pipeline.models import Mapper
from neuron_monai.pipeline.released_jobs import as_released, binned_if_oversampled
from neuron_monai.pipeline.survey import is_small, take_survey

#: The most voxels in one pass when tracing. Its context is small, so more would save little.
_TRACING_PASS = 2**23
#: How far a map that is derived from the foreground looks.
_DERIVED_REACH = 24


@dataclass(frozen=True)
class Kept:
    """The result of a job's only block, which needs no work folder."""

    arrays: list[np.ndarray]

    def load(self, index: int) -> list[np.ndarray]:
        """As `Results.load`."""
        return self.arrays


class Job(contextlib.ExitStack):
    """The work on a box of one stack. Leaving it without an error removes its work folder.

    Attributes:
        resumed: how many blocks an earlier run had finished.
        released: whether the plan is to finish what version 0.1 began.
    """

    def __init__(
        self, stack: Stack, region: Box, resources: Resources, progress: Progress | None
    ) -> None:
        super().__init__()
        self.stack, self.region, self.resources = stack, region, resources
        self.name = stack.path or "the array"
        self.resumed, self.released = 0, False
        self._progress = progress or (lambda share: None)
        self._held = 0

    @property
    def room(self) -> int:
        """The bytes to work in."""
        return self.resources.room(self._held)

    def progress(self, start: float, stop: float) -> Progress:
        """The progress of a step that takes the job from one share to another."""
        return lambda share: self._progress(start + share * (stop - start))

    def plan(
        self, mapper: Mapper, output: str | None, divide: bool = True, diameter: float | None = None
    ) -> BlockWork:
        """Survey the stack, and settle the work for one map, or for tracing if `output` is None.

        Args:
            divide: whether the stack may be read in blocks.
            diameter: a typical fibre's width in x pixels, in place of the estimate.
        """
        check_diameter(diameter)
        digest, plain = mapper.key.digest, diameter is None and mapper.key.orientations is None
        self.released = released = plain and self._begun_by_release()
        rescale: Callable[[Iterable[np.ndarray]], Scale] | None = None
        if released:
            mapper, digest = as_released(mapper)
            rescale = binned_if_oversampled if output is None else None
            self.warn(
                f"finishing the job that version 0.1 began, with the model {mapper.name}; "
                f"to start again, delete {self._work_path}"
            )
        elif output is None or mapper.expects.rescales or diameter is not None:
            rescale = functools.partial(choose_scale, z_ratio=self.stack.z_ratio, diameter=diameter)
        if output is None:
            geometry = Geometry(mapper.geometry.multiple, CONTEXT, None)
        else:
            extra = 0 if output in mapper.channels else _DERIVED_REACH
            geometry = mapper.geometry._replace(halo=[n + extra for n in mapper.geometry.halo])
        self._source = view = self._open(geometry)
        if not is_small(view) and divide and self._slow_in_blocks(view):
            view = self._stage(view)
        view, scale, levels = take_survey(
            view, output is None, mapper.expects.normalisation, rescale
        )
        block = self.resources.block[::-1] if self.resources.block is not None else None
        most, size = (_TRACING_PASS, 0) if output is None else (PASS_VOXELS, 4)
        size = math.ceil(size * (1 + view.rescaled * math.prod(view.factors)))
        layout = lay_out(view, view.own_box(self.region), geometry, self.room, most, size, block)
        z_ratio = scale.z_ratio(self.stack.z_ratio or (1.0 if released else None))
        # A small stack's map is the bundle's own, to rounding, even where the stack is flat.
        skip = output is not None and not is_small(self._source)
        return BlockWork(
            view,
            layout,
            levels,
            z_ratio,
            mapper.key,
            output,
            skip,
            digest,
            scale.diameter,
            self.region,
        )

    def run(self, work: BlockWork, progress: Progress) -> Results | Kept:
        """Do the blocks that are missing."""
        count, small = len(work.layout), is_small(self._source)
        if count == 1 and small and not self.resources.distributed:
            return Kept(work.result(0, work.normalised(0, work.read(0)), progress))
        view = work.view
        results = self.folder.results(work.recipe)
        missing = [index for index in range(count) if not results.path(index).exists()]
        self.resumed = count - len(missing)
        if missing and small and self.resources.distributed:
            copy = self._stage(self._source)
            work = replace(work, view=replace(view, data=copy.data, corner=copy.corner))
        self.each(
            functools.partial(run_blocks, work, results),
            missing,
            lambda share: progress((self.resumed + share * len(missing)) / count),
        )
        if not small and view.data.dtype.kind == "f":
            self._warn_of_invalid(sum(map(results.invalid, range(count))))
        return results

    def each(
        self,
        work: Callable[[Sequence[Any]], Iterable[Any]],
        items: Sequence[Any],
        progress: Progress,
        here: bool = False,
    ) -> list[Any]:
        """What `work` yields for each of `items`: on the cluster, if there is one, or `here`."""
        if self.resources.distributed and items and not here:
            return cluster.share_out(self._client, work, items, progress)
        results = []
        for result in work(items):
            results.append(result)
            progress(len(results) / len(items))
        return results

    def _open(self, geometry: Geometry) -> View:
        """All of a small stack, or the region of a large one with its margins; read, if small."""
        data = self.stack.data
        if self.resources.budget < RESIDENT + LEAST_ROOM:
            self.warn(f"needs about {(RESIDENT + LEAST_ROOM) // 10**6} MB, more than --memory")
        if not self.stack.lazy:
            self._held = getattr(data, "whole_bytes", data.nbytes)
            self.resources.require(
                self._held + max(self._held, LEAST_ROOM),
                self.name,
                "this format can only be read whole",
                "convert it to TIFF or OME-Zarr",
            )
        view = View(self.name, data, whole(data.shape))
        if not is_small(view):
            margin = np.add(geometry.halo, (0, background.REACH, background.REACH)) * (1, 2, 2)
            steps = np.lcm(geometry.window or geometry.multiple, (8, 64, 64))
            view = replace(view, box=grow(self.region, margin.tolist(), data.shape, steps.tolist()))
        if is_small(view):
            voxels = view[whole(view.shape)]
            self._held += voxels.nbytes
            if voxels.dtype.kind == "f":
                self._warn_of_invalid(voxels.size - int(np.count_nonzero(np.isfinite(voxels))))
            if voxels.shape == data.shape:
                self.stack = replace(self.stack, data=voxels)
            return view.backed_by(voxels)
        return view

    def _slow_in_blocks(self, view: View) -> bool:
        """Whether blocks are better read from a copy, by this process or by workers."""
        if self._readable_anywhere(view):
            return bool(view.data.paged)
        return self.resources.distributed

    def _readable_anywhere(self, view: View) -> bool:
        return isinstance(view.data, LazyArray) and self.stack.lazy

    def _stage(self, view: View) -> View:
        copy = Staged(self.folder.copy_folder(), view.shape, view.data.dtype)
        self.each(
            functools.partial(copy_planes, view, copy, self.folder.marker, self.room),
            [z for z in range(view.shape[0]) if not copy.path(z).exists()],
            self.progress(0, 0.05),
            here=not self._readable_anywhere(view),
        )
        return view.backed_by(copy)

    @property
    def _work_path(self) -> Path:
        name = f"{stem(self.stack.path) if self.stack.path else 'array'}.work"
        return Path(self.resources.work_dir or "", name)

    def _begun_by_release(self) -> bool:
        return self.resources.work_dir is not None and holds_first_format(self._work_path)

    @functools.cached_property
    def folder(self) -> WorkFolder:
        """The work folder, opened on first use."""
        path = self._work_path
        if self.resources.work_dir is not None:
            stamp = input_fingerprint(self._source)
        else:
            # Other machines do not share this one's temporary folder.
            place = "." if self.resources.scheduler is not None else None
            scratch = tempfile.TemporaryDirectory(prefix="neuron-monai-", dir=place)
            path, stamp = Path(self.enter_context(scratch), path.name), "0"
        return self.enter_context(WorkFolder(path, stamp))

    @functools.cached_property
    def _client(self) -> Any:
        return self.enter_context(cluster.connect(self.resources.workers, self.resources.scheduler))

    def _warn_of_invalid(self, count: int) -> None:
        if count:
            self.warn(f"{count:,} NaN or infinite voxels count as background")

    def warn(self, message: str) -> None:
        """Warn, naming the stack."""
        warnings.warn(f"{self.name}: {message}", NeuronWarning, stacklevel=2)
