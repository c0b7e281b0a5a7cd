"""The ignite workflow that trains every bundle."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from ignite.engine import Engine, Events
from ignite.utils import convert_tensor
from monai.engines import Trainer as MonaiTrainer
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, Dataset
from torch.utils.tensorboard import SummaryWriter

from neuron_monai.errors import NeuronError
from neuron_monai.inference.model import has_bf16
from neuron_monai.training.optimisers import OPTIMIZERS, SCHEDULES
from neuron_monai.training.run_folder import RunFolder
from neuron_monai.training.validator import Validator

_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)


class _Objective(nn.Module):
    """All that is trained, as one module, so that one wrapper shares all its gradients."""

    def __init__(self, network: nn.Module, loss: nn.Module, method: nn.Module | None) -> None:
        super().__init__()
        self.network: Any = network
        self.loss = loss
        self.method = method

    def forward(self, image: torch.Tensor, labels: Any) -> torch.Tensor:
        with torch.autocast(image.device.type, torch.bfloat16, enabled=has_bf16(image.device)):
            logits, features = self._outputs(image)
        if isinstance(logits, torch.Tensor):
            logits = logits.float()
        value = self.loss(logits, labels)
        if self.method is not None and features is not None:
            value = value + self.method(features.float(), logits, labels)
        return value

    def _outputs(self, image: torch.Tensor) -> tuple[Any, torch.Tensor | None]:
        """The logits; and for a method, the output of its `layer` or else the last feature map."""
        if self.method is None:
            return self.network(image), None
        layer, seen = getattr(self.method, "layer", None), []
        if layer is None:
            features = self.network.features(image)
            return self.network.head(features), features
        with self.network.get_submodule(layer).register_forward_hook(lambda *a: seen.append(a[2])):
            return self.network.head(self.network.features(image)), seen[-1]


class Trainer(MonaiTrainer):
    """Training, with validation, TensorBoard logs and a checkpoint every epoch.

    A run whose `output_dir` holds a checkpoint continues from it. Under `torchrun` each process
    takes its own `batch_size` samples a step. `best` holds the metrics of the best epoch.

    Args:
        network: already on `device`.
        loss: `loss(logits, labels)`.
        dataset: `dataset[i]` is `{"image": ..., "label": ...}` for every `i` from 0 up. Its
            attribute `recipe`, if any, must be unchanged for a run to resume.
        validator: its `val_loss` picks the best weights.
        optimizer: "muon", "adamw", "adam", or "sgd" (with a momentum of 0.9).
        method: a module whose `method(features, logits, labels)` is added to the loss. It is
            trained and checkpointed, but is no part of the weights. Its attribute `progress`, if
            any, is set before each step to the share of the run that is done. Its `layer`, if any,
            names the module of the network whose output it takes as features.
        workers: loader processes; with 0 the samples are drawn between steps.
        handlers: further ignite handlers, each with `attach(engine)`.
        freeze_norm_after: the share of the epochs after which batch norm keeps its statistics.
            Those of a few unlike crops are noisy, and differ from what inference uses.
        schedule: of the rate: "one_cycle", "constant", "polynomial" or "steps".
        max_gradient_norm: to which gradients are clipped; None leaves them.
    """

    def __init__(
        self,
        network: nn.Module,
        loss: nn.Module,
        dataset: Dataset,
        validator: Validator,
        device: torch.device | str,
        output_dir: str | Path,
        max_epochs: int,
        steps_per_epoch: int,
        batch_size: int = 4,
        learning_rate: float = 0.012,
        optimizer: str = "muon",
        weight_decay: float = 0.01,
        method: nn.Module | None = None,
        seed: int = 0,
        workers: int = 0,
        handlers: Sequence[Any] = (),
        freeze_norm_after: float = 1.0,
        schedule: str = "one_cycle",
        max_gradient_norm: float | None = 1.0,
    ) -> None:
        counts = {
            "epochs": max_epochs,
            "steps_per_epoch": steps_per_epoch,
            "batch_size": batch_size,
        }
        for name, count in counts.items():
            if not isinstance(count, int) or count < 1:
                raise NeuronError(f"{name} is {count!r}; give a whole number of 1 or more")
        choices = {
            "optimizer": (optimizer, list(OPTIMIZERS)),
            "schedule": (schedule, list(SCHEDULES)),
        }
        for name, (choice, known) in choices.items():
            if choice not in known:
                raise NeuronError(f"{name} is {choice!r}; choose from {', '.join(known)}")
        super().__init__(torch.device(device), max_epochs, [], steps_per_epoch, decollate=False)
        self.network, self.dataset, self.validator = network, dataset, validator
        self.batch_size, self.learning_rate = batch_size, learning_rate
        self.seed, self.workers = seed, workers
        self.schedule, self.max_gradient_norm = SCHEDULES[schedule], max_gradient_norm
        self._first_frozen = math.ceil(freeze_norm_after * max_epochs) + 1
        self.steps = max_epochs * steps_per_epoch
        self.processes = dist.get_world_size() if dist.is_initialized() else 1
        self.objective = _Objective(network, loss, method).to(device)
        self.optimizer = OPTIMIZERS[optimizer](
            self.objective.parameters(), learning_rate, weight_decay=weight_decay
        )
        self.folder = RunFolder(
            output_dir,
            {
                "network": {k: list(v.shape) for k, v in self.objective.state_dict().items()},
                "data": getattr(dataset, "recipe", None),
                "steps_per_epoch": steps_per_epoch,
                "batch_size": batch_size * self.processes,
                "learning_rate": learning_rate,
                "optimizer": optimizer,
                "seed": seed,
                # A checkpoint that names no schedule is of one cycle.
                "schedule": None if schedule == "one_cycle" else schedule,
            },
        )
        self._forward: nn.Module = self.objective
        self._losses: list[torch.Tensor] = []
        self.best: dict[str, float] = {}
        self.add_event_handler(Events.EPOCH_STARTED, self._start_epoch)
        self.add_event_handler(Events.EPOCH_COMPLETED, self._finish_epoch)
        self._register_handlers(handlers)

    def run(self) -> None:  # type: ignore[override]
        """Train to the last epoch, from the checkpoint if there is one."""
        self._resume()
        if self.state.iteration >= self.steps:
            print(f"{self.folder.path}: already trained for {self.state.epoch} epochs")
            return
        if self.processes > 1:
            self._forward = nn.parallel.DistributedDataParallel(
                self.objective, find_unused_parameters=True
            )
        per_step = self.batch_size * self.processes
        first = self.state.iteration * per_step + self.state.rank
        indices = range(first, self.steps * per_step, self.processes)
        self.data_loader = DataLoader(
            self.dataset,
            batch_sampler=BatchSampler(indices, self.batch_size, drop_last=False),
            num_workers=self.workers,
            generator=torch.Generator(),  # Leaves the global stream as a resumed run finds it.
        )
        super().run()

    def progress(self) -> float:
        """The share of the run that is done, at the middle of this step."""
        return (self.state.iteration - 0.5) / self.steps

    def _rate_share(self) -> float:
        return self.schedule(self.progress(), self.state.iteration - 1)

    def _resume(self) -> None:
        saved = self.folder.read_checkpoint()
        if saved is None:
            return
        self.objective.load_state_dict(saved["objective"])
        self.optimizer.load_state_dict(saved["optimizer"])
        self.state.epoch, self.state.iteration = saved["epoch"], saved["iteration"]
        self.best = saved["best"]
        if self.state.rank == 0:
            self.folder.write_weights(self.network, best=saved["is_best"])
            print(f"{self.folder.path}: resuming after epoch {self.state.epoch}", flush=True)

    def _start_epoch(self) -> None:
        entropy = np.random.SeedSequence([self.seed, self.state.epoch, self.state.rank])
        torch.manual_seed(int(entropy.generate_state(1)[0]))
        self.objective.train()
        for layer in self.network.modules():
            if isinstance(layer, _BATCH_NORMS) and self.state.epoch >= self._first_frozen:
                layer.eval()
        self._losses.clear()

    def _iteration(self, engine: Any, batchdata: dict[str, torch.Tensor]) -> dict[str, Any]:
        for group in self.optimizer.param_groups:
            group["lr"] = self.learning_rate * self._rate_share()
        method: Any = self.objective.method
        if hasattr(method, "progress"):
            method.progress = self.progress()
        batch: Any = convert_tensor(batchdata, self.state.device)
        self.optimizer.zero_grad()
        # Tiny gradients are many times slower on a CPU unless they are taken for zero. That must
        # not outlast the step: with it, SciPy's KDTree can recurse until the process dies.
        torch.set_flush_denormal(True)
        try:
            loss = self._forward(batch["image"], batch["label"])
            loss.backward()
            if self.max_gradient_norm is not None:
                nn.utils.clip_grad_norm_(self.objective.parameters(), self.max_gradient_norm)
            self.optimizer.step()
        finally:
            torch.set_flush_denormal(False)
        self._losses.append(loss.detach())
        return {"loss": self._losses[-1]}

    def _finish_epoch(self) -> None:
        metrics = {"train_loss": float(torch.stack(self._losses).mean())} | self.validator.scores()
        if not all(map(math.isfinite, metrics.values())):
            raise NeuronError(
                f"{self.folder.path}: the loss is not finite in epoch {self.state.epoch}; "
                "try a lower learning_rate"
            )
        self.state.metrics = metrics
        is_best = metrics["val_loss"] < self.best.get("val_loss", math.inf)
        if is_best:
            self.best = metrics
        if self.state.rank > 0:
            return
        # The checkpoint comes first: resuming writes the weights again from it.
        self.folder.write_checkpoint(
            {
                "objective": self.objective.state_dict(),
                "optimizer": self.optimizer.state_dict(),
                "epoch": self.state.epoch,
                "iteration": self.state.iteration,
                "best": self.best,
                "is_best": is_best,
            }
        )
        self.folder.write_weights(self.network, best=is_best)
        rate = {"learning_rate": self.optimizer.param_groups[0]["lr"]}
        with SummaryWriter(str(self.folder.path / "logs")) as log:
            for name, value in (metrics | rate).items():
                log.add_scalar(name, value, self.state.iteration)


class PrintEpochs:
    """A handler that prints one line of metrics an epoch."""

    def attach(self, engine: Engine) -> None:
        """Listen to `engine`."""
        self._start = time.monotonic()
        engine.add_event_handler(Events.EPOCH_COMPLETED, self._print)

    def _print(self, engine: Any) -> None:
        state = engine.state
        if state.rank == 0:
            figures = "  ".join(f"{name} {value:.4f}" for name, value in state.metrics.items())
            seconds = time.monotonic() - self._start
            print(f"epoch {state.epoch}/{state.max_epochs}  {figures}  {seconds:.0f} s", flush=True)
