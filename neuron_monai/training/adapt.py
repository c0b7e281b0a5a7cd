"""Adapt a model to unlabelled stacks within a time budget."""

import math
import shutil
import time
import warnings
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ignite.engine import Events
from monai.bundle import ConfigParser

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.inference.bundles import find_bundle, load_network, output_channels, read_config
from neuron_monai.inference.expectations import expectations
from neuron_monai.io import atomic_path
from neuron_monai.tracing.default.scorer import load_scorer
from neuron_monai.training.choice.recalibration import recalibrated
from neuron_monai.training.data.crops import Crops
from neuron_monai.training.methods.weak_supervision.blocks import fibre_blocks
from neuron_monai.training.methods.weak_supervision.crops import PseudoCrops
from neuron_monai.training.methods.weak_supervision.pseudo_labels import Block, fibre_voxels
from neuron_monai.training.methods.weak_supervision.trainer import LABELS, WeakTrainer, save_labels
from neuron_monai.training.new_bundles import (
    blended,
    check_destination,
    released_bundle,
    write_bundle,
)
from neuron_monai.training.run_folder import LAST
from neuron_monai.training.setup import pick_device, prepare_network
from neuron_monai.training.validator import Validator

#: The share of a bundle's own peak rate at which trained weights are adapted.
RATE_SHARE = 0.04
#: How far the weights are taken from the model's own to the adapted ones. All the way, they
#: would also be bolder on clutter, since no true label holds them back.
_STRIDE = 0.5
#: The pool grows with the budget, so that labelling it takes a small share of the time.
_VOXELS_PER_SECOND, _MOST_VOXELS = 8e4, 1e8
_SEARCH_SHARE, _SCORER_SHARE = 0.15, 0.08
_STEPS_PER_CHECKPOINT = 25
_FEW_STEPS = 100
_BLOCKS = "blocks.pt"
#: Of that file. Format 1 has no mark, and does not say which part of each stack was read.
_FORMAT = 2


def adapt(
    stacks: Sequence[Any],
    destination: str | Path,
    *,
    minutes: float = 5.0,
    model: str | Path = "default",
    labels: str = "trace",
    from_scratch: bool = False,
    channel: int | None = None,
    voxel_size: Sequence[float] | None = None,
    overwrite: bool = False,
    device: str = "auto",
    on_progress: Callable[[float], None] = lambda share: None,
    on_round: Callable[[str], None] = lambda news: None,
) -> Path:
    """Run the weak-supervision loop on `stacks`, and write a bundle that `trace` takes as `model`.

    Until it ends the work is in `<destination>.partial`, from which the same call resumes.

    Args:
        stacks: paths or ZYX arrays.
        minutes: by the clock, for the whole work. It ends sooner if the labels settle.
        labels: "trace" takes them from the model's own pruned trace, "hessian" from the filter.
        from_scratch: start from random weights, and mix in no simulated crops.
        voxel_size: x, y, z.
        device: as for `trace`.
        on_progress: takes the share that is done.
        on_round: takes a line of news after each round.
    """
    start = time.monotonic()
    if not (math.isfinite(minutes) and minutes > 0):
        raise NeuronError(f"minutes is {minutes}; give a time above 0")
    if labels not in ("trace", "hessian"):
        raise NeuronError(f"no labels named {labels!r}; choose trace or hessian")
    if isinstance(stacks, str | Path) or getattr(stacks, "ndim", 0) == 3:
        stacks = [stacks]
    if not len(stacks):
        raise NeuronError("there is no stack to adapt to; give at least one")
    bundle, destination, seconds = find_bundle(model), Path(destination), 60 * minutes
    channels = output_channels(bundle)
    if not {"foreground", "centreline"} & set(channels):
        raise NeuronError(f"{model}: gives no map of fibres to adapt; choose another model")
    check_destination(destination, overwrite)
    work = Path(f"{destination.resolve()}.partial")
    request = repr([str(bundle), labels, from_scratch, channel, voxel_size, *map(_mark, stacks)])
    parts = repr([getattr(stack, "selection", {}) for stack in stacks])
    blocks, released = _saved_blocks(work, request, parts)
    if released:
        bundle = released_bundle(bundle, work)

    torch.manual_seed(0)
    config, place = ConfigParser(read_config(bundle, "train")), pick_device(device)
    network = config.get_parsed_content("network_def") if from_scratch else load_network(bundle)
    network = prepare_network(network, place, "", pretrained=False)
    normalisation, rescales = expectations(bundle)
    blocks = blocks or fibre_blocks(
        stacks,
        min(_VOXELS_PER_SECOND * seconds, _MOST_VOXELS),
        _SEARCH_SHARE * seconds,
        channel,
        voxel_size,
        # A model sees fibres that the filter finds only in pieces, and is asked below.
        lenient=labels == "trace",
        normalisation=normalisation,
        rescales=rescales,
    )
    shape = config["crop_shape"]
    as_trained = {
        "mix": config.get_parsed_content("mix", default=None),
        "normalisation": normalisation,
    }
    share, scorer = 0.0 if from_scratch else 0.5, load_scorer(bundle)
    crops = PseudoCrops(blocks, channels, shape, labels, share, scorer=scorer, **as_trained)
    if not (work / _BLOCKS).exists():
        _save_blocks(work, request, parts, blocks)
    if labels == "trace" and not (work / LABELS).exists():
        first = crops.propose(load_network(bundle).to(place))
        if not any(fibre_voxels(label).any() for label in first):
            shutil.rmtree(work)
            raise NeuronError(f"{model}: traces no fibre in these stacks; try --labels hessian")
        save_labels(work, first)
    on_round(f"learning from {len(blocks)} blocks with fibres")

    loss = config.get_parsed_content("loss")
    simulated = Crops((), channels, shape, seed=1, **as_trained)
    trainer = WeakTrainer(
        network=network,
        loss=loss,
        dataset=crops,
        validator=Validator(network, loss, simulated, place, samples=2),
        device=place,
        output_dir=work,
        max_epochs=10**6,
        steps_per_epoch=_STEPS_PER_CHECKPOINT,
        batch_size=config["batch_size"],
        optimizer=config.get("optimizer", "muon"),
        learning_rate=config["learning_rate"] * (1 if from_scratch else RATE_SHARE),
        rounds=5 if labels == "hessian" else 3,
        # The rest is for the last step, the scorer, and writing the bundle.
        seconds=max((1 - _SCORER_SHARE) * seconds - 2, 0.9 * seconds),
        spent=time.monotonic() - start,
        # A few stacks would skew the statistics that a trained model has.
        freeze_norm_after=1.0 if from_scratch else 0.0,
        on_round=on_round,
    )
    trainer.add_event_handler(Events.ITERATION_COMPLETED, lambda: on_progress(trainer.progress()))
    trainer.run()
    steps = trainer.state.iteration
    if steps < _FEW_STEPS:
        message = f"{destination}: only {steps} steps fitted in the time; give more minutes"
        warnings.warn(message, NeuronWarning, stacklevel=2)
    note = (
        f"{'Trained from scratch as' if from_scratch else 'Adapted from'} {bundle.name} on "
        f"{len(stacks)} stacks, model-labelled ({labels}), for {steps} steps"
    )
    weights = work / LAST if from_scratch else blended(bundle, work / LAST, _STRIDE)
    refitted = recalibrated(bundle, weights, _SCORER_SHARE * seconds, on_round, device)
    write_bundle(bundle, weights, destination, note, overwrite, work / "logs", refitted)
    shutil.rmtree(work)
    return destination


def _mark(source: Any) -> object:
    """What tells one input from another when a run resumes."""
    source = getattr(source, "path", None) or source
    if not isinstance(source, str | Path):
        return zlib.crc32(np.asarray(getattr(source, "data", source)).tobytes())
    path = Path(source).resolve()
    return str(path), path.stat().st_mtime_ns if path.exists() else None


def _save_blocks(work: Path, request: str, parts: str, blocks: Sequence[Block]) -> None:
    rows = [(torch.from_numpy(b.image), float(b.z_ratio), b.floor, b.thresholded) for b in blocks]
    with atomic_path(work / _BLOCKS) as path:
        torch.save({"format": _FORMAT, "request": request, "parts": parts, "blocks": rows}, path)


def _saved_blocks(work: Path, request: str, parts: str) -> tuple[list[Block], bool]:
    """Those of a stopped run, if any; and whether version 0.1 began it."""
    # A kill may leave the hidden scratch folder of a file that was being written.
    if not any(not path.name.startswith(".partial") for path in work.glob("*")):
        return [], False
    saved = torch.load(work / _BLOCKS, weights_only=True) if (work / _BLOCKS).exists() else {}
    if saved.get("format", 1) > _FORMAT:
        raise NeuronError(f"{work}: was begun by a later version; upgrade neuron-monai")
    if (saved.get("request"), saved.get("parts", parts)) != (request, parts):
        raise NeuronError(
            f"{work}: holds a run on other stacks or with other options; "
            "delete it, or choose another output"
        )
    return [Block(image.numpy(), *rest) for image, *rest in saved["blocks"]], "format" not in saved
