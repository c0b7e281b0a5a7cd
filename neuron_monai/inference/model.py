"""A bundle's network in the tuned runtime: folded batch norm, channels-last, bf16 if native."""

import copy
import itertools
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from neuron_monai.inference.bundles import find_bundle, load_network, output_channels
from neuron_monai.inference.tiles import Geometry, predict_tiled
from neuron_monai.inference.unpack import probabilities
from neuron_monai.networks.default import NeuronNet


def fold_batch_norm(network: nn.Module) -> nn.Module:
    """A copy for inference, with each batch norm folded into the convolution before it."""
    folded = copy.deepcopy(network).eval()
    for block in [module for module in folded.modules() if isinstance(module, nn.Sequential)]:
        for i, (first, second) in enumerate(itertools.pairwise(list(block))):
            if isinstance(first, nn.Conv3d) and isinstance(second, nn.BatchNorm3d):
                block[i], block[i + 1] = fuse_conv_bn_eval(first, second), nn.Identity()
    return folded


def has_bf16(device: torch.device) -> bool:
    """Whether `device` multiplies bf16 in hardware. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)())


class Model:
    """A network that turns a normalised stack into named probability maps.

    Args:
        network: in any mode; it is copied.
        channels: the names of its outputs.
        name: what to call it in headers.
        device: CUDA by default, when there is one.
    """

    def __init__(
        self,
        network: nn.Module,
        channels: tuple[str, ...],
        name: str = "custom",
        device: torch.device | str | None = None,
    ) -> None:
        self.name, self.channels = name, channels
        self.device = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
        self.bf16 = has_bf16(self.device)
        self.geometry = Geometry.of(network)
        self.network = fold_batch_norm(network).to(self.device)
        for weight in self.network.parameters():
            if weight.ndim == 5:
                weight.data = weight.data.contiguous(memory_format=torch.channels_last_3d)

    def predict(self, normalised: np.ndarray) -> np.ndarray:
        """(C, Z, Y, X) float32 probabilities for a ZYX array from `normalise`."""
        image = torch.from_numpy(np.ascontiguousarray(normalised, np.float32))[None, None]
        with torch.inference_mode():
            return predict_tiled(self._probabilities, image, self.network)[0].numpy()

    def _probabilities(self, tile: Tensor) -> Tensor:
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.bf16):
            if self.device.type == "cpu" and type(self.network) is NeuronNet:
                return probabilities(self.network.cells(tile)[0], tile.shape[2:])[None]
            logits = self.network(tile.to(self.device))
        return logits.float().sigmoid_()


def load_model(name_or_path: str | Path) -> Model:
    """A shipped bundle by its name, or any bundle by its folder, in the tuned runtime."""
    bundle = find_bundle(name_or_path)
    return Model(load_network(bundle), output_channels(bundle), bundle.name)
