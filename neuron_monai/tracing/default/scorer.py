"""The learnt part of the tracer: a small perceptron for each kind of question, as plain arrays."""

import functools
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io import atomic_path

#: The version of the file. It changes with the features, whose order the weights depend on.
FORMAT = 1
#: Where a bundle keeps its scorer.
IN_BUNDLE = "models/scorer.npz"
#: The scorer for a model that brings none.
GENERAL = Path(__file__).with_name("general_scorer.npz")
_ROWS_AT_ONCE = 2**14


@dataclass(frozen=True)
class Scorer:
    """For each question Q: "Q/low" and "Q/high" bound the features, which then pass through the
    layers "Q/weight0", "Q/bias0" and so on."""

    arrays: Mapping[str, np.ndarray]

    def __call__(self, question: str, features: np.ndarray) -> np.ndarray:
        """The probability of "yes" for each row of `features`."""
        chances = np.empty(len(features))
        for first in range(0, len(features), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            values = self.inputs(question, features[rows])
            for layer in range(self.layers(question)):
                values = np.maximum(values, 0) if layer else values
                values = values @ self.arrays[f"{question}/weight{layer}"]
                values += self.arrays[f"{question}/bias{layer}"]
            chances[rows] = 0.5 + 0.5 * np.tanh(values[:, 0].astype(np.float64) / 2)
        return chances

    def layers(self, question: str) -> int:
        """How many it has for a question."""
        return sum(name.startswith(f"{question}/weight") for name in self.arrays)

    def inputs(self, question: str, features: np.ndarray) -> np.ndarray:
        """Features from -2 to 2. What lies beyond all that was learnt from counts as its edge."""
        low, high = self.arrays[f"{question}/low"], self.arrays[f"{question}/high"]
        return np.clip((features - low) * (4 / (high - low)) - 2, -2, 2)

    def save(self, path: Path) -> None:
        """Write an .npz file, which is the same for the same arrays."""
        with atomic_path(path, overwrite=True) as partial, zipfile.ZipFile(partial, "w") as archive:
            for name, array in {**self.arrays, "format": np.array(FORMAT)}.items():
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as file:
                    np.save(file, array)


def load_scorer(bundle: Path | None = None) -> Scorer:
    """A bundle's own scorer, or the general one if there is no bundle or it has none."""
    path = bundle / IN_BUNDLE if bundle and (bundle / IN_BUNDLE).exists() else GENERAL
    return _read(path, path.stat().st_mtime_ns)


@functools.lru_cache(maxsize=4)
def _read(path: Path, changed: int) -> Scorer:
    try:
        with np.load(path) as file:
            arrays = dict(file)
        version = int(arrays.pop("format"))
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise NeuronError(
            f"{path}: cannot read this scorer ({error}); delete it to use the general one"
        ) from error
    if version != FORMAT:
        raise NeuronError(f"{path}: this scorer has format {version}; upgrade neuron-monai")
    return Scorer(arrays)
