"""What a bundle's network expects of its input, as its metadata says."""

from pathlib import Path
from typing import NamedTuple

from neuron_monai.errors import NeuronError
from neuron_monai.imaging.normalise import check_normalisation
from neuron_monai.inference.bundles import read_config

#: Format 1 has no mark and states nothing. Format 2 may state both expectations, and hold a scorer.
BUNDLE_FORMAT = 2


class Expectations(NamedTuple):
    """The `normalisation`; and whether the bundle's own `inference.json` `rescales` a stack."""

    normalisation: str = "global"
    rescales: bool = False


def expectations(bundle: Path) -> Expectations:
    """Those of a bundle's folder."""
    metadata = read_config(bundle, "metadata")
    try:
        if (version := metadata.get("bundle_format", 1)) not in range(1, BUNDLE_FORMAT + 1):
            raise NeuronError(f"its bundle_format is {version!r}; upgrade neuron-monai")
        name = check_normalisation(metadata.get("normalisation", "global"))
    except NeuronError as error:
        raise NeuronError(f"{bundle}: {error}") from error
    return Expectations(name, bool(metadata.get("rescales", False)))
