"""The geometry of a trace, as the report draws and counts it."""

import math

import numpy as np
from scipy.spatial import cKDTree

from neuron_monai.morphology import SOMA, Tree
from neuron_monai.morphology.comparison import TOLERANCE
from neuron_monai.morphology.subdivision import subdivide

#: A layer of the page holds about this many points at most.
MOST_DRAWN = 40_000
_MOST_SAMPLED = 2_000_000
_MOST_SHELLS = 60


def sampled(tree: Tree) -> Tree:
    """The tree with a node on every voxel of its cable, or fewer if that would be millions."""
    return subdivide(tree, max(1.0, tree.length / _MOST_SAMPLED))


def sections(tree: Tree) -> list[np.ndarray]:
    """The rows of each unbranched run, from a root or a fork down to a fork or a tip."""
    passing = (tree.child_counts == 1) & (tree.parent >= 0)
    parent, passes = tree.parent.tolist(), passing.tolist()
    runs = []
    for end in np.flatnonzero(~passing & (tree.parent >= 0)).tolist():
        run = [end, parent[end]]
        while passes[run[-1]]:
            run.append(parent[run[-1]])
        runs.append(np.array(run[::-1]))
    return runs


def polylines(tree: Tree) -> dict[str, list[float | None]]:
    """Lists of x, y and z with None between lines. A huge tree loses its shortest sections."""
    runs = sorted(sections(tree), key=len, reverse=True)[: MOST_DRAWN // 4]
    stride = sum(map(len, runs)) // MOST_DRAWN + 1
    rows = [row for run in runs for row in (*run[:-1:stride], run[-1], -1)]
    return {
        name: [None if row < 0 else value for row, value in zip(rows, values, strict=True)]
        for name, values in zip("xyz", tree.xyz[rows].T.round(2).tolist(), strict=True)
    }


def unmatched(tree: Tree, other: Tree) -> Tree:
    """The cable of one sampled tree that lies farther than the tolerance from another."""
    distances, _ = cKDTree(other.xyz).query(tree.xyz, distance_upper_bound=2 * TOLERANCE)
    return tree.take(distances > TOLERANCE)


def centre(tree: Tree) -> int:
    """The row of the soma of the longest tree that has one; or else the longest tree's root."""
    top, _ = tree.ancestry()
    cable = np.bincount(top, tree.edge_lengths, len(tree))
    somas = np.flatnonzero(tree.type == SOMA)
    candidates = somas if len(somas) else tree.roots
    return int(candidates[cable[top[candidates]].argmax()])


def sholl(tree: Tree) -> tuple[list[float], list[int]]:
    """The radii of spheres about the centre of a sampled tree, and how often cable crosses each."""
    if not tree.length:
        return [], []
    distances = np.linalg.norm(tree.xyz - tree.xyz[centre(tree)], axis=1)
    least = distances.max() / _MOST_SHELLS
    step = min(
        s for m in (1, 2, 5, 10) if (s := m * 10.0 ** math.floor(math.log10(least))) >= least
    )
    radii = step * np.arange(1, distances.max() // step + 2)
    ends = np.sort(np.stack([distances, distances[tree.parent]])[:, tree.parent >= 0], axis=0)
    inner, outer = (np.searchsorted(np.sort(end), radii) for end in ends)
    return radii.round(9).tolist(), (inner - outer).tolist()
