"""Distinguishes transient errors, and those of a single worker, from errors that must end a run."""

from collections.abc import Collection
from time import monotonic

_TOLERATED_SECONDS = (3.0, 900.0)  # without any success: at the start, and late in a long run
_MIN_REPORTS = 3


class ErrorHistory:
    """The errors since the last success. A run stops only if they persist on several workers."""

    def __init__(self) -> None:
        self.workers: set[str] = set()  # that have reported them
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
        """True if errors have persisted for over 10 % of the elapsed run time. `present`: all workers."""
        if self._first is None or self._count < _MIN_REPORTS:
            return False
        if 0 < len(self.workers) < _MIN_REPORTS and not self.workers.issuperset(present):
            return False
        shortest, longest = _TOLERATED_SECONDS
        return monotonic() - self._first > min(max((self._first - self._began) / 10, shortest), longest)
