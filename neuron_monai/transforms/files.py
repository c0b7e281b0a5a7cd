"""Our readers and writers in MONAI's terms. Axes stay Z, Y, X, and the voxel size travels."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.data import ImageReader, ImageWriter, MetaTensor
from monai.transforms import Transform
from monai.utils import ensure_tuple

from neuron_monai.errors import NeuronError
from neuron_monai.io import Stack, as_stack, stem, write_stack
from neuron_monai.io.placement import Placement
from neuron_monai.transforms._base import EachKey, Image, meta_of, spacing_of, to_numpy, z_ratio_of


class StackReader(ImageReader):
    """A reader for `LoadImage` that opens whatever `read_stack` does, as (Z, Y, X).

    The metadata has `voxel_size` (z, y, x in micrometres) and `z_ratio`. Both are zero where
    unknown, since None cannot be batched. `place` and `place_unit` say where the stack lies, as
    `io.placement.Placement` does.
    """

    def __init__(self, channel: int | str | None = None) -> None:
        super().__init__()
        self.channel = channel

    def verify_suffix(self, filename: Any) -> bool:
        """Always true, so that a file that cannot be read gets `read_stack`'s own message."""
        return True

    def read(self, data: Any, **kwargs: Any) -> Stack:
        """Open one path."""
        (path,) = ensure_tuple(data)
        return as_stack(path, self.channel)

    def get_data(self, img: Stack) -> tuple[np.ndarray, dict[str, Any]]:
        """The voxels and the metadata."""
        return np.asarray(img.data), {
            "affine": np.diag([*(img.spacing or (1.0, 1.0, 1.0)), 1.0]),
            "spatial_shape": np.array(img.data.shape),
            "original_channel_dim": float("nan"),
            "voxel_size": np.array(img.spacing or (0.0, 0.0, 0.0)),
            "z_ratio": img.z_ratio or 0.0,
            "place": img.place.affine,
            "place_unit": img.place.unit or 0.0,
        }


class StackWriter(ImageWriter):
    """A writer for `SaveImage` that writes one channel by `write_stack`, with its voxel size."""

    def __init__(self, output_dtype: Any = None, overwrite: bool = False, **kwargs: Any) -> None:
        super().__init__()
        self.output_dtype = output_dtype
        self.overwrite = overwrite
        self.meta: Mapping[str, Any] = {}

    def set_data_array(self, data_array: Any, **kwargs: Any) -> None:
        """Take a (Z, Y, X) or (1, Z, Y, X) image."""
        values = to_numpy(data_array)
        if values.ndim == 4 and len(values) > 1:
            raise NeuronError(f"cannot write {len(values)} channels; pick one with SelectOutput")
        self.data_obj = np.asarray(values[0] if values.ndim == 4 else values, self.output_dtype)

    def set_metadata(self, meta_dict: Mapping | None, **options: Any) -> None:
        """Take the voxel size and the place from the metadata that `StackReader` made."""
        self.meta = meta_dict or {}

    def write(self, filename: Any, verbose: bool = False, **kwargs: Any) -> None:
        """Write in the format that the suffix names."""
        spacing, z_ratio = spacing_of(self.meta), z_ratio_of(self.meta)
        place, shape = None, tuple(int(side) for side in self.meta.get("spatial_shape", ()))
        # An image that was cropped or resampled no longer lies where its stack did.
        if "place" in self.meta and shape == np.shape(self.data_obj):
            place = Placement(to_numpy(self.meta["place"]), float(self.meta["place_unit"]) or None)
            place = place.with_spacing(spacing) if spacing else place
        write_stack(filename, self.data_obj, spacing, self.overwrite, z_ratio=z_ratio, place=place)


class LoadStack(Transform):
    """A path to a float32 MetaTensor (1, Z, Y, X). Unlike `LoadImage`, it lets errors through."""

    def __init__(self, channel: int | str | None = None) -> None:
        self.reader = StackReader(channel)

    def __call__(self, path: str | Path) -> MetaTensor:
        values, meta = self.reader.get_data(self.reader.read(path))
        tensor = torch.from_numpy(np.array(values, np.float32, order="C")[None])
        return MetaTensor(tensor, meta=meta | {"filename_or_obj": str(path)})


class LoadStackd(EachKey):
    """The dictionary twin of `LoadStack`."""

    def __init__(
        self,
        keys: KeysCollection,
        channel: int | str | None = None,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, LoadStack(channel), allow_missing_keys)


class SaveStack(Transform):
    """Write (1, Z, Y, X) to `output_dir/<stem of its source>_<output_postfix><output_ext>`."""

    def __init__(
        self,
        output_dir: str | Path = ".",
        output_postfix: str = "foreground",
        output_ext: str = ".tif",
        overwrite: bool = False,
    ) -> None:
        self.output_dir = Path(str(output_dir))
        self.ending = (f"_{output_postfix}" if output_postfix else "") + output_ext
        self.writer = StackWriter(overwrite=overwrite)

    def __call__(self, image: Image) -> Image:
        meta = meta_of(image)
        self.writer.set_data_array(image)
        self.writer.set_metadata(meta)
        name = stem(Path(meta.get("filename_or_obj", "stack")))
        self.writer.write(self.output_dir / (name + self.ending))
        return image


class SaveStackd(EachKey):
    """The dictionary twin of `SaveStack`."""

    def __init__(
        self,
        keys: KeysCollection,
        output_dir: str | Path = ".",
        output_postfix: str = "foreground",
        output_ext: str = ".tif",
        overwrite: bool = False,
        allow_missing_keys: bool = False,
    ) -> None:
        save = SaveStack(output_dir, output_postfix, output_ext, overwrite)
        super().__init__(keys, save, allow_missing_keys)
