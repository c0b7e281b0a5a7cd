"""Accuracy on real stacks, through the command line.

stacks    the default on each stack, on OP_2 with --root, and on the mouse stacks
models    every other model behind the default tracer
tracers   APP2 and SPE-DNR
"""

import tempfile
from pathlib import Path
from types import ModuleType

import numpy as np
from scoring import data_parser, scorer
from timing import trace

import neuron_monai as nm
from neuron_monai.morphology import SOMA

OPTIONS = {
    "models": [
        f"--model {name}" for name in ["waveunet", "freqsnet", "vcv_rl", "ddeep3m", "hessian"]
    ],
    "tracers": [
        "--tracer app2 --model none",
        "--tracer app2 --model waveunet",
        "--tracer spe-dnr",
        "--tracer spe-dnr --model none",
    ],
}
SOMAS = {"fmost_mouse": (36, 34, 65), "soma": (128, 127, 63)}
COLUMNS = ("tree_f1", "forest_f1", "precision", "recall", "paths")
HEADER = (
    "| Options | tree_f1 | clean | noisy | forest_f1 | clean | esa | paths | CPU s | GB |\n"
    "|---|---|---|---|---|---|---|---|---|---|"
)


def summary(bench: ModuleType, real: Path, options: str, folder: Path) -> str:
    """One row of the comparison: all stacks in one command."""
    cost = trace(*sorted(real.glob("*.tif")), "-o", folder, "--overwrite", *options.split())
    table = bench.table(real, folder)
    whole = bench.mean(table)
    clean, noisy = (
        bench.mean({name: row for name, row in table.items() if name.startswith("OP_") == is_clean})
        for is_clean in (True, False)
    )
    f1s = [part["tree_f1"] for part in (whole, clean, noisy)]
    f1s += [part["forest_f1"] for part in (whole, clean)]
    return (
        f"| `{options}` | {' | '.join(f'{f1:.3f}' for f1 in f1s)} | {whole['esa']:.2f} "
        f"| {whole['paths']:.3f} | {cost.cpu:.0f} | {cost.peak:.2f} |"
    )


def stacks(bench: ModuleType, data: Path, folder: Path) -> None:
    real, other = data / "real", data / "other"
    print(HEADER, summary(bench, real, "--model default", folder), "", sep="\n")
    root = ",".join(map(str, nm.read_swc(real / "OP_2.swc").xyz[0]))
    trace(real / "OP_2.tif", "-o", folder, "--overwrite", "--root", root)
    print("| Stack |", " | ".join(COLUMNS), "|\n" + "|---" * (1 + len(COLUMNS)) + "|")
    for name, row in bench.table(real, folder).items():
        cells = [f"{row[column]:.3f}".replace("nan", "") for column in COLUMNS]
        print(f"| {name}{' with `--root`' * (name == 'OP_2')} |", " | ".join(cells), "|")
    trace(*(other / f"{name}.tif" for name in SOMAS), "-o", folder, "--overwrite")
    print("\n| Stack | recall | Voxels from the soma to its root |\n|---|---|---|")
    for name, soma in SOMAS.items():
        recall = bench.score(other / f"{name}.swc", folder / f"{name}.swc")["recall"]
        tree = nm.read_swc(folder / f"{name}.swc")
        away = np.linalg.norm(tree.xyz[tree.type == SOMA] - soma, axis=1).min(initial=np.inf)
        print(f"| {name} | {recall:.3f} | {away:.1f} |")


def main() -> None:
    parser = data_parser(__doc__, rows=("stacks", *OPTIONS))
    parser.add_argument("--keep", type=Path, help="a folder for the default's traces and pictures")
    args = parser.parse_args()
    bench = scorer(args.data)
    with tempfile.TemporaryDirectory() as scratch:
        for row in args.rows:
            if row == "stacks":
                stacks(bench, args.data, args.keep or Path(scratch))
                continue
            print(f"\n{HEADER}")
            for options in OPTIONS[row]:
                print(summary(bench, args.data / "real", options, Path(scratch)), flush=True)


if __name__ == "__main__":
    main()
