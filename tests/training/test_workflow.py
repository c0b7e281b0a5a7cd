import json
import os
import shutil
import socket
import subprocess
import sys
from dataclasses import replace

import monai.bundle
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import neuron_monai as nm
from neuron_monai.errors import NeuronError
from neuron_monai.inference.bundles import find_bundle, read_config, shipped_bundles
from neuron_monai.inference.expectations import expectations
from neuron_monai.inference.model import has_bf16
from neuron_monai.networks.default import NeuronNet
from neuron_monai.tracing.default.scorer import IN_BUNDLE
from neuron_monai.training.finetune import finetune, run_training
from neuron_monai.training.optimisers import one_cycle

pytestmark = pytest.mark.filterwarnings("ignore:parsing config_file")

SMALL = {"crop_shape": [16, 32, 32], "batch_size": 2, "epochs": 2, "steps_per_epoch": 2}


@pytest.fixture(scope="module")
def bundle(tmp_path_factory, bundles):
    """The default bundle with small crops and untrained weights."""
    root = tmp_path_factory.mktemp("bundles") / "small"
    shutil.copytree(bundles / "default", root, ignore=shutil.ignore_patterns("models"))
    config = read_config(root, "train") | SMALL
    config["validate"]["evaluator"]["samples"] = 4
    (root / "configs" / "train.json").write_text(json.dumps(config))
    (root / "models").mkdir()
    shutil.copy(bundles / "default" / IN_BUNDLE, root / IN_BUNDLE)
    torch.manual_seed(1)
    torch.save(NeuronNet(residuals=True).state_dict(), root / "models" / "model.pt")
    return root


@pytest.fixture(scope="module")
def finished(bundle, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    monai.bundle.run("training", config_file=config(bundle, "train"), output_dir=str(folder))
    return folder


@pytest.fixture
def data(tmp_path):
    cell = nm.simulate((12, 72, 140), seed=1)
    nm.write_stack(tmp_path / "data" / "cell.tif", cell.image, (1.0, 0.5, 0.5))
    nm.write_swc(cell.tree, tmp_path / "data" / "cell.swc")
    return tmp_path / "data"


def config(bundle, *names):
    return [str(bundle / "configs" / f"{name}.json") for name in names]


def weights(path):
    return torch.load(path, weights_only=True)


def same(a, b):
    return a.keys() == b.keys() and all(torch.equal(a[key], b[key]) for key in a)


def test_the_rate_peaks_early_and_ends_at_zero():
    assert [one_cycle(p) for p in (0.01, 0.3, 0.65, 1)] == pytest.approx([0.5, 1, 0.5, 0])


def test_a_run_logs_every_epoch_and_keeps_the_best_as_a_plain_state_dict(
    bundle, finished, tmp_path
):
    logged = EventAccumulator(str(finished / "logs")).Reload().Scalars("val_loss")
    assert [point.step for point in logged] == [2, 4]
    monai.bundle.run(
        "evaluating",
        config_file=config(bundle, "train", "evaluate"),
        output_dir=str(tmp_path),
        weights=str(finished / "model.pt"),
        **{"validate#evaluator#samples": 4},
    )
    scores = json.loads((tmp_path / "metrics.json").read_text())
    assert scores["val_loss"] == pytest.approx(min(point.value for point in logged))


def test_a_stopped_run_resumes_to_the_weights_of_an_unbroken_one(bundle, finished, tmp_path):
    def stop(epoch, metrics):
        raise InterruptedError

    with pytest.raises(InterruptedError):
        run_training(bundle, tmp_path, stop)
    epochs = []
    run_training(bundle, tmp_path, lambda epoch, metrics: epochs.append(epoch))
    assert epochs == [2]
    assert same(weights(tmp_path / "model_last.pt"), weights(finished / "model_last.pt"))


def test_a_folder_with_another_run_is_refused(bundle, finished):
    with pytest.raises(NeuronError, match=r"other settings \(seed\)"):
        run_training(bundle, finished, seed=1)


def test_a_misspelt_override_is_refused(bundle, tmp_path):
    with pytest.raises(NeuronError, match="epoks"):
        run_training(bundle, tmp_path, epoks=1)


def test_a_bundles_own_weights_are_never_the_output(bundle):
    with pytest.raises(NeuronError, match="own weights"):
        run_training(bundle, bundle / "models")


def test_only_a_bundle_of_the_users_is_ever_replaced(bundle, data):
    with pytest.raises(NeuronError, match="not a bundle"):
        finetune(data, data, model=bundle, overwrite=True)
    # With no labelled stack to train on, a broken guard could do no harm.
    with pytest.raises(NeuronError, match="shipped bundle"):
        finetune([], find_bundle("default"), overwrite=True)


def test_a_method_is_trained_but_leaves_no_trace_in_the_weights(bundle, finished, tmp_path):
    class Probe(torch.nn.Linear):
        progress = 0.0

        def forward(self, features, logits, labels):
            assert 0 < self.progress < 1
            return (super().forward(features.movedim(1, -1)) - 5).square().mean()

    probe = Probe(NeuronNet(residuals=True).feature_channels, 1)
    run_training(bundle, tmp_path, method=probe)
    trained, plain = weights(tmp_path / "model_last.pt"), weights(finished / "model_last.pt")
    assert trained.keys() == plain.keys()
    assert not same(trained, plain)
    assert "method.weight" in weights(tmp_path / "checkpoint.pt")["objective"]


def test_train_writes_a_whole_bundle_that_segments(cli, bundle, data, tmp_path):
    before, tuned = weights(bundle / "models" / "model.pt"), tmp_path / "tuned"
    flags = ["--model", bundle, "--epochs=1", "--steps-per-epoch=2", "--keep-trained"]
    result = cli("train", data, "-o", tuned, *flags)
    assert result.exit_code == 0
    assert all((tuned / part).is_file() for part in ("LICENSE", "docs/README.md", IN_BUNDLE))
    assert expectations(tuned) == expectations(bundle) == ("local", True)
    assert not list(tuned.glob("configs/train_stage*"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data", "tuned"]
    assert same(before, weights(bundle / "models" / "model.pt"))
    assert 0 < (weights(tuned / "models" / "model.pt")["bias"] - before["bias"]).abs().max() < 0.02
    assert nm.segment(data / "cell.tif", model=tuned).shape == (12, 72, 140)


def test_a_stopped_train_resumes_with_its_partial_labels(bundle, data, tmp_path):
    def stop(epoch, metrics):
        raise InterruptedError

    options, epochs = {"model": bundle, "epochs": 2, "steps_per_epoch": 1, "keep_trained": True}, []
    with pytest.raises(InterruptedError):
        finetune(data, tmp_path / "tuned", on_epoch=stop, **options)
    with pytest.raises(NeuronError, match=r"other settings \(data\)"):
        finetune(data, tmp_path / "tuned", complete_labels=True, **options)
    finetune(data, tmp_path / "tuned", on_epoch=lambda epoch, _: epochs.append(epoch), **options)
    assert epochs == [2]


@pytest.mark.parametrize("name", ["default", "freqsnet", "vcv_rl"])
def test_a_train_that_the_release_began_goes_on_from_its_bundle(name, data, tmp_path):
    def stop(epoch, metrics):
        raise InterruptedError

    options = SMALL | {"steps_per_epoch": 1, "validate#evaluator#samples": 2}
    rate, work = (
        0.05 * read_config(find_bundle(f"{name}_v1"), "train")["learning_rate"],
        tmp_path / "tuned.partial",
    )
    with pytest.raises(InterruptedError):
        run_training(f"{name}_v1", work, stop, dataset_dir=data, learning_rate=rate, **options)
    unmarked = {k: v for k, v in weights(work / "checkpoint.pt").items() if k != "format"}
    torch.save(unmarked, work / "checkpoint.pt")
    with pytest.warns(nm.NeuronWarning, match=f"{name}_v1"):
        finetune(data, tmp_path / "tuned", model=name, **options)
    assert expectations(tmp_path / "tuned") == ("global", False)


def test_a_flipped_swc_stops_train_with_one_line_before_any_work(cli, bundle, data, tmp_path):
    tree = nm.read_swc(data / "cell.swc")
    flipped = replace(tree, xyz=tree.xyz * (1, -1, 1) + (0, 71, 0))
    nm.write_swc(flipped, data / "cell.swc", overwrite=True)
    result = cli("train", data, "-o", tmp_path / "tuned", "--model", bundle)
    assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
    assert "cell.swc" in result.stderr
    assert "y seems flipped" in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["data"]


def test_bundle_inference_gives_the_map_of_segment_from_any_folder(bundle, data, monkeypatch):
    monkeypatch.chdir(data)
    monai.bundle.run("inference", config_file=config(bundle, "inference"))
    written = nm.read_stack(data / "maps" / "cell_foreground.tif")
    rounding = 0.02 if has_bf16(torch.device("cpu")) or torch.cuda.is_available() else 1e-5
    assert np.allclose(written.data, nm.segment("cell.tif", model=bundle), atol=rounding)
    assert written.spacing == pytest.approx((1.0, 0.5, 0.5))


def test_monai_verifies_and_exports_the_network(bundle, tmp_path):
    files = {"config_file": config(bundle, "inference"), "bundle_root": str(bundle)}
    monai.bundle.verify_net_in_out("network_def", config(bundle, "metadata"), **files)
    monai.bundle.ckpt_export(filepath=str(tmp_path / "model.ts"), **files)
    network, image = NeuronNet(residuals=True).eval(), torch.rand(1, 1, 9, 17, 20)
    network.load_state_dict(weights(bundle / "models" / "model.pt"))
    exported = torch.jit.load(tmp_path / "model.ts")
    assert torch.allclose(exported(image), network(image), atol=1e-5)


def test_two_processes_share_a_run(bundle, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    torchrun = (
        f"-m torch.distributed.run --nproc_per_node=2 --master_addr=127.0.0.1 --master_port={port}"
    )
    training = ["-m", "monai.bundle", "run", "training", "--output_dir", str(tmp_path)]
    files = ["--config_file", str(config(bundle, "train", "multi_gpu_train"))]
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    result = subprocess.run(
        [sys.executable, *torchrun.split(), *training, *files],
        env=os.environ | loopback | {"CUDA_VISIBLE_DEVICES": ""},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("epoch 2/2") == 1
    assert weights(tmp_path / "checkpoint.pt")["recipe"]["batch_size"] == 4


@pytest.mark.parametrize("name", shipped_bundles())
def test_a_bundle_trains_the_network_it_infers_with_by_the_shared_workflow(name):
    root, default = find_bundle(name), find_bundle("default")
    train = read_config(root, "train")
    assert train["network_def"] == read_config(root, "inference")["network_def"]
    assert train.keys() >= {"bundle_root", "dataset_dir", "output_dir", "epochs", "steps_per_epoch"}
    assert train["network"] == read_config(default, "train")["network"]
    assert read_config(root, "multi_gpu_train") == read_config(default, "multi_gpu_train")
