"""The app that MONAI Label's server runs."""

import os
from pathlib import Path
from typing import Any

from fastapi import HTTPException
from monailabel.config import settings
from monailabel.interfaces.app import MONAILabelApp

from neuron_monai.label_app.models import STATE, offered_models
from neuron_monai.label_app.refusals import refusing
from neuron_monai.label_app.studies import Studies
from neuron_monai.label_app.tasks import LABELS, AtRandom, FineTune, LeastSure, Segment
from neuron_monai.version import __version__


class NeuronApp(MONAILabelApp):
    """`conf` may hold `models`, further bundles joined as in PATH, and `channel`."""

    def __init__(self, app_dir: str, studies: str, conf: dict[str, str]) -> None:
        extra = [path for path in conf.get("models", "").split(os.pathsep) if path]
        self.models = offered_models(Path(studies), extra)
        self.channel = conf.get("channel") or None
        description = "Segment and trace neurons in 3D light-microscopy stacks"
        super().__init__(
            app_dir, studies, conf, "neuron-monai", description, __version__, [*LABELS]
        )

    def init_datastore(self) -> Studies:
        return Studies(
            self.studies,
            self.channel,
            auto_reload=settings.MONAI_LABEL_DATASTORE_AUTO_RELOAD,
            read_only=settings.MONAI_LABEL_DATASTORE_READ_ONLY,
        )

    def init_infers(self) -> dict[str, Segment]:
        return {name: Segment(model, self.channel) for name, model in self.models.items()}

    def init_trainers(self) -> dict[str, FineTune]:
        folder = Path(self.studies) / STATE / "progress"
        return {
            name: FineTune(model, folder / f"{name}.json") for name, model in self.models.items()
        }

    def init_strategies(self) -> dict[str, Any]:
        return {"uncertainty": LeastSure(self.models), "random": AtRandom()}

    def infer(self, request: dict[str, Any], datastore: Any = None) -> dict[str, Any]:
        """Infer on the user's own file, not on the copy that viewers get."""
        _require(request.get("model"), self.models, "model")
        studies, image = self.datastore(), str(request["image"])
        uploaded = os.path.isabs(image) and os.path.exists(image)
        with refusing():
            result = super().infer(
                request | {"image": image if uploaded else str(studies.source(image))}
            )
        if request.get("save_label") and not uploaded:
            details = {"model": request["model"], "params": result["params"]}
            tag = request.get("label_tag", result["tag"])
            result["label"] = studies.save_label(image, result["file"], tag, details)
        return result

    def train(self, request: dict[str, Any]) -> dict[str, Any]:
        _require(request.get("model"), self.models, "model")
        with refusing():
            return super().train(request)

    def next_sample(self, request: dict[str, Any]) -> dict[str, Any]:
        _require(request.get("strategy"), self._strategies, "strategy")
        with refusing():
            return super().next_sample(request)


def _require(name: Any, known: dict[str, Any], kind: str) -> None:
    if name not in known:
        raise HTTPException(404, f"{name}: no such {kind}; choose from {', '.join(known)}")
