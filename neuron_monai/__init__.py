"""Trace neurons in 3D light-microscopy stacks.

Arrays are ZYX. Whatever a person types or reads (roots, voxel sizes, SWC columns) is x, y, z.
"""

import lazy_loader

from neuron_monai import moved

# The names are those of __init__.pyi. Each is imported on first use, so that `--help` and reading
# a file do not wait for torch or MONAI.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

moved.install()
