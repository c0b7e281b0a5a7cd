"""Which SWC file belongs to which stack, and where its report goes."""

import os
import warnings
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

from neuron_monai.batch.editing import SPLIT_FROM
from neuron_monai.batch.inputs import batch_inputs
from neuron_monai.batch.tree_files import trees_in
from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.io import list_stacks, stem, unique_stems
from neuron_monai.io.stacks.reading import ALL, list_parts
from neuron_monai.io.stacks.source import FIRST, Part

_FORMATS = ("html", "svg", "pdf", "png")
_NOT_WRITTEN = (".jpg", ".jpeg", ".tif", ".tiff", ".eps", ".gif", ".swc", ".csv")
_MOST_COMMENTS = 1000


class Case(NamedTuple):
    """The inputs of one report, the `part` of the file that it shows, and its `page` or figure."""

    stack: Path
    swc: Path
    reference: Path | None
    page: Path
    part: Part = FIRST


def pair(
    stacks: Path,
    swcs: Path,
    references: Path | None = None,
    output: Path | None = None,
    format: str | None = None,
) -> tuple[list[Case], Path | None]:
    """The reports to write, and the place of their index if they are the pages of a folder.

    Args:
        stacks, swcs, references: files, or folders whose files are matched by stem. A trace that
            is named like no stack goes with the one that its header names.
        output: a folder, or for one SWC file a page or a figure; by default beside the SWC files.
        format: "html", or "svg", "pdf" or "png" for figures.
    """
    ending, names_file = _ending(output, format)
    if not swcs.is_dir():
        page = output if output and names_file else (output or swcs.parent) / (stem(swcs) + ending)
        return [Case(stacks, swcs, _reference(references, stem(stacks)), page)], None
    if names_file:
        raise NeuronError(f"{output}: a folder of SWC files gives several files; name a folder")
    found = list_stacks(stacks) if stacks.is_dir() else [stacks]
    if len(found) > 1 and references and not references.is_dir():
        raise NeuronError(f"{references}: several stacks need a folder of references")
    named, trees = dict(zip(unique_stems(found), found, strict=True)), _trees(swcs)
    by_source = {Path(os.path.abspath(stack)).name: stack for stack in found}
    folder = output or swcs
    cases = [
        Case(stack, swc, _reference(references, name), folder / (name + ending))
        for name, swc in trees.items()
        if (stack := named.get(name) or by_source.get(_source(swc)))
    ]
    if not cases:
        raise NeuronError(f"{swcs}: no SWC file is named like a stack in {stacks}; check both")
    paired = {case.stack for case in cases}
    for name, stack in named.items():
        if stack not in paired:
            _warn(f"{stack}: left out, as there is no {name}.swc in {swcs}")
    index = "index"
    while index in map(str.casefold, [*named, *trees]):
        index += "_"
    return cases, folder / f"{index}.html" if ending == ".html" else None


def with_parts(
    cases: list[Case], time: int | str | None, scene: int | str | None, interleaved: int | None
) -> list[Case]:
    """The cases for each part asked for. "all" is the one that a header names, or else each."""
    found = []
    for case in cases:
        header = _header(case.swc)
        asked = [
            None if choice == ALL and key in header else choice
            for key, choice in (("time", time), ("scene", scene))
        ]
        if ALL not in asked:
            found.append(case._replace(part=list_parts(None, asked[0], asked[1], interleaved)[0]))
            continue
        for item in batch_inputs([case.stack], asked[0], asked[1], interleaved):
            page = case.page.with_stem(case.page.stem + item.name.removeprefix(stem(item.path)))
            found.append(case._replace(stack=item.path, page=page, part=item.part))
    return found


def _ending(output: Path | None, format: str | None) -> tuple[str, bool]:
    """What follows a stem in a report's name, and whether `output` names the file itself."""
    suffix = "" if output is None or output.is_dir() else output.suffix.lower()
    named = {".htm": "html"}.get(suffix, suffix[1:])
    format = format.lower().lstrip(".") if format else named if named in _FORMATS else "html"
    if format not in _FORMATS or suffix in _NOT_WRITTEN:
        wrong = output if format in _FORMATS else format
        raise NeuronError(f"{wrong}: is no format of a report; choose from {', '.join(_FORMATS)}")
    if named in _FORMATS and named != format:
        raise NeuronError(f"{output}: its name does not suit --format {format}; give only one")
    # STEM.png is the quick picture that `trace` leaves.
    return ".html" if format == "html" else f"_figure.{format}", named in _FORMATS


def _trees(folder: Path) -> dict[str, Path]:
    return {stem(path): path for path in trees_in(folder)}


def _source(swc: Path) -> str:
    """The stack that a whole trace's header names, if it does."""
    header = _header(swc)
    return "" if SPLIT_FROM in header else header.get("source", "")


def _header(swc: Path) -> dict[str, str]:
    """The fields above a file's nodes, without reading those."""
    try:
        with swc.open(encoding="utf-8", errors="replace") as file:
            lines = list(takewhile(lambda line: line[0] == "#", islice(file, _MOST_COMMENTS)))
    except OSError:
        return {}
    return dict(line[1:].strip().partition(": ")[::2] for line in lines)


def _reference(references: Path | None, name: str) -> Path | None:
    if references is None or not references.is_dir():
        return references
    found = _trees(references).get(name)
    if found is None:
        _warn(f"{references}: holds no {name}.swc, so that report has no reference")
    return found


def _warn(message: str) -> None:
    warnings.warn(message, NeuronWarning, stacklevel=3)
