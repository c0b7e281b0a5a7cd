"""The models that `--model` can name, as one kind of thing: a normalised block to named maps."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from neuron_monai.engine.cluster import claim_hardware
from neuron_monai.engine.fingerprints import fingerprint
from neuron_monai.errors import NeuronError
from neuron_monai.inference.averaging import check_orientations
from neuron_monai.inference.bundles import find_bundle
from neuron_monai.inference.devices import check_device
from neuron_monai.inference.expectations import Expectations, expectations
from neuron_monai.inference.model import load_model
from neuron_monai.inference.tiles import Geometry
from neuron_monai.tracing.default.scorer import Scorer, load_scorer

Maps = dict[str, np.ndarray]
_FILES = ("configs/inference.json", "configs/metadata.json", "models/model.pt")


@dataclass(frozen=True)
class ModelKey:
    """What another process needs to load the same model. `digest` is its fingerprint."""

    source: str | Path
    compress: bool = False
    digest: str = ""
    device: str = "auto"
    orientations: int | None = None

    def load(self) -> "Mapper":
        """The model, refused if it is no longer the one that the job began with."""
        if isinstance(self.source, Path):
            claim_hardware()
        mapper = load_mapper(self.source, self.compress, self.device, self.orientations)
        if mapper.key.digest != self.digest:
            raise NeuronError(
                f"{self.source}: the model has changed during the job; run the command again"
            )
        return mapper

    @property
    def scorer(self) -> Scorer:
        """The default tracer's scorer for this model's maps."""
        return load_scorer(self.source if isinstance(self.source, Path) else None)


@dataclass(frozen=True)
class Mapper:
    """A model's `name`, its `channels`, how it must be tiled, and `maps(normalised, z_ratio)`.

    `sparse_maps`, if it has them, are the same near any fibre and may be 0 elsewhere.
    """

    name: str
    channels: tuple[str, ...]
    geometry: Geometry
    maps: Callable[[np.ndarray, float], Maps]
    key: ModelKey
    expects: Expectations = field(default_factory=Expectations)
    sparse_maps: Callable[[np.ndarray, float], Maps] | None = None


def load_mapper(
    model: str | Path, compress: bool = False, device: str = "auto", orientations: int | None = None
) -> Mapper:
    """The mapper for "hessian", "none", a shipped bundle's name or a bundle's folder.

    It is loaded once a process, and again when its files change. The device is no part of its
    fingerprint, so a job may resume on another. The filters are the same in all `orientations`.
    """
    device = check_device(device)
    if orientations is not None:
        check_orientations(orientations)
    if model == "hessian":
        from neuron_monai.imaging import hessian

        return _filter("hessian", (hessian.REACH,) * 3, hessian.enhance, device)
    if model == "none":
        return _filter("none", (8, 8, 8), _brightness, device)
    bundle = find_bundle(model)
    files = [bundle / name for name in _FILES if (bundle / name).is_file()]
    stamps = tuple((file, file.stat().st_mtime_ns, file.stat().st_size) for file in files)
    return _network(bundle, compress, device, orientations, stamps)


def _filter(
    name: str,
    reach: Sequence[int],
    function: Callable[[np.ndarray, float], np.ndarray],
    device: str,
) -> Mapper:
    def maps(normalised: np.ndarray, z_ratio: float) -> Maps:
        return {"foreground": function(np.ascontiguousarray(normalised), z_ratio)}

    key = ModelKey(name, digest=name, device=device)
    return Mapper(name, ("foreground",), Geometry((1, 1, 1), reach, None), maps, key)


def _brightness(normalised: np.ndarray, z_ratio: float) -> np.ndarray:
    """With no model, a voxel is foreground as far as it stands out from the clutter."""
    from scipy.ndimage import gaussian_filter

    return np.clip(2 * gaussian_filter(normalised, 0.7) - 0.6, 0, 1)


@functools.lru_cache(maxsize=2)
def _network(
    bundle: Path,
    compress: bool,
    device: str,
    orientations: int | None,
    stamps: tuple[tuple[Path, int, int], ...],
) -> Mapper:
    expects = expectations(bundle)
    model = load_model(bundle, device, orientations)
    if compress:
        from neuron_monai.inference.compress import compress_model

        compress_model(model, expects.normalisation)

    def maps(normalised: np.ndarray, z_ratio: float) -> Maps:
        return dict(zip(model.channels, model.predict(normalised), strict=True))

    def sparse_maps(normalised: np.ndarray, z_ratio: float) -> Maps:
        return dict(zip(model.channels, model.predict_sparse(normalised), strict=True))

    turns = [model.orientations] if model.orientations > 1 else []
    digest = fingerprint([compress, *turns, *(file.read_bytes() for file, _, _ in stamps)])
    key = ModelKey(bundle, compress, digest, device, orientations)
    return Mapper(model.name, model.channels, model.geometry, maps, key, expects, sparse_maps)
