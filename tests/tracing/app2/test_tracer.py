import numpy as np
import pytest
from scipy import ndimage

from neuron_monai.imaging.labels import tree_to_labels
from neuron_monai.morphology import SOMA, Tree
from neuron_monai.morphology.comparison import compare_trees
from neuron_monai.tracing.app2.marching import grey_distance, label_pieces, voxels_above
from neuron_monai.tracing.app2.tracer import automatic_threshold, trace_app2, trace_app2_on_map

SHAPE = (20, 64, 96)
LINE = Tree.build([[8, 32, 10], [88, 32, 10]], [-1, 0], 2.0)
Y = Tree.build([[8, 32, 10], [45, 32, 10], [85, 10, 6], [85, 55, 14]], [-1, 0, 1, 1], 2.0)


def draw(tree):
    return tree_to_labels(tree, SHAPE, soft=True)[0]


def stack(tree):
    return (200 * ndimage.gaussian_filter(draw(tree), 0.6)).astype(np.uint8)


def test_a_y_shaped_tube_gives_one_tree_with_three_tips():
    tree = trace_app2(stack(Y))
    assert (len(tree.roots), len(tree.tips)) == (1, 3)
    assert compare_trees(tree, Y, tolerance=2)["f1"] > 0.97
    assert (tree.parent < np.arange(len(tree))).all()
    assert np.median(tree.radius) == pytest.approx(2.5, abs=1)


def test_a_stack_saved_as_16_bits_gives_the_same_tree():
    image = stack(Y)
    assert np.allclose(trace_app2(image.astype(np.uint16) * 64 + 100).xyz, trace_app2(image).xyz)


def test_the_automatic_threshold_is_half_a_deviation_above_the_mean():
    image = np.random.default_rng(0).normal(100, 30, SHAPE)
    assert automatic_threshold(image) == pytest.approx(image.mean() + image.std() / 2)
    assert automatic_threshold(image, 0.9) < automatic_threshold(image, 0.1)


def test_pieces_are_those_that_scipy_finds():
    mask = np.random.default_rng(0).random((9, 13, 17)) < 0.08
    piece, _ = label_pieces(voxels_above(mask, 0)[0])
    assert (piece + 1 == ndimage.label(mask, np.ones((3, 3, 3)))[0][mask]).all()


def test_grey_distance_sums_the_brightness_on_the_way_out():
    voxels, values = voxels_above(np.pad(np.full((7, 7, 7), 3.0), 1), 0)
    assert grey_distance(voxels, values, label_pieces(voxels)[1], 1.0).max() == 4 * 3


@pytest.mark.parametrize(("gap", "length"), [(1, 80), (6, 52)])
def test_on_a_stack_only_one_dark_voxel_is_crossed(gap, length):
    image = stack(LINE)
    image[:, :, 60 : 60 + gap] = 0
    assert trace_app2(image, root=(8, 32, 10)).length == pytest.approx(length, abs=6)


def test_on_a_map_a_six_voxel_gap_is_bridged():
    chance = draw(LINE)
    chance[:, :, 60:66] = 0
    assert compare_trees(trace_app2_on_map(chance, chance), LINE)["connections"] == 1


def test_on_a_map_a_bright_punctum_does_not_take_the_seed():
    punctum = draw(Tree.build([[48, 6, 10]], [-1], 5.0))
    tree = trace_app2_on_map(0.4 * draw(LINE) + 3 * punctum, 0.8 * draw(LINE) + punctum)
    assert compare_trees(tree, LINE)["f1"] > 0.97


def mesh(top, bottom):
    """Tissue that the map takes for fibres: a comb with five times the cable of `LINE`."""
    xs = np.arange(12, 88, 5)
    xyz = [[x, y, z] for x in xs for y, z in ((top, 10), (bottom, 4 + 12 * (x % 2)))]
    return draw(
        Tree.build(xyz, [-1, 0, *(n for k in range(1, 16) for n in (2 * k - 2, 2 * k))], 1.5)
    )


def test_on_a_map_the_march_does_not_stay_in_tissue_that_touches_the_neuron():
    tissue = mesh(36, 62)
    grey, chance = (np.maximum(draw(LINE), level * tissue) for level in (0.25, 0.7))
    assert compare_trees(trace_app2_on_map(grey, chance), LINE, 5)["f1"] > 0.9
    assert trace_app2_on_map(grey, chance, sensitivity=1).length > 3 * LINE.length


def test_on_a_map_a_larger_piece_of_tissue_does_not_take_the_neurons_place():
    neuron, tissue = Tree.build([[8, 4, 10], [88, 4, 10]], [-1, 0], 1.2), mesh(26, 62)
    grey, chance = (np.maximum(draw(neuron), level * tissue) for level in (0.25, 0.8))
    assert compare_trees(trace_app2_on_map(grey, chance), neuron)["f1"] > 0.95


def test_on_a_map_a_faint_stretch_stays_for_the_sure_cable_beyond_it():
    chance = draw(LINE)
    chance[:, :, 50:62] *= 0.5
    assert compare_trees(trace_app2_on_map(chance, chance), LINE)["f1"] > 0.97


def test_on_a_map_a_dim_branch_well_above_the_noise_stays_beside_a_bright_trunk():
    grey = np.maximum(0.7 * draw(Y), 6 * draw(Y.take(np.arange(3))))
    assert compare_trees(trace_app2_on_map(grey, 0.9 * draw(Y)), Y)["f1"] > 0.97


def test_on_a_map_the_root_stays_even_on_faint_cable():
    chance = draw(LINE)
    chance[:, :, :24] *= 0.5
    assert trace_app2_on_map(chance, chance, root=(8, 32, 10)).xyz[0, 0] == pytest.approx(8, abs=1)


def test_the_root_picks_the_neuron():
    other = Tree.build([[8, 10, 10], [60, 10, 10]], [-1, 0], 1.5)
    tree = trace_app2(stack(Tree.concatenate([LINE, other])), root=(8, 10, 10))
    assert compare_trees(tree, other)["f1"] > 0.97
    assert tree.xyz[0] == pytest.approx([8, 10, 10], abs=1)


def test_a_cell_body_becomes_the_root():
    cell = Tree.build([[20, 32, 10], [90, 32, 10]], [-1, 0], [9.0, 1.5], [SOMA, 3])
    tree = trace_app2(stack(cell))
    assert tree.type[0] == SOMA
    assert tree.xyz[0] == pytest.approx([20, 32, 10], abs=2)


@pytest.mark.parametrize("value", [0, 0.3])
def test_a_blank_stack_gives_no_tree(value):
    blank = np.full(SHAPE, value, np.float32)
    assert len(trace_app2(blank)) == len(trace_app2_on_map(blank, blank)) == 0
