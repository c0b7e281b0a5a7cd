"""Pictures of a trace, and the HTML report."""

from importlib import import_module
from typing import Any

# Imported on first use: a plain `trace` needs only the quick picture.
_HOMES = {"Summary": "index", "write_index": "index", "write_report": "page"}

__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
