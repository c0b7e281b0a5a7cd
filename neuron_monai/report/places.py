"""The places of a trace most worth checking: the tracer's doubts, or else the stack's."""

import heapq
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from neuron_monai.morphology import SOMA, Tree
from neuron_monai.morphology.scale import to_scale, true_scale
from neuron_monai.proofreading.review import doubtful_places
from neuron_monai.report.cable import sections

MOST_OF_A_KIND = 8

# Lengths are in voxels, which for a sampled tree are also steps from node to node.
_APART = 12
_FLANK = 25
_SHORTEST_GAP = 3
_SHORTEST_BRANCH = 8
_TOUCH = 3.0
_DETOUR = 20
_DOUBLE_FORK = 4

# A huge tree is searched in part: its longest branches, and so many nodes for crossings.
_MOST_BRANCHES, _MOST_NODES, _MOST_DOUBTS = 20_000, 100_000, 5_000


class Place(NamedTuple):
    """A `kind` of doubt at `xyz` in voxels, which concerns a true `length` of cable.

    `link` is the x, y, z of both ends of cable that may be missing there.
    """

    kind: str
    xyz: tuple[float, float, float]
    length: float
    reason: str
    link: list[float] | None = None


class _Doubt(NamedTuple):
    weight: float
    row: int
    rows: np.ndarray
    reason: str


def tracers_doubts(tree: Tree) -> list[Place]:
    """The places of a tree in voxels that has confidence, the gravest first."""
    scale, counts, places = true_scale(tree)[0], Counter[str](), []
    for doubt in doubtful_places(to_scale(tree)):
        counts[doubt.kind] += 1
        if counts[doubt.kind] <= MOST_OF_A_KIND:
            link = None
            if doubt.link is not None and tree.rejected is not None:
                link = tree.rejected[doubt.link, :6].round(2).tolist()
            x, y, z = np.divide(doubt.xyz, scale).tolist()
            places.append(
                Place(doubt.kind, (x, y, z), doubt.length, f"at stake; {doubt.reason}", link)
            )
    return places


def find_places(tree: Tree, contrast: np.ndarray, noise: float, scale: np.ndarray) -> list[Place]:
    """Gaps, crossings and weak branches, the gravest of each kind first.

    Args:
        tree: in voxels, sampled at about one node a voxel.
        contrast: each node's brightness above its surroundings, NaN where unknown.
        noise: the spread of those surroundings.
        scale: the x, y, z size of a voxel, for the lengths.
    """
    if not tree.length:
        return []
    contrast = np.where(_in_soma(tree), np.nan, contrast)
    beyond, runs = _cable_beyond(tree), sections(tree, _MOST_BRANCHES)
    kinds = {
        "Bridged gap": _gaps(tree, contrast, noise, beyond),
        "Crossing": _crossings(tree, runs, beyond, ~np.isnan(contrast)),
        "Weak branch": _weak_branches(tree, runs, contrast, noise),
    }
    places = []
    for kind, doubts in kinds.items():
        for doubt in _gravest(doubts, tree):
            rows = doubt.rows[tree.parent[doubt.rows] >= 0]
            edges = (tree.xyz[rows] - tree.xyz[tree.parent[rows]]) * scale
            length = float(np.linalg.norm(edges, axis=1).sum())
            places.append(Place(kind, tuple(tree.xyz[doubt.row].tolist()), length, doubt.reason))
    return places


def _gaps(tree: Tree, contrast: np.ndarray, noise: float, beyond: np.ndarray) -> Iterator[_Doubt]:
    """Runs of cable with next to no signal, that have clear signal on both sides."""
    up = np.where(tree.parent < 0, np.arange(len(tree)), tree.parent)
    before = np.nan_to_num(contrast)
    after = before.copy()
    for _ in range(_FLANK):
        before = np.maximum(before, before[up])
        np.maximum.at(after, up, after.copy())
    flanks = np.minimum(before, after)
    dim = (flanks > 2 * noise) & (contrast < np.clip(1.5 * noise, 0.1 * flanks, 0.25 * flanks))
    rows = np.flatnonzero(dim)
    top, depth = tree.take(rows).ancestry()
    order = np.lexsort((depth, top))
    for run in np.split(rows[order], np.flatnonzero(np.diff(top[order])) + 1):
        if len(run) >= _SHORTEST_GAP:
            weight = len(run) * np.sqrt(beyond[run[0]])
            yield _Doubt(weight, run[len(run) // 2], run, "with almost no signal")


def _crossings(
    tree: Tree, runs: list[np.ndarray], beyond: np.ndarray, visible: np.ndarray
) -> Iterator[_Doubt]:
    """Where four arms meet, and where two fibres touch but were kept apart."""
    nothing = np.empty(0, int)
    neighbours = tree.child_counts + (tree.parent >= 0)
    fourfold = np.flatnonzero(neighbours >= 4).tolist()
    for run in runs:
        if min(neighbours[run[0]], neighbours[run[-1]]) >= 3 and _length(tree, run) <= _DOUBLE_FORK:
            fourfold.append(run[-1])
    for row in fourfold:
        if visible[row]:
            yield _Doubt(beyond[row], row, nothing, "four arms were joined; they may be two fibres")

    # A free end beside another fibre is a contact, not a crossing.
    to_end, _ = cKDTree(tree.xyz[tree.tips]).query(tree.xyz, distance_upper_bound=2 * _TOUCH)
    rows = np.flatnonzero(visible & (to_end > _TOUCH))
    # One node to a voxel, or the pairs would grow as the square of a crowded tree's nodes.
    voxels = np.rint(tree.xyz[rows]) @ (1, 2.0**17, 2.0**34)
    rows = np.sort(rows[np.unique(voxels, return_index=True)[1]])
    rows = rows[np.argsort(-beyond[rows], kind="stable")[:_MOST_NODES]]
    pairs = rows[cKDTree(tree.xyz[rows]).query_pairs(_TOUCH, output_type="ndarray")]
    a, b = pairs[_far_along(tree, pairs)].T
    gaps = np.linalg.norm(tree.xyz[a] - tree.xyz[b], axis=1)
    weights = np.minimum(beyond[a], beyond[b]) / (1 + gaps)
    for pair in np.argsort(-weights, kind="stable")[:_MOST_DOUBTS]:
        yield _Doubt(weights[pair], a[pair], nothing, "two fibres touch and were kept apart")


def _weak_branches(
    tree: Tree, runs: list[np.ndarray], contrast: np.ndarray, noise: float
) -> Iterator[_Doubt]:
    """Sections that hardly rise above the noise, or are far dimmer than most of the cable."""
    known = contrast[~np.isnan(contrast)]
    usual = max(np.median(known), 0) if len(known) else 0
    limit = max(noise, 0.25 * usual)
    for run in runs:
        values = contrast[run][~np.isnan(contrast[run])]
        if len(values) < _SHORTEST_BRANCH or (level := max(np.median(values), 0)) > limit:
            continue
        reason = "hardly above the background"
        if level > noise:
            reason = f"at {level / usual:.0%} of the usual contrast"
        weight = _length(tree, run) * (2 - level / (limit or 1))
        yield _Doubt(weight, run[len(run) // 2], run[1:], reason)


def _gravest(doubts: Iterable[_Doubt], tree: Tree) -> list[_Doubt]:
    kept: list[_Doubt] = []
    for doubt in heapq.nlargest(_MOST_DOUBTS, doubts, key=lambda doubt: doubt.weight):
        others = tree.xyz[[other.row for other in kept]]
        if (np.linalg.norm(others - tree.xyz[doubt.row], axis=1) > _APART).all():
            kept.append(doubt)
        if len(kept) == MOST_OF_A_KIND:
            break
    return kept


def _far_along(tree: Tree, pairs: np.ndarray) -> np.ndarray:
    """Which pairs of nodes do not meet within a few steps up the tree."""
    _, depth = tree.ancestry()
    up = np.where(tree.parent < 0, np.arange(len(tree)), tree.parent)
    open_pairs = np.arange(len(pairs))
    a, b = pairs.T
    for _ in range(_DETOUR):
        deeper = depth[a] > depth[b]
        a, b = np.where(deeper, up[a], a), np.where(deeper, b, up[b])
        open_pairs, a, b = open_pairs[a != b], a[a != b], b[a != b]
    return open_pairs


def _cable_beyond(tree: Tree) -> np.ndarray:
    """How much cable hangs on each node: what a mistake there would misplace."""
    total, parent = [*tree.edge_lengths.tolist(), 0.0], tree.parent.tolist()
    for row in np.argsort(-tree.ancestry()[1]).tolist():
        total[parent[row]] += total[row]  # the roots add to the spare last entry
    return np.array(total[:-1])


def _in_soma(tree: Tree) -> np.ndarray:
    """The nodes in or at a cell body, where a ring finds no background and all cable is close."""
    somas = np.flatnonzero(tree.type == SOMA)
    if not len(somas):
        return np.zeros(len(tree), bool)
    distances, nearest = cKDTree(tree.xyz[somas]).query(tree.xyz)
    return distances <= tree.radius[somas[nearest]] + _TOUCH


def _length(tree: Tree, run: np.ndarray) -> float:
    return float(np.linalg.norm(np.diff(tree.xyz[run], axis=0), axis=1).sum())
