"""The tracer with the shipped weights."""

import numpy as np
import pytest
from monai.bundle import run
from scipy import ndimage

from neuron_monai import NeuronError
from neuron_monai.imaging.labels import tree_to_labels
from neuron_monai.imaging.normalise import normalise
from neuron_monai.io import read_swc, write_stack, write_swc
from neuron_monai.morphology import Tree
from neuron_monai.morphology.comparison import compare_trees
from neuron_monai.tracing.spe_dnr.tracer import trace_spe_dnr

SHAPE = (32, 64, 96)
Y = Tree.build([[8, 32, 16], [45, 32, 16], [85, 10, 10], [85, 55, 22]], [-1, 0, 1, 1], 1.8)


def draw(tree):
    return ndimage.gaussian_filter(tree_to_labels(tree, SHAPE, soft=True)[0], 0.8)


def stack(tree):
    return np.random.default_rng(0).normal(40 + 100 * draw(tree), 5).astype(np.uint8)


@pytest.mark.parametrize("on_map", [False, True])
def test_a_noisy_y_gives_one_tree_with_three_tips(on_map):
    tree = trace_spe_dnr(normalise(stack(Y)), foreground=draw(Y) if on_map else None)
    assert (len(tree.roots), len(tree.tips)) == (1, 3)
    assert compare_trees(tree, Y, tolerance=2)["f1"] > 0.93


def test_a_fibre_that_turns_along_z_is_followed():
    step = Tree.build([[4, 30, 4], [44, 30, 4], [48, 30, 27], [90, 30, 27]], [-1, 0, 1, 2], 1.8)
    tree = trace_spe_dnr(normalise(stack(step)))
    assert len(tree.roots) == 1
    assert compare_trees(tree, step, tolerance=2)["f1"] > 0.9


def test_a_thicker_tube_gets_a_larger_radius():
    tubes = [Tree.build([[5, 20, 16], [90, 40, 16]], [-1, 0], radius) for radius in (1.2, 3.5)]
    radii = [np.median(trace_spe_dnr(normalise(stack(tube))).radius) for tube in tubes]
    assert radii == pytest.approx([1.2, 3.5], abs=0.9)


def test_noise_alone_gives_no_tree():
    assert len(trace_spe_dnr(normalise(stack(Tree.empty())))) == 0


def test_a_segmentation_bundle_is_refused():
    with pytest.raises(NeuronError, match="not an SPE-DNR bundle"):
        trace_spe_dnr(draw(Y), bundle="default")


@pytest.mark.filterwarnings("ignore:parsing config_file")
def test_the_bundle_writes_the_same_tree(bundles, tmp_path):
    write_stack(tmp_path / "y.tif", stack(Y))
    config = str(bundles / "spe_dnr/configs/inference.json")
    run("inference", config_file=config, dataset_dir=str(tmp_path), output_dir=str(tmp_path))
    write_swc(trace_spe_dnr(normalise(stack(Y))), expected := tmp_path / "expected.swc")
    assert read_swc(tmp_path / "y.swc").xyz == pytest.approx(read_swc(expected).xyz, abs=1e-3)
