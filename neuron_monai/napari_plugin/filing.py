"""Opening, saving, recovering and stepping through a folder, and teaching the model from it."""

import itertools
import shutil
from pathlib import Path

import numpy as np
from napari import Viewer
from napari.layers import Image, Layer
from qtpy.QtWidgets import QFileDialog, QMessageBox, QWidget

import neuron_monai as nm
from neuron_monai.errors import NeuronError
from neuron_monai.napari_plugin import images
from neuron_monai.napari_plugin.editing import Editing
from neuron_monai.napari_plugin.files import SWC
from neuron_monai.napari_plugin.session import Session, leading_indices
from neuron_monai.napari_plugin.worker import Worker
from neuron_monai.proofreading import Editor
from neuron_monai.proofreading.folders import Folder, corrected

_Answer = QMessageBox.StandardButton


class Filing:
    """Gives `editing` its sessions."""

    def __init__(self, viewer: Viewer, editing: Editing, window: QWidget) -> None:
        self._viewer, self._editing, self._window = viewer, editing, window
        self.folder, self.teacher = Folder(), Worker()
        self._untaught: str | Path | None = None
        self._kept_aside: dict[Path, str | Path] = {}

    def open_folder(self, folder: Folder, editor: Editor) -> None:
        """Show a folder's open case in a new image layer, in place of the one before."""
        old = self._editing.session
        self.close()
        if old and old.image in self._viewer.layers:
            self._viewer.layers.remove(old.image)
        if not isinstance(editor.stack.data, np.ndarray) or len(editor.stack.data) == 1:
            # The 3D view of a stack that is not in memory would have to read all of it first.
            self._viewer.dims.ndisplay = 2
        self._begin(folder, editor, None)
        self._viewer.reset_view()

    def open_image(self, image: Image, swc: Path | None = None) -> None:
        """Work on a layer that is open: with a given trace, or else the one beside its file."""
        leading = leading_indices(self._viewer, image)
        stack, old = images.stack_of(image, leading), self.folder
        folder = Folder(stack.path, swc, old.model, channel=stack.selection.get("channel"))
        if (session := self._editing.session) and session.image is image:
            folder.parts, folder.voxel_size = old.parts, old.voxel_size
            folder.diameter = old.diameter
        editor = folder.editor(stack) if folder.case else Editor(stack, swc, model=folder.model)
        self.close()
        self._begin(folder, editor, image, leading)

    def adopt(self, session: Session, layer: Layer) -> None:
        """Edit the SWC that was opened as a layer, unless a trace is being edited already."""
        path = layer.metadata.pop(SWC)
        opened = session.editor.target.path == path.absolute() and not session.editor.modified
        if opened or not len(session.editor.tree):
            self.open_image(session.image, path)
            self._viewer.layers.remove(layer)
        else:
            self._editing.said.emit(f"{path.name} is shown to compare. Open SWC edits it instead.")

    def close(self) -> None:
        """End the session. Edits that are not saved stay aside, and are offered again."""
        self._editing.worker.cancel()
        session = self._editing.session
        self._editing.open(None)
        if session:
            session.overlay.close()

    def unsaved(self) -> list[str | Path]:
        """The stacks that were left with edits that are not saved."""
        return [name for file, name in self._kept_aside.items() if file.exists()]

    def choose_swc(self) -> None:
        """Ask for a trace of the open image."""
        editor, session = self._editing.editor, self._editing.session
        start = str(editor.target.path or "")
        name, _ = QFileDialog.getOpenFileName(self._window, "Open", start, "SWC (*.swc *.eswc)")
        if name and session and self._may_leave():
            self.open_image(session.image, Path(name))

    def save(self) -> bool:
        """Save to the trace's own file. Returns whether it was saved."""
        editor = self._editing.editor
        if editor.target.path is None:
            return self.save_as()
        path = editor.target.path.with_suffix(".swc")
        if path.exists() and not editor.target.owns(path):
            question = f"{path.name} holds a trace that was not opened here, or has changed since."
            if self._ask(f"{question} Replace it?", _Answer.Yes | _Answer.No) != _Answer.Yes:
                return self.save_as()
        return self._save_to(path)

    def save_as(self) -> bool:
        """Ask for a file, and save there."""
        start = str(self._editing.editor.target.path or "trace.swc")
        name, _ = QFileDialog.getSaveFileName(self._window, "Save", start, "SWC (*.swc)")
        if name and not name.lower().endswith(".swc") and Path(name := f"{name}.swc").exists():
            raise NeuronError(f"{name}: already exists; choose it by its full name to replace it")
        return bool(name) and self._save_to(Path(name))

    def step(self, by: int) -> None:
        """Open the next stack of the folder, or for -1 the one before."""
        folder, index = self.folder, self.folder.index
        if not 0 <= index + by < len(folder.cases):
            raise NeuronError(f"there is no stack {'after' if by > 0 else 'before'} this one")
        if not self._may_leave():
            return
        faults = []
        for folder.index in range(index + by, len(folder.cases) if by > 0 else -1, by):  # noqa: B020
            try:
                editor = folder.editor()
            except NeuronError as error:
                faults.append(f"passed over {error}")
            else:
                self.open_folder(folder, editor)
                break
        else:
            folder.index = index
        if faults:
            raise NeuronError("\n".join(faults))

    def recover(self, wanted: bool) -> None:
        """Take over the edits that are on offer, or throw them away."""
        session = self._editing.session
        if not session or self._editing.worker.busy or (unsaved := session.unsaved) is None:
            raise NeuronError("no unsaved edits are on offer")
        if wanted:
            session.autosave.recover(unsaved)
        else:
            unsaved.path.unlink(missing_ok=True)
            session.unsaved = session.autosave.offer()
        self._editing.done("Recovered; not saved yet." if wanted else "Discarded.")

    def teach(self) -> None:
        """Fine-tune on the folder's corrected traces, and go on with the model that results."""
        if self.teacher.busy:
            raise NeuronError("the model is being taught already")
        if not self._may_leave():
            return
        folder, teacher, items = self.folder, self.teacher, corrected(self.folder.cases)
        destination = _free_name(Path(items[0]["label"]).parent)
        # Each lesson holds all corrections, so it starts from the model that has seen none.
        start = self._untaught = self._untaught or folder.model

        def on_epoch(number: int, metrics: dict[str, float]) -> None:
            teacher.check()
            teacher.said.emit(f"Epoch {number}: {_listed(metrics)}")

        def work() -> None:
            try:
                with teacher.relaying_prints():
                    found = nm.finetune(items, destination, model=start, on_epoch=on_epoch)
            finally:
                shutil.rmtree(f"{destination}.partial", ignore_errors=True)
            teacher.said.emit(f"Result: {_listed(found)}")

        def adopt() -> None:
            self.folder.model = destination
            if self._editing.session:
                self._editing.session.editor.use_model(destination)
            teacher.said.emit(f"Wrote {destination}. Trace and Connect now use it.")

        teacher.said.emit(f"Teaching from {len(items)} corrected trace(s). You can go on editing.")
        teacher.start(work, adopt)

    def stop_teaching(self) -> None:
        """Ask first, since the key that cancels is easily pressed once too often."""
        if self._ask("Stop teaching the model?", _Answer.Yes | _Answer.No) == _Answer.Yes:
            self.teacher.cancel()
            self.teacher.said.emit("Stopping after this epoch.")

    def _begin(
        self, folder: Folder, editor: Editor, image: Image | None, leading: tuple[int, ...] = ()
    ) -> None:
        self.folder = folder
        self._editing.open(session := Session(self._viewer, editor, image, leading))
        self._kept_aside[session.autosave.path] = editor.stack.path or session.image.name
        hint = "Click the trace to select it." if len(editor.tree) else "Press Trace, or Connect."
        self._editing.said.emit(hint)

    def _save_to(self, path: Path) -> bool:
        path = self._editing.editor.save(path, overwrite=True)
        if case := self.folder.case:
            self.folder.cases[self.folder.index] = case._replace(swc=path)
        self._editing.changed.emit()
        self._editing.said.emit(f"Saved {path.name}.")
        return True

    def _may_leave(self) -> bool:
        if self._editing.session is None or not self._editing.editor.modified:
            return True
        question = "Save this trace first? If not, its edits are offered when it is next opened."
        answer = self._ask(question, _Answer.Yes | _Answer.No | _Answer.Cancel)
        return self.save() if answer == _Answer.Yes else answer == _Answer.No

    def _ask(self, question: str, answers: QMessageBox.StandardButton) -> int:
        return QMessageBox.question(self._window, "neuron-monai", question, answers)


def _free_name(folder: Path) -> Path:
    names = (folder / f"model_{number}" for number in itertools.count(1))
    return next(n for n in names if not (n.exists() or Path(f"{n}.partial").exists()))


def _listed(metrics: dict[str, float]) -> str:
    return ", ".join(
        f"{name} {value:.3f}" if isinstance(value, float) else f"{name} {value}"
        for name, value in metrics.items()
    )
