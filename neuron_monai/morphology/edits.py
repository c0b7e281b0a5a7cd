"""Edits of a whole forest. Each returns a new tree, with its confidence and rejected links.

Lengths are in micrometres if the tree's voxel size is known, and else in its own units.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.morphology.branches import (
    best_of_each,
    find_branches,
    path_distances,
    rooted_at_somas,
)
from neuron_monai.morphology.pruning import shaft_ends, twig_nodes
from neuron_monai.morphology.scale import to_scale
from neuron_monai.morphology.tree import FIBRE_TYPES, SOMA, Tree

MOST_RESAMPLED = 20_000_000


def keep_trees(tree: Tree, which: int | str) -> Tree:
    """The `which` longest trees, or for "somas" those that have one. They keep their order."""
    index, which = tree.tree_index, trees_to_keep(which)
    if isinstance(which, str):
        kept = index[tree.type == SOMA]
    else:
        kept = np.argsort(-np.bincount(index, to_scale(tree).edge_lengths), kind="stable")[:which]
    return _only(tree, np.isin(index, kept))


def trees_to_keep(which: int | str) -> int | str:
    """A number from 1 or "somas", from either or from what a person typed."""
    text = str(which).strip().lower()
    if text != "somas" and not (text.isdecimal() and int(text) > 0):
        raise NeuronError(f"cannot keep {which!r}; give a number of trees from 1, or somas")
    return text if text == "somas" else int(text)


def prune_twigs(tree: Tree, length: float) -> Tree:
    """The forest without side branches, or trees with no soma, that are shorter than `length`.

    Where a fibre ends in short arms only, the one that goes straight on stays, so a shaft keeps its
    length. A root on a twig moves to the soma, or else to the nearer end of the longest path.
    """
    if not 0 <= length < math.inf:
        raise NeuronError(f"the shortest branch to keep is {length}; give a length of 0 or more")
    if not length or not len(tree):
        return tree
    true = to_scale(tree)
    kept = ~twig_nodes(true, length)
    index, pruned = tree.tree_index[kept], _only(tree, kept)
    fitness = np.full(len(pruned), -np.inf)
    ends = shaft_ends(true.take(kept))
    fitness[ends] = -path_distances(true)[kept][ends]
    somas = pruned.type == SOMA
    fitness[somas] = 1 + np.abs(pruned.radius[somas])
    roots = best_of_each(index, fitness)
    return pruned.rerooted(roots[~kept[tree.roots][index[roots]]])


def with_type(tree: Tree, name: str) -> Tree:
    """The forest with all but its somas typed "axon", "dendrite", "apical" or "undefined"."""
    if name not in FIBRE_TYPES:
        raise NeuronError(f"no fibre type named {name!r}; choose from {', '.join(FIBRE_TYPES)}")
    return replace(tree, type=np.where(tree.type == SOMA, SOMA, FIBRE_TYPES[name]))


def reroot(tree: Tree, place: Sequence[float] | str) -> Tree:
    """Root a tree at its node nearest to x, y, z in its own units, or each tree at its "soma"."""
    if isinstance(place, str) and place == "soma":
        return rooted_at_somas(tree)
    if isinstance(place, str) or len(place) != 3 or not np.isfinite(place).all():
        raise NeuronError(f"the root is {place!r}; give three numbers as x,y,z, or soma")
    if not len(tree):
        return tree
    offsets = to_scale(replace(tree, xyz=tree.xyz - place)).xyz
    return tree.rerooted(int(np.linalg.norm(offsets, axis=1).argmin()))


def flip_y(tree: Tree, height: int) -> Tree:
    """The forest with y counted from the other edge of a stack `height` voxels high."""
    if height < 1:
        raise NeuronError(f"the stack's height is {height}; give its number of voxels along y")
    edge = height - 1.0
    if tree.units == "um":
        if tree.spacing is None:
            raise NeuronError("flipping micrometres needs the voxel size; pass --voxel-size x,y,z")
        edge *= tree.spacing[1]
    sign, shift = [1, -1, 1], [0, edge, 0]
    links = tree.rejected
    if links is not None:
        links = links * [*sign, *sign, 1] + [*shift, *shift, 0]
    return replace(tree, xyz=tree.xyz * sign + shift, rejected=links)


def resample(tree: Tree, step: float) -> Tree:
    """The forest with nodes evenly spaced along each branch, at most `step` apart.

    Roots, forks, tips, somas, the first node of each stem and changes of type stay as they are.
    A new edge has the lowest confidence of the old edges that it spans.
    """
    if not 0 < step < math.inf:
        raise NeuronError(f"the step is {step}; give a length above 0")
    if not (tree.parent >= 0).any():
        return tree
    soma = tree.type == SOMA
    stops = soma[tree.parent] & (tree.parent >= 0)
    stops[tree.parent[(tree.type != tree.type[tree.parent]) & (tree.parent >= 0)]] = True
    branches = find_branches(to_scale(tree), stops)
    counts = np.maximum(np.ceil(branches.length / step - 1e-9), 1)
    counts[soma[branches.start] | soma[branches.end]] = 1
    if counts.sum() > MOST_RESAMPLED:
        raise NeuronError(
            f"a step of {step:g} gives over {MOST_RESAMPLED:,} nodes; give a longer step"
        )
    counts = counts.astype(np.int64)

    # All branches laid end to end, with a gap after each, make one axis to interpolate along.
    offset = np.cumsum(branches.length + 1) - branches.length - 1
    old = np.lexsort((tree.ancestry()[1], branches.of_node))[len(tree.roots) :]
    old_at = offset[branches.of_node[old]] + branches.along[old]
    branch, last = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - 1
    rank = np.arange(len(branch)) - (last - counts)[branch]
    at = offset[branch] + branches.length[branch] * rank / counts[branch]
    edge = np.searchsorted(old_at, at - 1e-9 * step).clip(max=len(old) - 1)
    edge[last] = np.cumsum(np.bincount(branches.of_node[old])) - 1
    below, above = old[edge], tree.parent[old[edge]]
    back = (old_at[edge] - at) / np.maximum(to_scale(tree).edge_lengths[below], 1e-300)
    back[last] = 0

    roots = tree.roots
    row = np.full(len(tree), -1)
    row[roots], row[branches.end] = np.arange(len(roots)), len(roots) + last
    parent = np.where(rank == 1, row[branches.start][branch], len(roots) + np.arange(len(at)) - 1)
    confidence = None
    if tree.confidence is not None:
        first = np.append(0, edge[:-1] + (back[:-1] < 1e-6)).clip(max=edge)
        lowest = np.minimum.reduceat(tree.confidence[old], first)
        confidence = np.append(np.ones(len(roots)), np.minimum(lowest, tree.confidence[below]))
    xyz = tree.xyz[below] + back[:, None] * (tree.xyz[above] - tree.xyz[below])
    radius = tree.radius[below] + back * (tree.radius[above] - tree.radius[below])
    return replace(
        tree,
        xyz=np.vstack([tree.xyz[roots], xyz]),
        radius=np.append(tree.radius[roots], radius),
        parent=np.append(np.full(len(roots), -1), parent),
        type=np.append(tree.type[roots], tree.type[below]),
        confidence=confidence,
    )


def split_trees(tree: Tree) -> list[Tree]:
    """Each tree on its own, in the order of the roots, with the rejected links that touch it."""
    parts = tree.split()
    if tree.rejected is None or not parts:
        return parts
    links: list[list[np.ndarray]] = [[] for _ in parts]
    owners = np.append(tree.tree_index, -1)[_link_nodes(tree, tree.rejected)]
    for link, (first, second) in zip(tree.rejected, owners.tolist(), strict=True):
        if first >= 0:
            links[first].append(link)
        if second not in (-1, first):
            links[second].append(link[_TURNED])
    return [
        replace(part, rejected=np.reshape(own, (-1, 7)))
        for part, own in zip(parts, links, strict=True)
    ]


_TURNED = [3, 4, 5, 0, 1, 2, 6]


def _only(tree: Tree, kept: np.ndarray) -> Tree:
    """The nodes of a mask, and the rejected links that still touch them, from the touching end."""
    if tree.rejected is None or not len(tree):
        return tree.take(kept)
    touches = np.append(kept, False)[_link_nodes(tree, tree.rejected)]
    links = np.where(touches[:, :1], tree.rejected, tree.rejected[:, _TURNED])
    return replace(tree.take(kept), rejected=links[touches.any(axis=1)])


def _link_nodes(tree: Tree, links: np.ndarray) -> np.ndarray:
    """(M, 2) the node at each end of each link, or -1 where that end is off the forest."""
    from scipy.spatial import cKDTree  # slow to import, and few edits need it

    distance, node = cKDTree(tree.xyz).query(links[:, :6].reshape(-1, 2, 3))
    # An end on the cable is within an edge of a node, and one of the two is on it for certain.
    near = np.maximum(distance.min(axis=1, keepdims=True), np.median(tree.edge_lengths))
    return np.where(distance <= near, node, -1)
