"""Files for a viewer, placed in space so that a mask lies on its stack."""

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from neuron_monai.io import Stack, atomic_path, write_stack

#: Formats that state their own origin and direction, which a viewer will honour.
PLACED = (".nii", ".nii.gz", ".nrrd", ".mha")
TIFF = (".tif", ".tiff")


def is_placed(path: Path) -> bool:
    """Whether a viewer reads the file's geometry as we do."""
    return path.name.lower().endswith(PLACED)


def write_on_grid(path: Path, values: np.ndarray, stack: Stack) -> None:
    """Write ZYX `values` with the geometry of `stack`, in the format that the suffix names."""
    if path.suffix in TIFF:
        write_stack(path, values, stack.spacing, overwrite=True, z_ratio=stack.z_ratio)
        return
    dtype = {"b": np.uint8, "f": np.float32}.get(values.dtype.kind, values.dtype.newbyteorder("="))
    image = sitk.GetImageFromArray(np.asarray(values, dtype))
    image.SetSpacing((stack.spacing or (stack.z_ratio or 1.0, 1.0, 1.0))[::-1])
    if stack.path and is_placed(stack.path):
        header = sitk.ImageFileReader()
        header.SetFileName(str(stack.path))
        header.ReadImageInformation()
        size = header.GetDimension()
        image.SetSpacing(header.GetSpacing()[:3])
        image.SetOrigin(header.GetOrigin()[:3])
        image.SetDirection(np.reshape(header.GetDirection(), (size, size))[:3, :3].ravel().tolist())
    with atomic_path(path, overwrite=True) as temporary:
        sitk.WriteImage(image, str(temporary), useCompression=True, compressionLevel=1)
