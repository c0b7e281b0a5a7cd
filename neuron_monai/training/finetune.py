"""Train a bundle from Python, and write the result as a new bundle."""

import json
import logging
import re
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from ignite.engine import Events
from monai.bundle import ConfigWorkflow

from neuron_monai.errors import NeuronError
from neuron_monai.inference.bundles import find_bundle, read_config, shipped_bundles
from neuron_monai.inference.graph_files import write_graphs
from neuron_monai.io import atomic_path, check_free
from neuron_monai.io.swc.writing import check_units
from neuron_monai.training.data.folders import find_pairs, split_pairs
from neuron_monai.training.run_folder import BEST

EPOCHS = 10
STEPS_PER_EPOCH = 50
#: The share of a bundle's own peak rate at which it is fine-tuned.
RATE_SHARE = 0.05

OnEpoch = Callable[[int, dict[str, float]], None]


def run_training(
    bundle: str | Path,
    output_dir: str | Path,
    on_epoch: OnEpoch | None = None,
    **overrides: Any,
) -> dict[str, float]:
    """Run a bundle's `train.json`, as `python -m monai.bundle run` does.

    Args:
        bundle: a name or a folder.
        output_dir: gets `model.pt`, the best weights, and what is needed to resume.
        on_epoch: called with the number and the metrics of each epoch, in place of printing.
        overrides: config keys and their values.

    Returns:
        The metrics of the best epoch.
    """
    root = find_bundle(bundle)
    settings = {"bundle_root": root, "output_dir": Path(output_dir), **overrides}
    if on_epoch:
        settings["train#handlers"] = []
    logging.getLogger("monai.bundle.workflows").addFilter(_worth_saying)
    workflow = ConfigWorkflow(str(_train_config(root)))
    for key, value in settings.items():
        if key.split("#")[0] not in workflow.parser:
            raise NeuronError(f"{_train_config(root)}: has no key {key!r}; check the spelling")
        # MONAI would read a relative path that starts with $, @ or % as an expression.
        workflow.parser[key] = str(value.resolve()) if isinstance(value, Path) else value
    try:
        workflow.initialize()
        trainer = workflow.parser.get_parsed_content("train#trainer")
    except RuntimeError as error:
        # MONAI wraps whatever a component raises.
        if isinstance(error.__cause__, NeuronError | OSError):
            raise error.__cause__ from None
        raise
    if on_epoch:
        trainer.add_event_handler(
            Events.EPOCH_COMPLETED, lambda: on_epoch(trainer.state.epoch, trainer.state.metrics)
        )
    trainer.run()
    return trainer.best


def finetune(
    data: str | Path | Sequence[Mapping[str, Any]],
    destination: str | Path,
    *,
    model: str | Path = "default",
    epochs: int = EPOCHS,
    steps_per_epoch: int = STEPS_PER_EPOCH,
    learning_rate: float | None = None,
    channel: int | str | None = None,
    time: int | None = None,
    scene: int | None = None,
    interleaved: int | None = None,
    units: str | None = None,
    voxel_size: Sequence[float] | None = None,
    overwrite: bool = False,
    on_epoch: OnEpoch | None = None,
    **overrides: Any,
) -> dict[str, float]:
    """Fine-tune `model` on labelled stacks, and write a bundle that `trace` takes as `model`.

    Half of the crops are simulated and the rate is low, so that the model keeps what it knew.
    Until it ends the work is in `<destination>.partial`, from which the same call resumes.

    Args:
        data: a data folder, or items for `load_pair`.
        learning_rate: the peak rate; by default a twentieth of the bundle's own.
        channel, time, scene, interleaved: what to read, in stacks that have several.
        units: of SWC files that state none: "voxel" or "um". By default, whichever fits.
        voxel_size: x, y, z in micrometres, in place of what the stacks say.
        on_epoch, overrides: as in `run_training`.

    Returns:
        The metrics of the epoch whose weights were kept.
    """
    source, destination = find_bundle(model), Path(destination)
    check_destination(destination, overwrite)
    pairs = find_pairs(data) if isinstance(data, str | Path) else data
    if not pairs:
        raise NeuronError("there is no labelled stack to train on")
    check_units(units)
    reading: dict[str, Any] = {
        "time": time,
        "scene": scene,
        "interleaved": interleaved,
        "units": units,
    }
    reading |= {"voxel_size": voxel_size and list(voxel_size)}
    given = {key: value for key, value in reading.items() if value is not None}
    stacks = split_pairs([{"channel": channel, **given, **_item(pair)} for pair in pairs])
    if learning_rate is None:
        learning_rate = RATE_SHARE * read_config(source, "train")["learning_rate"]
    work = Path(f"{destination.resolve()}.partial")
    settings = {
        "pretrained": True,
        "stacks": stacks,
        "epochs": epochs,
        "steps_per_epoch": steps_per_epoch,
        "learning_rate": learning_rate,
    }
    metrics = run_training(source, work, on_epoch, **settings | overrides)
    note = (
        f"Fine-tuned from {source.name} on {len(stacks['train'])} labelled stacks, "
        f"for {epochs} epochs of {steps_per_epoch} steps at a peak rate of {learning_rate:g}"
    )
    write_bundle(source, work / BEST, destination, note, overwrite, logs=work / "logs")
    shutil.rmtree(work)
    return metrics


def write_bundle(
    source: str | Path,
    weights: str | Path,
    destination: str | Path,
    note: str,
    overwrite: bool = False,
    logs: Path | None = None,
) -> None:
    """Write a whole bundle: the configs of `source`, the file `weights`, and a card with `note`."""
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
                shutil.copytree(part, folder / part.name, copy_function=shutil.copyfile)
        if (root / "LICENSE").is_file():
            shutil.copyfile(root / "LICENSE", folder / "LICENSE")
        (folder / "configs" / "metadata.json").write_text(json.dumps(metadata, indent=2) + "\n")
        (folder / "models").mkdir()
        state = torch.load(weights, map_location="cpu", weights_only=True)
        torch.save(state, folder / "models" / "model.pt")
        write_graphs(folder)
        (folder / "docs").mkdir()
        (folder / "docs" / "README.md").write_text(
            f"# {' '.join(name.split())}\n\n{note}.\n\n"
            f"It has the network of `{root.name}`, whose figures do not hold for these weights.\n\n"
            "    neuron-monai trace STACK --model PATH_OF_THIS_FOLDER\n",
            encoding="utf-8",
        )


def _worth_saying(record: logging.LogRecord) -> bool:
    """MONAI warns of every bundle that has no logging.conf, which is optional."""
    return "skipping logging" not in record.getMessage()


def _train_config(root: Path) -> Path:
    config = root / "configs" / "train.json"
    if not config.is_file():
        raise NeuronError(f"{root}: has no configs/train.json; choose a model that can be trained")
    return config


def _item(pair: Mapping[str, Any]) -> dict[str, Any]:
    files = {k: v for k, v in pair.items() if k in ("image", "label") and isinstance(v, str | Path)}
    return {**pair, **{key: str(Path(file).absolute()) for key, file in files.items()}}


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
