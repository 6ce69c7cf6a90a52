"""Telling errors that pass, or that one worker alone meets, from those that must end a run."""

from collections.abc import Collection
from time import monotonic

_TOLERATED_SECONDS = (3.0, 900.0)  # with errors alone: at the start, and late in a long run
_MIN_REPORTS = 3


class ErrorHistory:
    """The errors since the last success. A run gives up only if they last, and on several workers."""

    def __init__(self) -> None:
        self.workers: set[str] = set()  # that have met them
        self._began = monotonic()
        self._first: float | None = None
        self._count = 0

    def clear(self) -> None:
        self.workers.clear()
        self._first, self._count = None, 0

    def add(self, worker: str | None = None) -> None:
        self._first = monotonic() if self._first is None else self._first
        self._count += 1
        self.workers |= {worker} if worker else set()

    def is_persistent(self, present: Collection[str] = ()) -> bool:
        """Whether they have outlasted a tenth of the run before them. `present` are all the workers."""
        if self._first is None or self._count < _MIN_REPORTS:
            return False
        if 0 < len(self.workers) < _MIN_REPORTS and not self.workers.issuperset(present):
            return False
        shortest, longest = _TOLERATED_SECONDS
        return monotonic() - self._first > min(max((self._first - self._began) / 10, shortest), longest)
