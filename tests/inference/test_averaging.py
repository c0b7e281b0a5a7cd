import numpy as np
import pytest
import torch

from neuron_monai.errors import NeuronError
from neuron_monai.inference.averaging import averaged
from neuron_monai.networks.waveunet import WaveUNet
from neuron_monai.transforms import TiledInferer

KINDS = [np.asarray, torch.from_numpy]
SIGNS = [(z, y, x) for z in (1, -1) for y in (1, -1) for x in (1, -1)]


def lopsided(image):
    """Moves everything by 1 in z, 2 in y and 3 in x, and gives it a channel."""
    moved = np.roll(np.asarray(image), (1, 2, 3), (0, 1, 2))[None]
    return moved if isinstance(image, np.ndarray) else torch.from_numpy(moved)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("count", [1, 2, 4, 8, 16])
def test_a_point_is_spread_evenly_over_the_images_of_a_lopsided_prediction(kind, count):
    image, expected = np.zeros((2, 5, 9, 11), np.float32)
    image[2, 4, 5] = 1
    moves = [(z, y * a, x * b) for a, b in ((2, 3), (3, 2)) for z, y, x in SIGNS]
    expected[tuple((np.array(moves[:count]) + np.array([2, 4, 5])).T)] = 1 / count
    np.testing.assert_array_equal(averaged(lopsided, count)(kind(image))[0], expected)


@pytest.mark.parametrize("kind", KINDS)
def test_padding_is_taken_off_again_and_the_image_is_left_alone(kind):
    image = np.random.default_rng(0).random((3, 5, 7), np.float32)
    given = kind(image.copy())
    np.testing.assert_allclose(averaged(lambda x: x, 16, (4, 4, 4))(given), image, rtol=1e-6)
    np.testing.assert_array_equal(given, image)


@pytest.fixture
def network():
    torch.manual_seed(0)
    network = WaveUNet(channels=[4])
    with torch.no_grad():
        network.head.scores.weight *= 30
        for _ in range(30):
            network(torch.rand(1, 1, 4, 8, 8))
        yield network.eval()


def test_the_inferer_averages_probabilities_so_that_a_turned_stack_gives_the_turned_map(network):
    image = torch.rand(1, 1, 4, 8, 12)

    def turned(x):
        return x.rot90(1, (3, 4)).flip(2)

    for count, same in ((1, False), (16, True)):
        maps = [TiledInferer(orientations=count)(x, network) for x in (image, turned(image))]
        assert torch.allclose(turned(maps[0]).sigmoid(), maps[1].sigmoid(), atol=1e-5) == same
    both = (network(image).sigmoid() + network(image.flip(4)).flip(4).sigmoid()) / 2
    torch.testing.assert_close(TiledInferer(orientations=2)(image, network).sigmoid(), both)


def test_averaged_tiles_leave_no_seam_in_a_stack_of_odd_size(network):
    image = torch.rand(1, 1, 3, 5, 41)
    whole, tiled = (TiledInferer((8, 8, x), 2)(image, network).sigmoid() for x in (64, 8))
    torch.testing.assert_close(tiled, whole)


@pytest.mark.parametrize("count", [0, 3, True, "16"])
def test_a_count_that_is_no_group_is_refused(count):
    with pytest.raises(NeuronError, match="1, 2, 4, 8, 16"):
        TiledInferer(orientations=count)
