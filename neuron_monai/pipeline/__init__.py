"""From a stack to a neuron."""

from neuron_monai.pipeline.segmenting import segment
from neuron_monai.pipeline.tracing import trace

__all__ = ["segment", "trace"]
