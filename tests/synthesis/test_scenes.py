"""The scenes whose properties are drawn independently, and what is kept from the network."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from neuron_monai.imaging.normalise import expand
from neuron_monai.morphology import SOMA
from neuron_monai.synthesis import training_crop
from neuron_monai.synthesis.decoys import decoys
from neuron_monai.synthesis.microscope import Microscope
from neuron_monai.synthesis.scenes import THEMES, draw_scene

SHAPE = (16, 48, 48)


def scenes(theme, count=6):
    return [draw_scene(np.random.default_rng(seed), SHAPE, theme=theme) for seed in range(count)]


def test_microscopes_vary_widely_and_independently():
    scopes = [scene.scope for scene in scenes("", 40)]
    for trait in ("defocus", "counting", "absorption", "ringing"):
        assert 0 < sum(getattr(scope, trait) > 0 for scope in scopes) < 20
    sigmas, depths = np.array([(scope.sigma, scope.z_ratio) for scope in scopes]).T
    assert sigmas.max() > 3 * sigmas.min() and abs(np.corrcoef(sigmas, depths)[0, 1]) < 0.5


def test_every_scene_about_somas_has_one():
    assert all((scene.tree.type == SOMA).any() for scene in scenes("somas"))


def test_in_scenes_about_crossings_neurons_run_through_each_other():
    def touch(tree):
        pairs = KDTree(tree.xyz).query_pairs(3, output_type="ndarray")
        return np.diff(tree.ancestry()[0][pairs]).any()

    assert sum(touch(scene.tree) for scene in scenes("crossings")) >= 4


@pytest.mark.parametrize("kind", ["any", *THEMES, "plane", "tufted_plane"])
def test_the_labels_of_a_crop_lie_on_its_light(kind):
    rng, gains = np.random.default_rng(0), []
    for _ in range(4):
        crop = training_crop(rng, SHAPE, mix={kind: 1}, normalisation="local")
        assert np.isfinite(crop.image).all()
        if (inside := crop.labels[0] > 0.5).any():
            gains.append(expand(crop.image[inside]).mean() - np.median(expand(crop.image)))
    assert np.median(gains) > 1


def test_a_crop_of_planes_has_them_in_every_eighth_slice_alone():
    crop = training_crop(np.random.default_rng(0), SHAPE, mix={"plane": 1})
    assert np.flatnonzero(crop.image.any((1, 2))).tolist() == [0, 8]


def test_decoys_peak_at_about_their_level():
    peaks = [decoys(np.random.default_rng(seed), Microscope(), SHAPE, 10) for seed in range(6)]
    assert 2 < np.median([np.quantile(each, 0.999) for each in peaks]) < 20
