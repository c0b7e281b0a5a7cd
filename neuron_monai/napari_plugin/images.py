"""From a stack to an image layer, and from any image layer to a stack."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from napari.layers import Image

from neuron_monai.errors import NeuronError
from neuron_monai.io import Stack, as_stack, finite, stem
from neuron_monai.napari_plugin.pyramid import LONGEST_SIDE, pyramid

#: The key of a layer's metadata that holds the `Stack` it was made from.
STACK = "neuron_monai.stack"
#: What a layer must share with an image to lie on it. The units are first, since napari goes on
#: slicing a layer in its old units until one of the others is set.
PLACEMENT = ("units", "scale", "translate", "rotate", "shear", "affine")


def image_data(stack: Stack) -> tuple[Any, dict[str, Any], str]:
    """The layer data of a stack. One that is not in memory is read as it is shown."""
    data = stack.data
    in_memory = isinstance(data, np.ndarray)
    levels = [data] if in_memory and max(data.shape) <= LONGEST_SIDE else pyramid(data)
    settings = {
        "name": stem(stack.path) if stack.path else "stack",
        "multiscale": len(levels) > 1,
        "rgb": False,
        "projection_mode": "none",
        "contrast_limits": _contrast_limits(data, in_memory),
        # Faint fibres are the ones to check.
        "gamma": 0.6,
        "metadata": {STACK: stack},
        "axis_labels": ("z", "y", "x"),
        **placement(stack.spacing, stack.ratios),
    }
    return levels if len(levels) > 1 else levels[0], settings, "image"


def placement(spacing: Any, ratios: Any = None) -> dict[str, Any]:
    """The scale and units of a layer in voxels."""
    if spacing is None:
        return {"scale": ratios or (1.0, 1.0, 1.0)}
    return {"scale": spacing, "units": ("um",) * 3}


def stack_of(image: Image, leading: tuple[int, ...]) -> Stack:
    """The stack that a layer shows at the indices of its `leading` axes, such as time."""
    data = image.data[0] if image.multiscale else image.data
    own = image.metadata.get(STACK)
    if own is None or tuple(own.data.shape) != tuple(data.shape):
        data = _lazy(data)[leading] if leading or image.rgb else data
        own = as_stack(data.max(axis=-1) if image.rgb else data)
        own = _with_file(own, image.source.path) if not leading else own
    elif isinstance(data, np.ndarray):
        own = replace(own, data=data)
    steps = np.abs([image.scale[-1], *image.scale][-3:])
    if all(unit.is_compatible_with("um") for unit in image.units[-3:]):
        factors = [(1 * unit).to("um").magnitude for unit in (image.units[-1], *image.units)]
        return replace(own, spacing=tuple((steps * factors[-3:]).tolist()))
    if own.spacing is None and (steps != 1).any():
        return replace(own, ratios=tuple((steps / steps[2]).tolist()))
    return own


def _with_file(stack: Stack, path: str | None) -> Stack:
    """With the voxel size of the file that another plugin read it from, if we read it alike."""
    if path is None or not Path(path).exists():
        return stack
    try:
        ours = as_stack(path)
    except NeuronError:
        return stack
    return replace(ours, data=stack.data) if ours.data.shape == stack.data.shape else stack


def _lazy(data: Any) -> Any:
    """An array that stays unread when a time point is picked from it."""
    return data if isinstance(data, np.ndarray | da.Array) else da.from_array(data, name=False)


def _contrast_limits(data: Any, in_memory: bool) -> tuple[float, float]:
    """From the darkest voxels to the fibres, which a soma would outshine."""
    planes = data if in_memory else data[len(data) // 2, :LONGEST_SIDE, :LONGEST_SIDE][None]
    sample = finite(planes[:, ::2, ::2], warn=False)
    low = float(np.quantile(sample[:, ::2, ::2].astype(np.float32), 0.01))
    high = float(np.quantile(sample.max(axis=0).astype(np.float32), 0.998))
    return low, high if high > low else max(float(sample.max()), low + 1)
