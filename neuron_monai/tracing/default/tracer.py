"""The default tracer: sparse evidence to trees."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.morphology import SOMA, Tree
from neuron_monai.tracing.default.candidates import Candidates, find_candidates
from neuron_monai.tracing.default.evidence import Evidence, Imaging, gather
from neuron_monai.tracing.default.finishing import as_tree, worth_a_look
from neuron_monai.tracing.default.pruning import best_forest
from neuron_monai.tracing.default.scorer import Scorer, load_scorer

#: The probability that cable needs, at sensitivities of 0, 0.5 and 1.
THRESHOLDS = (0.9, 0.45, 0.12)
#: What a side branch costs, and a tree with no soma. A voxel of sure cable earns about a half.
BRANCH = 0.5
TREE = 10.0
#: How far, in voxels, a given root may lie from the neuron's surface.
ROOT_REACH = 15.0


def trace_maps(
    normalised: np.ndarray,
    maps: Mapping[str, np.ndarray],
    z_ratio: float = 1.0,
    root: Sequence[float] | None = None,
    sensitivity: float = 0.5,
    thresholded: bool = False,
    scorer: Scorer | None = None,
) -> Tree:
    """Trace a ZYX image from `normalise`, given a model's named maps of it.

    Args:
        normalised: the image.
        maps: "foreground" or "centreline" at least.
        z_ratio: the z step over the x step.
        root: x, y, z; only the neuron that passes there is returned.
        sensitivity: from 0 to 1; higher keeps fainter cable.
        thresholded: as in the image's `Levels`.
        scorer: the model's own; by default the general one.
    """
    evidence = gather(normalised, maps, z_ratio)
    imaging = Imaging(z_ratio, thresholded, normalised.shape)
    tree = trace_evidence(evidence, imaging, sensitivity, scorer)
    return tree if root is None else neuron_at(tree, root)


def trace_evidence(
    evidence: Evidence, imaging: Imaging, sensitivity: float = 0.5, scorer: Scorer | None = None
) -> Tree:
    """Every neuron that the evidence supports, the longest first, each rooted in its soma."""
    return choose(find_candidates(evidence, imaging, scorer or load_scorer()), sensitivity)


def choose(candidates: Candidates, sensitivity: float = 0.5) -> Tree:
    """The best forest of the candidates, with its confidence and what it narrowly left out."""
    graph, threshold = candidates.graph, float(np.interp(sensitivity, (0, 0.5, 1), THRESHOLDS))
    kept, linked = best_forest(graph, threshold, BRANCH, TREE)
    tree = as_tree(graph.with_links(linked).take(kept)).longest_first()
    return replace(tree, rejected=worth_a_look(candidates, kept, linked))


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
