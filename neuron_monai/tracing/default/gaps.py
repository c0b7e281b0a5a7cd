"""Joining the pieces of a fibre across the places where its label is missing."""

import numpy as np
from scipy.spatial import KDTree

from neuron_monai.tracing.default.cable import Cable, Pieces

#: The longest gap in voxels, between two tips that point at each other.
LONGEST = 20.0
#: A gap costs its length, and more the worse it lines up. Dearer ones stay open.
BUDGET = 13.0
#: The same where a threshold has taken out all but the beads of thin fibres.
DOTTED_BUDGET = 19.0
#: A piece of more nodes may be another neuron's, so it pays more to join a fibre's side.
LARGE = 40
SIDE_RATE = 1.3


def drop_stubs(cable: Cable, most: int = 3) -> None:
    """Remove side branches of up to `most` nodes, which only show that a crest was wide."""
    for tip in np.flatnonzero(cable.degree == 1).tolist():
        if len(cable.links[tip]) == 1 and not cable.soma[tip]:
            *stub, end = [tip, *cable.chain(tip, cable.links[tip][0], most)]
            if len(cable.links[end]) > 2:
                for node in stub:
                    cable.isolate(node)


def trim_tips(cable: Cable) -> None:
    """End each fibre at the centre of its rounded end: the crest runs on to the surface."""
    for tip in np.flatnonzero((cable.degree == 1) & ~cable.soma).tolist():
        if len(cable.links[tip]) != 1:
            continue
        way = [tip, *cable.chain(tip, cable.links[tip][0], 12)]
        along = np.linalg.norm(cable.xyz[way] - cable.xyz[tip], axis=1)
        overrun = cable.radius[way[:4]].max() + 0.5
        for node in way[: min(int((along < overrun).sum()) - 1, len(way) // 2)]:
            cable.isolate(node)


def bridge_gaps(
    cable: Cable,
    scale: np.ndarray,
    reach: float = 1.0,
    budget: float = BUDGET,
    elbows: bool = False,
) -> None:
    """Join tips to other trees, the cheapest gaps first.

    Args:
        cable: changed in place.
        scale: the length of a step in x, y and z.
        reach: multiplies the length and the cost that a gap may have.
        budget: that cost.
        elbows: whether sharp bends count as tips.
    """
    degree = cable.degree
    tips, headings = cable.loose_ends(scale, elbows)
    nodes = np.flatnonzero(cable.live & ~cable.soma)
    if not len(tips):
        return
    points, pieces = cable.xyz * scale, Pieces(cable)
    heading = np.zeros_like(points)
    heading[tips] = headings
    pairs = KDTree(points[tips]).sparse_distance_matrix(
        KDTree(points[nodes]), LONGEST * reach, output_type="ndarray"
    )
    start, end, length = tips[pairs["i"]], nodes[pairs["j"]], pairs["v"]
    apart = pieces.of[start] != pieces.of[end]
    start, end, length = start[apart], end[apart], length[apart]
    along = (points[end] - points[start]) / np.maximum(length, 1e-6)[:, None]
    leaving = 1 - (along * heading[start]).sum(1)
    arriving = np.where(degree[end] == 1, 1 + (along * heading[end]).sum(1), 0.6)
    cost = length * (0.55 + 0.8 * leaving + 0.5 * np.minimum(arriving, 0.6))
    size = np.array(pieces.size)[pieces.of[start]]
    cost *= np.where((size > LARGE) & (arriving >= 0.6), SIDE_RATE, 1)
    used = set()
    for k in np.lexsort((end, start, cost))[: (cost <= budget * reach).sum()].tolist():
        a, b = int(start[k]), int(end[k])
        if a not in used and pieces.join(a, b):
            used.add(a)
            if arriving[k] < 0.6:
                used.add(b)
