"""Train a model as its paper does, by its overlay `paper.json`, and write it as a bundle.

If stopped, the same command resumes. The papers' sizes are meant for a GPU.
"""

import argparse
import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

from monai.bundle import ConfigParser

from neuron_monai.errors import NeuronError
from neuron_monai.inference.bundles import find_bundle, read_config
from neuron_monai.training.finetune import check_destination, run_training, write_bundle
from neuron_monai.training.run_folder import BEST


def train_paper(model: str, destination: Path, **overrides: Any) -> None:
    """The bundle that is written has the overlay and `overrides` merged into its configs."""
    source = find_bundle(model)
    check_destination(destination, overwrite=False)
    train = ConfigParser(read_config(source, "train"))
    for key, value in (read_config(source, "paper") | overrides).items():
        if key.split("#")[0] not in train:
            raise NeuronError(f"{model}: train.json has no key {key!r}; check the spelling")
        train[key] = value
    merged = {key: value for key, value in train.get().items() if key != "_meta_"}
    inference = read_config(source, "inference") | {"network_def": merged["network_def"]}
    work = Path(f"{destination}.partial")
    with tempfile.TemporaryDirectory() as scratch:
        paper = shutil.copytree(source, Path(scratch, f"{source.name}_paper"))
        for name, config in {"train": merged, "inference": inference}.items():
            (paper / "configs" / f"{name}.json").write_text(json.dumps(config, indent=2) + "\n")
        run_training(paper, work)
        note = f"Trained from scratch by the paper's recipe for {source.name}"
        write_bundle(paper, work / BEST, destination, note, logs=work / "logs")
    shutil.rmtree(work)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="waveunet, freqsnet, vcv_rl, ddeep3m or spe_dnr")
    parser.add_argument("-o", "--output", type=Path, required=True, help="the bundle to write")
    parser.add_argument("--data", help="a data folder; by default the simulator")
    parser.add_argument("--set", type=json.loads, default={}, help="as in '{\"workers\": 8}'")
    args = parser.parse_args()
    try:
        train_paper(args.model, args.output, **{"dataset_dir": args.data} | args.set)
    except NeuronError as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()
