"""DDeep3M+'s filter, region growth and fusion, on cases small enough to work by hand."""

import math

import numpy as np
import pytest

from neuron_monai.imaging.hessian import _line_measure
from neuron_monai.training.methods.weak_supervision import pseudo_labels
from neuron_monai.training.methods.weak_supervision.pseudo_labels import (
    Block,
    grow_regions,
    hessian_labels,
)


def test_the_response_has_a_factor_against_plates_one_against_dots_and_one_against_noise():
    """Eq. 2, with p1² = 1/4, p2² = 1/8 and p3² = 0.0084; a = 5.55, b = 2 and our c = 0.01."""
    expected = (1 - math.exp(-5.55 / 4)) * math.exp(-2 / 8) * (1 - math.exp(-0.84))
    assert _line_measure(-0.02, -0.04, -0.08) == pytest.approx(expected)
    assert _line_measure(0.08, 0.04, -0.02) == 0


def test_a_region_grows_through_what_exceeds_the_mean_round_its_seeds():
    """Eqs. 5 and 6: the two voxels on each side of the seed have the mean 0.25."""
    line = np.array([[[0.4, 0.2, 0.2, 0.9, 0.3, 0.3, 0.26, 0.24, 0.4]]])
    assert np.flatnonzero(grow_regions(line)).tolist() == [3, 4, 5, 6]


@pytest.mark.parametrize(("as_published", "grown"), [(False, [0, 9]), (True, [0, 1, 2])])
def test_the_published_growth_has_no_floor_and_stays_in_its_slice(as_published, grown):
    probability = np.zeros((2, 3, 3))
    probability[0, 0], probability[1, 0, 0] = [0.9, 0.04, 0.04], 0.1
    assert np.flatnonzero(grow_regions(probability, as_published)).tolist() == grown


def test_the_next_labels_come_from_the_image_fused_with_the_grown_map(monkeypatch):
    """Eq. 7 with α = 0.8 and β = 1, but for its constant factor."""
    seen = []
    monkeypatch.setattr(pseudo_labels, "enhance", lambda image, _: seen.append(image) or image)
    image, probability = np.array([[[[1.0, 0.5, 2.0, 1.0]]], [[[0.9, 0.4, 0.0, 0.3]]]])
    hessian_labels(Block(image, 1.0), ["foreground"], probability)
    expected = [0.8 * 1 + 0.2 * 2 * 0.9, 0.8 * 0.5 + 0.2 * 2 * 0.4, 0, 0]
    assert seen[0].ravel().tolist() == pytest.approx(expected)


@pytest.mark.parametrize("as_published", [False, True])
def test_the_published_labels_are_a_threshold_alone_and_so_keep_a_short_rod(as_published):
    z, y, x = np.mgrid[-8:8, -12:12, -20:20]
    rod = np.exp(-(z**2 + y**2) / 4) * (abs(x) < 6)
    labels = hessian_labels(Block(rod, 2.0), ["foreground"], None, as_published)
    assert labels[0, 8, 12, 20] == 100 * as_published
