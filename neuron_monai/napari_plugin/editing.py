"""What clicks and keys do to the open trace: selecting, editing and reviewing."""

from collections.abc import Callable
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Signal

from neuron_monai.errors import NeuronError
from neuron_monai.napari_plugin.session import Session
from neuron_monai.napari_plugin.worker import Worker
from neuron_monai.proofreading import Editor, Place

_ALTERNATIVES = {
    "delete": "delete the red cable",
    "cut": "take out the red link",
    "connect": "connect along the red dashes",
    "rejoin": "join the branch at the red dashes instead",
}


class Editing(QObject):
    """The selection, the tool and the review of one session at a time.

    Attributes:
        tool: "select", or "connect" or "join", which take two clicks.
        selected: the x, y, z that the next edit applies to.
        place: the doubtful place under review.
    """

    said = Signal(str)
    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.worker = Worker()
        self.colouring, self.tool = "tree", "select"
        self.open(None)

    def open(self, session: Session | None) -> None:
        """Turn to another session, or to none."""
        self.session = session
        self.selected: np.ndarray | None = None
        self.place: Place | None = None
        self._first_click: np.ndarray | None = None
        self._seen: set[tuple[str, tuple[float, ...]]] = set()
        self.redraw()

    @property
    def editor(self) -> Editor:
        """The open editor, if it is free."""
        if self.session is None:
            raise NeuronError("no image is open; open a stack first")
        if self.worker.busy:
            raise NeuronError("still at work; wait, or cancel with Escape")
        return self.session.editor

    def redraw(self) -> None:
        """Show the tree and the marks as they stand."""
        if self.session is not None:
            self.session.overlay.draw(self.colouring, self.place)
            self.session.overlay.mark(self.selected)
        self.changed.emit()

    def done(self, message: str) -> None:
        """Show the result of an edit."""
        self.place = self._first_click = None
        self.redraw()
        self.said.emit(message)

    def use(self, tool: str) -> None:
        """Take up a tool, or put it down if it is in hand."""
        self.tool, self._first_click = "select" if tool == self.tool else tool, None
        self.changed.emit()
        two = self.tool != "select"
        self.said.emit(f"Click two places to {tool}." if two else "Click the trace to select it.")

    def click(self, event: Any) -> None:
        """Select a place, or end a path there. Shift goes on from the selected place."""
        if self.session is None:
            return
        editor, onward = self.editor, "Shift" in event.modifiers and self.selected is not None
        tool = "connect" if onward and self.tool == "select" else self.tool
        start = self.selected if onward else self._first_click
        end = self.selected = self.session.overlay.clicked(event, tool != "connect")
        self._first_click = end if tool != "select" and start is None else None
        self.session.overlay.mark(end)
        self.changed.emit()
        if tool == "select" or end is None:
            return
        if start is None:
            self.said.emit("Now click the other end.")
        elif tool == "join":
            editor.join(start, end)
            self.done("Joined.")
        else:
            self._in_worker(lambda: editor.connect(start, end, self.worker.report), "Connected.")

    def apply(self, edit: Callable[..., None], message: str, *arguments: Any) -> None:
        """Make an edit, a method of `Editor`, at the selected place."""
        editor = self.editor
        if self.selected is None:
            raise NeuronError("nothing is selected; click the trace first")
        edit(editor, self.selected, *arguments)
        # Were the selection to stay, pressing the key again would delete the cable next to it.
        if edit in (Editor.delete_branch, Editor.delete_tree):
            self.selected = None
        self.done(message)

    def trace(self, sensitivity: float) -> None:
        """Trace the stack, and keep the edits."""
        editor = self.editor
        message = f"Traced at sensitivity {sensitivity:g}."
        if len(editor.tree) and not editor.traced:
            message += " Undo brings back the trace that this replaced."
        self._in_worker(lambda: editor.trace(sensitivity, self.worker.report), message)

    def undo(self) -> None:
        """Take back the last edit."""
        self.done("Undone." if self.editor.undo() else "Nothing to undo.")

    def redo(self) -> None:
        """Make it again."""
        self.done("Redone." if self.editor.redo() else "Nothing to redo.")

    def next_place(self) -> None:
        """Go to the gravest place not yet seen; after the last, to those that were passed over."""
        editor = self.editor
        places = editor.places
        if all((place.kind, place.xyz) in self._seen for place in places):
            self._seen.clear()
        if not places or self.session is None:
            unknown = editor.tree.confidence is None and len(editor.tree)
            return self.done(
                "This trace has no confidence to review by; only the default tracer gives one."
                if unknown
                else "No doubtful place is left."
            )
        place = next(place for place in places if (place.kind, place.xyz) not in self._seen)
        self._seen.add((place.kind, place.xyz))
        self.place, self.selected = place, np.array(place.xyz)
        self.session.overlay.centre(place.xyz)
        self.redraw()
        return self.said.emit(
            f"{place.kind}, {places.index(place) + 1} of {len(places)}: {place.reason}. "
            f"{place.length:,.0f} voxels of cable are at stake. "
            f"The alternative is to {_ALTERNATIVES[place.action]}."
        )

    def accept(self) -> None:
        """Keep the trace as it is at the place under review, and go on."""
        self.editor.accept(self._under_review())
        self.next_place()

    def take_alternative(self) -> None:
        """Do what the place under review proposes, and go on."""
        editor, place = self.editor, self._under_review()
        self.worker.start(
            lambda: editor.take_alternative(place, self.worker.report), self.next_place
        )

    def _under_review(self) -> Place:
        if self.place is None:
            raise NeuronError("no place is under review; go to the next place first")
        return self.place

    def _in_worker(self, work: Callable[[], None], message: str) -> None:
        self.said.emit("Working…")
        self.worker.start(work, lambda: self.done(message))
