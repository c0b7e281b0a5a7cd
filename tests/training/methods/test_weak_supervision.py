import json
import shutil
import time
from dataclasses import replace

import numpy as np
import pytest
import torch

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.imaging.normalise import LocalLevels
from neuron_monai.inference.bundles import load_network, read_config
from neuron_monai.io import read_stack, write_stack
from neuron_monai.networks.losses import BCEDiceLoss
from neuron_monai.synthesis import simulate
from neuron_monai.training import adapt as adapting
from neuron_monai.training.adapt import adapt
from neuron_monai.training.choice import recalibration
from neuron_monai.training.data import crops
from neuron_monai.training.data.crops import Crops
from neuron_monai.training.finetune import run_training
from neuron_monai.training.methods.weak_supervision import blocks
from neuron_monai.training.methods.weak_supervision.blocks import fibre_blocks
from neuron_monai.training.methods.weak_supervision.crops import (
    PseudoCrops,
    crops_for,
    split_any_folder,
)
from neuron_monai.training.methods.weak_supervision.pseudo_labels import (
    UNSURE,
    Block,
    grow_regions,
    hessian_labels,
    trace_labels,
)
from neuron_monai.training.methods.weak_supervision.trainer import IgnoreUnsure

Z, Y, X = np.mgrid[:16, :48, :96]
PAPER = {"model": "ddeep3m", "labels": "hessian", "from_scratch": True}
TINY = {"crop_shape": [8, 16, 16], "steps_per_epoch": 1, "validate#evaluator#samples": 2}


def fibre(y):
    return np.exp(-((Z - 8) ** 2 + (Y - y) ** 2) / 4.0).astype(np.float32)


def dot(y, x):
    return fibre(y) * np.exp(-((X - x) ** 2) / 4.0).astype(np.float32)


@pytest.fixture(scope="module")
def stack():
    return simulate((24, 112, 112), 1, "confocal").image


def test_regions_grow_along_a_weak_fibre_but_not_to_a_lone_one():
    grown = grow_regions(fibre(10) * np.where(X < 40, 0.9, 0.3) + 0.3 * fibre(30))
    assert grown[8, 10].all() and not grown[8, 30].any()


def test_hessian_labels_take_fibres_doubt_dim_ones_and_drop_dots():
    image = 1.5 * fibre(10) + 0.4 * fibre(24) + 1.5 * dot(38, 50)
    labels = hessian_labels(Block(image, 2.0, floor=0.5), ["foreground"])[0]
    assert labels[8, [10, 24, 38], 50].tolist() == [100, UNSURE, 0]


def test_a_confident_map_brings_a_dim_fibre_into_the_labels():
    block = Block(1.5 * fibre(10) + 0.4 * fibre(24), 2.0, floor=0.5)
    labels = hessian_labels(block, ["foreground"], fibre(10) + fibre(24))[0]
    assert labels[8, [10, 24], 50].tolist() == [100, 100]


def test_trace_labels_bridge_a_gap_and_drop_a_speck():
    seen = fibre(10) * (abs(X - 48) > 2) + dot(38, 50)
    labels = trace_labels(Block(1.5 * seen, 1.0), {"foreground": seen, "centreline": seen})
    assert labels[1, 8, 10, 48] == pytest.approx(50, abs=10)
    assert labels[1, 8, 10, 20] == 100
    assert labels[:, 8, 38, 50].tolist() == [0, 0]


def test_unsure_voxels_teach_nothing():
    logits = torch.zeros(1, 1, 1, 1, 3, requires_grad=True)
    IgnoreUnsure(BCEDiceLoss())(logits, torch.tensor([-1.0, 0, 1]).view_as(logits)).backward()
    assert logits.grad.sign().flatten().tolist() == [0, 1, -1]


def test_a_blank_stack_among_good_ones_is_left_out(stack):
    with pytest.warns(NeuronWarning, match="stack 2: no visible fibre"):
        assert len(fibre_blocks([stack, np.zeros_like(stack)], 1e6)) == 1


@pytest.mark.parametrize("kind", ["flat", "noise", "tissue"])
def test_stacks_with_no_visible_fibre_stop_the_command(cli, tmp_path, kind):
    image = {
        "flat": np.full((16, 96, 96), 7, np.uint8),
        "noise": np.random.default_rng(0).poisson(20, (16, 96, 96)).astype(np.uint8),
        "tissue": simulate((24, 128, 128), 0, "noisy", neurons=0).image,
    }[kind]
    write_stack(tmp_path / "blank.tif", image)
    flags = ["--model", "ddeep3m", "--labels", "hessian", "--from-scratch"]
    result = cli("adapt", tmp_path / "blank.tif", "-o", tmp_path / "out", *flags)
    assert result.exit_code == 2 and "blank.tif: no visible fibre" in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["blank.tif"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"minutes": 0}, "above 0"),
        ({"labels": "otsu"}, "hessian"),
        ({"model": "spe_dnr"}, "spe_dnr"),
    ],
)
def test_bad_options_are_refused(stack, tmp_path, options, cause):
    with pytest.raises(NeuronError, match=cause):
        adapt([stack], tmp_path / "out", **options)


def test_a_folder_gets_pseudo_labels_only_if_it_has_no_labels(stack, tmp_path):
    write_stack(tmp_path / "a.tif", stack)
    for expected in (PseudoCrops, Crops):
        data = split_any_folder(tmp_path)["train"]
        assert type(crops_for(data, ["foreground"], (8, 16, 16))) is expected
        write_stack(tmp_path / "a_mask.tif", (stack > 60).astype(np.uint8), overwrite=True)


@pytest.mark.parametrize(("shift", "rounds", "epochs"), [(0, 2, 4), (1, 5, 10)])
def test_the_loop_stops_early_only_if_the_labels_settle(
    monkeypatch, tmp_path, shift, rounds, epochs
):
    first = PseudoCrops.propose

    def propose(self, network):
        return [np.roll(old, shift, 3) for old in self.labels] or first(self, network)

    monkeypatch.setattr(PseudoCrops, "propose", propose)
    seen = []
    settings = TINY | {"epochs": 10, "pool_voxels": 4e5}
    run_training("ddeep3m", tmp_path, lambda epoch, _: seen.append(epoch), **settings)
    assert json.loads((tmp_path / "loop.json").read_text())["round"] == rounds
    assert len(seen) == epochs


@pytest.fixture
def ticking(monkeypatch):
    """A clock that only the steps move, by a second each; `steps` lists the progress they saw."""
    steps = []
    monkeypatch.setattr(time, "monotonic", lambda: float(len(steps)))
    monkeypatch.setattr(adapting, "_STEPS_PER_CHECKPOINT", 2)
    monkeypatch.setattr(recalibration, "_MOST", 1)
    return steps


@pytest.mark.filterwarnings("ignore:.*steps fitted")
def test_a_killed_run_resumes_with_the_time_that_was_left(stack, tmp_path, ticking):
    def killed(share):
        ticking.append(share)
        if len(ticking) == 5:
            raise KeyboardInterrupt

    out = tmp_path / "out"
    with pytest.raises(KeyboardInterrupt):
        adapt([stack], out, minutes=0.1, on_progress=killed, **PAPER)
    assert not out.exists()
    with pytest.raises(NeuronError, match="other stacks"):
        adapt([stack[::-1]], out, minutes=0.1, **PAPER)
    adapt([stack], out, minutes=0.1, on_progress=ticking.append, **PAPER)
    assert ticking[5] > 0.7 and ticking[-1] > 0.9 and len(ticking) <= 8
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert load_network(out)(torch.zeros(1, 1, 8, 8, 8)).isfinite().all()


def test_a_run_on_one_time_point_does_not_resume_on_another(stack, tmp_path, ticking):
    def killed(share):
        raise KeyboardInterrupt

    write_stack(tmp_path / "cell.tif", stack)
    first, second = (
        replace(read_stack(tmp_path / "cell.tif"), selection={"time": t}) for t in (0, 1)
    )
    with pytest.raises(KeyboardInterrupt):
        adapt([first], tmp_path / "out", minutes=0.1, on_progress=killed, **PAPER)
    with pytest.raises(NeuronError, match="other stacks"):
        adapt([second], tmp_path / "out", minutes=0.1, **PAPER)


def test_a_scorer_that_no_longer_suits_its_network_is_recalibrated(tmp_path, bundles, monkeypatch):
    model = shutil.copytree(bundles / "default", tmp_path / "model")
    weights = load_network(model).state_dict()
    weights["bias"] -= 2.5
    torch.save(weights, tmp_path / "timid.pt")
    monkeypatch.setattr(recalibration, "_MOST", 6)
    assert recalibration.recalibrated(model, tmp_path / "timid.pt", 1e6, print) is not None


def test_adapting_moves_the_weights_but_not_the_statistics(stack, tmp_path, ticking, bundles):
    with pytest.warns(NeuronWarning, match="give more minutes"):
        out = adapt(stack, tmp_path / "out", minutes=0.04, on_progress=ticking.append)
    before, after = (load_network(root).state_dict() for root in (bundles / "default", out))
    for name in before:
        frozen = "running" in name or "tracked" in name
        assert torch.equal(before[name], after[name]) == frozen, name
    assert (out / "models" / "scorer.npz").is_file()


def test_labels_are_made_with_the_usual_arithmetic(monkeypatch, tmp_path):
    """With the smallest numbers taken for zero, a KDTree of points on a face never ends."""
    first, smallest = PseudoCrops.propose, []

    def propose(self, network):
        smallest.append(bool(np.nextafter(0.0, 1.0) > 0))
        return self.labels or first(self, network)

    monkeypatch.setattr(PseudoCrops, "propose", propose)
    run_training("ddeep3m", tmp_path, lambda *_: None, **TINY, epochs=5, pool_voxels=4e5)
    assert len(smallest) > 1 and all(smallest)


def test_the_search_reads_each_block_once(stack, monkeypatch, tmp_path):
    write_stack(tmp_path / "cell.tif", stack)
    lazy, boxes = read_stack(tmp_path / "cell.tif"), []
    read = type(lazy.data).__getitem__
    monkeypatch.setattr(type(lazy.data), "__getitem__", lambda *a: boxes.append(a[1]) or read(*a))
    monkeypatch.setattr(blocks, "BLOCK", (24, 112, 56))
    assert fibre_blocks([lazy], 1e6, lenient=True)
    assert len(boxes) == 2


@pytest.mark.filterwarnings("ignore:.*steps fitted")
def test_adapt_keeps_to_the_mix_and_the_normalisation_that_the_model_was_trained_on(
    stack, tmp_path, ticking, bundles, monkeypatch
):
    model = shutil.copytree(bundles / "waveunet", tmp_path / "model")
    config = read_config(model, "train") | {"mix": {"brain": 1.0}, "crop_shape": [8, 16, 16]}
    (model / "configs" / "train.json").write_text(json.dumps(config))
    metadata = read_config(model, "metadata") | {"normalisation": "local"}
    (model / "configs" / "metadata.json").write_text(json.dumps(metadata))
    mixes, draw, levels, normalise = [], crops.training_crop, set(), blocks.normalise
    monkeypatch.setattr(blocks, "normalise", lambda *a: levels.add(type(a[1])) or normalise(*a))
    monkeypatch.setattr(crops, "training_crop", lambda *a: mixes.append(a[3:]) or draw(*a))
    adapt(stack, tmp_path / "out", minutes=0.02, model=model, on_progress=ticking.append)
    assert len(mixes) > 2 and all(mix == ({"brain": 1.0}, "local") for mix in mixes)
    assert levels == {LocalLevels}
