"""From the bytes of an SWC file to its comments and a table of seven columns."""

import codecs
import itertools
import math
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neuron_monai.errors import NeuronError, NeuronWarning

_NAMES = ("id", "type", "x", "y", "z", "radius", "parent")
_SYNONYMS = {
    **dict.fromkeys(["n", "index", "nodeid", "pointno"], "id"),
    **dict.fromkeys(["label", "structure"], "type"),
    **dict.fromkeys(["pid", "parentid"], "parent"),
    "r": "radius",
}
_WHOLE = [0, 1, 6]
_LARGEST = 2.0**53  # beyond this a float no longer tells two ids apart
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_BLANK = " \t,;\"'\ufeff\x1a\0\xa0\x0c"


@dataclass
class Table:
    """The (N, 7) numbers of an SWC file, the line that each row stood on, and its comments."""

    path: Path
    values: np.ndarray
    lines: np.ndarray
    comments: list[str]

    def error(self, row: int, cause: str) -> NeuronError:
        """The error for a bad node, which names its line."""
        return NeuronError(f"{self.path}: line {self.lines[row]}: {cause}")


def read_table(path: Path) -> Table:
    """Parse a file, refusing a node line that lacks a column or a number."""
    lines = _text(path).split("\n")
    is_node = np.array([line[:1].isdigit() for line in lines])
    comments, titles, columns = [], False, list(range(7))
    first = 0
    while first < len(lines) and not _is_node(lines[first]):
        if _is_title(lines[first]):
            titles, columns = True, _named_columns(lines[first]) or columns
        is_node[first] = False
        first += 1
    for i in np.flatnonzero(~is_node).tolist():
        bare = lines[i].strip(_BLANK)
        if bare.startswith("#"):
            comments.append(lines[i].partition("#")[2].strip())
        elif bare and i < first:
            comments.append(bare)
        elif bare:
            is_node[i] = True
    table = Table(path, np.empty((0, 7)), np.flatnonzero(is_node) + 1, comments)
    rows = list(itertools.compress(lines, is_node.tolist()))
    if rows:
        table.values = _parse_plain(rows, columns)
        if not len(table.values):
            table.values = _parse_any(table, rows, columns)
    elif titles and not any("parent" in comment.lower() for comment in table.comments):
        raise NeuronError(f"{path}: not an SWC file: no line reads {' '.join(_NAMES)}")
    elif not table.comments:
        raise NeuronError(f"{path}: the file is empty; copy or export it again")
    return table


def _text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise NeuronError(f"{path}: cannot be read ({error.strerror}); check the name") from error
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    start = raw[:200]
    if encoding == "utf-8-sig" and start.count(0) > len(start) / 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\0" in text.rstrip("\0"):
        raise NeuronError(f"{path}: not an SWC file: it holds binary data, not text")
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _is_node(line: str) -> bool:
    return line.strip(_BLANK)[:1] not in ("", "#") and not _is_title(line)


def _is_title(line: str) -> bool:
    """Whether a line above the first node is prose or column names, rather than a bad node."""
    text = line.partition("#")[0].strip(_BLANK)
    if not text:
        return False
    fields = re.split(r"[\s,;\"']+", text)
    numbers = [bool(_NUMBER.fullmatch(field)) for field in fields]
    return sum(numbers) < 5 and not (numbers[0] and 2 * sum(numbers) > len(numbers))


def _named_columns(title: str) -> list[int] | None:
    """Where each of the seven columns is, if this line names them all."""
    names = [re.sub(r"[^a-z]", "", name.lower()) for name in _fields(title, 0)]
    names = [_SYNONYMS.get(name, name) for name in names]
    return [names.index(name) for name in _NAMES] if set(_NAMES) <= set(names) else None


def _parse_plain(rows: list[str], columns: list[int]) -> np.ndarray:
    """The rows at C speed, if they are all sound and delimited alike; else no rows."""
    first = rows[0].partition("#")[0]
    delimiter = next((mark for mark in ";," if mark in first), None)
    # Splitting at any white space would slide the columns over an empty cell.
    if delimiter is None and len(first.strip().split("\t")) >= 7 and "\t\t" not in first:
        delimiter = "\t"
    try:
        values = np.loadtxt(rows, delimiter=delimiter, usecols=columns, ndmin=2)
    except ValueError:
        return np.empty((0, 7))
    whole = values[:, _WHOLE]
    sound = len(values) == len(rows) and (np.abs(values) < _LARGEST).all()
    return values if sound and (whole == np.rint(whole)).all() else np.empty((0, 7))


def _parse_any(table: Table, rows: list[str], columns: list[int]) -> np.ndarray:
    values = np.empty((len(rows), 7))
    width = len(_fields(rows[0], 0))
    for row, line in enumerate(rows):
        fields = _fields(line, width)
        if len(fields) <= max(columns):
            raise table.error(row, f"{len(fields)} columns, but a node needs {' '.join(_NAMES)}")
        fields = [fields[column] for column in columns]
        numbers = [_number(field) for field in fields]
        for column, number in enumerate(numbers):
            if math.isnan(number) and column != 5:
                cause = "is not a number"
            elif column in _WHOLE and not number.is_integer():
                cause = "is not a whole number"
            else:
                continue
            raise table.error(row, f"{_NAMES[column]} {fields[column][:30]!r} {cause}; correct it")
        values[row] = numbers
    unknown = np.isnan(values[:, 5])
    if unknown.any():
        values[unknown, 5] = 0
        cause = f"{unknown.sum()} radii, from this one on, are not numbers and are taken as 0"
        warnings.warn(str(table.error(int(unknown.argmax()), cause)), NeuronWarning, stacklevel=4)
    return values


def _fields(line: str, width: int) -> list[str]:
    """Split a line of a table that is `width` columns wide, or 0 if that is not yet known.

    Where something else divides the columns, a comma is a decimal mark.
    """
    line = line.partition("#")[0].replace('"', " ").strip(" \ufeff\x1a\0")
    if line.count(";") >= 6:
        return line.split(";")
    cells = line.split("\t")
    if len(cells) == width >= 7 and cells[0]:
        return cells
    words = line.split()
    if "," not in line or (len(words) >= 7 and not any("," in (w[0], w[-1]) for w in words[:6])):
        return words
    return re.split(r"\s*,\s*|\s+", line.strip())


def _number(field: str) -> float:
    field = field.strip().replace("\u2212", "-")
    number = float(field.replace(",", ".")) if _NUMBER.fullmatch(field) else math.nan
    return number if abs(number) < _LARGEST else math.nan
