"""What napari's File menu calls: the readers, the writer and the sample."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
from napari.layers import Image

from neuron_monai.errors import NeuronError
from neuron_monai.imaging.fit import tree_on_stack
from neuron_monai.io import Stack, as_stack, read_swc, stem, write_swc
from neuron_monai.io.description import TREE_SUFFIXES
from neuron_monai.io.stacks.formats import open_source
from neuron_monai.napari_plugin import cable, images
from neuron_monai.proofreading.folders import loaded

#: The key of a layer's metadata that holds the path of the SWC it was read from.
SWC = "neuron_monai.swc"

LayerData = tuple[Any, dict[str, Any], str]
Paths = str | list[str]
Reader = Callable[[Paths], list[LayerData]]


def stack_reader(path: Paths) -> Reader | None:
    """The reader for stacks, unless one of the paths is none that we know."""
    try:
        for each in _listed(path):
            open_source(each)
    except NeuronError:
        return None
    return lambda path: [layer for each in _listed(path) for layer in _channels(each)]


def swc_reader(path: Paths) -> Reader | None:
    """The reader for SWC files."""
    if any(each.suffix.lower() not in TREE_SUFFIXES for each in _listed(path)):
        return None
    return lambda path: [_trace(each) for each in _listed(path)]


def write_layer(path: str, data: Any, settings: dict[str, Any]) -> list[str]:
    """Write the trace that a Vectors layer shows. napari has asked before it replaces a file."""
    save = settings.get("metadata", {}).get(cable.SAVE)
    if save is None:
        raise NeuronError(f"{path}: the layer holds no trace; choose one that neuron-monai made")
    save(path)
    return [path]


def sample() -> list[LayerData]:
    """A simulated confocal stack."""
    from neuron_monai.synthesis import simulate

    simulation = simulate()
    data, settings, kind = images.image_data(
        Stack(simulation.image, ratios=(simulation.z_ratio, 1.0, 1.0))
    )
    return [(data, settings | {"name": "simulated neuron"}, kind)]


def _listed(path: Paths) -> list[Path]:
    return [Path(each) for each in (path if isinstance(path, list) else [path])]


def _channels(path: Path) -> list[LayerData]:
    count = open_source(path).shape[0]
    layers = [images.image_data(loaded(as_stack(path, c))) for c in range(count)]
    for channel, (_, settings, _) in enumerate(layers if count > 1 else []):
        colour = ("green", "magenta", "cyan", "yellow")[channel % 4]
        settings.update(
            name=f"{stem(path)} channel {channel}", colormap=colour, blending="additive"
        )
    return layers


def _trace(path: Path) -> LayerData:
    """An SWC file: on the topmost stack if one is open, or else as its header places it."""
    tree = shown = read_swc(path)
    viewer = napari.current_viewer()
    stacks = [layer for layer in (viewer.layers if viewer else []) if isinstance(layer, Image)]
    if stacks and (image := stacks[-1]).ndim == 3:
        shown = tree_on_stack(tree, images.stack_of(image, ()), name=path)
        place = {name: getattr(image, name) for name in images.PLACEMENT}
    else:
        place = images.placement((1.0, 1.0, 1.0) if tree.units == "um" else tree.spacing)
    ends, colours = cable.lines(shown)
    metadata = {SWC: path, cable.SAVE: lambda to: write_swc(tree, to, overwrite=True)}
    settings = {"name": path.name, "metadata": metadata, "ndim": 3, **cable.STYLE, **place}
    if len(ends):
        settings["edge_color"] = colours
    return cable.as_vectors(ends[..., ::-1]), settings, "vectors"
