"""APP2 (Xiao and Peng, 2013), on a stack or behind a model."""

from neuron_monai.tracing.app2.tracer import trace_app2, trace_app2_on_map

__all__ = ["trace_app2", "trace_app2_on_map"]
