"""The layers that show a trace on its image, and the way from a click to a voxel and back."""

from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image, Points, Vectors

from neuron_monai.morphology import SOMA
from neuron_monai.napari_plugin import cable, images
from neuron_monai.proofreading import Editor, Place
from neuron_monai.proofreading.rays import cable_on_ray, fibre_on_ray

#: In 2D the cable shows this many slices either side of the one in view.
_SLAB = 3
#: How far a click may miss the trace, in pixels of the screen.
_AIM = 8
#: How many voxels fit across the view of a doubtful place.
_CLOSE_UP = 140


class Overlay:
    """An editor's tree over an image layer.

    Args:
        leading: the indices of the image's axes before z, such as time.
    """

    def __init__(
        self, viewer: Viewer, image: Image, editor: Editor, leading: tuple[int, ...] = ()
    ) -> None:
        self.viewer, self.image, self._editor, self._leading = viewer, image, editor, leading
        self._width = float(np.clip(max(editor.stack.data.shape) / 400, 0.7, 3))
        self.trace = Vectors(
            ndim=image.ndim,
            name=f"{image.name} trace",
            edge_width=self._width,
            metadata={cable.SAVE: lambda path: editor.save(path, overwrite=True)},
            **cable.STYLE,
        )
        self.marks = Points(
            ndim=image.ndim,
            name=f"{image.name} marks",
            blending="translucent_no_depth",
            border_width=0.08,
            canvas_size_limits=(6, 10_000),
            projection_mode="all",
        )
        self._follow()
        for name in images.PLACEMENT:
            getattr(image.events, name).connect(self._follow)
        self._add_layers()
        self._thickened = image.ndim > 2 and not any(viewer.dims.thickness)
        if self._thickened:
            # Only the trace is to be seen through the slab.
            image.projection_mode = "none"
            thickness = np.zeros(viewer.dims.ndim)
            thickness[-3:] = (2 * _SLAB + 1) * np.abs(image.scale[-3:])
            viewer.dims.thickness = tuple(thickness)

    def close(self) -> None:
        """Take the layers away."""
        for name in images.PLACEMENT:
            getattr(self.image.events, name).disconnect(self._follow)
        for layer in (self.trace, self.marks):
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)
        if self._thickened:
            self.viewer.dims.thickness = (0,) * self.viewer.dims.ndim

    def draw(self, colouring: str, place: Place | None = None) -> None:
        """Show the tree as it stands; and in red, what the alternative at a place would change."""
        tree, red = self._editor.tree, None
        if place is not None:
            red = place.stake if place.action == "delete" else place.rows
        ends, colours = cable.lines(tree, colouring, red)
        if place is not None and place.link is not None and tree.rejected is not None:
            start, stop = tree.rejected[place.link, :6].reshape(2, 3)
            dots = np.linspace(start, stop, 10).reshape(5, 2, 3)
            ends, colours = np.vstack([ends, dots]), np.vstack([colours, [cable.HIGHLIGHT] * 5])
        self._add_layers()
        # Setting the colours draws the layer, so setting the data need not.
        with self.trace.events.set_data.blocker():
            self.trace.data = cable.as_vectors(self._in_layer(ends))
        if len(ends):
            self.trace.edge_color = colours
        else:
            self.trace.refresh()

    def mark(self, selected: np.ndarray | None) -> None:
        """Show the roots as dots, the somas as circles, and a ring at the selected place."""
        tree = self._editor.tree
        rows = np.flatnonzero((tree.parent < 0) | (tree.type == SOMA))
        somas, xyz = tree.type[rows] == SOMA, tree.xyz[rows]
        sizes = np.where(somas, np.maximum(2 * tree.radius[rows], 4), 3 * self._width)
        faces = np.where(somas, "transparent", "white").tolist()
        borders = np.where(somas, "#ffd600", "white").tolist()
        if selected is not None:
            xyz, sizes = np.vstack([xyz, selected]), np.append(sizes, 11 * self._width)
            faces, borders = [*faces, "transparent"], [*borders, "#ff9100"]
        with self.marks.events.set_data.blocker():
            self.marks.data = self._in_layer(xyz)
            if len(xyz):
                self.marks.size = sizes
                self.marks.face_color, self.marks.border_color = faces, borders
        self.marks.refresh()

    def centre(self, xyz: Any) -> None:
        """Bring a place to the middle of the view, close enough to judge."""
        dims, camera = self.viewer.dims, self.viewer.scene.camera
        world = np.array(dims.point)
        world[-self.image.ndim :] = self.image.data_to_world(self._in_layer(np.array(xyz)))
        dims.point = tuple(world)
        camera.center = tuple(world[list(dims.displayed)])
        close = min(self.viewer.canvas.size) / (_CLOSE_UP * abs(self.image.scale[-1]))
        camera.zoom = max(camera.zoom, close)

    def clicked(self, event: Any, prefer_cable: bool) -> np.ndarray | None:
        """The x, y, z that a click means: on the trace if it is close, or else on the stack.

        Args:
            prefer_cable: whether a near miss counts. It should not for the end of a new path.
        """
        editor, xyz = self._editor, self._in_stack(event.position)
        pixel = 1 / (self.viewer.scene.camera.zoom * abs(self.image.scale[-1]))
        reach = max(_AIM * pixel, 2.0) if prefer_cable else 1.5
        if self.viewer.dims.ndisplay == 3 and self.image.ndim > 2:
            direction = self._in_stack(np.add(event.position, event.view_direction)) - xyz
            found = cable_on_ray(editor.tree, xyz, direction, reach)
            dark = self.image.rendering == "minip"
            return fibre_on_ray(editor.stack, xyz, direction, dark) if found is None else found
        # The cable that shows in a slice may lie anywhere in the slab.
        found = editor.snap(xyz, float(np.hypot(reach, _SLAB + 0.5)))
        seen = [self.viewer.dims.ndim - 1 - axis for axis in self.viewer.dims.displayed]
        if found is not None and np.linalg.norm([(found - xyz)[a] for a in seen if a < 3]) <= reach:
            return found
        inside = ((xyz >= -0.5) & (xyz <= np.array(editor.stack.data.shape[::-1]) - 0.5)).all()
        return xyz if inside else None

    def _in_layer(self, xyz: np.ndarray) -> np.ndarray:
        leading = np.broadcast_to(self._leading, (*xyz.shape[:-1], len(self._leading)))
        return np.concatenate([leading, xyz[..., ::-1]], axis=-1)[..., -self.image.ndim :]

    def _in_stack(self, world: Any) -> np.ndarray:
        return np.array([0, *self.image.world_to_data(world)], float)[:-4:-1]

    def _follow(self) -> None:
        for layer in (self.trace, self.marks):
            for name in images.PLACEMENT:
                setattr(layer, name, getattr(self.image, name))

    def _add_layers(self) -> None:
        for layer in (self.marks, self.trace):
            if layer not in self.viewer.layers:
                self.viewer.add_layer(layer)
