"""Telling the client when a worker compiles kernels. Loading them from the cache is not reported."""

from contextlib import AbstractContextManager

from distributed import Worker
from numba.core import event


class _Reporter(event.Listener):
    """Numba compiles under a global lock, so the events of a process are strictly nested."""

    def __init__(self, worker: Worker, topic: str) -> None:
        self._worker, self._topic, self._depth = worker, topic, 0

    def on_start(self, _: event.Event) -> None:
        self._depth += 1
        if self._depth == 1:
            self._worker.log_event(self._topic, [self._worker.address, True])

    def on_end(self, _: event.Event) -> None:
        self._depth = max(self._depth - 1, 0)
        if not self._depth:
            self._worker.log_event(self._topic, [self._worker.address, False])


def reporting_compilation(worker: Worker, topic: str) -> AbstractContextManager[object]:
    """While it is entered, the worker logs [its address, whether it is compiling] at each change."""
    return event.install_listener("numba:compile", _Reporter(worker, topic))
