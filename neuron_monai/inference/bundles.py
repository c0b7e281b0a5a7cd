"""Finding a bundle and reading its definition, without importing MONAI where that can be done."""

import json
import pickle
import re
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from neuron_monai.errors import NeuronError

if TYPE_CHECKING:
    from torch import nn

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds the bundles inside the package; a checkout has them beside it.
_SHIPPED = _PACKAGE / "bundles" if (_PACKAGE / "bundles").is_dir() else _PACKAGE.parent / "bundles"


def shipped_bundles() -> list[str]:
    """The names of the bundles that come with the package."""
    return sorted(path.parents[1].name for path in _SHIPPED.glob("*/configs/metadata.json"))


def find_bundle(name_or_path: str | Path) -> Path:
    """The folder of a shipped bundle by its name, or of any bundle by its path."""
    if isinstance(name_or_path, str) and name_or_path in shipped_bundles():
        return _SHIPPED / name_or_path
    folder = Path(name_or_path)
    if not (folder / "configs" / "metadata.json").is_file():
        raise NeuronError(
            f"{name_or_path}: no such model; give one of {', '.join(shipped_bundles())}, "
            "or a bundle's folder (one with configs/metadata.json)"
        )
    return folder.resolve()


def read_config(bundle: Path, name: str) -> dict[str, Any]:
    """One of a bundle's JSON configs, such as "metadata"."""
    path = bundle / "configs" / f"{name}.json"
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, TypeError, ValueError) as error:
        raise NeuronError(f"{path}: cannot read this config ({error}); mend the bundle") from error


def channel_names(channel_def: Mapping[str, str]) -> tuple[str, ...]:
    """The values of a `channel_def`, by the numbers that are its keys, however they are listed."""
    numbers = [re.match(r"\s*[0-9]+", str(key)) for key in channel_def]
    places = [int(number[0]) for number in numbers if number]
    if len(places) < len(channel_def):
        return tuple(channel_def.values())
    return tuple(name for _, name in sorted(zip(places, channel_def.values(), strict=True)))


def output_channels(bundle: Path) -> tuple[str, ...]:
    """The names of the maps that a bundle's network gives, in order."""
    try:
        names = read_config(bundle, "metadata")["network_data_format"]["outputs"]["pred"]
        channels = channel_names(names["channel_def"])
    except (AttributeError, KeyError, TypeError) as error:
        raise NeuronError(
            f"{bundle}: the metadata does not name the output channels; "
            "set network_data_format.outputs.pred.channel_def"
        ) from error
    if not {"foreground", "centreline"} & set(channels):
        raise NeuronError(
            f"{bundle.name}: this bundle gives no foreground or centreline map; "
            "choose another model (spe_dnr is used with --tracer spe-dnr)"
        )
    return channels


def own_orientations(bundle: Path) -> int:
    """The flips and rotations that a bundle's inferer averages over, if it gives a number."""
    inferer = read_config(bundle, "inference").get("inferer")
    count = inferer.get("orientations") if isinstance(inferer, dict) else None
    return count if isinstance(count, int) else 1


def load_network(bundle: Path) -> "nn.Module":
    """The network of a bundle's `inference.json`, with its weights, ready to predict."""
    import torch

    network = _build(bundle)
    path = bundle / "models" / "model.pt"
    try:
        weights = torch.load(path, map_location="cpu", weights_only=True)
        network.load_state_dict(weights.get("model", weights))
    except (OSError, EOFError, RuntimeError, AttributeError, KeyError, pickle.PickleError) as error:
        cause = (str(error).splitlines() or ["the file is cut short"])[0][:120]
        raise NeuronError(f"{path}: cannot load these weights ({cause}); train it again") from error
    return network.eval()


def _build(bundle: Path) -> "nn.Module":
    config = read_config(bundle, "inference")
    if not isinstance(config.get("network_def"), dict):
        raise NeuronError(f"{bundle}: inference.json has no network_def; add one")
    arguments = dict(config["network_def"])
    module, _, name = str(arguments.pop("_target_", "")).rpartition(".")
    literal = not any(mark in json.dumps(arguments) for mark in ('"@', '"$', '"%', '"_'))
    try:
        if literal and module.startswith("neuron_monai.networks."):
            return getattr(import_module(module), name)(**arguments)
        from monai.bundle import ConfigParser

        return ConfigParser(config | {"bundle_root": str(bundle)}).get_parsed_content("network_def")
    except (ImportError, AttributeError, TypeError, ValueError, KeyError, RuntimeError) as error:
        raise NeuronError(f"{bundle}: cannot build network_def ({error}); mend it") from error
