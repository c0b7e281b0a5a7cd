import pytest
import torch
from torch import nn

from neuron_monai.inference.compress import compress
from neuron_monai.networks.blocks import double_conv
from neuron_monai.networks.ddeep3m import DDeep3M
from neuron_monai.networks.default import NeuronNet
from neuron_monai.networks.freqsnet import FreqSNet
from neuron_monai.networks.waveunet import WaveUNet


@pytest.mark.parametrize(
    "build",
    [
        NeuronNet,
        lambda: WaveUNet("DI", channels=(8, 16), packed=True),
        lambda: FreqSNet((8, 16), packed=True),
        lambda: DDeep3M((8, 16), packed=True),
    ],
)
def test_eight_bits_give_nearly_the_same_logits_and_leave_the_original(build):
    torch.manual_seed(0)
    network, x = build(), torch.rand(1, 1, 16, 32, 32)
    with torch.no_grad():
        for _ in range(20):
            network(x)
        expected = network.eval()(x)
        small = compress(network, x, prune=0)
        error = small(x) - expected
        assert 0 < error.std() < 0.2 * expected.std()
        assert torch.equal(network(x), expected)
    assert small.halo == network.halo
    assert not any(isinstance(layer, nn.BatchNorm3d) for layer in small.modules())


def test_pruning_drops_repeated_channels_at_no_cost():
    torch.manual_seed(0)
    network, x = double_conv(1, 32, 4).eval(), torch.randn(1, 1, 8, 16, 16)
    with torch.no_grad():
        for values in network[0].parameters():
            values[24:] = values[:8]
        pruned = compress(network, x, quantise=False)
        assert pruned[0].weight.shape[0] == 24
        torch.testing.assert_close(pruned(x), network(x), atol=2e-3, rtol=0)
