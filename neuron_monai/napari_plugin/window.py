"""The window that `neuron-monai view` opens."""

import napari
import numpy as np

from neuron_monai.napari_plugin.widget import ProofreadingWidget
from neuron_monai.proofreading import Editor
from neuron_monai.proofreading.folders import Folder


def open_window(folder: Folder, editor: Editor) -> ProofreadingWidget:
    """A viewer with the widget, on the editor of a folder's open case."""
    # The 3D view of a stack that is not in memory would have to read all of it first.
    deep = isinstance(editor.stack.data, np.ndarray) and len(editor.stack.data) > 1
    viewer = napari.Viewer(title="neuron-monai", ndisplay=3 if deep else 2)
    widget = ProofreadingWidget(viewer)
    viewer.window.add_dock_widget(widget, name="Trace and correct")
    widget.filing.open_folder(folder, editor)
    return widget
