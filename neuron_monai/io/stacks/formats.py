"""Which reader opens which file."""

from importlib import import_module
from pathlib import Path

from neuron_monai.errors import NeuronError
from neuron_monai.io.files import PathLike, is_zarr, visible
from neuron_monai.io.stacks.slice_names import slice_files
from neuron_monai.io.stacks.source import Source, blaming, damaged

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".lsm")

_READERS = {
    TIFF_SUFFIXES: "tiff.series.open_tiff",
    (".nii", ".nii.gz"): "nifti.open_nifti",
    (".nrrd", ".nhdr", ".mha", ".mhd"): "nrrd_mha.open_itk",
    (".v3draw", ".v3dpbd", ".raw"): "vaa3d.reading.open_vaa3d",
    (".czi",): "vendors.open_czi",
    (".nd2",): "vendors.open_nd2",
    (".lif",): "vendors.open_lif",
    (".png",): "slice_folder.open_png",
}
_SIGNATURES = {
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): "tiff.series.open_tiff",
    (b"raw_image_stack_by_hpeng", b"v3d_volume_pkbitdf_encod"): "vaa3d.reading.open_vaa3d",
}


def open_source(path: Path) -> Source:
    """Read the header of a stack in any format that we know."""
    with blaming(path):
        module, function = _reader_for(path).rsplit(".", 1)
        source = getattr(import_module(f"neuron_monai.io.stacks.{module}"), function)(path)
    if min(source.shape) < 1:
        raise damaged(path, "it has no voxels")
    if source.dtype.kind not in "buif":
        raise NeuronError(f"{path}: voxels of type {source.dtype} are no intensities; convert it")
    return source


def _reader_for(path: Path) -> str:
    if not path.exists():
        raise NeuronError(f"{path}: no such file or folder; check the name")
    if path.is_dir():
        zarr = is_zarr(path) or path.suffix.lower() == ".zarr"
        return "ome_zarr.open_zarr" if zarr else "slice_folder.open_slices"
    if path.stat().st_size == 0:
        raise NeuronError(f"{path}: the file is empty; copy or export it again")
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
        "OME-Zarr, Vaa3D, CZI, ND2 or LIF"
    )


def list_stacks(folder: PathLike) -> list[Path]:
    """The stacks in a folder, in natural order: files, OME-Zarr folders and folders of slices.

    A folder that is itself one stack gives just itself.
    """
    folder = Path(folder)
    if not folder.is_dir():
        raise NeuronError(f"{folder}: no such folder; check the name")
    if is_zarr(folder):
        return [folder]
    entries = visible(folder)
    detached = {e.with_suffix(".raw") for e in entries if e.suffix.lower() in (".mhd", ".nhdr")}
    stacks = [entry for entry in entries if entry not in detached and _is_stack(entry)]
    if _holds_slices(folder):
        from neuron_monai.io.stacks.slice_folder import is_flat

        slices = set(slice_files(folder))
        if all(stack in slices or is_flat(stack) for stack in stacks):
            return [folder]
    return stacks


def _is_stack(entry: Path) -> bool:
    if entry.is_dir():
        return is_zarr(entry) or _holds_slices(entry)
    name = entry.name.lower()
    return not name.endswith(".png") and any(name.endswith(suffixes) for suffixes in _READERS)


def _holds_slices(folder: Path) -> bool:
    from neuron_monai.io.stacks.slice_folder import are_slices

    try:
        files = slice_files(folder)
        # An image beside an SWC of its own name is the picture of a trace.
        return not any(file.with_suffix(".swc").exists() for file in files) and are_slices(files)
    except (NeuronError, OSError):
        return False
