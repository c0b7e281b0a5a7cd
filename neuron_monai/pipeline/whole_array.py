"""The papers' tracers, which work on whole arrays."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from neuron_monai.engine.views import whole
from neuron_monai.imaging.normalise import Levels, LocalLevels, normalise
from neuron_monai.io import finite
from neuron_monai.morphology import Tree
from neuron_monai.pipeline.block_work import BlockWork, Progress
from neuron_monai.pipeline.projections import project
from neuron_monai.tracing.tracers import WholeStack


def trace_whole(
    work: BlockWork,
    tracer: Callable[[WholeStack], Tree],
    root: Sequence[float] | None,
    sensitivity: float,
    progress: Progress,
) -> tuple[Tree, list[np.ndarray]]:
    """The tree in the view's voxels, and the projections, of a work's target."""
    target = work.layout.target
    corner = np.array([side.start for side in target[::-1]])
    inner = None if root is None else tuple(work.view.own_point(root) - corner)
    raw = work.view[target]
    image = normalise(raw, work.levels)
    views, mapper = project(image, target, target), work.model.load()
    foreground = None
    if mapper.name != "none":
        foreground = work.map(image, whole(image.shape), "foreground", progress)

    def grey() -> np.ndarray:
        values = finite(raw, warn=False)
        return values.max() - values.astype(np.float32) if work.levels.dark else values

    if isinstance(levels := work.levels, LocalLevels):
        # The papers' tracers have an expectation of their own, whatever the model's.
        image = normalise(raw, Levels(levels.unit, levels.dark, levels.blank, levels.thresholded))
    device = work.model.device
    tree = tracer(WholeStack(image, foreground, grey, work.z_ratio, inner, sensitivity, device))
    return replace(tree, xyz=tree.xyz + corner), views
