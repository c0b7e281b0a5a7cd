"""Which reader opens which file."""

import math
import re
from importlib import import_module
from pathlib import Path

from neuron_monai.errors import NeuronError
from neuron_monai.io.files import PathLike, is_zarr, stem, visible
from neuron_monai.io.stacks.interleaving import parted
from neuron_monai.io.stacks.pictures import PICTURE_SUFFIXES, is_trace_picture
from neuron_monai.io.stacks.slice_names import numbered_alike, slice_files
from neuron_monai.io.stacks.source import FIRST, Part, Source, blaming, damaged

#: Ten times a whole mouse brain at the resolution of its axons.
MOST_VOXELS = 10**14
LONGEST_SIDE = 10**7
_MAPS = ("_foreground", "_centreline", "_soma")
TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".lsm")

_READERS = {
    TIFF_SUFFIXES: "tiff.series.open_tiff",
    (".nii", ".nii.gz"): "nifti.open_nifti",
    (".nrrd", ".nhdr", ".mha", ".mhd"): "nrrd_mha.open_itk",
    (".v3draw", ".v3dpbd", ".raw"): "vaa3d.reading.open_vaa3d",
    (".czi",): "czi.open_czi",
    (".ims",): "imaris.open_imaris",
    (".nd2",): "vendors.open_nd2",
    (".lif",): "vendors.open_lif",
    PICTURE_SUFFIXES: "pictures.open_picture",
}
_SIGNATURES = {
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): "tiff.series.open_tiff",
    (b"raw_image_stack_by_hpeng", b"v3d_volume_pkbitdf_encod"): "vaa3d.reading.open_vaa3d",
}


def open_source(path: Path, part: Part = FIRST) -> Source:
    """Read the header of a stack in any format that we know."""
    with blaming(path):
        module, function = _reader_for(path).rsplit(".", 1)
        source = getattr(import_module(f"neuron_monai.io.stacks.{module}"), function)(path, part)
    part.time_among(path, source.times)
    part.scene_among(path, source.scenes)
    if min(source.shape) < 1:
        raise damaged(path, "it has no voxels")
    if source.dtype.kind not in "buif":
        raise NeuronError(f"{path}: voxels of type {source.dtype} are no intensities; convert it")
    if math.prod(source.shape[1:]) > MOST_VOXELS or max(source.shape) > LONGEST_SIDE:
        size = " x ".join(f"{side:,}" for side in source.shape[:0:-1])
        raise NeuronError(
            f"{path}: claims {size} voxels, over the limit of 10^14, or of 10^7 along an axis; "
            "check its header, or save it in parts"
        )
    return source if part.interleaved in (None, 1) else parted(path, source, part.interleaved or 0)


def _reader_for(path: Path) -> str:
    if not path.exists():
        raise NeuronError(f"{path}: no such file or folder; check the name")
    if path.is_dir():
        zarr = is_zarr(path) or path.suffix.lower() == ".zarr"
        return "ome_zarr.open_zarr" if zarr else "slice_folder.open_slices"
    if path.stat().st_size == 0:
        raise NeuronError(f"{path}: the file is empty; copy or export it again")
    if path.name.lower().endswith(".companion.ome"):
        return "tiff.series.open_companion"
    with path.open("rb") as file:
        start = file.read(24)
    for signatures, reader in _SIGNATURES.items():
        if start.startswith(signatures):
            return reader
    for suffixes, reader in _READERS.items():
        if path.name.lower().endswith(suffixes):
            return reader
    raise NeuronError(
        f"{path}: not a known format of stack; use TIFF, a folder of slices, NIfTI, NRRD, MHA, "
        "OME-Zarr, Vaa3D, Imaris, CZI, ND2, LIF, PNG, JPEG or BMP"
    )


def list_stacks(folder: PathLike) -> list[Path]:
    """The stacks in a folder, in natural order: files, OME-Zarr folders and folders of slices.

    A folder that is itself one stack gives just itself. The pictures of traces are never stacks.
    Beside other stacks, a PNG, JPEG or BMP is one only if it has an SWC or a mask.
    """
    folder = Path(folder)
    if not folder.is_dir():
        raise NeuronError(f"{folder}: no such folder; check the name")
    if is_zarr(folder):
        return [folder]
    entries = visible(folder)
    detached = {e.with_suffix(".raw") for e in entries if e.suffix.lower() in (".mhd", ".nhdr")}
    stacks = [entry for entry in entries if entry not in detached and is_stack(entry)]
    if _holds_slices(folder):
        from neuron_monai.io.stacks.slice_folder import is_flat

        slices = set(slice_files(folder))
        if all(stack in slices or is_flat(stack) for stack in stacks):
            return [folder]
    images = loose_pictures(folder)
    if stacks:
        names = {entry.name for entry in entries} | {stem(entry) for entry in entries}
        images = [image for image in images if _labelled(image, names) or _owner(image) in names]
    listed = {*stacks, *images}
    return [entry for entry in entries if entry in listed]


def loose_pictures(folder: Path) -> list[Path]:
    """The PNG, JPEG and BMP files of a folder, less the pictures of traces."""
    files = (file for file in visible(folder) if file.suffix.lower() in PICTURE_SUFFIXES)
    return [file for file in files if file.is_file() and not is_trace_picture(file)]


def _owner(image: Path) -> str | None:
    """The stem of the image whose mask this is, to judge by its name."""
    found = re.fullmatch(r"(.+)[_.-](mask|label|seg)", stem(image))
    return found[1] if found else None


def _labelled(image: Path, names: set[str]) -> bool:
    masks = (mark + word for word in ("mask", "label", "seg") for mark in "_.-")
    return any(image.stem + ending in names for ending in (".swc", ".eswc", *masks))


def is_stack(entry: Path) -> bool:
    """Whether a file is named like a stack, or a folder is one."""
    if entry.is_dir():
        return is_zarr(entry) or _holds_slices(entry)
    name = entry.name.lower()
    return any(name.endswith(ends) for ends in _READERS if ends != PICTURE_SUFFIXES)


def _holds_slices(folder: Path) -> bool:
    from neuron_monai.io.stacks.slice_folder import are_slices

    try:
        files = slice_files(folder)
        names = {name for entry in visible(folder) for name in (entry.name, entry.stem)}
        # What has an SWC or a mask of its own name, or is a map, is a whole image.
        if any(_labelled(file, names) or file.stem.endswith(_MAPS) for file in files):
            return False
        if any(map(_owner, files)) and not numbered_alike(files):
            return False
        return are_slices(files) and not is_trace_picture(files[0])
    except (NeuronError, OSError):
        return False
