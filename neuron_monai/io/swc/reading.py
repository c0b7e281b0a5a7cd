"""Reading SWC and ESWC as tools and people write them."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronWarning
from neuron_monai.io.files import PathLike
from neuron_monai.io.swc.confidence import with_confidence
from neuron_monai.io.swc.table import Table, read_table
from neuron_monai.io.swc.writing import COLUMNS, SIGNATURE, VOXEL_SIZE
from neuron_monai.io.units import is_complete
from neuron_monai.morphology import Tree


def read_swc(path: PathLike, *, orphans: bool = False) -> Tree:
    """Read a tree, with its nodes in the file's order and its coordinates in the file's units.

    The confidence that `write_swc` kept beside the file comes back for the edges that remain.

    Args:
        orphans: make a root, with a warning, of a node whose parent is missing, rather than
            refuse the file.
    """
    table = read_table(Path(path))
    values = table.values
    comments, offset = _without_offset(table.comments)
    tree = Tree(
        values[:, 2:5] + offset,
        values[:, 5].copy(),
        _parent_rows(table, orphans),
        values[:, 1].astype(np.int64),
        **_header(comments),
    )
    _check_no_cycle(tree, table)
    return with_confidence(tree, path)


def _parent_rows(table: Table, orphans: bool) -> np.ndarray:
    ids, parents = table.values[:, 0].astype(np.int64), table.values[:, 6].astype(np.int64)
    order = np.argsort(ids, kind="stable")
    ranked = ids[order]
    repeats = order[1:][ranked[1:] == ranked[:-1]]
    if len(repeats):
        row = repeats.min()
        raise table.error(row, f"id {ids[row]} is repeated; give each node an id of its own")
    rows = order[np.searchsorted(ranked, parents).clip(max=len(ids) - 1)]
    found = ids[rows] == parents
    root = (parents < 0) | ((parents == 0) & ~found)
    missing = np.flatnonzero(~found & ~root)
    if len(missing):
        row = missing[0]
        cause = f"parent {parents[row]} is missing"
        if not orphans:
            raise table.error(row, f"{cause}; add it, or use -1 for a root")
        note = table.error(row, f"{cause}; {len(missing)} such node(s) taken as roots")
        warnings.warn(str(note), NeuronWarning, stacklevel=3)
    return np.where(root | ~found, -1, rows)


def _check_no_cycle(tree: Tree, table: Table) -> None:
    if (tree.parent < np.arange(len(tree))).all():
        return
    top, _ = tree.ancestry()
    on_cycle = top[tree.parent[top] >= 0]
    if len(on_cycle):
        row = on_cycle.min()
        raise table.error(
            row, f"node {table.values[row, 0]:.0f} is its own ancestor (a cycle); mend its parent"
        )


def _without_offset(comments: list[str]) -> tuple[list[str], np.ndarray]:
    """Take out the `OFFSET x y z` line that the Janelia Workstation wants added to every node."""
    for i, comment in enumerate(comments):
        if comment.startswith("OFFSET") and (offset := _three_numbers(comment[6:])):
            return comments[:i] + comments[i + 1 :], np.array(offset)
    return comments, np.zeros(3)


def _header(comments: list[str]) -> dict[str, Any]:
    """The tree's fields from the block of comments that `write_swc` makes."""
    if SIGNATURE not in comments:
        return {"units": None, "comments": tuple(comments)}
    start = end = len(comments) - comments[::-1].index(SIGNATURE)
    header = {}
    while end < len(comments) and ":" in comments[end]:
        key, _, value = comments[end].partition(":")
        header[key] = value.strip()
        end += 1
    units, size = header.pop("units", None), _three_numbers(header.pop(VOXEL_SIZE, ""))
    header.pop("version", None)
    return {
        "units": units if units in ("voxel", "um") else None,
        "spacing": size[::-1] if size and is_complete(size) else None,
        "header": header,
        "comments": tuple(comments[: start - 1] + [c for c in comments[end:] if c != COLUMNS]),
    }


def _three_numbers(text: str) -> tuple[float, ...] | None:
    try:
        numbers = tuple(map(float, text.split()))
    except ValueError:
        return None
    return numbers if len(numbers) == 3 and np.isfinite(numbers).all() else None
