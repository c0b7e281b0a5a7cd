"""The tree type, its edits, its measures and its comparison."""

import lazy_loader

# Imported on first use: reading a tree does not wait for SciPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
