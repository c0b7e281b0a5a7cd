"""Looks that no network is trained on, so that it is fooled as it is by real tissue.

A network rejects the clutter that it knows. The tracer's scorer must learn from its mistakes.
"""

import numpy as np

from neuron_monai.imaging.labels import paint_tubes
from neuron_monai.morphology import SOMA, Tree
from neuron_monai.synthesis.draws import Rng, blur, field, log_uniform
from neuron_monai.synthesis.microscope import Microscope


def decoys(rng: Rng, scope: Microscope, shape: tuple[int, ...], level: float) -> np.ndarray:
    """The noiseless image of patches of lumpy texture and of webs, which peak at about `level`."""
    total = np.zeros(shape, np.float32)
    for kind in rng.choice(3, rng.integers(1, 4)):
        pattern = (_lumps, _web, _folds)[kind](rng, shape, max(scope.z_ratio, 1))
        pattern = blur(pattern, scope.sigma, scope.z_sigma)
        pattern /= np.quantile(pattern[::2, ::2, ::2], 0.998) + 1e-6
        scale = log_uniform(rng, 14, 45)
        patches = field(rng, shape, scale, scale / scope.z_ratio) - rng.uniform(-0.6, 1.2)
        total += level * rng.uniform(0.5, 1) * pattern * np.clip(2 * patches, 0, 1)
    return total


def disguised(rng: Rng, scope: Microscope, light: np.ndarray) -> np.ndarray:
    """The noiseless image of neurons, made blotchier and blurrier than a network has seen them.

    Often their skirt is lumpy, as where a label in the membrane shows its ruffles.
    """
    shape, z_ratio = light.shape, max(scope.z_ratio, 1)
    scale = log_uniform(rng, 2, 7)
    blotches = rng.uniform(0.15, 0.5) * field(rng, shape, scale, max(scale / z_ratio, 1))
    width = log_uniform(rng, 1.5, 5)
    skirt = blur(light, width, width * rng.uniform(0.7, 1.5) / z_ratio**0.5)
    if rng.random() < 0.65:
        ruffles = blur((_lumps, _web)[rng.integers(2)](rng, shape, z_ratio), 0.7, scope.z_sigma / 2)
        ruffles /= np.sqrt(ruffles.mean() * np.quantile(ruffles, 0.98))
        skirt *= rng.uniform(1, 2.5) * ruffles
    return (light + rng.uniform(0.2, 1.3) * skirt) * np.exp(blotches)


def swellings(rng: Rng, scope: Microscope, tree: Tree, light: np.ndarray) -> np.ndarray:
    """The noiseless image of neurons, with boutons as large as a small soma on thick fibres."""
    zyx = np.rint(tree.xyz[:, ::-1]).astype(int)
    hosts = np.flatnonzero(((zyx >= 0) & (zyx < light.shape)).all(1) & (tree.radius > 2.2))
    hosts = rng.permutation(hosts[tree.type[hosts] != SOMA])[: rng.integers(2, 7)]
    if not len(hosts):
        return light
    radii = np.clip(tree.radius[hosts] * rng.uniform(1.8, 2.8, len(hosts)), 5, 10)
    levels = light[tuple(zyx[hosts].T)] * rng.uniform(0.5, 1.1, len(hosts))
    canvas, balls = np.zeros_like(light), Tree.build(tree.xyz[hosts], 0 * hosts - 1, radii)
    paint_tubes(canvas, balls, levels, scope.z_ratio)
    return np.maximum(light, scope.focus(canvas))


def _lumps(rng: Rng, shape: tuple[int, ...], z_ratio: float) -> np.ndarray:
    """Log-normal texture, as of neuropil. Its lumps fall into rows by chance."""
    scale = log_uniform(rng, 1.8, 4.5)
    return np.exp(rng.uniform(0.7, 1.4) * field(rng, shape, scale, max(scale / z_ratio, 1)))


def _web(rng: Rng, shape: tuple[int, ...], z_ratio: float) -> np.ndarray:
    """Curling, uneven filaments, where two smooth fields both cross zero."""
    scale = log_uniform(rng, 6, 20)
    a, b, gain = (field(rng, shape, s, max(s / z_ratio, 1)) for s in (scale, scale, 6))
    return np.exp(
        rng.uniform(0.3, 0.9) * gain - (a * a + b * b) * (scale / rng.uniform(1, 2.2)) ** 2
    )


def _folds(rng: Rng, shape: tuple[int, ...], z_ratio: float) -> np.ndarray:
    """Grainy sheets, such as cuticle and muscle, whose folds and edges look like lines."""
    scale = log_uniform(rng, 12, 40)
    sheet = field(rng, shape, scale, scale / z_ratio) * (scale / rng.uniform(1, 2.5))
    return np.exp(rng.uniform(0.5, 1.1) * field(rng, shape, 3.5, 3.5) - sheet * sheet)
