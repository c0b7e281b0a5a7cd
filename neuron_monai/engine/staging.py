"""A plain copy of a stack whose pages would otherwise be decompressed once for every block."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neuron_monai.engine.views import View, sides
from neuron_monai.engine.work_folder import check_running, new_file
from neuron_monai.inference.tiles import Box
from neuron_monai.io.stacks.source import read_rows


@dataclass(frozen=True)
class Staged:
    """A ZYX array kept in a folder, one raw file a plane."""

    folder: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def path(self, z: int) -> Path:
        """Where a plane is, once it is copied."""
        return self.folder / f"{z}.raw"

    def __getitem__(self, box: Box) -> np.ndarray:
        block = np.empty(sides(box), self.dtype)
        for z, plane in enumerate(block, box[0].start):
            with self.path(z).open("rb") as file:
                plane[:] = read_rows(file, 0, self.dtype, self.shape[2:], box[1], box[2])
        return block


def copy_planes(
    view: View, copy: Staged, marker: Path, room: int, planes: Sequence[int]
) -> Iterator[None]:
    """Copy `planes` of a view. One too large for `room` bytes goes in bands of rows."""
    _, height, width = view.shape
    rows = max(room // (3 * width * copy.dtype.itemsize), 1)
    for z in planes:
        check_running(marker)
        with new_file(copy.path(z)) as file:
            for y in range(0, height, rows):
                band = view[slice(z, z + 1), slice(y, min(y + rows, height)), slice(0, width)]
                file.write(np.ascontiguousarray(band, copy.dtype).data)
        yield
