from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import neuron_monai as nm
from neuron_monai.inference.compress import _integer_engine, compress, compress_model
from neuron_monai.inference.model import load_model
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


@pytest.mark.parametrize(
    ("engines", "before", "during", "after"),
    [
        (["qnnpack", "none"], "none", "qnnpack", "qnnpack"),
        (["qnnpack", "onednn", "x86"], "x86", "onednn", "x86"),
    ],
    ids=["apple silicon", "x86"],
)
def test_eight_bits_take_the_engine_that_there_is(monkeypatch, engines, before, during, after):
    settings = SimpleNamespace(supported_engines=engines, engine=before)
    monkeypatch.setattr(torch.backends, "quantized", settings)
    with _integer_engine():
        assert settings.engine == during
    assert settings.engine == after


def test_with_no_engine_the_advice_is_to_leave_it_out(monkeypatch):
    settings = SimpleNamespace(supported_engines=["none"], engine="none")
    monkeypatch.setattr(torch.backends, "quantized", settings)
    with pytest.raises(nm.NeuronError, match="leave out --compress"):
        compress(double_conv(1, 8, 4), torch.rand(1, 1, 4, 4, 4))


def test_compressing_what_onnx_runtime_would_run_says_that_it_is_no_faster(make_bundle, tmp_path):
    make_bundle(tmp_path, channels=[8, 8, 8])
    model, image = load_model(tmp_path, "cpu"), np.ones((8, 8, 8), np.float32)
    exact = model.predict(image)
    with pytest.warns(nm.NeuronWarning, match="is not faster"):
        compress_model(model)
    assert 0 < np.abs(model.predict(image) - exact).max() < 0.1
