import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neuron_monai import NeuronError
from neuron_monai.morphology import Tree
from neuron_monai.morphology.comparison import (
    compare_masks,
    compare_trees,
    distance_to_cable,
    spatial_distances,
)
from neuron_monai.morphology.subdivision import subdivide

seeds = st.integers(0, 2**31)


def path(*points):
    return Tree.build([(*point, 0) for point in points], np.arange(len(points)) - 1)


def random_tree(seed, size=12):
    rng = np.random.default_rng(seed)
    parents = [-1] + [rng.integers(node) for node in range(1, size)]
    return Tree.build(rng.uniform(0, 30, (size, 3)), parents)


@given(seeds)
def test_a_tree_agrees_with_itself_from_any_root(seed):
    tree = random_tree(seed)
    perfect = {"precision": 1, "recall": 1, "f1": 1, "esa": 0, "dsa": 0, "pds": 0, "connections": 1}
    assert compare_trees(tree.rerooted(5), tree) == pytest.approx(perfect, abs=1e-9)


@given(seeds)
def test_subdividing_keeps_the_cable(seed):
    tree = random_tree(seed)
    fine = subdivide(tree, 0.7)
    assert fine.edge_lengths.max() <= 0.7 + 1e-9
    assert fine.length == pytest.approx(tree.length)
    assert list(fine.tips) == list(tree.tips)


@given(seeds)
def test_distances_are_to_the_nearest_edge(seed):
    tree, points = random_tree(seed), np.random.default_rng(seed).uniform(-50, 80, (20, 1, 3))
    start, span = tree.xyz[1:], tree.xyz[tree.parent[1:]] - tree.xyz[1:]
    along = np.clip(((points - start) * span).sum(2) / (span**2).sum(1), 0, 1)
    expected = np.linalg.norm(points - start - along[..., None] * span, axis=2).min(1)
    assert distance_to_cable(points[:, 0], tree) == pytest.approx(expected)


@pytest.mark.parametrize(("apart", "dsa", "pds"), [(1.5, 0, 0), (2, 2, 1), (5, 5, 1)])
def test_a_point_is_far_at_two_voxels_or_more(apart, dsa, pds):
    scores = spatial_distances(path((0, 0), (10, 0)), path((0, apart), (10, apart)))
    assert scores == pytest.approx({"esa": apart, "dsa": dsa, "pds": pds})


def test_half_a_line_has_the_scores_worked_out_by_hand():
    # The gold's 21 points lie 0 (11 times) and 1 to 10 away; only that direction has far points.
    scores = compare_trees(path((0, 0), (10, 0)), path((0, 0), (20, 0)))
    assert scores == pytest.approx(
        {"esa": 55 / 42, "dsa": 6, "pds": 9 / 42}
        | {"precision": 1, "recall": 0.7, "f1": 1.4 / 1.7, "connections": 1}
    )


def test_a_break_in_the_middle_halves_the_connections_and_spares_the_length():
    broken = Tree.concatenate([path((0, 0), (49, 0)), path((51, 0), (100, 0))])
    scores = compare_trees(broken, path((0, 0), (100, 0)))
    assert scores["f1"] == 1
    assert scores["connections"] == pytest.approx(0.5, abs=0.02)


def test_a_hairpin_joined_at_the_wrong_end_loses_connections():
    gold, wrong = path((0, 0), (99, 0), (99, 9), (0, 9)), path((99, 0), (0, 0), (0, 9), (99, 9))
    scores = compare_trees(wrong, gold)
    assert scores["f1"] > 0.98
    assert scores["connections"] < 0.65


def test_an_empty_trace_finds_nothing_and_has_no_distance():
    scores = compare_trees(Tree.empty(), path((0, 0), (9, 0)))
    assert scores["f1"] == 0
    assert math.isnan(scores["esa"])


def test_masks_have_their_known_overlap():
    row = np.arange(10)
    scores = compare_masks(row < 4, 255 * (row >= 2))
    assert scores == pytest.approx({"precision": 0.5, "recall": 0.25, "dice": 1 / 3, "iou": 0.2})
    assert compare_masks(row < 0, row < 0)["dice"] == 1
    assert compare_masks(row < 0, row > 0)["precision"] == 0
    with pytest.raises(NeuronError, match="shapes"):
        compare_masks(row, row[:1])
