"""The tables of measures as CSV that a spreadsheet opens as it was meant."""

import csv
import io
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.morphology import Tree
from neuron_monai.morphology.measures import SHOLL_STEP, Columns, Morphometry

TABLES = ("cells", "branches", "sholl")
#: Without this mark Excel reads a CSV file in the computer's own code page.
BYTE_ORDER_MARK = "\ufeff"
_MOST_PLOTTED = 400


def tables_of(
    tree: Tree, path: Path | None, names: tuple[str, ...] = TABLES, sholl_step: float = SHOLL_STEP
) -> dict[str, Columns]:
    """The named tables of a forest, each led by the name of its file and of that file's folder."""
    measured = Morphometry(tree, sholl_step)
    file, folder = (path.name, Path(os.path.abspath(path)).parent.name) if path else ("", "")
    tables = {name: getattr(measured, name)() for name in names}
    return {
        name: {"file": [file] * len(table["tree"]), "folder": [folder] * len(table["tree"])} | table
        for name, table in tables.items()
    }


def sholl_profile(sholl: Columns, number: int) -> tuple[list[float], list[int]]:
    """The radii and crossings of one tree to plot: every so many, if there are very many."""
    start, stop = np.searchsorted(sholl["tree"], (number, number + 1))
    rows = slice(start, stop, (stop - start) // _MOST_PLOTTED + 1)
    return sholl["radius"][rows].tolist(), sholl["crossings"][rows].tolist()


@cache
def csv_header(table: str) -> str:
    """The start of a table's file: the mark of its encoding, and its columns' names."""
    return BYTE_ORDER_MARK + ",".join(tables_of(Tree.empty(), None)[table]) + "\r\n"


def csv_rows(columns: Columns) -> str:
    """The lines of a table. A measure that is absent leaves its cell empty."""
    text = io.StringIO()
    csv.writer(text).writerows(zip(*map(_cells, columns.values()), strict=True))
    return text.getvalue()


def _cells(column: Any) -> Iterator[Any]:
    values = np.asarray(column)
    if values.dtype.kind == "f":
        return ("" if value != value else f"{value:.8g}" for value in (values + 0.0).tolist())
    if values.dtype.kind == "U":
        safe = {text: _as_text(text) for text in set(column)}
        return map(safe.get, column)
    return iter(values.tolist())


def _as_text(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe leads it."""
    text = text.encode("utf-8", "replace").decode()
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
