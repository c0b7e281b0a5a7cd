"""The ablation tables of the model cards.

Every variant starts from the same seed, sees the same simulated crops in the same order for the
same number of steps, and is scored on one fixed set of other crops.
"""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from monai.bundle import ConfigWorkflow

from neuron_monai.inference.bundles import find_bundle, read_config
from neuron_monai.inference.model import Model
from neuron_monai.networks.freqsnet import FSRA
from neuron_monai.networks.wavelets import WaveletShrinkage
from neuron_monai.synthesis import Crop, training_crop

TEST_SEED = 77_000
ON_ENCODER: dict[str, Any] = {
    "method#layer": "$@network.encoder_layer",
    "method#feature_channels": "$@network.encoder_channels",
}


@dataclass(frozen=True)
class Variant:
    """Overrides of a bundle's `train.json`, and a change to its network."""

    overrides: dict[str, Any] = field(default_factory=dict)
    change: Callable[[Any], object] = lambda network: None


def switched(**arguments: Any) -> Variant:
    return Variant({f"network_def#{name}": value for name, value in arguments.items()})


#: By the bundle whose `train.json` is varied. All these draw the kinds of crop that are scored.
TABLES = {
    "waveunet": {
        **{name: switched(architecture=name) for name in ("PU", "PDc", "DDc", "DI", "DIDn")},
        **{f"{name}, kernel 2": switched(architecture=name, kernel=2) for name in ("PDc", "DDc")},
    },
    "freqsnet_v1": {
        "No block": switched(fsra=False, mafm=False, fsm=False),
        "Without FSRA": switched(fsra=False),
        "Without MAFM": switched(mafm=False),
        "Without FSM": switched(fsm=False),
        "All three": Variant(),
    },
    "vcv_rl_v1": {
        "Without VCV-RL": Variant({"method": None}),
        "On the decoder, weight 0.1": Variant({"method#weight": 0.1}),
        "On the decoder, weight 1": Variant({"method#weight": 1.0}),
        "On the encoder, weight 0.1": Variant(ON_ENCODER | {"method#weight": 0.1}),
        "On the encoder, weight 1": Variant(ON_ENCODER | {"method#weight": 1.0}),
    },
    "default_v1": {
        "The network as shipped": Variant(),
        "With VCV-RL": Variant(
            {"method": read_config(find_bundle("vcv_rl_v1"), "train")["method"]}
        ),
        "With FSRA at the deepest level": Variant(
            change=lambda network: network.down3.append(FSRA(network.up3.mix.shape[0]))
        ),
        "With shrinkage at the finest level": Variant(
            change=lambda network: network.down1.append(WaveletShrinkage())
        ),
    },
}


def train(bundle: str, variant: Variant, steps: int, seed: int) -> Model:
    """The bundle's own workflow, with its cycle of the rate laid over `steps`."""
    with tempfile.TemporaryDirectory() as scratch:
        config = str(find_bundle(bundle) / "configs" / "train.json")
        workflow = ConfigWorkflow(config, logging_file=False)
        settings = {"output_dir": scratch, "epochs": 1, "steps_per_epoch": steps, "seed": seed}
        settings |= {"train#handlers": [], "validate#evaluator#samples": 2}
        settings |= {"train#trainer#freeze_norm_after": 1}
        for key, value in (settings | variant.overrides).items():
            workflow.parser[key] = value
        workflow.initialize()
        variant.change(workflow.parser.get_parsed_content("network_def"))
        trainer = workflow.parser.get_parsed_content("train#trainer")
        trainer.run()
    return Model(trainer.network, tuple(workflow.parser.get_parsed_content("channels")))


def score(model: Model, crops: list[Crop]) -> tuple[float, float]:
    """Of the foreground: average precision, and Dice at 0.5."""
    row = model.channels.index("foreground")
    found = np.concatenate([model.predict(crop.image)[row].ravel() for crop in crops])
    true = np.concatenate([crop.labels[0].ravel() > 0.5 for crop in crops])
    hits = true[np.argsort(-found)]
    precision = np.cumsum(hits)[hits] / (np.flatnonzero(hits) + 1)
    dice = 2 * (true & (found > 0.5)).sum() / (true.sum() + (found > 0.5).sum())
    return float(precision.mean()), float(dice)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=list(TABLES), default=list(TABLES))
    parser.add_argument("--steps", type=int, default=400, help="for each variant")
    parser.add_argument("--crops", type=int, default=64, help="how many to score on")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)
    crops = [training_crop(np.random.default_rng([TEST_SEED, i])) for i in range(args.crops)]
    for bundle in args.tables:
        print(f"\n{bundle}, {args.steps} steps a variant\n")
        print("| Variant | Average precision | Dice |\n|---|---|---|")
        for name, variant in TABLES[bundle].items():
            precision, dice = score(train(bundle, variant, args.steps, args.seed), crops)
            print(f"| {name} | {precision:.3f} | {dice:.3f} |", flush=True)


if __name__ == "__main__":
    main()
