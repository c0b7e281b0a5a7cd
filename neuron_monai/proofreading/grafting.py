"""Adding a path to a forest: only where it is new, joined to what it meets, and with no loop."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from neuron_monai.morphology import DENDRITE, SOMA, Tree
from neuron_monai.proofreading.radii import coarseness
from neuron_monai.proofreading.spots import (
    Spots,
    edges_between,
    nearest_spots,
    node_at,
    with_nodes,
)

#: A path is on cable within its radius, but at least the first and at most the second of these.
_TOUCH = (2.0, 4.0)
#: A path that follows cable for less than this many times the touching distance only crosses it.
_ALONG = 3.0
#: A path may stray from cable for this many points and still be said to follow it.
_STRAY = 3


class _Contact(NamedTuple):
    first: int
    last: int


def graft(
    tree: Tree, path: np.ndarray, z_ratio: float = 1.0, prevail: bool = False
) -> tuple[Tree, list[np.ndarray]]:
    """The forest with a (K, 4) path of x, y, z and radius, and the stretches of it that were new.

    The path joins the trees that it starts on, ends on, runs along or passes the tip of. A fibre
    that it only crosses stays apart. A stretch that would close a loop is left out, unless it is
    to `prevail`: then the loop's most doubtful edge gives way.
    """
    times = coarseness(path[:, 3])
    spots = _spots(tree, path[:, :3], z_ratio, _TOUCH[1] * times)
    contacts, added = _contacts(tree, spots, times), []
    for before, after in itertools.pairwise([None, *contacts, None]):
        if (before and before.last == len(path) - 1) or (after and after.first == 0):
            continue
        start = _closest(spots.distance, before.last, before.first) if before else -1
        stop = _closest(spots.distance, after.first, after.last) if after else len(path)
        grown, nodes, a, b = tree, path[start + 1 : stop], -1, -1
        if before:
            grown, a = node_at(grown, spots.xyz[start])
        if after:
            grown, b = node_at(grown, spots.xyz[stop])
        if before and after and len(set(grown.ancestry()[0][[a, b]])) == 1:
            loop = edges_between(grown, a, b)
            if (
                not prevail
                or grown.confidence is None
                or grown.confidence[loop].min(initial=1) == 1
            ):
                continue
            grown = without_edges(grown, loop[[grown.confidence[loop].argmin()]])
        tree = link(grown, a, nodes, b)
        ends = [[[*tree.xyz[n], tree.radius[n]]] if n >= 0 else np.empty((0, 4)) for n in (a, b)]
        added.append(np.vstack([ends[0], nodes, ends[1]]))
    return tree, added


def link(tree: Tree, a: int, nodes: np.ndarray, b: int) -> Tree:
    """Join node `a` to node `b` of another tree through new `nodes`; either may be -1 for none.

    The tree with a soma keeps its root, or else the longer.
    """
    top, _ = tree.ancestry()
    lengths = tree.edge_lengths

    def rank(node: int) -> tuple[bool, float]:
        own = top == top[node]
        return bool((tree.type[own] == SOMA).any()), lengths[own].sum()

    if b >= 0 and (a < 0 or rank(b) > rank(a)):
        a, b, nodes = b, a, nodes[::-1]
    types = [tree.type[node] for node in (a, b) if node >= 0 and tree.type[node] != SOMA]
    tree = with_nodes(tree, nodes, a, types[0] if types else DENDRITE)
    if b >= 0:
        tree = tree.rerooted(b)
        tree.parent[b] = len(tree) - 1 if len(nodes) else a
    return tree


def without_edges(tree: Tree, rows: np.ndarray) -> Tree:
    """The same nodes, with `rows` parted from their parents."""
    parent = tree.parent.copy()
    parent[rows] = -1
    sure = None if tree.confidence is None else np.where(parent < 0, 1.0, tree.confidence)
    return replace(tree, parent=parent, confidence=sure)


def _spots(tree: Tree, xyz: np.ndarray, z_ratio: float, reach: float) -> Spots:
    """The nearest cable; for a point inside a soma, that soma."""
    spots = nearest_spots(tree, xyz, reach)
    somas = np.flatnonzero(tree.type == SOMA)
    for soma in somas[np.argsort(tree.radius[somas])]:
        inside = (
            np.linalg.norm((xyz - tree.xyz[soma]) * (1, 1, z_ratio), axis=1) < tree.radius[soma]
        )
        spots.row[inside], spots.xyz[inside], spots.distance[inside] = soma, tree.xyz[soma], 0
    return spots


def _contacts(tree: Tree, spots: Spots, times: float) -> list[_Contact]:
    """The runs of a path, so many `times` wider than usual, that are part of some tree."""
    if not len(tree):
        return []
    least, most = np.multiply(_TOUCH, times)
    touch = np.clip(tree.radius[spots.row], least, most)
    owners = np.where(spots.distance <= touch, tree.ancestry()[0][spots.row], -1)
    points = np.flatnonzero(owners >= 0)
    breaks = (np.diff(points) > _STRAY * times + 1) | (np.diff(owners[points]) != 0)
    breaks |= np.linalg.norm(np.diff(spots.xyz[points], axis=0), axis=1) > 2 * most
    runs = np.split(points, np.flatnonzero(breaks) + 1) if len(points) else []
    tips, contacts = tree.xyz[tree.tips], []
    for run in runs:
        feet = spots.xyz[run]
        at_end = run[0] == 0 or run[-1] == len(owners) - 1
        along = np.linalg.norm(np.ptp(feet, axis=0)) > _ALONG * touch[run].mean()
        in_soma = (tree.type[spots.row[run]] == SOMA).any()
        foot = feet[spots.distance[run].argmin()]
        # Brushing a twig of the tree that the path began or ends on says nothing of where it joins.
        other = owners[run[0]] not in owners[[0, -1]]
        at_tip = other and (np.linalg.norm(tips - foot, axis=1) <= least).any()
        if at_end or along or in_soma or at_tip:
            contacts.append(_Contact(int(run[0]), int(run[-1])))
    return contacts


def _closest(distances: np.ndarray, edge: int, inner: int) -> int:
    """From the edge of a contact, go inwards to where the path really parts from the cable."""
    step = 1 if inner > edge else -1
    while edge != inner and distances[edge] > 1 and distances[edge + step] < distances[edge] - 0.1:
        edge += step
    return edge
