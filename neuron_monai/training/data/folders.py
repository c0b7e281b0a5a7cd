"""Data folders: stacks, each with an SWC file or a mask of the same stem beside it."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.engine.views import View, whole
from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.imaging.fit import check_fit, tree_on_stack
from neuron_monai.imaging.labels import mask_to_labels, tree_to_labels
from neuron_monai.imaging.normalise import measure_levels, normalise
from neuron_monai.inference.expectations import Expectations
from neuron_monai.io import Stack, as_stack, list_stacks, read_stack, read_swc, stem
from neuron_monai.io.files import is_deleted_cable
from neuron_monai.io.stacks.reading import list_parts
from neuron_monai.io.swc.deleted import read_deleted
from neuron_monai.morphology import Tree
from neuron_monai.training.data.scaling import tracing_survey

_MASK_ENDINGS = tuple(mark + word for word in ("mask", "label", "seg") for mark in "_.-")
_HOLD_OUT_EVERY = 5
_MOST_MASK_VALUES = 16
_MOST_FOREGROUND = 0.8


@dataclass(frozen=True, eq=False)
class Pair:
    """A stack with its labels.

    Attributes:
        stack: as it was read.
        image: (Z, Y, X), normalised; resampled too, for a network that expects it.
        labels: (3, Z, Y, X), in the order of `imaging.labels.CHANNELS`.
        tree: in the voxels of `image`; None where the label is a mask.
        z_ratio: the z step of `image` over its x step; 1 if unknown.
        thresholded: as in the stack's `Levels`.
        deleted: the cable that was deleted from `tree` in the editor.
    """

    stack: Stack
    image: np.ndarray
    labels: np.ndarray
    tree: Tree | None
    z_ratio: float = 1.0
    thresholded: bool = False
    deleted: Tree = field(default_factory=Tree.empty)


def find_pairs(source: str | Path) -> list[dict[str, str]]:
    """`{"image": path, "label": path}` for each labelled stack of a folder, or for one stack.

    Where a stack has both, the SWC is taken rather than the mask.
    """
    source = Path(str(source))
    if not source.exists():
        raise NeuronError(f"{source}: no such folder; give a folder of stacks with their labels")
    folder = source if source.is_dir() else source.parent
    trees = {p.stem: p for p in folder.iterdir() if _is_tree(p) and not is_deleted_cable(p)}
    stacks, masks = _stacks_and_masks(folder)
    if source != folder:
        stacks = {stem(source): source}
    labels = masks | trees
    unlabelled = [path.name for name, path in stacks.items() if name not in labels]
    if len(unlabelled) == len(stacks):
        raise NeuronError(
            f"{source}: no labelled stack; put NAME.swc or NAME_mask.tif beside each NAME.tif"
        )
    if unlabelled:
        message = f"{folder}: left out for want of an SWC or a mask: {', '.join(unlabelled)}"
        warnings.warn(message, NeuronWarning, stacklevel=2)
    return [
        {"image": str(path), "label": str(labels[name])}
        for name, path in stacks.items()
        if name in labels
    ]


def split_folder(folder: str | Path | None) -> dict[str, list[dict[str, str]]]:
    """The pairs of `folder` under "all", "train" and "validate"; none if there is no folder."""
    return split_pairs(find_pairs(folder) if folder else [])


def split_pairs(pairs: Sequence[Any]) -> dict[str, list[Any]]:
    """Hold out every fifth pair. Fewer than five are too few to spare one, and serve for both."""
    held = list(pairs[_HOLD_OUT_EVERY - 1 :: _HOLD_OUT_EVERY])
    train = [pair for number, pair in enumerate(pairs, 1) if number % _HOLD_OUT_EVERY]
    return {"all": list(pairs), "train": train, "validate": held or train}


def list_images(source: str | Path) -> list[dict[str, str]]:
    """`{"image": path}` for a stack, or for each stack of a folder but its masks."""
    path = Path(str(source))
    if not path.is_dir() or path.suffix == ".zarr":
        return [{"image": str(path)}]
    stacks, _ = _stacks_and_masks(path)
    if not stacks:
        raise NeuronError(f"{path}: holds no stack; check dataset_dir")
    return [{"image": str(stack)} for stack in stacks.values()]


def load_pair(
    item: Mapping[str, Any], soft: bool = False, expects: Expectations | None = None
) -> Pair:
    """Read a stack and its label, and check that they belong together.

    Args:
        item: "image" is a path or a raw ZYX array; "label" is a path, a Tree or a ZYX mask.
            "channel", "time", "scene", "interleaved", "voxel_size" (x, y, z) and the "units" of an
            SWC that states none may be given too.
        soft: as in `tree_to_labels`.
        expects: of the network that is to see it. By default the stack keeps its own grid.
    """
    normalisation, rescales = expects or Expectations()
    part, *_ = list_parts(None, item.get("time"), item.get("scene"), item.get("interleaved"))
    stack = as_stack(item["image"], item.get("channel"), item.get("voxel_size"), part)
    if rescales:
        stack = replace(stack, data=np.asarray(stack.data))
        label = read_label(item["label"], stack, units=item.get("units"))
        view, scale, levels = tracing_survey(stack, normalisation)
        image, z_ratio = normalise(view[whole(view.shape)], levels), scale.z_ratio(stack.z_ratio)
    else:
        view = View(stack.path, np.asarray(stack.data), whole(stack.data.shape))
        levels = measure_levels([view.data], normalisation)
        image, z_ratio = normalise(view.data, levels), stack.z_ratio or 1.0
        checked = image if normalisation == "global" else None
        label = read_label(item["label"], stack, checked, units=item.get("units"))
    if not isinstance(label, Tree):
        # A fibre of one voxel fills only half of a voxel that is twice as wide.
        mask = replace(view, data=label)[whole(view.shape)] >= min(0.5, 0.9 / view.factors[2])
        return Pair(stack, image, mask_to_labels(mask, z_ratio), None, z_ratio, levels.thresholded)
    named = isinstance(item["label"], str | Path)
    deleted = _in_view(read_deleted(Path(item["label"])) if named else Tree.empty(), view)
    tree = _in_view(label, view)
    labels = tree_to_labels(tree, image.shape, z_ratio, soft)
    return Pair(stack, image, labels, tree, z_ratio, levels.thresholded, deleted)


def _in_view(tree: Tree, view: View) -> Tree:
    if not view.rescaled and view.box == whole(view.data.shape):
        return tree
    points: Any = tree.xyz
    return replace(tree, xyz=view.own_point(points), radius=tree.radius / view.factors[2])


def read_label(
    label: Any,
    stack: Stack,
    normalised: np.ndarray | None = None,
    name: str = "",
    units: str | None = None,
) -> Tree | np.ndarray:
    """A tree in voxels or a boolean mask, from a path or as given, once it is seen to fit `stack`.

    Args:
        normalised: the normalised stack, if it is at hand.
        name: what to call the label in messages; by default its path.
        units: as in `tree_on_stack`.
    """
    if isinstance(label, str | Path):
        name = name or str(label)
        label = read_swc(label, orphans=True) if _is_tree(label) else read_stack(label).data
    name = name or "the label"
    if isinstance(label, Tree):
        tree = tree_on_stack(label, stack, units, name)
        image = normalise(np.asarray(stack.data)) if normalised is None else normalised
        check_fit(tree, image, name, stack.spacing, stack.z_ratio)
        return tree
    label = label[None] if len(label.shape) == 2 else label
    if tuple(label.shape) != tuple(stack.data.shape):
        sizes = ["×".join(map(str, shape[::-1])) for shape in (label.shape, stack.data.shape)]
        raise NeuronError(
            f"{name}: is {sizes[0]} voxels but its stack is {sizes[1]}; "
            "save the mask on the stack's own grid"
        )
    mask = np.asarray(label) > 0
    if mask.mean() > _MOST_FOREGROUND:
        raise NeuronError(f"{name}: is nearly all foreground; a mask has 0 for the background")
    return mask


def mask_owner(name: str) -> str | None:
    """`cell` for the stem `cell_mask`; None for a stem that does not end as a mask's does."""
    return next((name.removesuffix(end) for end in _MASK_ENDINGS if name.endswith(end)), None)


def _is_tree(path: str | Path) -> bool:
    return Path(path).suffix.lower() in (".swc", ".eswc")


def _stacks_and_masks(folder: Path) -> tuple[dict[str, Path], dict[str, Path]]:
    """The stacks of a folder by stem, and the masks by the stem of their stacks."""
    groups = defaultdict(list)
    for path in list_stacks(folder):
        groups[stem(path)].append(path)
    stacks, masks = {}, {}
    for name, paths in groups.items():
        owner = mask_owner(name)
        if owner and owner in groups:
            masks[owner] = paths[0]
        elif len(paths) == 1:
            stacks[name] = paths[0]
        else:
            masks[name], stacks[name] = _mask_then_stack(paths)
    return stacks, masks


def _mask_then_stack(paths: list[Path]) -> tuple[Path, Path]:
    """Tell apart two files of one stem: the mask has only a few values."""
    counts = sorted((len(np.unique(np.asarray(read_stack(path).data))), path) for path in paths)
    if len(paths) > 2 or counts[0][0] > _MOST_MASK_VALUES or counts[0][0] == counts[1][0]:
        raise NeuronError(
            f"{paths[0]}: shares its stem with {paths[1].name}; "
            f"rename one, to {stem(paths[0])}_mask if it is the mask"
        )
    return counts[0][1], counts[1][1]
