"""Which SWC file belongs to which stack, and where its report goes."""

import warnings
from pathlib import Path
from typing import NamedTuple

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.io import list_stacks, stem, unique_stems
from neuron_monai.io.description import TREE_SUFFIXES
from neuron_monai.io.files import visible


class Case(NamedTuple):
    """The inputs of one report, and its `page`."""

    stack: Path
    swc: Path
    reference: Path | None
    page: Path


def pair(
    stacks: Path, swcs: Path, references: Path | None = None, output: Path | None = None
) -> tuple[list[Case], Path | None]:
    """The reports to write, and the place of their index if `swcs` is a folder.

    Args:
        stacks, swcs, references: files, or folders whose files are matched by stem.
        output: a folder, or for one SWC file an .html file; by default beside the SWC files.
    """
    names_page = output is not None and output.suffix.lower() in (".html", ".htm")
    if not swcs.is_dir():
        page = output if output and names_page else (output or swcs.parent) / f"{stem(swcs)}.html"
        return [Case(stacks, swcs, _reference(references, stem(stacks)), page)], None
    if names_page:
        raise NeuronError(f"{output}: a folder of SWC files gives several pages; name a folder")
    found = list_stacks(stacks) if stacks.is_dir() else [stacks]
    if len(found) > 1 and references and not references.is_dir():
        raise NeuronError(f"{references}: several stacks need a folder of references")
    named, trees = dict(zip(unique_stems(found), found, strict=True)), _trees(swcs)
    folder = output or swcs
    cases = [
        Case(stack, trees[name], _reference(references, name), folder / f"{name}.html")
        for name, stack in named.items()
        if name in trees
    ]
    if not cases:
        raise NeuronError(f"{swcs}: no SWC file is named like a stack in {stacks}; check both")
    for name in sorted(named.keys() - trees.keys()):
        _warn(f"{named[name]}: left out, as there is no {name}.swc in {swcs}")
    index = "index"
    while index in map(str.casefold, named):
        index += "_"
    return cases, folder / f"{index}.html"


def _trees(folder: Path) -> dict[str, Path]:
    return {stem(path): path for path in visible(folder) if path.suffix.lower() in TREE_SUFFIXES}


def _reference(references: Path | None, name: str) -> Path | None:
    if references is None or not references.is_dir():
        return references
    found = _trees(references).get(name)
    if found is None:
        _warn(f"{references}: holds no {name}.swc, so that report has no reference")
    return found


def _warn(message: str) -> None:
    warnings.warn(message, NeuronWarning, stacklevel=3)
