"""Links from a free end to another tree: across gaps and into somas. And adding any link."""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.spatial import KDTree

from neuron_monai.tracing.default.courses import Courses, Ends, Usual, table
from neuron_monai.tracing.default.graph import NODE, Graph
from neuron_monai.tracing.default.somas import SURE_SOMA, Body

#: The longest link, in voxels.
LONGEST = 26.0
#: A free end offers this many links at most.
_OFFERS = 4
_ENDS_AT_ONCE = 4096
_SAMPLES = (np.arange(7) + 0.5) / 7
_STEP = 1.5
_ON_CREST = 1.8
_STEM = 5.0


class Links(NamedTuple):
    """Pairs of stretches that may be one fibre.

    `arrival` is the end's place in units of length; for a soma, the nearest on its surface.
    """

    start: Ends
    end: Ends
    arrival: np.ndarray

    def take(self, rows: np.ndarray) -> "Links":
        """Some of them."""
        return Links(self.start.take(rows), self.end.take(rows), self.arrival[rows])


class Crest:
    """All of a stack's crest as `NODE`s, to look up the evidence under a link."""

    def __init__(self, nodes: np.ndarray, gain: float) -> None:
        self._nodes = np.concatenate([nodes, np.zeros(1, NODE)])
        self._nodes["strength"] *= gain
        self._finder = KDTree(nodes["xyz"], 32, compact_nodes=False, balanced_tree=False)

    def at(self, xyz: np.ndarray) -> np.ndarray:
        """The nearest node to each place; one of zeros where none is near."""
        return self._nodes[self._finder.query(xyz, distance_upper_bound=_ON_CREST)[1]]


def offer_links(graph: Graph, bodies: list[Body]) -> Links:
    """From each free end, the links that lie best to other trees' branches, ends and somas."""
    nodes, top = graph.nodes, graph.rooted.top
    somas, fibre = np.flatnonzero(nodes["soma"]), ~nodes["soma"]
    owner = np.r_[np.flatnonzero(fibre), np.repeat(somas, [len(b.voxels) for b in bodies])]
    places = np.vstack([graph.points[fibre], *(body.xyz * graph.scale for body in bodies)])
    owner, finder = owner.astype(np.int64), KDTree(places)
    heading = graph.points - graph.rooted.along(graph.points, 5.0)[1]
    heading /= np.maximum(np.linalg.norm(heading, axis=1, keepdims=True), 3)
    free = np.flatnonzero(fibre & (graph.degree < 2))
    # Each end of a branch is offered besides its best node.
    target = graph.runs()
    target[free] = -1 - free
    found = [np.zeros((2, 0), np.int64)]
    for first in range(0, len(free), _ENDS_AT_ONCE):
        some = free[first : first + _ENDS_AT_ONCE]
        # A gap may be longer ahead than aside.
        centres = KDTree(graph.points[some] + 0.35 * LONGEST * heading[some])
        pairs = centres.sparse_distance_matrix(finder, 0.65 * LONGEST, output_type="ndarray")
        pairs = pairs[top[some[pairs["i"]]] != top[owner[pairs["j"]]]]
        start, place = some[pairs["i"]], pairs["j"]
        span = places[place] - graph.points[start]
        cost = np.linalg.norm(span, axis=1) - 0.6 * (span * heading[start]).sum(1)
        ranks = np.argsort(start * 2 * LONGEST + cost, kind="stable")
        ranks = ranks[_first_offers(start[ranks], target[owner[place[ranks]]])]
        found.append(np.stack([start[ranks], place[ranks]]))
    start, place = np.concatenate(found, axis=1)
    end = owner[place]
    pair = np.minimum(start, end) * len(graph) + np.maximum(start, end)
    once = np.unique(pair, return_index=True)[1]
    links = Links(Ends.whole(start[once]), Ends.whole(end[once]), places[place[once]])
    # A stem goes to its soma, and not past it to another.
    stem = stems(graph, links)
    taken = np.isin([links.start.node, links.end.node], links.start.node[stem]).any(0)
    return links.take(stem | ~taken)


def stems(graph: Graph, links: Links) -> np.ndarray:
    """Which links are from a fibre that ends on a soma. The scorer doubts too many of these."""
    gap = np.linalg.norm(links.arrival - graph.points[links.start.node], axis=1)
    return graph.nodes["soma"][links.end.node] & (gap <= _STEM)


def link_features(graph: Graph, links: Links, crest: Crest, usual: Usual) -> np.ndarray:
    """(N, F) for the question whether each link's two sides are one neuron, joined there."""
    start, end = links.start.node, links.end.node
    gap = np.linalg.norm(links.arrival - graph.points[start], axis=1)
    columns = [*Courses(graph).of_two(*links, usual), *under(graph, links, crest)]
    # Other offers tell a lone gap from a thicket.
    rivals = np.bincount(np.r_[start, end], np.tile(np.exp(-gap / 4), 2), len(graph))
    return table([*columns, np.log1p(rivals[start]), np.log1p(rivals[end])], len(start))


def under(graph: Graph, links: Links, crest: Crest) -> list[np.ndarray]:
    """Features of the evidence on the straight way of each link."""
    a, b = graph.nodes[links.start.node], graph.nodes[links.end.node]
    origin = graph.points[links.start.node]
    span = links.arrival - origin
    gap = np.linalg.norm(span, axis=1)
    found = crest.at((origin[:, None] + span[:, None] * _SAMPLES[:, None]) / graph.scale)
    strength, seen = found["strength"], found["strength"] > 0
    dimmer = seen * (found["contrast"] - np.minimum(a["contrast"], b["contrast"])[:, None])
    columns = [strength.mean(1), strength.min(1), seen.mean(1), dimmer.mean(1), dimmer.min(1)]
    return [*columns, np.log1p(gap * (1 - seen.mean(1))), gap, gap / (a["width"] + b["width"] + 1)]


def pooled(graph: Graph, links: Links, chances: np.ndarray) -> np.ndarray:
    """With the best link between two trees raised by the chance that any other of theirs is right.

    Where a neuron breaks inside a tuft, no one link is likely, but one of them must be right.
    """
    start, top = links.start.node, graph.rooted.top
    pair = np.sort([top[start], top[links.end.node]], axis=0).T @ [len(graph), 1]
    ranks = np.argsort(-chances, kind="stable")
    # A free end has one say for each tree that it may lead to.
    ranks = ranks[np.sort(np.unique(np.c_[pair, start][ranks], axis=0, return_index=True)[1])]
    _, best, group = np.unique(pair[ranks], return_index=True, return_inverse=True)
    doubt = np.log1p(-np.minimum(chances[ranks], 0.999))
    result = chances.copy()
    # The others count half, since they rest on much the same evidence.
    result[ranks[best]] = -np.expm1((doubt[best] + np.bincount(group, doubt)) / 2)
    return result


def take_links(
    graph: Graph, links: Links, chances: np.ndarray, least: np.ndarray | float, crest: Crest
) -> Graph:
    """Add the links of `least` chance or more, the likeliest first. A free end takes one.

    None may close a loop or give a tree two sure somas.
    """
    start, end = links.start.node, links.end.node
    gap = np.linalg.norm(links.arrival - graph.points[start], axis=1)
    # Of two links that are both right, the shorter follows the fibre better.
    ranks = np.argsort((1 - chances) * np.exp(gap / 4), kind="stable")
    ranks = ranks[(chances >= least)[ranks]]
    taken = ranks[joins(graph, start[ranks], end[ranks], once=True)]
    return bridged(graph, start[taken], end[taken], chances[taken], crest)


def joins(graph: Graph, start: np.ndarray, end: np.ndarray, once: bool = False) -> np.ndarray:
    """Which links can be added in turn. With `once`, none starts where an earlier one did."""
    sure = graph.nodes["soma"] & (graph.nodes["fibre"] >= SURE_SOMA)
    top = graph.rooted.top.copy()
    return _joins(start, end, once, top, np.bincount(top, sure, len(top)) > 0)


def bridged(
    graph: Graph, start: np.ndarray, end: np.ndarray, chances: np.ndarray, crest: Crest
) -> Graph:
    """With links as edges. A long one gets nodes, which later links may meet."""
    a, b = graph.nodes[start], graph.nodes[end]
    counts = (np.linalg.norm(b["xyz"] - a["xyz"], axis=1) / _STEP - 0.5).astype(np.int64)
    counts[a["soma"] | b["soma"]] = 0
    link = np.repeat(np.arange(len(start)), counts)
    before = np.cumsum(counts) - counts
    rank = np.arange(len(link)) - before[link]
    share = (rank + 1) / (counts[link] + 1)
    xyz = a["xyz"][link] + share[:, None] * (b["xyz"] - a["xyz"])[link]
    nodes = crest.at(xyz)
    unseen = nodes["strength"] == 0
    for name in ("contrast", "prominence", "radius", "width", "fibre"):
        between = a[name][link] + share * (b[name] - a[name])[link]
        nodes[name] = np.where(unseen | (name in ("radius", "fibre")), between, nodes[name])
    nodes["xyz"], nodes["bridge"] = xyz, True
    rows = len(graph) + np.arange(len(link))
    last = np.where(counts > 0, len(graph) + before + counts - 1, start)
    tails = np.r_[np.where(rank == 0, start[link], rows - 1), last]
    edges = np.column_stack([tails, np.r_[rows, end]])
    return graph.plus(nodes, edges, np.r_[chances[link], chances])


@njit(cache=True)
def _first_offers(start: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Of rows sorted by `start`: the first for each target, up to `_OFFERS` of them."""
    kept, seen, count = np.zeros(len(start), np.bool_), np.zeros(_OFFERS, np.int64), 0
    for row in range(len(start)):
        if row and start[row] != start[row - 1]:
            count = 0
        kept[row] = count < _OFFERS
        for k in range(count):
            kept[row] &= seen[k] != target[row]
        if kept[row]:
            seen[count] = target[row]
            count += 1
    return kept


@njit(cache=True)
def _joins(
    start: np.ndarray, end: np.ndarray, once: bool, leader: np.ndarray, soma: np.ndarray
) -> np.ndarray:
    """Kruskal's algorithm."""
    taken, linked = np.zeros(len(start), np.bool_), np.zeros(len(leader), np.bool_)
    for row in range(len(start)):
        a, b = start[row], end[row]
        if once and linked[a]:
            continue
        while leader[a] != a:
            leader[a] = leader[leader[a]]
            a = leader[a]
        while leader[b] != b:
            leader[b] = leader[leader[b]]
            b = leader[b]
        if a != b and not (soma[a] and soma[b]):
            if soma[a]:
                a, b = b, a
            leader[a] = b
            taken[row] = linked[start[row]] = linked[end[row]] = True
    return taken
