"""Our sliding window as a MONAI inferer."""

from collections.abc import Sequence
from typing import Any

import torch
from monai.data import MetaTensor
from monai.inferers import Inferer

from neuron_monai.inference.averaging import averaged, check_orientations
from neuron_monai.inference.tiles import Geometry, predict_tiled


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
