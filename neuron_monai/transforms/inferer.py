"""Our sliding window, and SPE-DNR's tracking, as MONAI inferers."""

from collections.abc import Sequence
from typing import Any

import torch
from monai.data import MetaTensor, decollate_batch
from monai.inferers import Inferer

from neuron_monai.inference.averaging import averaged, check_orientations
from neuron_monai.inference.tiles import Geometry, predict_tiled
from neuron_monai.morphology import Tree
from neuron_monai.transforms._base import meta_of, to_numpy, z_ratio_of


class TiledInferer(Inferer):
    """(B, 1, Z, Y, X) to logits, cube by cube, each with the context that the network needs.

    Nothing is blended, so the result is that of one pass over the whole image. A network with a
    fixed `window` is given that window instead.

    Args:
        roi_size: Z, Y, X of the part kept from each pass. Larger is faster and takes more memory.
        orientations: 1, 2, 4, 8 or 16 flips and rotations, over which probabilities are averaged.
    """

    def __init__(self, roi_size: Sequence[int] = (32, 128, 128), orientations: int = 1) -> None:
        check_orientations(orientations)
        self.roi_size, self.orientations = (roi_size[0], roi_size[1], roi_size[2]), orientations

    def __call__(self, inputs: torch.Tensor, network: Any, *args: Any, **kwargs: Any) -> Any:
        def once(tile: torch.Tensor) -> torch.Tensor:
            return network(tile, *args, **kwargs)

        def mean(tile: torch.Tensor) -> torch.Tensor:
            multiple = Geometry.of(network).multiple
            predict = averaged(lambda x: once(x).float().sigmoid(), self.orientations, multiple)
            return predict(tile).logit(1e-7)

        plain = inputs.as_tensor() if isinstance(inputs, MetaTensor) else inputs
        predict = once if self.orientations == 1 else mean
        logits = predict_tiled(predict, plain, network, self.roi_size)
        if isinstance(inputs, MetaTensor):
            return MetaTensor(logits).copy_meta_from(inputs)
        return logits


class SpeDnrInferer(Inferer):
    """Normalised stacks (B, 1, Z, Y, X) to a `Tree` for each, by an SPE-DNR network.

    Args:
        sensitivity: as for `trace_spe_dnr`.
    """

    def __init__(self, sensitivity: float = 0.5) -> None:
        self.sensitivity = sensitivity

    def __call__(self, inputs: torch.Tensor, network: Any, *args: Any, **kwargs: Any) -> list[Tree]:
        from neuron_monai.tracing.spe_dnr import trace_spe_dnr

        return [
            trace_spe_dnr(
                to_numpy(stack)[0],
                z_ratio=z_ratio_of(meta_of(stack)) or 1.0,
                sensitivity=self.sensitivity,
                bundle=network,
            )
            for stack in decollate_batch(inputs)
        ]
