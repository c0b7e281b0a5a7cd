"""Measuring many SWC files into tables, and saying which units they are in."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from neuron_monai.batch.editing import split_from
from neuron_monai.batch.tree_files import calibrated, check_calibration, check_is_file, tree_files
from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.io import atomic_path, read_swc
from neuron_monai.io.description import TREE_SUFFIXES
from neuron_monai.io.files import PathLike
from neuron_monai.morphology import Tree
from neuron_monai.morphology.measures import SHOLL_STEP, Columns, Record, check_sholl_step, records
from neuron_monai.morphology.scale import true_scale
from neuron_monai.report.tables import TABLES, csv_header, csv_rows, tables_of

Source = Tree | PathLike


def measure(
    traces: Source | Iterable[Source],
    *,
    table: str = "cells",
    units: str | None = None,
    voxel_size: Sequence[float] | None = None,
    sholl_step: float = SHOLL_STEP,
) -> list[Record]:
    """The rows of a table of measures, as `pandas.DataFrame` takes them.

    Lengths are in micrometres wherever the voxel size is known, and each row's `units` says which.
    A bad file is left out with a warning, unless no file is good.

    Args:
        traces: an SWC file of any tool, a folder of them or a tree; or several of these.
        table: "cells" has a row for each tree, "branches" for each branch, and "sholl" for each
            tree and radius.
        units: "um" or "voxel", for the files that do not state theirs.
        voxel_size: x, y, z in micrometres, in place of what the files say.
        sholl_step: from one Sholl sphere to the next, in the row's units.
    """
    batch = Measuring(traces, (table,), units, voxel_size, sholl_step)
    return [row for tables in batch.run(_warn) for row in records(tables[table])]


def write_cells(swc_paths: Iterable[PathLike], csv_path: PathLike, overwrite: bool = False) -> int:
    """Write the table of cells of some SWC files, and return its number of rows."""
    return Measuring(swc_paths, ("cells",)).write({"cells": Path(csv_path)}, overwrite, _warn)


class Measuring:
    """One run over some traces, with the arguments of `measure`.

    Attributes:
        files: the names of the traces that have been measured, by the units of their rows.
    """

    def __init__(
        self,
        traces: Source | Iterable[Source],
        tables: tuple[str, ...],
        units: str | None = None,
        voxel_size: Sequence[float] | None = None,
        sholl_step: float = SHOLL_STEP,
    ) -> None:
        check_calibration(units, voxel_size)
        check_sholl_step(sholl_step)
        for table in set(tables) - set(TABLES):
            raise NeuronError(f"no table named {table!r}; choose from {', '.join(TABLES)}")
        given = [traces] if isinstance(traces, Tree | str | os.PathLike) else list(traces)
        files = tree_files(Path(trace) for trace in given if not isinstance(trace, Tree))
        self._paths = {os.path.abspath(file) for file in files}
        self._sources: list[Tree | Path] = [*(t for t in given if isinstance(t, Tree)), *files]
        self._tables, self._step = tables, sholl_step
        self._units, self._voxel_size = units, voxel_size
        self._notes: dict[str, list[str]] = {}
        self.files: dict[str, list[str]] = {}

    def run(self, on_error: Callable[[Exception], None]) -> Iterator[dict[str, Columns]]:
        """The tables of each trace in turn. If none is good, the last error is raised."""
        failed = 0
        for source in self._sources:
            try:
                tables = self._measure(source)
            except NeuronError as error:
                failed += 1
                if failed == len(self._sources):
                    raise
                on_error(error)
                continue
            if tables:
                yield tables
        for note, names in self._notes.items():
            _warn(f"{_some(names)}: {note}")
        if len(self.files) > 1:
            kinds = "; ".join(f"{unit} for {_some(names)}" for unit, names in self.files.items())
            _warn(f"the rows differ in units, so their lengths cannot be compared: {kinds}")

    def write(
        self, paths: Mapping[str, Path], overwrite: bool, on_error: Callable[[Exception], None]
    ) -> int:
        """Write each table to its path, one trace at a time. Return the first's number of rows."""
        for path in paths.values():
            if path.is_dir() or path.suffix.lower() in (*TREE_SUFFIXES, ".xls", ".xlsx"):
                raise NeuronError(f"{path}: a table is written as CSV; give a name such as a.csv")
            if sum(os.path.abspath(path) == os.path.abspath(p) for p in paths.values()) > 1:
                raise NeuronError(f"{path}: is named for two tables; give each its own file")
        count = 0
        with ExitStack() as stack:
            files = {}
            for name, path in paths.items():
                waiting = stack.enter_context(atomic_path(path, overwrite))
                files[name] = stack.enter_context(waiting.open("w", encoding="utf-8", newline=""))
                files[name].write(csv_header(name))
            for tables in self.run(on_error):
                count += len(tables[self._tables[0]]["tree"])
                for name, file in files.items():
                    file.write(csv_rows(tables[name]))
        return count

    def _measure(self, source: Tree | Path) -> dict[str, Columns] | None:
        if isinstance(source, Tree):
            tree, path, name = source, None, "the tree"
        else:
            check_is_file(source)
            tree, path, name = read_swc(source), source, str(source)
        whole = split_from(tree)
        if path and whole and os.path.abspath(path.parent / whole) in self._paths:
            self._note(
                "left out, as the same trees are measured in the trace it was cut from", name
            )
            return None
        if not len(tree):
            self._note("no tree to measure, so no row", name)
            return None
        stated, tree = tree.units, calibrated(tree, self._units, self._voxel_size)
        try:
            tables = tables_of(tree, path, self._tables, self._step)
        except NeuronError as error:
            raise NeuronError(f"{name}: {error}") from None
        unit = true_scale(tree)[1]
        self.files.setdefault(unit, []).append(name)
        if unit == "unknown":
            self._note("no units stated; pass --units um, or --voxel-size x,y,z for voxels", name)
        elif not (stated or self._units):
            self._note(
                "no units stated, so taken as voxels; pass --units um if that is wrong", name
            )
        elif unit == "voxel" and self._units == "um":
            self._note("in voxels by its header; pass --voxel-size x,y,z for micrometres", name)
        return tables

    def _note(self, note: str, name: str) -> None:
        self._notes.setdefault(note, []).append(name)


def _some(names: list[str]) -> str:
    return names[0] + (f" and {len(names) - 1:,} more" if len(names) > 1 else "")


def _warn(message: object) -> None:
    warnings.warn(str(message), NeuronWarning, stacklevel=4)
