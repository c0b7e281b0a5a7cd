"""The lines of text that the widget shows."""

import sys

import numpy as np

from neuron_monai.morphology.scale import UNIT_NAMES, to_scale
from neuron_monai.napari_plugin.session import Session
from neuron_monai.proofreading import Editor
from neuron_monai.proofreading.autosave import Unsaved
from neuron_monai.proofreading.folders import Folder

_KEYS = {
    "Control": "Cmd" if sys.platform == "darwin" else "Ctrl",
    "Escape": "Esc",
    "PageUp": "PgUp",
    "PageDown": "PgDn",
}


def key_name(key: str) -> str:
    """A key as a keyboard has it, from napari's name."""
    return "+".join(_KEYS.get(part, part) for part in key.split("-"))


def title(session: Session | None, folder: Folder) -> str:
    """Which file is being edited, whether it is saved, and where it is in its folder."""
    if session is None:
        return "Open a stack, or File > Open Sample > neuron-monai."
    path = session.editor.target.path
    parts = [path.name if path else "New trace"]
    if session.editor.modified:
        parts.append("not saved")
    if len(folder.cases) > 1:
        parts.append(f"stack {folder.index + 1} of {len(folder.cases)}")
    return ", ".join(parts)


def offer(unsaved: Unsaved) -> str:
    """What there is to recover."""
    to = f" to {unsaved.target.path.name}" if unsaved.target.path else ""
    return f"Edits{to} from {unsaved.time:%d %b %H:%M} were not saved."


def measures(editor: Editor, selected: np.ndarray | None) -> str:
    """The main measures of the selected neuron, or else the size of the whole trace."""
    if selected is None or editor.snap(selected) is None:
        whole = to_scale(editor.tree)
        count = len(whole.roots)
        return f"{count} tree{'s' * (count != 1)}, {whole.length:,.0f} {UNIT_NAMES[whole.units]}"
    found = editor.measures(selected)
    unit = UNIT_NAMES[found["units"]]
    return (
        f"Selected neuron: {found['length']:,.0f} {unit} of cable, "
        f"{found['branch_points']} branch points, {found['tips']} tips, "
        f"longest path {found['longest_path']:,.0f} {unit}, "
        f"Strahler number {found['strahler_number']}"
    )
