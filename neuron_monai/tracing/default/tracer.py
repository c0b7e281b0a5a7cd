"""The default tracer: sparse evidence to trees."""

from collections.abc import Mapping, Sequence

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.morphology import DENDRITE, SOMA, Tree
from neuron_monai.tracing.default.axons import HEADROOM, axon_prices, keep_passing_axons
from neuron_monai.tracing.default.cable import Cable
from neuron_monai.tracing.default.crossings import part_crossings, rejoin_twigs
from neuron_monai.tracing.default.evidence import Evidence, gather
from neuron_monai.tracing.default.gaps import (
    BUDGET,
    DOTTED_BUDGET,
    bridge_gaps,
    drop_stubs,
    trim_tips,
)
from neuron_monai.tracing.default.pruning import Prices, promising, prune
from neuron_monai.tracing.default.skeleton import skeletonise
from neuron_monai.tracing.default.somas import (
    adopt_stems,
    find_bodies,
    find_swellings,
    plant_hubs,
    plant_somas,
)
from neuron_monai.tracing.default.worth import Norms, belief, dimness, shine

#: How far, in voxels, a given root may lie from the neuron's surface.
ROOT_REACH = 15.0
_PASSABLE = 0.04


def trace_maps(
    normalised: np.ndarray,
    maps: Mapping[str, np.ndarray],
    z_ratio: float = 1.0,
    root: Sequence[float] | None = None,
    sensitivity: float = 0.5,
    thresholded: bool = False,
) -> Tree:
    """Trace a ZYX image from `normalise`, given a model's named maps of it.

    Args:
        normalised: the image.
        maps: "foreground" or "centreline" at least.
        z_ratio: the z step over the x step.
        root: x, y, z; only the neuron that passes there is returned.
        sensitivity: from 0 to 1; higher keeps fainter cable and bridges longer gaps.
        thresholded: as in the image's `Levels`.
    """
    tree = trace_evidence(gather(normalised, maps, z_ratio), z_ratio, sensitivity, thresholded)
    return tree if root is None else neuron_at(tree, root)


def trace_evidence(
    evidence: Evidence, z_ratio: float = 1.0, sensitivity: float = 0.5, thresholded: bool = False
) -> Tree:
    """Every neuron that the evidence supports, the longest first, each rooted in its soma.

    In a `thresholded` stack a thin fibre is a row of dots, and clutter is as bright as they are.
    """
    if not len(evidence.crest):
        return Tree.empty()
    strictness = 4.0 ** (1 - 2 * sensitivity)
    norms = Norms.of(evidence.crest)
    prices, budget = Prices.of(norms, strictness), BUDGET
    if thresholded:
        norms, budget = norms._replace(murk=0), DOTTED_BUDGET
        prices = prices._replace(gap=prices.gap * BUDGET / DOTTED_BUDGET / 2)
    # A dim stretch that the network is sure of may still be the way between two bright ones.
    passable = evidence.crest["strength"] * np.exp(-dimness(evidence.crest, norms))
    usable = np.flatnonzero(passable >= _PASSABLE)
    rows, parent = skeletonise(evidence.crest["zyx"][usable], passable[usable], z_ratio)
    voxels = evidence.crest[usable[rows]]
    sure = belief(voxels)
    # A slice is thicker than a pixel, but so is the blur: a z step counts for less in a gap.
    step, reach = np.array([1, 1, z_ratio]), strictness**-0.25
    scale = np.sqrt(step)

    cable = _promising(voxels, parent, sure + shine(voxels, norms), prices)
    drop_stubs(cable)
    somas = plant_somas(cable, find_bodies(evidence.soma, norms), step)
    bridge_gaps(cable, scale, reach, budget)
    prune(cable, prices)
    somas |= plant_hubs(cable, find_swellings(evidence.crest, norms), step)
    drop_stubs(cable)
    # Only now that the spurs are gone do the arms of a crossing stand clear.
    parted = part_crossings(cable)
    bridge_gaps(cable, scale, reach, budget, elbows=True)
    rejoin_twigs(cable, parted + part_crossings(cable))
    prune(cable, prices)
    adopt_stems(cable, somas, scale)
    trim_tips(cable)
    neurons = _as_tree(cable)
    if thresholded or norms.contrast < HEADROOM * norms.murk:
        return neurons.longest_first()

    prices = axon_prices(prices, norms)
    rest = _promising(voxels, parent, sure, prices)
    keep_passing_axons(rest, neurons, prices, scale, reach)
    return Tree.concatenate([neurons, _as_tree(rest)]).longest_first()


def _promising(voxels: np.ndarray, parent: np.ndarray, worth: np.ndarray, prices: Prices) -> Cable:
    """A skeleton, less what could never pay."""
    kept, linked = promising(parent, worth, prices)
    parent = np.where(linked, (np.cumsum(kept) - 1)[parent], -1)[kept]
    return Cable(voxels["zyx"][kept, ::-1], parent, worth[kept], voxels["radius"][kept])


def neuron_at(forest: Tree, root: Sequence[float]) -> Tree:
    """The one tree that passes x, y, z: rooted there, unless it has a soma."""
    away = np.linalg.norm(forest.xyz - np.asarray(root, float), axis=1) - forest.radius
    if not len(forest) or away.min() > ROOT_REACH:
        place = ",".join(f"{value:g}" for value in root)
        raise NeuronError(
            f"no neuron passes within {ROOT_REACH:g} voxels of the root {place}; "
            "check that it is x,y,z in voxels, or raise --sensitivity"
        )
    node = int(away.argmin())
    top, _ = forest.ancestry()
    if forest.type[top[node]] != SOMA:
        forest = forest.rerooted(node)
    return forest.take(top == top[node]).sorted()


def _as_tree(cable: Cable) -> Tree:
    degree = cable.degree
    # With no soma, the root is the tip of the thickest fibre: most likely the way to the soma.
    girth = np.zeros(len(degree))
    for tip in np.flatnonzero(degree == 1).tolist():
        girth[tip] = cable.radius[cable.chain(tip, cable.links[tip][0], 40)].sum()
    roots = np.lexsort((-girth, ~cable.soma))
    order, parent = cable.orient(roots[degree[roots] > 0])
    tree = Tree.build(cable.xyz, parent, cable.radius, np.where(cable.soma, SOMA, DENDRITE))
    return _smoothed(tree.take(order))


def _smoothed(tree: Tree) -> Tree:
    """Take the voxel grid's staircase out of the paths, and the noise out of the radii."""
    inner = (tree.child_counts == 1) & (tree.parent >= 0)
    child = np.zeros(len(tree), np.int64)
    child[tree.parent[tree.parent >= 0]] = np.flatnonzero(tree.parent >= 0)
    short = (tree.edge_lengths < 3) & (tree.type[tree.parent] != SOMA)
    rows = np.flatnonzero(inner & short & short[child])
    values = np.column_stack([tree.xyz, np.maximum(tree.radius, 0.5)])
    for _ in range(4):
        values[rows] = values[rows] / 2 + (values[tree.parent[rows]] + values[child[rows]]) / 4
    return Tree.build(values[:, :3], tree.parent, values[:, 3], tree.type)
