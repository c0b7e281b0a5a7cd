"""What is settled before a batch starts: its stacks, their names, and a place for the results."""

import os
from collections.abc import Iterable
from pathlib import Path

from neuron_monai.errors import NeuronError
from neuron_monai.io import list_stacks, unique_stems


def named_stacks(paths: Iterable[Path]) -> list[tuple[Path, str]]:
    """Each stack once, with a name for its outputs. A folder of stacks stands for all of them."""
    found: dict[str, Path] = {}
    for path in paths:
        try:
            inside = list_stacks(path) if path.is_dir() else []
        except (NeuronError, OSError):
            inside = []  # reading it will say what is wrong, and the batch will go on
        for stack in inside or [path]:
            found.setdefault(os.path.abspath(stack), stack)
    return list(zip(found.values(), unique_stems(found.values()), strict=True))


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise NeuronError(f"{nearest}: is a file, not a folder; choose another place for -o")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise NeuronError(f"{nearest}: cannot be written to; choose another place for -o")
