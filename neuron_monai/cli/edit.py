"""`neuron-monai edit`."""

from pathlib import Path
from typing import Annotated

import typer

from neuron_monai.cli import options as flags
from neuron_monai.cli.console import for_each, say


def command(
    traces: Annotated[
        list[Path], typer.Argument(help="SWC files of any tool, or folders of them.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="An .swc file, or a folder.")],
    keep: Annotated[
        str | None,
        typer.Option(metavar="N|somas", help="Keep the N longest trees, or those with a soma."),
    ] = None,
    min_branch: Annotated[
        float | None, typer.Option(metavar="LENGTH", help="Prune shorter twigs and spines.")
    ] = None,
    root: Annotated[
        str | None,
        typer.Option(metavar="X,Y,Z|soma", help="Root at the nearest node, in the file's units."),
    ] = None,
    resample: Annotated[
        float | None, typer.Option(metavar="LENGTH", help="Space the nodes evenly, this far apart.")
    ] = None,
    flip_y: Annotated[
        str | None,
        typer.Option(
            metavar="STACK|HEIGHT",
            help="Count y from the other edge, as Vaa3D does; give the stack or its height.",
        ),
    ] = None,
    type: Annotated[
        str | None, typer.Option(help="Of the fibres: axon, dendrite, apical or undefined.")
    ] = None,
    split: Annotated[
        bool, typer.Option("--split", help="Write STEM_tree1.swc and so on, one for each tree.")
    ] = False,
    units: Annotated[str | None, typer.Option(help="Of the output: voxel or um.")] = None,
    input_units: Annotated[
        str | None, typer.Option(help="Of files that do not state theirs: voxel or um.")
    ] = None,
    orphans: Annotated[
        bool, typer.Option("--orphans", help="Make a root of each node whose parent is missing.")
    ] = False,
    voxel_size: flags.VoxelSize = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Keep, prune, re-root, resample, convert or split traces.

    A LENGTH is in the output's units: those of --units, or else the file's own.
    """
    size = flags.voxel_size(voxel_size)
    place = root if root == "soma" else flags.triple(root, "--root")
    from neuron_monai.batch.editing import Edits, edit_file, edit_targets, stack_height
    from neuron_monai.morphology.scale import UNIT_NAMES, to_scale

    height = None if flip_y is None else stack_height(flip_y)
    wanted = Edits(
        input_units, size, height, min_branch, keep, place, resample, type, units, orphans
    )

    def work(item: tuple[Path, Path]) -> None:
        tree, written = edit_file(*item, wanted, split, overwrite)
        true, trees = to_scale(tree), len(tree.roots)
        found = f"{trees:,} tree{'s' * (trees != 1)}, {true.length:,.1f} {UNIT_NAMES[true.units]}"
        files = " to ".join(map(str, written[:1] + written[1:][-1:])) or "nothing"
        say(f"{item[0]}: {found} of cable; wrote {files}")

    for_each(edit_targets(traces, output), work)
