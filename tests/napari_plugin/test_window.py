"""The real window, driven with the mouse and the keyboard."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import neuron_monai as nm

pytest.importorskip("napari")
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QMessageBox

from neuron_monai.proofreading.folders import Folder

pytestmark = pytest.mark.filterwarnings("error::FutureWarning")
SPACING = (1.0, 0.5, 0.5)
SHIFT, CONTROL = Qt.KeyboardModifier.ShiftModifier, Qt.KeyboardModifier.ControlModifier
NONE = Qt.KeyboardModifier.NoModifier


def picture():
    """A fibre along x with a gap that no tracer bridges, and a branch. Neither is in mid-stack."""
    image = np.zeros((20, 90, 160))
    image[5, 30, 10:60] = image[5, 30, 110:150] = image[5, 30:75, 35] = 3000
    return (
        gaussian_filter(image, 1.4) + np.random.default_rng(0).normal(100, 3, image.shape)
    ).astype("u2")


class User:
    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot = viewer, qtbot
        self.dock, widget = viewer.window.add_plugin_dock_widget("neuron-monai")
        self.widget, self.canvas = widget, viewer.window._qt_viewer.canvas
        widget.filing.folder.model = "hessian"

    @property
    def editor(self):
        return self.widget.editing.session.editor

    def wait(self):
        self.qtbot.wait(5)
        busy = (self.widget.editing.worker, self.widget.filing.teacher)
        self.qtbot.waitUntil(lambda: not any(worker.busy for worker in busy), timeout=300_000)

    def pixel(self, xyz):
        image = self.widget.editing.session.image
        world = image.data_to_world([0, *xyz[::-1]][-image.ndim :])[-self.viewer.dims.ndisplay :]
        x, y, _, w = self.canvas.view.scene.node_transform(self.canvas.view.canvas.scene).map(
            world[::-1]
        )
        return QPoint(round(x / w), round(y / w))

    def click(self, xyz, modifier=NONE):
        self.qtbot.mouseClick(
            self.canvas.native, Qt.MouseButton.LeftButton, modifier, self.pixel(xyz)
        )
        self.wait()

    def press(self, key, modifier=NONE):
        self.qtbot.keyClick(self.canvas.native, getattr(Qt.Key, f"Key_{key}"), modifier)
        self.wait()

    def push(self, name):
        self.qtbot.mouseClick(self.widget.buttons[name], Qt.MouseButton.LeftButton)
        self.wait()

    def view(self, *paths):
        folder = Folder(*paths, model="hessian")
        self.widget.filing.open_folder(folder, folder.editor())
        self.wait()

    def sees_cable(self, xyz):
        """Whether the screen has a colour at a place, where the stack has only greys."""
        picture, at = self.viewer.screenshot(flash=False), self.pixel(xyz)
        x, y = (round(n * self.canvas.native.devicePixelRatio()) for n in (at.x(), at.y()))
        return np.ptp(picture[y - 3 : y + 4, x - 3 : x + 4, :3], axis=2).max() > 100

    def drawn_length(self):
        return np.linalg.norm(self.widget.editing.session.overlay.trace.data[:, 1], axis=1).sum()


@pytest.fixture
def user(shared_viewer, qtbot):
    user = User(shared_viewer, qtbot)
    yield user
    shared_viewer.window.remove_dock_widget(user.dock)
    shared_viewer.layers.clear()
    shared_viewer.dims.ndisplay = 2
    assert not shared_viewer.keymap


@pytest.fixture
def stack(tmp_path):
    nm.write_stack(tmp_path / "cell.tif", picture(), SPACING)
    return tmp_path / "cell.tif"


def test_open_trace_connect_delete_undo_and_save(user, stack):
    (image,) = user.viewer.open(stack, plugin="neuron-monai")
    user.wait()
    user.push("Trace")
    assert len(user.editor.tree.roots) == 2
    assert user.viewer.layers["cell trace"].scale.tolist() == image.scale.tolist() == [*SPACING]

    user.viewer.dims.set_current_step(0, 5)
    assert user.sees_cable((45, 30, 5)) and not user.sees_cable((85, 30, 5))
    user.press("C")
    user.click((55, 30, 5))
    user.click((115, 30, 5))
    assert len(user.editor.tree.roots) == 1
    in_gap = min(user.editor.tree.xyz, key=lambda xyz: abs(xyz[0] - 85))
    user.viewer.dims.set_current_step(0, round(in_gap[2]))
    assert user.sees_cable(in_gap)
    user.viewer.dims.set_current_step(0, 5)
    user.press("Escape")

    whole = user.editor.tree.length
    user.click((36, 60, 5))
    length = f"{user.editor.measures((36, 60, 5))['length']:.0f} µm of cable"
    user.qtbot.waitUntil(lambda: length in user.widget.measures.text(), timeout=30_000)
    user.press("D")
    assert user.drawn_length() == pytest.approx(whole - 44, abs=4)
    user.press("BracketRight")
    assert user.editor.tree.header["sensitivity"] == "0.55"
    assert user.drawn_length() == pytest.approx(whole - 44, abs=4)
    user.press("Z", CONTROL)
    user.press("Z", CONTROL)
    assert user.drawn_length() == pytest.approx(whole) and user.widget.slider.value() == 10

    assert "not saved" in user.widget.title.text()
    user.press("S")
    assert nm.read_swc(stack.with_suffix(".swc")).length == pytest.approx(whole, abs=0.01)
    assert "not saved" not in user.widget.title.text()


def test_in_3d_a_click_finds_the_fibre_under_it_and_a_drag_is_no_click(user, stack):
    user.view(stack)
    user.viewer.dims.ndisplay = 3
    user.viewer.scene.camera.angles = (25, 20, 10)
    user.wait()
    user.click((15, 30, 5))
    assert user.widget.editing.selected == pytest.approx([15, 30, 5], abs=1)
    user.click((35, 70, 5), SHIFT)
    assert user.editor.tree.length == pytest.approx(60, abs=4)
    assert user.editor.tree.xyz[:, 2] == pytest.approx(5, abs=0.6)
    assert user.sees_cable((35, 50, 5))

    canvas, left = user.canvas.native, Qt.MouseButton.LeftButton
    user.qtbot.mousePress(canvas, left, NONE, user.pixel((20, 30, 5)))
    user.qtbot.wait(50)
    user.qtbot.mouseMove(canvas, end := user.pixel((50, 30, 5)))
    user.qtbot.mouseRelease(canvas, left, NONE, end)
    assert user.widget.editing.selected == pytest.approx([35, 70, 5], abs=1)


def test_review_a_crash_and_the_next_stack(user, stack, monkeypatch):
    xyz = [(10, 30, 5), (35, 30, 5), (59, 30, 5), (35, 60, 5), (35, 10, 15)]
    tree = replace(nm.Tree.build(xyz, [-1, 0, 1, 1, 1]), confidence=np.array([1, 1, 1, 0.5, 0.7]))
    nm.write_swc(tree, stack.with_suffix(".swc"))
    stack.with_name("damaged.tif").write_bytes(b"II*\0")
    nm.write_stack(stack.with_name("last.tif"), picture())
    user.view(stack)
    user.press("N")
    assert user.viewer.scene.camera.center[1:] == pytest.approx((30, 17.5))
    user.press("A")
    assert user.viewer.dims.point[0] == 15
    user.press("F")
    assert user.editor.tree.length == 79 and "No doubtful place" in user.widget.message.text()

    monkeypatch.setattr(QMessageBox, "question", lambda *_: QMessageBox.StandardButton.No)
    user.press("PageDown")
    assert "damaged.tif" in user.widget.message.text()
    assert [layer.name for layer in user.viewer.layers] == ["last", "last marks", "last trace"]
    assert user.viewer.dims.thickness[0] == 7
    assert user.viewer.layers["last"].projection_mode == "none"
    user.press("PageUp")
    assert user.editor.tree.length > 79 and user.widget.offer.isVisible()
    user.push("Recover")
    assert user.drawn_length() == pytest.approx(79) and not user.widget.offer.isVisible()


def test_cancel_stops_a_trace_while_the_window_stays_alive(user, stack, monkeypatch):
    user.view(stack)
    go, trace = threading.Event(), nm.Editor.trace
    monkeypatch.setattr(nm.Editor, "trace", lambda *given: go.wait(60) and trace(*given))
    user.widget.buttons["Trace"].click()
    user.widget.buttons["Undo"].click()
    assert "still at work" in user.widget.message.text()
    user.widget.buttons["Cancel"].click()
    go.set()
    user.wait()
    assert user.widget.message.text() == "Cancelled." and not len(user.editor.tree)


def test_teach_takes_saved_traces_from_their_own_folder(user, stack, monkeypatch):
    def finetune(items, destination, on_epoch, **options):
        calls.append((items, threading.current_thread() is threading.main_thread()))
        print("held out: 0.81 before, 0.90 after")
        return {"tree_f1": 0.9}

    calls, traces = [], stack.parent / "traces"
    monkeypatch.setitem(vars(nm), "finetune", finetune)
    user.view(stack, traces)
    user.push("Teach model")
    assert "no corrected trace" in user.widget.message.text()
    user.push("Trace")
    user.push("Save")
    user.push("Teach model")
    item = {"image": str(stack), "label": str(traces / "cell.swc"), "voxel_size": [0.5, 0.5, 1]}
    assert calls == [([item], False)]
    assert "0.90 after" in user.widget.log.toPlainText()
    assert user.editor.model == traces / "model_1"


@pytest.mark.parametrize("shape", ["plane", "time", "colour"])
def test_any_image_layer_can_be_traced(user, shape):
    plane = picture()[5]
    data = {"plane": plane, "time": picture()[None, 5:7], "colour": np.stack([plane] * 3, -1)}[
        shape
    ]
    place = {"scale": (2, 2), "translate": (40, -30)} if shape == "plane" else {}
    user.widget.filing.folder.model = "none"
    user.viewer.add_image(data, **place)
    user.wait()
    user.click((15, 30, 0))
    user.click((35, 70, 0), SHIFT)
    assert user.drawn_length() == pytest.approx(60, abs=4) and user.sees_cable((35, 50, 0))


def test_an_swc_in_micrometres_opens_on_its_stack_and_is_saved_by_napari(user, stack, tmp_path):
    tree = replace(nm.Tree.build([(10, 30, 5), (59, 30, 5)], [-1, 0], 2, 2), spacing=SPACING)
    nm.write_swc(tree, tmp_path / "other.swc", "um")
    user.viewer.open(stack, plugin="neuron-monai")
    user.viewer.open(tmp_path / "other.swc", plugin="neuron-monai")
    user.wait()
    assert user.editor.tree.xyz == pytest.approx(tree.xyz) and len(user.viewer.layers) == 3
    user.viewer.layers["cell trace"].save(str(tmp_path / "copy.swc"))
    assert nm.read_swc(tmp_path / "copy.swc").xyz[1].tolist() == [29.5, 15, 5]
