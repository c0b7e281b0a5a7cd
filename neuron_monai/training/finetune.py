"""Train a bundle from Python, and write the result as a new bundle."""

import logging
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ignite.engine import Events
from monai.bundle import ConfigWorkflow

from neuron_monai.errors import NeuronError
from neuron_monai.inference.bundles import find_bundle, read_config
from neuron_monai.io.swc.writing import check_units
from neuron_monai.training.data.folders import find_pairs, split_pairs
from neuron_monai.training.new_bundles import check_destination, write_bundle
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
