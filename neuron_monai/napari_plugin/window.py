"""The window that `neuron-monai view` opens."""

import napari

from neuron_monai.napari_plugin.widget import ProofreadingWidget
from neuron_monai.proofreading import Editor
from neuron_monai.proofreading.folders import Folder


def open_window(folder: Folder, editor: Editor) -> ProofreadingWidget:
    """A viewer with the widget, on the editor of a folder's open case."""
    viewer = napari.Viewer(title="neuron-monai", ndisplay=3)
    widget = ProofreadingWidget(viewer)
    viewer.window.add_dock_widget(widget, name="Trace and correct")
    # napari's own first size leaves little of the canvas between two docks.
    _, _, *size = viewer.window.geometry()
    screen = widget.screen().availableSize()
    viewer.window.resize(*map(max, size, (screen.width() * 7 // 8, screen.height() * 7 // 8)))
    widget.filing.open_folder(folder, editor)
    return widget
