"""The speed-up of DDeep3M+: layer fusion, channel pruning and 8-bit quantisation.

Pruning and quantisation apply to each run of convolutions and ReLUs in an `nn.Sequential`. What
lies between runs stays in floating point, so that any network can be compressed.
"""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn
from torch.ao.nn import quantized
from torch.ao.nn.intrinsic.quantized import ConvReLU3d

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.inference.model import Model, fold_batch_norm
from neuron_monai.synthesis import training_crop

#: Widths stay multiples of this, since narrower convolutions are no faster.
_LANES = 8
#: The ranges allow for voxels this much brighter than any of the sample.
_HEADROOM = 1.5


def compress(
    network: nn.Module, sample: Tensor, prune: float = 0.25, quantise: bool = True
) -> nn.Module:
    """A faster, less exact copy of `network`, for inference only.

    Args:
        network: in any mode, with its batch norm folded or not.
        sample: (B, 1, Z, Y, X), normalised. It sets the 8-bit ranges and decides what is pruned,
            so it should hold the brightest part of the stack.
        prune: the share of channels to drop between consecutive convolutions.
        quantise: use 8-bit integers. Only a CPU has the kernels; elsewhere this does nothing.
    """
    result = fold_batch_norm(network)
    blocks = [module for module in result.modules() if isinstance(module, nn.Sequential)]
    runs = [(block, span) for block in blocks for span in _runs(block)]
    inputs: dict[nn.Module, Tensor] = {}
    hooks = [
        block[span[0]].register_forward_pre_hook(lambda layer, x: inputs.update({layer: x[0]}))
        for block, span in runs
    ]
    with torch.no_grad():
        result(sample.to(next(result.parameters()).device))
        for hook in hooks:
            hook.remove()
        for block, span in runs:
            layers = [block[i] for i in span if not isinstance(block[i], nn.Identity)]
            x = inputs[layers[0]]
            _prune(layers, x, prune)
            if quantise and x.is_cpu:
                for i in span:
                    block[i] = nn.Identity()
                block[span[0]] = _IntegerRun(layers, x)
    return result


def compress_model(model: Model, normalisation: str = "global") -> None:
    """What `--compress` does. Its crops are fixed, so all blocks and workers get one network."""
    if model.runtime == "onnx" or (model.bf16 and model.device.type == "cpu"):
        warnings.warn(
            f"{model.name}: --compress is not faster on this processor: it gains little or "
            "nothing a voxel, takes longer to start and is less exact; leave it out",
            NeuronWarning,
            stacklevel=2,
        )
    rng = np.random.default_rng(0)
    crops = [training_crop(rng, (32, 48, 48), normalisation=normalisation).image for _ in range(16)]
    model.network = compress(model.network, torch.from_numpy(np.stack(crops))[:, None])
    model.bf16 = model.bf16 and model.device.type != "cpu"


def _is_spatial(layer: nn.Module) -> bool:
    if not isinstance(layer, nn.Conv3d) or isinstance(layer.padding, str):
        return False
    return layer.kernel_size != (1, 1, 1) and layer.groups == 1 and layer.padding_mode == "zeros"


def _runs(block: nn.Sequential) -> list[list[int]]:
    """The places of each unbroken series of spatial convolutions, with their ReLUs."""
    runs: list[list[int]] = [[]]
    for i, layer in enumerate(block):
        if _is_spatial(layer) or (runs[-1] and isinstance(layer, nn.ReLU | nn.Identity)):
            runs[-1].append(i)
        else:
            runs.append([])
    return [run for run in runs if run]


def _prune(layers: Sequence[nn.Module], x: Tensor, share: float) -> None:
    """Drop the channels that the others predict best; the next layer takes the prediction."""
    before = None
    for layer in layers:
        if isinstance(layer, nn.Conv3d):
            drop = int(share * layer.in_channels) // _LANES * _LANES
            if before is not None and 0 < drop < layer.in_channels:
                keep, rebuild = _choose(x, layer.weight, drop)
                before.weight = nn.Parameter(before.weight[keep])
                before.bias = None if before.bias is None else nn.Parameter(before.bias[keep])
                layer.weight = nn.Parameter(torch.einsum("oczyx,ck->okzyx", layer.weight, rebuild))
                before.out_channels = layer.in_channels = len(keep)
                x = x[:, keep]
            before = layer
        x = layer(x)


def _choose(x: Tensor, weight: Tensor, drop: int) -> tuple[list[int], Tensor]:
    """The channels to keep, and the least-squares matrix from them to all the channels."""
    values = x.transpose(0, 1).flatten(1).double()
    gram = values @ values.T
    gram += torch.eye(len(gram), device=x.device) * (1e-4 * gram.diagonal().mean() + 1e-12)
    reliance = weight.transpose(0, 1).flatten(1).square().sum(1)
    keep = list(range(len(gram)))
    for _ in range(drop):
        unexplained = 1 / torch.linalg.inv(gram[keep][:, keep]).diagonal()
        keep.pop(int((unexplained * reliance[keep]).argmin()))
    return keep, torch.linalg.solve(gram[keep][:, keep], gram[keep]).T.float()


def _range(x: Tensor) -> tuple[float, int]:
    """The scale and the zero point of 8 bits that hold `x`."""
    low, high = _HEADROOM * min(float(x.min()), 0.0), _HEADROOM * max(float(x.max()), 1e-6)
    scale = (high - low) / 255
    return scale, round(-low / scale)


class _IntegerRun(nn.Module):
    """Convolutions in 8 bits, each fused with its ReLU, from floats to floats."""

    def __init__(self, layers: Sequence[nn.Module], x: Tensor) -> None:
        super().__init__()
        self.scale, self.zero = _range(x)
        self.steps = nn.Sequential()
        for layer, following in itertools.pairwise([*layers, None]):
            if isinstance(layer, nn.Conv3d):
                relu = isinstance(following, nn.ReLU)
                x = layer(x).relu() if relu else layer(x)
                self.steps.append(_integer_convolution(layer, relu, x))

    def forward(self, x: Tensor) -> Tensor:
        with warnings.catch_warnings(action="ignore"):
            whole = torch.quantize_per_tensor(x.float(), self.scale, self.zero, torch.quint8)
            return self.steps(whole).dequantize()


@contextmanager
def _integer_engine() -> Iterator[None]:
    """Use oneDNN, whose 3D kernels are far faster than torch's choice, or else QNNPACK.

    On Apple silicon the latter is the only engine, and torch starts with none.
    """
    settings = torch.backends.quantized
    engine = settings.engine
    there = [name for name in ("onednn", "qnnpack") if name in settings.supported_engines]
    if not there and engine == "none":
        raise NeuronError("this build of torch has no 8-bit kernels; leave out --compress")
    settings.engine = there[0] if there else engine
    try:
        yield
    finally:
        # torch refuses to go back to having no engine.
        if engine != "none":
            settings.engine = engine


def _integer_convolution(layer: nn.Conv3d, relu: bool, output: Tensor) -> nn.Module:
    # Weights get 7 bits: AVX2 adds pairs of products in 16 bits, which 8 would overflow.
    scales = layer.weight.flatten(1).abs().amax(1).clamp(min=1e-9) / 63
    zeros = torch.zeros(len(scales), dtype=torch.long)
    sizes = (layer.kernel_size, layer.stride, layer.padding, layer.dilation)
    # torch warns that its quantised tensors are to move to another package.
    with warnings.catch_warnings(action="ignore"), _integer_engine():
        step = (ConvReLU3d if relu else quantized.Conv3d)(
            layer.in_channels, layer.out_channels, *sizes
        )
        weight = torch.quantize_per_channel(
            layer.weight.contiguous(), scales, zeros, 0, torch.qint8
        )
        step.set_weight_bias(weight, None if layer.bias is None else layer.bias.detach())
    step.scale, step.zero_point = _range(output)
    return step
