"""The folder of stacks and labels, as MONAI Label's datastore."""

import logging
import os
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from fastapi import HTTPException
from monailabel.datastore.local import LocalDatastore

from neuron_monai.errors import NeuronError
from neuron_monai.io import as_stack, stem
from neuron_monai.io.stacks.pictures import PICTURE_SUFFIXES, is_trace_picture
from neuron_monai.label_app.grids import PLACED, TIFF, is_placed, write_on_grid
from neuron_monai.label_app.models import STATE
from neuron_monai.label_app.refusals import refusing
from neuron_monai.training.data.folders import mask_owner, read_label

SUFFIXES = (
    *TIFF,
    *PLACED,
    ".lsm",
    ".czi",
    ".nd2",
    ".lif",
    ".v3draw",
    ".v3dpbd",
    ".ims",
    *PICTURE_SUFFIXES,
)


class Studies(LocalDatastore):
    """Checks every upload, and shows viewers a copy of each stack that has its voxel size.

    3D Slicer reads TIFF through ITK, which ignores the z step, so it would draw a mask with the
    true voxel size beside its stack. It is given an NRRD copy instead.
    """

    def __init__(self, folder: str, channel: int | str | None = None, **options: Any) -> None:
        self.folder = Path(folder)
        self.channel = channel
        patterns = [f"*{case}" for suffix in SUFFIXES for case in (suffix, suffix.upper())]
        super().__init__(folder, extensions=patterns, **options)

    def source(self, image_id: str) -> Path:
        """The user's own file."""
        path = super().get_image_uri(image_id)
        if not path:
            raise HTTPException(
                404, f"{image_id}: no such stack; /datastore/?output=all lists them"
            )
        return Path(path)

    def get_image_uri(self, image_id: str) -> str:
        """The file for a viewer."""
        source = self.source(image_id)
        if is_placed(source):
            return str(source)
        copy, changed = self._copy(image_id), source.stat().st_mtime_ns
        if not copy.exists() or copy.stat().st_mtime_ns != changed:
            with refusing():
                stack = as_stack(source, self.channel)
                write_on_grid(copy, np.asarray(stack.data), stack)
            os.utime(copy, ns=(changed, changed))
        return str(copy)

    def can_show(self, image_id: str) -> bool:
        """Whether a viewer could open the stack. Its copy is made if it needs one."""
        try:
            self.get_image_uri(image_id)
            with refusing():
                as_stack(self.source(image_id), self.channel)
        except HTTPException as error:
            logging.getLogger(__name__).warning("%s", error.detail)
            return False
        return True

    def get_image_info(self, image_id: str) -> dict[str, Any]:
        """With the name and path of the file for a viewer, which picks its reader by them."""
        path = Path(self.get_image_uri(image_id))
        return super().get_image_info(image_id) | {"path": str(path), "name": path.name}

    def add_image(self, image_id: str, image_filename: str, image_info: dict[str, Any]) -> str:
        """Take in an uploaded stack, if it can be read and replaces none."""
        with refusing():
            _check_name(image_id)
            _check_suffix(image_filename, SUFFIXES)
            if image_id in self.list_images() or any(
                stem(path) == image_id for path in self.folder.iterdir() if path.is_file()
            ):
                raise NeuronError(f"{image_id}: is in the studies already; choose another name")
            np.asarray(as_stack(image_filename, self.channel).data)
        return super().add_image(image_id, image_filename, image_info)

    def save_label(
        self, image_id: str, label_filename: str, label_tag: str, label_info: dict[str, Any]
    ) -> str:
        """Keep a mask or an SWC, if training could use it; a bad one leaves the old in place."""
        tag = getattr(label_tag, "value", label_tag)
        with refusing():
            _check_name(tag)
            _check_suffix(label_filename, (*TIFF, *PLACED, ".swc"))
            stack = as_stack(self.source(image_id), self.channel)
            read_label(label_filename, stack, name=f"the label of {image_id}")
        old = self.get_label_uri(image_id, tag)
        label_id = super().save_label(image_id, label_filename, tag, label_info)
        if old and old != self.get_label_uri(image_id, tag):
            Path(old).unlink(missing_ok=True)
        return label_id

    def _copy(self, image_id: str) -> Path:
        channel = quote(str(self.channel or ""), safe="")
        return self.folder / STATE / f"views{channel}" / f"{image_id}.nrrd"

    def _list_files(self, path: str, patterns: list[str]) -> dict[str, str]:
        files = super()._list_files(
            path, [*patterns, "*.swc"] if self._is_labels(path) else patterns
        )
        stems = {stem(name) for name in files}
        return {
            name: file
            for name, file in sorted(files.items())
            if not name.startswith(".")
            and mask_owner(stem(name)) not in stems
            and not (name.endswith(".png") and is_trace_picture(Path(path, name)))
        }

    def _is_labels(self, path: str) -> bool:
        return Path(path).resolve() != self.folder.resolve()

    def _to_id(self, file: str) -> tuple[str, str]:
        # The stock method takes all that follows the first dot of `cell.2.swc` for the suffix.
        suffix = file[-7:] if file.lower().endswith(".nii.gz") else Path(file).suffix
        return file.removesuffix(suffix), suffix


def _check_name(name: str) -> None:
    if not name or name.startswith(".") or not name.isprintable() or set(name) & set("/\\"):
        raise NeuronError(f"{name!r}: cannot name a file; use no slash and no leading dot")


def _check_suffix(file: str, suffixes: tuple[str, ...]) -> None:
    if not file.lower().endswith(suffixes):
        raise NeuronError(f"the upload is of an unknown format; send one of {', '.join(suffixes)}")
