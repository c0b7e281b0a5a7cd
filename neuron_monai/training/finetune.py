"""Train a bundle from Python, and write the result as a new bundle."""

import logging
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ignite.engine import Events
from monai.bundle import ConfigWorkflow

from neuron_monai.errors import NeuronError
from neuron_monai.inference.bundles import find_bundle, output_channels, read_config
from neuron_monai.io.swc.writing import check_units
from neuron_monai.pipeline.models import load_mapper
from neuron_monai.training.choice.contest import hold_contest, verdict_on
from neuron_monai.training.data.annotation import Cut
from neuron_monai.training.data.folders import find_pairs, split_pairs
from neuron_monai.training.data.lessons import Lesson, load_lessons, split_lessons
from neuron_monai.training.new_bundles import check_destination, released_bundle, write_bundle
from neuron_monai.training.run_folder import BEST, LAST, begun_by_release

EPOCHS = 16
STEPS_PER_EPOCH = 50
#: The multiple of a bundle's own peak rate at which it is fine-tuned. Long training leaves large
#: weights, which a few hundred steps at a lower rate cannot move far enough for a new look.
RATE_SHARE = 2.0
_RELEASED_RATE_SHARE = 0.05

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
    complete_labels: bool = False,
    keep_trained: bool = False,
    on_epoch: OnEpoch | None = None,
    on_news: Callable[[str], None] = print,
    **overrides: Any,
) -> dict[str, float]:
    """Fine-tune `model` on labelled stacks, and write a bundle that `trace` takes as `model`.

    Some stacks, or a part of each, are left out of training and then traced. The bundle gets the
    weights and the scorer that trace them best: those of `model`, if nothing beats them.
    Until it ends the work is in `<destination>.partial`, from which the same call resumes.

    Args:
        data: a data folder, or items for `load_pair`.
        learning_rate: the peak rate; by default twice the bundle's own.
        channel, time, scene, interleaved: what to read, in stacks that have several.
        units: of SWC files that state none: "voxel" or "um". By default, whichever fits.
        voxel_size: x, y, z in micrometres, in place of what the stacks say.
        complete_labels: all that is not labelled is background. Otherwise it is unknown, unless
            it is beside a label, or in `NAME.deleted.swc`.
        keep_trained: leave nothing out, and keep the trained weights untried.
        on_news: takes the scores and the verdict, a line at a time.
        on_epoch, overrides: as in `run_training`.

    Returns:
        The metrics of the epoch with the least `val_loss`. Where models were compared, also
        `tree_f1_before`, `tree_f1_after`, and `improved`, which is 1 or 0.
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
    items = [{"channel": channel, **given, **_item(pair)} for pair in pairs]
    work = Path(f"{destination.resolve()}.partial")
    settings: dict[str, Any] = {"epochs": epochs, "steps_per_epoch": steps_per_epoch}
    lessons: list[Lesson] = []
    device = str(overrides.get("device", "auto"))
    if released := begun_by_release(work):
        source = released_bundle(source, work)
    else:
        # A few stacks would skew the statistics of batch norm, and with them every map.
        settings["train#trainer#freeze_norm_after"] = overrides.get("freeze_norm_after", 0)
        if _gives_maps(source):
            mapper = load_mapper(source, device=device)
            lessons = load_lessons(items, mapper, complete_labels, not keep_trained)
    if not complete_labels and (strange := sum(each.annotation.complete for each in lessons)):
        on_news(
            f"{source.name} does not follow the labels in {strange} of {len(lessons)} stacks, "
            "so all that is not labelled there is taught as background."
        )
    if learning_rate is None:
        share = _RELEASED_RATE_SHARE if released else RATE_SHARE
        learning_rate = share * read_config(source, "train")["learning_rate"]
    stacks = split_lessons(lessons) if lessons else split_pairs(items)
    settings |= {"pretrained": True, "stacks": stacks, "learning_rate": learning_rate}
    metrics = run_training(source, work, on_epoch, **settings | overrides)
    note = (
        f"Fine-tuned from {source.name} on {len(stacks['train'])} labelled stacks, "
        f"for {epochs} epochs of {steps_per_epoch} steps at a peak rate of {learning_rate:g}"
    )
    weights, scorer = work / (LAST if lessons else BEST), None
    if any(lesson.annotation.cut != Cut() for lesson in lessons):
        start, winner = hold_contest(source, weights, lessons, on_news, device)
        weights, scorer, verdict = winner.weights, winner.scorer, verdict_on(start, winner)
        metrics |= {"tree_f1_before": start.mean, "tree_f1_after": winner.mean}
        metrics["improved"] = float(winner is not start)
    else:
        verdict = "The trained weights are kept untried, so compare a few traces before and after"
    on_news(f"{verdict}.")
    write_bundle(
        source, weights, destination, f"{note}. {verdict}", overwrite, work / "logs", scorer
    )
    shutil.rmtree(work)
    return metrics


def _gives_maps(bundle: Path) -> bool:
    """False for a network that steers a tracer, as SPE-DNR's does."""
    try:
        return bool(output_channels(bundle))
    except NeuronError:
        return False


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
