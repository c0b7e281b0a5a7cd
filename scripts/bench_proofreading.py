"""How well and how fast a trace is corrected.

connect   from an empty tree, connect the root to each of the expert's tips, on the OP stacks
speed     paths of about 200 voxels once the map is there, beside brightest-path-lib if installed
redraw    an edit of 100,000 nodes, from the key to the finished frame; needs napari and a display
review    a scripted proofreader answers the first 15 places from the expert's tree
"""

import contextlib
import os
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np
from scoring import data_parser, score_tree, scorer

import neuron_monai as nm
from neuron_monai.morphology import Tree
from neuron_monai.morphology.subdivision import subdivide
from neuron_monai.morphology.tree import sum_to_root
from neuron_monai.proofreading.folders import Folder, loaded

PLACES = 15
NODES = 100_000


def cases(data: Path, pattern: str) -> list[tuple[Path, Tree]]:
    return [
        (p, nm.read_swc(p.with_suffix(".swc"), orphans=True))
        for p in sorted(data.glob(f"real/{pattern}.tif"))
    ]


def empty_editor(path: Path, model: str) -> nm.Editor:
    return nm.Editor(loaded(nm.read_stack(path)), model=model)


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def connect(bench: ModuleType, data: Path, model: str) -> None:
    print("| Stack | Paths | tree_f1 | paths | CPU s |\n|---|---|---|---|---|")
    rows = []
    for path, gold in cases(data, "OP_*"):
        editor, root, start = empty_editor(path, model), gold.roots[0], time.process_time()
        tips = gold.tips[gold.tips != root]
        for tip in tips:
            # A tip that lies on the cable so far needs no path.
            with contextlib.suppress(nm.NeuronError):
                editor.connect(gold.xyz[root], gold.xyz[tip])
        spent, score = time.process_time() - start, score_tree(bench, gold, editor.tree)
        rows.append((score["tree_f1"], score["paths"]))
        print(
            f"| {path.stem} | {len(tips)} | {rows[-1][0]:.3f} | {rows[-1][1]:.3f} | {spent:.0f} |"
        )
    print("| Mean | | {:.3f} | {:.3f} | |".format(*np.nanmean(rows, axis=0)))


def speed(bench: ModuleType, data: Path, model: str) -> None:
    times: dict[str, list[float]] = {"Connect": [], "brightest-path-lib": []}
    for path, gold in cases(data, "OP_[167]"):
        editor = empty_editor(path, model)
        gold = subdivide(gold, 1.0)
        _, along = sum_to_root(gold.parent, gold.edge_lengths)
        for tip in gold.tips[along[gold.tips] > 200][:3]:
            above = tip
            while along[tip] - along[above] < 200:
                above = gold.parent[above]
            click = partial(editor.connect, gold.xyz[above], gold.xyz[tip])
            click()
            editor.undo()
            times["Connect"].append(cpu_seconds(click))
            editor.undo()
            with contextlib.suppress(ImportError):
                from brightest_path_lib.algorithm import NBAStarSearch

                ends = np.rint(gold.xyz[[above, tip], ::-1]).astype(int)
                if not times["brightest-path-lib"]:
                    NBAStarSearch(editor.stack.data, ends[0], ends[0] + (0, 0, 2)).search()
                search = NBAStarSearch(editor.stack.data, *ends).search
                times["brightest-path-lib"].append(cpu_seconds(search))
    print("| Search | Paths | Median CPU s | Longest |\n|---|---|---|---|")
    for name, own in times.items():
        if own:
            print(f"| {name} | {len(own)} | {np.median(own):.3f} | {max(own):.3f} |")


def large_tree() -> Tree:
    """One tree of winding branches, each of 100 nodes a voxel apart."""
    rng, size = np.random.default_rng(0), np.array([1023, 1023, 63])
    xyz, parent = np.tile(size / 2, (NODES, 1)), np.arange(NODES) - 1
    for start in range(0, NODES, 100):
        steps = (rng.normal(size=3) + rng.normal(0, 0.1, (100, 3)).cumsum(axis=0)) * (1, 1, 0.1)
        parent[start] = rng.integers(start) if start else -1
        walk = (steps / np.linalg.norm(steps, axis=1, keepdims=True)).cumsum(axis=0)
        xyz[start : start + 100] = (xyz[parent[start]] + walk).clip(0, size)
    return replace(Tree.build(xyz, parent), confidence=rng.uniform(0.9, 1, NODES))


def redraw(bench: ModuleType, data: Path, model: str) -> None:
    from neuron_monai.napari_plugin.window import open_window

    tree = large_tree()
    widget = open_window(Folder(), nm.Editor(np.zeros((64, 1024, 1024), np.uint8), tree))
    viewer, editing = widget.viewer, widget.editing
    assert editing.session is not None
    # Without a graphics card, drawing the stack itself would be all that is measured.
    editing.session.image.visible = False
    print(
        "| View | Edit | CPU s to update the layers | CPU s to draw the frame |\n|---|---|---|---|"
    )
    for viewer.dims.ndisplay in (2, 3):
        for name in ("Delete branch", "Cut", "Set root", "Axon", "Undo"):
            times = []
            for tip in tree.tips[-5:]:
                editing.selected = tree.xyz[tip - 20]
                if name == "Undo":
                    widget.buttons["Cut"].click()
                edit = cpu_seconds(widget.buttons[name].click)
                times.append((edit, cpu_seconds(partial(viewer.screenshot, flash=False))))
                editing.editor.undo()
            edit, frame = np.median(times, axis=0)
            print(f"| {viewer.dims.ndisplay}D | {name} | {edit:.3f} | {frame:.3f} |")
    viewer.close()


def proofread(editor: nm.Editor, score: Callable[[Tree], np.ndarray]) -> int:
    """Take each alternative that brings the trace nearer to the expert's. Returns how many."""
    taken, best = 0, np.nansum(score(editor.tree))
    for _ in range(PLACES):
        if not editor.places:
            break
        with contextlib.suppress(nm.NeuronError):
            editor.take_alternative(editor.places[0])
            if (found := np.nansum(score(editor.tree))) > best:
                taken, best = taken + 1, found
                continue
            editor.undo()
        editor.accept(editor.places[0])
    return taken


def scores(bench: ModuleType, gold: Path, tree: Tree) -> np.ndarray:
    found = score_tree(bench, gold, tree)
    return np.array([found["tree_f1"], found["paths"], found["forest_f1"]])


def review(bench: ModuleType, data: Path, model: str) -> None:
    print("| Stack | Places | Taken | tree_f1 | after | paths | after |\n" + "|---" * 7 + "|")
    rows = []
    for path, _ in cases(data, "*"):
        if path.stem in bench.UNSCORED:
            continue
        editor = empty_editor(path, model)
        editor.trace()
        score = partial(scores, bench, path.with_suffix(".swc"))
        before, count = score(editor.tree), len(editor.places)
        taken = proofread(editor, score)
        rows.append(np.column_stack([before, score(editor.tree)])[:2].ravel())
        print(f"| {path.stem} | {count} | {taken} |", _cells(rows[-1]), flush=True)
    mean = np.nanmean(rows, axis=0)
    print("| Mean | | |", _cells(mean))
    mended = (mean[1::2] - mean[::2]) / (1 - mean[::2])
    print("\nError removed: {:.0%} of tree_f1, {:.0%} of paths".format(*mended))


def _cells(values: np.ndarray) -> str:
    return " ".join(f"{value:.3f} |".replace("nan", "") for value in values)


def main() -> None:
    rows = {row.__name__: row for row in (connect, speed, redraw, review)}
    parser = data_parser(__doc__, rows=tuple(rows))
    parser.add_argument("--model", default="default")
    args = parser.parse_args()
    bench = scorer(args.data)
    with tempfile.TemporaryDirectory() as os.environ["XDG_STATE_HOME"]:
        for name in args.rows:
            rows[name](bench, args.data, args.model)
            print(flush=True)


if __name__ == "__main__":
    main()
