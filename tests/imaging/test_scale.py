"""The fibres' width, and resampling to the width that the network knows."""

import monai.bundle
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import neuron_monai as nm
from neuron_monai.engine.views import View, whole
from neuron_monai.imaging.resampling import rescaled
from neuron_monai.imaging.scale import choose_scale
from neuron_monai.morphology import Tree
from neuron_monai.morphology.comparison import compare_trees


def tubes(width, side=200, depth=12):
    """Three noisy fibres with this full width at half height, and their axes."""
    z, y, x = np.ogrid[:depth, :side, :side]
    rows, sigma = side * np.array([0.2, 0.45, 0.7]), width / 2.355
    across = sum(np.exp(-0.5 * ((y - row - 0.1 * x) / sigma) ** 2) for row in rows)
    light = 200 * across * np.exp(-0.5 * ((z - 6) / 1.5) ** 2)
    axes = [Tree.build([(0, y, 6), (side - 1, y + 0.1 * side, 6)], [-1, 0]) for y in rows]
    image = np.random.default_rng(0).normal(500 + light, 10).astype(np.uint16)
    return image, Tree.concatenate(axes)


@pytest.mark.parametrize(("width", "factor"), [(3, 1), (5, 1), (9, 2), (12, 3), (20, 5)])
def test_the_width_of_tubes_is_measured_and_wide_ones_are_brought_down(width, factor):
    scale = choose_scale([tubes(width, 400)[0]])
    assert scale.diameter == pytest.approx(width, rel=0.15)
    assert scale.factors[1:] == pytest.approx((factor, factor), rel=0.15)


def test_noise_has_no_width_and_is_left_as_it_is():
    noise = np.random.default_rng(0).poisson(20, (12, 200, 200))
    assert choose_scale([noise]) == ((1, 1, 1), None)


@pytest.mark.parametrize(("z_ratio", "deep"), [(1, 3.5), (5, 1)])
def test_slices_are_merged_only_where_they_would_be_thinner_than_the_pixels(z_ratio, deep):
    assert choose_scale([], z_ratio, diameter=16).factors == (deep, 4, 4)


@pytest.mark.parametrize(("diameter", "factor"), [(0.3, 0.5), (100, 6)])
def test_the_factor_has_limits(diameter, factor):
    assert choose_scale([], 10, diameter).factors[2] == factor


factors = st.integers(2, 24).map(lambda quarters: quarters / 4)


@given(st.tuples(factors, factors, factors), st.data())
def test_a_resampled_block_is_that_part_of_the_resampled_whole(factors, data):
    stack = np.random.default_rng(0).random((9, 30, 31), np.float32)
    view = View("stack", stack, whole(stack.shape), factors=factors)
    starts = [data.draw(st.integers(0, size - 1)) for size in view.shape]
    box = tuple(slice(a, min(a + 5, size)) for a, size in zip(starts, view.shape, strict=True))
    np.testing.assert_allclose(view[box], rescaled(stack, factors)[box], atol=1e-6)


def test_wide_fibres_are_traced_on_their_axes_with_their_radius_and_the_header_says_how():
    image, axes = tubes(15, 400)
    tree = nm.trace(image)
    assert len(tree.roots) == 3 and compare_trees(tree, axes, 2.0)["f1"] > 0.95
    assert np.median(tree.radius) == pytest.approx(7.5, rel=0.25)
    assert float(tree.header["estimated_diameter"]) == pytest.approx(15, rel=0.15)
    assert float(tree.header["resampled_by"].split(",")[0]) > 3


def test_a_given_diameter_replaces_the_estimate_and_a_bad_one_is_refused(cli, tmp_path):
    nm.write_stack(stack := tmp_path / "cell.tif", tubes(5)[0])
    assert "pixels wide" in cli("trace", stack, "-o", tmp_path / "estimated.swc").stdout
    assert cli("trace", stack, "-o", tmp_path / "given.swc", "--diameter", 6).exit_code == 0
    header = nm.read_swc(tmp_path / "given.swc").header
    assert (header["diameter"], header["resampled_by"]) == ("6", "1.5,1.5,1")
    assert "estimated_diameter" not in header
    refused = cli("trace", stack, "-o", tmp_path / "bad.swc", "--diameter", 0)
    assert refused.exit_code == 2 and "diameter is 0" in refused.stderr


@pytest.mark.filterwarnings("ignore:parsing config_file")
def test_a_rescaled_map_lies_on_its_stack_and_is_the_same_in_blocks_and_from_the_bundle(
    bundles, tmp_path
):
    image, _ = tubes(11, 250)
    nm.write_stack(stack := tmp_path / "cell.tif", image)
    found = nm.segment(stack)
    assert found.shape == image.shape and found[6, 60, 100] > 0.5 > found[6, 90, 100]
    config = str(bundles / "default/configs/inference.json")
    monai.bundle.run("inference", config_file=config, dataset_dir=stack, output_dir=tmp_path)
    by_bundle = np.asarray(nm.read_stack(tmp_path / "cell_foreground.tif").data)
    for other in (by_bundle, nm.segment(stack, block=(40, 48, 8))):
        np.testing.assert_allclose(other, found, atol=0.05)
    part = nm.segment(stack, region=((21, 130), (50, None), (3, 9)))
    np.testing.assert_allclose(part, found[3:9, 50:, 21:130], atol=0.05)


def test_blocks_of_fine_clutter_do_not_outvote_those_with_the_fibres(monkeypatch):
    clutter = np.array([[2, 4.0, 3, 1]] * 9)
    fibres = np.array([[2, 7.0, 3, 1]] * 3 + [[4, 10.0, 3, 1]] * 3)
    found = iter([clutter] * 48 + [fibres] * 16)
    monkeypatch.setattr("neuron_monai.imaging.scale.fibre_profiles", lambda block: next(found))
    assert choose_scale([np.zeros((1, 8, 8))] * 64).diameter > 9
