import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neuron_monai.morphology import Tree


@st.composite
def forests(draw):
    """Random forests whose nodes stand in any order."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    count = draw(st.integers(1, 40))
    tree = Tree.build(rng.uniform(0, 50, (count, 3)), [rng.integers(-1, i) for i in range(count)])
    return tree.take(rng.permutation(count))


def test_a_fork_has_three_tips_and_one_branch_point():
    tree = Tree.build([(0, 0, 0), (0, 5, 0), (3, 9, 0), (-3, 9, 0)], [-1, 0, 1, 1])
    assert (tree.tips.tolist(), tree.branch_points.tolist(), tree.length) == ([0, 2, 3], [1], 15)


@given(forests())
def test_sorting_puts_parents_first_and_keeps_the_cable(tree):
    ordered = tree.sorted()
    assert (ordered.parent < np.arange(len(tree))).all()
    assert ordered.length == pytest.approx(tree.length)


@given(forests(), st.integers(0, 39))
def test_another_root_changes_neither_cable_nor_tips(tree, node):
    turned = tree.rerooted(node % len(tree))
    assert node % len(tree) in turned.roots
    assert len(turned.roots) == len(tree.roots)
    assert turned.tips.tolist() == tree.tips.tolist()
    assert turned.length == pytest.approx(tree.length)


@given(forests())
def test_a_forest_is_the_sum_of_its_trees(tree):
    parts = tree.split()
    assert [len(part.roots) for part in parts] == [1] * len(tree.roots)
    assert Tree.concatenate(parts).length == pytest.approx(tree.length)
