"""Fine-tune on four real stacks, and score the others before and after.

The real stacks state no licence, so the weights are deleted afterwards.
"""

import tempfile
import time
from pathlib import Path

from scoring import data_parser, scorer

import neuron_monai as nm
from neuron_monai.training.data.folders import find_pairs
from neuron_monai.training.finetune import EPOCHS, STEPS_PER_EPOCH, finetune

TRAINING_STACKS = ("OP_1", "class1_sn23", "sensory_I3-3", "sensory_M4-1")
COLUMNS = ("tree_f1", "forest_f1")


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--model", default="default")
    parser.add_argument("--train", nargs="+", default=TRAINING_STACKS, metavar="STEM")
    parser.add_argument("--epochs", type=int, default=EPOCHS)
    parser.add_argument("--steps-per-epoch", type=int, default=STEPS_PER_EPOCH)
    parser.add_argument("--learning-rate", type=float)
    args = parser.parse_args()
    bench = scorer(args.data)
    pairs = {Path(pair["label"]).stem: pair for pair in find_pairs(args.data / "real")}
    if unknown := set(args.train) - set(pairs):
        parser.error(f"no such stacks: {', '.join(sorted(unknown))}")
    held_out = [name for name in pairs if name not in (*args.train, *bench.UNSCORED)]

    with tempfile.TemporaryDirectory() as scratch:
        tuned, swc = Path(scratch, "tuned"), Path(scratch, "trace.swc")

        def score(name: str, model: str | Path) -> dict[str, float]:
            nm.write_swc(nm.trace(pairs[name]["image"], model=model), swc, overwrite=True)
            return bench.score(Path(pairs[name]["label"]), swc)

        start = time.monotonic()
        finetune(
            [pairs[name] for name in args.train],
            tuned,
            model=args.model,
            epochs=args.epochs,
            steps_per_epoch=args.steps_per_epoch,
            learning_rate=args.learning_rate,
        )
        print(f"Fine-tuned on {', '.join(args.train)} in {time.monotonic() - start:.0f} s\n")
        before, after = ({n: score(n, model) for n in held_out} for model in (args.model, tuned))

    print("| Stack |", " | ".join(f"{column} before | after" for column in COLUMNS), "|")
    print("|---" * (1 + 2 * len(COLUMNS)) + "|")
    rows = {name: (before[name], after[name]) for name in held_out}
    for name, both in (rows | {"mean": (bench.mean(before), bench.mean(after))}).items():
        print(f"| {name} |", " | ".join(f"{row[c]:.3f}" for c in COLUMNS for row in both), "|")


if __name__ == "__main__":
    main()
