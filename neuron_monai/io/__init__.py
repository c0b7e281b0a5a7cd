"""Stacks in and out, SWC in and out. A format's library is imported only when it is needed."""

from neuron_monai.io.description import describe
from neuron_monai.io.files import atomic_path, check_free, stem, unique_stems
from neuron_monai.io.stacks.formats import list_stacks
from neuron_monai.io.stacks.reading import as_stack, read_stack
from neuron_monai.io.stacks.stack import Stack, finite
from neuron_monai.io.stacks.writing import check_writable, stack_writer, write_stack
from neuron_monai.io.swc.reading import read_swc
from neuron_monai.io.swc.writing import write_swc

__all__ = [
    "Stack",
    "as_stack",
    "atomic_path",
    "check_free",
    "check_writable",
    "describe",
    "finite",
    "list_stacks",
    "read_stack",
    "read_swc",
    "stack_writer",
    "stem",
    "unique_stems",
    "write_stack",
    "write_swc",
]
