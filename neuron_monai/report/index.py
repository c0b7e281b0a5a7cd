"""The page that lists a batch's reports."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

from neuron_monai.io.files import PathLike
from neuron_monai.report.rendering import write_page
from neuron_monai.report.style import TREE_COLOURS, round_length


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
        cells: the rows of the table of cells for the longest trees, longest first.
        sholl: the number, radii and crossings of the longest tree, and of each with a soma.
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
    cells: Sequence[dict[str, Any]] = field(default=(), repr=False, hash=False)
    sholl: Sequence[tuple[int, list[float], list[int]]] = field(default=(), repr=False, hash=False)


def write_index(summaries: Iterable[Summary], path: PathLike, overwrite: bool = False) -> None:
    """Write the stacks, their cells and Sholl profiles. Links are relative: the folder can move."""
    folder = Path(path).absolute().parent
    rows = [
        (summary, quote(os.fsencode(Path(os.path.relpath(summary.page, folder)).as_posix())))
        for summary in summaries
    ]
    compared = any(summary.missed is not None for summary, _ in rows)
    units = dict.fromkeys(summary.unit for summary, _ in rows if summary.sholl)
    plots = [_sholl_plot([s for s, _ in rows if s.unit == unit], unit) for unit in units]
    write_page("index.html", path, overwrite, rows=rows, compared=compared, plots=plots)


def _sholl_plot(summaries: list[Summary], unit: str) -> dict[str, Any]:
    """The curves of one plot, as fractions of its axes, and the ticks of those."""
    profiles = [
        (summary.name, TREE_COLOURS[i % len(TREE_COLOURS)], *profile)
        for i, summary in enumerate(summaries)
        for profile in summary.sholl
    ]
    x = _ticks(max(radii[-1] for *_, radii, _ in profiles))
    y = _ticks(max(max(counts) for *_, counts in profiles))
    curves = [
        (name, colour, number, [(r / x[-1], n / y[-1]) for r, n in zip(radii, counts, strict=True)])
        for name, colour, number, radii, counts in profiles
    ]
    return {"unit": unit, "x": x, "y": y, "curves": curves}


def _ticks(most: float) -> list[float]:
    step = round_length(max(most / 3, 1))
    return [step * i for i in range(int(most // step) + 2)]
