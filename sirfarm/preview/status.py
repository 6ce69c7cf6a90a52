"""Progress of work that blocks this process's main thread."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import event

from sirfarm.farm.progress import Progress

_REFRESH_SECONDS = 0.2


class _Compilations(event.Listener):
    running = 0

    def on_start(self, _: event.Event) -> None:
        self.running += 1

    def on_end(self, _: event.Event) -> None:
        self.running -= 1


@contextmanager
def showing_progress(samples: int) -> Iterator[Progress]:
    """A thread refreshes the display, so that it also moves during one long sample."""
    compilations, finished = _Compilations(), threading.Event()

    def refresh() -> None:
        while not finished.wait(_REFRESH_SECONDS):
            progress.refresh(idle=False, compiling=compilations.running > 0)

    with Progress(samples, 0, show=True) as progress, event.install_listener("numba:compile", compilations):
        thread = threading.Thread(target=refresh, daemon=True)
        thread.start()
        try:
            yield progress
        finally:
            finished.set()
            thread.join()
