"""Checking and correcting a trace: edits with undo, path search and the review queue."""

import lazy_loader

# Imported on first use: the report needs only the review queue.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
