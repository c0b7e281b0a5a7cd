"""What the SPE-DNR bundle's `inference.json` runs: stacks in, SWC files out."""

from dataclasses import replace
from pathlib import Path

from neuron_monai.errors import NeuronError
from neuron_monai.imaging.normalise import normalise
from neuron_monai.io import as_stack, check_free, finite, list_stacks, unique_stems, write_swc
from neuron_monai.io.stacks.identity import stack_id
from neuron_monai.networks.spe_dnr import SpeDnr
from neuron_monai.pipeline import segment
from neuron_monai.tracing.spe_dnr.tracer import trace_spe_dnr


def write_traces(
    source: str | Path,
    output_dir: str | Path,
    network: SpeDnr,
    model: str = "none",
    channel: int | None = None,
    sensitivity: float = 0.5,
    overwrite: bool = False,
) -> list[Path]:
    """Trace a stack, or each one in a folder, with `network`; return the SWC files written.

    Args:
        model: the model whose map is traced, or "none" for the stack itself.
    """
    if not 0 <= sensitivity <= 1:
        raise NeuronError(f"sensitivity is {sensitivity}; give a value from 0 to 1")
    # MONAI's command line turns a name such as 2024 into a number.
    source, output_dir = Path(str(source)), Path(str(output_dir))
    paths = list_stacks(source) if source.is_dir() else [source]
    if not paths:
        raise NeuronError(f"{source}: holds no stack; check dataset_dir")
    outputs = [output_dir / f"{name}.swc" for name in unique_stems(paths)]
    for output in outputs:
        check_free(output, overwrite)
    mapped = model not in ("none", None)
    header = {"model": str(model), "tracer": "spe-dnr", "sensitivity": str(sensitivity)}
    for path, output in zip(paths, outputs, strict=True):
        stack = as_stack(path, channel)
        image = normalise(finite(stack.data, path))
        # The model has a normalisation and a scale of its own, which need not be SPE-DNR's.
        foreground = segment(stack, model=model) if mapped else None
        tree = trace_spe_dnr(
            image,
            foreground=foreground,
            z_ratio=stack.z_ratio or 1.0,
            sensitivity=sensitivity,
            bundle=network,
        )
        named = {"source": path.name, "source_id": stack_id(stack), **header}
        write_swc(replace(tree, spacing=stack.spacing, header=named), output, overwrite=overwrite)
    return outputs
