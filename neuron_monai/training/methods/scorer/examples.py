"""Whole simulated stacks, and a model's evidence on them, for the scorer to learn from."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from neuron_monai.imaging.normalise import measure_levels, normalise
from neuron_monai.morphology import Tree
from neuron_monai.pipeline.models import Mapper
from neuron_monai.synthesis.crops import saved
from neuron_monai.synthesis.decoys import decoys, disguised, swellings
from neuron_monai.synthesis.draws import Rng, log_uniform
from neuron_monai.synthesis.scenes import ANY, Scene, draw_scene
from neuron_monai.synthesis.stacks import Simulation
from neuron_monai.tracing.default.evidence import Evidence, Imaging, gather

_KINDS = {
    ANY: 0.54,
    "noisy": 0.1,
    "tufted": 0.12,
    "confocal": 0.05,
    "brain": 0.11,
    "hazy": 0.03,
    "binary": 0.03,
    "stout": 0.02,
}
_THEMES = {
    "": 0.14,
    "tufts": 0.12,
    "neuropil": 0.12,
    "varicosities": 0.22,
    "widefield_tufts": 0.08,
    "fragments": 0.12,
    "large_somas": 0.06,
    "organs": 0.14,
}
# The shares of stacks that are one plane, and that hold tissue alone.
_FLAT, _EMPTY = 0.08, 0.07


class Example(NamedTuple):
    """The `evidence` in a stack, and its `gold` tree in the same voxels."""

    evidence: Evidence
    imaging: Imaging
    gold: Tree


def simulated_stack(seed: int, index: int) -> Simulation:
    """One of an endless series: most with decoys, some with tissue alone, some of one plane."""
    rng = np.random.default_rng([seed, index, 2])
    side = int(rng.integers(12, 21)) * 8
    shape = (int(rng.integers(3, 6)) * 8, side, side)
    kind = str(rng.choice(list(_KINDS), p=list(_KINDS.values())))
    # Somas and plain crossings are rare by chance, so some stacks are about them.
    if theme := ("", "somas", "", "crossings", "", "tapered_somas", "", "crossings")[index % 8]:
        shape, kind = (24, 128, 128) if theme == "crossings" else (24, 88, 88), ANY
    elif kind == ANY:
        theme = str(rng.choice(list(_THEMES), p=list(_THEMES.values())))
        shape = (24, 96, 96) if theme in ("neuropil", "large_somas") else shape
    flat, empty = rng.random(2) < (_FLAT, _EMPTY)
    scene = draw_scene(rng, shape, kind, crowding=0.15 if flat else 0.4, theme=theme)
    if empty:
        scene = replace(scene, tree=Tree.empty(), light=0 * scene.light)
    scene = scene if theme == "neuropil" else _misleading(rng, scene)
    if flat:
        scene = _projected(scene)
    image = saved(rng, scene, scene.scope.record(rng, scene.light + scene.clutter))[0]
    # Many files do not state their z step.
    z_ratio = scene.scope.z_ratio if rng.random() < 0.6 else 1.0
    return Simulation(image.astype(np.float32), scene.tree, z_ratio)


def example(stack: Simulation, mapper: Mapper) -> Example:
    """What a model finds in a stack whose tree is known."""
    levels = measure_levels([stack.image], mapper.expects.normalisation)
    image = normalise(stack.image, levels)
    evidence = gather(image, mapper.maps(image, stack.z_ratio), stack.z_ratio)
    return Example(evidence, Imaging(stack.z_ratio, levels.thresholded, image.shape), stack.tree)


def _misleading(rng: Rng, scene: Scene) -> Scene:
    """With tissue that looks like fibres, and fibres that look less like them."""
    light, clutter = scene.light, scene.clutter
    if rng.random() < 0.35:
        light = swellings(rng, scene.scope, scene.tree, light)
    if rng.random() < (0.3 if scene.family == "brain" else 0.65):
        light = disguised(rng, scene.scope, light)
    if scene.family != "binary" and rng.random() < (0.35 if scene.family == "brain" else 0.8):
        zyx = np.rint(scene.tree.xyz[:, ::-1]).astype(int)
        zyx = zyx[((zyx >= 0) & (zyx < light.shape)).all(1)]
        fibres = float(np.quantile(light[tuple(zyx.T)], 0.6)) if len(zyx) else 8 * scene.spread
        level = min(fibres * log_uniform(rng, 0.2, 0.6), 12 * scene.spread)
        clutter = clutter + decoys(rng, scene.scope, light.shape, level)
    return replace(scene, light=light, clutter=clutter)


def _projected(scene: Scene) -> Scene:
    tree, depth = scene.tree, len(scene.light)
    tree = tree.take((tree.xyz[:, 2] > -1) & (tree.xyz[:, 2] < depth))
    return replace(
        scene,
        tree=replace(tree, xyz=tree.xyz * (1, 1, 0)),
        light=scene.light.max(0, keepdims=True),
        clutter=scene.clutter[::8].max(0, keepdims=True),
    )
