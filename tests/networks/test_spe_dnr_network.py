import math

import pytest
import torch

from neuron_monai.networks.spe_dnr import (
    RayShortcut,
    SpeDnr,
    SpeDnrLoss,
    SphericalPatches,
    sphere_directions,
    split_output,
)


def test_the_default_network_has_the_papers_size():
    network = SpeDnr()
    assert sum(p.numel() for p in network.parameters()) == 143_203
    directions, kinds, radius = split_output(network(torch.randn(3, 9, 32, 32)))
    assert (directions.shape, kinds.shape) == ((3, 1024), (3, 2))
    assert (radius >= 1).all()


def test_patches_of_a_ramp_hold_the_spheres_coordinates():
    slope = torch.tensor([3.0, -2.0, 1.0])
    image = torch.stack(torch.meshgrid(*map(torch.arange, (14, 17, 20)), indexing="ij"), -1) * slope
    points = torch.tensor([[6.5, 8.0, 9.25], [7.0, 7.0, 12.0]])
    patches = SphericalPatches([2, 5])(image.sum(-1), points)
    places = points[:, None, None] + torch.tensor([2, 5])[:, None, None] * sphere_directions()
    assert torch.allclose(patches.flatten(2), places @ slope, atol=1e-4)


def test_outside_the_stack_is_background():
    assert not SphericalPatches([2])(torch.ones(4, 4, 4), torch.tensor([[-5.0, 0, 0]])).any()


def test_turning_the_patches_about_z_turns_the_shortcuts_directions():
    shortcut, patches = RayShortcut(4, 8), torch.rand(2, 4, 32, 32)
    (logits, summary), (turned, same) = shortcut(patches), shortcut(patches.roll(5, 2))
    assert torch.allclose(logits.view(2, 32, 32).roll(5, 1), turned.view(2, 32, 32), atol=1e-4)
    assert torch.allclose(summary, same, atol=1e-4)


def test_a_perfect_answer_costs_the_entropy_of_two_directions():
    output = torch.zeros(2, 1027)
    output[0, [40, 700, 1024]] = output[1, 1025] = 50.0
    output[:, 1026] = 2.0
    target = torch.zeros(2, 8)
    target[0] = torch.cat([sphere_directions()[[40, 700]].flatten(), torch.tensor([1.0, 2.0])])
    assert float(SpeDnrLoss()(output, target)) == pytest.approx(math.log(2))
    assert float(SpeDnrLoss()(output[1:], target[1:])) == pytest.approx(0)
    target[0, 7] = 5.0
    assert float(SpeDnrLoss()(output, target)) == pytest.approx(math.log(2) + 9)


@pytest.mark.parametrize("separate", [True, False])
def test_a_separate_radius_loss_leaves_the_backbone_alone(separate):
    network = SpeDnr([2, 4], width=4, separate_radius=separate)
    split_output(network(torch.rand(4, 2, 32, 32)))[2].sum().backward()
    assert network.radius.weight.grad.any()
    assert bool(network.backbone[0][0].weight.grad.any()) != separate
