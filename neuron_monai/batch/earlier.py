"""Whether an output that exists is the one that this run would make."""

import gzip
import hashlib
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.io import Stack, read_swc
from neuron_monai.io.stacks.identity import stack_id
from neuron_monai.io.stacks.pictures import is_trace_picture
from neuron_monai.io.swc.confidence import confidence_path
from neuron_monai.morphology import Tree
from neuron_monai.pipeline.trace_stack import Settings

_MAP_MARK = "neuron-monai map 1:"
_HEADER_BYTES = 1 << 16
_FOOTER = b"<footer>neuron-monai "


def earlier_trace(swc: Path, picture: Path, stack: Stack, settings: Settings) -> Tree:
    """The tree in `swc`, which a person may have corrected, unless it came from something else."""
    try:
        tree = read_swc(swc)
    except NeuronError as error:
        cause = str(error).removeprefix(f"{swc}: ").partition(";")[0]
        raise _refusal(swc, f"cannot be read ({cause})") from None
    if "tracer" not in tree.header:
        # Other editors drop the header, but leave what we wrote beside the file.
        if not (is_trace_picture(picture) or confidence_path(swc).exists()):
            raise _refusal(swc, "was not written by `trace`")
    elif differences := _differences(tree, stack, settings):
        raise _refusal(swc, differences)
    if "source_id" not in tree.header:
        message = f"{swc}: does not name its stack, and is taken for the trace of {stack.path}"
        warnings.warn(message, NeuronWarning, stacklevel=2)
    return tree


def _differences(tree: Tree, stack: Stack, settings: Settings) -> str:
    old, new = tree.header, settings.header(stack)
    pairs = {key: (old.get(key), value) for key, value in settings.recorded(stack).items()}
    pairs |= {key: (old[key], new[key]) for key in ("model", *stack.selection) if key in old}
    pairs["units"] = tree.units, settings.units
    pairs["voxel_size"] = _size(tree.spacing), _size(stack.spacing)
    found = [
        f"--{key.replace('_', '-')} was {was or 'not set'} and is now {now or 'not set'}"
        for key, (was, now) in pairs.items()
        if was != now
    ]
    chosen_anew = any(pairs[key][0] != pairs[key][1] for key in stack.selection if key in pairs)
    if old.get("source_id", new["source_id"]) != new["source_id"] and not chosen_anew:
        which = "an earlier" if old.get("source") == new["source"] else "the file"
        return f"came from another stack ({which} {old.get('source', 'unnamed')})"
    if not found and old.get("model_id") not in (None, new.get("model_id")):
        found = [f"the files of --model {new['model']} have changed"]
    return f"was traced with other options: {', '.join(found)}" if found else ""


def _size(spacing: tuple[float, ...] | None) -> str | None:
    return ",".join(f"{side:.6g}" for side in spacing[::-1]) if spacing else None


def map_traits(
    stack: Stack, model: str, output: str, region: object, bits: int
) -> dict[str, object]:
    """What decides a map, by the words that tell a person so. `model` is its fingerprint."""
    return {
        "another stack, channel, time point or scene": stack_id(stack),
        "another --model, --compress, --orientations or --diameter": model,
        "another --map": output,
        "other --bits": bits,
        "another --region": region,
        "another --voxel-size": (_size(stack.ratios), _size(stack.spacing)),
    }


def map_mark(traits: Mapping[str, object]) -> str:
    """The line for a map's header. It is short enough for NIfTI's 80 characters."""
    digests = (hashlib.sha256(repr(trait).encode()).hexdigest()[:8] for trait in traits.values())
    return " ".join([_MAP_MARK, *digests])


def check_earlier_map(path: Path, traits: Mapping[str, object]) -> None:
    """Refuse the map at `path` unless it was made from these `traits`."""
    header, file = b"", path / ".zattrs" if path.is_dir() else path
    with (
        suppress(OSError, EOFError),
        (gzip.open if path.suffix == ".gz" else open)(file, "rb") as f,
    ):
        header = f.read(_HEADER_BYTES)
    found = re.search(f"{_MAP_MARK}((?: [0-9a-f]{{8}}){{{len(traits)}}})", header.decode("latin-1"))
    if found is None:
        raise _refusal(path, "does not say how it was made")
    digests = zip(traits, found[1].split(), map_mark(traits).split()[-len(traits) :], strict=True)
    if causes := [cause for cause, was, now in digests if was != now]:
        raise _refusal(path, f"came from {' and '.join(causes)}")


def is_our_page(path: Path) -> bool:
    """Whether a file is a report or an index, which can always be made again."""
    return path.is_file() and _FOOTER in path.read_bytes()[-200:]


def _refusal(path: Path, cause: str) -> NeuronError:
    return NeuronError(
        f"{path}: already exists, but {cause}; choose another -o, or pass --overwrite to replace it"
    )
