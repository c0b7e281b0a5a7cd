"""The papers' tracers, which work on whole arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from neuron_monai.imaging.normalise import normalise
from neuron_monai.io import finite
from neuron_monai.morphology import Tree
from neuron_monai.pipeline.blocks import BlockWork, Progress
from neuron_monai.pipeline.projections import project
from neuron_monai.pipeline.views import whole

#: What each takes for a voxel, besides the stack itself.
VOXEL_BYTES = {"app2": 20, "spe-dnr": 26}


def trace_dense(
    work: BlockWork,
    tracer: str,
    root: Sequence[float] | None,
    sensitivity: float,
    progress: Progress,
) -> tuple[Tree, list[np.ndarray]]:
    """The tree in the view's voxels, and the projections, of a work's target."""
    target = work.layout.target
    corner = np.array([side.start for side in target[::-1]])
    inner = None if root is None else tuple(work.view.own_point(root) - corner)
    options: dict[str, Any] = {"z_ratio": work.z_ratio, "root": inner, "sensitivity": sensitivity}
    raw = work.view[target]
    image = normalise(raw, work.levels)
    views, mapper = project(image, target, target), work.model.load()
    foreground = None
    if mapper.name != "none":
        foreground = work.map(image, whole(image.shape), "foreground", progress)
    if tracer == "spe-dnr":
        from neuron_monai.tracing.spe_dnr import trace_spe_dnr

        tree = trace_spe_dnr(image, foreground=foreground, **options)
    elif foreground is not None:
        from neuron_monai.tracing.app2 import trace_app2_on_map

        tree = trace_app2_on_map(image, foreground, **options)
    else:
        from neuron_monai.tracing.app2 import trace_app2

        del image
        raw = finite(raw, warn=False)
        tree = trace_app2(
            raw.max() - raw.astype(np.float32) if work.levels.dark else raw, **options
        )
    return replace(tree, xyz=tree.xyz + corner), views
