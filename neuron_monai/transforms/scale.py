"""To the scale that a network knows, and back."""

import numpy as np
from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import Transform

from neuron_monai.imaging.resampling import rescaled
from neuron_monai.imaging.scale import check_diameter, choose_scale
from neuron_monai.transforms._base import EachKey, Image, like, meta_of, to_numpy, z_ratio_of


class RescaleStack(Transform):
    """Resample a whole raw stack (C, Z, Y, X) if the first channel's fibres are too wide or thin.

    The result is a MetaTensor, which holds `scale_factors` and `unscaled_shape` for `RestoreScale`.
    The rest of its metadata still describes the stack as it was.

    Args:
        diameter: a typical fibre's width in x pixels, in place of the estimate.
    """

    def __init__(self, diameter: float | None = None) -> None:
        check_diameter(diameter)
        self.diameter = diameter

    def __call__(self, image: Image) -> MetaTensor:
        values = to_numpy(image)
        factors = choose_scale([values[0]], z_ratio_of(meta_of(image)), self.diameter).factors
        marks = {
            "scale_factors": np.array(factors, float),
            "unscaled_shape": np.array(values.shape[1:]),
        }
        if factors != (1, 1, 1):
            values = np.stack([rescaled(channel, factors) for channel in values])
        result = like(values, image)
        result = result if isinstance(result, MetaTensor) else MetaTensor(result)
        result.meta.update(marks)
        return result


class RescaleStackd(EachKey):
    """The dictionary twin of `RescaleStack`."""

    def __init__(
        self, keys: KeysCollection, diameter: float | None = None, allow_missing_keys: bool = False
    ) -> None:
        super().__init__(keys, RescaleStack(diameter), allow_missing_keys)


class RestoreScale(Transform):
    """Put the maps (C, Z, Y, X) of a stack from `RescaleStack` back on that stack's own grid."""

    def __call__(self, image: Image) -> Image:
        meta = meta_of(image)
        factors = to_numpy(meta.get("scale_factors", np.ones(3)))
        if (factors == 1).all():
            return image
        shape = to_numpy(meta["unscaled_shape"]).tolist()
        maps = [rescaled(channel, (1 / factors).tolist(), shape) for channel in to_numpy(image)]
        restored = like(np.stack(maps), image)
        meta_of(restored)["scale_factors"] = np.ones(3)
        return restored


class RestoreScaled(EachKey):
    """The dictionary twin of `RestoreScale`."""

    def __init__(self, keys: KeysCollection, allow_missing_keys: bool = False) -> None:
        super().__init__(keys, RestoreScale(), allow_missing_keys)
