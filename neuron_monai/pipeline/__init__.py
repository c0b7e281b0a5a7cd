"""From a stack to a neuron."""

from neuron_monai.pipeline.segment_stack import segment
from neuron_monai.pipeline.trace_stack import trace

__all__ = ["segment", "trace"]
