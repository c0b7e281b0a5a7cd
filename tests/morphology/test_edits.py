"""Edits of a forest, on shapes whose answer is known and on random ones."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neuron_monai import NeuronError, Tree
from neuron_monai.morphology import (
    flip_y,
    keep_trees,
    measure_branches,
    prune_twigs,
    reroot,
    resample,
    split_trees,
    with_type,
)

SEEDS = st.integers(0, 10_000)


def line(start, stop, soma=False):
    return Tree.build([start, stop], [-1, 0], 1, [1 if soma else 3, 3])


def edges(tree):
    """The confidence of each edge, by its two ends."""
    ends = zip(map(tuple, tree.xyz), map(tuple, tree.xyz[tree.parent]), strict=True)
    rows = zip(ends, tree.confidence, tree.parent, strict=True)
    return {frozenset(pair): sure for pair, sure, parent in rows if parent >= 0}


@pytest.fixture
def spiny():
    """A shaft from x = 0 to 40, with spines of 3 that outreach its two ends."""
    feet = [1, 3, 12, 20, 37, 38]
    shaft, heads = [[x, 0, 0] for x in range(41)], [[x, 3 * (-1) ** x, 0] for x in feet]
    return Tree.build(shaft + heads, [*range(-1, 40), *feet])


@pytest.fixture
def three():
    """Trees of 10, 30 and 20; the first two are linked, and the last has a likely miss."""
    forest = Tree.concatenate(
        [
            line([0, 0, 0], [0, 0, 10], True),
            line([0, 50, 0], [30, 50, 0]),
            line([99] * 3, [79, 99, 99]),
        ]
    )
    links = [[0, 0, 10, 0, 50, 0, 0.4], [79, 99, 99, 40, 99, 99, 0.3]]
    return replace(forest, rejected=np.array(links), confidence=np.array([1, 0.1, 1, 0.3, 1, 0.2]))


@pytest.mark.parametrize("root", range(47))
def test_pruning_spines_leaves_the_whole_shaft_wherever_the_root_was(spiny, root):
    shaft = prune_twigs(spiny.rerooted(root), 4)
    assert shaft.length == 40 and not shaft.xyz[:, 1].any()
    # A root on the shaft stays; one on a spine goes to the nearer end.
    expected = root if root <= 40 else 40 * (spiny.xyz[root, 0] > 20)
    assert shaft.xyz[shaft.roots, 0].tolist() == [expected]


def test_a_shafts_short_end_is_preferred_to_a_long_slanting_spine():
    tree = Tree.build([[0, 0, 0], [30, 0, 0], [31, 0, 0], [32, 3, 0]], [-1, 0, 1, 1])
    assert prune_twigs(tree, 4).length == 31


def test_a_root_on_a_pruned_spine_does_not_move_to_a_spine_that_stays():
    xyz = [[18, 2, 0], [18, 0, 0], [0, 0, 0], [20, 0, 0], [20, 6, 0], [50, 0, 0]]
    pruned = prune_twigs(Tree.build(xyz, [-1, 0, 1, 1, 3, 3]), 4)
    assert pruned.xyz[pruned.roots].tolist() == [[0, 0, 0]]


def test_a_forked_spine_goes_whole_and_a_long_branch_stays():
    xyz = [[0, 0, 0], [20, 0, 0], [40, 0, 0], [20, 2, 0], [19, 3, 0], [21, 3, 0], [20, -9, 0]]
    pruned = prune_twigs(Tree.build(xyz, [-1, 0, 1, 1, 3, 3, 1]), 4)
    assert pruned.length == 49 and len(pruned.tips) == 3


def test_a_soma_is_never_pruned_and_takes_the_root_from_a_twig():
    xyz = [[10, 2, 0], [10, 0, 0], [30, 0, 0], [0, 0, 0], [-6, 0, 0], [90, 0, 0], [92, 0, 0]]
    tree = Tree.build(xyz, [-1, 0, 1, 1, 3, -1, 5], [1, 1, 1, 5, 1, 1, 1], [3, 3, 3, 1, 3, 3, 3])
    pruned = prune_twigs(tree, 3)
    assert pruned.length == 30 and pruned.type[pruned.roots].tolist() == [1]
    assert prune_twigs(tree, 1000).type.tolist() == [1]


def test_lengths_are_micrometres_when_the_voxel_size_is_known(spiny, three):
    assert len(prune_twigs(replace(spiny, spacing=(1, 5, 5)), 4)) == len(spiny)
    assert len(prune_twigs(replace(spiny, spacing=(1, 0.1, 0.1)), 0.4)) == 41
    assert keep_trees(replace(three, spacing=(5, 1, 1)), 1).length == 10


@given(seed=SEEDS, length=st.floats(0.5, 12))
def test_pruning_leaves_no_twig_and_cuts_no_tree_in_two(random_forest, seed, length):
    tree = random_forest(seed)
    pruned = prune_twigs(tree, length)
    assert edges(pruned).items() <= edges(tree).items()
    assert len(pruned.roots) <= len(tree.roots)
    assert (pruned.type == 1).sum() == (tree.type == 1).sum()
    forks = set(map(tuple, pruned.xyz[pruned.branch_points]))
    for row in measure_branches(pruned):
        if row["terminal"] and (row["start_x"], row["start_y"], row["start_z"]) in forks:
            assert row["length"] >= length


def test_keeping_trees_keeps_their_order_confidence_and_links(three):
    two = keep_trees(three, 2)
    assert two.edge_lengths.tolist() == [0, 30, 0, 20]
    assert two.confidence.tolist() == [1, 0.3, 1, 0.2]
    assert two.rejected.tolist() == [[0, 50, 0, 0, 0, 10, 0.4], three.rejected[1].tolist()]
    somas = keep_trees(three, "somas")
    assert somas.length == 10 and somas.rejected[:, 6].tolist() == [0.4]
    assert len(keep_trees(three, 99)) == 6


def test_each_part_of_a_split_has_the_links_that_touch_it(three):
    parts = split_trees(three)
    assert [part.length for part in parts] == [10, 30, 20]
    assert [part.rejected[:, :3].tolist() for part in parts] == [
        [[0, 0, 10]],
        [[0, 50, 0]],
        [[79, 99, 99]],
    ]


@given(seed=SEEDS)
def test_splitting_and_rerooting_keep_every_edge_with_its_confidence(random_forest, seed):
    tree = random_forest(seed)
    assert edges(Tree.concatenate(split_trees(tree))) == edges(tree)
    turned = reroot(tree, tree.xyz[7] + 1e-3)
    assert turned.parent[7] == -1 and edges(turned) == edges(tree)
    back = reroot(turned, "soma")
    assert (back.parent[back.type == 1] == -1).all() and edges(back) == edges(tree)


def test_a_type_spares_the_soma(three):
    assert with_type(three, "axon").type.tolist() == [1, 2, 2, 2, 2, 2]


def test_flipping_y_mirrors_rows_of_voxels_in_either_unit(three):
    flipped = flip_y(three, 100)
    assert flipped.xyz[:, 1].tolist() == [99, 99, 49, 49, 0, 0]
    assert flipped.rejected[0].tolist() == [0, 99, 10, 0, 49, 0, 0.4]
    assert flip_y(replace(three, units="um", spacing=(3, 2, 1)), 100).xyz[0, 1] == 198


def test_resampling_spaces_nodes_evenly_and_keeps_the_worst_confidence():
    xyz = [[x, 0, 0] for x in (0, 1, 2, 4, 9, 12)]
    tree = Tree.build(xyz, range(-1, 5), [0, 1, 2, 4, 9, 12])
    even = resample(replace(tree, confidence=np.array([1, 0.9, 0.2, 0.8, 0.7, 0.95])), 4)
    assert even.xyz[:, 0] == pytest.approx([0, 4, 8, 12]) == even.radius
    assert even.confidence.tolist() == [1, 0.2, 0.7, 0.7]


@given(seed=SEEDS, step=st.floats(0.05, 9))
def test_resampling_keeps_forks_tips_and_somas(random_forest, seed, step):
    tree = random_forest(seed)
    even = resample(tree, step)
    for part in ("tips", "branch_points", "roots"):
        before, after = (set(map(tuple, t.xyz[getattr(t, part)])) for t in (tree, even))
        assert before == after
    assert even.edge_lengths[even.type[even.parent] != 1].max() <= step * (1 + 1e-6)
    assert even.confidence.min() == tree.confidence.min()
    assert resample(tree, 0.02).length == pytest.approx(tree.length, rel=0.01)


@pytest.mark.parametrize(
    ("edit", "value"),
    [
        (keep_trees, 0),
        (keep_trees, "all"),
        (prune_twigs, -1),
        (prune_twigs, np.nan),
        (resample, 0),
        (resample, 1e-9),
        (with_type, "glia"),
        (reroot, (1, 2)),
        (flip_y, 0),
    ],
)
def test_a_value_that_makes_no_sense_is_refused(three, edit, value):
    with pytest.raises(NeuronError):
        edit(three, value)
