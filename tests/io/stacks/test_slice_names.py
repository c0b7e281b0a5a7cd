import warnings
from itertools import product

import numpy as np
import pytest
import tifffile
from PIL import Image

from neuron_monai import NeuronError, NeuronWarning
from neuron_monai.io import list_stacks, read_stack

DYES, WAVES = ("DAPI", "GFP"), (488, 561)


def save(folder, name, times=1, channels=1, depth=5):
    """Each slice is filled with 100 t + 20 c + z."""
    for t, c, z in product(range(times), range(channels), range(depth)):
        words = {"dye": (*DYES, "Cy5")[c], "wave": WAVES[c % 2], "word": ("axon", "soma")[c % 2]}
        serial = (t * depth + z) * channels + c
        file = name.format(t=t, c=c, z=z + 8, depth=z * 0.25 + 1, serial=serial, **words)
        Image.fromarray(np.full((4, 6), 100 * t + 20 * c + z, np.uint8)).save(folder / file)
    return folder


def read(folder, **choice):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        values = read_stack(folder, **choice).data[:, 0, 0].tolist()
    return values, " ".join(str(warning.message) for warning in said)


@pytest.mark.parametrize(
    "name",
    [
        "cell_t{t}_z{z}_ch{c}.png",
        "s_C00{c}Z{z:03}T00{t}.tif",
        "img_channel00{c}_position000_time00{t}_z{z:03}.tif",
        "C{c}-cell_T{t}_{z:04}.bmp",
        "exp 2 Time {t} Slice {z} w{c}{dye}.png",
        "r01c01f01p01-z{z}-ch{c}sk{t}fk1.tiff",
        "cellZ{z}_{wave}nm_tp{t}.png",
        "{dye}/z={z}/t={t}.png".replace("/", " "),
        "{serial}_t{t}_c{c}_z{depth}um.png",
    ],
)
def test_z_channel_and_time_are_told_apart_however_they_are_spelt(name, tmp_path):
    save(tmp_path, name, times=2, channels=2)
    assert read(tmp_path, channel=1, time=1) == ([120, 121, 122, 123, 124], "")
    assert "first of 2 time points" in read(tmp_path, channel=0)[1]
    assert list_stacks(tmp_path) == [tmp_path]


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("cell_{c}_{z}.png", "from 0 to 1 in its names is taken to count channels"),
        ("cell_{z}_{wave}.png", "from 488 to 561"),
        ("cell_{word}_z{z}.png", "axon, soma are taken as channels"),
        ("cell_t{z}_c{c}.png", "number after 't' is taken as z"),
    ],
)
def test_a_guess_is_said(name, said, tmp_path):
    values, warning = read(save(tmp_path, name, channels=2), channel=1)
    assert values == [20, 21, 22, 23, 24] and said in warning


def test_micro_managers_bare_time_is_not_stacked_as_z(tmp_path):
    save(tmp_path, "img_00000000{t}_{dye}_{z:03}.tif", times=2, channels=3)
    values, warning = read(tmp_path, channel="cy5", time=1)
    assert values == [140, 141, 142, 143, 144] and "time points" in warning


def test_a_channel_is_chosen_by_name_and_the_names_are_listed(tmp_path):
    save(tmp_path, "cell_{dye}_z{z}.png", channels=2)
    assert read(tmp_path, channel="gfp") == read(tmp_path, channel=1) == ([20, 21, 22, 23, 24], "")
    with pytest.raises(NeuronError, match=r"no channel named 'RFP'.*0 \(DAPI\), 1 \(GFP\)"):
        read_stack(tmp_path, "RFP")
    (tmp_path / "cell_GFP_z9.png").unlink()
    with pytest.raises(NeuronError, match="5 of DAPI, 4 of GFP"):
        read_stack(tmp_path, "GFP")


def test_positions_are_scenes(tmp_path):
    stacks = read_stack(save(tmp_path, "cell_pos{t}_z{z}.png", times=2), scene="all")
    assert [stack.data[0, 0, 0] for stack in stacks] == [0, 100]


def test_jpeg_slices_are_read(tmp_path):
    values, warning = read(save(tmp_path, "{z}.JPG"))
    assert values == pytest.approx(range(5), abs=1) and not warning


def test_jpeg_previews_beside_the_slices_are_left_out(tmp_path):
    values, warning = read(save(save(tmp_path, "z{z}.jpg"), "z{z}.tif"))
    assert values == [0, 1, 2, 3, 4] and "z8.jpg, left out" in warning


def test_an_imagej_sequence_has_no_z_step(tmp_path):
    options = {"imagej": True, "resolution": (10, 10), "metadata": {"unit": "micron"}}
    for z in range(3):
        tifffile.imwrite(tmp_path / f"cell{z:04}.tif", np.zeros((4, 6), np.uint8), **options)
    assert read_stack(tmp_path).spacing == pytest.approx((np.nan, 0.1, 0.1), nan_ok=True)


def test_2d_images_with_labels_or_of_several_sizes_are_no_slices(tmp_path):
    for name, width in (("left.png", 6), ("right.png", 6)):
        Image.new("L", (width, 4)).save(tmp_path / name)
    with pytest.warns(NeuronWarning, match="not numbered"):
        read_stack(tmp_path)
    (tmp_path / "left.swc").touch()
    assert len(list_stacks(tmp_path)) == 2
    (tmp_path / "left.swc").unlink()
    Image.new("L", (9, 4)).save(tmp_path / "top.png")
    assert len(list_stacks(tmp_path)) == 3
