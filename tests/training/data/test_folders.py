from dataclasses import replace

import numpy as np
import pytest

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.imaging.normalise import normalise
from neuron_monai.imaging.resampling import binned
from neuron_monai.inference.expectations import Expectations
from neuron_monai.io import read_stack, write_stack, write_swc
from neuron_monai.synthesis import simulate, training_crop
from neuron_monai.training.data.crops import Crops
from neuron_monai.training.data.folders import find_pairs, load_pair, split_pairs

SHAPE = (20, 96, 128)
SPACING = (1.0, 0.5, 0.5)


@pytest.fixture(scope="module")
def cell():
    return simulate(SHAPE, seed=1)


@pytest.fixture
def folder(tmp_path, cell):
    write_stack(tmp_path / "data" / "cell.tif", cell.image, SPACING)
    write_swc(cell.tree, tmp_path / "data" / "cell.swc")
    return tmp_path / "data"


def test_stacks_pair_with_the_swc_or_the_mask_of_their_stem(folder, cell):
    mask = (cell.image > 100).astype(np.uint8)
    for name in ("b.tif", "c.tiff", "lone.tif"):
        write_stack(folder / name, cell.image)
    for name in ("b_mask.tif", "c.tif"):
        write_stack(folder / name, mask)
    with pytest.warns(NeuronWarning, match=r"lone\.tif"):
        pairs = find_pairs(folder)
    expected = [("b.tif", "b_mask.tif"), ("c.tiff", "c.tif"), ("cell.tif", "cell.swc")]
    assert pairs == [{"image": str(folder / a), "label": str(folder / b)} for a, b in expected]


def test_a_folder_with_no_labels_says_what_to_add(folder):
    (folder / "cell.swc").unlink()
    with pytest.raises(NeuronError, match=r"NAME\.swc"):
        find_pairs(folder)


def test_every_fifth_stack_is_held_out_but_a_few_serve_for_both():
    assert split_pairs([1, 2])["validate"] == [1, 2]
    split = split_pairs([1, 2, 3, 4, 5, 6])
    assert (split["train"], split["validate"]) == ([1, 2, 3, 4, 6], [5])


@pytest.mark.parametrize(
    ("mistake", "voxel_size", "cause"),
    [
        (lambda xyz: xyz * (0.5, 0.5, 1), (0.5, 0.5, 1), "micrometres"),
        (lambda xyz: xyz * (0.3, 0.3, 0.8), None, "micrometres"),
        (lambda xyz: xyz * (1, -1, 1) + (0, 95, 0), None, "y seems flipped"),
        (lambda xyz: xyz[:, [1, 0, 2]], None, "x and y seem swapped"),
        (lambda xyz: np.add(xyz, (500, 0, 0)), None, "out of the bounds"),
    ],
)
def test_an_swc_that_misses_its_stack_is_refused_with_the_cause(cell, mistake, voxel_size, cause):
    tree = replace(cell.tree, xyz=mistake(cell.tree.xyz))
    with pytest.raises(NeuronError, match=cause):
        load_pair({"image": cell.image, "label": tree, "voxel_size": voxel_size})


def test_an_swc_over_plain_noise_is_refused(cell):
    noise = np.random.default_rng(0).poisson(30, SHAPE)
    with pytest.raises(NeuronError, match="misses its stack"):
        load_pair({"image": noise, "label": cell.tree})


@pytest.mark.parametrize("preset", ["confocal", "noisy", "brain"])
def test_a_true_tree_fits_and_its_label_is_bright(preset):
    made = simulate(SHAPE, seed=2, preset=preset)
    pair = load_pair({"image": made.image, "label": made.tree})
    assert pair.image[pair.labels[0] > 0].mean() > pair.image.mean() + 0.2


@pytest.mark.parametrize("as_mask", [False, True])
def test_a_stack_and_its_label_come_at_the_scale_and_in_the_unit_of_the_network(cell, as_mask):
    image = cell.image.repeat(2, 1).repeat(2, 2)
    xyz = (cell.tree.xyz + 0.5) * (2, 2, 1) - 0.5
    item = {"image": image, "label": replace(cell.tree, xyz=xyz, radius=2 * cell.tree.radius)}
    if as_mask:
        item["label"] = load_pair(item).labels[0]
    pair = load_pair(item, expects=Expectations("local", True))
    assert np.allclose(pair.image, normalise(binned(image), normalisation="local"), atol=1e-4)
    x, y, z = np.clip(np.rint(cell.tree.xyz).astype(int), 0, np.array(SHAPE[::-1]) - 1).T
    assert pair.labels[0, z, y, x].mean() > 0.9


def test_a_mask_with_swapped_axes_is_refused(cell):
    with pytest.raises(NeuronError, match="20×96×128 voxels but its stack is 128×96×20"):
        load_pair({"image": cell.image, "label": np.zeros(SHAPE[::-1])})


def test_simulated_crop_i_comes_from_the_seed_and_i():
    crop = training_crop(np.random.default_rng([7, 3]), (16, 32, 32))
    sample = Crops(channels=["centreline"], shape=(16, 32, 32), seed=7)[3]
    assert np.array_equal(sample["image"][0], crop.image)
    assert np.array_equal(sample["label"], crop.labels[1:2])


def test_crops_of_a_thin_stack_alternate_with_simulated_ones_and_repeat(folder):
    mixed, simulated = Crops(find_pairs(folder)), Crops()
    assert np.array_equal(mixed[1]["image"], simulated[1]["image"])
    real = [mixed[index] for index in range(0, 12, 2)]
    assert np.array_equal(real[2]["image"], mixed[4]["image"])
    image, label = (np.stack([sample[key] for sample in real]) for key in ("image", "label"))
    assert label.shape == (6, 3, 32, 64, 64)
    assert (label.dtype, label.max()) == (np.float32, 1)
    assert image[:, 0][label[:, 0] > 0].mean() > image.mean() + 0.5


def test_label_writes_the_mask_with_the_voxel_size_and_only_once(cli, folder, cell):
    arguments = ("label", folder / "cell.tif", folder / "cell.swc", "-o", folder)
    assert cli(*arguments).exit_code == 0
    mask = read_stack(folder / "cell_mask.tif")
    x, y, z = np.clip(np.rint(cell.tree.xyz).astype(int), 0, np.array(SHAPE[::-1]) - 1).T
    assert (np.asarray(mask.data)[z, y, x] == 255).mean() > 0.9
    assert mask.spacing == pytest.approx(SPACING)
    assert cli(*arguments).exit_code == 2


def test_cubes_hold_the_voxels_at_their_corner_and_make_a_data_folder(cli, folder, cell, tmp_path):
    result = cli("cubes", folder, "-o", tmp_path / "out", "--size", "80,96,32", "--min-ratio", 0)
    assert result.exit_code == 0
    assert len(find_pairs(tmp_path / "out")) == 2
    cube = np.asarray(read_stack(tmp_path / "out" / "cell_x48_y0_z0.tif").data)
    assert cube.shape == (32, 96, 80)
    assert np.array_equal(cube[:20], cell.image[:, :, 48:])


def test_random_cubes_have_the_foreground_that_was_asked_for(cli, folder, tmp_path):
    options = ("--size", "32,32,8", "--count", 3, "--min-ratio", 0.01)
    cli("cubes", folder / "cell.tif", "-o", tmp_path / "out", *options)
    masks = [np.asarray(read_stack(pair["label"]).data) for pair in find_pairs(tmp_path / "out")]
    assert len(masks) == 3
    assert all((mask > 0).mean() >= 0.01 for mask in masks)
