"""`trace`: a stack to a tree."""

import functools
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neuron_monai.engine.resources import MEMORY, Resources
from neuron_monai.engine.views import Region, region_box, sides, spelt
from neuron_monai.errors import NeuronError
from neuron_monai.inference.tiles import Box
from neuron_monai.io import Stack, as_stack
from neuron_monai.io.stacks.identity import stack_id
from neuron_monai.io.stacks.reading import ALL, list_parts
from neuron_monai.morphology import Tree
from neuron_monai.morphology.scale import Z_RATIO
from neuron_monai.pipeline import evidence_parts, whole_array
from neuron_monai.pipeline.block_work import BlockWork, Progress
from neuron_monai.pipeline.models import Mapper, load_mapper
from neuron_monai.pipeline.projections import Projections
from neuron_monai.pipeline.stack_job import Job
from neuron_monai.pipeline.trace_options import Options
from neuron_monai.tracing.default.evidence import Evidence, Imaging
from neuron_monai.tracing.default.tracer import neuron_at, trace_evidence
from neuron_monai.tracing.tracers import TRACERS

#: Keys of an SWC's header: the fibres' width, and how many voxels of x, y and z were made one.
ESTIMATE, RESAMPLED = "estimated_diameter", "resampled_by"


def trace(
    source: Any,
    *,
    model: str | Path = "default",
    tracer: str = "default",
    root: Sequence[float] | None = None,
    voxel_size: Sequence[float] | None = None,
    channel: int | str | None = None,
    time: int | str | None = None,
    scene: int | str | None = None,
    interleaved: int | None = None,
    keep: int | str | None = None,
    min_branch: float | None = None,
    type: str = "dendrite",
    sensitivity: float = 0.5,
    diameter: float | None = None,
    compress: bool = False,
    orientations: int | None = None,
    device: str = "auto",
    region: Region | None = None,
    memory: str | float = MEMORY,
    block: Sequence[int] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    work_dir: str | Path | None = None,
    progress: Progress | None = None,
) -> Any:
    """Trace the neurons in a stack of any size: a `Tree` in voxels, with the longest first.

    Args:
        source: a path, a ZYX array or a `Stack`.
        model: a shipped bundle's name, a bundle's folder, "hessian" or "none".
        tracer: "default", "app2" or "spe-dnr".
        root: x, y, z in voxels; only the neuron that passes there is returned.
        voxel_size: x, y, z in micrometres, in place of what the file says.
        channel: a name, or a number from 0; by default the only one with signal.
        time, scene, interleaved: as for `read_stack`. With "all" the result is a list of trees.
        keep: how many of the longest trees to keep, or "somas" for those that have one.
        min_branch: prune twigs that are shorter than this many voxels.
        type: of the fibres: "axon", "dendrite", "apical" or "undefined".
        sensitivity: from 0 to 1; higher keeps fainter cable.
        diameter: a typical fibre's width in x pixels, in place of the estimate.
        compress: run the network fused, pruned and in 8 bits.
        orientations: average the network's maps over 2, 4, 8 or 16 flips and rotations, at that
            many times its cost. By default as the bundle says, which is 1 in the shipped ones.
        device: where networks run: "auto" (a CUDA GPU, or else the CPU), "cpu", "cuda:N" or "mps".
        region: a (start, stop) for each of x, y and z. Only that part is traced, in the whole
            stack's coordinates.
        memory: what one process may hold, as "800MB" or in bytes.
        block: x, y, z of a block, in place of what follows from `memory`.
        workers: the processes of a Dask cluster to start on this machine.
        scheduler: the address of a Dask scheduler, or a `distributed.Client`.
        work_dir: where to keep finished blocks, so that the same call resumes a stopped job.
            By default they are in a temporary folder.
        progress: called with the share of the work that is done.
    """
    settings = Settings(
        model,
        tracer,
        root,
        sensitivity,
        compress,
        region,
        channel,
        keep,
        min_branch,
        type,
        diameter=diameter,
        orientations=orientations,
        device=device,
    )
    resources = Resources(memory, block, workers, scheduler, work_dir)
    trees = []
    for part in list_parts(source, time, scene, interleaved):
        with settings.job(as_stack(source, channel, voxel_size, part), resources, progress) as job:
            trees.append(settings.trace(job).tree)
    return trees if ALL in (time, scene) else trees[0]


class Traced(NamedTuple):
    """A `tree`, and the `projections` along z, y and x of the normalised `box` that was traced."""

    tree: Tree
    projections: list[np.ndarray]
    box: Box


class Settings(Options):
    """Options that can be carried out."""

    def mapper(self) -> Mapper:
        """The model, ready to run."""
        return load_mapper(self.model, self.compress, self.device, self.orientations)

    def job(self, stack: Stack, resources: Resources, progress: Progress | None = None) -> Job:
        """The job for a stack, once it is known that these settings suit it."""
        name, data = stack.path or "the array", stack.data
        box = region_box(self.region, data.shape, name)
        if self.root is not None and not (
            len(self.root) == 3
            and all(s.start - 1 <= a <= s.stop for a, s in zip(self.root, box[::-1], strict=True))
        ):
            part = "stack" if self.region is None else "region"
            raise NeuronError(
                f"{name}: the root lies outside the {part}; give x,y,z within {spelt(box)}"
            )
        job = Job(stack, box, resources, progress)
        if TRACERS[self.tracer].trace_whole:
            size = math.prod(sides(box)) * (TRACERS[self.tracer].voxel_bytes + data.dtype.itemsize)
            cause = f"the tracer {self.tracer} takes the whole stack at once"
            resources.require(size, name, cause, "use --region or the default tracer")
            if resources.distributed or resources.block is not None:
                job.warn(f"{cause}, so it uses no blocks and no workers")
        return job

    def trace(self, job: Job) -> Traced:
        """Do a job."""
        mapper = self.mapper()
        whole_tracer = TRACERS[self.tracer].trace_whole
        work = job.plan(mapper, None, divide=whole_tracer is None, diameter=self.diameter)
        target = work.layout.target
        if not len(work.layout):
            tree, views = Tree.empty(), Projections(target).views
        elif whole_tracer is None:
            tree, views = _trace_sparse(job, work, self.sensitivity)
        else:
            progress = job.progress(0, 0.5)
            tree, views = whole_array.trace_whole(
                work, whole_tracer, self.root, self.sensitivity, progress
            )
        tree = work.view.stack_tree(tree)
        if self.root is not None and whole_tracer is None:
            try:
                tree = neuron_at(tree, self.root)
            except NeuronError as error:
                raise NeuronError(f"{job.name}: {error}") from error
        job.progress(0, 1)(1)
        header = self.header(job.stack) | _scale_header(work, self.diameter is None)
        tree = replace(tree, spacing=job.stack.spacing, units="voxel", header=header)
        tree = self.edited(tree)
        return Traced(tree, views, work.view.stack_box(target) if len(work.layout) else job.region)

    def header(self, stack: Stack) -> dict[str, str]:
        """What an SWC records of its stack, its model and these options."""
        mapper = self.mapper()
        fields = {
            "source": stack.path and Path(os.path.abspath(stack.path)).name,
            "source_id": stack.path and stack_id(stack),
            **stack.selection,
            Z_RATIO: f"{stack.z_ratio:.9g}" if stack.z_ratio and not stack.spacing else None,
            "model": mapper.name,
            "model_id": None if mapper.key.digest == mapper.name else mapper.key.digest,
            **self.recorded(stack),
        }
        if self.channel is not None:
            fields.setdefault("channel", self.channel)
        return {key: str(value) for key, value in fields.items() if value is not None}


def _scale_header(work: BlockWork, estimated: bool) -> dict[str, str]:
    header = {ESTIMATE: f"{work.diameter:g}"} if estimated and work.diameter else {}
    if work.view.rescaled:
        header[RESAMPLED] = ",".join(f"{factor:g}" for factor in work.view.factors[::-1])
    return header


def _trace_sparse(job: Job, work: BlockWork, sensitivity: float) -> tuple[Tree, list[np.ndarray]]:
    """The default tracer: on all the evidence at once if that fits, and otherwise in parts."""
    results, count = job.run(work, job.progress(0.05, 0.95)), len(work.layout)
    projections, voxels = Projections(work.layout.target), 0
    for index in range(count):
        crest, soma, *views = results.load(index)
        projections.add(work.layout.core(index), views)
        voxels += len(crest) + len(soma)
    capacity = job.room // evidence_parts.VOXEL_BYTES
    tracer = functools.partial(
        trace_evidence,
        imaging=Imaging(work.z_ratio, work.levels.thresholded, work.view.shape),
        sensitivity=sensitivity,
        scorer=work.model.scorer,
    )
    if voxels <= capacity:
        evidence = Evidence.merge([Evidence(*results.load(index)[:2]) for index in range(count)])
        return tracer(evidence), projections.views
    lattice, parts = evidence_parts.divide(
        results.load, count, work.view.shape, work.z_ratio, capacity
    )
    each = functools.partial(evidence_parts.trace_parts, results.load, lattice, tracer)
    return evidence_parts.assemble(
        parts, job.each(each, parts, job.progress(0.95, 1))
    ), projections.views
