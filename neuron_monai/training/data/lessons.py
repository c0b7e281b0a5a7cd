"""A lab's labelled stacks, made ready for fine-tuning a model on them."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neuron_monai.imaging.labels import CHANNELS, paint_tubes
from neuron_monai.inference.tiles import Box
from neuron_monai.morphology import Tree
from neuron_monai.morphology.subdivision import subdivide
from neuron_monai.pipeline.models import Mapper, Maps
from neuron_monai.tracing.default.evidence import Evidence, Imaging, gather
from neuron_monai.training.data.annotation import (
    ALL_LEFT_OUT,
    DELETED_SIGHT,
    SIGHT,
    Annotation,
    Cut,
)
from neuron_monai.training.data.crops import Volume, as_bytes
from neuron_monai.training.data.folders import load_pair, split_pairs
from neuron_monai.training.data.gold import centrelines, healed

#: With fewer stacks, a part of each is left out: one whole stack would be a poor judge.
_MANY = 10
#: A model whose map agrees less than this with a label, as a Dice score, does not know the look.
_KNOWS_THE_LOOK = 0.55


@dataclass(frozen=True, eq=False)
class Lesson:
    """One stack, as the network sees it.

    Attributes:
        item: for `load_pair`.
        image: (Z, Y, X) float16.
        targets: (3, Z, Y, X) from 0 to 255, in the order of `CHANNELS`.
        marked: the flat indices of the voxels on traced or deleted cable.
        evidence: what the starting model finds in it.
        checksum: of all that decides the targets.
    """

    item: Mapping[str, Any]
    image: np.ndarray
    imaging: Imaging
    annotation: Annotation
    targets: np.ndarray
    marked: np.ndarray
    evidence: Evidence
    checksum: int

    def seen_by(self, mapper: Mapper) -> Evidence:
        """What another model finds in it."""
        image, z_ratio = self.image.astype(np.float32), self.imaging.z_ratio
        return gather(image, mapper.maps(image, z_ratio), z_ratio)

    def part(self, box: Box) -> dict[str, Any]:
        """The item with which `Crops` draws from a box alone."""
        image = self.image[box]
        zyx = np.column_stack(np.unravel_index(self.marked, self.image.shape))
        zyx -= [side.start for side in box]
        zyx = zyx[((zyx >= 0) & (zyx < image.shape)).all(1)]
        marked = np.ravel_multi_index(tuple(zyx.T), image.shape)
        checksum = zlib.crc32(repr(box).encode(), self.checksum)
        volume = Volume(image[None], self.targets[(slice(None), *box)], marked, checksum)
        return {**self.item, "volume": volume}


def load_lessons(
    items: Sequence[Mapping[str, Any]], mapper: Mapper, complete: bool, leave_out: bool = True
) -> list[Lesson]:
    """Read and check each stack, and run the starting model on it.

    Args:
        complete: whether every neuron that should be found is labelled.
        leave_out: keep back every fifth stack or, if they are few, a quarter of each.
    """
    lessons = [_lesson(item, mapper, complete) for item in items]
    if not leave_out:
        return lessons
    traced = [lesson for lesson in lessons if lesson.annotation.gold.length]
    if len(traced) >= _MANY:
        cuts = dict.fromkeys(split_pairs(traced)["validate"], ALL_LEFT_OUT)
    else:
        cuts = {lesson: Cut.across(lesson.annotation.gold) for lesson in traced}
    return [
        replace(each, annotation=replace(each.annotation, cut=cuts.get(each, Cut())))
        for each in lessons
    ]


def split_lessons(lessons: Sequence[Lesson]) -> dict[str, list[dict[str, Any]]]:
    """As `split_pairs`: items for the parts that are taught, and for those that are left out."""
    taught: list[dict[str, Any]] = []
    left_out: list[dict[str, Any]] = []
    for lesson in lessons:
        boxes = lesson.annotation.cut.sides(lesson.image.shape)
        for items, box in zip((taught, left_out), boxes, strict=True):
            if lesson.image[box].size:
                items.append(lesson.part(box))
    return {"all": taught + left_out, "train": taught, "validate": left_out or taught}


def _lesson(item: Mapping[str, Any], mapper: Mapper, complete: bool) -> Lesson:
    pair = load_pair(item, expects=mapper.expects)
    image, z_ratio = pair.image.astype(np.float16), pair.z_ratio
    tree = centrelines(pair.labels[0] > 0.5, z_ratio) if pair.tree is None else pair.tree
    deleted = subdivide(pair.deleted, 1.0) if len(pair.deleted) else pair.deleted
    annotation = Annotation(healed(tree), deleted, complete)
    imaging, targets = Imaging(z_ratio, pair.thresholded, image.shape), as_bytes(pair.labels)
    is_mask = pair.tree is None
    del pair
    # The model's maps are left out of it, since they differ a little from device to device.
    checksum = zlib.crc32(f"{complete} {mapper.key.digest}".encode() + deleted.xyz.tobytes())
    checksum = zlib.crc32(targets.data, zlib.crc32(image.data, checksum))

    shown = image.astype(np.float32)
    maps = mapper.maps(shown, z_ratio)
    evidence = gather(shown, maps, z_ratio)
    # A mask is surest of the foreground, and a tree of the centreline.
    channel = next(name for name in CHANNELS[:2][:: 1 if is_mask else -1] if name in maps)
    if not complete and agreement(targets, maps, annotation, channel) < _KNOWS_THE_LOOK:
        # What it finds elsewhere in this stack is then no better, and must not be taught.
        annotation = replace(annotation, complete=True)
    if not annotation.complete:
        fill_unknown(targets, maps, annotation)
    zyx = np.rint(np.vstack([annotation.gold.xyz, deleted.xyz])[:, ::-1]).astype(int)
    marked = np.unique(np.ravel_multi_index(tuple(zyx.T), image.shape, mode="clip"))
    return Lesson(item, image, imaging, annotation, targets, marked, evidence, checksum)


def agreement(targets: np.ndarray, maps: Maps, annotation: Annotation, channel: str) -> float:
    """The squared soft Dice of one map with its target, in sight of the label; 1 with no label."""
    near = _around(annotation.gold, SIGHT, targets.shape[1:])
    guess, truth = maps[channel][near], targets[CHANNELS.index(channel)][near] / 255
    return float(2 * (guess @ truth) / (guess @ guess + truth @ truth)) if truth.any() else 1.0


def fill_unknown(targets: np.ndarray, maps: Maps, annotation: Annotation) -> None:
    """Where a partial annotation says nothing, make a model's own `maps` the `targets`.

    Taught as background, the fibres that nobody traced would make the model doubt all fibres.
    """
    unknown = ~_around(annotation.gold, SIGHT, targets.shape[1:]) & (targets[0] == 0)
    if "soma" in maps and not targets[2].any():
        # Many tracings mark no soma, although the cell has one.
        unknown |= maps["soma"] > 0.5
    unknown &= ~_around(annotation.deleted, DELETED_SIGHT, unknown.shape)
    for target, name in zip(targets, CHANNELS, strict=True):
        if name in maps:
            np.copyto(target, as_bytes(maps[name][None])[0], where=unknown)


def _around(tree: Tree, reach: float, shape: tuple[int, ...]) -> np.ndarray:
    """The voxels within `reach` of a tree's surface."""
    canvas = np.zeros(shape, np.float32)
    if len(tree):
        paint_tubes(canvas, replace(tree, radius=tree.radius + reach), np.ones(len(tree)), 1.0)
    return canvas >= 0.5
