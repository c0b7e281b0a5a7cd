import numpy as np
import pytest
import torch

from neuron_monai.imaging.labels import tree_to_labels
from neuron_monai.morphology import Tree
from neuron_monai.training.methods.spe_dnr import patches as spe_dnr
from neuron_monai.training.methods.spe_dnr.samples import draw_samples

SHAPE = (24, 48, 64)
LINE = Tree.build([[-20, 24, 12], [90, 24, 12]], [-1, 0], 2.0)


@pytest.fixture(autouse=True)
def small_pools(monkeypatch):
    monkeypatch.setattr(spe_dnr, "CROPS_PER_POOL", 2)


def test_samples_point_along_the_fibre_and_back_to_its_middle():
    image = tree_to_labels(LINE, SHAPE)[0]
    points, targets = draw_samples(np.random.default_rng(0), image, LINE, 64)
    on, away = targets[:, 6] == 1, np.linalg.norm(points[:, :2] - (12, 24), axis=1)
    assert 30 < on.sum() < 40
    assert away[on].min() == 0 < 1 < away[on].max() < 2.5 < away[~on].min()
    assert (targets[on, 7] == 2).all()
    ways = targets[on, :6].reshape(-1, 2, 3)
    assert (ways[:, 0, 2] * ways[:, 1, 2] < -0.6).all()
    assert np.abs(points[on, None, :2] + 4.5 * ways[..., :2] - (12, 24)).max() < 0.4


def test_a_crop_with_no_fibre_gives_only_background():
    points, targets = draw_samples(np.random.default_rng(0), np.zeros(SHAPE), Tree.empty(), 10)
    assert points.shape == (10, 3)
    assert not targets.any()


def test_a_sample_depends_on_its_number_alone():
    first, second = (spe_dnr.PatchSamples([1, 3], shape=SHAPE) for _ in range(2))
    assert first[0]["image"].shape == (2, 32, 32)
    assert torch.equal(first[200]["image"], second[200]["image"])


@pytest.mark.parametrize("as_mask", [False, True])
def test_a_traced_stack_gives_samples_from_its_tree_or_its_mask(as_mask):
    tree = Tree.build([[4, 24, 12], [60, 24, 12]], [-1, 0], 2.0)
    mask = tree_to_labels(tree, SHAPE)[0]
    image = 100 * mask + np.random.default_rng(0).normal(20, 3, SHAPE)
    data = [{"image": image, "label": mask if as_mask else tree}]
    samples = spe_dnr.PatchSamples([1, 3], data, simulated_share=0)
    targets = np.array([samples[i]["label"] for i in range(128)])
    assert np.median(np.abs(targets[targets[:, 6] == 1, 2])) > 0.9
