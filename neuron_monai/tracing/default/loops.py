"""Opening the loops of a crest at their weakest places.

Where two branches touch, the crest holds a loop. Shortest paths open it where the ways round cost
the same, which is seldom where the branches touch.
"""

import numpy as np
from numba import njit
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

#: Nodes this many links apart, or fewer, close no loop: they lie in one fork.
SMALLEST = 14
#: A link that the paths did not take counts for this share of its strength.
DOUBT = 0.8
#: A link is weaker by this power of how much longer it is in the tissue than in voxels.
DEPTH = 0.25


def open_loops(
    zyx: np.ndarray,
    parent: np.ndarray,
    strength: np.ndarray,
    contacts: tuple[np.ndarray, np.ndarray],
    z_ratio: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The strongest forest over a skeleton's own links and its `contacts`.

    Args:
        zyx, parent, strength: of the skeleton's nodes, parents first.
        contacts: (N, 2) pairs of nodes that the crest joins, and the strength of each way between.

    Returns the nodes, parents first, and each one's parent among them. Then (N, 7) for the links
    that were opened: z, y, x of each end, and the strength.
    """
    count, child = len(parent), np.flatnonzero(parent >= 0)
    far = _far_apart(parent, contacts[0], SMALLEST)
    pairs = np.vstack([np.column_stack([child, parent[child]]), contacts[0][far]])
    weight = np.r_[np.minimum(strength[child], strength[parent[child]]), DOUBT * contacts[1][far]]
    span = zyx[pairs[:, 0]] - zyx[pairs[:, 1]]
    stretch = np.linalg.norm(span * (z_ratio, 1, 1), axis=1) / np.linalg.norm(span, axis=1)
    cost = np.maximum(stretch, 1) ** DEPTH / weight
    pairs.sort(axis=1)
    cheapest = np.argsort(cost, kind="stable")
    once = cheapest[np.unique(pairs[cheapest] @ [count, 1], return_index=True)[1]]
    forest = minimum_spanning_tree(coo_array((cost[once], tuple(pairs[once].T)), (count + 1,) * 2))
    # One more node above all the roots lets a single search order the whole forest.
    roots = np.unique(connected_components(forest, directed=False)[1][:count], return_index=True)[1]
    crown = coo_array((np.ones(len(roots)), (0 * roots + count, roots)), forest.shape)
    order, above = breadth_first_order(forest + crown, count, directed=False)
    row = np.argsort(order) - 1
    opened = once[(above[pairs[once]] != pairs[once, ::-1]).all(1)]
    links = np.column_stack([zyx[pairs[opened]].reshape(-1, 6), weight[opened]])
    return order[1:], row[above[order[1:]]], links


@njit(cache=True)
def _far_apart(parent: np.ndarray, pairs: np.ndarray, links: int) -> np.ndarray:
    far = np.zeros(len(pairs), np.bool_)
    for row in range(len(pairs)):
        a, b = pairs[row]
        for _ in range(links):
            if a == b:
                break
            # Parents come first, so the later node cannot be the other's ancestor.
            a, b = parent[max(a, b)], min(a, b)
            if a < 0:
                break
        far[row] = a != b
    return far
