"""The local normalisation, which follows the noise."""

import json
import shutil

import numpy as np
import pytest

import neuron_monai as nm
from neuron_monai.imaging.normalise import expand, normalise
from neuron_monai.inference.expectations import expectations


def in_units(image, normalisation="local"):
    return expand(normalise(image, None, normalisation))


def test_noise_is_one_unit_at_every_depth_and_place_though_it_varies_fourfold():
    sigma = np.geomspace(20, 10, 8)[:, None, None] * np.where(np.arange(512) < 256, 1, 0.5)
    image = np.random.default_rng(0).normal(1000, sigma, (8, 128, 512))
    corners = [np.s_[z, :, x] for z in (0, -1) for x in (slice(0, 100), slice(-100, None))]
    assert [in_units(image)[corner].std() for corner in corners] == pytest.approx([1] * 4, rel=0.12)
    assert in_units(image, "global")[corners[-1]].std() < 0.6


def test_dense_fibres_do_not_raise_the_unit():
    stripes = 12 * np.exp(-0.5 * ((np.arange(192) % 12 - 6) / 1.3) ** 2)
    image = np.random.default_rng(0).normal(100 + stripes[:, None], 1, (4, 192, 192))
    assert in_units(image)[:, 6::12].mean() > 7
    assert in_units(image, "global")[:, 6::12].mean() < 3


def test_a_bundle_that_states_nothing_gets_the_global_normalisation_and_its_own_scale(bundles):
    assert expectations(bundles / "default_v1") == ("global", False)
    assert expectations(bundles / "default") == ("local", True)


@pytest.mark.parametrize("key", ["bundle_format", "normalisation"])
def test_a_bundle_from_a_later_version_is_refused(bundles, tmp_path, key):
    bundle = shutil.copytree(bundles / "default", tmp_path / "later")
    path = bundle / "configs/metadata.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {key: 3}))
    with pytest.raises(nm.NeuronError, match=r"later.*upgrade neuron-monai"):
        nm.segment(np.zeros((8, 16, 16)), model=bundle)
