"""The scenes whose properties are drawn independently, and what is kept from the network."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from neuron_monai.imaging.normalise import expand
from neuron_monai.morphology import SOMA, Tree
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


@pytest.mark.parametrize("theme", ["somas", "large_somas", "tapered_somas"])
def test_every_scene_about_somas_has_one(theme):
    assert all((scene.tree.type == SOMA).any() for scene in scenes(theme))


def test_varicosities_are_as_large_as_small_somas_but_are_fibre():
    trees = [scene.tree for scene in scenes("varicosities")]
    assert np.median([tree.radius.max() for tree in trees]) > 7
    assert not any((tree.type == SOMA).any() for tree in trees)


def test_a_label_in_the_membrane_leaves_thick_parts_dim_inside_and_thin_ones_as_they_are():
    def light(radius, ruffles, seed):
        tube = Tree.build([(0, 24, 8), (47, 24, 8)], [-1, 0], radius)
        scope = Microscope(z_ratio=1, ruffles=ruffles)
        return scope.light(np.random.default_rng(seed), tube, np.ones(2), SHAPE)[8, 24].mean()

    thick, thin = (np.mean([light(r, 0.9, s) / light(r, 0, s) for s in range(8)]) for r in (7, 1))
    assert thick < 0.7 and thin == pytest.approx(1, abs=0.02)


def test_streaks_last_along_a_line_and_not_across_lines():
    noise = Microscope(streaks=1).record(np.random.default_rng(0), np.zeros(SHAPE, np.float32))
    assert (noise[..., 1:] * noise[..., :-1]).mean() > 0.7
    assert abs((noise[:, 1:] * noise[:, :-1]).mean()) < 0.15


def test_a_threshold_leaves_gaps_in_the_twigs_of_fragments():
    def dark_share(kind):
        rng = np.random.default_rng(0)
        crops = [training_crop(rng, SHAPE, mix={kind: 1}) for _ in range(8)]
        return (np.concatenate([crop.image[crop.labels[1] > 0.9] for crop in crops]) < 0.1).mean()

    assert 3 * dark_share("stout") < dark_share("fragments") < 0.5


def test_in_scenes_about_crossings_neurons_run_through_each_other():
    def touch(tree):
        pairs = KDTree(tree.xyz).query_pairs(3, output_type="ndarray")
        return np.diff(tree.ancestry()[0][pairs]).any()

    assert sum(touch(scene.tree) for scene in scenes("crossings")) >= 4


@pytest.mark.parametrize("kind", ["any", *THEMES, "plane", "tufted_plane", "projection"])
def test_the_labels_of_a_crop_lie_on_its_light(kind):
    rng, gains = np.random.default_rng(0), []
    for _ in range(4):
        crop = training_crop(rng, SHAPE, mix={kind: 1}, normalisation="local")
        assert np.isfinite(crop.image).all()
        if (inside := crop.labels[0] > 0.5).any():
            gains.append(expand(crop.image[inside]).mean() - np.median(expand(crop.image)))
    assert np.median(gains) > 1


@pytest.mark.parametrize("kind", ["plane", "projection"])
def test_a_crop_of_planes_has_them_in_every_eighth_slice_alone(kind):
    crop = training_crop(np.random.default_rng(0), SHAPE, mix={kind: 1})
    assert np.flatnonzero(crop.image.any((1, 2))).tolist() == [0, 8]


def test_decoys_peak_at_about_their_level():
    peaks = [decoys(np.random.default_rng(seed), Microscope(), SHAPE, 10) for seed in range(6)]
    assert 2 < np.median([np.quantile(each, 0.999) for each in peaks]) < 20
