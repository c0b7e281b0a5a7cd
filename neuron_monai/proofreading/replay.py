"""A person's edits, recorded by where they were made, so that they carry over to a new trace."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from neuron_monai.morphology import SOMA, Tree
from neuron_monai.proofreading import edits
from neuron_monai.proofreading.grafting import graft
from neuron_monai.proofreading.spots import (
    dense_points,
    edges_between,
    nearest_above,
    nearest_spots,
    node_at,
    parents_or_selves,
    with_nodes,
)

#: How far the same fibre may lie from itself in two traces.
_SAME = 3.0
_FLANK = 5.0

Kind = Literal[
    "draw", "follow", "delete", "cut", "root", "soma", "type", "keep", "confirm", "dismiss"
]


class Edit(NamedTuple):
    """A `kind` of edit, its (K, 4) `points`, and for "type" the SWC code as `value`.

    A point is x, y, z and a radius. In an edit from `marking` it is x, y, z and 1 on the cable that
    is meant, or 0 on other cable close by.
    """

    kind: Kind
    points: np.ndarray
    value: int = 0


def at(kind: Kind, xyz: np.ndarray, radius: float = 0.0) -> Edit:
    """An edit at some points."""
    xyz = np.reshape(xyz, (-1, 3))
    return Edit(kind, np.column_stack([xyz, np.full(len(xyz), radius)]))


def marking(kind: Kind, tree: Tree, rows: np.ndarray, value: int = 0) -> Edit:
    """An edit of the edges of a mask."""
    points, owners = dense_points(tree, np.arange(len(tree)), 1.5)
    meant, others = points[rows[owners]], points[~rows[owners]]
    reach = 2 * _SAME
    others = others[((others > meant.min(0) - reach) & (others < meant.max(0) + reach)).all(axis=1)]
    near = np.isfinite(cKDTree(meant).query(others, distance_upper_bound=reach)[0])
    return Edit(kind, np.vstack([at(kind, meant, 1).points, at(kind, others[near]).points]), value)


def deletion(kept: Tree, gone: Tree) -> Edit:
    """The edit that took some cable from a forest."""
    both = Tree.concatenate([kept, gone])
    return marking("delete", both, np.arange(len(both)) >= len(kept))


def parting(tree: Tree, row: int, xyz: np.ndarray) -> Edit:
    """The edit of a cut: its place, and a point a little way along the cable on either side."""
    above, below = tree.parent[row], row
    while np.linalg.norm(tree.xyz[above] - xyz) < _FLANK and tree.parent[above] >= 0:
        above = tree.parent[above]
    while np.linalg.norm(tree.xyz[below] - xyz) < _FLANK and (tree.parent == below).any():
        below = int((tree.parent == below).argmax())
    return at("cut", np.array([xyz, tree.xyz[above], tree.xyz[below]]))


def replay(tree: Tree, record: tuple[Edit, ...], shown: Tree, z_ratio: float) -> Tree:
    """A new trace with the edits made on it. `shown` is the edited trace that it replaces."""
    for edit in record:
        xyz = edit.points[:, :3]
        if edit.kind in ("draw", "follow"):
            tree, _ = graft(tree, edit.points, z_ratio, prevail=edit.kind == "draw")
        elif edit.kind == "dismiss":
            tree = edits.without_link(tree, xyz, _SAME)
        elif edit.kind in ("root", "soma"):
            tree = _root(tree, edit)
        elif not len(tree):
            continue
        elif edit.kind == "cut":
            tree = _cut(tree, xyz)
        elif edit.kind == "confirm":
            tree = edits.confirmed(tree, _marked(tree, edit))
        elif edit.kind == "keep":
            tree = _keep(tree, xyz)
        else:
            rows = _with_new_growth(tree, _marked(tree, edit), shown, edit.kind == "delete")
            if edit.kind == "type":
                tree = edits.retyped(tree, rows, edit.value)
            else:
                bare = (tree.parent < 0) & (np.bincount(tree.ancestry()[0], ~rows, len(tree)) == 0)
                tree, _ = edits.remove(tree, rows, bare)
    return tree


def _marked(tree: Tree, edit: Edit) -> np.ndarray:
    """The edges that lie on the cable that an edit means."""
    middles = (tree.xyz + tree.xyz[parents_or_selves(tree)]) / 2
    meant, other = (
        cKDTree(edit.points[edit.points[:, 3] == mark, :3]).query(
            middles, distance_upper_bound=far
        )[0]
        for mark, far in ((1, _SAME), (0, 2 * _SAME))
    )
    # At a fork the trunk is about as near as the branch, so there the rest of the section decides.
    section = edits.section_starts(tree)
    plainly = np.bincount(section, meant + 1 < other, len(tree))[section] > 0
    return plainly & (meant < other + 1)


def _with_new_growth(tree: Tree, marked: np.ndarray, shown: Tree, apart: bool) -> np.ndarray:
    """A mask, with the cable that hangs on it and that the user has not seen.

    If the mask is to be taken `apart` from the rest, a piece that leads to seen cable is spared.
    """
    holder = nearest_above(tree, marked)
    hanging = np.flatnonzero(marked[holder] & ~marked)
    seen = np.zeros(len(tree), bool)
    seen[hanging] = np.isfinite(nearest_spots(shown, tree.xyz[hanging], _SAME).distance)
    seen |= (tree.type == SOMA) & ~marked
    if not apart:
        return marked[nearest_above(tree, marked | seen)]
    piece = nearest_above(tree, marked | marked[parents_or_selves(tree)])
    return marked | (marked[holder] & (np.bincount(piece, seen, len(tree))[piece] == 0))


def _root(tree: Tree, edit: Edit) -> Tree:
    spot = nearest_spots(tree, edit.points[0, :3], _SAME)
    if spot.row[0] >= 0:
        tree, node = node_at(tree, spot.xyz[0])
    elif edit.kind == "soma":
        tree, node = with_nodes(tree, edit.points, -1, SOMA), len(tree)
    else:
        return tree
    if edit.kind == "soma":
        return edits.with_soma(tree, node, edit.points[0, 3])
    return tree.rerooted(node)


def _cut(tree: Tree, xyz: np.ndarray) -> Tree:
    a, b = nearest_spots(tree, xyz[1:], _SAME).row.tolist()
    top, _ = tree.ancestry()
    if min(a, b) < 0 or a == b or top[a] != top[b]:
        return tree
    way = edges_between(tree, a, b)
    middles = (tree.xyz[way] + tree.xyz[tree.parent[way]]) / 2
    away = np.linalg.norm(middles - xyz[0], axis=1)
    # The two sides may now be joined somewhere else, which the user has said nothing against.
    if away.min() > _FLANK:
        return tree
    return edits.cut(tree, int(way[away.argmin()]), middles[away.argmin()])


def _keep(tree: Tree, xyz: np.ndarray) -> Tree:
    """The trees that lie mostly on the neuron that was kept, or hold a good part of it."""
    top, _ = tree.ancestry()
    on = np.isfinite(cKDTree(xyz).query(tree.xyz, distance_upper_bound=_SAME)[0])
    counts = np.bincount(top, on)
    kept = (counts > np.bincount(top) / 2) | (counts > on.sum() / 4)
    return edits.remove(tree, ~kept[top], ~kept[top])[0]
