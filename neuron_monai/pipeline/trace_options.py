"""The options that say what `trace` is to find, and how an SWC's header records them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.engine.views import Region, region_box, spelt, whole
from neuron_monai.errors import NeuronError
from neuron_monai.imaging.scale import check_diameter
from neuron_monai.io import Stack
from neuron_monai.io.swc.writing import check_units
from neuron_monai.morphology import Tree, edits
from neuron_monai.tracing.tracers import TRACERS

#: A field that is in the header even at its default, and one that is never there.
_ALWAYS, _NEVER = {"recorded": True}, {"recorded": False}


@dataclass(frozen=True)
class Options:
    """The keywords of `trace` that say what to find. They are checked.

    A field that is not at its default goes into the SWC's header under its own name, and an SWC
    whose header says otherwise is not done. So a new option needs only its field here.
    """

    model: str | Path = field(default="default", metadata=_NEVER)  # recorded by its own name
    tracer: str = field(default="default", metadata=_ALWAYS)
    root: Sequence[float] | None = None
    sensitivity: float = field(default=0.5, metadata=_ALWAYS)
    compress: bool = False
    region: Region | None = None
    channel: int | str | None = field(default=None, metadata=_NEVER)  # the stack knows which
    keep: int | str | None = None
    min_branch: float | None = None
    type: str = "dendrite"
    units: str = field(default="voxel", metadata=_NEVER)  # of `min_branch`, and of the SWC
    diameter: float | None = None
    orientations: int | None = None
    device: str = field(default="auto", metadata=_NEVER)  # says where, not what

    def __post_init__(self) -> None:
        if self.tracer not in TRACERS:
            raise NeuronError(f"no tracer named {self.tracer!r}; choose from {', '.join(TRACERS)}")
        if not 0 <= self.sensitivity <= 1:
            raise NeuronError(f"the sensitivity is {self.sensitivity}; give a number from 0 to 1")
        check_units(self.units)
        check_diameter(self.diameter)
        if self.keep is not None:
            object.__setattr__(self, "keep", edits.trees_to_keep(self.keep))
        self.edited(Tree.empty())

    def edited(self, tree: Tree) -> Tree:
        """A traced tree in voxels, pruned, thinned out and typed as asked."""
        if self.min_branch is not None:
            # The edits measure in micrometres whenever they know the voxel size.
            unit = tree.spacing[2] if tree.spacing and self.units == "voxel" else 1
            tree = edits.prune_twigs(tree, self.min_branch * unit)
        if self.keep is not None:
            tree = edits.keep_trees(tree, self.keep)
        return tree if self.type == "dendrite" else edits.with_type(tree, self.type)

    def recorded(self, stack: Stack) -> dict[str, str | None]:
        """Each recorded option as the header has it; None for one that the header leaves out."""
        found = {}
        for option in fields(self):
            value, recorded = getattr(self, option.name), option.metadata.get("recorded")
            if recorded is not False:
                text = _text(value) if option.name != "region" else self._region(stack)
                found[option.name] = text if recorded or text != _text(option.default) else None
        return found

    def _region(self, stack: Stack) -> str | None:
        box = region_box(self.region, stack.data.shape, stack.path or "the array")
        return None if box == whole(stack.data.shape) else spelt(box)


def _text(value: Any) -> str | None:
    if value is None or isinstance(value, bool | str | Path):
        return None if value is None else str(value)
    return ",".join(f"{number:.9g}" for number in np.ravel(value))
