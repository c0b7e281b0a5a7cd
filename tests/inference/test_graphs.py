"""ONNX Runtime gives torch's maps, from graphs that are never stale."""

import io
import json
import tracemalloc

import numpy as np
import pytest
import torch
from monai.bundle import ConfigParser

import neuron_monai as nm
from neuron_monai.imaging.normalise import normalise
from neuron_monai.inference import devices, graph, graph_files, graph_runtime
from neuron_monai.inference.bundles import output_channels, read_config
from neuron_monai.inference.graph_files import write_graphs
from neuron_monai.inference.model import load_model
from neuron_monai.inference.tiles import Geometry
from neuron_monai.inference.weights import read_weights

SMALL = {"channels": [8, 8, 16]}


def noise(*shape):
    return np.random.default_rng(0).normal(0, 3, shape).astype(np.float32)


def assert_agree(model, network, shape=(9, 20, 27)):
    image = noise(*shape)
    with torch.no_grad():
        expected = network(torch.from_numpy(image)[None, None]).sigmoid()[0].numpy()
    np.testing.assert_allclose(model.predict(image), expected, atol=2e-5)


@pytest.mark.parametrize("arguments", [{}, {"residuals": True}, {"channels": [6, 10, 14]}])
def test_the_runtimes_agree_at_every_voxel_of_any_shape(make_bundle, tmp_path, arguments):
    network = make_bundle(tmp_path, **arguments)
    model = load_model(tmp_path, "cpu")
    assert model.geometry == Geometry.of(network)
    for shape in [(1, 1, 1), (1, 30, 41), (43, 9, 2), (16, 24, 32)]:
        assert_agree(model, network, shape)
    assert model.runtime == "onnx"


def test_tiles_and_threads_leave_no_trace(make_bundle, tmp_path, monkeypatch):
    network = make_bundle(tmp_path, residuals=True, **SMALL)
    monkeypatch.setattr(graph_runtime, "_WIDEST", 3)
    monkeypatch.setattr(graph_runtime, "_TILE_VALUES", 1)
    model, image = load_model(tmp_path, "cpu"), noise(36, 140, 27)
    assert_agree(model, network, image.shape)
    maps = []
    for threads in (1, 3):
        monkeypatch.setattr(devices, "_threads", threads)
        maps.append(model.predict(image))
    np.testing.assert_array_equal(*maps)


def test_little_is_held_beside_the_maps(make_bundle, tmp_path, monkeypatch):
    make_bundle(tmp_path)
    monkeypatch.setattr(devices, "_threads", 1)
    model, image = load_model(tmp_path, "cpu"), noise(64, 128, 256)
    tracemalloc.start()
    model.predict(image)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 24 * image.size


def test_a_bundle_with_no_graph_runs_and_is_not_written_to(make_bundle, tmp_path):
    network = make_bundle(tmp_path, **SMALL)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    model = load_model(tmp_path, "cpu")
    assert_agree(model, network)
    assert model.runtime == "onnx"
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


def test_stored_graphs_are_used(make_bundle, tmp_path, monkeypatch):
    network = make_bundle(tmp_path, **SMALL)
    assert write_graphs(tmp_path)
    monkeypatch.delattr(graph, "derive_graphs")
    assert_agree(load_model(tmp_path, "cpu"), network)


def test_a_trained_bundle_has_the_graphs_of_its_own_weights(make_bundle, tmp_path, monkeypatch):
    from neuron_monai.training.finetune import write_bundle

    make_bundle(tmp_path / "start", residuals=True)
    write_graphs(tmp_path / "start")
    trained = make_bundle(tmp_path / "run", seed=1, residuals=True)
    write_bundle(tmp_path / "start", tmp_path / "run/models/model.pt", tmp_path / "new", "Trained")
    monkeypatch.delattr(graph, "derive_graphs")
    model = load_model(tmp_path / "new", "cpu")
    assert model.runtime == "onnx"
    assert_agree(model, trained)


@pytest.mark.parametrize("change", ["weights", "graph", "index", "version"])
def test_stale_or_damaged_graphs_are_passed_over(make_bundle, tmp_path, monkeypatch, change):
    network, stored = make_bundle(tmp_path, **SMALL), tmp_path / graph_files.FOLDER
    with monkeypatch.context() as older:
        if change == "version":
            older.setattr(graph_files, "VERSION", 0)
            older.setattr(graph, "_GATHER", -graph._GATHER)
        write_graphs(tmp_path)
    if change == "weights":
        network = make_bundle(tmp_path, seed=1, **SMALL)
    elif change == "graph":
        (stored / "up2.onnx").write_bytes((stored / "middle.onnx").read_bytes())
    elif change == "index":
        (stored / "index.json").write_text("[")
    model = load_model(tmp_path, "cpu")
    assert_agree(model, network)
    assert model.runtime == "onnx"


@pytest.mark.parametrize("fault", ["cut", "config"])
def test_weights_that_do_not_fit_are_refused_despite_a_graph(make_bundle, tmp_path, fault):
    make_bundle(tmp_path, residuals=True, **SMALL)
    write_graphs(tmp_path)
    if fault == "cut":
        (path := tmp_path / "models/model.pt").write_bytes(path.read_bytes()[:5000])
    else:
        path = tmp_path / "configs/inference.json"
        path.write_text(path.read_text().replace('"residuals": true', '"residuals": false'))
    with pytest.raises(nm.NeuronError, match="cannot load these weights"):
        load_model(tmp_path, "cpu")


def test_other_networks_and_matrix_units_go_through_torch(make_bundle, tmp_path, monkeypatch):
    assert load_model("waveunet", "cpu").runtime == "torch"
    make_bundle(tmp_path, **SMALL)
    monkeypatch.delenv("NEURON_MONAI_RUNTIME")
    for units, runtime in ((True, "torch"), (False, "onnx")):
        monkeypatch.setattr(devices, "has_matrix_units", lambda units=units: units)
        assert load_model(tmp_path, "cpu").runtime == runtime
    monkeypatch.setenv("NEURON_MONAI_RUNTIME", "fast")
    with pytest.raises(nm.NeuronError, match="onnx or torch"):
        load_model(tmp_path, "cpu")


def test_a_change_to_a_models_network_shows_in_its_maps(make_bundle, tmp_path):
    network = make_bundle(tmp_path, **SMALL)
    model = load_model(tmp_path, "cpu")
    with torch.no_grad():
        network.bias += 1
        model.network.bias += 1
    assert_agree(model, network)


def saved(state):
    torch.save(state, file := io.BytesIO())
    return file.getvalue()


def test_weights_are_read_as_torch_reads_them():
    values = torch.randn(4, 3, 2, 2, 2)
    state = {
        "last": values.contiguous(memory_format=torch.channels_last_3d),
        "part": values[1:, 2].transpose(0, 1),
        "half": values.half(),
        "count": torch.tensor(7),
    }
    for wrapped in (state, {"model": state, "epoch": 3}):
        found = read_weights(saved(wrapped))
        for name, tensor in state.items():
            np.testing.assert_array_equal(found[name], tensor.numpy())


def test_weights_that_hold_a_call_are_refused_without_making_it(tmp_path):
    class Call:
        def __reduce__(self):
            return (tmp_path / "made").mkdir, ()

    with pytest.raises(ValueError, match="plain tensors"):
        read_weights(saved({"bias": Call()}))
    assert not (tmp_path / "made").exists()


def test_channels_are_in_the_order_of_their_numbers(make_bundle, tmp_path):
    make_bundle(tmp_path, **SMALL)
    metadata = json.loads((path := tmp_path / "configs/metadata.json").read_text())
    names = ("foreground", "centreline", *"abcdefghi")
    listed = dict(sorted((str(i), name) for i, name in enumerate(names))[::-1])
    metadata["network_data_format"]["outputs"]["pred"]["channel_def"] = listed
    path.write_text(json.dumps(metadata))
    assert output_channels(tmp_path) == names
    for config in ("inference", "train"):
        parser = ConfigParser(read_config(tmp_path, config) | {"_meta_": metadata})
        assert parser.get_parsed_content("channels") == names


@pytest.mark.parametrize("shape", [(21, 150, 171), (9, 100, 610)])
def test_sparse_maps_hold_all_that_the_tracer_reads_and_leave_much_out(shape, monkeypatch):
    monkeypatch.setenv("NEURON_MONAI_RUNTIME", "onnx")
    model = load_model("default", "cpu")
    image = normalise(nm.simulate(shape, 1).image, normalisation="local")
    full, sparse = model.predict(image), model.predict_sparse(image)
    seen = full.max(0) > 0.12
    assert seen.sum() > 100 and (sparse[1] == 0).mean() > 0.3
    np.testing.assert_allclose(sparse[:, seen], full[:, seen], atol=1e-5)
