import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from neuron_monai.imaging import background, noise
from neuron_monai.imaging.labels import tree_to_labels
from neuron_monai.imaging.normalise import (
    Levels,
    LocalLevels,
    compress,
    expand,
    measure_levels,
    normalise,
)
from neuron_monai.imaging.resampling import binned
from neuron_monai.imaging.scale import oversampled
from neuron_monai.morphology import Tree


def noisy_line():
    image = np.random.default_rng(0).normal(100, 5, (8, 96, 128))
    image[3:5, 47:50] += 100
    return image


@given(st.floats(-1e4, 1e4))
def test_expand_undoes_compress(contrast):
    assert expand(compress(np.array([contrast]))) == pytest.approx(contrast, abs=1e-6)


def test_contrast_is_in_units_of_the_noise():
    contrast = expand(normalise(noisy_line()))
    assert contrast[3:5, 47:50].mean() == pytest.approx(20, rel=0.1)
    assert contrast[:, :30].std() == pytest.approx(1, rel=0.1)


@given(st.floats(0.01, 100), st.sampled_from([1, -1]), st.floats(0, 1000))
def test_gain_offset_and_polarity_change_nothing(gain, sign, offset):
    image = noisy_line()
    assert np.abs(normalise((sign * image + offset) * gain) - normalise(image)).max() < 1e-3


def test_flicker_between_slices_is_removed():
    image = noisy_line()
    flicker = np.arange(8)[:, None, None] % 3 * 40
    assert np.abs(normalise(image + flicker) - normalise(image)).max() < 1e-3


@pytest.mark.parametrize("order", [0, 1, 3])
def test_an_enlarged_stack_is_known_by_its_noise(order):
    image = noisy_line()
    large = ndimage.zoom(image, (1, 2, 2), order=order, mode="nearest", grid_mode=True)
    assert oversampled([large])
    assert not oversampled([image])
    assert binned(large).shape == image.shape


@pytest.mark.parametrize("z_ratio", [1, 2])
def test_a_tubes_label_has_the_tubes_volume(z_ratio):
    tube = Tree.build([(-9, 15.3, 10.2), (49, 15.3, 10.2)], [-1, 0], radius=4)
    foreground, centreline, soma = tree_to_labels(tube, (20, 32, 40), z_ratio, soft=True)
    assert foreground.sum() == pytest.approx(40 * np.pi * 16 / z_ratio, rel=0.05)
    assert np.unravel_index(centreline[..., 20].argmax(), (20, 32)) == (10, 15)
    assert not soma.any()


def test_only_a_stack_of_two_grey_values_counts_as_thresholded():
    mask = np.zeros((8, 64, 64), np.uint8)
    mask[3:5, 30:34] = 200
    counts = np.random.default_rng(0).random(mask.shape) < 0.2
    found = [measure_levels([a]).thresholded for a in (mask, 255 - mask, mask + counts)]
    assert found == [True, True, False]


@pytest.mark.parametrize("local", [False, True])
def test_the_compiled_passes_give_the_formula_and_zero_where_there_is_no_number(local):
    ramp = np.linspace(1, 4, 131)
    block = (np.random.default_rng(0).normal(9, 1, (3, 77, 131)) * ramp).astype(np.float32)
    block[1, 3:50, 4:60], block[2, 5, 5] = np.nan, 1e30
    ground = background.spread_out(background.grid(background.cell_samples(block), 2), block.shape)
    gain = background.spread_out(1 / noise.noise_grid(block, 0.5), block.shape) if local else 1
    expected = np.arcsinh(np.minimum(np.nan_to_num((block - ground) * gain) / 4, 1e6)) / 2
    levels = LocalLevels(1.0, least_share=0.5) if local else Levels(1.0)
    np.testing.assert_allclose(normalise(block, levels), expected, atol=1e-6)
