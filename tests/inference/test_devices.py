"""Choosing a device, and living within its memory. Every GPU here is a fake."""

import sys
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import neuron_monai as nm
from neuron_monai.inference import devices
from neuron_monai.inference import model as models
from neuron_monai.inference.devices import choose_device
from neuron_monai.inference.model import Model, load_model
from neuron_monai.pipeline.models import load_mapper

IMAGE = np.random.default_rng(0).normal(size=(16, 64, 64)).astype(np.float32)
MAPS = 1 / (1 + np.exp(-IMAGE[None]))


@pytest.fixture
def gpu(monkeypatch):
    """Two CUDA GPUs and an Apple one. Tensors stay on the CPU, wherever they are sent."""

    class Fake:
        free, holds, fault, where = 10**12, 10**12, None, "cpu"

        def __init__(self):
            self.passes = []

    fake = Fake()

    def place(network, device):
        if device.type != "cpu" and not fake.holds:
            raise torch.OutOfMemoryError("CUDA out of memory")
        fake.where = str(device)
        return network

    to = torch.Tensor.to
    monkeypatch.setattr(
        torch.Tensor,
        "to",
        lambda x, *a, **k: x if a and isinstance(a[0], torch.device) else to(x, *a, **k),
    )
    monkeypatch.setattr(nn.Module, "to", place)
    monkeypatch.setattr(models, "has_bf16", lambda device: False)
    monkeypatch.setattr(models, "_LEAST_PASS", 2**12)
    monkeypatch.setattr(torch, "autocast", lambda *a, **k: torch.no_grad())
    for module, name, value in [
        (torch.cuda, "is_available", True),
        (torch.cuda, "device_count", 2),
        (torch.cuda, "memory_reserved", 0),
        (torch.cuda, "memory_allocated", 0),
        (torch.cuda, "empty_cache", None),
        (torch.backends.mps, "is_available", True),
        (torch.mps, "current_allocated_memory", 0),
        (torch.mps, "empty_cache", None),
    ]:
        monkeypatch.setattr(module, name, lambda *device, value=value: value)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (fake.free, 10**12))
    monkeypatch.setattr(torch.mps, "recommended_max_memory", lambda: fake.free)

    class Network(nn.Module):
        multiple, halo, window = (2, 2, 2), (2, 2, 2), None

        def forward(self, x):
            fake.passes.append((fake.where, x.numel()))
            if fake.where != "cpu" and fake.fault:
                raise fake.fault
            if fake.where != "cpu" and x.numel() > fake.holds:
                mps = RuntimeError("MPS backend out of memory (MPS allocated: 9 GB)")
                raise mps if fake.where == "mps" else torch.OutOfMemoryError("CUDA out of memory")
            return x.clone()

    fake.model = lambda device: Model(Network(), ("foreground",), device=device)
    return fake


def test_auto_takes_a_gpu_and_cpu_leaves_it(gpu):
    assert [choose_device(name) for name in ("auto", "CPU", "cuda:1", torch.device("mps"))] == [
        "cuda",
        "cpu",
        "cuda:1",
        "mps",
    ]
    assert load_model("default", "cpu").runtime == "onnx"
    assert load_model("default", "cuda:1").runtime == "torch" and gpu.where == "cuda:1"
    with pytest.raises(nm.NeuronError, match=r"cuda:2: .* cuda:0, cuda:1, or cpu"):
        choose_device("cuda:2")


@pytest.mark.parametrize("name", ["gpu", "cuda:", "cuda:-1", "", None, 0, "cuda", "cuda:0", "mps"])
def test_a_device_that_is_not_there_is_refused(monkeypatch, name):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    assert choose_device("auto") == "cpu"
    with pytest.raises(nm.NeuronError, match="cpu"):
        load_mapper("default", device=name)


def test_torch_is_asked_only_where_there_is_a_driver(monkeypatch, tmp_path):
    (tmp_path / "torch").mkdir()
    (tmp_path / "torch/__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "torch")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(devices, "_DRIVERS", [str(tmp_path / "driver")])
    (version := tmp_path / "torch/version.py").write_text("__version__ = '2.6.0+cu124'")
    assert not devices._may_have_gpu()
    (tmp_path / "driver").touch()
    assert devices._may_have_gpu()
    version.write_text("__version__ = '2.6.0+cpu'")
    assert not devices._may_have_gpu()


def test_the_device_reaches_workers_but_not_the_fingerprint():
    auto, cpu = load_mapper("default"), load_mapper("default", device="cpu")
    assert cpu.key.digest == auto.key.digest
    assert cpu.key.load() is cpu


@pytest.mark.parametrize("device", ["cuda:1", "mps"])
def test_passes_are_sized_by_the_devices_free_memory(gpu, device):
    gpu.free = 20_000 * models._GPU_BYTES
    np.testing.assert_allclose(gpu.model(device).predict(IMAGE), MAPS, atol=1e-6)
    assert all(where == device and 5_000 < size <= 20_000 for where, size in gpu.passes)


@pytest.mark.parametrize("device", ["cuda:1", "mps"])
def test_a_pass_that_does_not_fit_is_retried_smaller_and_stays_so(gpu, device):
    gpu.holds, model = 10_000, gpu.model(device)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(model.predict(IMAGE), MAPS, atol=1e-6)
    gpu.passes.clear()
    model.predict(IMAGE)
    assert all(where == device and size <= 10_000 for where, size in gpu.passes)


@pytest.mark.parametrize(
    ("holds", "fault", "cause"),
    [(100, None, "out of memory"), (0, None, "out of memory"), (10**9, "aten::x", "aten::x")],
)
def test_a_gpu_that_cannot_do_it_hands_over_to_the_cpu(gpu, holds, fault, cause):
    gpu.holds, gpu.fault = holds, fault and NotImplementedError(fault)
    with pytest.warns(nm.NeuronWarning, match=f"cuda:0: .*{cause}.*CPU") as said:
        model = gpu.model("cuda:0")
        for _ in range(2):
            np.testing.assert_allclose(model.predict(IMAGE), MAPS, atol=1e-6)
    assert len(said) == 1 and gpu.passes[-1] == ("cpu", IMAGE.size)


def test_any_other_fault_is_not_hidden(gpu):
    gpu.fault = RuntimeError("sizes do not match")
    with pytest.raises(RuntimeError, match="sizes do not match"):
        gpu.model("cuda").predict(IMAGE)


def test_threads_follow_the_worker_then_the_environment(monkeypatch):
    monkeypatch.setattr(devices, "_threads", None)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert devices.cpu_threads() == 3
    asked = []
    monkeypatch.setattr(torch, "set_num_threads", asked.append)
    devices.set_cpu_threads(97)
    load_model("waveunet", "cpu").predict(IMAGE[:8, :8, :8])
    assert devices.cpu_threads() == 97 and asked == [97]


def test_spe_dnr_runs_where_it_is_told_and_leaves_a_full_gpu(gpu, monkeypatch):
    def read(*args):
        if gpu.where != "cpu":
            raise torch.OutOfMemoryError("CUDA out of memory")
        return real(*args)

    from neuron_monai.tracing.spe_dnr import tracer

    real, image = tracer._read, nm.simulate((16, 48, 48), seed=3, preset="confocal").image
    monkeypatch.setattr(tracer, "_read", read)
    with pytest.warns(nm.NeuronWarning, match="cuda:1: out of memory; going on with the CPU"):
        assert len(nm.trace(image, model="none", tracer="spe-dnr", device="cuda:1"))
