"""The models on offer, and where their fine-tuned copies live."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from neuron_monai.errors import NeuronError
from neuron_monai.inference.bundles import (
    find_bundle,
    output_channels,
    read_config,
    shipped_bundles,
)

#: The folder, inside the studies, for what the server can make again.
STATE = ".neuron-monai"


@dataclass(frozen=True)
class OfferedModel:
    """A bundle that is never written to, and the place of the copy that training makes."""

    original: Path
    tuned: Path

    @property
    def current(self) -> Path:
        """The bundle to infer with. Asked on every request, as another process trains."""
        return self.tuned if _weights(self.tuned).is_file() else self.original

    @property
    def weights(self) -> Path:
        """The weights of `current`."""
        return _weights(self.current)

    @property
    def channels(self) -> list[str]:
        """The names of its maps."""
        return list(output_channels(self.original))

    @property
    def description(self) -> str:
        """What the bundle says of itself."""
        return str(read_config(self.original, "metadata").get("description", self.original.name))


def offered_models(studies: Path, extra: Sequence[str] = ()) -> dict[str, OfferedModel]:
    """By name: the `extra` bundles, then `default` and the other shipped ones that segment."""
    shipped = sorted(shipped_bundles(), key=lambda name: name != "default")
    models: dict[str, OfferedModel] = {}
    for given in [*extra, *shipped]:
        root = find_bundle(given)
        if not _segments(root):
            if given not in extra:
                continue
            raise NeuronError(
                f"{given}: has no weights or no foreground output; give another model"
            )
        name = root.name if given in shipped or root.name not in shipped else f"own_{root.name}"
        model = OfferedModel(root, studies / "models" / name)
        if models.setdefault(name, model) != model:
            raise NeuronError(f"{given}: another model is called {name}; rename one of the folders")
    return models


def _weights(root: Path) -> Path:
    return root / "models" / "model.pt"


def _segments(root: Path) -> bool:
    try:
        return _weights(root).is_file() and "foreground" in output_channels(root)
    except NeuronError:
        return False
