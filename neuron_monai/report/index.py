"""The page that lists a batch's reports."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

from neuron_monai.io.files import PathLike
from neuron_monai.report.rendering import write_page


@dataclass(frozen=True)
class Summary:
    """The figures of one report.

    Attributes:
        page: where the report is.
        unit: of the lengths: "µm", or "voxels" if the voxel size is unknown.
        places: how many places are listed as worth checking.
        missed: the reference's cable that the trace lacks; None with no reference.
        extra: the trace's cable that the reference lacks; None with no reference.
        thumbnail: a small picture, as a data URL.
    """

    name: str
    page: Path
    unit: str
    length: float
    trees: int
    branch_points: int
    tips: int
    places: int
    missed: float | None
    extra: float | None
    thumbnail: str = field(repr=False)


def write_index(summaries: Iterable[Summary], path: PathLike, overwrite: bool = False) -> None:
    """Write a table of thumbnails and figures. Its links are relative, so the folder can move."""
    folder = Path(path).absolute().parent
    rows = [
        (summary, quote(os.fsencode(Path(os.path.relpath(summary.page, folder)).as_posix())))
        for summary in summaries
    ]
    compared = any(summary.missed is not None for summary, _ in rows)
    write_page("index.html", path, overwrite, rows=rows, compared=compared)
