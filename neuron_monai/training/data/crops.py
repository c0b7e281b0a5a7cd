"""The training set: an endless, repeatable series of crops, simulated or from labelled stacks."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from torch.utils.data import Dataset

from neuron_monai.errors import NeuronError
from neuron_monai.imaging.labels import CHANNELS
from neuron_monai.inference.expectations import Expectations
from neuron_monai.synthesis import training_crop
from neuron_monai.training.data.folders import load_pair
from neuron_monai.transforms import RandCropByForegroundd, RandGainNoised, RandOrientd
from neuron_monai.transforms.labels import channel_rows

#: The share of a real stack's crops that are taken anywhere, so that its clutter is seen too.
_ANYWHERE = 0.25
#: The crops that pass before one is shown again.
_ECHO_GAP = 96


@dataclass(frozen=True, eq=False)
class Volume:
    """A labelled stack, kept in 5 bytes a voxel rather than 16.

    Attributes:
        image: (1, Z, Y, X) float16.
        label: (3, Z, Y, X), from 0 to 255.
        foreground: the flat indices of the voxels round which crops are cut.
        checksum: what tells it from another when a run resumes.
    """

    image: np.ndarray
    label: np.ndarray
    foreground: np.ndarray
    checksum: int


def as_bytes(maps: np.ndarray) -> np.ndarray:
    """(C, Z, Y, X) values from 0 to 1, as from 0 to 255."""
    return np.stack([np.rint(255 * channel).astype(np.uint8) for channel in maps])


def _read(item: Mapping[str, Any], expects: Expectations) -> Volume:
    pair = load_pair(item, expects=expects)
    image, label = pair.image.astype(np.float16)[None], as_bytes(pair.labels)
    checksum = zlib.crc32(label.data, zlib.crc32(image.data))
    return Volume(image, label, np.flatnonzero(label[0]), checksum)


# Training and validation often draw on the same stacks.
_LOADED: WeakValueDictionary[str, Volume] = WeakValueDictionary()


def _volume(item: Mapping[str, Any], expects: Expectations) -> Volume:
    if "volume" in item:
        return item["volume"]
    files = [item["image"], item["label"]]
    if not all(isinstance(file, str | Path) and Path(file).is_file() for file in files):
        return _read(item, expects)
    key = repr([item, expects, *(Path(file).stat().st_mtime_ns for file in files)])
    volume = _LOADED[key] = _LOADED.get(key) or _read(item, expects)
    return volume


class Crops(Dataset):
    """`{"image": (1, Z, Y, X), "label": (C, Z, Y, X)}` for every index from 0 up.

    Crop `i` is a function of `seed` and `i` alone, so a resumed run continues exactly.

    Args:
        data: items for `load_pair`; all are read and checked at once, unless they bring their
            "volume". With none, every crop is simulated.
        channels: the names of the label's channels.
        shape: Z, Y, X.
        simulated_share: the share of crops that are simulated although there are stacks.
        faint, mix: passed to the simulator.
        echoes: how many times each simulated crop is shown, turned or mirrored anew. Simulating
            a crop costs about as much as learning from it.
        normalisation, rescales: what the network expects, as in its bundle's metadata.
    """

    def __init__(
        self,
        data: Sequence[Mapping[str, Any]] = (),
        channels: Sequence[str] = CHANNELS,
        shape: Sequence[int] = (32, 64, 64),
        seed: int = 0,
        simulated_share: float = 0.5,
        faint: bool = True,
        mix: Mapping[str, float] | None = None,
        echoes: int = 1,
        normalisation: str = "global",
        rescales: bool = False,
    ) -> None:
        if not 0 <= simulated_share <= 1:
            raise NeuronError(f"simulated_share is {simulated_share}; give a value from 0 to 1")
        self.rows = channel_rows(channels)
        self.shape = (shape[0], shape[1], shape[2])
        self.seed, self.simulated_share, self.faint = seed, simulated_share, faint
        self.mix, self.echoes, self.normalisation = mix, echoes, normalisation
        self._recent: dict[int, dict[str, np.ndarray]] = {}
        self.volumes = [_volume(item, Expectations(normalisation, rescales)) for item in data]
        self.recipe = [list(shape), simulated_share, [volume.checksum for volume in self.volumes]]
        self.recipe += [mix, echoes]
        keys = ("image", "label")
        # A given volume may mark deleted cable, whose crops need hold no foreground.
        least = 0.0 if any("volume" in item for item in data) else 0.001
        self._crop = RandCropByForegroundd(
            keys, "label", shape, least, anywhere=_ANYWHERE, fg_indices_key="foreground"
        )
        self._augment = [RandOrientd(keys), RandGainNoised("image")]

    def __getitem__(self, index: int) -> dict[str, np.ndarray]:
        rng = np.random.default_rng([self.seed, index])
        # Simulated crops are spread evenly, so that every batch has the same mix.
        before, after = (int(count * self.simulated_share) for count in (index, index + 1))
        if after > before or not self.volumes:
            if self.echoes == 1:
                return self._simulated(rng)
            return self._echo(before if self.volumes else index, rng)
        volume = self.volumes[(index - before) % len(self.volumes)]
        sample: Any = {
            "image": volume.image,
            "label": volume.label,
            "foreground": volume.foreground,
        }
        for transform in (self._crop, *self._augment):
            sample = transform.set_random_state(int(rng.integers(2**32)))(sample)  # type: ignore[operator]
        return {"image": sample["image"], "label": sample["label"][self.rows] / np.float32(255)}

    def _simulated(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        crop = training_crop(rng, self.shape, self.faint, self.mix, self.normalisation)
        return {"image": crop.image[None], "label": crop.labels[self.rows]}

    def _echo(self, turn: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        source = turn // (_ECHO_GAP * self.echoes) * _ECHO_GAP + turn % _ECHO_GAP
        if source not in self._recent:
            self._recent = {i: crop for i, crop in self._recent.items() if i > source - _ECHO_GAP}
            self._recent[source] = self._simulated(np.random.default_rng([self.seed, source, 1]))
        orient: Any = self._augment[0].set_random_state(int(rng.integers(2**32)))
        return orient(self._recent[source])
