from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from monai.data import MetaTensor
from monai.transforms import Compose, LoadImage, SaveImage

from neuron_monai import transforms as T
from neuron_monai.errors import NeuronError
from neuron_monai.imaging.adjust import adjust_image
from neuron_monai.io import read_stack, write_stack, write_swc
from neuron_monai.morphology import Tree
from neuron_monai.networks.default import NeuronNet

ROD = Tree.build([(5, 12, 8), (35, 12, 8)], [-1, 0], radius=4.2)
SPACING = (1.0, 0.5, 0.5)


@pytest.fixture
def stack_file(tmp_path):
    values = np.random.default_rng(0).integers(0, 999, (16, 24, 40)).astype(np.uint16)
    write_stack(tmp_path / "cell.tif", values, SPACING)
    return tmp_path / "cell.tif"


def test_every_transform_has_a_dictionary_twin():
    plain = {name for name in T.__all__ if not name.endswith(("Reader", "Writer", "Inferer"))}
    assert all(f"{name}d" in plain or name[:-1] in plain for name in plain)


def test_our_reader_and_writer_keep_axes_and_voxel_size_inside_monai(stack_file, tmp_path):
    image = LoadImage(T.StackReader(), ensure_channel_first=True)(stack_file)
    assert image.shape == (1, 16, 24, 40)
    options = {"output_ext": ".tif", "separate_folder": False, "writer": T.StackWriter}
    SaveImage(tmp_path, "copy", **options)(image)
    copy = read_stack(tmp_path / "cell_copy.tif")
    assert np.array_equal(copy.data, read_stack(stack_file).data)
    assert copy.spacing == pytest.approx(SPACING)


def test_an_unknown_voxel_size_stays_unknown(tmp_path):
    write_stack(tmp_path / "bare.tif", np.ones((5, 6, 7), np.uint8))
    T.SaveStack(tmp_path, "out")(T.LoadStack()(tmp_path / "bare.tif"))
    assert read_stack(tmp_path / "bare_out.tif").spacing is None


def test_a_missing_stack_is_named(tmp_path):
    with pytest.raises(NeuronError, match=r"gone\.tif"):
        T.LoadStackd("image")({"image": tmp_path / "gone.tif"})


@pytest.mark.parametrize("units", ["voxel", "um"])
def test_a_rod_is_as_thick_as_its_radius_and_half_as_deep_at_twice_the_z_step(stack_file, units):
    swc = stack_file.with_suffix(".swc")
    write_swc(replace(ROD, spacing=SPACING), swc, units=units)
    chain = Compose([T.LoadStackd("image"), T.SwcToLabeld("label")])
    mask = chain({"image": stack_file, "label": swc})["label"][0]
    assert (int(mask[8, :, 20].sum()), int(mask[:, 12, 20].sum())) == (9, 5)


def test_a_soft_label_holds_the_volume_of_the_rod():
    soft = T.SwcToLabel(soft=True)(ROD, np.zeros((1, 16, 24, 40)))[0]
    assert ((soft > 0) & (soft < 1)).any()
    assert soft[:, :, 20].sum() == pytest.approx(np.pi * 4.2**2, rel=0.05)


def test_a_mask_of_255_gives_labels_of_1_with_the_centreline_on_the_axis():
    mask = 255 * T.SwcToLabel()(replace(ROD, radius=np.full(2, 2.0)), np.zeros((1, 16, 24, 40)))
    labels = T.MaskToLabeld("m", ["foreground", "centreline"])({"m": mask})["m"]
    assert np.array_equal(labels[0], mask[0] / 255)
    assert np.unravel_index(labels[1, :, :, 20].argmax(), (16, 24)) == (8, 12)


@given(st.integers(0, 2**31), st.integers(2, 20))
def test_a_crop_has_its_size_and_its_foreground_however_thin_the_stack(seed, depth):
    label = np.zeros((1, depth, 90, 70), np.float32)
    label[0, :2, 70:74, 10:14] = 1
    crop = T.RandCropByForegroundd(["image", "label"], "label", (8, 16, 16), min_ratio=0.005)
    sample = crop.set_random_state(seed)({"image": 3 * label, "label": label})
    assert sample["label"].shape == (1, 8, 16, 16)
    assert sample["label"].mean() >= 0.005
    assert np.array_equal(sample["image"], 3 * sample["label"])


def test_a_stack_with_no_foreground_is_still_cropped():
    assert T.RandCropByForeground((2, 3, 4))(torch.zeros(1, 9, 9, 9)).shape == (1, 2, 3, 4)


def test_there_are_sixteen_orientations_and_the_label_follows_the_image():
    image = np.arange(18.0).reshape(1, 2, 3, 3)
    orient = T.RandOrientd(["image", "label"]).set_random_state(0)
    samples = [orient({"image": image, "label": -image}) for _ in range(200)]
    assert all(np.array_equal(sample["image"], -sample["label"]) for sample in samples)
    assert len({sample["image"].tobytes() for sample in samples}) == 16


def test_gain_and_noise_stay_in_bounds_and_keep_the_metadata():
    image = MetaTensor(torch.ones(1, 16, 16, 16), meta={"z_ratio": 3.0})
    varied = T.RandGainNoised("x", 0.2, 0.1).set_random_state(1)({"x": image})["x"]
    assert 0.79 < varied.mean() < 1.21
    assert 0 < varied.std() < 0.105
    assert varied.meta["z_ratio"] == 3.0


def test_adjusting_clears_clutter_and_raises_a_faint_fibre():
    image, probability = np.array([200, 20, 90], np.uint8), np.array([1.0, 1.0, 0.0])
    assert adjust_image(image, probability).tolist() == [200, 110, 0]
    sample = T.AdjustByProbabilityd("image", weight=0)({"image": image, "pred": probability})
    assert sample["image"].tolist() == [200, 20, 0]


def test_the_inferer_gives_what_one_pass_gives():
    torch.manual_seed(0)
    network, image = NeuronNet((2, 2, 2)).eval(), torch.rand(1, 1, 9, 20, 150)
    with torch.no_grad():
        tiled = T.TiledInferer((8, 16, 32))(image, network)
        assert torch.allclose(tiled, network(image), atol=1e-5)
