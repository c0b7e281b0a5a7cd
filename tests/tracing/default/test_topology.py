"""The tracer alone, on evidence whose right tree is known."""

import itertools

import numpy as np
import pytest

from neuron_monai.morphology import Tree
from neuron_monai.morphology.comparison import compare_trees
from neuron_monai.tracing import trace_maps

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


def test_a_fork_that_has_lost_its_stem_joins_the_fibre_that_it_points_at():
    tree = traced(0.9 * (ridge((10, 10), (190, 10)) + ridge((60, 85), (100, 19), (140, 85))))
    assert (len(tree.roots), len(tree.tips)) == (1, 4)


def test_a_weak_stretch_longer_than_any_gap_does_not_cut_a_neuron():
    tree = traced(ridge((10, 40), (190, 50)) * np.clip(0.07 * abs(X - 100) - 0.8, 0.2, 0.9))
    assert len(tree.roots) == 1
    assert tree.length == pytest.approx(180, abs=6)


def test_a_long_limb_that_is_doubtful_all_through_is_no_part_of_the_neuron():
    limb = ridge((30, 10), (30, 85), (190, 85), (190, 40), (60, 40))
    trunk = ridge((10, 10), (190, 10))
    tree = traced(np.maximum(0.95 * trunk, 0.55 * limb), 1.5 * np.maximum(trunk, limb)).split()
    truth = Tree.build([(10, 10, 6), (190, 10, 6)], [-1, 0])
    assert max(compare_trees(part, truth)["f1"] for part in tree) > 0.95


def test_in_a_thresholded_stack_dots_are_joined_across_longer_gaps():
    dashes = ridge((10, 40), (90, 40)) + ridge((108, 49), (190, 49))
    assert [len(traced(0.9 * dashes, thresholded=flag).roots) for flag in (False, True)] == [2, 1]
