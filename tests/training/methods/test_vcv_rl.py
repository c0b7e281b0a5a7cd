import pytest
import torch
from torch import nn
from torch.nn import functional as F

from neuron_monai.errors import NeuronError
from neuron_monai.networks.ddeep3m import DDeep3M
from neuron_monai.networks.default import NeuronNet
from neuron_monai.networks.freqsnet import FreqSNet
from neuron_monai.networks.unet import UNet
from neuron_monai.networks.waveunet import WaveUNet
from neuron_monai.training.methods.vcv_rl import DESCRIPTORS, VCVRL, VoxelCodes, sample_anchors
from neuron_monai.training.trainer import _Objective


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


def bare(**options):
    """With heads that change nothing, so that the loss is that of the codes themselves."""
    vcv = method(2, **options)
    vcv.projector, vcv.predictor = nn.Identity(), nn.Identity()
    return vcv


def plane(*codes):
    """One voxel a volume, with these codes."""
    return torch.tensor(codes).view(-1, 2, 1, 1, 1).requires_grad_()


def column(*values):
    return torch.tensor(values).view(-1, 1, 1, 1, 1)


def test_the_loss_is_half_of_one_less_the_cosine_to_the_own_pool_summed_over_the_pools():
    """Eqs. 1 and 2. Each pool's hard anchor lies at a cosine of 0.6 or 0 from its correct voxel."""
    features = plane([1.0, 0], [3, 4], [0, -2], [5, 0])
    loss = bare(sampling="hard", weight=3)(features, column(1, -1, -1, 1), column(1, 1, 0, 0))
    assert loss.item() == pytest.approx(3 * ((1 - 0.6) / 2 + (1 - 0) / 2))


def test_each_side_is_predicted_in_turn_while_the_other_gets_no_gradient():
    vcv, features = bare(sampling="hard"), plane([1.0, 0], [0, 1])
    # The predictor drops y, so the anchor (0, 1) becomes (1, 0) and the pair (1, 0) becomes (2, 0).
    del vcv.predictor
    vcv.predictor = lambda codes: codes * torch.tensor([1, 0]) + torch.tensor([1, 0])
    loss = vcv(features, column(1, -1), column(1, 1))
    assert loss.item() == pytest.approx((0 + 1 / 2) / 2)
    # No change of x turns a prediction, so any gradient would have come through a target.
    assert not torch.autograd.grad(loss, features)[0].any()


def test_a_step_down_the_gradient_turns_anchor_and_pair_towards_each_other():
    features = plane([1.0, 0], [0, 1])
    bare(sampling="hard")(features, column(1, -1), column(1, 1)).backward()
    assert features.grad.flatten().tolist() == pytest.approx([0, -0.25, -0.25, 0])


def test_with_no_descriptor_a_pair_is_another_voxel_of_the_same_pool():
    vcv, features = bare(descriptor="none"), plane([1.0, 0], [0, 1], [-1, 0], [-2, 0])
    vcv.anchors = 4000
    loss = vcv(features, column(1, 1, -1, -1), column(1, 1, 0, 0))
    assert loss.item() == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize("mode", ["trilinear", "nearest"])
def test_codes_are_those_of_the_enlarged_feature_map(mode):
    features, mask = torch.rand(2, 3, 2, 3, 4), torch.rand(2 * 8 * 6 * 12) < 0.3
    enlarged = F.interpolate(features, (8, 6, 12), mode=mode).movedim(1, -1).flatten(0, -2)
    codes = VoxelCodes(features, (2, 8, 6, 12), linear=mode == "trilinear")
    torch.testing.assert_close(codes.at(torch.arange(len(mask))), enlarged)
    torch.testing.assert_close(codes.mean(mask), enlarged[mask].mean(0))


def test_the_encoders_codes_are_interpolated():
    vcv, labels = method(1, layer="bottom"), torch.eye(4)[1].view(1, 1, 1, 1, 4)
    vcv(torch.tensor([0.0, 8]).view(1, 1, 1, 1, 2), 2 * labels - 1, labels)
    assert vcv.descriptors.flatten().tolist() == pytest.approx([(0 + 6 + 8) / 3, 2])


@pytest.mark.parametrize("build", [UNet, WaveUNet, FreqSNet, DDeep3M])
def test_on_the_encoders_output_it_trains_the_encoder_and_not_the_decoder(build):
    network, image = build(channels=(4, 8)), torch.rand(2, 1, 8, 16, 16)
    vcv = method(network.encoder_channels, layer=network.encoder_layer)
    _Objective(network, lambda *_: 0, vcv)(image, (image > 0.9).float()).backward()
    trained = [name for name, weight in network.named_parameters() if weight.grad is not None]
    assert trained[0] == next(name for name, _ in network.named_parameters() if "body" in name)
    assert trained[-1].startswith(network.encoder_layer)
