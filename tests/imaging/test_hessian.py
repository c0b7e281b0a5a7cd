import numpy as np
import pytest

from neuron_monai.imaging.hessian import REACH, enhance, long_parts

Z, Y, X = np.mgrid[-20:21, -20:21, -20:21]


def glow(squared, sigma=1.5, level=0.8):
    return (level * np.exp(-squared / (2 * sigma**2))).astype(np.float32)


@pytest.mark.parametrize("squared", [Z**2 + Y**2, Z**2 + (X - Y) ** 2 / 2, X**2 + Y**2])
@pytest.mark.parametrize(("sigma", "level"), [(1.2, 0.6), (4, 1.0)])
def test_a_fibre_of_any_direction_and_thickness_stands_out(squared, sigma, level):
    response = enhance(glow(squared, sigma, level), 2.0)
    assert response[20, 20, 20] > 0.7
    assert response[squared > 12**2].max() < 0.05


@pytest.mark.parametrize("squared", [Z**2, Z**2 + Y**2 + X**2])
def test_a_sheet_and_a_dot_do_not(squared):
    assert enhance(glow(squared), 2.0)[20, 20, 20] < 0.2


def test_a_soma_is_filled():
    squared = (2 * Z) ** 2 + Y**2 + X**2
    assert enhance(2.0 * (squared < 12**2), 2.0)[squared < 10**2].min() == 1


def test_a_block_with_its_margin_gives_the_answer_of_the_whole():
    rng = np.random.default_rng(0)
    image = np.kron(rng.random((2, 3, 12)) ** 3 * 3, np.ones((12, 9, 9)))
    image += rng.normal(0, 0.1, image.shape)
    whole = enhance(image)
    assert whole.dtype == np.float32 and whole.min() >= 0 and whole.max() <= 1
    np.testing.assert_allclose(
        enhance(image[..., : 40 + REACH])[..., :40], whole[..., :40], atol=1e-5
    )


def test_noise_has_no_long_part_and_a_line_is_one():
    mask = enhance(np.random.default_rng(0).normal(0, 0.12, (24, 48, 48))) > 0.25
    assert not long_parts(mask).any()
    mask[5, 5] = True
    assert long_parts(mask)[5, 5].all()
