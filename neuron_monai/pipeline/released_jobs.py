"""Finishing a job that version 0.1 began, with the weights that made its blocks."""

from collections.abc import Iterable

import numpy as np

from neuron_monai.imaging.scale import Scale, oversampled
from neuron_monai.inference.bundles import find_bundle
from neuron_monai.pipeline.models import Mapper, load_mapper

#: For each model of that version: the bundle that has its weights now, and the fingerprints that
#: it had, plain and with `--compress`. A row must go if that bundle's weights change.
_MODELS = {
    "default": ("default_v1", "07e7f7c11f10a24e", "acdf7a5547b9c984"),
    "waveunet": ("waveunet", "92aeae8053bd1449", "4573cb58cbafa8b3"),
    "freqsnet": ("freqsnet_v1", "51bab217be0ae996", "9c0f3515df885436"),
    "vcv_rl": ("vcv_rl_v1", "b65085258053e9b5", "789e8433f6e67a4c"),
    "ddeep3m": ("ddeep3m", "5cc13237fcc194ef", "8211ff67bb0c780c"),
}


def binned_if_oversampled(blocks: Iterable[np.ndarray]) -> Scale:
    """The only resampling that version 0.1 did."""
    return Scale((1, 2, 2)) if oversampled(blocks) else Scale()


def as_released(mapper: Mapper) -> tuple[Mapper, str]:
    """The model that the same option named in version 0.1, and its fingerprint then."""
    key = mapper.key
    if mapper.name not in _MODELS or key.source != find_bundle(mapper.name):
        return mapper, key.digest
    name, *digests = _MODELS[mapper.name]
    return load_mapper(name, key.compress, key.device), digests[key.compress]
