"""From maps to trees: the default tracer, APP2 and SPE-DNR."""

from neuron_monai.tracing.default.tracer import trace_maps

__all__ = ["trace_maps"]
