"""Where MONAI Label looks for the app."""

from neuron_monai.label_app.application import NeuronApp

__all__ = ["NeuronApp"]
