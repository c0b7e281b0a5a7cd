"""SPE-DNR's training in two phases, which keeps the radius from disturbing the directions."""

from typing import Any

from neuron_monai.errors import NeuronError
from neuron_monai.networks.spe_dnr import SpeDnrLoss
from neuron_monai.training.trainer import Trainer


class TwoPhaseTrainer(Trainer):
    """First directions and class (Eq. 8); then class and radius, in the output layer alone (Eq. 9).

    Each phase has the whole schedule of the rate. The best weights are those of the second.

    Args:
        second_phase: its share of the epochs. Each phase gets one at least.
        options: those of `Trainer`.
    """

    def __init__(self, loss: SpeDnrLoss, second_phase: float = 0.25, **options: Any) -> None:
        super().__init__(loss=loss, **options)
        epochs = options["max_epochs"]
        if epochs < 2 or not 0 < second_phase < 1:
            raise NeuronError(
                f"epochs is {epochs} and second_phase {second_phase}; "
                "two phases need 2 epochs or more, and a share between 0 and 1"
            )
        self._loss, self._radius_weight = loss, loss.radius_weight
        self._first_epochs = min(max(round((1 - second_phase) * epochs), 1), epochs - 1)
        self._first_steps = self._first_epochs * options["steps_per_epoch"]
        self.folder.recipe["first_phase"] = self._first_epochs

    def _start_epoch(self) -> None:
        super()._start_epoch()
        second = self.state.epoch > self._first_epochs
        self._loss.direction_weight = 0.0 if second else 1.0
        self._loss.radius_weight = self._radius_weight if second else 0.0
        if second:
            network: Any = self.network
            network.eval().requires_grad_(False)
            network.kind.requires_grad_(True)
            network.radius.requires_grad_(True)
        if self.state.epoch == self._first_epochs + 1:
            self.best = {}  # The two phases' losses cannot be compared.

    def _rate_share(self) -> float:
        done, steps = self.state.iteration - 1, self._first_steps
        if done >= steps:
            done, steps = done - steps, self.steps - steps
        return self.schedule((done + 0.5) / steps, done)
