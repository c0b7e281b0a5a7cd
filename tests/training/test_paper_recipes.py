"""The bundles' configs: MONAI's properties, and the overlays with the papers' own recipes."""

import runpy

import pytest
import torch
from ignite.engine import Events
from monai.bundle import ConfigWorkflow

import neuron_monai as nm
from neuron_monai.inference.bundles import find_bundle, load_network, read_config, shipped_bundles
from neuron_monai.networks.spe_dnr import SpeDnr, SpeDnrLoss
from neuron_monai.training.finetune import run_training
from neuron_monai.training.methods.spe_dnr.trainer import TwoPhaseTrainer
from neuron_monai.training.optimisers import SCHEDULES
from neuron_monai.training.trainer import Trainer
from neuron_monai.training.validator import Validator

pytestmark = pytest.mark.filterwarnings("ignore:parsing config_file")

TINY = {"crop_shape": [16, 16, 32], "epochs": 2, "steps_per_epoch": 1, "batch_size": 2}
TINY |= {"validate#evaluator#samples": 2}
#: The optimiser, its momentum, the weight decay, the last of two steps' rates, and the parameters.
PAPERS = {
    "waveunet": ("SGD", 0.9, 1e-4, 0.1 / 16, 166_402),
    "freqsnet": ("SGD", 0.9, 5e-4, 0.1 / 16, None),
    "vcv_rl": ("Adam", None, 1e-4, 1e-3, 1.4e6),
    "ddeep3m": ("SGD", 0.9, 0, 0.01, None),
    "spe_dnr": ("Adam", None, 0, 5e-3, 143_203),
}


def workflow(name, *parts, **overrides):
    files = [str(find_bundle(name) / "configs" / f"{part}.json") for part in parts]
    kind = "train" if parts[0] == "train" else "infer"
    return ConfigWorkflow(files, logging_file=False, workflow_type=kind, **overrides)


@pytest.mark.parametrize("part", ["train", "inference"])
@pytest.mark.parametrize("name", shipped_bundles())
def test_a_config_has_the_properties_that_monai_asks_for(name, part, tmp_path):
    settings = (
        TINY | {"crop_shape": [8, 16, 16]} | ({"pool_voxels": 1} if name == "ddeep3m" else {})
    )
    if part == "inference":
        settings = {"dataset_dir": str(tmp_path / "cell.tif")}
    checked = workflow(name, part, output_dir=str(tmp_path), **settings)
    checked.initialize()
    assert checked.check_properties() == []


def test_spe_dnrs_evaluator_gives_the_tree_that_its_run_writes(tmp_path):
    nm.write_stack(tmp_path / "a.tif", nm.simulate((16, 48, 64), 1).image, (2.0, 1.0, 1.0))
    folders = {"dataset_dir": str(tmp_path / "a.tif"), "output_dir": str(tmp_path)}
    tracing = workflow("spe_dnr", "inference", **folders)
    tracing.initialize()
    tracing.run()
    tracing.evaluator.run()
    (tree,) = tracing.evaluator.state.output["pred"]
    assert 20 < tree.length == pytest.approx(nm.read_swc(tmp_path / "a.swc").length, abs=0.01)


@pytest.mark.parametrize("name", PAPERS)
def test_a_papers_overlay_trains_its_network_with_its_optimiser(name, tmp_path):
    small = {"pool_voxels": 1e5, "rounds": 1} if name == "ddeep3m" else {}
    training = workflow(name, "train", "paper", output_dir=str(tmp_path), **TINY, **small)
    training.initialize()
    training.run()
    trainer, (*expected, size) = training.trainer, PAPERS[name]
    group = trainer.optimizer.param_groups[0]
    found = [type(trainer.optimizer).__name__, *map(group.get, ("momentum", "weight_decay", "lr"))]
    assert found == pytest.approx(expected)
    count = sum(weight.numel() for weight in trainer.network.parameters())
    assert size is None or count == pytest.approx(size, rel=0.02)


def test_a_model_trained_by_a_papers_recipe_becomes_a_bundle(tmp_path, pytestconfig):
    script = runpy.run_path(str(pytestconfig.rootpath / "scripts" / "train_paper.py"))
    script["train_paper"]("waveunet", tmp_path / "paper", **TINY)
    assert [path.name for path in tmp_path.iterdir()] == ["paper"]
    assert not load_network(tmp_path / "paper").packed
    assert read_config(tmp_path / "paper", "train")["optimizer"] == "sgd"


def test_the_papers_schedules_have_their_known_values():
    assert [SCHEDULES["polynomial"](done, 0) for done in (0, 0.5, 1)] == [1, 0.25, 0]
    assert [SCHEDULES["steps"](0, n) for n in (1499, 1500, 3000)] == pytest.approx([1, 0.1, 0.01])


def test_a_run_does_not_resume_under_another_schedule(tmp_path):
    run_training("waveunet", tmp_path, **TINY)
    with pytest.raises(nm.NeuronError, match=r"other settings \(schedule\)"):
        run_training("waveunet", tmp_path, **TINY, **{"train#trainer#schedule": "constant"})


@pytest.mark.parametrize(("limit", "step"), [(None, 3.0), (1.0, 0.5)])
def test_an_sgd_step_is_the_rate_times_the_gradient_unless_that_is_clipped(limit, step, tmp_path):
    class Loss(torch.nn.Module):
        def forward(self, output, labels):
            return output.mean()

    network, data = torch.nn.Linear(1, 1, False), [{"image": torch.tensor([6.0]), "label": 0}]
    start, validator = network.weight.item(), Validator(network, Loss(), data, "cpu", 1)
    options = {"weight_decay": 0, "schedule": "constant", "max_gradient_norm": limit}
    Trainer(network, Loss(), data, validator, "cpu", tmp_path, 1, 1, 1, 0.5, "sgd", **options).run()
    assert start - network.weight.item() == pytest.approx(step, rel=1e-4)


class TestTwoPhases:
    def train(self, folder, stop_after=None):
        """The weights at the start and after each of 2 + 2 epochs, and the rates of their steps."""
        torch.manual_seed(0)
        network, loss = SpeDnr([2], width=2, separate_radius=False), SpeDnrLoss()
        targets = torch.tensor([[1.0, 0, 0, -1, 0, 0, 1, 4], [0] * 8])
        data = [{"image": torch.rand(1, 32, 32), "label": targets[i % 2]} for i in range(16)]
        trainer = TwoPhaseTrainer(
            network=network,
            loss=loss,
            dataset=data,
            validator=Validator(network, loss, data, "cpu", 4),
            device="cpu",
            output_dir=folder,
            max_epochs=4,
            steps_per_epoch=1,
            second_phase=0.5,
            optimizer="adam",
            weight_decay=0,
            schedule="polynomial",
        )
        states, rates = [], []

        def record():
            states.append({name: value.clone() for name, value in network.state_dict().items()})
            rates.append(trainer.optimizer.param_groups[0]["lr"] / trainer.learning_rate)
            if trainer.state.epoch == stop_after:
                trainer.terminate()

        record()
        trainer.add_event_handler(Events.EPOCH_COMPLETED, record)
        trainer.run()
        return states, rates[1:]

    def test_the_radius_waits_for_the_second_which_trains_the_output_layer_alone(self, tmp_path):
        (start, _, middle, _, end), rates = self.train(tmp_path)

        def changed(a, b):
            return {name.split(".")[0] for name in a if not torch.equal(a[name], b[name])}

        assert changed(start, middle) == {"backbone", "tracer", "gather", "classifier", "kind"}
        assert changed(middle, end) == {"kind", "radius"}
        assert rates == pytest.approx([9 / 16, 1 / 16] * 2)
        best = torch.load(tmp_path / "model.pt", weights_only=True)
        assert changed(middle, best) == {"kind", "radius"}

    @pytest.mark.parametrize("epoch", [2, 3])
    def test_a_stopped_run_ends_as_an_unbroken_one(self, tmp_path, epoch):
        self.train(tmp_path / "stopped", stop_after=epoch)
        ends = [self.train(tmp_path / name)[0][-1] for name in ("stopped", "unbroken")]
        torch.testing.assert_close(*ends)
