"""Writing trained weights as a bundle of the user's own."""

import json
import re
import shutil
import warnings
from pathlib import Path

import torch

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.inference.bundles import find_bundle, load_network, read_config, shipped_bundles
from neuron_monai.inference.graph_files import write_graphs
from neuron_monai.io import atomic_path, check_free
from neuron_monai.tracing.default.scorer import IN_BUNDLE, Scorer

#: The overlays that say how the source's own weights were made.
_HISTORY = shutil.ignore_patterns("train_stage*.json")


def write_bundle(
    source: str | Path,
    weights: str | Path,
    destination: str | Path,
    note: str,
    overwrite: bool = False,
    logs: Path | None = None,
    scorer: Scorer | None = None,
) -> None:
    """Write a whole bundle: the configs of `source`, the file `weights`, and a card with `note`.

    It has `scorer`, or else that of `source`, if it has one.
    """
    root, destination = find_bundle(source), Path(destination)
    check_destination(destination, overwrite)
    name = destination.resolve().name
    metadata = read_config(root, "metadata")
    major, minor, *_ = [*re.findall(r"[0-9]+", str(metadata.get("version"))), "0", "0"]
    version = f"{major}.{int(minor) + 1}.0"
    # MONAI would read a string that starts with $, @ or % as an expression.
    metadata |= {"name": name.lstrip("$@%"), "version": version, "data_source": note.lstrip("$@%")}
    metadata["changelog"] = {version: metadata["data_source"], **metadata.get("changelog", {})}
    metadata["data_type"] = "light microscopy"
    with atomic_path(destination, overwrite) as folder:
        for part in (root / "configs", root / "scripts", logs):
            if part and part.is_dir():
                shutil.copytree(
                    part, folder / part.name, ignore=_HISTORY, copy_function=shutil.copyfile
                )
        if (root / "LICENSE").is_file():
            shutil.copyfile(root / "LICENSE", folder / "LICENSE")
        (folder / "configs" / "metadata.json").write_text(json.dumps(metadata, indent=2) + "\n")
        (folder / "models").mkdir()
        state = torch.load(weights, map_location="cpu", weights_only=True)
        torch.save(state, folder / "models" / "model.pt")
        if scorer is not None:
            scorer.save(folder / IN_BUNDLE)
        elif (root / IN_BUNDLE).is_file():
            shutil.copyfile(root / IN_BUNDLE, folder / IN_BUNDLE)
        write_graphs(folder)
        (folder / "docs").mkdir()
        (folder / "docs" / "README.md").write_text(
            f"# {' '.join(name.split())}\n\n{note}.\n\n"
            f"It has the network of `{root.name}`, whose figures do not hold for these weights.\n\n"
            "    neuron-monai trace STACK --model PATH_OF_THIS_FOLDER\n",
            encoding="utf-8",
        )


def check_destination(destination: Path, overwrite: bool) -> None:
    """Refuse a place for a bundle unless it is free or, with `overwrite`, a user's bundle."""
    place = destination.resolve()
    if any(place.is_relative_to(find_bundle(name).resolve()) for name in shipped_bundles()):
        raise NeuronError(
            f"{destination}: is a shipped bundle, never replaced; choose a new folder"
        )
    if place.is_dir() and not any(place.iterdir()):
        return
    if place.exists() and not (place / "configs" / "metadata.json").is_file():
        raise NeuronError(f"{destination}: exists and is not a bundle; choose a new folder")
    check_free(destination, overwrite)


def released_bundle(bundle: Path, work: Path) -> Path:
    """The bundle with which to finish a run that version 0.1 began, if its own was replaced."""
    old = f"{bundle.name}_v1"
    if old not in shipped_bundles() or bundle != find_bundle(bundle.name):
        return bundle
    message = f"{work}: was begun by version 0.1, so it goes on from {old}"
    warnings.warn(f"{message}; delete it to start again", NeuronWarning, stacklevel=3)
    return find_bundle(old)


def blended(bundle: Path, trained: Path, stride: float) -> Path:
    """Write the weights that lie `stride` of the way from a bundle's to `trained`, beside it."""
    weights = load_network(bundle).state_dict()
    for name, value in torch.load(trained, map_location="cpu", weights_only=True).items():
        if value.is_floating_point():
            weights[name].lerp_(value, stride)
    with atomic_path(trained.with_name("model_blended.pt"), overwrite=True) as path:
        torch.save(weights, path)
    return trained.with_name("model_blended.pt")
