"""Noticing when this process compiles kernels, or loads compiled ones."""

from collections.abc import Callable
from contextlib import AbstractContextManager

from numba.core import event


class _Listener(event.Listener):
    """Numba compiles under a global lock, so the events of a process are strictly nested."""

    def __init__(self, notify: Callable[[bool], None]) -> None:
        self._notify, self._depth = notify, 0

    def on_start(self, _: event.Event) -> None:
        self._depth += 1
        if self._depth == 1:
            self._notify(True)

    def on_end(self, _: event.Event) -> None:
        self._depth = max(self._depth - 1, 0)
        if not self._depth:
            self._notify(False)


def watching_compilation(
    notify: Callable[[bool], None], *, loading: bool = False
) -> AbstractContextManager[object]:
    """While it is entered, `notify` gets True when compiling starts and False when it ends.

    With `loading`, reading a kernel from the cache counts too. Only one thread may then call kernels.
    """
    return event.install_listener("numba:compiler_lock" if loading else "numba:compile", _Listener(notify))
