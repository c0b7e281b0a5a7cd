from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest

import neuron_monai as nm

pytest.importorskip("napari")
from napari.components import ViewerModel
from npe2 import PluginManifest

from neuron_monai.napari_plugin import cable, images
from neuron_monai.napari_plugin import files as menu
from neuron_monai.napari_plugin.pyramid import Level


def test_the_manifest_validates_and_its_commands_exist():
    manifest = PluginManifest.from_file(files("neuron_monai.napari_plugin") / "napari.yaml")
    manifest.validate_imports()
    assert manifest.name == "neuron-monai"


def test_the_sample_is_a_stack_with_a_z_step():
    ((data, settings, kind),) = menu.sample()
    assert kind == "image" and data.ndim == 3 and settings["scale"][0] > 1


def test_files_that_are_not_ours_are_left_to_other_readers(tmp_path):
    (tmp_path / "notes.raw").write_text("no stack")
    assert menu.stack_reader(str(tmp_path / "notes.raw")) is None
    with pytest.raises(nm.NeuronError, match="holds no trace"):
        menu.write_layer(str(tmp_path / "arrows.swc"), np.zeros((1, 2, 3)), {"metadata": {}})


def test_a_stack_larger_than_memory_is_read_only_where_it_is_shown(home):
    class Huge:
        shape, dtype, ndim, planes = (2000, 6000, 6000), np.dtype("u1"), 3, frozenset()

        def __len__(self):
            return self.shape[0]

        def __getitem__(self, key):
            self.planes |= set(np.atleast_1d(np.arange(len(self))[key[0]]))
            assert len(self.planes) < 4
            return np.broadcast_to(np.uint8(7), self.shape)[key]

    data, settings, _ = images.image_data(nm.Stack(stack := Huge()))
    image = ViewerModel().add_image(data, **settings)
    assert stack.planes and np.prod(image.level_shapes[-1]) <= 2**26
    assert images.stack_of(image, ()).data is stack


def test_a_coarse_level_keeps_a_thin_fibre():
    data = np.zeros((6, 9, 13), np.uint8)
    data[3, 5, :] = 9
    level = Level(data, (2, 4, 4))
    assert np.argwhere(np.asarray(level)).tolist() == [[1, 1, 0], [1, 1, 1], [1, 1, 2]]
    assert np.asarray(level[:, 1][:, 1:]).tolist() == [[0, 0], [9, 9], [0, 0]]


def test_a_large_tree_is_drawn_with_fewer_lines_that_hide_no_doubt():
    count = 50_000
    tree = nm.Tree.build(np.outer(range(count), (1, 0, 0)), np.arange(count) - 1)
    tree = replace(tree, confidence=np.where(np.arange(count) == 777, 0.4, 1.0))
    ends, colours = cable.lines(tree, "confidence")
    assert len(ends) < count / 3 and np.abs(np.diff(ends, axis=1)).sum() == tree.length
    (odd,) = ends[(colours != colours[0]).any(axis=1)]
    assert odd[1, 0] < 777 <= odd[0, 0]
