"""What a bundle's `inference_streaming.json` runs: stacks of any size in, maps out."""

import shutil
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from neuron_monai.batch.inputs import check_folder, map_paths, one_cluster
from neuron_monai.engine.resources import Resources
from neuron_monai.errors import NeuronError
from neuron_monai.io import check_writable, unique_stems
from neuron_monai.pipeline.segment_stack import segment


def write_maps(
    images: Sequence[dict[str, str]],
    output_dir: str | Path,
    bundle: str | Path,
    weights: str | Path,
    output: str,
    format: str,
    channel: int | None,
    overwrite: bool,
    region: Any,
    bits: int = 32,
    **resources: Any,
) -> list[Path]:
    """Segment each `{"image": path}` with a bundle, and return the files written.

    `resources` are the keywords of `segment` from `memory` on.
    """
    # MONAI's command line turns a name such as 2024 into a number.
    folder, model = Path(str(output_dir)), Path(str(bundle))
    stacks = [image["image"] for image in images]
    check_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    paths = map_paths(unique_stems(stacks), folder, output, format)
    for path in paths:
        check_writable(path, overwrite)
    if not Path(weights).is_file():
        raise NeuronError(f"{weights}: no such weights; check bundle_root, or train first")
    resources["work_dir"] = str(resources.get("work_dir") or folder)
    with ExitStack() as opened:
        if Path(weights).resolve() != (model / "models" / "model.pt").resolve():
            # Workers load a model from its folder, so other weights get a bundle of their own.
            copy = Path(opened.enter_context(tempfile.TemporaryDirectory(".bundle", dir=folder)))
            shutil.copytree(model / "configs", copy / "configs")
            (copy / "models").mkdir()
            shutil.copyfile(weights, copy / "models" / "model.pt")
            model = copy
        shared = vars(opened.enter_context(one_cluster(Resources(**resources))))
        options = {"model": model, "output": output, "channel": channel, "region": region}
        for stack, path in zip(stacks, paths, strict=True):
            segment(stack, to=path, overwrite=overwrite, bits=bits, **options, **shared)
    return paths
