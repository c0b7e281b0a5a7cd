"""A bundle's network, ready to predict: in ONNX Runtime where that is faster, else in torch.

Importing this module imports neither.
"""

import copy
import functools
import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.inference import devices
from neuron_monai.inference.averaging import averaged, check_orientations
from neuron_monai.inference.bundles import (
    find_bundle,
    load_network,
    output_channels,
    own_orientations,
)
from neuron_monai.inference.graph_files import load_graphs
from neuron_monai.inference.tiles import PASS_VOXELS, Geometry, largest_tile, predict_tiled

if TYPE_CHECKING:
    import torch
    from torch import Tensor, nn

#: "onnx" or "torch" in this environment variable settles the runtime on a CPU.
RUNTIME = "NEURON_MONAI_RUNTIME"
#: A GPU's bytes for each voxel of a first pass. A wider network needs more, and is retried.
_GPU_BYTES = 150
#: A smaller pass would be nearly all halo.
_LEAST_PASS = 2**21

T = TypeVar("T")


def fold_batch_norm(network: "nn.Module") -> "nn.Module":
    """A copy for inference, with each batch norm folded into the convolution before it."""
    from torch import nn

    folded = copy.deepcopy(network).eval()
    for block in [module for module in folded.modules() if isinstance(module, nn.Sequential)]:
        for i, (first, second) in enumerate(itertools.pairwise(list(block))):
            if isinstance(first, nn.Conv3d) and isinstance(second, nn.BatchNorm3d):
                block[i], block[i + 1] = nn.utils.fuse_conv_bn_eval(first, second), nn.Identity()
    return folded


def has_bf16(device: "torch.device") -> bool:
    """Whether `device` multiplies bf16 in hardware. Emulated, it is slower than float32."""
    import torch

    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return device.type == "cpu" and bool(native())


class Model:
    """A network that turns a normalised stack into named probability maps.

    It runs in torch, with batch norm folded, channels last, and bf16 where that is native. What a
    GPU cannot hold is done in smaller passes, and at last on the CPU, with a warning.

    Args:
        network: in any mode; it is copied.
        channels: the names of its outputs.
        name: what to call it in headers.
        device: CUDA by default, when there is one.

    Attributes:
        orientations: the flips and rotations that `predict` averages over; see `averaged`.
    """

    orientations = 1

    def __init__(
        self,
        network: "nn.Module",
        channels: tuple[str, ...],
        name: str = "custom",
        device: "torch.device | str | None" = None,
    ) -> None:
        import torch

        self.name, self.channels = name, channels
        self.device = torch.device(devices.choose_device() if device in (None, "auto") else device)
        self.bf16 = has_bf16(self.device)
        self.geometry = Geometry.of(network)
        self.network = fold_batch_norm(network)
        self._most = self._voxels = PASS_VOXELS
        self._persevere(self._place)

    @property
    def runtime(self) -> str:
        """What `predict` runs in: "torch" or "onnx"."""
        return "torch"

    def predict(self, normalised: np.ndarray) -> np.ndarray:
        """(C, Z, Y, X) float32 probabilities for a ZYX array from `normalise`."""
        import torch

        devices.share_threads_with_torch()
        image = torch.from_numpy(np.ascontiguousarray(normalised, np.float32))[None, None]
        multiple, halo, _ = self.geometry
        mean = averaged(self._probabilities, self.orientations, multiple)

        def attempt() -> np.ndarray:
            self._voxels = min(self._pass_voxels(), normalised.size)
            tile = largest_tile(normalised.shape, halo, multiple, self._voxels)
            with torch.inference_mode():
                return predict_tiled(mean, image, self.network, tile)[0].numpy()

        return self._persevere(attempt)

    def predict_sparse(self, normalised: np.ndarray) -> np.ndarray:
        """As `predict`, but it may give 0 far from any fibre, where that is quicker."""
        return self.predict(normalised)

    def _probabilities(self, tile: "Tensor") -> "Tensor":
        import torch

        from neuron_monai.inference.unpack import probabilities
        from neuron_monai.networks.default import NeuronNet

        kind = "cuda" if self.device.type == "cuda" else "cpu"
        with torch.autocast(kind, torch.bfloat16, enabled=self.bf16):
            if self.device.type == "cpu" and type(self.network) is NeuronNet:
                return probabilities(self.network.cells(tile)[0], tile.shape[2:])[None]
            logits = self.network(tile.to(self.device))
        return logits.float().sigmoid_()

    def _place(self) -> None:
        import torch

        self.network.to(self.device)
        for weight in self.network.parameters():
            if weight.ndim == 5 and self.device.type != "mps":
                weight.data = weight.data.contiguous(memory_format=torch.channels_last_3d)

    def _pass_voxels(self) -> int:
        if self.device.type == "cpu":
            return PASS_VOXELS
        return max(min(devices.free_bytes(self.device) // _GPU_BYTES, self._most), _LEAST_PASS)

    def _persevere(self, attempt: Callable[[], T]) -> T:
        """Try in ever smaller passes while the GPU runs out of memory, and then on the CPU."""
        while True:
            try:
                return attempt()
            except RuntimeError as error:
                cause = devices.gpu_shortcoming(error)
                if self.device.type == "cpu" or cause is None:
                    raise
            # Only now has the traceback let go of the failed pass's tensors.
            devices.release_memory(self.device)
            if cause == devices.NO_MEMORY and self._voxels > _LEAST_PASS:
                self._most = self._voxels = self._voxels // 2
            else:
                self._leave_gpu(cause)

    def _leave_gpu(self, cause: str) -> None:
        import torch

        devices.warn_of_leaving(self.device, cause)
        self.device = torch.device("cpu")
        self.bf16 = has_bf16(self.device)
        self._place()


class _GraphModel(Model):
    """In ONNX Runtime, until a caller sets `bf16`, or takes the `network`, which it may change."""

    def __init__(self, bundle: Path, graphs: dict[str, bytes]) -> None:
        from neuron_monai.inference.graph_runtime import GraphRuntime

        self.name, self.channels = bundle.name, output_channels(bundle)
        self._bundle, self._graphs = bundle, GraphRuntime(graphs)
        self.geometry, self.bf16 = self._graphs.geometry, False

    @functools.cached_property
    def device(self) -> "torch.device":  # type: ignore[override]
        import torch

        return torch.device("cpu")

    @functools.cached_property
    def network(self) -> "nn.Module":  # type: ignore[override]
        return Model(load_network(self._bundle), self.channels, device="cpu").network

    @property
    def runtime(self) -> str:
        return "torch" if self.bf16 or "network" in vars(self) else "onnx"

    def predict(self, normalised: np.ndarray) -> np.ndarray:
        if self.runtime == "torch":
            return super().predict(normalised)
        mean = averaged(self._graphs.probabilities, self.orientations, self.geometry.multiple)
        return mean(normalised)

    def predict_sparse(self, normalised: np.ndarray) -> np.ndarray:
        if self.runtime == "torch" or self.orientations > 1:
            return self.predict(normalised)
        return self._graphs.probabilities(normalised, sparse=True)


def load_model(
    name_or_path: str | Path, device: Any = "auto", orientations: int | None = None
) -> Model:
    """A shipped bundle by its name, or any bundle by its folder, in the fastest runtime.

    Args:
        device: "auto" (a CUDA GPU, or else the CPU), "cpu", "cuda", "cuda:N" or "mps".
        orientations: in place of those of the bundle's inferer.
    """
    bundle, device = find_bundle(name_or_path), devices.choose_device(device)
    if device == "cpu" and _prefers_onnx() and (graphs := load_graphs(bundle)):
        model: Model = _GraphModel(bundle, graphs)
    else:
        model = Model(load_network(bundle), output_channels(bundle), bundle.name, device)
    model.orientations = own_orientations(bundle) if orientations is None else orientations
    check_orientations(model.orientations)
    return model


def _prefers_onnx() -> bool:
    asked = os.environ.get(RUNTIME, "")
    if asked not in ("", "onnx", "torch"):
        raise NeuronError(f"{RUNTIME} is {asked!r}; set it to onnx or torch, or unset it")
    return asked == "onnx" if asked else not devices.has_matrix_units()
