"""What users stored with the release opens whole."""

import hashlib
import json
from pathlib import Path

import monai.bundle
import numpy as np
import pytest
import torch

import neuron_monai as nm
from neuron_monai.imaging.normalise import normalise
from neuron_monai.inference.bundles import find_bundle, load_network
from neuron_monai.inference.model import has_bf16
from neuron_monai.pipeline.models import load_mapper
from neuron_monai.pipeline.released_jobs import as_released
from neuron_monai.training.finetune import run_training
from neuron_monai.training.setup import pick_device

pytestmark = [
    pytest.mark.usefixtures("stored"),
    pytest.mark.filterwarnings("ignore:parsing config_file"),
]

SEGMENTERS = ["default", "waveunet", "freqsnet", "vcv_rl", "ddeep3m"]
#: How the SHA-256 of each one's `model.pt` began.
RELEASED_WEIGHTS = {
    "default": "1c75fb7f9fba",
    "waveunet": "2dbc7de845da",
    "freqsnet": "0ee37ea3853f",
    "vcv_rl": "20ba55b7960d",
    "ddeep3m": "debe925bd333",
}
STACK = "data/cell.tif"
#: The tuned runtime rounds to bf16 where the hardware has it.
ROUNDING = 0.1 if has_bf16(pick_device()) else 2e-3


def configs(name, *parts):
    return [f"bundles/{name}/configs/{part}.json" for part in parts]


def released_output(name):
    with np.load("outputs.npz") as outputs:
        return outputs[name].astype(np.float32)


def assert_released_map(found, name, tolerance):
    expected = released_output(name)
    assert np.ptp(expected) > 0.8
    np.testing.assert_allclose(np.asarray(found)[:, ::2, ::2], expected, atol=tolerance)


def load(path):
    return torch.load(path, weights_only=True)


@pytest.mark.parametrize("name", SEGMENTERS)
def test_a_users_bundle_gives_the_map_that_it_gave(name):
    assert_released_map(nm.segment(STACK, model=f"bundles/{name}"), name, ROUNDING)
    monai.bundle.run("inference", config_file=configs(name, "inference"), dataset_dir=STACK)
    assert_released_map(nm.read_stack("maps/cell_foreground.tif").data, name, 2e-3)


def test_a_users_bundle_streams():
    files = configs("waveunet", "inference", "inference_streaming")
    monai.bundle.run("inference", config_file=files, dataset_dir=STACK, output_dir="new")
    assert_released_map(nm.read_stack("new/cell_foreground.tif").data, "waveunet", ROUNDING)


def test_a_users_spe_dnr_bundle_steers_as_it_did_and_runs():
    network = load_network(find_bundle("bundles/spe_dnr"))
    image = torch.from_numpy(normalise(np.asarray(nm.read_stack(STACK).data)))
    patches = network.extract(image, torch.tensor([[8.0, 30, 40], [5.5, 20, 70]]))
    np.testing.assert_allclose(network(patches).detach(), released_output("spe_dnr"), atol=1e-4)
    monai.bundle.run("inference", config_file=configs("spe_dnr", "inference"), dataset_dir=STACK)
    assert nm.read_swc("traces/cell.swc").header["tracer"] == "spe-dnr"


@pytest.mark.parametrize("name", [*SEGMENTERS, "spe_dnr"])
def test_a_users_bundle_trains_and_evaluates(name):
    options = {"dataset_dir": "data", "output_dir": "new", "epochs": 1, "pretrained": True}
    monai.bundle.run("training", config_file=configs(name, "train"), **options)
    assert load("new/model.pt").keys() == load(f"bundles/{name}/models/model.pt").keys()
    options["validate#evaluator#samples"] = 2
    monai.bundle.run("evaluating", config_file=configs(name, "train", "evaluate"), **options)
    assert json.loads(Path("new/metrics.json").read_text())["val_loss"] > 0


@pytest.mark.parametrize(
    ("name", "data"), [("default", None), ("vcv_rl", None), ("ddeep3m", "unlabelled")]
)
def test_a_checkpoint_resumes_with_its_optimiser(name, data):
    epochs, before = [], load(f"runs/{name}/checkpoint.pt")
    run_training(f"bundles/{name}", f"runs/{name}", lambda n, _: epochs.append(n), dataset_dir=data)
    after = load(f"runs/{name}/checkpoint.pt")
    assert (before["iteration"], epochs, after["iteration"]) == (2, [2], 4)
    assert max(state["step"] for state in after["optimizer"]["state"].values()) == 4


def test_a_stopped_train_resumes(cli):
    flags = ["--model", "bundles/default", "--epochs", 2, "--steps-per-epoch", 2]
    result = cli("train", "data", "-o", "tuned", *flags)
    assert result.exit_code == 0, result.stderr
    assert "epoch 2/2" in result.stdout and "epoch 1/2" not in result.stdout
    assert load_network(find_bundle("tuned")) and not Path("tuned.partial").exists()


def test_a_stopped_adapt_resumes(stored):
    # The folder names its stack and its model by their full paths, which were others then.
    saved = load("adapted.partial/blocks.pt")
    saved["request"] = saved["request"].replace(Path("made_in.txt").read_text(), str(stored))
    torch.save(saved, "adapted.partial/blocks.pt")
    steps = load("adapted.partial/checkpoint.pt")["iteration"]
    with pytest.warns(nm.NeuronWarning, match=f"only {steps} steps"):
        # The stopped run has used more than this time already.
        nm.adapt([STACK], "adapted", minutes=1e-3, model="bundles/default")
    assert load_network(find_bundle("adapted")) and not Path("adapted.partial").exists()


def test_a_stopped_trace_keeps_its_blocks(cli):
    result = cli("trace", STACK, "--model", "bundles/default", "--block", "48,32,16")
    assert result.exit_code == 0 and "starts again" not in result.stderr
    assert "2 blocks resumed" in result.stdout
    assert nm.evaluate("traces/cell.swc", "swc/tiny.swc").mean["f1"] > 0.85


def test_a_stopped_segment_of_a_large_stack_keeps_its_blocks(cli, monkeypatch):
    monkeypatch.setattr("neuron_monai.pipeline.survey.SMALL", 0)
    flags = ["--model", "bundles/default", "--block", "48,32,16"]
    assert cli("segment", STACK, "-o", "fresh", *flags).exit_code == 0
    expected = np.array(nm.read_stack("fresh/cell_foreground.tif").data)
    # A mark in a finished block shows that it is used, and not made again.
    block = np.load(next(Path("maps").glob("*/*/*/0.npy")), mmap_mode="r+")
    block[3, 4, 5] = expected[3, 4, 5] = 0.625
    block.flush()
    del block
    assert cli("segment", STACK, *flags).exit_code == 0
    found = np.asarray(nm.read_stack("maps/cell_foreground.tif").data)
    np.testing.assert_allclose(found, expected, atol=ROUNDING)
    assert found[3, 4, 5] == 0.625


@pytest.mark.parametrize("units", ["voxel", "um"])
def test_our_swc_opens_with_its_units_voxel_size_and_header(units):
    tree, rows = nm.read_swc(f"swc/{units}.swc"), np.loadtxt(f"swc/{units}.swc")
    np.testing.assert_array_equal(np.c_[tree.type, tree.xyz, tree.radius], rows[:, 1:6])
    np.testing.assert_array_equal(tree.parent, np.maximum(rows[:, 6] - 1, -1))
    assert (tree.units, tree.spacing) == (units, (0.5, 0.25, 0.25))
    assert tree.header.items() >= {"model": "default", "sensitivity": "0.6"}.items()


def test_our_swc_in_micrometres_lies_where_the_one_in_voxels_does(cli):
    assert nm.evaluate("swc/um.swc", "swc/voxel.swc").mean["esa"] < 1e-3
    masks = []
    for units in ("voxel", "um"):
        assert cli("label", STACK, f"swc/{units}.swc", "-o", f"{units}.tif").exit_code == 0
        masks.append(np.asarray(nm.read_stack(f"{units}.tif").data) > 0)
    assert (masks[0] != masks[1]).sum() < 0.01 * masks[0].sum()


@pytest.mark.parametrize("name", SEGMENTERS)
def test_a_job_of_the_release_is_finished_with_the_weights_that_it_had(name):
    mapper, _ = as_released(load_mapper(name))
    weights = (mapper.key.source / "models" / "model.pt").read_bytes()
    assert hashlib.sha256(weights).hexdigest()[:12] == RELEASED_WEIGHTS[name]
