"""`--device` and `--orientations`, from the commands down to the network."""

import json
import shutil

import numpy as np
import pytest
import torch

import neuron_monai as nm
from neuron_monai.pipeline import models


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    path = tmp_path_factory.mktemp("stacks") / "cell.tif"
    nm.write_stack(path, nm.simulate((16, 64, 72), seed=3, preset="confocal").image)
    return path


@pytest.fixture
def asked(monkeypatch):
    """The devices that models are loaded for. They run on the CPU."""
    devices, load = [], models.load_model

    def fake(bundle, device, orientations):
        devices.append(device)
        return load(bundle, "cpu", orientations)

    monkeypatch.setattr(models, "load_model", fake)
    models._network.cache_clear()
    yield devices
    models._network.cache_clear()


@pytest.mark.parametrize("command", ["trace", "segment"])
def test_work_done_on_one_device_is_done_for_another(cli, stack, tmp_path, asked, command):
    assert "wrote" in cli(command, stack, "-o", tmp_path, "--device", "cuda:3").stdout
    assert asked == ["cuda:3"]
    assert "done already" in cli(command, stack, "-o", tmp_path, "--device", "cpu").stdout


@pytest.mark.parametrize("function", [nm.trace, nm.segment])
def test_python_takes_a_device_too(stack, asked, function):
    function(stack, device="mps")
    assert asked == ["mps"]


@pytest.mark.parametrize("command", ["trace", "segment"])
@pytest.mark.parametrize(
    ("option", "advice"),
    [("--device=gpu", "give auto, cpu"), ("--device=cuda:99", "cpu"), ("--orientations=3", "1, 2")],
)
def test_a_wrong_value_is_refused_once_for_a_batch(cli, stack, tmp_path, command, option, advice):
    result = cli(command, stack, shutil.copy(stack, tmp_path / "b.tif"), "-o", tmp_path, option)
    (line,) = result.stderr.splitlines()
    assert result.exit_code == 2 and advice in line


@pytest.mark.parametrize("command", ["train", "adapt"])
def test_training_goes_to_the_device_that_is_named(cli, tmp_path, monkeypatch, command):
    def to(network, *args, to=torch.nn.Module.to, **kwargs):
        if "cuda" in str(args):
            raise nm.NeuronError(f"sent to {args[0]}")
        return to(network, *args, **kwargs)

    made = nm.simulate((16, 64, 72), seed=3)
    nm.write_stack(tmp_path / "data/a.tif", made.image)
    nm.write_swc(made.tree, tmp_path / "data/a.swc")
    monkeypatch.setattr("neuron_monai.inference.devices.gpu_count", lambda: 2)
    monkeypatch.setattr(torch.nn.Module, "to", to)
    source = tmp_path / ("data" if command == "train" else "data/a.tif")
    result = cli(command, source, "-o", tmp_path / "mine", "--device", "cuda:1")
    assert "sent to cuda:1" in result.stderr


@pytest.mark.parametrize("command", ["trace", "segment"])
def test_a_result_of_one_pass_is_not_taken_for_an_average(cli, stack, tmp_path, command):
    cli(command, stack, "-o", tmp_path)
    assert "--orientations" in cli(command, stack, "-o", tmp_path, "--orientations", 2).stderr


def test_an_average_differs_from_one_pass_and_shows_no_blocks(stack):
    image = np.asarray(nm.read_stack(stack).data)
    once, mean = nm.segment(image), nm.segment(image, orientations=2)
    assert np.abs(mean - once).max() > 0.01
    blocks = nm.segment(image, orientations=2, block=(40, 64, 16))
    np.testing.assert_allclose(blocks, mean, atol=0.02)
    assert nm.trace(image, orientations=2).header["orientations"] == "2"


@pytest.mark.parametrize("name", ["default", "waveunet"])
def test_every_runtime_gives_a_mirrored_stack_the_mirrored_average(name):
    image = np.random.default_rng(0).normal(0, 1, (16, 32, 32)).astype(np.float32)
    model = models.load_model(name, "cpu", orientations=2)
    assert not np.allclose(model.predict(image), models.load_model(name, "cpu").predict(image))
    mirrored = model.predict(image[..., ::-1])[..., ::-1]
    np.testing.assert_allclose(mirrored, model.predict(image), atol=1e-6)


def test_a_bundle_whose_inferer_averages_does_so_here_too(stack, bundles, tmp_path):
    bundle = shutil.copytree(bundles / "default", tmp_path / "mine")
    config = json.loads((path := bundle / "configs/inference.json").read_text())
    config["inferer"]["orientations"] = 2
    path.write_text(json.dumps(config))
    for theirs, ours in ((None, 2), (1, None)):
        expected = nm.segment(stack, orientations=ours)
        assert np.array_equal(nm.segment(stack, model=bundle, orientations=theirs), expected)
