"""The folder of a training run: its checkpoint, and its best and last weights."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from neuron_monai.errors import NeuronError
from neuron_monai.io import atomic_path

BEST = "model.pt"
LAST = "model_last.pt"
CHECKPOINT = "checkpoint.pt"
#: Of a checkpoint. Format 1, of version 0.1, has no mark.
FORMAT = 2


def begun_by_release(folder: Path) -> bool:
    """Whether a folder holds a run that version 0.1 began."""
    file = folder / CHECKPOINT
    return file.exists() and _load(file).get("format", 1) == 1


def _load(file: Path) -> dict[str, Any]:
    state = torch.load(file, map_location="cpu", weights_only=True)
    if state.get("format", 1) > FORMAT:
        raise NeuronError(f"{file}: was written by a later version; upgrade neuron-monai")
    return state


class RunFolder:
    """Files are replaced whole, so a run killed at any moment can be resumed.

    Args:
        path: the folder; never the `models` folder of a bundle.
        recipe: plain values that a resumed run must share with the run that it continues.
    """

    def __init__(self, path: str | Path, recipe: dict[str, Any]) -> None:
        self.path = Path(str(path))
        self.recipe = recipe
        self._format = FORMAT
        place = self.path.resolve()
        if place.name == "models" and (place.parent / "configs" / "metadata.json").exists():
            raise NeuronError(f"{path}: holds a bundle's own weights; choose another output_dir")

    def read_checkpoint(self) -> dict[str, Any] | None:
        """The state after the last finished epoch, if there is one."""
        file = self.path / CHECKPOINT
        if not file.exists():
            if (self.path / BEST).exists():
                raise NeuronError(
                    f"{self.path}: holds weights but no checkpoint; choose another output_dir"
                )
            return None
        state = _load(file)
        self._format = state.get("format", 1)
        changed = [key for key, value in self.recipe.items() if state["recipe"].get(key) != value]
        if changed:
            raise NeuronError(
                f"{self.path}: holds a run with other settings ({', '.join(changed)}); "
                "remove it, or choose another output folder"
            )
        return state

    def write_checkpoint(self, state: dict[str, Any]) -> None:
        """Keep `state`, with the recipe."""
        self._save(state | {"recipe": self.recipe, "format": self._format}, CHECKPOINT)

    def write_weights(self, network: nn.Module, best: bool) -> None:
        """Keep a plain state dict as the last weights, and as the best if they are."""
        weights = {key: value.cpu().contiguous() for key, value in network.state_dict().items()}
        for name in (BEST, LAST) if best else (LAST,):
            self._save(weights, name)

    def _save(self, content: dict[str, Any], name: str) -> None:
        # Given a path, torch writes the temporary name into the file, and equal runs would differ.
        with atomic_path(self.path / name, overwrite=True) as path, path.open("wb") as file:
            torch.save(content, file)
