"""Undo and redo, with no limit on the number of steps."""

import io
import pickle
import tempfile
import weakref
from collections.abc import Callable
from typing import Generic, TypeVar

State = TypeVar("State")

#: The bytes of states that stay in memory. The others wait in a temporary file.
_IN_MEMORY = 2**27


class History(Generic[State]):
    """A line of states that never change, and the place of the `current` one."""

    def __init__(self, first: State, size: Callable[[State], int]) -> None:
        self.current, self._size = first, size
        self._held: dict[int, State] = {0: first}
        self._stored: dict[int, int] = {}
        self._at = self._last = 0
        self._file: io.BufferedRandom | None = None

    def push(self, state: State) -> None:
        """Make a new state the current one, and forget those that were undone."""
        for step in range(self._at + 1, self._last + 1):
            self._held.pop(step, None)
            self._stored.pop(step, None)
        self._at = self._last = self._at + 1
        self.current = self._held[self._at] = state
        while len(self._held) > 1 and sum(map(self._size, self._held.values())) > _IN_MEMORY:
            self._store(min(self._held))

    def can_move(self, steps: int) -> bool:
        """Whether there is a state so many steps on; -1 is the one before."""
        return 0 <= self._at + steps <= self._last

    def move(self, steps: int) -> bool:
        """Go to that state, if there is one."""
        if not self.can_move(steps):
            return False
        self._at += steps
        if self._file is not None and self._at in self._stored:
            self._file.seek(self._stored[self._at])
            self.current = pickle.load(self._file)
        else:
            self.current = self._held[self._at]
        return True

    def _store(self, step: int) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        start = self._file.seek(0, io.SEEK_END)
        pickle.dump(self._held[step], self._file)
        self._stored[step] = start
        del self._held[step]
