"""A stack at the scale and with the levels at which `trace` shows it to a network."""

import functools

import numpy as np

from neuron_monai.engine.views import View, whole
from neuron_monai.imaging.scale import choose_scale
from neuron_monai.io import Stack
from neuron_monai.pipeline.survey import Survey, take_survey


def tracing_survey(stack: Stack, normalisation: str) -> Survey:
    """The survey that `trace` takes of a stack, for a network that expects `normalisation`."""
    data = stack.data if stack.lazy else np.asarray(stack.data)
    view = View(stack.path or "the array", data, whole(data.shape))
    rescale = functools.partial(choose_scale, z_ratio=stack.z_ratio)
    return take_survey(view, True, normalisation, rescale)
