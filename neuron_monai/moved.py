"""Released modules that have moved. Their old names still import, in programs and in bundles."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

#: From the released name to today's, both within the package.
MOVED = {
    "morphology.metrics": "morphology.comparison",
    "pipeline.evaluation": "evaluation.scoring",
    "pipeline.overlay": "batch.bundle_maps",
    "pipeline.spe_dnr": "batch.bundle_traces",
    "training.crops": "training.data.crops",
    "training.folder": "training.data.folders",
    "training.spe_dnr": "training.methods.spe_dnr.patches",
    "training.vcv_rl": "training.methods.vcv_rl",
    "training.weak": "training.methods.weak_supervision.trainer",
    "training.weak_crops": "training.methods.weak_supervision.crops",
}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and inner in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        # The importer hands out whatever stands in sys.modules, so both names are one module.
        home = MOVED[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = import_module(f"{__package__}.{home}")


def install() -> None:
    """Make the old names importable."""
    sys.meta_path.append(_Forwarder())
