import pytest
import torch

from neuron_monai.errors import NeuronError
from neuron_monai.networks.default import NeuronNet
from neuron_monai.networks.freqsnet import FreqSNet
from neuron_monai.networks.waveunet import WaveUNet
from neuron_monai.training.methods.vcv_rl import DESCRIPTORS, VCVRL, sample_anchors


def method(channels, **options):
    torch.manual_seed(0)
    return VCVRL(channels, anchors=16, projection=16, prediction=8, **options)


def two_volumes():
    """Four voxels in two volumes, with codes 1 to 4. The neuron is 2 and 4; 4 is misclassified."""
    values = [[1.0, 2, 3, 4], [-1.0, 1, -1, -1], [0.0, 1, 0, 1]]
    return [torch.tensor(row).view(2, 1, 1, 1, 2) for row in values]


@pytest.mark.parametrize(("sampling", "share"), [("random", 0), ("hybrid", 0.5), ("hard", 1)])
def test_each_strategy_takes_its_share_of_hard_anchors(sampling, share):
    anchors = sample_anchors(torch.arange(10**5), torch.tensor([7]), 100, sampling)
    assert (anchors == 7).float().mean() == pytest.approx(share, abs=0.03)


@pytest.mark.parametrize(("descriptor", "neuron"), [("relaxed", 3), ("strict", 2)])
def test_descriptors_pool_across_volumes(descriptor, neuron):
    vcv = method(1, descriptor=descriptor)
    vcv(*two_volumes())
    assert vcv.descriptors.flatten().tolist() == [2, neuron]


@pytest.mark.parametrize(("progress", "expected"), [(0, 2), (0.5, 7), (1, 12)])
def test_descriptors_forget_their_past_as_training_goes_on(progress, expected):
    vcv, (features, *rest) = method(1), two_volumes()
    vcv(features, *rest)
    vcv.progress = progress
    vcv(features + 10, *rest)
    assert vcv.descriptors[1] == pytest.approx(expected)


@pytest.mark.parametrize("descriptor", DESCRIPTORS)
@pytest.mark.parametrize(
    "network", [NeuronNet((8, 8, 8)), WaveUNet(channels=[4]), FreqSNet((4, 4))]
)
def test_it_trains_the_first_layer_of_any_network(network, descriptor):
    network.zero_grad()
    image = torch.rand(2, 1, 8, 16, 16)
    features = network.features(image)
    vcv = method(network.feature_channels, descriptor=descriptor)
    vcv(features, network.head(features), (image > 0.9).float()).backward()
    first = next(w for name, w in network.named_parameters() if name.startswith(("down1", "body")))
    assert first.grad.abs().sum() > 0


def test_a_batch_with_no_neuron_leaves_that_pool_alone():
    vcv, (features, logits, labels) = method(1), two_volumes()
    assert vcv(features, logits, 0 * labels).isfinite()
    assert vcv.seen.tolist() == [True, False]


def test_a_misspelt_strategy_is_refused():
    with pytest.raises(NeuronError, match="hybrid"):
        VCVRL(4, sampling="hybird")
