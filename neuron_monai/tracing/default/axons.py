"""Faint axons that pass through the stack.

They are no brighter than its clutter, so the pruning drops them. But clutter wanders and forks,
and an axon keeps its course for a long way.
"""

import numpy as np
from numba import njit
from scipy.spatial import KDTree

from neuron_monai.morphology import Tree
from neuron_monai.tracing.default.cable import Cable
from neuron_monai.tracing.default.gaps import bridge_gaps, drop_stubs
from neuron_monai.tracing.default.pruning import Prices, prune
from neuron_monai.tracing.default.worth import Norms

#: Every point of such an axon lies in a stretch of this many voxels ...
STRETCH = 26.0
#: ... whose ends are at least this share of that apart.
STRAIGHT = 0.7
#: What it costs, as a share of the usual prices: with no clutter, and more for each unit of it.
DISCOUNT = 0.05
CLUTTER_RATE = 0.6
#: They are sought only where the sure fibres are this many times as bright as the clutter. Where
#: they are not, whatever is much dimmer than they are is lost in it.
HEADROOM = 8.0
# What lies this near to a traced fibre is that fibre's.
_CLEAR = 4.0


def axon_prices(prices: Prices, norms: Norms) -> Prices:
    """No side branches, and cheap cable where there is little clutter to mistake for it."""
    share = DISCOUNT + CLUTTER_RATE * norms.clutter
    # A tree is cheap, since its straightness is the test.
    return Prices(share * prices.voxel, share * prices.gap, prices.tree, 0.4 * prices.tree, 0.0)


def keep_passing_axons(
    cable: Cable, traced: Tree, prices: Prices, scale: np.ndarray, reach: float
) -> None:
    """Cut `cable` down to the long, straight fibres that `traced` lacks."""
    if len(traced):
        away, nearest = KDTree(traced.xyz).query(cable.xyz, distance_upper_bound=64)
        for node in np.flatnonzero(away < _CLEAR + traced.radius[nearest % len(traced)]).tolist():
            cable.isolate(node)
    drop_stubs(cable)
    bridge_gaps(cable, scale, reach)
    prune(cable, prices)
    tips = np.flatnonzero(cable.degree == 1)
    straight = _in_straight_stretch(cable.xyz, cable.orient(tips)[1], STRETCH / reach)
    for node in np.flatnonzero(cable.live & ~straight).tolist():
        cable.isolate(node)


@njit(cache=True)
def _in_straight_stretch(xyz: np.ndarray, parent: np.ndarray, stretch: float) -> np.ndarray:
    marked = np.zeros(len(parent), np.bool_)
    for start in range(len(parent)):
        nodes, length = [start], 0.0
        while length < stretch and parent[nodes[-1]] >= 0:
            nodes.append(parent[nodes[-1]])
            length += np.sqrt(np.square(xyz[nodes[-1]] - xyz[nodes[-2]]).sum())
        span = np.sqrt(np.square(xyz[nodes[-1]] - xyz[start]).sum())
        if length >= stretch and span >= STRAIGHT * length:
            for node in nodes:
                marked[node] = True
    return marked
