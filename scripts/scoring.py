"""What the benchmarks share: the external scorer, and the stacks that it scores."""

import argparse
import importlib.util
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from neuron_monai.io import write_swc
from neuron_monai.morphology import Tree


def data_parser(description: str, rows: Sequence[str] = ()) -> argparse.ArgumentParser:
    """The arguments of a benchmark on the real stacks, which may do only some of its `rows`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder that holds bench/, real/ and other/")
    if rows:
        parser.add_argument("--rows", nargs="+", choices=rows, default=rows)
    return parser


def scorer(data: Path) -> ModuleType:
    """The module `bench/score.py` of a data folder."""
    path = Path(data) / "bench" / "score.py"
    spec = importlib.util.spec_from_file_location("score", path)
    if spec is None or spec.loader is None or not path.is_file():
        sys.exit(f"{path}: not found; give the folder that holds bench/, real/ and other/")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def score_tree(score: ModuleType, gold: Path | Tree, tree: Tree) -> dict[str, float]:
    """The scorer's columns for a tree against a gold file or tree."""
    with tempfile.TemporaryDirectory() as scratch:
        if isinstance(gold, Tree):
            write_swc(gold, gold := Path(scratch) / "gold.swc")
        write_swc(tree, Path(scratch) / "test.swc")
        return score.score(gold, Path(scratch) / "test.swc")
