"""`segment`: a stack to a probability map."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.engine.resources import MEMORY, Resources
from neuron_monai.engine.views import Region, region_box, sides
from neuron_monai.errors import NeuronError
from neuron_monai.imaging.labels import CHANNELS
from neuron_monai.inference.tiles import within
from neuron_monai.io import as_stack, check_writable, stack_writer
from neuron_monai.io.stacks.reading import ALL, list_parts
from neuron_monai.pipeline.block_work import Progress
from neuron_monai.pipeline.models import Mapper, load_mapper
from neuron_monai.pipeline.stack_job import Job, Kept
from neuron_monai.pipeline.zarr_maps import as_stored, write_zarr_map


def segment(
    source: Any,
    *,
    model: str | Path = "default",
    output: str = "foreground",
    voxel_size: Sequence[float] | None = None,
    channel: int | str | None = None,
    time: int | str | None = None,
    scene: int | str | None = None,
    interleaved: int | None = None,
    diameter: float | None = None,
    compress: bool = False,
    orientations: int | None = None,
    device: str = "auto",
    bits: int = 32,
    to: str | Path | None = None,
    overwrite: bool = False,
    region: Region | None = None,
    memory: str | float = MEMORY,
    block: Sequence[int] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    work_dir: str | Path | None = None,
    progress: Progress | None = None,
) -> Any:
    """A stack's probability map, as a float32 ZYX array from 0 to 1.

    Args:
        output: "foreground", "centreline" or "soma". One that the model lacks is derived.
        bits: 32, or 8 for a uint8 map from 0 to 255.
        to: a file to write the map to, block by block; nothing is then returned.
            Without one the map is in memory, over and above `memory`.
        overwrite: replace that file if it exists.
        region: as for `trace`. The map has the region's shape, and its file lies on that part.

    The other arguments are as for `trace`; with "all" the result is a list of maps.
    """
    check_output(output)
    map_type(bits)
    resources = Resources(memory, block, workers, scheduler, work_dir)
    if to is not None:
        check_writable(to, overwrite)
    parts, maps = list_parts(source, time, scene, interleaved), []
    if to is not None and len(parts) > 1:
        raise NeuronError(f"{to}: one file cannot hold {len(parts)} maps; ask for one at a time")
    for part in parts:
        stack = as_stack(source, channel, voxel_size, part)
        box = region_box(region, stack.data.shape, stack.path or "the array")
        mapper = load_mapper(model, compress, device, orientations)
        with Job(stack, box, resources, progress) as job:
            maps.append(make_map(job, mapper, output, to, overwrite, diameter=diameter, bits=bits))
    return maps if to is None and ALL in (time, scene) else maps[0]


def make_map(
    job: Job,
    mapper: Mapper,
    output: str,
    to: str | Path | None,
    overwrite: bool,
    mark: Callable[[], str] = str,
    diameter: float | None = None,
    bits: int = 32,
) -> np.ndarray | None:
    """Do a job: return its map, or write it `to` a file with what `mark` gives in its header."""
    work, dtype = job.plan(mapper, output, diameter=diameter), map_type(bits)
    shape, place = sides(job.region), job.stack.place.from_corner([s.start for s in job.region])
    to_zarr = to is not None and Path(to).suffix.lower() == ".zarr"
    # The blocks of version 0.1 hold their maps.
    if to is not None and to_zarr and len(work.layout) > 1 and not job.released:
        write_zarr_map(job, work, to, dtype, place, overwrite, mark)
        return None
    results = job.run(work, job.progress(0.05, 0.95))
    if to is None and isinstance(results, Kept):
        return as_stored(results.arrays[0], dtype)
    opened: AbstractContextManager[Any] = (
        nullcontext(np.empty(shape, dtype))
        if to is None
        else stack_writer(to, shape, dtype, overwrite=overwrite, place=place, mark=mark())
    )
    with opened as found:
        for index in range(count := len(work.layout)):
            found[within(work.placed(index), job.region)] = as_stored(results.load(index)[0], dtype)
            job.progress(0.95, 1)((index + 1) / count)
    return found if to is None else None


def map_type(bits: int) -> np.dtype:
    """The type of a map's voxels."""
    if bits not in (8, 32):
        raise NeuronError(f"cannot write a map of {bits!r} bits; give 8 or 32")
    return np.dtype(np.uint8 if bits == 8 else "<f4")


def check_output(output: str) -> None:
    """Refuse the name of a map that no model has."""
    if output not in CHANNELS:
        raise NeuronError(f"no output named {output!r}; choose from {', '.join(CHANNELS)}")
