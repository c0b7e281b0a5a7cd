"""The dock widget: a button and a key for each action, and what the user needs to read."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import napari
from napari.layers import Image
from qtpy.QtCore import QCoreApplication, QEvent, Qt, QTimer
from qtpy.QtWidgets import (
    QComboBox,
    QGridLayout,
    QLabel,
    QPlainTextEdit,
    QProgressBar,
    QPushButton,
    QScrollArea,
    QSlider,
    QVBoxLayout,
    QWidget,
)

from neuron_monai.errors import NeuronError
from neuron_monai.morphology.tree import FIBRE_TYPES
from neuron_monai.napari_plugin import texts
from neuron_monai.napari_plugin.cable import COLOURINGS
from neuron_monai.napari_plugin.editing import Editing
from neuron_monai.napari_plugin.files import SWC
from neuron_monai.napari_plugin.filing import Filing
from neuron_monai.proofreading import Editor

_SLIDER_STEPS = 20
#: A press that moves farther than this many pixels is a drag, which turns or moves the view.
_CLICK = 4


class ProofreadingWidget(QScrollArea):
    """Trace and correct the neurons of any image layer.

    Attributes:
        buttons: by their names, such as "Connect".
    """

    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        self.viewer, self.editing = napari_viewer, Editing()
        self.filing = Filing(self.viewer, self.editing, self)
        self.buttons: dict[str, QPushButton] = {}
        self._keys: dict[str, Callable[..., None]] = {}
        self._images: list[Image] = []
        self._closed = False
        self._lay_out()
        self._wire()
        self._layers_changed()

    def _lay_out(self) -> None:
        editing, filing, do = self.editing, self.filing, self.editing.apply
        self.chooser, self.progress, self.log = QComboBox(), QProgressBar(), QPlainTextEdit()
        self.title, self.offer, self.message, self.measures = (_label() for _ in range(4))
        self.slider, self._level = QSlider(Qt.Orientation.Horizontal), QLabel()
        self.slider.setRange(0, _SLIDER_STEPS)
        self.slider.setValue(_SLIDER_STEPS // 2)
        self.slider.setTracking(False)
        self.log.setReadOnly(True)
        self.log.hide()
        self.message.setMinimumHeight(4 * self.fontMetrics().lineSpacing())
        self.measures.setMinimumHeight(2 * self.fontMetrics().lineSpacing())
        self.setWidget(body := QWidget())
        self.setWidgetResizable(True)
        self.setMinimumWidth(370)
        self._column = QVBoxLayout(body)
        self._column.setSpacing(3)
        self._add(self.chooser, self.title, self.offer)
        self._row(
            ("Recover", "E", partial(filing.recover, True)),
            ("Discard", "Shift-E", partial(filing.recover, False)),
        )
        self._row(("Trace", "T", self._trace), ("Cancel", "Escape", self._cancel))
        self._add(self._level, self.slider, self.progress)
        self._key("[", lambda: self.slider.setValue(self.slider.value() - 1))
        self._key("]", lambda: self.slider.setValue(self.slider.value() + 1))
        self._row(
            ("Connect", "C", partial(editing.use, "connect")),
            ("Join", "J", partial(editing.use, "join")),
            ("Cut", "X", partial(do, Editor.cut, "Cut.")),
            ("Keep only this", "K", partial(do, Editor.keep_only, "Kept this neuron.")),
            ("Delete branch", "D", partial(do, Editor.delete_branch, "Deleted the branch.")),
            ("Delete tree", "Shift-D", partial(do, Editor.delete_tree, "Deleted the tree.")),
            ("Set root", "R", partial(do, Editor.set_root, "Moved the root.")),
            ("Set soma", "Shift-R", partial(do, Editor.set_soma, "Set the soma.")),
            *(
                (name.capitalize(), str(code), partial(self._set_type, name))
                for name, code in FIBRE_TYPES.items()
            ),
            ("Undo", "Control-Z", editing.undo),
            ("Redo", "Control-Shift-Z", editing.redo),
            heading="Edit: click to select, Shift+click to connect",
        )
        self._row(
            ("Next place", "N", editing.next_place),
            ("Colour", "L", self._next_colouring),
            ("Accept", "A", editing.accept),
            ("Take alternative", "F", editing.take_alternative),
            heading="Review",
        )
        self._add(self.message, self.measures)
        self._row(
            ("Save", "S", filing.save),
            ("Save as", "Shift-S", filing.save_as),
            ("Previous stack", "PageUp", partial(filing.step, -1)),
            ("Next stack", "PageDown", partial(filing.step, 1)),
            ("Open SWC", "O", filing.choose_swc),
            ("Teach model", "Shift-T", filing.teach),
            heading="Files",
        )
        self._add(self.log)
        self._column.addStretch()
        for name in ("Connect", "Join"):
            self.buttons[name].setCheckable(True)

    def _add(self, *widgets: QWidget) -> None:
        for widget in widgets:
            # The keys are the canvas's, so nothing here may take them.
            widget.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            self._column.addWidget(widget)

    def _row(self, *actions: tuple[str, str, Callable[[], Any]], heading: str = "") -> None:
        if heading:
            self._column.addSpacing(6)
            self._add(QLabel(f"<b>{heading}</b>"))
        self._column.addLayout(grid := QGridLayout())
        for number, (name, key, action) in enumerate(actions):
            button = self.buttons[name] = QPushButton(f"{name}  ({texts.key_name(key)})")
            button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            button.clicked.connect(self._key(key, action))
            grid.addWidget(button, *divmod(number, 2))
            grid.setColumnStretch(number % 2, 1)

    def _key(self, key: str, action: Callable[[], Any]) -> Callable[..., None]:
        self._keys[key] = lambda *_: self.attempt(action)
        return self._keys[key]

    def _wire(self) -> None:
        editing, teacher = self.editing, self.filing.teacher
        self._measuring, self._sorting = _timer(self._measure, 150), _timer(self._sort_layers, 0)
        editing.changed.connect(self._refresh)
        editing.said.connect(self._say)
        editing.worker.said.connect(self._say)
        editing.worker.progressed.connect(self._show_progress)
        teacher.said.connect(self._log)
        teacher.failed.connect(self._log)
        for worker in (editing.worker, teacher):
            worker.failed.connect(self._complain)
            worker.changed.connect(self._refresh)
        self.slider.valueChanged.connect(self._sensitivity_changed)
        self.slider.sliderMoved.connect(self._show_level)
        self.chooser.activated.connect(self._choose)
        self.viewer.mouse_drag_callbacks.append(self._on_press)
        self.viewer.layers.events.inserted.connect(self._layers_changed)
        self.viewer.layers.events.removed.connect(self._layers_changed)
        if application := QCoreApplication.instance():
            application.aboutToQuit.connect(self._stop_work)
        self._bind(self.viewer)
        self._refresh()

    def attempt(self, action: Callable[[], Any]) -> None:
        """Do something for the user, and tell them if it cannot be done."""
        try:
            if not self._closed:
                action()
        except (NeuronError, OSError) as error:
            self._complain(str(error))

    def event(self, event: QEvent) -> bool:
        # napari closes a dock by taking its widget out.
        taken_out = event.type() == QEvent.Type.ParentChange and self.parent() is None
        if (taken_out or event.type() == QEvent.Type.Close) and not self._closed:
            self._closed = True
            self._stop_work()
            self.viewer.mouse_drag_callbacks.remove(self._on_press)
            self.viewer.layers.events.disconnect(self)
            self.filing.close()
            for owner in (self.viewer, *self.viewer.layers):
                for key in [k for k, bound in owner.keymap.items() if bound in self._keys.values()]:
                    del owner.keymap[key]
        return super().event(event)

    def _bind(self, *owners: Any) -> None:
        for owner in owners:
            for key, action in self._keys.items():
                owner.bind_key(key, action, overwrite=True)

    def _on_press(self, viewer: Any, event: Any) -> Iterator[None]:
        start, active = event.pos, viewer.layers.selection.active
        # Another layer's tool, such as a brush, has the first claim on the mouse.
        wanted = event.button == 1 and (active is None or active.mode == "pan_zoom")
        yield
        while event.type == "mouse_move":
            wanted &= abs(event.pos - start).max() <= _CLICK
            yield
        if wanted:
            self.attempt(partial(self.editing.click, event))

    def _layers_changed(self) -> None:
        # Layers cannot be added or taken away while napari is telling of another.
        self._sorting.start()

    def _sort_layers(self) -> None:
        """Follow the image layers, and take over an SWC that the user has opened."""
        layers, session = self.viewer.layers, self.editing.session
        known, self._images = self._images, [layer for layer in layers if isinstance(layer, Image)]
        if session and session.image not in self._images:
            self.attempt(self.filing.close)
            session = None
        new = [image for image in self._images if image not in known]
        if session is None and new:
            image = layers.selection.active if layers.selection.active in new else new[-1]
            self.attempt(partial(self.filing.open_image, image))
        opened = [layer for layer in layers if SWC in layer.metadata]
        if opened and (session := self.editing.session):
            self.attempt(partial(self.filing.adopt, session, opened[-1]))
        self.chooser.clear()
        self.chooser.addItems([image.name for image in self._images])
        self._refresh()

    def _choose(self, index: int) -> None:
        self.attempt(partial(self.filing.open_image, self._images[index]))
        self._refresh()

    def _trace(self) -> None:
        self.editing.trace(self.slider.value() / _SLIDER_STEPS)

    def _sensitivity_changed(self, value: int) -> None:
        self._show_level(value)
        if self.editing.session and self.editing.session.editor.traced:
            self.attempt(self._trace)

    def _cancel(self) -> None:
        if self.editing.worker.busy:
            self.editing.worker.cancel()
        elif self.editing.tool != "select":
            self.editing.use("select")
        elif self.filing.teacher.busy:
            self.filing.stop_teaching()

    def _stop_work(self) -> None:
        self.editing.worker.cancel()
        self.filing.teacher.cancel()

    def _set_type(self, name: str) -> None:
        self.editing.colouring = "type"
        self.editing.apply(Editor.set_type, f"Typed as {name}.", name)

    def _next_colouring(self) -> None:
        turn = COLOURINGS.index(self.editing.colouring) + 1
        self.editing.colouring = COLOURINGS[turn % len(COLOURINGS)]
        self.editing.redraw()

    def _refresh(self) -> None:
        editing, session = self.editing, self.editing.session
        self.title.setText(texts.title(session, self.filing.folder))
        self.offer.setText(texts.offer(session.unsaved) if session and session.unsaved else "")
        for part in (self.offer, self.buttons["Recover"], self.buttons["Discard"]):
            part.setVisible(bool(self.offer.text()))
        for tool in ("Connect", "Join"):
            self.buttons[tool].setChecked(editing.tool == tool.lower())
        self.buttons["Colour"].setText(f"Colour: {editing.colouring}  (L)")
        self.slider.setEnabled(not editing.worker.busy)
        self.progress.setRange(0, 0 if editing.worker.busy else 100)
        self.progress.reset()
        shown = session.image if session else None
        self.chooser.setCurrentIndex(self._images.index(shown) if shown in self._images else -1)
        if session:
            self._bind(session.image, session.overlay.trace, session.overlay.marks)
            if session.editor.traced and not editing.worker.busy:
                self.slider.blockSignals(True)
                level = float(session.editor.tree.header.get("sensitivity", 0.5))
                self.slider.setValue(round(level * _SLIDER_STEPS))
                self.slider.blockSignals(False)
        self._show_level(self.slider.value())
        self._measuring.start()

    def _measure(self) -> None:
        session = self.editing.session
        self.measures.setText(
            texts.measures(session.editor, self.editing.selected) if session else ""
        )

    def _show_level(self, value: int) -> None:
        self._level.setText(f"Sensitivity {value / _SLIDER_STEPS:.2f}  ( [ and ] )")

    def _show_progress(self, share: float) -> None:
        self.progress.setRange(0, 100)
        self.progress.setValue(round(100 * share))

    def _say(self, text: str) -> None:
        self.message.setStyleSheet("")
        self.message.setText(text)

    def _complain(self, text: str) -> None:
        self.message.setStyleSheet("color: #e5533d")
        self.message.setText(text)

    def _log(self, line: str) -> None:
        self.log.show()
        self.log.appendPlainText(line)


def _label() -> QLabel:
    """A label that wraps, and shows a file's name as text whatever it holds."""
    label = QLabel()
    label.setWordWrap(True)
    label.setTextFormat(Qt.TextFormat.PlainText)
    return label


def _timer(action: Callable[[], None], milliseconds: int) -> QTimer:
    timer = QTimer()
    timer.setSingleShot(True)
    timer.setInterval(milliseconds)
    timer.timeout.connect(action)
    return timer
