"""A user's mistake as an HTTP answer."""

from collections.abc import Iterator
from contextlib import contextmanager

from fastapi import HTTPException

from neuron_monai.errors import NeuronError


@contextmanager
def refusing() -> Iterator[None]:
    """Answer a NeuronError with status 400 and its message, rather than a bare 500."""
    try:
        yield
    except NeuronError as error:
        raise HTTPException(400, str(error)) from None
