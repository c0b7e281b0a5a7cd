"""From evidence to a generous forest whose every node and link has a probability.

The steps ask questions and are sent the answers. The tracer has the scorer answer them; to fit a
scorer, the same steps are taken on many stacks at once, and each question is learnt in turn.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from neuron_monai.tracing.default import junctions
from neuron_monai.tracing.default import links as linking
from neuron_monai.tracing.default.courses import Usual, sure_fibres
from neuron_monai.tracing.default.evidence import Evidence, Imaging
from neuron_monai.tracing.default.features import node_features
from neuron_monai.tracing.default.graph import Graph, as_nodes, log_contrast
from neuron_monai.tracing.default.junctions import Joints
from neuron_monai.tracing.default.pruning import pruned
from neuron_monai.tracing.default.scorer import Scorer
from neuron_monai.tracing.default.skeleton import skeletonise
from neuron_monai.tracing.default.somas import (
    Body,
    body_features,
    find_bodies,
    plant_somas,
    with_one_soma_a_tree,
)

#: Crest that is weaker than this carries no skeleton, though it speaks for a link.
FAINTEST = 0.12
#: A path counts a voxel as weaker by this power of how much dimmer it is than the sure fibres.
DIM = 0.7
#: Skeleton that is less likely than this to be fibre is no candidate.
HOPELESS = 0.12
#: The least probability of a link in each of two rounds. The sure ones come first, so that the
#: doubtful are judged between long fibres and whole trees.
SURE, DOUBTFUL = 0.7, 0.45
#: A tree that cannot be a neuron by itself needs far less.
ORPHAN = 0.05
#: A body is taken for a soma, and a crossing is parted, from these probabilities on.
SOMA = 0.42
CROSSING = 0.4
#: A tree loses this many doubtful limbs at most.
LIMBS = 4
_LIMB_CHANCE = 0.25


class Question(NamedTuple):
    """Which of some things are real: the `links` or `bodies` if given, or else the nodes."""

    name: str
    features: np.ndarray
    graph: Graph
    links: linking.Links | None = None
    bodies: list[Body] | None = None
    crossed: linking.Links | None = None


class Candidates(NamedTuple):
    """A forest, and (N, 7) links that it lacks: x, y, z of each end, and the probability.

    The `rejected` links would join two trees, and those that were `opened` would close a loop.
    """

    graph: Graph
    rejected: np.ndarray
    opened: np.ndarray


Steps = Generator[Question, np.ndarray, Candidates]


def find_candidates(evidence: Evidence, imaging: Imaging, scorer: Scorer) -> Candidates:
    """Take all the `steps`, with `scorer` answering."""
    asking = steps(evidence, imaging)
    try:
        question = next(asking)
        while True:
            question = asking.send(scorer(question.name, question.features))
    except StopIteration as end:
        return end.value


def steps(evidence: Evidence, imaging: Imaging) -> Steps:
    """The questions, which have the same names in the same order for any evidence."""
    graph, opened = _skeleton(evidence.crest, imaging.z_ratio)
    usual = Usual.of(graph, imaging.thresholded)
    graph.nodes["strength"] *= usual.gain
    graph.nodes["fibre"] = graph.nodes["strength"]
    graph = pruned(graph, HOPELESS, branch=0.3, tree=0.6)
    graph.nodes["fibre"] = yield Question("skeleton", node_features(graph, usual), graph)
    graph = pruned(graph, HOPELESS, branch=0.6, tree=1.0).without_stubs()

    bodies = find_bodies(evidence, imaging.z_ratio)
    chances = yield Question("somas", body_features(bodies, graph, usual), graph, bodies=bodies)
    bodies = [body for body, chance in zip(bodies, chances, strict=True) if chance >= SOMA]
    graph = plant_somas(graph, bodies, chances[chances >= SOMA])

    crest = linking.Crest(as_nodes(evidence.crest), usual.gain)
    graph, rejected = yield from _connect(graph, bodies, crest, usual, imaging.shape)
    graph = with_one_soma_a_tree(graph)

    chances = yield Question("forest", node_features(graph, usual), graph)
    nodes = graph.nodes
    nodes["fibre"] = np.where(nodes["soma"], nodes["fibre"], chances)
    for _ in range(LIMBS):
        limbs = junctions.doubtful_limbs(graph)
        if not limbs.any():
            break
        rejected.append(Joints(graph.edges[limbs], np.full(limbs.sum(), _LIMB_CHANCE)))
        graph = graph.without(limbs)
    ends, chances = map(np.concatenate, zip(*rejected, strict=True))
    gaps = np.column_stack([nodes["xyz"][ends].reshape(-1, 6), chances])
    return Candidates(graph, gaps, opened)


def _connect(
    graph: Graph,
    bodies: list[Body],
    crest: linking.Crest,
    usual: Usual,
    shape: tuple[int, ...] | None,
) -> Generator[Question, np.ndarray, tuple[Graph, list[Joints]]]:
    """Bridge gaps, and part crossings. Also returns the last links that were weighed."""
    links = linking.offer_links(graph, bodies)
    features = linking.link_features(graph, links, crest, usual)
    chances = yield Question("gaps", features, graph, links)
    chances = np.where(linking.stems(graph, links), np.maximum(chances, SURE), chances)
    graph = linking.take_links(graph, links, chances, SURE, crest)

    links, crossed = junctions.offer_crossings(graph)
    features = junctions.crossing_features(graph, links, crossed, usual)
    chances = yield Question("crossings", features, graph, links, crossed=crossed)
    graph, parted = junctions.part_crossings(graph, links, chances, CROSSING, crest)

    links = linking.offer_links(graph, bodies)
    features = linking.link_features(graph, links, crest, usual)
    chances = yield Question("last_gaps", features, graph, links)
    gaps = Joints(np.column_stack([links.start.node, links.end.node]), chances)
    graph = linking.take_links(graph, links, chances, 0.5, crest)
    graph = junctions.with_strays(graph, parted, junctions.has_origin(graph, shape))
    least = np.where(junctions.stands_alone(graph, shape)[gaps.edges].all(1), DOUBTFUL, ORPHAN)
    free = graph.degree[links.start.node] < 2
    chances = linking.pooled(graph, links, chances * free)
    return linking.take_links(graph, links, chances, least, crest), [gaps, parted]


def _skeleton(crest: np.ndarray, z_ratio: float) -> tuple[Graph, np.ndarray]:
    crest = crest[crest["strength"] >= FAINTEST]
    contrast = log_contrast(crest["contrast"])
    # Of two ways that the network is as sure of, a path takes the brighter.
    dimness = np.clip(sure_fibres(contrast, crest["strength"], contrast) - contrast, 0, 1.5)
    strength = crest["strength"] * np.exp(-DIM * dimness)
    rows, parent, opened = skeletonise(crest["zyx"], strength, z_ratio)
    # A loop is opened at its weakest link, so that link is at most as likely right as wrong.
    opened = opened[:, [2, 1, 0, 5, 4, 3, 6]] * (1, 1, 1, 1, 1, 1, 0.5)
    edges = np.column_stack([np.arange(len(rows)), parent])[parent >= 0]
    # A slice is thicker than a pixel, but so is the blur: a z step counts for less than it is.
    scale = np.array([1, 1, np.clip(z_ratio, 1, 4) ** 0.5])
    return Graph(as_nodes(crest[rows]), edges, np.ones(len(edges)), scale).without_stubs(), opened
