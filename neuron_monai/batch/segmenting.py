"""The map that `segment` leaves for a stack. Run again, it skips a map that is done."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from neuron_monai.batch.earlier import check_earlier_map, map_mark, map_traits
from neuron_monai.batch.inputs import Input
from neuron_monai.engine.resources import Resources
from neuron_monai.engine.views import Region, region_box, spelt
from neuron_monai.imaging.scale import check_diameter
from neuron_monai.io import as_stack, check_writable
from neuron_monai.pipeline.block_work import Progress
from neuron_monai.pipeline.models import Mapper, load_mapper
from neuron_monai.pipeline.segment_stack import check_output, make_map, map_type
from neuron_monai.pipeline.stack_job import Job


@dataclass(frozen=True)
class MapBatch:
    """One run of the command, with the keywords of `segment`. They are checked."""

    model: str | Path = "default"
    output: str = "foreground"
    voxel_size: Sequence[float] | None = None
    channel: int | str | None = None
    compress: bool = False
    region: Region | None = None
    overwrite: bool = False
    diameter: float | None = None
    orientations: int | None = None
    device: str = "auto"
    bits: int = 32

    def __post_init__(self) -> None:
        check_output(self.output)
        check_diameter(self.diameter)
        map_type(self.bits)
        self._mapper()

    def _mapper(self) -> Mapper:
        return load_mapper(self.model, self.compress, self.device, self.orientations)

    def write(
        self, item: Input, path: Path, resources: Resources, progress: Progress | None = None
    ) -> bool:
        """Write one stack's map; or return False if it is there already."""
        check_writable(path, overwrite=True)
        stack = as_stack(item.path, self.channel, self.voxel_size, item.part)
        box = region_box(self.region, stack.data.shape, item.path)
        mapper = self._mapper()

        def traits() -> dict[str, object]:
            model = mapper.key.digest + (f" at {self.diameter:g}" if self.diameter else "")
            return map_traits(stack, model, self.output, spelt(box), self.bits)

        if os.path.lexists(path) and not self.overwrite:
            check_earlier_map(path, traits())
            return False
        with Job(stack, box, resources, progress) as job:
            make_map(
                job,
                mapper,
                self.output,
                path,
                self.overwrite,
                lambda: map_mark(traits()),
                self.diameter,
                self.bits,
            )
        return True
