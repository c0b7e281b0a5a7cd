"""The optimisers and the schedules of the learning rate that a config can name."""

from collections.abc import Callable
from functools import partial

from torch import optim

from neuron_monai.networks.muon import Muon

OPTIMIZERS: dict[str, Callable[..., optim.Optimizer]] = {
    "muon": Muon,
    "adamw": optim.AdamW,
    "adam": optim.Adam,
    "sgd": partial(optim.SGD, momentum=0.9),
}
WARM_UP = 0.02
FLAT_UNTIL = 0.3


def one_cycle(progress: float) -> float:
    """The share of the peak rate at `progress` (0 to 1): a rise, a plateau, a linear fall."""
    return max(0.0, min(progress / WARM_UP, 1.0, (1 - progress) / (1 - FLAT_UNTIL)))


#: The share of the peak rate, from the share of the run and the number of steps that are done.
SCHEDULES: dict[str, Callable[[float, int], float]] = {
    "one_cycle": lambda progress, steps: one_cycle(progress),
    "constant": lambda progress, steps: 1.0,
    # WaveUNet's, with the power that its authors' code has.
    "polynomial": lambda progress, steps: (1 - progress) ** 2,
    # SPE-DNR's.
    "steps": lambda progress, steps: 0.1 ** (steps // 1500),
}
