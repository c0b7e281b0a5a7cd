"""Reading a report's traces and putting them on its stack."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.imaging.fit import tree_on_stack
from neuron_monai.imaging.tree_units import along_cable, inside
from neuron_monai.io import Stack, as_stack, read_swc, stem
from neuron_monai.io.files import PathLike
from neuron_monai.io.stacks.identity import stack_id
from neuron_monai.io.stacks.reading import ALL, list_parts
from neuron_monai.morphology import Tree
from neuron_monai.morphology.scale import Z_RATIO

MOST_NODES = 2_000_000
_CHUNK = 1 << 24
_POINTS = 2000


def name_of(source: Tree | PathLike | None, otherwise: str) -> str:
    """What to call a trace: its path, if it has one."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) else otherwise


def read_trace(source: Tree | PathLike, name: str, orphans: bool = False) -> Tree:
    """The tree, refused if it has too many nodes; a file is refused before it is parsed."""
    if isinstance(source, Tree) or not _is_too_long(Path(source)):
        tree = source if isinstance(source, Tree) else read_swc(source, orphans=orphans)
        if len(tree) <= MOST_NODES:
            return tree
    raise NeuronError(
        f"{name}: has over {MOST_NODES:,} nodes, the most that a report takes; "
        "thin it with `neuron-monai edit` and --resample or --keep"
    )


def on_stack(tree: Tree, stack: Stack, units: str | None, name: str) -> Tree:
    """The tree in the stack's voxels and with their size, having checked that it lies there."""
    tree = replace(tree_on_stack(tree, stack, units, name), spacing=stack.spacing)
    if stack.spacing is None and stack.z_ratio:
        tree = replace(tree, header=tree.header | {Z_RATIO: f"{stack.z_ratio:.9g}"})
    if len(tree):
        share = inside(along_cable(tree, _POINTS)[0], stack.data.shape).mean()
        where = f"{stack.path or 'the stack'}; check that they belong together, and --units"
        if not share and not inside(tree.xyz, stack.data.shape).any():
            raise NeuronError(f"{name}: lies wholly outside {where}")
        if share < 0.9:
            _warn(f"{name}: {1 - share:.0%} of it lies outside {where}")
    return tree


def open_stack(
    source: Any,
    tree: Tree,
    name: str,
    choices: dict[str, Any],
    voxel_size: Sequence[float] | None,
) -> Stack:
    """The stack of a trace, with a warning if its header names another.

    Args:
        choices: "channel", "time", "scene" and "interleaved"; None takes what was traced.
    """
    path = source.path if isinstance(source, Stack) else source
    own = Path(os.path.abspath(path)).name if isinstance(path, str | os.PathLike) else None
    origin = tree.header.get("source")
    traced = {
        key: int(tree.header[key])
        for key in choices
        if origin == own and tree.header.get(key, "").isdecimal()
    }
    if path is source:
        choices = {
            key: traced.get(key) if value is None else value for key, value in choices.items()
        }
    if ALL in (choices["time"], choices["scene"]):
        raise NeuronError(f"{name}: one report shows one time point and scene; give a number")
    (part,) = list_parts(source, choices["time"], choices["scene"], choices["interleaved"])
    stack = as_stack(source, choices["channel"], voxel_size, part)
    others = [key for key, number in traced.items() if stack.selection.get(key, number) != number]
    for key in {"time", "scene"}.intersection(others):
        _warn(f"{name}: was traced from {key} {traced[key]} of {own}, not {stack.selection[key]}")
    # To look at another channel is no mistake, but its voxels differ.
    if origin and own and not others and not _is_source(stack, tree.header):
        _warn(
            f"{name}: was traced from another stack ({origin}) than {path}; "
            "check that they belong together"
        )
    return replace(stack, spacing=stack.spacing or tree.spacing)


def _is_source(stack: Stack, header: dict[str, str]) -> bool:
    """By the voxels if the header can tell, and else by the name, in whatever format."""
    if "source_id" in header:
        return header["source_id"] == stack_id(stack)
    return stem(stack.path or "") in (header["source"], stem(header["source"]))


def _is_too_long(path: Path) -> bool:
    lines = 0
    try:
        with path.open("rb") as file:
            while lines <= MOST_NODES + 1 and (chunk := file.read(_CHUNK)):
                end = b"\n" if b"\n" in chunk else b"\r"
                lines += chunk.count(end) - chunk.count(end + b"#")
    except OSError:
        return False  # reading it will say what is wrong
    return lines > MOST_NODES + 1


def _warn(message: str) -> None:
    warnings.warn(message, NeuronWarning, stacklevel=4)
