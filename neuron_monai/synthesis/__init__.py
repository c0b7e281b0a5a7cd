"""Random arbors and the model of the microscope: the only training data of the shipped weights."""

from neuron_monai.synthesis.crops import Crop, training_crop
from neuron_monai.synthesis.stacks import PRESETS, Simulation, simulate

__all__ = ["PRESETS", "Crop", "Simulation", "simulate", "training_crop"]
