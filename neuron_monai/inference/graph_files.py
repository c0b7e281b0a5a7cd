"""A bundle's ONNX graphs, in `models/graph/`. They only save the time that deriving them takes."""

import hashlib
import json
from pathlib import Path
from typing import Any

from neuron_monai.inference.bundles import find_bundle, read_config
from neuron_monai.inference.weights import read_weights
from neuron_monai.io.files import atomic_path

#: Raise it when `derive_graphs` gives something else, so that stored graphs are passed over.
VERSION = 2
FOLDER = Path("models", "graph")
_INDEX = "index.json"
_NETWORK = "neuron_monai.networks.default.NeuronNet"


def load_graphs(bundle: Path) -> dict[str, bytes] | None:
    """The graphs of a bundle's present weights, or None if only torch can run its network."""
    source = _source(bundle)
    return source and (_stored(bundle, _digest(*source)) or _derived(*source))


def write_graphs(name_or_path: str | Path) -> bool:
    """Store a bundle's graphs in it. False if its network has none."""
    bundle = find_bundle(name_or_path)
    source = _source(bundle)
    if not source or not (graphs := _derived(*source)):
        return False
    stages = {name: hashlib.sha256(graph).hexdigest() for name, graph in graphs.items()}
    index = {"version": VERSION, "source": _digest(*source), "stages": stages}
    with atomic_path(bundle / FOLDER, overwrite=True) as folder:
        folder.mkdir()
        (folder / _INDEX).write_text(json.dumps(index, indent=2) + "\n")
        for name, graph in graphs.items():
            (folder / f"{name}.onnx").write_bytes(graph)
    return True


def _source(bundle: Path) -> tuple[dict[str, Any], bytes] | None:
    """All that decides the graphs: the network's arguments and its weights."""
    arguments = read_config(bundle, "inference").get("network_def")
    if not isinstance(arguments, dict) or arguments.pop("_target_", None) != _NETWORK:
        return None
    # A string is a reference or an expression, which only MONAI can work out.
    if '"' in json.dumps(list(arguments.values())):
        return None
    try:
        return arguments, (bundle / "models" / "model.pt").read_bytes()
    except OSError:
        return None


def _digest(arguments: dict[str, Any], weights: bytes) -> str:
    return hashlib.sha256(json.dumps(arguments, sort_keys=True).encode() + weights).hexdigest()


def _stored(bundle: Path, source: str) -> dict[str, bytes] | None:
    try:
        index = json.loads((bundle / FOLDER / _INDEX).read_bytes())
        if (index["version"], index["source"]) != (VERSION, source):
            return None
        graphs = {name: (bundle / FOLDER / f"{name}.onnx").read_bytes() for name in index["stages"]}
    except (OSError, ValueError, KeyError, TypeError):
        return None
    found = {name: hashlib.sha256(graph).hexdigest() for name, graph in graphs.items()}
    return graphs if found == index["stages"] else None


def _derived(arguments: dict[str, Any], weights: bytes) -> dict[str, bytes] | None:
    from neuron_monai.inference.graph import derive_graphs

    try:
        return derive_graphs(read_weights(weights), **arguments)
    except (ValueError, TypeError):
        # torch either reads these after all, or says what is wrong with them.
        return None
