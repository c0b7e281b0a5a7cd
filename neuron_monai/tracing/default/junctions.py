"""Where a skeleton may have joined fibres that only touch: at crossings, and by a dim limb."""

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
# A fibre that ends this near to a face of the stack, in x, y and z, leaves it.
_AT_FACE = (6, 6, 1)
# Another cell's limb is dimmer by this logarithm, and less likely by this much.
_DIMMER, _DOUBT = 0.9, 0.14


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
    rows: np.ndarray = np.concatenate(
        [np.flatnonzero(group[k:] == group[:-k])[:, None] + [0, k] for k in range(1, _PAIRS_A_KNOT)]
    )
    rows = np.concatenate([rows, rows[:, ::-1]])
    arms = np.column_stack([a, b])[rows].reshape(-1, 4)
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


def rejoined(graph: Graph, joints: Joints) -> Graph:
    """With the joints that close no loop, the likeliest first."""
    ranks = np.argsort(-joints.chances, kind="stable")
    edges, chances = joints.edges[ranks], joints.chances[ranks]
    taken = joins(graph, edges[:, 0].copy(), edges[:, 1].copy())
    return graph.plus(graph.nodes[:0], edges[taken], chances[taken])


def has_origin(graph: Graph, shape: tuple[int, ...] | None) -> np.ndarray:
    """Of each node, whether its tree has a soma or leaves a stack of this ZYX shape.

    Any other tree is an orphan: it must come from another, though the way may be too dim to see.
    """
    origin = graph.nodes["soma"].copy()
    if shape is not None:
        xyz, size = graph.nodes["xyz"], np.array(shape[::-1])
        near = (np.minimum(xyz, size - 1 - xyz) <= _AT_FACE) & (size > 1)
        origin |= near.any(1) & (graph.degree < 2)
    top = graph.rooted.top
    return np.bincount(top, origin, len(top))[top] > 0


def with_strays(graph: Graph, parted: Joints, origin: np.ndarray) -> Graph:
    """Undo the partings that left a piece too small for a fibre by itself: it was two twigs.

    A piece must be long and straight, or else the larger the more doubtful the crossing is.
    A straight one with no `origin` must also reach well beyond the crossing on both sides.
    """
    top, count = graph.rooted.top, np.bincount(graph.rooted.top).clip(1)
    centres = np.column_stack([np.bincount(top, x) / count for x in graph.points.T])
    spread = np.bincount(top, np.square(graph.points - centres[top]).sum(1)) / count
    # That is the length of a straight fibre with the same spread.
    span = np.sqrt(12 * spread)
    passing = (span > np.maximum(ALONE, 0.6 * count))[top[parted.edges]]
    aside = np.linalg.norm(graph.points - centres[top], axis=1)
    passing &= (origin | (span[top] / 2 - aside > ALONE / 3))[parted.edges]
    large = count[top[parted.edges]] > ALONE * (1 + 12 * parted.chances[:, None])
    stray = ~(passing | large).all(1)
    return rejoined(graph, Joints(parted.edges[stray], parted.chances[stray]))


def doubtful_limbs(graph: Graph) -> np.ndarray:
    """A mask of edges, one in a tree at most, beyond which a large limb is another cell's.

    Such a limb is far dimmer than the rest of its tree, and more doubtful all through. This is a
    rule: a scorer that judged each joint cut more true branches than false ones in real stacks.
    """
    nodes, (a, b) = graph.nodes, np.vstack([graph.edges, graph.edges[:, ::-1]]).T
    likely = nodes["fibre"] > 0.5
    values = likely[:, None] * np.column_stack([likely, nodes["contrast"], nodes["fibre"]])
    sums = graph.rooted.sums(values, np.inf)
    limb, rest = sums.beyond(a, b)[:, 1:], sums.beyond(b, a)[:, 1:]
    sizes = np.maximum([limb[:, 0], rest[:, 0]], 1)
    dimmer, doubt = (rest[:, 1:] / sizes[1, :, None] - limb[:, 1:] / sizes[0, :, None]).T
    rows = np.flatnonzero((sizes.min(0) >= ALONE) & (dimmer > _DIMMER) & (doubt > _DOUBT))
    # The edge that parts the two brightnesses best, as in Otsu's method.
    rows = rows[np.argsort(-(dimmer**2 * sizes.prod(0))[rows], kind="stable")]
    rows = rows[np.unique(graph.rooted.top[a[rows]], return_index=True)[1]]
    return np.isin(np.arange(len(graph.edges)), rows % max(len(graph.edges), 1))


def stands_alone(graph: Graph, shape: tuple[int, ...] | None) -> np.ndarray:
    """Of each node, whether its tree `has_origin`, and enough likely nodes to be a fibre."""
    top = graph.rooted.top
    return has_origin(graph, shape) & (np.bincount(top, graph.nodes["fibre"])[top] >= ALONE)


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
