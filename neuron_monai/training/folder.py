"""Data folders: stacks, each with an SWC file or a mask of the same stem beside it."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.imaging.fit import check_fit, in_voxels
from neuron_monai.imaging.labels import mask_to_labels, tree_to_labels
from neuron_monai.imaging.normalise import normalise
from neuron_monai.io import Stack, as_stack, list_stacks, read_stack, read_swc, stem
from neuron_monai.morphology import Tree

MASK_ENDINGS = tuple(mark + word for word in ("mask", "label", "seg") for mark in "_.-")
_HOLD_OUT_EVERY = 5
_MOST_MASK_VALUES = 16


@dataclass(frozen=True, eq=False)
class Pair:
    """A stack with its labels.

    Attributes:
        stack: as it was read.
        image: (Z, Y, X), normalised.
        labels: (3, Z, Y, X), in the order of `imaging.labels.CHANNELS`.
        tree: in voxels; None where the label is a mask.
    """

    stack: Stack
    image: np.ndarray
    labels: np.ndarray
    tree: Tree | None

    @property
    def z_ratio(self) -> float:
        """The z step over the x step; 1 if unknown."""
        return self.stack.z_ratio or 1.0


def find_pairs(folder: str | Path) -> list[dict[str, str]]:
    """`{"image": path, "label": path}` for each labelled stack; an SWC wins over a mask."""
    folder = Path(str(folder))
    if not folder.is_dir():
        raise NeuronError(f"{folder}: no such folder; give a folder of stacks with their labels")
    trees = {path.stem: path for path in folder.iterdir() if path.suffix.lower() == ".swc"}
    stacks, masks = _stacks_and_masks(folder)
    labels = masks | trees
    unlabelled = [path.name for name, path in stacks.items() if name not in labels]
    if len(unlabelled) == len(stacks):
        raise NeuronError(
            f"{folder}: holds no labelled stack; put NAME.swc or NAME_mask.tif beside each NAME.tif"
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


def load_pair(item: Mapping[str, Any], soft: bool = False) -> Pair:
    """Read a stack and its label, and check that they belong together.

    Args:
        item: "image" is a path or a raw ZYX array; "label" is a path, a Tree or a ZYX mask.
            "channel" and "voxel_size" (x, y, z) may be given too.
        soft: as in `tree_to_labels`.
    """
    stack = as_stack(item["image"], item.get("channel"), item.get("voxel_size"))
    image = normalise(np.asarray(stack.data))
    label, z_ratio = item["label"], stack.z_ratio or 1.0
    name = "the label"
    if isinstance(label, str | Path):
        name = str(label)
        label = read_swc(label) if name.lower().endswith(".swc") else read_stack(label).data
    if isinstance(label, Tree):
        tree = in_voxels(label, stack.spacing, name)
        check_fit(tree, image, name, stack.spacing, stack.z_ratio)
        return Pair(stack, image, tree_to_labels(tree, image.shape, z_ratio, soft), tree)
    if label.shape != image.shape:
        sizes = ["×".join(map(str, shape[::-1])) for shape in (label.shape, image.shape)]
        raise NeuronError(
            f"{name}: is {sizes[0]} voxels but its stack is {sizes[1]}; "
            "save the mask on the stack's own grid"
        )
    mask = np.asarray(label) > 0
    if mask.mean() > 0.5:
        raise NeuronError(f"{name}: is mostly foreground; a mask has 0 for the background")
    return Pair(stack, image, mask_to_labels(mask, z_ratio), None)


def _stacks_and_masks(folder: Path) -> tuple[dict[str, Path], dict[str, Path]]:
    """The stacks of a folder by stem, and the masks by the stem of their stacks."""
    groups = defaultdict(list)
    for path in list_stacks(folder):
        groups[stem(path)].append(path)
    stacks, masks = {}, {}
    for name, paths in groups.items():
        owner = next((name[: -len(end)] for end in MASK_ENDINGS if name.endswith(end)), None)
        if owner in groups:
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
