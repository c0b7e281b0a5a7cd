"""A folder of stacks with their traces: stepping through it, and teaching the model from it."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io import Stack, list_stacks, read_swc, stem, unique_stems
from neuron_monai.proofreading.editor import Editor
from neuron_monai.proofreading.saving import PROOFREAD
from neuron_monai.proofreading.state import open_stack, traced_parts

_MOST_BYTES_LOADED = 2**29


class Case(NamedTuple):
    """A `stack`, and the `swc` that holds or is to hold its trace."""

    stack: Path
    swc: Path


class Folder:
    """The `cases` to step through, the `index` of the open one, and how to read and trace them.

    Args:
        parts: the channel, time, scene and interleaved of `read_stack`; by default what was traced.
    """

    def __init__(
        self,
        stack: Path | None = None,
        swc: Path | None = None,
        model: str | Path = "default",
        voxel_size: Sequence[float] | None = None,
        diameter: float | None = None,
        **parts: int | str | None,
    ) -> None:
        self.cases, self.index = find_cases(stack, swc) if stack else ([], 0)
        self.model, self.voxel_size, self.parts = model, voxel_size, parts
        self.diameter = diameter

    @property
    def case(self) -> Case | None:
        """The open case; None for an image that came from no file."""
        return self.cases[self.index] if self.cases else None

    def editor(self, stack: Stack | None = None) -> Editor:
        """The editor of the open case, with its trace if there is one."""
        case = self.case
        swc = case.swc if case and case.swc.exists() else None
        if stack is None and case is not None:
            header = read_swc(swc).header if swc else {}
            stack = loaded(open_stack(case.stack, header, self.voxel_size, **self.parts))
        editor = Editor(
            stack, swc, model=self.model, voxel_size=self.voxel_size, diameter=self.diameter
        )
        if case and swc is None:
            editor.target = editor.target._replace(path=case.swc)
        return editor


def loaded(stack: Stack) -> Stack:
    """The stack in memory if it is small, and otherwise as it was."""
    small = math.prod(stack.data.shape) * stack.data.dtype.itemsize <= _MOST_BYTES_LOADED
    return replace(stack, data=np.asarray(stack.data)) if small else stack


def find_cases(stack: Path, swc: Path | None = None) -> tuple[list[Case], int]:
    """The stacks of a folder, or those beside one stack, and which of them to begin with.

    Args:
        swc: the stack's trace, or the folder of the traces; by default they lie beside the stacks.
    """
    if not stack.exists():
        raise NeuronError(f"{stack}: no such file or folder; check the name")
    if swc is not None and not swc.exists() and swc.suffix.lower() in (".swc", ".eswc"):
        raise NeuronError(f"{swc}: no such file; check the name, or leave it out to start afresh")
    stack, swc = Path(os.path.abspath(stack)), swc and Path(os.path.abspath(swc))
    stacks = list_stacks(stack) if stack.is_dir() else [stack]
    if not stacks:
        raise NeuronError(f"{stack}: holds no stack; check the name")
    named = swc if swc is not None and swc.is_file() else None
    if stacks == [stack]:
        stacks = _neighbours(stack)
    elif named:
        stack = next((each for each in stacks if stem(each) == stem(named)), stack)
        if stack not in stacks:
            raise NeuronError(f"{named}: no stack in {stack} has its name; give the stack itself")
    folder = named.parent if named else swc or stacks[0].parent
    cases = [
        Case(each, named if named and each == stack else folder / f"{name}.swc")
        for each, name in zip(stacks, unique_stems(stacks), strict=True)
    ]
    return cases, stacks.index(stack) if stack in stacks else 0


def corrected(cases: list[Case]) -> list[dict[str, Any]]:
    """The items for `finetune` of the traces that were saved from the editor.

    A trace that nobody has looked at would only teach the model its own mistakes.
    """
    items = []
    for case in cases:
        if case.swc.is_file() and PROOFREAD in (tree := read_swc(case.swc)).header:
            item = {"image": str(case.stack), "label": str(case.swc), **traced_parts(tree.header)}
            items.append(item | ({"voxel_size": list(tree.spacing[::-1])} if tree.spacing else {}))
    if not items:
        raise NeuronError("no corrected trace to learn from; save one whose stack is a file first")
    return items


def _neighbours(stack: Path) -> list[Path]:
    try:
        found = list_stacks(stack.parent)
    except (NeuronError, OSError):
        return [stack]
    return found if stack in found else [stack]
