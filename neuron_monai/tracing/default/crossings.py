"""Telling fibres that cross from fibres that branch.

Where two fibres cross, four arms meet in one fork or in two that are close, and each arm has a
partner that continues it. A branch has no such partner.
"""

from typing import NamedTuple

import numpy as np

from neuron_monai.tracing.default.cable import Cable, Pieces

#: The most nodes that two fibres may share; a crossing at 30° merges them for about this long.
SHARED = 22
#: The sharpest turn, in degrees, that a fibre may take through a crossing.
TURN = 32.0
#: A fibre that is cut free with fewer nodes than this was a pair of twigs after all.
ALONE = 60
#: So was one that ends within this many nodes of the crossing.
BEYOND = 30
_ARM = 20
_SHORTEST_ARM = 9


class _Arm(NamedTuple):
    fork: int
    nodes: list[int]
    heading: np.ndarray


def part_crossings(cable: Cable) -> list[tuple[int, int]]:
    """Give each fibre its own way through every crossing. Returns a node of each pair parted."""
    parted = []
    for fork in np.flatnonzero((cable.degree > 2) & ~cable.soma).tolist():
        knots = [[fork]] if len(cable.links[fork]) == 4 else []
        if len(cable.links[fork]) == 3:
            ways = [[fork, *cable.chain(fork, first, SHARED)] for first in cable.links[fork]]
            knots = [
                way for way in ways if len(cable.links[way[-1]]) == 3 and not cable.soma[way[-1]]
            ]
        for knot in sorted(knots, key=len):
            if pair := _part(cable, knot):
                parted.append(pair)
                break
    return parted


def rejoin_twigs(cable: Cable, parted: list[tuple[int, int]]) -> None:
    """Undo the partings that left one side too small to be a neuron's own fibre."""
    pieces = Pieces(cable)
    for a, b in parted:
        small = min(a, b, key=lambda node: pieces.size[pieces.find(node)])
        beyond = [len(cable.farthest(small, first, BEYOND)) for first in cable.links[small]]
        if pieces.size[pieces.find(small)] < ALONE or min(beyond) < 0.9 * BEYOND:
            pieces.join(a, b)


def _part(cable: Cable, knot: list[int]) -> tuple[int, int] | None:
    arms = []
    for fork in dict.fromkeys((knot[0], knot[-1])):
        for first in cable.links[fork]:
            if first not in knot:
                nodes = cable.farthest(fork, first, _ARM)
                if len(nodes) < _SHORTEST_ARM or cable.soma[first]:
                    return None
                # The first nodes are bent by the fork itself.
                arms.append(_Arm(fork, nodes, _unit(cable.xyz[nodes[-1]] - cable.xyz[nodes[2]])))
    pairings = [((0, 2), (1, 3)), ((0, 3), (1, 2))] + [((0, 1), (2, 3))] * (len(knot) < 6)
    turns = [[_turn(cable, arms[i], arms[j]) for i, j in pairing] for pairing in pairings]
    best = int(np.argmin(np.sum(turns, axis=1)))
    if max(turns[best]) > TURN:
        return None
    for node in knot:
        cable.isolate(node)
    for i, j in pairings[best]:
        cable.join(arms[i].nodes[0], arms[j].nodes[0])
    (one, _), (other, _) = pairings[best]
    return arms[one].nodes[0], arms[other].nodes[0]


def _turn(cable: Cable, a: _Arm, b: _Arm) -> float:
    """The degrees that a fibre turns in coming down arm `a` and leaving by arm `b`."""
    across = _unit(cable.xyz[b.nodes[4]] - cable.xyz[a.nodes[4]])
    cosines = np.clip([-a.heading @ across, b.heading @ across], -1, 1)
    return float(np.degrees(np.arccos(cosines)).sum())


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / max(float(np.linalg.norm(vector)), 1e-9)
