"""Pictures of a trace, and the HTML report."""

import lazy_loader

# Imported on first use: a plain `trace` needs only the quick picture.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
