"""One step of the editor's history, and how a trace is opened as the first."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.imaging.tree_units import inside, tree_on_stack
from neuron_monai.io import Stack, as_stack
from neuron_monai.io.stacks.reading import list_parts
from neuron_monai.io.units import Triple
from neuron_monai.morphology import Tree
from neuron_monai.proofreading.replay import Edit

#: What picks one stack from a file that has several.
PARTS = ("channel", "time", "scene", "interleaved")


class State(NamedTuple):
    """The `tree`, the cable `deleted` on the way to it, and the `record` of the edits."""

    tree: Tree
    deleted: tuple[Tree, ...] = ()
    record: tuple[Edit, ...] = ()
    number: int = 0

    def size(self) -> int:
        """About the bytes that it does not share with other steps."""
        return 56 * len(self.tree)


def open_stack(
    source: Any, header: Mapping[str, str], voxel_size: Sequence[float] | None, **choices: Any
) -> Stack:
    """A stack. Any of `PARTS` that is not among the `choices` is the one a trace's header names."""
    own = Path(os.path.abspath(source)).name if isinstance(source, str | os.PathLike) else None
    if own and header.get("source") == own:
        choices = traced_parts(header) | {k: v for k, v in choices.items() if v is not None}
    part, *_ = list_parts(None, *map(choices.get, PARTS[1:]))
    return as_stack(source, choices.get("channel"), voxel_size, part)


def traced_parts(header: Mapping[str, str]) -> dict[str, Any]:
    """Those of `PARTS` that a trace's header names."""
    return {key: int(header[key]) for key in PARTS if header.get(key, "").isdecimal()}


def traced_diameter(header: Mapping[str, str]) -> float | None:
    """The `diameter` that a trace was made with, if one was given."""
    with contextlib.suppress(KeyError, ValueError):
        return found if 0 < (found := float(header["diameter"])) < np.inf else None
    return None


def fit(
    given: Tree, stack: Stack, name: object, trust_header: bool
) -> tuple[Tree, Stack, Triple | None]:
    """The tree in voxels, its stack, and the voxel size if the tree was given in micrometres.

    Args:
        trust_header: whether the voxel size that the tree was traced with replaces the stack's.
    """
    tree = tree_on_stack(given, stack, name=name)
    if len(tree) and not inside(tree.xyz, stack.data.shape).any():
        raise NeuronError(
            f"{name}: lies wholly outside {stack.path or 'the stack'}; "
            "check that they belong together, and the voxel size"
        )
    axes = 3 if stack.data.shape[0] > 1 else 2
    scaled = given.units == "um" or not np.array_equal(tree.xyz[:, :axes], given.xyz[:, :axes])
    if trust_header and tree.spacing is not None:
        stack = replace(stack, spacing=tree.spacing)
    return replace(tree, spacing=stack.spacing), stack, tree.spacing if scaled else None
