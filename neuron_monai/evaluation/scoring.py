"""Score traces or masks against a gold standard: two files, two folders or two objects."""

import csv
import json
import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.evaluation.tree_pairs import in_common_voxels
from neuron_monai.io import as_stack, atomic_path, check_free, list_stacks, stem
from neuron_monai.io.files import PathLike, is_deleted_cable, visible
from neuron_monai.io.swc.writing import check_units
from neuron_monai.io.units import is_complete
from neuron_monai.morphology import Tree
from neuron_monai.morphology.comparison import (
    TOLERANCE,
    compare_masks,
    compare_trees,
    structure_errors,
)

#: What may follow a stack's stem in the name of its map or mask.
_MAP_ENDINGS = tuple(a + b for b in ("foreground", "mask", "label", "seg") for a in "_.-")
_MOST_LABELS = 16


@dataclass(frozen=True)
class Evaluation:
    """The scores of each case, by name. A score that has no value is NaN."""

    cases: dict[str, dict[str, float]]

    @property
    def mean(self) -> dict[str, float]:
        """Each score's mean over the cases where it has a value."""
        rows = list(self.cases.values())
        known = {name: [row[name] for row in rows if not math.isnan(row[name])] for name in rows[0]}
        return {name: float(np.mean(values or math.nan)) for name, values in known.items()}

    def write(self, path: PathLike, overwrite: bool = False) -> None:
        """Write CSV or JSON, by the suffix. A score with no value is an empty cell, or null."""
        check_output(path, overwrite)
        cases, mean = {k: _nulled(row) for k, row in self.cases.items()}, _nulled(self.mean)
        with (
            atomic_path(path, overwrite) as temporary,
            temporary.open("w", encoding="utf-8", errors="replace", newline="") as file,
        ):
            if temporary.suffix.lower() == ".json":
                file.write(json.dumps({"cases": cases, "mean": mean}, indent=2) + "\n")
                return
            table = csv.writer(file, lineterminator="\n")
            table.writerow(["case", *mean])
            for name, row in [*cases.items(), ("mean", mean)]:
                table.writerow([_as_text(name), *row.values()])


def check_output(path: PathLike, overwrite: bool = False) -> None:
    """Refuse a path that `Evaluation.write` would refuse."""
    if Path(path).suffix.lower() not in (".csv", ".json"):
        raise NeuronError(f"{path}: scores are written as CSV or JSON; end it in .csv or .json")
    check_free(path, overwrite)


def evaluate(
    result: Any,
    gold: Any,
    *,
    tolerance: float = TOLERANCE,
    units: str | None = None,
    voxel_size: Sequence[float] | None = None,
    masks: bool = False,
    on_error: Callable[[NeuronError], None] | None = None,
) -> Evaluation:
    """Compare trees (SWC files or `Tree`s) or masks (stacks or ZYX arrays).

    Files in folders pair by stem. A gold file with no result counts as an empty result.

    Args:
        tolerance: the distance in voxels within which cable counts as found.
        units: "voxel" or "um": how to read an SWC file that does not state its units. By
            default, whichever puts it on the stack beside it, or else on the other tree.
        voxel_size: x, y, z in micrometres, in place of what the SWC headers say.
        masks: in folders, compare the stacks even if there are SWC files.
        on_error: called with the error of a case that cannot be scored, which is then left out.
            By default the error is raised.
    """
    if not 0 < tolerance < math.inf:
        raise NeuronError(f"the tolerance must be a positive number of voxels, not {tolerance}")
    check_units(units)
    if voxel_size is not None and not is_complete(voxel_size):
        raise NeuronError(f"the voxel size must be three positive numbers x,y,z, not {voxel_size}")
    pairs, cases = _pairs(result, gold, masks), {}
    for name, (ours, theirs) in pairs.items():
        try:
            if ours is not None and _is_tree(ours) != _is_tree(theirs):
                raise NeuronError(
                    f"{_name(ours)} and {_name(theirs)}: a tree and a stack cannot be compared; "
                    "give two SWC files or two masks (`label` makes a mask of an SWC)"
                )
            if _is_tree(theirs):
                pair = *in_common_voxels(ours, theirs, units, voxel_size), tolerance
                cases[name] = compare_trees(*pair) | structure_errors(*pair)
            else:
                cases[name] = _mask_scores(ours, theirs)
        except NeuronError as error:
            if on_error is None or len(pairs) == 1:
                raise
            on_error(error)
    if not cases:
        raise NeuronError(f"{result}: no case could be scored; mend the errors above")
    return Evaluation(cases)


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _name(source: Any) -> str:
    return str(source) if _is_path(source) else "the input"


def _is_tree(source: Any) -> bool:
    return isinstance(source, Tree) or _name(source).lower().endswith((".swc", ".eswc"))


def _pairs(result: Any, gold: Any, masks: bool) -> dict[str, tuple[Any, Any]]:
    for source in (result, gold):
        if _is_path(source) and not Path(source).exists():
            raise NeuronError(f"{source}: no such file or folder; check the name")
    results = _files(result, masks)
    golds = _files(gold, masks or not (_is_tree(result) or any(map(_is_tree, results.values()))))
    if not results and not golds:
        return {_case(result) if _is_path(result) else "result": (result, gold)}
    single = not (results and golds)
    results, golds = results or {_case(result): result}, golds or {_case(gold): gold}
    if not results.keys() & golds.keys():
        raise NeuronError(
            f"{_name(result)}: has no name in common with {_name(gold)}; "
            "name each result as its gold file is named, or give two files"
        )
    if single:
        return {name: (results[name], golds[name]) for name in results.keys() & golds.keys()}
    for folder, names, cause in (
        (result, golds.keys() - results.keys(), "no result, so scored as empty"),
        (gold, results.keys() - golds.keys(), "no gold file, so left out"),
    ):
        if names:
            warnings.warn(f"{folder}: {cause}: {', '.join(sorted(names))}", NeuronWarning, 3)
    return {name: (results.get(name), path) for name, path in golds.items()}


def _case(source: Any) -> str:
    name = stem(_name(source))
    return next((name.removesuffix(end) for end in _MAP_ENDINGS if name.endswith(end)), name)


def _files(source: Any, masks: bool) -> dict[str, Path]:
    """A folder's trees, or else its masks, by case; nothing for what is itself one case."""
    if not (_is_path(source) and Path(source).is_dir()):
        return {}
    folder = Path(source)
    trees = [path for path in visible(folder) if _is_tree(path) and not is_deleted_cable(path)]
    if trees and not masks:
        return {stem(path): path for path in trees}
    stacks = list_stacks(folder)
    if stacks == [folder]:
        return {}
    if not stacks:
        wanted = "stack" if masks else "SWC file or stack"
        raise NeuronError(f"{folder}: holds no {wanted} to compare; check the folders")
    # The last wins, so `cell_mask.tif` stands for the case where `cell.tif` is beside it.
    return {_case(path): path for path in sorted(stacks, key=lambda p: stem(p) != _case(p))}


def _mask_scores(result: Any, gold: Any) -> dict[str, float]:
    theirs = _mask(gold)
    ours = np.zeros_like(theirs) if result is None else _mask(result)
    try:
        return compare_masks(ours, theirs)
    except NeuronError as error:
        raise NeuronError(f"{_name(result)} and {_name(gold)}: {error}") from None


def _mask(source: Any) -> np.ndarray:
    """Labels count wherever they are above 0; a probability map is cut at half its scale."""
    values = np.asarray(as_stack(source).data)
    if values.dtype.kind == "f":
        return values >= 0.5
    if values.dtype == np.uint8 and values.max() > 127 and len(np.unique(values)) > _MOST_LABELS:
        return values > 127
    return values > 0


def _nulled(row: dict[str, float]) -> dict[str, float | None]:
    return {name: None if math.isnan(value) else round(value, 6) for name, value in row.items()}


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    name = "".join(c if c.isprintable() else " " for c in name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
