"""What the server does with a model: infer, train, and pick the next stack."""

import json
import logging
import os
import random
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from monailabel.interfaces.tasks.infer_v2 import InferTask, InferType
from monailabel.interfaces.tasks.strategy import Strategy
from monailabel.interfaces.tasks.train import TrainTask
from scipy.special import entr

from neuron_monai.errors import NeuronError
from neuron_monai.io import as_stack, atomic_path, write_swc
from neuron_monai.label_app.grids import PLACED, TIFF, write_on_grid
from neuron_monai.label_app.models import OfferedModel
from neuron_monai.label_app.studies import Studies
from neuron_monai.pipeline import segment, trace
from neuron_monai.training.finetune import EPOCHS, STEPS_PER_EPOCH, finetune
from neuron_monai.training.new_bundles import check_destination

LABELS = {"neuron": 1}
_RESULTS = (*PLACED, *TIFF, ".swc")

logger = logging.getLogger(__name__)


class Segment(InferTask):
    """Answers with a mask of 0 and 1 or, if `result_extension` is ".swc", with the trace."""

    def __init__(self, model: OfferedModel, channel: int | str | None) -> None:
        config = {"output": list(model.channels)}
        super().__init__(InferType.SEGMENTATION, LABELS, 3, model.description, config)
        self.model = model
        self.channel = channel

    def is_valid(self) -> bool:
        return self.model.weights.is_file()

    def get_path(self, validate: bool = True) -> str:
        return str(self.model.weights)

    def __call__(self, request: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        suffix = request.get("result_extension") or ".nii.gz"
        if suffix not in _RESULTS:
            raise NeuronError(f"cannot answer in {suffix!r}; ask for one of {', '.join(_RESULTS)}")
        stack, bundle = as_stack(request["image"], self.channel), self.model.current
        details = {"label_names": LABELS, "fine_tuned": bundle == self.model.tuned}
        if suffix == ".swc":
            sensitivity = _number(request, "sensitivity", 0.5)
            tree = trace(stack, model=bundle, sensitivity=sensitivity)
            # Only the SWC is sent, so a file of confidence would be left behind.
            tree = replace(tree, confidence=None, rejected=None)
            write_swc(tree, path := _scratch_file(suffix), overwrite=True)
        else:
            found = segment(stack, model=bundle, output=request.get("output") or "foreground")
            write_on_grid(path := _scratch_file(suffix), (found > 0.5).astype(np.uint8), stack)
        return str(path), details


class FineTune(TrainTask):
    """Trains on the saved labels. A result that traces better becomes the fine-tuned copy."""

    def __init__(self, model: OfferedModel, progress_file: Path) -> None:
        super().__init__(f"Fine-tune {model.tuned.name} on the saved labels")
        self.model = model
        self.progress_file = progress_file

    def config(self) -> dict[str, Any]:
        switches = dict.fromkeys(("from_original", "complete_labels", "keep_trained"), False)
        return {"max_epochs": EPOCHS, "steps_per_epoch": STEPS_PER_EPOCH, **switches}

    def stats(self) -> dict[str, Any]:
        """The keys are those that 3D Slicer's progress and accuracy bars read."""
        return json.loads(self.progress_file.read_text()) if self.progress_file.exists() else {}

    def __call__(self, request: dict[str, Any], datastore: Studies) -> dict[str, Any]:
        pairs = datastore.datalist()
        if not pairs:
            raise NeuronError("no label has been saved yet; correct a stack and submit it first")
        epochs = int(_number(request, "max_epochs", EPOCHS))
        start = time.monotonic()

        def record(epoch: int, metrics: dict[str, float], **more: Any) -> None:
            stats = {
                "epoch": epoch,
                "total_epochs": epochs,
                "labels": len(pairs),
                **metrics,
                **more,
            }
            logger.info("%s", stats)
            with atomic_path(self.progress_file, overwrite=True) as path:
                path.write_text(json.dumps(stats | {"best_metric": metrics.get("val_dice", 0)}))

        def tell(line: str) -> None:
            news.append(line.strip())
            logger.info("%s", line)

        # A stopped run cannot be resumed, because the labels will have changed since.
        trial = self.progress_file.parent / "trials" / self.model.tuned.name
        for stale in (trial, f"{trial}.partial", f"{self.model.tuned}.partial"):
            shutil.rmtree(stale, ignore_errors=True)
        news: list[str] = []
        record(0, {})
        best = finetune(
            pairs,
            trial,
            model=self.model.original if request.get("from_original") else self.model.current,
            epochs=epochs,
            steps_per_epoch=int(_number(request, "steps_per_epoch", STEPS_PER_EPOCH)),
            learning_rate=_number(request, "learning_rate", 0) or None,
            channel=datastore.channel,
            complete_labels=bool(request.get("complete_labels")),
            keep_trained=bool(request.get("keep_trained")),
            on_epoch=record,
            on_news=tell,
        )
        if adopted := bool(best.get("improved", True)):
            check_destination(self.model.tuned, overwrite=True)
            with atomic_path(self.model.tuned, overwrite=True) as folder:
                shutil.copytree(trial, folder)
        shutil.rmtree(trial)
        seconds = f"{time.monotonic() - start:.0f} s"
        record(epochs, best, total_time=seconds, adopted=adopted, verdict=news[-1])
        return self.stats()


def uncertainty(probability: np.ndarray) -> float:
    """The mean entropy, in bits, of the voxels that might be neuron.

    The plain background is left out, so that neither a stack's size nor its neuron's counts; a
    hundred sure voxels are added, so that a few stray ones do not.
    """
    maybe = probability[probability > 0.1].astype(np.float64)
    return float((entr(maybe) + entr(1 - maybe)).sum() / np.log(2) / (len(maybe) + 100))


class LeastSure(Strategy):
    """Offers the unlabelled stack of highest `uncertainty`, measured once for each weights file."""

    def __init__(self, models: Mapping[str, OfferedModel]) -> None:
        super().__init__("The stack that the model is least sure of")
        self.models = models
        self._known: dict[tuple[Any, ...], float] = {}

    def info(self) -> dict[str, Any]:
        return super().info() | {"config": {"model": list(self.models)}}

    def __call__(self, request: dict[str, Any], datastore: Studies) -> dict[str, Any] | None:
        name = request.get("model") or next(iter(self.models))
        if name not in self.models:
            raise NeuronError(f"{name}: no such model; choose from {', '.join(self.models)}")
        model, scores = self.models[name], {}
        for image_id in datastore.get_unlabeled_images():
            files = (datastore.source(image_id), model.weights)
            key = (*files, *(file.stat().st_mtime_ns for file in files))
            try:
                if key not in self._known:
                    found = segment(files[0], model=model.current, channel=datastore.channel)
                    self._known[key] = uncertainty(found)
                scores[image_id] = self._known[key]
            except NeuronError as error:
                logger.warning("%s", error)
        if not scores:
            return None
        chosen = max(scores, key=scores.__getitem__)
        return {"id": chosen, "uncertainty": scores[chosen]}


class AtRandom(Strategy):
    """Offers an unlabelled stack at random, and no stack again before all the others.

    MONAI Label's own strategy asks about every stack, which would convert them all.
    """

    def __init__(self) -> None:
        super().__init__("A stack at random")
        self._offers: Counter[str] = Counter()

    def __call__(self, request: dict[str, Any], datastore: Studies) -> dict[str, Any] | None:
        waiting = datastore.get_unlabeled_images(request.get("label_tag"), request.get("labels"))
        for image_id in sorted(waiting, key=lambda name: (self._offers[name], random.random())):
            self._offers[image_id] += 1
            if datastore.can_show(image_id):
                return {"id": image_id}
        return None


def _number(request: Mapping[str, Any], key: str, default: float) -> float:
    try:
        value = float(request.get(key, default))
    except (TypeError, ValueError):
        value = np.nan
    if not 0 <= value < np.inf:
        raise NeuronError(f"{key} is {request[key]!r}; give a number of 0 or more")
    return value


def _scratch_file(suffix: str) -> Path:
    """MONAI Label removes the file once it is sent."""
    handle, name = tempfile.mkstemp(suffix)
    os.close(handle)
    return Path(name)
