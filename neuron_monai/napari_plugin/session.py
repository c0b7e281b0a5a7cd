"""What is open in the window: a stack's layer, its editor, and the edits kept aside."""

import numpy as np
from napari import Viewer
from napari.layers import Image

from neuron_monai.napari_plugin import images
from neuron_monai.napari_plugin.overlay import Overlay
from neuron_monai.proofreading import Editor
from neuron_monai.proofreading.autosave import Autosave


class Session:
    """An editor on an image layer, with its `overlay` and its `autosave`.

    Attributes:
        unsaved: the edits that an earlier session left, while they are on offer.
    """

    def __init__(
        self, viewer: Viewer, editor: Editor, image: Image | None, leading: tuple[int, ...] = ()
    ) -> None:
        self.editor = editor
        if image is None:
            data, settings, _ = images.image_data(editor.stack)
            image = viewer.add_image(data, **settings)
        self.image = image
        self.overlay = Overlay(viewer, image, editor, leading)
        self.autosave = Autosave(editor)
        self.unsaved = self.autosave.offer()
        editor.listeners.append(self._withdraw_offer)

    def _withdraw_offer(self) -> None:
        # Recovering would now undo new work. The file stays, and is offered the next time.
        self.unsaved = None


def leading_indices(viewer: Viewer, image: Image) -> tuple[int, ...]:
    """Where the sliders of an image's axes before z stand."""
    at = np.rint(image.world_to_data(viewer.dims.point))[:-3]
    shape = image.level_shapes[0][: len(at)]
    return tuple(np.clip(at, 0, shape - 1).astype(int).tolist())
