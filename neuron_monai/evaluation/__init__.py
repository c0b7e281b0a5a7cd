"""A result against a gold standard, for files and folders."""

from neuron_monai.evaluation.scoring import evaluate

__all__ = ["evaluate"]
