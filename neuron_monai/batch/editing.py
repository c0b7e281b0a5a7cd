"""Editing SWC files, and writing a file for each tree."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from neuron_monai.batch.tree_files import (
    calibrated,
    check_calibration,
    check_is_file,
    tree_files,
    trees_in,
)
from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.io import check_free, read_swc, stem, unique_stems, write_swc
from neuron_monai.io.description import TREE_SUFFIXES
from neuron_monai.io.files import PathLike
from neuron_monai.io.stacks.formats import open_source
from neuron_monai.io.swc.confidence import confidence_path
from neuron_monai.io.swc.writing import in_units
from neuron_monai.morphology import Tree, edits

SPLIT_FROM, _EDITS = "split_from", "edits"


@dataclass(frozen=True)
class Edits:
    """What `neuron-monai edit` does to each file, in this order. None leaves a step out.

    Lengths are in the units of the output, as for `trace`; a voxel is measured along x.
    """

    input_units: str | None = None
    voxel_size: Sequence[float] | None = None
    flip_y: int | None = None
    min_branch: float | None = None
    keep: int | str | None = None
    root: Sequence[float] | str | None = None
    resample: float | None = None
    type: str | None = None
    units: str | None = None
    orphans: bool = False

    def __post_init__(self) -> None:
        for units in (self.input_units, self.units):
            check_calibration(units, self.voxel_size)
        self._steps(Tree.empty())  # a bad value is refused once, not for each file

    def apply(self, tree: Tree, name: object = "the tree") -> Tree:
        """The edited tree, whose header lists the edits."""
        guessed = not (tree.units or self.input_units) and (self.units or self.voxel_size)
        tree = calibrated(tree, self.input_units, self.voxel_size)
        tree = replace(tree, units=tree.units or self.units)
        if guessed:
            _warn(f"{name}: no units stated, so taken as {tree.units}; --input-units sets them")
        try:
            edited = self._steps(tree)
        except NeuronError as error:
            raise NeuronError(f"{name}: {error}") from None
        if len(tree) and not len(edited):
            raise NeuronError(f"{name}: no tree is left; ask less of --keep or --min-branch")
        return in_units(edited, self.units, name)

    def _steps(self, tree: Tree) -> Tree:
        done = [tree.header[_EDITS]] if _EDITS in tree.header else []
        unit = 1.0
        if (self.units or tree.units) == "voxel" and tree.spacing is not None:
            unit = tree.spacing[2]
        steps: tuple[tuple[str, Callable[[Tree, Any], Tree]], ...] = (
            ("flip_y", edits.flip_y),
            ("min_branch", lambda tree, length: edits.prune_twigs(tree, length * unit)),
            ("keep", edits.keep_trees),
            ("root", edits.reroot),
            ("resample", lambda tree, step: edits.resample(tree, step * unit)),
            ("type", edits.with_type),
        )
        for name, edit in steps:
            if (value := getattr(self, name)) is not None:
                tree = edit(tree, value)
                done.append(f"{name} {value}")
        return replace(tree, header=tree.header | {_EDITS: "; ".join(done)}) if done else tree


def stack_height(text: str) -> int:
    """The voxels along y, from that number or from the name of a stack."""
    if re.fullmatch(r"[-+]?[0-9]+", text):
        return int(text)
    return int(open_source(Path(text)).shape[-2])


def edit_targets(paths: Sequence[Path], output: Path) -> list[tuple[Path, Path]]:
    """Each SWC file, and where it goes: to `output` if that names a file, or into that folder."""
    files = tree_files(paths)
    if output.suffix.lower() not in TREE_SUFFIXES or output.is_dir():
        names = unique_stems(files)
        return [(file, output / f"{name}.swc") for file, name in zip(files, names, strict=True)]
    if len(files) > 1:
        raise NeuronError(f"{output}: one file cannot hold {len(files)} traces; give a folder")
    return [(files[0], output)]


def edit_file(
    source: Path, target: Path, wanted: Edits, split: bool = False, overwrite: bool = False
) -> tuple[Tree, list[Path]]:
    """Edit one file; return the tree, and the file or, for `split`, the files written."""
    check_is_file(source)
    tree = wanted.apply(read_swc(source, orphans=wanted.orphans), source)
    if split:
        return tree, write_split(tree, target, None, overwrite)
    write_swc(tree, target, None, overwrite)
    return tree, [target]


def split_paths(swc_path: PathLike, count: int) -> list[Path]:
    """Where the `count` trees of `cell.swc` go: to `cell_tree1.swc` and so on, beside it."""
    path = Path(swc_path)
    return [path.with_name(f"{stem(path)}_tree{number + 1}.swc") for number in range(count)]


def split_from(tree: Tree) -> str | None:
    """The name of the file that `write_split` cut this tree from, if it did."""
    return tree.header.get(SPLIT_FROM)


def write_split(
    tree: Tree, swc_path: PathLike, units: str | None = None, overwrite: bool = False
) -> list[Path]:
    """Write each tree to its place in `split_paths`, numbered as in the table of cells.

    `swc_path` itself is not written. With `overwrite`, the surplus files of an earlier split go.
    """
    whole = Path(swc_path)
    tree = replace(in_units(tree, units, whole), header=tree.header | {SPLIT_FROM: whole.name})
    paths = split_paths(whole, len(tree.roots))
    surplus = _earlier_parts(whole, set(paths))
    for path in paths + surplus:
        check_free(path, overwrite)
    for part, path in zip(edits.split_trees(tree), paths, strict=True):
        write_swc(part, path, None, overwrite)
    for path in surplus:
        path.unlink()
        confidence_path(path).unlink(missing_ok=True)
    return paths


def _earlier_parts(whole: Path, but: set[Path]) -> list[Path]:
    named = re.compile(re.escape(stem(whole)) + r"_tree[0-9]+\.swc")
    found = []
    for path in trees_in(whole.parent) if whole.parent.is_dir() else []:
        if named.fullmatch(path.name) and path not in but:
            try:
                found += [path] * (split_from(read_swc(path)) == whole.name)
            except NeuronError:
                continue  # not a file of ours
    return found


def _warn(message: str) -> None:
    warnings.warn(message, NeuronWarning, stacklevel=3)
