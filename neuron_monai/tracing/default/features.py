"""What the scorer knows of a node: its own evidence, that along its fibre, and its neighbours'.

The list is short on purpose. More features, such as a fibre's shape and unevenness, tell
simulated stacks apart no better, and mislead on real ones.
"""

import numpy as np
from scipy.spatial import KDTree

from neuron_monai.tracing.default.courses import LARGE, REACHES, Usual, table
from neuron_monai.tracing.default.graph import Graph

_NEAR = 9.0
# A fibre is plain if the logarithm of its contrast is this far above the clutter's.
_ABOVE_CLUTTER = 1.5


def node_features(graph: Graph, usual: Usual) -> np.ndarray:
    """(N, F) for the question whether each node is on a fibre."""
    nodes, rooted = graph.nodes, graph.rooted
    # Being dim speaks against a fibre only as far as there is clutter to take it for.
    plain = min(usual.contrast, usual.clutter + _ABOVE_CLUTTER)
    contrasts = [np.clip(nodes[name] - plain, -1.5, 0.7) for name in ("contrast", "prominence")]
    contrasts.append(np.clip(nodes["contrast"] - usual.contrast, -1, 0.5))
    own = np.column_stack([nodes["strength"], nodes["fibre"], *contrasts, *_claims(graph)])
    columns: list = [usual.thresholded, usual.strength, nodes["bridge"], own]
    for reach in REACHES:
        mass, mean = rooted.along(own, reach)
        columns += [np.log(mass), mean]
    return table([*columns, *_run(graph), *_sides(graph)], len(graph))


def _run(graph: Graph) -> list[np.ndarray]:
    """Of each node's unbranched run: its length, its free ends, and its mean strength."""
    run = graph.runs()
    size = np.bincount(run)[run]
    ends = np.bincount(run, np.maximum(2 - graph.degree, 0))[run]
    return [np.log(size), ends, np.bincount(run, graph.nodes["strength"])[run] / size]


def _sides(graph: Graph) -> list[np.ndarray]:
    """Of the lesser part into which each node divides its tree; and whether that has a soma."""
    nodes, rooted = graph.nodes, graph.rooted
    values = np.column_stack([np.ones(len(nodes)), nodes["strength"], nodes["fibre"]])
    sums = rooted.sums(values[:, 1:], np.inf)
    below, beyond = sums.below, sums.total - sums.below + values
    lesser = np.where((below[:, 1] < beyond[:, 1])[:, None], below, beyond)
    size = np.log(np.minimum(lesser[:, 0], LARGE))
    return [size, lesser[:, 1:] / lesser[:, :1], nodes["soma"][rooted.top]]


def _claims(graph: Graph) -> list[np.ndarray]:
    """How far each node is outdone by those near it: it may be their halo, or their blur in z."""
    nodes = graph.nodes
    xyz, contrast, strength = nodes["xyz"], nodes["contrast"].copy(), nodes["strength"].copy()
    # Blur reaches farther along z.
    pairs = KDTree(xyz * (1, 1, 0.6)).query_pairs(_NEAR, output_type="ndarray")
    span = np.abs(xyz[pairs[:, 0]] - xyz[pairs[:, 1]]).astype(np.float32)
    aside = np.hypot(span[:, 0], span[:, 1])
    fading = np.hypot(aside, 0.6 * span[:, 2]) / 8
    stacked = np.where((aside < 3.5) & (span[:, 2] > 3), 0, np.float32(9))
    halo, best, above = contrast.copy(), strength.copy(), contrast - 1
    for source, target in (pairs.T, pairs.T[::-1]):
        np.maximum.at(halo, target, contrast[source] - fading)
        np.maximum.at(best, target, strength[source])
        np.maximum.at(above, target, contrast[source] - stacked)
    crowd = np.log1p(np.bincount(pairs.ravel(), minlength=len(nodes)))
    return [halo - contrast, best - strength, above - contrast, crowd]
