"""Simulated fibres drawn into a real image, which lends them its own noise and clutter."""

import numpy as np

from neuron_monai.imaging.labels import tree_to_labels
from neuron_monai.imaging.normalise import compress, expand
from neuron_monai.synthesis.arbors import Arbor, Habit
from neuron_monai.synthesis.draws import Rng, direction, log_uniform
from neuron_monai.synthesis.microscope import Microscope

# In units of the noise: anything fainter would teach a network to guess.
_FAINTEST = 1.5


def graft(
    rng: Rng, image: np.ndarray, contrast: float, z_ratio: float
) -> tuple[np.ndarray, np.ndarray]:
    """A normalised ZYX `image` with one more fibre and its twigs, and their (3, Z, Y, X) labels.

    They are a third as bright as `contrast`, in units of the noise, up to a little brighter.
    """
    dimmest = max(contrast / 3, _FAINTEST)
    arbor = Arbor(rng, Habit(wander=log_uniform(rng, 0.07, 0.3), branching=4, dimmest=dimmest))
    size = np.array(image.shape[::-1]) * (1, 1, z_ratio)
    place, heading = size * rng.uniform(0.1, 0.9, 3), direction(rng, 0.6)
    radius, level = log_uniform(rng, 0.7, 2.5), dimmest * log_uniform(rng, 1.2, 3.5)
    root = arbor.node(place, radius, level)
    for sign in (1, -1):
        arbor.fibre(root, place, sign * heading, 0.7 * float(size.max()), radius, level)
    tree, brightness = arbor.finish(z_ratio)
    sigma, z_sigma = log_uniform(rng, 0.5, 1.5), log_uniform(rng, 0.6, 3)
    scope = Microscope(z_ratio, sigma, z_sigma, mottle=0.2)
    light = scope.light(rng, tree, brightness, image.shape)
    labels = tree_to_labels(tree, image.shape, z_ratio, soft=True)
    return compress(expand(image.astype(np.float32)) + light).astype(np.float32), labels
