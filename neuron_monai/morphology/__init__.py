"""The tree type, its edits, and the metrics."""

from neuron_monai.morphology.tree import DENDRITE, SOMA, Tree

__all__ = ["DENDRITE", "SOMA", "Tree"]
