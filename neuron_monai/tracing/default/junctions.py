"""Where a skeleton may have joined fibres that only touch: at crossings, and at weak joints."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from neuron_monai.tracing.default.courses import REACHES, Courses, Ends, Usual, table
from neuron_monai.tracing.default.graph import Graph
from neuron_monai.tracing.default.links import Crest, Links, bridged, joins

#: The longest stretch, in voxels, that two fibres may share; they do if they cross at 30°.
SHARED = 22.0
#: A piece of fewer nodes than this, which nothing else claims, belongs to what it touches.
ALONE = 70
# An arm of a crossing has this many nodes at least, and turns by less than this cosine.
_SHORTEST_ARM = 9
_STRAIGHT = 0.8
_PAIRS_A_KNOT = 5
# A tip this near to a face of the stack, in x, y and z, runs out of it.
_FACE = (5, 5, 1)
# A dip has this share of the strength around it. At an elbow the cable's centre lies this far off.
_DIP = 0.88
_ELBOW = 1.8


class Joints(NamedTuple):
    """(E, 2) `edges` that a graph lacks, and their `chances`."""

    edges: np.ndarray
    chances: np.ndarray


def offer_crossings(graph: Graph) -> tuple[Links, Links]:
    """Places where two fibres may cross: the two arms of the one, and those of the other.

    Four arms meet in one fork or in two, and each has a partner that continues it. The skeleton
    may have left one of them a free end; the other fibre is then the rest of a plain fork.
    """
    ends, a, b = _continuing(graph)
    forks = np.column_stack(
        [ends.behind[a], np.where(ends.behind[b] < 0, ends.behind[a], ends.behind[b])]
    )
    group = np.sort(forks, axis=1) @ [len(graph), 1]
    ranks = np.argsort(group, kind="stable")
    a, b, group = a[ranks], b[ranks], group[ranks]
    rows = np.concatenate(
        [np.flatnonzero(group[k:] == group[:-k])[:, None] + [0, k] for k in range(1, _PAIRS_A_KNOT)]
    )
    rows = np.concatenate([rows, rows[:, ::-1]])
    arms = np.column_stack([a[rows[:, 0]], b[rows[:, 0]], a[rows[:, 1]], b[rows[:, 1]]])
    arms = arms[(np.diff(np.sort(ends.node[arms], axis=1), axis=1) > 0).all(1)]
    # The first fibre is the one to get a way of its own: that with the free end, or else either.
    free, plain = ends.behind[arms] < 0, graph.degree[ends.behind[arms[:, 0]]] == 3
    one_fork = ends.behind[arms[:, 2]] == ends.behind[arms[:, 3]]
    four = ~free.any(1) & (arms[:, 0] < arms[:, 2]) & ~(one_fork & plain)
    arms = arms[four | (free[:, 1] & ~free[:, 3])]
    one, other = (
        Links(
            ends.take(arms[:, k]),
            ends.take(arms[:, k + 1]),
            graph.points[ends.node[arms[:, k + 1]]],
        )
        for k in (0, 2)
    )
    return one, other


def crossing_features(graph: Graph, one: Links, other: Links, usual: Usual) -> np.ndarray:
    """(N, F) for the question whether each `one` is a fibre that only passes the `other`."""
    courses, sides = Courses(graph), (one.start, one.end, other.start, other.end)
    top = graph.rooted.top
    columns: list = [one.end.behind < 0, top[one.start.node] == top[one.end.node]]
    columns += [np.log1p(np.linalg.norm(one.arrival - graph.points[one.start.node], axis=1))]
    wholes = np.array(courses.wholes(usual, *sides))
    columns += [np.sort(wholes[..., 0], axis=0).T, wholes[..., 2].min(0)]
    for arms, reach in zip(
        zip(*(courses.at(*side) for side in sides), strict=True), REACHES, strict=True
    ):
        ways, traits = np.array([arm.way for arm in arms]), np.array([arm.traits for arm in arms])
        centres = np.array(
            [graph.points[s.node] - reach * arm.heading for s, arm in zip(sides, arms, strict=True)]
        )
        across = _unit(centres[1::2] - centres[::2])
        turns = _angle(ways[::2], across) + _angle(-ways[1::2], across)
        unlike = np.abs(traits[::2] - traits[1::2])[..., 2:]
        apart = np.abs(traits[:2].mean(0) - traits[2:].mean(0))[:, 2:]
        columns += [np.sort(turns, axis=0).T, _angle(-ways[::2], ways[1::2]).max(0), apart]
        columns += [unlike.min(0), unlike.max(0), np.abs((across[0] * across[1]).sum(1))]
        columns += [np.abs(across[..., 2]).max(0), traits[..., :2].min(0), traits[..., 4].max(0)]
        columns += [np.log(np.min([arm.mass for arm in arms], axis=0))]
        columns += [np.min([arm.extent for arm in arms], axis=0)]
    return table(columns, len(one.arrival))


def part_crossings(
    graph: Graph, links: Links, chances: np.ndarray, least: float, crest: Crest
) -> tuple[Graph, Joints]:
    """Give the pairs of `least` chance or more a way of their own. A fork parts with one pair.

    Also returns the joints that were cut.
    """
    ranks = np.argsort(-chances, kind="stable")
    chosen, used = [], set[int]()
    ends = np.column_stack([*links.start, *links.end])
    for row in ranks[chances[ranks] >= least].tolist():
        if used.isdisjoint(places := set(ends[row].tolist()) - {-1}):
            used |= places
            chosen.append(row)
    ends, chances = ends[chosen], chances[chosen]
    arms = ends.reshape(-1, 2)
    keys = np.sort(graph.edges, axis=1) @ [len(graph), 1]
    parted = graph.without(np.isin(keys, np.sort(arms, axis=1) @ [len(graph), 1]))
    taken = joins(parted, ends[:, 0], ends[:, 2])
    parted = bridged(parted, ends[taken, 0], ends[taken, 2], chances[taken], crest)
    # A pair that would have closed a loop stays as it was.
    cut, held = np.repeat(taken, 2), arms[:, 1] >= 0
    parted = rejoined(parted, Joints(arms[held & ~cut], np.ones((held & ~cut).sum())))
    return parted, Joints(arms[held & cut], np.repeat(1 - chances, 2)[held & cut])


def offer_joints(graph: Graph) -> tuple[np.ndarray, Links]:
    """The edges at forks, dips in strength and sharp bends: their rows, and their two sides."""
    nodes = graph.nodes
    mass, mean = graph.rooted.along(np.column_stack([nodes["strength"], graph.points]), 4.0)
    dip = _DIP * mean[:, 0] / np.maximum(nodes["strength"], 1e-3)
    bend = np.linalg.norm(graph.points - mean[:, 1:], axis=1) / _ELBOW
    doubt = np.where(mass > 5, np.maximum(dip, bend), 0)[graph.edges].mean(1)
    worst = np.zeros(len(graph))
    np.maximum.at(worst, graph.edges.ravel(), np.repeat(doubt, 2))
    for _ in range(2):
        np.maximum.at(worst, graph.edges.ravel(), worst[graph.edges[:, ::-1]].ravel())
    suspect = (doubt >= np.maximum(worst[graph.edges].max(1), 1)) | (
        graph.degree[graph.edges] > 2
    ).any(1)
    rows = np.flatnonzero(suspect & ~nodes["soma"][graph.edges].any(1))
    a, b = graph.edges[rows, 0], graph.edges[rows, 1]
    sums = graph.rooted.sums(nodes["fibre"][:, None], np.inf)
    # The lesser side comes first.
    sides = np.array([sums.beyond(a, b)[:, 1], sums.beyond(b, a)[:, 1]])
    swap, long = sides[0] > sides[1], sides.min(0) >= _SHORTEST_ARM
    lesser = Ends(np.where(swap, b, a), np.where(swap, a, b)).take(long)
    return rows[long], Links(lesser, lesser.opposite(), graph.points[lesser.behind])


def joint_features(graph: Graph, links: Links, usual: Usual, shape: Sequence[int]) -> np.ndarray:
    """(N, F) for the question whether the two sides of each edge are truly joined there.

    A side that leaves the stack, of this ZYX `shape`, may come from another cell; one that stays
    inside must hang on something.
    """
    xyz, sides = graph.nodes["xyz"], np.array(shape[::-1])
    leaving = ((np.minimum(xyz, sides - 1 - xyz) <= _FACE) & (sides > 1)).any(1) & (
        graph.degree == 1
    )
    exits = graph.rooted.sums(leaving[:, None], np.inf)
    columns = Courses(graph).of_two(*links, usual)
    columns += [np.minimum(exits.beyond(*side)[:, 1], 3) for side in (links.start, links.end)]
    sums = graph.rooted.sums(1 - graph.rooted.chance[:, None], 3.0)
    return table([*columns, sums.total[links.start.node, 1]], len(links.arrival))


def rejoined(graph: Graph, joints: Joints, least: float = 0.0) -> Graph:
    """With the joints that close no loop, the likeliest first.

    One below `least` is taken only if a piece would be left too small to be a fibre by itself.
    """
    edges, chances = joints
    ranks = np.argsort(-chances, kind="stable")
    ranks = ranks[((chances >= least) | leaves_stray(graph, edges))[ranks]]
    taken = ranks[joins(graph, edges[ranks, 0].copy(), edges[ranks, 1].copy())]
    return graph.plus(graph.nodes[:0], edges[taken], chances[taken])


def leaves_stray(graph: Graph, edges: np.ndarray) -> np.ndarray:
    """Whether each of (E, 2) missing edges leads to a piece too small to be a fibre by itself."""
    top = graph.rooted.top
    return np.bincount(top, graph.nodes["fibre"])[top[edges]].min(1) < ALONE


def _continuing(graph: Graph) -> tuple[Ends, np.ndarray, np.ndarray]:
    """The arms of forks and the free ends; and the rows of each two that continue each other."""
    fibre, points = ~graph.nodes["soma"], graph.points
    directed = np.vstack([graph.edges, graph.edges[:, ::-1]])
    arms = directed[(graph.degree[directed[:, 1]] > 2) & fibre[directed].all(1)]
    tips = np.flatnonzero(fibre & (graph.degree == 1))
    ends = Ends(np.r_[arms[:, 0], tips], np.r_[arms[:, 1], np.full(len(tips), -1)])
    cable = graph.rooted.sums(graph.nodes["fibre"][:, None], np.inf).beyond(*ends)[:, 1]
    ends = ends.take(cable >= _SHORTEST_ARM)
    sums = graph.rooted.sums(points, 7.0).beyond(*ends)
    centre = sums[:, 1:] / sums[:, :1]
    heading = _unit(points[ends.node] - centre)
    # A pair is in order, so if it holds an arm, that comes first.
    a, b = KDTree(points[ends.node]).query_pairs(SHARED, output_type="ndarray").T
    way, span = _unit(centre[b] - centre[a]), points[ends.node[b]] - points[ends.node[a]]
    fits = np.minimum((heading[a] * way).sum(1), -(heading[b] * way).sum(1)) > _STRAIGHT
    fits &= ((span * way).sum(1) > 0) & (ends.behind[a] >= 0)
    fits &= (ends.behind[b] >= 0) | (np.linalg.norm(span, axis=1) < SHARED / 2)
    a, b = np.divmod(np.sort(a[fits] * len(centre) + b[fits]), max(len(centre), 1))
    return ends, a, b


def _angle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.arccos(np.clip((first * second).sum(-1), -1, 1))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-6)
