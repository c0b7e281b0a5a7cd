"""What a job may use: memory, blocks, workers and a place for its work."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neuron_monai.errors import NeuronError

MEMORY = "2GB"
#: What a process holds before it reads a voxel: Python, torch, numba and a model.
RESIDENT = 550_000_000
#: The least that a job can work in, besides that.
LEAST_ROOM = 200_000_000

_SIZE = re.compile(r"\s*([0-9]+\.?[0-9]*|\.[0-9]+)\s*([kmgt])(i?)b?\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Resources:
    """The keywords of `trace` that say how to work rather than what to find. They are checked."""

    memory: str | float = MEMORY
    block: Sequence[int] | None = None
    workers: int | None = None
    scheduler: Any = None
    work_dir: str | Path | None = None

    def __post_init__(self) -> None:
        _as_bytes(self.memory)
        if self.block is not None and not (
            len(self.block) == 3 and all(side >= 1 and side % 1 == 0 for side in self.block)
        ):
            raise NeuronError("the block must be three whole numbers x,y,z, as in 512,512,64")
        if self.workers is not None and self.workers < 1:
            raise NeuronError(f"cannot start {self.workers} workers; give 1 or more")
        if self.scheduler == "":
            raise NeuronError("the scheduler's address is empty; give one like tcp://host:8786")
        if self.workers and self.scheduler is not None:
            raise NeuronError("--workers starts a cluster and --scheduler joins one; give only one")

    @property
    def budget(self) -> int:
        """The bytes that one process may hold."""
        return _as_bytes(self.memory)

    @property
    def distributed(self) -> bool:
        """Whether other processes do the blocks."""
        return bool(self.workers) or self.scheduler is not None

    def room(self, held: int = 0) -> int:
        """The bytes to work in, when the process has `held` bytes of voxels besides."""
        return max(self.budget - RESIDENT - held, LEAST_ROOM)

    def require(self, size: float, name: object, cause: str, otherwise: str) -> None:
        """Refuse work that cannot be divided, if its `size` in bytes does not fit."""
        if size > self.room():
            need = math.ceil((size + RESIDENT) / 1e8) / 10
            raise NeuronError(
                f"{name}: {cause}, which needs about {need:g} GB of memory; "
                f"pass --memory {need:g}GB, or {otherwise}"
            )


def _as_bytes(memory: str | float) -> int:
    if isinstance(memory, str):
        if (match := _SIZE.fullmatch(memory)) and float(match[1]):
            power = 1 + "kmgt".index(match[2].lower())
            return round(float(match[1]) * (1024 if match[3] else 1000) ** power)
    elif 1e6 <= memory < math.inf:
        return int(memory)
    raise NeuronError(f"the memory is {memory!r}; give a size with its unit, as in 2GB or 800MB")
