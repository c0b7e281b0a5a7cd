"""What the default network's loss weighs more than plain cross-entropy and Dice do."""

import torch

from neuron_monai.networks.default import NeuronLoss


def sure_of(labels):
    return 20 * labels - 10


def test_a_small_soma_is_not_outweighed_by_a_large_one_in_another_crop():
    labels = torch.zeros(2, 3, 32, 32, 32)
    labels[0, 2], labels[1, 2, :7, :7, :7] = 1, 1
    missed = sure_of(labels)
    missed[1] = -10
    pooled, each = (NeuronLoss(entropy=0, each_soma=on)(missed, labels) for on in (False, True))
    assert pooled < 0.01 and each > 0.15


def test_an_error_between_two_near_fibres_costs_more_than_one_beside_them():
    labels = torch.zeros(1, 3, 4, 16, 16)
    labels[0, 1, :, [4, 8]] = 1

    def cost(row, gaps):
        logits = sure_of(labels)
        logits[0, 1, :, row] = 0
        return NeuronLoss(gaps=gaps)(logits, labels)

    assert torch.isclose(cost(6, 0), cost(10, 0))
    assert cost(6, 12) > 3 * cost(10, 12)
