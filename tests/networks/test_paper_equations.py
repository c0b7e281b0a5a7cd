"""The papers' defining equations, on cases small enough to work by hand."""

import math

import pytest
import torch
from torch import nn

from neuron_monai.networks.ddeep3m import DDeep3M
from neuron_monai.networks.freqsnet import FSM, FSRA, MAFM
from neuron_monai.networks.losses import BalancedCEDiceLoss, BCEDiceLoss, WeightedCrossEntropy
from neuron_monai.networks.spe_dnr import SpeDnr, SpeDnrLoss, sphere_directions, split_output
from neuron_monai.networks.wavelets import DWT
from neuron_monai.networks.waveunet import WaveUNet

LN3 = math.log(3)
#: Probabilities of 3/4, 1/4, 1/2 and 1/2, of which the first alone is fibre.
LOGITS, LABELS = torch.tensor([[LN3, -LN3, 0, 0], [1, 0, 0, 0]]).view(2, 1, 1, 1, 1, 4)


def zeroed(module):
    """With no weights, and with batch norm that changes nothing."""
    for layer in module.modules():
        if isinstance(layer, nn.Conv3d):
            nn.init.zeros_(layer.weight), nn.init.zeros_(layer.bias)
        if isinstance(layer, nn.BatchNorm3d):
            layer.running_var -= layer.eps
    return module.eval().requires_grad_(False)


def row(*values):
    return torch.tensor(values, dtype=torch.float32).view(1, 1, 1, 1, -1)


def assert_values(found, expected):
    assert found.flatten().tolist() == pytest.approx(list(expected), abs=1e-5)


def dual_structure(architecture, inner=None, **options):
    """WaveUNet's way down and up, round `inner`."""
    structure = WaveUNet(architecture, channels=[1], **options).body[1].requires_grad_(False)
    structure.inner = inner or nn.Identity()
    return structure


class TestWaveUNet:
    CELL = torch.arange(1.0, 9).view(1, 1, 2, 2, 2)

    def test_haar_bands_are_sums_and_differences_over_root_8(self):
        low, high = DWT()(self.CELL)
        assert_values(torch.cat([low[None], high]) * 8**0.5, [36, -4, -8, 0, -16, 0, 0, 0])

    @pytest.mark.parametrize(
        ("architecture", "step", "kept"),
        [("DI", 0.17, True), ("DIDn", 0.17, False), ("DIDn", 0.18, True), ("DIDn", -0.18, True)],
    )
    def test_shrinkage_is_hard_and_at_a_quarter(self, architecture, step, kept):
        """A step along x has one high coefficient, of size step × √2: 0.240 or 0.255."""
        cell = row(5, 5 + step).expand(1, 1, 2, 2, 2)
        expected = [5, 5 + step] if kept else [5 + step / 2] * 2
        assert_values(dual_structure(architecture)(cell), expected * 4)

    def test_only_the_low_band_goes_deeper_and_the_high_ones_go_round(self):
        erase = nn.Threshold(math.inf, 0)
        assert_values(dual_structure("DI", erase)(self.CELL), [n - 4.5 for n in range(1, 9)])

    def test_unpooling_puts_the_maximum_back_in_its_place(self):
        assert_values(dual_structure("PU")(self.CELL), [0] * 7 + [8])

    @pytest.mark.parametrize(
        ("architecture", "kernel", "expected"),
        [
            ("PDc", 1, [8] + [0] * 7),
            ("PDc", 2, [8] * 8),
            ("DDc", 1, [36 / 8**0.5] + [0] * 7),
            ("DIn", 1, [36 / 8**0.5] * 8),
            ("ScIn", 1, [1] * 8),
            ("ScIn", 2, [36] * 8),
        ],
    )
    def test_a_skip_stands_beside_what_went_down_and_up(self, architecture, kernel, expected):
        structure = dual_structure(architecture, kernel=kernel)
        for name, weight in structure.named_parameters():
            weight.fill_(name.endswith("weight"))
        assert_values(structure(self.CELL), [*range(1, 9), *expected])

    @pytest.mark.parametrize(("periodic", "first"), [(True, 2**0.5), (False, 2**0.5 - 0.48296)])
    def test_zero_padding_loses_the_tap_that_lies_outside(self, periodic, first):
        """The taps of db2 add up to √2, and its first is 0.48296."""
        low = dual_structure("DIn", wavelet="db2", periodic=periodic).down(
            torch.ones(1, 1, 6, 6, 6)
        )
        assert_values(low[0, 0, 1, 1, :2] / 2, [first, 2**0.5])

    def test_a_fibre_voxel_counts_five_times(self):
        expected = (5 * math.log(4 / 3) + math.log(4 / 3) + 2 * math.log(2)) / 8
        assert WeightedCrossEntropy()(LOGITS, LABELS) == pytest.approx(expected)


class TestFreqSNet:
    def test_fsra_adds_a_filtered_spectrum_and_a_convolution_to_its_input(self):
        block = zeroed(FSRA(1, knots=3))
        # These hold the frequencies 0, 1/4 and 1/2: 3, (2, 0, −2, 0) and (1, −1, 1, −1).
        x = row(6, 2, 2, 2)
        block.frequency.gain[:] = torch.tensor([1, 0.5, 0])
        block.spatial[0].weight[0, 0, 1, 1, 0] = 1
        block.mix[0].weight[0, :, 0, 0, 0] = torch.tensor([1, 10])
        filtered, shifted = row(4, 3, 2, 3), row(0, 6, 2, 2)
        assert_values(block(x), (x + filtered + 10 * shifted).flatten().tolist())

    @pytest.mark.parametrize("narrow", [True, False])
    def test_mafm_gates_the_skip_by_what_lies_1_6_and_12_voxels_away_in_the_slice(self, narrow):
        block = zeroed(MAFM(1, narrow=narrow))
        # Channel attention gives the deeper map 3/4, from the mean of the skip.
        block.attention.excite[0].weight[0, 0] = 1
        block.attention.excite[2].weight[1, 0] = LN3 / 2
        if narrow:
            block.reduce[0].weight[0, 1] = 1
        for scale in block.scales:
            scale.weight[0, -1, 0, 1, 0] = 1
        block.mix.weight[:] = 1
        low, high = torch.full((1, 1, 1, 1, 16), 2.0), row(4 * LN3 / 3, *[0] * 15)
        assert_values(block(low, high), [1.5 if x in (1, 6, 12) else 1 for x in range(16)])

    def test_fsm_weighs_by_the_local_and_the_global_context_of_the_sum(self):
        block = zeroed(FSM(1))
        block.local[0].weight[:], block.local[-1].weight[:] = 1, LN3 / 2
        block.pooled.excite[0].weight[0], block.pooled.excite[2].weight[0, 0] = 1, -LN3 / 2
        # The sums 6 and 2 have the mean 4, so M is the sigmoid of ±ln 3: 3/4 and 1/4.
        assert_values(block(row(5, 4), row(1, -2)), [4, -0.5])

    def test_the_loss_is_four_tenths_cross_entropy_and_the_rest_dice(self):
        entropy, dice = math.log(4 / 3 * 4 / 3 * 2 * 2) / 4, 1 - (1.5 + 1) / (2 + 1 + 1)
        assert BCEDiceLoss()(LOGITS, LABELS) == pytest.approx(0.4 * entropy + 0.6 * dice)


class TestDDeep3M:
    def test_the_loss_as_printed_weighs_the_fibre_by_its_share(self):
        expected = 2 * math.log(4 / 3) / 4 + 1 - 2 * (0.75 + 1) / (2 + 1 + 1)
        assert BalancedCEDiceLoss(2, as_printed=True)(LOGITS, LABELS) == pytest.approx(expected)

    def test_our_loss_weighs_each_class_by_the_others_share(self):
        entropy = (0.75 * math.log(4 / 3) + 0.25 * math.log(4 / 3 * 2 * 2)) / 4
        assert BalancedCEDiceLoss(2)(LOGITS, LABELS) == pytest.approx(2 * entropy + 0.375)

    @pytest.mark.parametrize(("part", "places"), [("encode", [3, 4, 5]), ("decode", [4, 7])])
    def test_inception_and_pyramid_add_each_of_their_scales_to_the_input(self, part, places):
        block = zeroed(getattr(DDeep3M((1, 1), dilations=(1, 4)).body[1], part))
        for layer in block.modules():
            if isinstance(layer, nn.Conv3d):
                # Every kernel moves its input along x, by its reach.
                layer.weight[:, :, layer.kernel_size[0] // 2, layer.kernel_size[1] // 2, 0] = 1
        point = torch.eye(9)[3]
        assert_values(block(row(*point)), (point + torch.eye(9)[places].sum(0)).tolist())

    def test_the_first_weights_can_be_the_papers_gaussian(self):
        weights = [
            w.flatten() for w in DDeep3M((8, 16), initial_std=0.01).parameters() if w.ndim > 1
        ]
        assert float(torch.cat(weights).detach().std()) == pytest.approx(0.01, rel=0.05)


class TestSpeDnr:
    def test_directions_go_round_z_in_equal_steps_and_down_it_in_equal_areas(self):
        directions = sphere_directions().view(32, 32, 3)
        heights = [1 - 2 * m / 33 for m in range(1, 33)]
        assert_values(directions[0, :, 0], heights)
        flat = math.sqrt(1 - heights[4] ** 2)
        assert_values(directions[[7, 15], 4, 1:], [flat, 0, 0, -flat])

    def test_the_three_losses_add_up_and_background_counts_for_the_class_alone(self):
        output, target = torch.zeros(2, 1027), torch.zeros(2, 8)
        # The two true directions get 1/2 and 1/4, the right class 3/4 and then 1/2.
        output[0, :1024] = -50
        output[0, [40, 700, 5, 1024]] = torch.tensor([math.log(2), 0, 0, LN3])
        output[:, 1026] = torch.tensor([2.0, 9.0])
        target[0] = torch.cat([sphere_directions()[[40, 700]].flatten(), torch.tensor([1, 2.5])])
        direction, kind = math.log(2 * 4) / 2, math.log(4 / 3 * 2) / 2
        assert SpeDnrLoss()(output, target) == pytest.approx(direction + kind + 0.25)
        assert SpeDnrLoss(radius_weight=0)(output, target) == pytest.approx(direction + kind)
        assert SpeDnrLoss(direction_weight=0)(output, target) == pytest.approx(kind + 0.25)

    @pytest.mark.parametrize(("bias", "radius"), [(-3, 1), (1.5, 2.5)])
    def test_the_radius_is_relu_plus_one(self, bias, radius):
        network = SpeDnr([2], width=2).eval().requires_grad_(False)
        network.radius.weight[:], network.radius.bias[:] = 0, bias
        assert split_output(network(torch.rand(1, 1, 32, 32)))[2] == radius
