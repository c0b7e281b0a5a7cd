import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import neuron_monai as nm
from neuron_monai.morphology import SOMA
from neuron_monai.synthesis import PRESETS, training_crop
from neuron_monai.synthesis.grafts import graft
from neuron_monai.synthesis.preparations import KINDS

SHAPE = (24, 80, 96)


def along(made):
    return made.image[tuple(made.tree.xyz.round().astype(int).T[::-1])] - np.median(made.image)


@pytest.mark.parametrize("preset", PRESETS)
def test_the_tree_lies_on_its_fibres_and_the_seed_decides_both(preset):
    made, again, other = (nm.simulate(SHAPE, seed, preset) for seed in (0, 0, 1))
    assert made.image.shape == SHAPE
    assert np.median(along(made)) > 3 * np.median(np.abs(made.image - np.median(made.image)))
    assert np.array_equal(made.image, again.image)
    assert not np.array_equal(made.image, other.image)


def test_a_brain_stack_has_16_bits_and_a_soma_far_brighter_than_its_axons():
    made = nm.simulate((32, 160, 160), 0, "brain")
    assert made.image.dtype == np.uint16
    assert made.tree.type[made.tree.roots].tolist() == [SOMA]
    assert along(made)[made.tree.roots[0]] > 40 * np.median(along(made))


@given(st.integers(0, 2**31))
def test_any_training_crop_is_finite_with_labels_from_0_to_1(seed):
    crop = training_crop(np.random.default_rng(seed), (16, 24, 32))
    assert (crop.image.shape, crop.labels.shape) == ((16, 24, 32), (3, 16, 24, 32))
    assert np.isfinite(crop.image).all()
    assert 0 <= crop.labels.min() <= crop.labels.max() <= 1


def test_the_command_writes_pairs_and_replaces_none_unasked(cli, tmp_path):
    options = ("simulate", "-o", tmp_path, "--size", "64,48,16", "--count", 2)
    assert cli(*options).exit_code == 0
    stack = nm.read_stack(tmp_path / "confocal_1.tif")
    assert (stack.data.shape, stack.z_ratio) == ((16, 48, 64), 2)
    assert nm.read_swc(tmp_path / "confocal_1.swc").length > 20
    again = cli(*options)
    assert (again.exit_code, "--overwrite" in again.stderr) == (2, True)


def test_a_grafted_fibre_is_bright_on_its_label_and_leaves_the_rest_alone():
    image = np.random.default_rng(0).normal(0, 0.12, (24, 48, 48)).astype(np.float32)
    grafted, labels = graft(np.random.default_rng(1), image, contrast=12, z_ratio=1.5)
    assert (grafted - image)[labels[1] > 0.8].mean() > 0.3
    assert np.median(np.abs(grafted - image)) < 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_crop_is_brighter_on_its_centrelines(kind):
    crops = [training_crop(np.random.default_rng(i), (16, 32, 32), mix={kind: 1}) for i in range(8)]
    image, on = np.stack([c.image for c in crops]), np.stack([c.labels[1] > 0.8 for c in crops])
    assert np.isfinite(image).all()
    assert image[on].mean() > image[~on].mean() + 0.1


def test_a_mix_that_does_not_add_up_is_refused():
    with pytest.raises(nm.NeuronError, match="add up to 1"):
        training_crop(np.random.default_rng(0), mix={"noisy": 0.5})
