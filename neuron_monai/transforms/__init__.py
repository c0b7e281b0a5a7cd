"""MONAI transforms, each with its dictionary twin. Images are channel first: (C, Z, Y, X)."""

from neuron_monai.transforms.augment import (
    RandGainNoise,
    RandGainNoised,
    RandOrient,
    RandOrientd,
)
from neuron_monai.transforms.crop import RandCropByForeground, RandCropByForegroundd
from neuron_monai.transforms.files import (
    LoadStack,
    LoadStackd,
    SaveStack,
    SaveStackd,
    StackReader,
    StackWriter,
)
from neuron_monai.transforms.inferer import TiledInferer
from neuron_monai.transforms.intensity import (
    AdjustByProbability,
    AdjustByProbabilityd,
    NormaliseStack,
    NormaliseStackd,
)
from neuron_monai.transforms.labels import (
    MaskToLabel,
    MaskToLabeld,
    SelectOutput,
    SelectOutputd,
    SwcToLabel,
    SwcToLabeld,
)
from neuron_monai.transforms.scale import RescaleStack, RescaleStackd, RestoreScale, RestoreScaled

__all__ = [
    "AdjustByProbability",
    "AdjustByProbabilityd",
    "LoadStack",
    "LoadStackd",
    "MaskToLabel",
    "MaskToLabeld",
    "NormaliseStack",
    "NormaliseStackd",
    "RandCropByForeground",
    "RandCropByForegroundd",
    "RandGainNoise",
    "RandGainNoised",
    "RandOrient",
    "RandOrientd",
    "RescaleStack",
    "RescaleStackd",
    "RestoreScale",
    "RestoreScaled",
    "SaveStack",
    "SaveStackd",
    "SelectOutput",
    "SelectOutputd",
    "StackReader",
    "StackWriter",
    "SwcToLabel",
    "SwcToLabeld",
    "TiledInferer",
]
