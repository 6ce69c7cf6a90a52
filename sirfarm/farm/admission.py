"""Checks of externally managed workers, before a run and when one joins it.

Workers of any version unpickle this module's names from their own copy, so those names must not change.
"""

import asyncio
import hashlib
import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

from distributed import Client, Worker, WorkerPlugin

import sirfarm
from sirfarm.data.writer import RESUME
from sirfarm.errors import InputError, RunError
from sirfarm.farm.executors.local_processes import WorkerProcesses
from sirfarm.farm.executors.resources import REDUCE_MEMORY
from sirfarm.wording import format_bytes

if TYPE_CHECKING:
    from sirfarm.farm.plan import Plan

_INSTALL_SAME = "Install the same sirfarm for the client, the scheduler and every worker."
_MAX_NAMED = 3
_HOLD_SECONDS = 5  # a rejected worker takes no task for this long, while the client stops the run


class RunTarget(Protocol):
    """What every worker of a run must reach: its store's `WriteSession`, or a stream's stand-in."""

    @property
    def root(self) -> object: ...

    @property
    def run(self) -> str: ...

    def is_held(self) -> bool: ...


@dataclass(eq=False)
class _Terms(WorkerPlugin):
    version: str
    source: str
    memory: int
    folder: bytes | None = None  # the client's `RunTarget`, unpickled only once the versions match
    topic: str = ""

    async def fault(self, worker: Worker) -> str | None:
        who = f"worker at {worker.address}"
        if sirfarm.__version__ != self.version:
            return (
                f"The {who} has sirfarm {sirfarm.__version__}, and the client {self.version}. {_INSTALL_SAME}"
            )
        if 0 < (limit := worker.memory_manager.memory_limit or 0) < self.memory:
            return (
                f"{self.source}: a task needs about {format_bytes(self.memory)} of memory, but the {who} is "
                f"limited to {format_bytes(limit)}. {REDUCE_MEMORY}, or start the workers with a larger "
                "--memory-limit."
            )
        if self.folder is None:
            return None
        folder, cause = pickle.loads(self.folder), ""
        try:
            if await asyncio.to_thread(folder.is_held):
                return None
        except (InputError, RunError, OSError) as error:
            cause = f" ({error})"
        return (
            f"The {who} cannot see this run's store, {folder.root}{cause}. Every worker needs the same "
            "folder under the same path, or the same bucket and credentials for it."
        )

    async def setup(self, worker: Worker) -> None:
        """Dask awaits this before a new worker takes its first task."""
        if fault := await self.fault(worker):
            await worker.scheduler.log_event(topic=self.topic, msg=fault)
            await asyncio.sleep(_HOLD_SECONDS)


class RemoteWorkers(WorkerProcesses):
    """Stand-in for externally managed workers: `supervise` runs health checks, which raise on failure."""

    def __init__(self, *checks: Callable[[], None]) -> None:
        super().__init__()
        self._checks = checks

    def supervise(self, *, progressed: bool) -> None:
        for check in self._checks:
            check()


def plugin_name(prefix: str, target: RunTarget) -> str:
    """Derived from the store, so that a resumed run replaces the plugin that a killed client left behind."""
    return f"{prefix}-{hashlib.sha256(os.fsencode(str(target.root))).hexdigest()[:16]}"


def check_workers(client: Client, plan: "Plan") -> None:
    """Reject a cluster in which a worker has another version of sirfarm, or too little memory."""
    if client.asynchronous or client.status != "running":
        raise InputError("client must be an open dask.distributed.Client that is not asynchronous.")
    if faults := _check_all(client, _terms(plan)):
        raise InputError(faults)


@contextmanager
def checking_workers(client: Client, plan: "Plan", folder: RunTarget) -> Iterator[Callable[[], None]]:
    """Check that the workers reach the store. Yields a function that raises if a later worker fails."""
    terms = replace(_terms(plan), folder=pickle.dumps(folder), topic=f"sirfarm-{folder.run}")
    if faults := _check_all(client, terms):
        raise RunError(faults)
    rejections: list[str] = []

    def check() -> None:
        if rejections:
            raise RunError(f"{rejections[0]}\n{RESUME}")

    name = plugin_name("sirfarm-terms", folder)
    with subscribed(client, terms.topic, rejections.append):
        try:
            with suppress(OSError):  # a worker died meanwhile, and the scheduler still has the plugin
                client.register_plugin(terms, name)
            yield check
        finally:
            if client.status == "running":
                with suppress(Exception):  # the cluster may be gone, which the pending error reports
                    client.unregister_worker_plugin(name)


@contextmanager
def subscribed(client: Client, topic: str, receive: Callable[[Any], None]) -> Iterator[None]:
    """Pass the messages that workers log under this topic to `receive`, in the client's thread."""
    with suppress(Exception):  # the cluster may be gone, which the next call to it reports
        client.subscribe_topic(topic, lambda event: receive(event[1]))
    try:
        yield
    finally:
        with suppress(Exception):
            client.unsubscribe_topic(topic)


def _terms(plan: "Plan") -> _Terms:
    return _Terms(sirfarm.__version__, plan.source, plan.memory)


async def _fault(terms: _Terms, dask_worker: Worker) -> str | None:
    return await terms.fault(dask_worker)


def _check_all(client: Client, terms: _Terms) -> str:
    faults = []
    for address, answer in sorted(client.run(_fault, terms, on_error="return").items()):
        if isinstance(answer, str):
            faults.append(answer)
        elif answer is not None and not isinstance(answer, OSError):  # OSError: the worker has just left
            faults.append(
                f"The worker at {address} cannot load sirfarm {terms.version} ({answer!r}). {_INSTALL_SAME}"
            )
    more = len(faults) - _MAX_NAMED
    return "\n".join(faults[:_MAX_NAMED] + [f"and {more:,} more"] * (more > 0))
