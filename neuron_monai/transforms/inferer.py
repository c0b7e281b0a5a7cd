"""Our sliding window as a MONAI inferer."""

from collections.abc import Sequence
from typing import Any

import torch
from monai.data import MetaTensor
from monai.inferers import Inferer

from neuron_monai.inference.tiles import predict_tiled


class TiledInferer(Inferer):
    """(B, 1, Z, Y, X) to logits, cube by cube, each with the context that the network needs.

    Nothing is blended, so the result is that of one pass over the whole image. A network with a
    fixed `window` is given that window instead.

    Args:
        roi_size: Z, Y, X of the part kept from each pass. Larger is faster and takes more memory.
    """

    def __init__(self, roi_size: Sequence[int] = (32, 128, 128)) -> None:
        self.roi_size = (roi_size[0], roi_size[1], roi_size[2])

    def __call__(self, inputs: torch.Tensor, network: Any, *args: Any, **kwargs: Any) -> Any:
        plain = inputs.as_tensor() if isinstance(inputs, MetaTensor) else inputs
        logits = predict_tiled(
            lambda tile: network(tile, *args, **kwargs), plain, network, self.roi_size
        )
        if isinstance(inputs, MetaTensor):
            return MetaTensor(logits).copy_meta_from(inputs)
        return logits
