"""The default model and tracer, on shapes whose answer is known."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import neuron_monai as nm
from neuron_monai.morphology import SOMA, Tree
from neuron_monai.morphology.comparison import compare_trees
from neuron_monai.synthesis.microscope import Microscope
from neuron_monai.training.methods.scorer.examples import simulated_stack

SHAPE = (24, 112, 128)


def fibre(*corners, radius=1.5):
    """A chain through corners given as x, y, in the middle slice."""
    xyz = [(x, y, 12) for x, y in corners]
    return Tree.build(xyz, np.arange(len(xyz)) - 1, radius)


def imaged(*trees, levels=None):
    """16-bit, with noise of one unit; fibres have 20 units unless `levels` says otherwise."""
    rng, scope = np.random.default_rng(0), Microscope(z_ratio=1.0)
    brightness = np.repeat(levels or [20.0] * len(trees), [len(tree) for tree in trees])
    light = scope.light(rng, Tree.concatenate(trees), brightness, SHAPE)
    return (scope.record(rng, light) * 10 + 200).astype(np.uint16)


def owners(tree, *points):
    away, nearest = KDTree(tree.xyz[:, :2]).query(points)
    assert away.max() < 4
    return tree.ancestry()[0][nearest].tolist()


Y = (fibre((10, 56), (60, 56), (115, 20)), fibre((60, 56), (115, 95)))


def test_a_y_shaped_tube_gives_one_tree_with_three_tips():
    tree = nm.trace(imaged(*Y))
    assert (len(tree.roots), len(tree.tips), len(tree.branch_points)) == (1, 3, 1)
    assert tree.length == pytest.approx(sum(arm.length for arm in Y), rel=0.06)
    assert (tree.parent < np.arange(len(tree))).all()


def test_a_six_voxel_gap_is_bridged():
    tree = nm.trace(imaged(fibre((10, 40), (58, 52)), fibre((68, 54), (118, 66))))
    assert (len(tree.roots), len(tree.tips)) == (1, 2)


def test_a_ring_is_cut_once():
    turn = np.linspace(0, 2 * np.pi, 40)
    ring = fibre(*zip(64 + 35 * np.cos(turn), 56 + 35 * np.sin(turn), strict=True))
    tree = nm.trace(imaged(ring))
    assert (len(tree.roots), len(tree.tips)) == (1, 2)
    assert tree.length == pytest.approx(ring.length, rel=0.06)


@pytest.mark.parametrize("rise", [18, 50], ids=["40 degrees", "90 degrees"])
def test_two_fibres_that_cross_stay_two_fibres(rise):
    ends = [(14, 56 - rise), (114, 56 + rise), (14, 56 + rise), (114, 56 - rise)]
    a, b, c, d = owners(nm.trace(imaged(fibre(*ends[:2]), fibre(*ends[2:]))), *ends)
    assert a == b != c == d


def test_a_root_picks_its_own_neuron_and_one_far_from_all_is_refused():
    image = imaged(fibre((10, 20), (118, 24)), fibre((10, 90), (90, 86)))
    assert len(nm.trace(image).roots) == 2
    tree = nm.trace(image, root=(50, 88, 12))
    assert len(tree.roots) == 1
    assert np.linalg.norm(tree.xyz[0] - (50, 88, 12)) < 2
    assert tree.xyz[:, 1].min() > 80
    with pytest.raises(nm.NeuronError, match="no neuron passes"):
        nm.trace(image, root=(60, 55, 12))


@pytest.mark.parametrize("size", [7, 12])
def test_a_soma_fifty_times_brighter_than_its_fibres_is_one_node_and_the_root(size):
    soma = Tree.build([(64, 56, 12)], [-1], size, SOMA)
    stems = [fibre((64, 56), end) for end in ((8, 40), (120, 20), (100, 105), (30, 104))]
    tree = nm.trace(imaged(soma, *stems, levels=[1000.0] + [20.0] * 4))
    assert np.flatnonzero(tree.type == SOMA).tolist() == tree.roots.tolist() == [0]
    assert np.linalg.norm(tree.xyz[0] - soma.xyz[0]) < 3
    assert len(tree.tips) == 4


@pytest.mark.parametrize("radius", [1.0, 2.0, 3.5])
def test_radii_are_measured(radius):
    tree = nm.trace(imaged(fibre((10, 40), (118, 70), radius=radius)))
    assert np.median(tree.radius) == pytest.approx(radius, abs=0.5)


def test_a_faint_fibre_is_traced_beside_one_twenty_times_brighter():
    ends = [(10, 20), (118, 30), (10, 80), (118, 90)]
    tree = nm.trace(imaged(fibre(*ends[:2]), fibre(*ends[2:]), levels=[200.0, 10.0]))
    a, b, c, d = owners(tree, *ends)
    assert a == b != c == d


@pytest.mark.parametrize("preset", ["confocal", "noisy", "brain"])
def test_a_simulated_neuron_is_found_and_its_tissue_alone_gives_no_tree(preset):
    made = nm.simulate((32, 128, 128), 1, preset)
    size = (1, 1, made.z_ratio)
    assert compare_trees(nm.trace(made.image, voxel_size=size), made.tree)["f1"] > 0.9
    tissue = nm.simulate((32, 128, 128), 1, preset, neurons=0).image
    assert len(nm.trace(tissue, voxel_size=size)) == 0


def test_higher_sensitivity_keeps_more_cable_where_tissue_looks_like_fibres():
    images = [simulated_stack(1, index).image for index in (0, 2, 4)]
    low, usual, high = (sum(nm.trace(a, sensitivity=s).length for a in images) for s in (0, 0.5, 1))
    assert 0 < 1.05 * low < usual < high / 1.05


@pytest.mark.parametrize(
    "saved",
    [
        lambda a: a.astype(np.uint16) * 16 + 400,
        lambda a: a / np.float32(255),
        lambda a: 255 - a,
        lambda a: np.pad(a, ((0, 0), (0, 50), (0, 37))),
    ],
    ids=["16 bits", "float", "dark", "border"],
)
def test_a_stack_gives_the_same_tree_however_it_was_saved(saved):
    image = nm.simulate((32, 128, 128), 3, "noisy").image
    assert compare_trees(nm.trace(saved(image)), nm.trace(image))["f1"] > 0.99


@pytest.mark.parametrize("shape", [(2, 9, 9), (5, 300, 3), (40, 40, 40)])
def test_a_flat_stack_of_any_shape_gives_no_tree(shape):
    assert len(nm.trace(np.full(shape, 7, np.uint8))) == 0


def test_a_real_axon_is_traced(shared):
    tree = nm.trace(shared / "real" / "OP_1.tif")
    assert len(tree.roots) == 1
    assert compare_trees(tree, nm.read_swc(shared / "real" / "OP_1.swc"))["f1"] > 0.95


def test_a_real_mouse_neuron_is_rooted_in_its_soma(shared):
    tree = nm.trace(shared / "other" / "soma.tif")
    assert tree.type[0] == SOMA
    assert np.linalg.norm(tree.xyz[0] - (128, 127, 63)) < 8
    assert compare_trees(tree, nm.read_swc(shared / "other" / "soma.swc"))["recall"] > 0.85


def test_one_plane_is_traced_at_z_0():
    tree = nm.trace(imaged(*Y)[12])
    assert (len(tree.roots), len(tree.tips)) == (1, 3) and not tree.xyz[:, 2].any()


def test_a_stretch_with_no_label_is_less_sure_than_the_fibre_on_both_sides():
    tree = nm.trace(imaged(fibre((10, 40), (56, 52)), fibre((70, 55), (118, 66))))
    x = tree.xyz[:, 0]
    plain, gap = tree.confidence[np.abs(x - 63) > 15], tree.confidence[np.abs(x - 63) < 4]
    assert np.median(plain) > 0.9 and gap.max() < np.median(plain) - 0.02


@pytest.mark.parametrize(("name", "z"), [("saturated", 8), ("mask", 8), ("hollow_soma", 12)])
def test_a_soma_is_found_however_it_is_filled(shared, name, z):
    tree = nm.trace(shared / "faults" / f"{name}.tif")
    assert np.flatnonzero(tree.type == SOMA).tolist() == tree.roots.tolist() == [0]
    assert np.linalg.norm(tree.xyz[0] - (48, 48, z)) < 2
    assert tree.length == pytest.approx(191, rel=0.08)


def test_with_no_soma_the_root_is_the_end_of_the_trunk_though_a_twig_leaves_just_before_it():
    trunk = fibre((8, 56), (90, 56), radius=2.5), fibre((18, 56), (18, 44))
    twigs = fibre((90, 56), (118, 20)), fibre((90, 56), (118, 92)), fibre((80, 56), (80, 100))
    assert nm.trace(imaged(*trunk, *twigs)).xyz[0, 0] < 20
