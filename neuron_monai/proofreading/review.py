"""The review queue: where a trace is most likely wrong, and what to do there instead."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy.spatial import cKDTree

from neuron_monai.morphology import SOMA, Tree

#: A smaller chance of being wrong is not worth a look.
_LEAST_DOUBT = 0.03
#: A whole tree is put in doubt if its cable's mean chance of being wrong is above this.
_DOUBTFUL_TREE = 0.25
#: How many of the likeliest links within one tree are tried as another way to join a branch.
_MOST_REJOINS = 200
#: The odds against a stretch of cable fall by this power of the length that hangs on it, counted in
#: twigs of so many edges. Both were chosen on the real stacks of the benchmark.
_SUPPORT, _TWIG = 1.3, 20


@dataclass(frozen=True, eq=False)
class Place:
    """A doubt about a trace, and the alternative. Places and lengths are in the tree's units.

    Attributes:
        kind: "Doubtful branch", "Doubtful link", "Doubtful tree", "Possible link", "Other parent"
            or "Likely miss".
        xyz: where to look.
        length: the cable that is false, missing or misplaced if the trace is wrong here.
        reason: the doubt, in words.
        probability: that the trace is wrong here.
        action: the alternative. "delete" removes the `stake`, "cut" removes the cable between the
            `rows`, "connect" adds the `link`, and "rejoin" does both of the last two.
        rows: the nodes along the cable in doubt.
        stake: the nodes that hang on that cable.
        link: the row of `Tree.rejected` that is proposed, if any.
    """

    kind: str
    xyz: tuple[float, float, float]
    length: float
    reason: str
    probability: float
    action: Literal["delete", "cut", "connect", "rejoin"]
    rows: np.ndarray = field(repr=False)
    stake: np.ndarray = field(repr=False)
    link: int | None = None

    @property
    def gravity(self) -> float:
        """The length of cable that one expects to mend by looking here."""
        return self.probability * self.length


def doubtful_places(tree: Tree) -> list[Place]:
    """The places of a trace most worth checking, the gravest first.

    They come from `tree.confidence` and `tree.rejected`, so other tools' SWC has none. A doubt
    within cable that a graver place would delete is left out.
    """
    if not len(tree) or (tree.confidence is None and tree.rejected is None):
        return []
    forest = _Forest(tree)
    found = [*_weak_trees(forest), *_weak_cable(forest), *_links_not_taken(forest)]
    places, doomed = [], np.zeros(len(tree), bool)
    for place in sorted(found, key=lambda place: -place.gravity):
        if place.length > 0 and not (place.link is None and doomed[place.rows[-1]]):
            places.append(place)
            doomed[place.stake] |= place.action == "delete"
    return places


class _Forest:
    """A forest hung from its somas, or else from the middle of each tree's cable.

    What lies below an edge is then what a mistake there would misplace, wherever the root was.
    """

    def __init__(self, tree: Tree) -> None:
        if tree.confidence is None:
            tree = replace(tree, confidence=np.ones(len(tree)))
        self._hang(tree)
        lengths = self.below(tree.edge_lengths)
        rank = np.where(lengths > lengths[self.top] / 2, self.depth, -1.0)
        rank[tree.type == SOMA] = len(tree) + tree.radius[tree.type == SOMA]
        ranked = np.lexsort((rank, self.top))
        middles = ranked[np.append(np.diff(self.top[ranked]) > 0, True)]
        self._hang(tree.rerooted(middles))
        self.doubt = np.where(self.tree.parent < 0, 0, 1 - np.asarray(self.tree.confidence))
        self.edges = self.tree.edge_lengths
        self.cable = self.below(self.edges)
        self.false_cable = self.below(self.edges * self.doubt)
        self.step = float(np.median(self.edges[self.tree.parent >= 0])) if tree.length else 0.0

    def supported(self, doubt: float, row: int) -> float:
        """A doubt about an edge, less the more cable hangs on it.

        The tracer judges a joint by its surroundings, so it doubts many on a trunk. But a whole
        bough is seldom another cell's, where a twig often is.
        """
        odds = doubt / (1 + self.cable[row] / (_TWIG * self.step or 1)) ** _SUPPORT
        return float(odds / (odds + 1 - doubt))

    def _hang(self, tree: Tree) -> None:
        self.tree = tree
        self.top, self.depth = tree.ancestry()
        downwards, parent = np.argsort(self.depth, kind="stable").tolist(), tree.parent.tolist()
        # The spare last entry stands for the parent of the roots.
        size, start, free = [1] * (len(tree) + 1), [0] * len(tree), [0] * (len(tree) + 1)
        for row in reversed(downwards):
            size[parent[row]] += size[row]
        for row in downwards:
            start[row] = free[parent[row]]
            free[parent[row]] += size[row]
            free[row] = start[row] + 1
        self._start = np.array(start)
        self._stop = self._start + size[:-1]
        self._depth_first = np.argsort(self._start)

    def below(self, values: np.ndarray) -> np.ndarray:
        """For each node, the sum of `values` over it and all that hangs on it."""
        sums = np.append(0, np.cumsum(values[self._depth_first]))
        return sums[self._stop] - sums[self._start]

    def subtree(self, row: int) -> np.ndarray:
        """A node and all that hangs on it."""
        return self._depth_first[self._start[row] : self._stop[row]]

    def sections(self) -> list[np.ndarray]:
        """The edges of each unbranched stretch, from the top down."""
        order = self._depth_first[self.tree.parent[self._depth_first] >= 0]
        above = self.tree.parent[order]
        starts = (self.tree.child_counts[above] > 1) | (self.tree.parent[above] < 0)
        return np.split(order, np.flatnonzero(starts)[1:]) if len(order) else []

    def between(self, a: int, b: int) -> np.ndarray:
        """The edges on the way from one node to another of the same tree."""
        over_a, over_b = ((self._start <= s) & (s < self._stop) for s in self._start[[a, b]])
        return np.flatnonzero(over_a != over_b)


def _weak_trees(forest: _Forest) -> Iterator[Place]:
    """Trees with no soma that are doubtful from end to end, other than the longest."""
    tree, roots = forest.tree, forest.tree.roots
    for root in np.delete(roots, forest.cable[roots].argmax()).tolist():
        length = float(forest.cable[root])
        doubt = float(forest.false_cable[root] / (length or 1))
        if doubt > _DOUBTFUL_TREE and tree.type[root] != SOMA:
            rows, xyz = forest.subtree(root), _point(tree.xyz[root])
            reason = f"{doubt:.0%} likely to be no fibre"
            yield Place("Doubtful tree", xyz, length, reason, doubt, "delete", rows, rows)


def _weak_cable(forest: _Forest) -> Iterator[Place]:
    """The weakest stretch of each section."""
    tree = forest.tree
    for section in forest.sections():
        doubts = forest.doubt[section]
        worst = int(doubts.argmax())
        doubt = float(doubts[worst])
        if doubt < _LEAST_DOUBT:
            continue
        sound = np.flatnonzero(doubts < doubt / 2)
        run = section[sound[sound < worst].max(initial=-1) + 1 :]
        run = run[: sound[sound > worst].min(initial=len(section)) - (len(section) - len(run))]
        first = int(run[0])
        rows, stake = np.append(tree.parent[first], run), forest.subtree(first)
        length, xyz = float(forest.cable[first]), _point(tree.xyz[run[(len(run) - 1) // 2]])
        faint = forest.false_cable[first] >= length * doubt / 3
        # A branch is false as a whole, but one bad stretch is enough to make a link wrong.
        doubt = forest.supported(
            forest.false_cable[first] / (length or 1) if faint else doubt, first
        )
        if faint:
            reason = f"{doubt:.0%} likely to be no part of this neuron"
            yield Place("Doubtful branch", xyz, length, reason, doubt, "delete", rows, stake)
        else:
            reason = f"{doubt:.0%} likely to join two fibres that are apart"
            yield Place("Doubtful link", xyz, length, reason, doubt, "cut", rows, stake)


def _links_not_taken(forest: _Forest) -> Iterator[Place]:
    """Rejected links that would add cable, join two trees, or hang a branch elsewhere."""
    tree, none = forest.tree, np.empty(0, np.int64)
    if tree.rejected is None or not len(tree.rejected):
        return
    ends = tree.rejected[:, :6].reshape(-1, 2, 3)
    distances, nearest = cKDTree(tree.xyz).query(ends)
    on_forest = distances <= np.maximum(1.5 * forest.step, tree.radius[nearest])
    rejoins = 0
    for link in np.argsort(-tree.rejected[:, 6], kind="stable").tolist():
        chance, (a, b) = float(tree.rejected[link, 6]), nearest[link].tolist()
        if chance < _LEAST_DOUBT or not on_forest[link].any():
            continue
        gap, xyz = float(np.linalg.norm(np.subtract(*ends[link]))), _point(ends[link].mean(axis=0))
        if not on_forest[link].all():
            reason = f"{chance:.0%} likely to be a fibre that was left out"
            yield Place("Likely miss", xyz, gap, reason, chance, "connect", none, none, link)
        elif forest.top[a] != forest.top[b]:
            roots = forest.top[[a, b]]
            if (tree.type[roots] == SOMA).all():
                continue
            lesser = int(roots[forest.cable[roots].argmin()])
            length, stake = float(forest.cable[lesser]) + gap, forest.subtree(lesser)
            reason = f"{chance:.0%} likely to join two trees that are one neuron"
            yield Place("Possible link", xyz, length, reason, chance, "connect", none, stake, link)
        elif a != b and (rejoins := rejoins + 1) <= _MOST_REJOINS:
            loop = forest.between(a, b)
            row = int(loop[forest.doubt[loop].argmax()])
            # A branch has one parent, so both the link must be right and the edge wrong.
            other, own = chance * forest.doubt[row], (1 - chance) * (1 - forest.doubt[row])
            chance = float(min(other / (other + own or 1), chance))
            if chance >= _LEAST_DOUBT:
                rows, stake = np.array([tree.parent[row], row]), forest.subtree(row)
                length, chance = float(forest.cable[row]), forest.supported(chance, row)
                reason = f"{chance:.0%} likely to be where this branch really joins"
                yield Place(
                    "Other parent", xyz, length, reason, chance, "rejoin", rows, stake, link
                )


def _point(xyz: np.ndarray) -> tuple[float, float, float]:
    x, y, z = xyz.tolist()
    return x, y, z
