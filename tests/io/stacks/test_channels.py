import numpy as np
import pytest
import tifffile

from neuron_monai import NeuronError
from neuron_monai.io import read_stack
from neuron_monai.io.stacks import channels


def save(folder, *stacks):
    hyperstack = np.stack(stacks, axis=1)
    tifffile.imwrite(folder / "a.tif", hyperstack, imagej=True, metadata={"axes": "ZCYX"})
    return folder / "a.tif"


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("compression", [None, "lzw"])
def test_the_one_colour_with_signal_is_taken(planar, compression, fibre, tmp_path):
    rgb = np.stack([0 * fibre, fibre, 0 * fibre + 7], axis=1 if planar else -1)
    options = {"planarconfig": "separate" if planar else "contig", "compression": compression}
    tifffile.imwrite(tmp_path / "a.tif", rgb, photometric="rgb", **options)
    assert np.array_equal(read_stack(tmp_path / "a.tif").data, fibre)


def test_grey_rgb_is_one_channel_and_alpha_is_no_signal(fibre, tmp_path):
    rgba = np.stack([fibre, fibre, fibre, 255 - fibre], axis=-1)
    tifffile.imwrite(tmp_path / "a.tif", rgba, photometric="rgb")
    assert np.array_equal(read_stack(tmp_path / "a.tif").data, fibre)


def test_camera_noise_is_no_signal(fibre, tmp_path):
    noise = np.random.default_rng(0).poisson(20, (2, *fibre.shape)).astype(np.uint8)
    path = save(tmp_path, noise[0], noise[1] + fibre // 8)
    assert np.array_equal(read_stack(path).data, noise[1] + fibre // 8)


def test_several_channels_with_signal_are_listed(fibre, tmp_path):
    path = save(tmp_path, fibre, 0 * fibre, fibre[::-1, ::-1] // 2)
    with pytest.raises(NeuronError, match=r"a.tif: channels 0, 2 .*--channel"):
        read_stack(path)
    assert read_stack(path, channel=2).data.max() == 100


@pytest.mark.parametrize("channel", [-1, 2])
def test_a_channel_that_is_not_there_is_refused(channel, fibre, tmp_path):
    with pytest.raises(NeuronError, match="channels 0 to 1"):
        read_stack(save(tmp_path, fibre, fibre), channel)


def test_a_large_file_is_only_sampled_and_never_guessed_at(fibre, tmp_path, monkeypatch):
    monkeypatch.setattr(channels, "SAMPLE_VOXELS", fibre[0].size)
    assert read_stack(save(tmp_path, 0 * fibre, fibre)).data.max() == 200
    with pytest.raises(NeuronError, match="slices sampled"):
        read_stack(save(tmp_path, 0 * fibre, np.roll(fibre, 2, axis=0)))
