"""Limits BLAS to one thread inside tasks, since its summation order depends on the thread count."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits


class _SharedLimit:
    """The process-wide thread limit, held while any task of this process runs.

    threadpoolctl lets only the thread that set such a limit remove it, so one dedicated thread does both.
    """

    def __init__(self) -> None:
        self._owner = ThreadPoolExecutor(1, thread_name_prefix="sirfarm-blas")
        self._limit = ExitStack()
        self._lock = threading.Lock()
        self._tasks = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._tasks:
                self._owner.submit(lambda: self._limit.enter_context(threadpool_limits(1))).result()
            self._tasks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._tasks -= 1
            if not self._tasks:
                self._owner.submit(self._limit.close).result()


_SHARED_LIMIT = _SharedLimit()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread. With concurrent tasks, the limit is removed when the last one ends."""
    with _SHARED_LIMIT, threadpool_limits(1):  # the second is for libraries with a per-thread limit
        yield
