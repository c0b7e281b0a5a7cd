"""Files for a viewer, placed in space so that a mask lies on its stack."""

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from neuron_monai.io import Stack, atomic_path, write_stack

#: Formats that state their own origin and direction, which a viewer will honour.
PLACED = (".nii", ".nii.gz", ".nrrd", ".mha")
TIFF = (".tif", ".tiff")


def is_placed(path: Path) -> bool:
    """Whether a viewer reads the file's geometry as we do. ITK refuses a sheared grid."""
    return _header(path) is not None


def _header(path: Path | None) -> sitk.ImageFileReader | None:
    if path is None or not path.name.lower().endswith(PLACED):
        return None
    header = sitk.ImageFileReader()
    header.SetFileName(str(path))
    try:
        header.ReadImageInformation()
    except RuntimeError:
        return None
    return header if header.GetDimension() >= 3 else None


def write_on_grid(path: Path, values: np.ndarray, stack: Stack) -> None:
    """Write ZYX `values` with the geometry of `stack`, in the format that the suffix names."""
    if path.suffix in TIFF:
        write_stack(path, values, overwrite=True, place=stack.place)
        return
    dtype = {"b": np.uint8, "f": np.float32}.get(values.dtype.kind, values.dtype.newbyteorder("="))
    image = sitk.GetImageFromArray(np.asarray(values, dtype))
    image.SetSpacing((stack.spacing or (stack.z_ratio or 1.0, 1.0, 1.0))[::-1])
    if header := _header(stack.path):
        size = header.GetDimension()
        image.SetSpacing(header.GetSpacing()[:3])
        image.SetOrigin(header.GetOrigin()[:3])
        image.SetDirection(np.reshape(header.GetDirection(), (size, size))[:3, :3].ravel().tolist())
    with atomic_path(path, overwrite=True) as temporary:
        sitk.WriteImage(image, str(temporary), useCompression=True, compressionLevel=1)
