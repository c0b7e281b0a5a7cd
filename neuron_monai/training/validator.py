"""Validation on a fixed few samples."""

import json
from pathlib import Path
from typing import Any

import torch
from ignite.metrics import Average
from ignite.utils import convert_tensor
from monai.engines import Evaluator
from torch import nn
from torch.utils.data import Dataset, default_collate

from neuron_monai.io import atomic_path


class Validator(Evaluator):
    """Scores a network on the first `samples` items of `dataset`, drawn once.

    `state.metrics` gets `val_loss` and, where the labels are maps, `val_dice`: the Dice of the
    first channel at 0.5, pooled over the samples so that an empty crop counts for nothing.
    """

    def __init__(
        self,
        network: nn.Module,
        loss: nn.Module,
        dataset: Dataset,
        device: torch.device | str,
        samples: int = 32,
        batch_size: int = 4,
    ) -> None:
        items = [dataset[index] for index in range(samples)]
        batches = [
            default_collate(items[i : i + batch_size]) for i in range(0, samples, batch_size)
        ]
        super().__init__(torch.device(device), batches, decollate=False)
        self.network = network
        self.loss = loss.to(device)
        Average(lambda output: output["loss"]).attach(self, "val_loss")
        if getattr(batches[0]["label"], "ndim", 0) == 5:
            shared = Average(lambda output: output["shared"])
            total = Average(lambda output: output["total"])
            (2 * shared / (total + 1e-9)).attach(self, "val_dice")

    def _iteration(self, engine: Any, batchdata: dict[str, torch.Tensor]) -> dict[str, float]:
        batch: Any = convert_tensor(batchdata, self.state.device)
        with self.mode(self.network):
            logits, labels = self.network(batch["image"]), batch["label"]
            output = {"loss": float(self.loss(logits, labels))}
        if getattr(labels, "ndim", 0) == 5:
            found, true = logits[:, 0] > 0, labels[:, 0] > 0.5
            output["shared"] = float((found & true).sum())
            output["total"] = float(found.sum() + true.sum())
        return output

    def scores(self) -> dict[str, float]:
        """Run, and return the metrics."""
        self.run()
        return {name: float(value) for name, value in self.state.metrics.items()}

    def report(self, output_dir: str | Path) -> None:
        """Run, print the metrics and write them to `metrics.json` in `output_dir`."""
        text = json.dumps(self.scores(), indent=2)
        with atomic_path(Path(str(output_dir)) / "metrics.json", overwrite=True) as path:
            path.write_text(text + "\n")
        print(text)
