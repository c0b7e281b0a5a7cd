"""`trace`: a stack to a tree."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.imaging.normalise import normalise
from neuron_monai.inference.tiles import within
from neuron_monai.io import as_stack, finite
from neuron_monai.morphology import Tree
from neuron_monai.pipeline.blocks import block_evidence, passes
from neuron_monai.pipeline.mappers import Mapper, load_mapper
from neuron_monai.pipeline.survey import Survey, load, take_survey
from neuron_monai.tracing.default import neuron_at, trace_evidence

TRACERS = ("default", "app2", "spe-dnr")


def trace(
    source: Any,
    *,
    model: str | Path = "default",
    tracer: str = "default",
    root: Sequence[float] | None = None,
    voxel_size: Sequence[float] | None = None,
    channel: int | None = None,
    sensitivity: float = 0.5,
    compress: bool = False,
    progress: Callable[[float], None] | None = None,
) -> Tree:
    """Trace the neurons in a stack: one tree each, in voxels, the longest first.

    Args:
        source: a path, a ZYX array or a `Stack`.
        model: a shipped bundle's name, a bundle's folder, "hessian" or "none".
        tracer: "default", "app2" or "spe-dnr".
        root: x, y, z in voxels; only the neuron that passes there is returned.
        voxel_size: x, y, z in micrometres, in place of what the file says.
        channel: counted from 0; by default the only one with signal.
        sensitivity: from 0 to 1; higher keeps fainter cable and bridges longer gaps.
        compress: run the network fused, pruned and in 8 bits.
        progress: called with the share of the work that is done.
    """
    return trace_with_views(
        source, model, tracer, root, voxel_size, channel, sensitivity, compress, progress
    )[0]


def check_options(tracer: str, sensitivity: float) -> None:
    """Refuse options that suit no stack."""
    if tracer not in TRACERS:
        raise NeuronError(f"no tracer named {tracer!r}; choose from {', '.join(TRACERS)}")
    if not 0 <= sensitivity <= 1:
        raise NeuronError(f"the sensitivity is {sensitivity}; give a number from 0 to 1")


def trace_with_views(
    source: Any,
    model: str | Path = "default",
    tracer: str = "default",
    root: Sequence[float] | None = None,
    voxel_size: Sequence[float] | None = None,
    channel: int | None = None,
    sensitivity: float = 0.5,
    compress: bool = False,
    progress: Callable[[float], None] | None = None,
) -> tuple[Tree, list[np.ndarray]]:
    """`trace`, and the normalised stack's projections along z, y and x."""
    check_options(tracer, sensitivity)
    stack = as_stack(source, channel, voxel_size)
    name, z_ratio = stack.path or "the array", stack.z_ratio or 1.0
    if root is not None:
        _check_root(name, root, stack.data.shape)
    data = load(stack)
    survey, mapper = take_survey(data), load_mapper(model, compress)
    image = normalise(data[survey.frame], survey.levels)
    margins = [(side.start, size - side.stop) for side, size in zip(survey.frame, data.shape)]
    views = [np.pad(image.max(i), margins[:i] + margins[i + 1 :]) for i in range(3)]
    try:
        if tracer == "default":
            origin = [side.start for side in survey.frame]
            core = within(survey.frame, survey.frame)
            evidence = block_evidence(image, core, origin, mapper, z_ratio, progress)
            tree = trace_evidence(evidence, z_ratio, sensitivity)
            tree = tree if root is None else neuron_at(tree, root)
        else:
            tree = _trace_dense(data, survey, mapper, tracer, z_ratio, root, sensitivity)
    except NeuronError as error:
        raise NeuronError(f"{name}: {error}") from error
    header = {"model": mapper.name, "tracer": tracer, "sensitivity": f"{sensitivity:g}"}
    given = {
        "root": root and ",".join(map(str, root)),
        "channel": channel,
        "compress": compress or None,
    }
    header |= {key: str(value) for key, value in given.items() if value is not None}
    return replace(tree, spacing=stack.spacing, units="voxel", header=header), views


def _check_root(name: object, root: Sequence[float], shape: tuple[int, ...]) -> None:
    if len(root) != 3 or not all(
        -1 <= a <= size for a, size in zip(root, shape[::-1], strict=True)
    ):
        size = ",".join(map(str, shape[::-1]))
        raise NeuronError(f"{name}: the root lies outside the stack; give x,y,z within {size}")


def _trace_dense(
    data: np.ndarray,
    survey: Survey,
    mapper: Mapper,
    tracer: str,
    z_ratio: float,
    root: Sequence[float] | None,
    sensitivity: float,
) -> Tree:
    """The papers' tracers, which work on whole arrays."""
    data = data[survey.frame]
    corner = np.array([side.start for side in survey.frame[::-1]])
    inner = None if root is None else tuple(np.asarray(root) - corner)
    options: dict[str, Any] = {"z_ratio": z_ratio, "root": inner, "sensitivity": sensitivity}
    if tracer == "app2" and mapper.name == "none":
        from neuron_monai.tracing.app2 import trace_app2

        raw = finite(data, warn=False)
        tree = trace_app2(
            raw.max() - raw.astype(np.float32) if survey.levels.dark else raw, **options
        )
        return replace(tree, xyz=tree.xyz + corner)
    image = normalise(data, survey.levels)
    foreground = None if mapper.name == "none" else _foreground(image, mapper, z_ratio)
    if tracer == "app2" and foreground is not None:
        from neuron_monai.tracing.app2 import trace_app2_on_map

        tree = trace_app2_on_map(image, foreground, **options)
    else:
        from neuron_monai.tracing.spe_dnr import trace_spe_dnr

        tree = trace_spe_dnr(image, foreground=foreground, **options)
    return replace(tree, xyz=tree.xyz + corner)


def _foreground(image: np.ndarray, mapper: Mapper, z_ratio: float) -> np.ndarray:
    foreground = np.zeros(image.shape, np.float32)
    whole = tuple(slice(0, size) for size in image.shape)
    for box, outer, maps in passes(image, whole, mapper, z_ratio):
        foreground[box] = maps.get("foreground", maps.get("centreline"))[within(box, outer)]
    return foreground
