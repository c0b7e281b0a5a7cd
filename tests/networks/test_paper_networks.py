import pytest
import torch
from torch.nn import functional as F

from neuron_monai.errors import NeuronError
from neuron_monai.networks.blocks import Convolution, pack, unpack
from neuron_monai.networks.ddeep3m import DDeep3M
from neuron_monai.networks.freqsnet import FSM, MAFM, FourierFilter, FreqSNet
from neuron_monai.networks.losses import BalancedCEDiceLoss, BCEDiceLoss, WeightedCrossEntropy
from neuron_monai.networks.unet import UNet
from neuron_monai.networks.waveunet import ARCHITECTURES, WaveUNet

NETWORKS = {
    **{name: lambda name=name: WaveUNet(name, "db2", (4, 8)) for name in ARCHITECTURES},
    "DDc of kernel 2": lambda: WaveUNet("DDc", "db2", (4, 8), kernel=2, periodic=False),
    "no narrow": lambda: FreqSNet((4, 8), narrow=False),
    "packed": lambda: WaveUNet(channels=(4, 8), packed=True),
    "unet": lambda: UNet((4, 8), packed=True),
    "ddeep3m": lambda: DDeep3M((4, 8)),
    "freqsnet": lambda: FreqSNet((4, 8, 8)),
    "freqsnet local": lambda: FreqSNet((4, 8, 8), window=None, packed=True),
    **{
        f"no {switch}": lambda switch=switch: FreqSNet((4, 8), **{switch: False})
        for switch in ("fsra", "mafm", "fsm", "frequency", "spatial")
    },
}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def size(network):
    return sum(weight.numel() for weight in network.parameters())


@pytest.mark.parametrize("name", NETWORKS)
def test_any_size_gives_logits_of_that_size(name):
    logits = NETWORKS[name]()(torch.randn(2, 1, 5, 17, 10))
    assert logits.shape == (2, 1, 5, 17, 10)
    assert logits.sigmoid().median() < 0.2


def untrained(network, shape):
    """The weights of which some tap, or all, gets no gradient from an image of this shape."""
    # Batch norm keeps its statistics, since a batch's own cancel the gradient of a bias.
    with torch.no_grad():
        for layer in list(network.modules()):
            if isinstance(layer, torch.nn.BatchNorm3d):
                layer.momentum = None
            # Among so few channels, a ReLU that is shut by chance would hide the layer before it.
            for name, child in layer.named_children():
                if isinstance(child, torch.nn.ReLU):
                    setattr(layer, name, torch.nn.LeakyReLU())
        network(image := torch.randn(1, 1, *shape))
    network.eval()(image).square().mean().backward()

    def reaches(gradient):
        taps = gradient.abs().sum((0, 1)) if gradient.ndim == 5 else gradient.abs().sum()
        return bool((taps > 0).all() and taps.isfinite().all())

    return [name for name, w in network.named_parameters() if w.grad is None or not reaches(w.grad)]


@pytest.mark.parametrize("name", NETWORKS)
def test_every_tap_of_every_weight_gets_a_gradient(name):
    shape = (16, 16, 16)
    if isinstance(network := NETWORKS[name](), FreqSNet):
        shape = (24, 56, 56) if network.packed else (16, 28, 28)
    assert not untrained(network, shape)


def test_crops_48_wide_leave_the_deeper_dilation_of_12_untrained():
    (name,) = untrained(NETWORKS["freqsnet local"](), (24, 48, 48))
    assert name.endswith("below.1.gate.scales.2.weight")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "name", ["PU", "DDc of kernel 2", "packed", "unet", "ddeep3m", "freqsnet local"]
)
def test_the_script_and_the_head_of_the_features_give_the_same_logits(name):
    network, x = NETWORKS[name]().eval(), torch.randn(1, 1, 8, 16, 8)
    with torch.no_grad():
        features = network.features(x)
        assert features.shape[1] == network.feature_channels
        torch.testing.assert_close(network.head(features), network(x))
        torch.testing.assert_close(torch.jit.script(network)(x), network(x))


def test_the_default_sizes_are_the_papers():
    for name in ARCHITECTURES:
        if name in ("PU", "DI", "DIDn"):
            assert size(WaveUNet(name)) == 166_402
        else:
            assert size(WaveUNet(name)) == pytest.approx(204_000, rel=0.005)
    assert size(UNet()) == pytest.approx(1.4e6, rel=0.02)


def test_an_unknown_architecture_is_refused():
    with pytest.raises(NeuronError, match="DIDn"):
        WaveUNet("DID")


def test_unpacking_undoes_packing():
    x = torch.randn(2, 3, 4, 6, 2)
    assert torch.equal(unpack(pack(x)), x)


def test_a_lone_tile_gets_the_ordinary_convolution():
    layer, x = (
        Convolution(3, 5, 3, padding=(1, 2, 2), dilation=(1, 2, 2)),
        torch.randn(1, 3, 4, 6, 7),
    )
    expected = layer(x)
    with torch.no_grad():
        torch.testing.assert_close(layer(x), expected)


def test_a_fourier_filter_gives_a_frequency_the_same_gain_at_every_size():
    layer = FourierFilter(1)
    for length in (16, 40):
        wave = torch.cos(torch.arange(length) * torch.pi / 4).expand(1, 1, 3, 5, length)
        torch.testing.assert_close(layer(wave), wave * layer.gain[0, 0, 0, 0, 1], atol=1e-5, rtol=0)


def test_selection_lies_between_its_inputs_and_attention_only_dims():
    low, high = torch.rand(2, 2, 4, 4, 8, 8)
    chosen = FSM(4)(low, high)
    assert ((chosen - low) * (chosen - high) <= 1e-6).all()
    gated = MAFM(4)(low, high)
    assert ((gated >= 0) & (gated <= low)).all()


@pytest.mark.parametrize(("cell", "reaches"), [(0, True), (2, False)])
def test_only_global_pooling_lets_distant_voxels_matter(cell, reaches):
    layer, x = FSM(16, cell).eval(), torch.rand(1, 16, 2, 2, 32)
    changed = x.clone()
    changed[..., 16:] += 50
    near = [layer(skip, -x)[..., :4] for skip in (x, changed)]
    assert torch.allclose(*near) != reaches


def test_weighted_cross_entropy_is_torchs_on_two_classes():
    scores, labels = torch.randn(2, 2, 3, 4, 5), torch.rand(2, 1, 3, 4, 5) < 0.3
    expected = F.cross_entropy(scores, labels[:, 0].long(), torch.tensor([1.0, 5.0]))
    loss = WeightedCrossEntropy()(scores[:, 1:] - scores[:, :1], labels.float())
    torch.testing.assert_close(loss, expected)


def test_the_dice_losses_at_even_odds_have_their_known_values():
    logits, labels = torch.zeros(1, 1, 1, 1, 8), torch.eye(8)[:2].sum(0).view(1, 1, 1, 1, 8)
    dice, entropy = 1 - 3 / 7, 0.693147
    assert BCEDiceLoss()(logits, labels) == pytest.approx(0.4 * entropy + 0.6 * dice, abs=1e-5)
    balanced = 2 * 0.25 * 0.75 * entropy
    assert BalancedCEDiceLoss()(logits, labels) == pytest.approx(balanced + dice, abs=1e-5)


@pytest.mark.parametrize("loss", [WeightedCrossEntropy(), BCEDiceLoss(), BalancedCEDiceLoss()])
@pytest.mark.parametrize("share", [0.0, 0.2])
def test_a_right_answer_costs_nothing(loss, share):
    labels = (torch.rand(2, 1, 4, 4, 4) < share).float()
    assert loss(40 * labels - 20, labels) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_a_thin_crop_has_the_same_gradient_in_bf16(depth):
    torch.manual_seed(0)
    layer = Convolution(32, 32, 3, padding=1).to(memory_format=torch.channels_last_3d)
    x, gradients = torch.randn(4, 32, depth, 4, 4), []
    for bf16 in (False, True):
        with torch.autocast("cpu", torch.bfloat16, enabled=bf16):
            output = layer(x)
        gradients += torch.autograd.grad(output.float().square().mean(), layer.weight)
    assert (gradients[0] - gradients[1]).abs().max() < 0.05 * gradients[0].abs().max()
