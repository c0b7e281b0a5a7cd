"""The tracer alone, on evidence whose right tree is known."""

import itertools

import numpy as np
import pytest

from neuron_monai.tracing import trace_maps
from neuron_monai.tracing.default.graph import NODE, Graph
from neuron_monai.tracing.default.junctions import doubtful_limbs

Z, Y, X = np.mgrid[:12, :96, :200].astype(np.float32)


def ridge(*corners):
    """A Gaussian ridge through corners given as x, y, in the middle slice."""
    found = np.zeros_like(X)
    for (ax, ay), (bx, by) in itertools.pairwise(corners):
        dx, dy = bx - ax, by - ay
        t = np.clip(((X - ax) * dx + (Y - ay) * dy) / (dx * dx + dy * dy), 0, 1)
        square = (X - ax - t * dx) ** 2 + (Y - ay - t * dy) ** 2 + (Z - 6) ** 2
        found = np.maximum(found, np.exp(-square / 3))
    return found


def traced(belief, image=None, **options):
    maps = {"foreground": belief, "centreline": belief, "soma": 0 * belief}
    return trace_maps(2 * belief if image is None else image, maps, **options)


@pytest.mark.parametrize("weak", [40, 100, 160])
def test_a_loop_is_opened_where_it_is_weakest(weak):
    loop = ridge((20, 20), (180, 20), (180, 70), (20, 70), (20, 20))
    tree = traced(0.9 * loop * np.where((abs(X - weak) < 2) & (Y > 50), 0.5, 1))
    assert len(tree.roots) == 1
    assert tree.xyz[tree.tips, :2] == pytest.approx(np.array([[weak, 70]] * 2), abs=6)


def test_the_link_at_which_a_loop_was_opened_is_kept_for_the_review():
    ring = ridge((10, 10), (60, 10), (60, 50), (10, 50), (10, 10))
    ring[:, 45:, 33:38] *= 0.8
    (link,) = traced(ring).rejected
    assert link[:6].reshape(2, 3)[:, :2] == pytest.approx(np.full((2, 2), (35, 50)), abs=5)
    assert 0.15 < link[6] < 0.5


def test_a_weak_stretch_longer_than_any_gap_does_not_cut_a_neuron():
    tree = traced(ridge((10, 40), (190, 50)) * np.clip(0.07 * abs(X - 100) - 0.8, 0.2, 0.9))
    assert len(tree.roots) == 1
    assert tree.length == pytest.approx(180, abs=6)


@pytest.mark.parametrize(
    ("contrast", "fibre", "cut"), [(1.5, 0.7, [[99, 100]]), (3.0, 0.7, []), (1.5, 0.95, [])]
)
def test_a_long_limb_is_cut_off_only_if_it_is_both_dim_and_doubtful(contrast, fibre, cut):
    nodes = np.zeros(250, NODE)
    nodes["xyz"][:, 0], nodes["contrast"], nodes["fibre"] = np.arange(250), 3.0, 0.95
    nodes["contrast"][100:], nodes["fibre"][100:] = contrast, fibre
    edges = np.arange(249)[:, None] + [0, 1]
    assert edges[doubtful_limbs(Graph(nodes, edges, np.ones(249), np.ones(3)))].tolist() == cut


def test_a_model_that_is_less_sure_of_everything_gives_the_same_tree():
    cell = np.maximum(ridge((10, 40), (190, 50)), 0.7 * ridge((100, 45), (130, 85)))
    sure, unsure = (traced(gain * cell, 2 * cell) for gain in (0.95, 0.6))
    assert len(sure.tips) == len(unsure.tips) == 3
    assert np.median(unsure.confidence) == pytest.approx(np.median(sure.confidence), abs=0.05)


@pytest.mark.parametrize(("end", "trees"), [(199, 2), (185, 1)])
def test_a_doubtful_gap_is_bridged_only_for_a_tree_that_does_not_leave_the_stack(end, trees):
    def scorer(question, features):
        return np.full(len(features), 0.1 if "gaps" in question else 0.9)

    belief = np.maximum(ridge((0, 40), (90, 40)), ridge((102, 40), (end, 40)))
    assert len(traced(belief, scorer=scorer).roots) == trees
