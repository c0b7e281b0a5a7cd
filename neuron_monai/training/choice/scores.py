"""How well a trace follows an annotation in the part of its stack that was left out."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from neuron_monai.morphology import Tree
from neuron_monai.morphology.comparison import TOLERANCE
from neuron_monai.morphology.subdivision import subdivide
from neuron_monai.training.data.annotation import Annotation

#: The mean gain that counts, with the best part's left aside; and that of a part with no others.
LEAST_GAIN, LEAST_LONE_GAIN = 0.01, 0.05
#: Traced cable beyond this many times the gold that it covers is spurs, and counts as wrong.
_SLACK = 1.25
_RIVALS = 5


def left_out_f1(traced: Tree, annotation: Annotation) -> float:
    """`tree_f1` in the part that was left out, of a trace of the whole stack.

    Each gold neuron counts as found only by the one traced tree that follows it best. Other trees
    count as wrong if the labels are complete, or where they run along deleted cable.
    """
    gold, cut = annotation.gold, annotation.cut
    if not (traced.length and gold.length):
        return 0.0
    traced = subdivide(traced, 1.0)
    ours, theirs = traced.tree_index, gold.tree_index
    our_cable, their_cable = traced.edge_lengths, gold.edge_lengths
    away, nearest = KDTree(gold.xyz).query(traced.xyz)
    on = away <= TOLERANCE
    chosen, found = np.zeros(len(traced), bool), np.zeros(len(gold), bool)
    for neuron in np.unique(theirs[nearest[on]]):
        rows, along = theirs == neuron, on & (theirs[nearest] == neuron)
        shared, best = np.bincount(ours, our_cable * along), (-1.0, chosen, found[rows])
        for rival in np.argsort(-shared)[: min(_RIVALS, np.count_nonzero(shared))]:
            tree = ours == rival
            near = KDTree(traced.xyz[tree]).query(gold.xyz[rows])[0] <= TOLERANCE
            lengths = their_cable[rows][near].sum(), their_cable[rows].sum()
            score = _f1(shared[rival], our_cable[tree].sum(), *lengths)
            best = max(best, (score, tree, near), key=lambda each: each[0])
        chosen, found[rows] = chosen | best[1], best[2]
    counted = chosen | ~on & (annotation.complete | annotation.rejects(traced.xyz))
    our_cable = our_cable * (counted & cut.leaves_out(traced.xyz))
    their_cable = their_cable * cut.leaves_out(gold.xyz)
    return _f1(our_cable[on].sum(), our_cable.sum(), their_cable[found].sum(), their_cable.sum())


def _f1(right: float, traced: float, found: float, gold: float) -> float:
    precision, recall = min(right, _SLACK * found) / max(traced, 1e-9), found / max(gold, 1e-9)
    return float(2 * precision * recall / max(precision + recall, 1e-9))


def beats(scores: Sequence[float], others: Sequence[float]) -> bool:
    """Whether the scores of some parts are better than `others` by more than chance would give.

    Any change of weights flips a few joints, and one joint can move a part's score a long way. So
    the part that gained most has no say, unless it is the only one.
    """
    gains = np.sort(np.subtract(scores, others))
    return bool(gains[:-1].mean() > LEAST_GAIN if len(gains) > 1 else gains[0] > LEAST_LONE_GAIN)
