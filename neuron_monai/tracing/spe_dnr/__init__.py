"""SPE-DNR (Chen et al.), on a stack or behind a model."""

from neuron_monai.tracing.spe_dnr.tracer import trace_spe_dnr, trace_spe_dnr_as_published

__all__ = ["trace_spe_dnr", "trace_spe_dnr_as_published"]
