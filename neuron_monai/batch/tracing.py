"""The files that `trace` leaves for its stacks. Run again, it makes only what is missing."""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from neuron_monai.batch import pictures
from neuron_monai.batch.earlier import earlier_trace, is_our_page
from neuron_monai.batch.inputs import Input
from neuron_monai.engine.resources import Resources
from neuron_monai.engine.views import region_box
from neuron_monai.errors import NeuronError
from neuron_monai.imaging.tree_units import tree_on_stack
from neuron_monai.io import Stack, as_stack, atomic_path, check_free, read_swc, write_swc
from neuron_monai.io.stacks.pictures import is_trace_picture
from neuron_monai.io.swc.writing import in_units
from neuron_monai.morphology import Tree
from neuron_monai.pipeline.block_work import Progress
from neuron_monai.pipeline.trace_stack import Settings


class Written(NamedTuple):
    """A `tree` in voxels, whether it was `done` before, and how many blocks were `resumed`."""

    tree: Tree
    done: bool
    resumed: int = 0


@dataclass
class TraceBatch:
    """One run of `trace`. An SWC is replaced only with `overwrite`; its picture and page follow.

    Attributes:
        report: whether each trace gets a page.
        split: whether each tree gets an SWC of its own too.
        index: where the list of the pages goes, if there are several.
        cells: where the table of cells goes, if it is wanted.
    """

    settings: Settings
    voxel_size: Sequence[float] | None = None
    report: bool = False
    split: bool = False
    index: Path | None = None
    cells: Path | None = None
    overwrite: bool = False
    _summaries: list[Any] = field(default_factory=list)
    _swcs: list[Path] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.report and self.index:
            check_free(self.index, self.overwrite or is_our_page(self.index))

    def write(
        self, item: Input, swc: Path, resources: Resources, progress: Progress | None = None
    ) -> Written:
        """Trace one stack unless that is done, and write whichever of its files are missing."""
        picture, page = pictures.picture_path(swc, item.path), swc.with_suffix(".html")
        done = os.path.lexists(swc) and not self.overwrite
        if not done:
            check_free(picture, self.overwrite or is_trace_picture(picture))
        if self.report:
            check_free(page, self.overwrite or is_our_page(page))
        stack = as_stack(item.path, self.settings.channel, self.voxel_size, item.part)
        # Micrometres need the voxel size, which is better found missing now than after the work.
        in_units(replace(Tree.empty(), spacing=stack.spacing), self.settings.units, item.path)
        if done:
            written = self._take_up(stack, swc, picture)
        else:
            written = self._trace(stack, swc, picture, resources, progress)
        self._swcs.append(swc)
        if self.split:
            self._write_parts(written, swc)
        if self.report:
            self._write_page(stack, written.tree, swc, page)
        return written

    def finish(self) -> list[Path]:
        """Write the index and the table for the stacks so far, and return their paths."""
        made = []
        if self.index and self._summaries:
            from neuron_monai.report import write_index

            write_index(self._summaries, self.index, overwrite=True)
            made.append(self.index)
        if self.cells and self._swcs:
            from neuron_monai.batch.measuring import write_cells

            with atomic_path(self.cells, overwrite=True) as table:
                write_cells(self._swcs, table)
                if not self.overwrite and self.cells.exists():
                    _check_same_columns(self.cells, table)
            made.append(self.cells)
        return made

    def _trace(
        self,
        stack: Stack,
        swc: Path,
        picture: Path,
        resources: Resources,
        progress: Progress | None,
    ) -> Written:
        with self.settings.job(stack, resources, progress) as job:
            tree, views, box = self.settings.trace(job)
            # At whatever moment the job is killed, nothing of the old tree lies beside the new.
            with atomic_path(picture, overwrite=True) as waiting:
                pictures.draw(tree, stack, box, waiting, views)
                self._remove_stale(swc, picture)
                write_swc(tree, swc, self.settings.units, self.overwrite)
                waiting.touch()
        return Written(tree, False, job.resumed)

    def _remove_stale(self, swc: Path, picture: Path) -> None:
        picture.unlink(missing_ok=True)
        if is_our_page(page := swc.with_suffix(".html")):
            page.unlink()
            for index in filter(is_our_page, page.parent.glob("index*.html")):
                if b'href="' + _link(page) + b'"' in index.read_bytes():
                    index.unlink()
        if self.overwrite and swc.exists():
            from neuron_monai.batch.editing import write_split

            write_split(Tree.empty(), swc, overwrite=True)

    def _take_up(self, stack: Stack, swc: Path, picture: Path) -> Written:
        tree = earlier_trace(swc, picture, stack, self.settings)
        tree = tree_on_stack(tree, stack, name=swc)
        tree = replace(tree, spacing=stack.spacing)
        if _outdated(picture, swc) and (not picture.exists() or is_trace_picture(picture)):
            box = region_box(self.settings.region, stack.data.shape, stack.path)
            pictures.draw(tree, stack, box, picture)
        return Written(tree, True)

    def _write_parts(self, written: Written, swc: Path) -> None:
        from neuron_monai.batch.editing import write_split

        if not written.done:
            write_split(read_swc(swc), swc, overwrite=self.overwrite)
            return
        with tempfile.TemporaryDirectory() as scratch:
            for part in write_split(read_swc(swc), Path(scratch, swc.name)):
                if not swc.with_name(part.name).exists():
                    write_swc(read_swc(part), swc.with_name(part.name))

    def _write_page(self, stack: Stack, tree: Tree, swc: Path, page: Path) -> None:
        from neuron_monai.report import write_report

        if _outdated(page, swc):
            summary = write_report(stack, tree, page, overwrite=True)
        elif self.index:
            # The index needs the page's figures.
            with tempfile.TemporaryDirectory() as scratch:
                summary = write_report(stack, tree, Path(scratch, page.name))
        else:
            return
        # One file may hold many stacks, which differ only in their outputs' names.
        several = {"time", "scene"} & set(stack.selection)
        name = swc.stem if several else summary.name
        self._summaries.append(replace(summary, name=name, page=page.absolute()))


def _outdated(path: Path, swc: Path) -> bool:
    return not path.exists() or path.stat().st_mtime_ns < swc.stat().st_mtime_ns


def _link(page: Path) -> bytes:
    return quote(os.fsencode(page.name)).encode()


def _check_same_columns(old: Path, new: Path) -> None:
    """A table with other columns is a person's own."""
    if old.read_bytes().splitlines()[:1] != new.read_bytes().splitlines()[:1]:
        raise NeuronError(f"{old}: already exists, with other columns; move it, and run this again")
