"""The weak-supervision loop of DDeep3M+: train, predict, label again, until the labels settle."""

import json
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import ignite.distributed as idist
import numpy as np
from ignite.engine import Events
from torch import Tensor, nn

from neuron_monai.io import atomic_path
from neuron_monai.training.methods.weak_supervision.crops import PseudoCrops
from neuron_monai.training.methods.weak_supervision.pseudo_labels import fibre_voxels
from neuron_monai.training.trainer import Trainer

LABELS = "labels.npz"
_LOOP = "loop.json"
#: Once the labels settle the run skips to here, since its weights need the fall of the rate.
_LAST_STRETCH = 0.85


class IgnoreUnsure(nn.Module):
    """Any loss, with voxels whose label is negative taken as background rightly predicted."""

    def __init__(self, loss: nn.Module) -> None:
        super().__init__()
        self.loss = loss

    def forward(self, logits: Tensor, labels: Tensor) -> Tensor:
        return self.loss(logits.masked_fill(labels < 0, -20.0), labels.clamp(min=0))


def save_labels(folder: Path, labels: Sequence[np.ndarray]) -> None:
    """Keep the labels that a `WeakTrainer` with this `output_dir` is to start from."""
    with atomic_path(folder / LABELS, overwrite=True) as path:
        np.savez_compressed(path, *labels)


class WeakTrainer(Trainer):
    """A `Trainer` that makes the labels of its `PseudoCrops` again between rounds.

    The last weights count as the best, since there is no true label to choose by. With any other
    dataset it is the plain `Trainer`.

    Args:
        rounds: the most sets of labels to train on; they share one cycle of the rate equally.
        settled: the F1 between one round's labels and the next at which the loop stops.
        seconds: end after this much time, earlier runs in `output_dir` included, and not by steps.
        spent: how much of that time has gone before the first run.
        on_round: takes a line of news after each round.
        options: those of `Trainer`.
    """

    def __init__(
        self,
        loss: nn.Module,
        rounds: int = 5,
        settled: float = 0.98,
        seconds: float | None = None,
        spent: float = 0.0,
        on_round: Callable[[str], None] = print,
        **options: Any,
    ) -> None:
        super().__init__(loss=IgnoreUnsure(loss), **options)
        self.crops = self.dataset if isinstance(self.dataset, PseudoCrops) else None
        self.rounds, self.settled, self.seconds = rounds, settled, seconds
        self.on_round = on_round
        self.loop = {"round": 1, "skipped": 0.0, "set_up": spent, "spent": spent}
        self._clock = time.monotonic()
        if self.crops is not None:
            self.workers = 0  # A loader process would keep the labels that it started with.
        self.add_event_handler(Events.ITERATION_COMPLETED, self._stop_when_done)

    def progress(self) -> float:
        """The share of the run that is done."""
        if self.seconds is None:
            done = super().progress()
        else:
            spent = self.loop["spent"] + time.monotonic() - self._clock
            done = (spent - self.loop["set_up"]) / max(self.seconds - self.loop["set_up"], 1e-9)
        return min(done + self.loop["skipped"], 1.0)

    def _resume(self) -> None:
        super()._resume()
        if self.crops is None:
            return
        folder = self.folder.path
        if self.state.iteration and (folder / _LOOP).exists():
            self.loop = json.loads((folder / _LOOP).read_text())
            self._clock = time.monotonic()
            if self.progress() >= 1:
                self.steps = self.state.iteration
        if (self.state.iteration or self.crops.source != "hessian") and (folder / LABELS).exists():
            with np.load(folder / LABELS) as saved:
                self.crops.accept(list(saved.values()))
        else:
            self.crops.accept(self.crops.propose(None))
            if self.state.rank == 0:
                save_labels(folder, self.crops.labels)

    def _stop_when_done(self) -> None:
        if self.progress() >= 1:
            self.terminate_epoch()

    def _finish_epoch(self) -> None:
        if self.crops is None:
            super()._finish_epoch()
            return
        done = self.progress()
        self.best = {}
        super()._finish_epoch()
        if done >= 1:
            self.terminate()
        elif self.loop["round"] / self.rounds <= done + 1 / self.steps and done < _LAST_STRETCH:
            self._next_round(self.crops)
        now = time.monotonic()
        self.loop["spent"] += now - self._clock
        self._clock = now
        if self.state.rank == 0:
            with atomic_path(self.folder.path / _LOOP, overwrite=True) as path:
                path.write_text(json.dumps(self.loop))

    def _next_round(self, crops: PseudoCrops) -> None:
        proposed = crops.propose(self.network)
        counts = np.zeros(3)
        for pair in zip(crops.labels, proposed, strict=True):
            old, new = map(fibre_voxels, pair)
            counts += [np.count_nonzero(mask) for mask in (old, new, old & new)]
        # Summed over the processes, so that all of them take the same decision.
        before, after, both = (float(idist.all_reduce(float(count))) for count in counts)
        agreement = 2 * both / max(before + after, 1)
        news = f"round {self.loop['round']:.0f}: "
        if both < before / 2:
            news += "the network does not yet find its labels, so they stay"
        else:
            crops.accept(proposed)
            news += f"labels at {after / max(before, 1):.0%} of their size, F1 {agreement:.3f}"
            if self.state.rank == 0:
                save_labels(self.folder.path, proposed)
        self.loop["round"] += 1
        if agreement >= self.settled:
            self.loop["skipped"] += max(_LAST_STRETCH - self.progress(), 0)
            news += "; settled"
        if self.state.rank == 0:
            self.on_round(news)
