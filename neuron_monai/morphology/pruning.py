"""Finding the twigs of a forest: side branches and spines, but not the ends of what bears them."""

import math

import numpy as np

from neuron_monai.morphology.branches import (
    best_of_each,
    find_branches,
    path_distances,
    rooted_at_somas,
)
from neuron_monai.morphology.tree import SOMA, Tree, sum_to_root

# The way that a shaft runs is taken over two twig lengths, or this many nodes if that is less.
_MOST_STEPS_BACK = 200


def twig_nodes(tree: Tree, length: float) -> np.ndarray:
    """(N,) which nodes lie on twigs shorter than `length`, wherever the roots are."""
    tree = _rooted_at_middles(rooted_at_somas(tree))
    branches, soma = find_branches(tree), tree.type == SOMA
    leaving: dict[int, list[int]] = {}
    for branch, start in enumerate(branches.start.tolist()):
        leaving.setdefault(start, []).append(branch)

    # From the tips inwards: how far each branch reaches once it is pruned, and to which tip.
    inside = np.where(soma[branches.start], tree.radius[branches.start], 0)
    reach = np.where(soma[branches.end], math.inf, branches.length - inside).tolist()
    ends, tip = branches.end.tolist(), branches.end.tolist()
    cut = np.zeros(len(ends), bool)

    def prune(fork: int, arms: list[int], behind: int) -> int | None:
        """Cut the short arms at a fork; return the one that goes on, away from node `behind`."""
        onward = max(arms, key=reach.__getitem__)
        cut[[arm for arm in arms if reach[arm] < length]] = True
        if soma[fork]:
            return None
        if reach[onward] < length:
            here, tips = tree.xyz[fork], tree.xyz[[tip[arm] for arm in arms]]
            onward = arms[_straight_on(here - tree.xyz[behind], tips - here)]
            cut[onward] = False
        return onward

    for branch in reversed(range(len(ends))):
        fork = ends[branch]
        if arms := leaving.get(fork):
            short = all(reach[arm] < length for arm in arms)
            onward = prune(fork, arms, _back(tree, fork, 2 * length) if short else fork)
            if onward is not None:
                reach[branch], tip[branch] = reach[branch] + reach[onward], tip[onward]

    too_small = np.zeros(len(tree), bool)
    for root in tree.roots.tolist():
        arms = sorted(leaving.get(root, []), key=reach.__getitem__)
        span = 0.0
        behind = root
        if arms and not soma[root]:
            # The longest arm stands in for the parent that a root lacks.
            longest = arms.pop()
            span, behind = reach[longest], ends[longest]
        if arms and (onward := prune(root, arms, behind)) is not None:
            span += reach[onward]
        too_small[root] = span < length and not soma[root]
    top, cuts = sum_to_root(tree.parent, np.append(cut, False)[branches.of_node])
    return (cuts > 0) | too_small[top]


def shaft_ends(tree: Tree) -> np.ndarray:
    """The rows of both ends of each tree's longest path."""
    index = tree.tree_index
    first = best_of_each(index, path_distances(tree))
    return np.append(first, best_of_each(index, path_distances(tree.rerooted(first))))


def _rooted_at_middles(tree: Tree) -> Tree:
    """Each tree with no soma rooted half way along its longest path, which is on no twig."""
    index, free = tree.tree_index, tree.type[tree.roots] != SOMA
    tree = tree.rerooted(best_of_each(index, path_distances(tree))[free])
    distance = path_distances(tree)
    far = best_of_each(index, distance)
    path = tree.rerooted(far[free]).parent != tree.parent
    off_middle = np.where(path, np.abs(distance - distance[far][index] / 2), np.inf)
    return tree.rerooted(best_of_each(index, -off_middle)[free & (distance[far] > 0)])


def _straight_on(way: np.ndarray, arms: np.ndarray) -> int:
    """Which arm carries a fibre on. A turn counts heavily, or a long slanting spine would win."""
    lengths = np.linalg.norm(arms, axis=1)
    cosines = arms @ way / np.maximum(lengths * np.linalg.norm(way), 1e-300)
    return int((lengths * cosines**5).argmax())


def _back(tree: Tree, node: int, distance: float) -> int:
    """The nearest ancestor that lies `distance` from `node`."""
    here = tree.xyz[node].tolist()
    for _ in range(_MOST_STEPS_BACK):
        if tree.parent[node] < 0 or math.dist(here, tree.xyz[node].tolist()) >= distance:
            break
        node = int(tree.parent[node])
    return node
