"""The functions that Dask calls on a worker, and the context that they share there.

They import `tasks` lazily, so that the client does not import Numba.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from distributed import Worker, get_worker

from sirfarm.data.format.layout import Layout
from sirfarm.data.storage.interface import StorageError, WriteSession
from sirfarm.errors import RunError
from sirfarm.farm.gpu.backend_choice import BackendPlugin
from sirfarm.farm.plan import Block, BlockResult
from sirfarm.farm.sample_regions import SampleRegion

_BACKOFF_SECONDS = (0.25, 30.0)  # after a worker's first error, and after many in a row


@dataclass(eq=False)
class RunContext(BackendPlugin):
    """The plugin of `generate`."""

    folder: WriteSession
    layout: Layout
    backoff: float = 0.0  # how long this worker paused after its last task, if that met an error

    def setup(self, worker: Worker) -> None:
        from sirfarm.farm.compiling import watching_compilation

        def report(compiling: bool) -> None:
            worker.log_event(compile_topic(self.folder.run), [worker.address, compiling])

        self.cleanup.enter_context(watching_compilation(report))


def compile_topic(run: str) -> str:
    return f"sirfarm-compiling-{run}"


class WorkerError(Exception):
    """An error of the worker, not of a sample, so a retry may succeed. Its args are (address, cause)."""


def block_task(name: str, run: str, block: Block, *summed: Any) -> BlockResult:
    from sirfarm.farm.tasks import run_block

    with _context(name, run) as context:
        arguments = context.plan, context.folder, context.layout, block
        result, notes = context.compute(
            partial(run_block, *arguments, dict(zip(block.make, summed, strict=False)))
        )
        return replace(result, notes=[*notes, *result.notes])


def label_task(name: str, run: str, block: Block) -> BlockResult:
    from sirfarm.farm.label_tasks import label_block

    with _context(name, run) as context:
        result, notes = context.compute(
            partial(label_block, context.plan.recipe, context.folder, context.layout, block)
        )
        return replace(result, notes=[*notes])


def region_task(name: str, run: str, index: int, region: SampleRegion) -> Any:
    with _context(name, run, writes=False) as context:
        return region_echoes(context, index, region)


def region_echoes(context: BackendPlugin, index: int, region: SampleRegion) -> Any:
    from sirfarm.farm.tasks import simulate_region

    echoes, notes = context.compute(partial(simulate_region, context.plan.recipe, index, region))
    return echoes if isinstance(echoes, str) else echoes._replace(warnings=echoes.warnings.union(notes))


def sum_task(first: Any, second: Any) -> Any:
    from sirfarm.farm.tasks import add_echoes

    return add_echoes(first, second)


@contextmanager
def _context(name: str, run: str, *, writes: bool = True) -> Iterator[RunContext]:
    worker = get_worker()
    context = worker.plugins[name]
    if not isinstance(context, RunContext) or context.folder.run != run:
        raise RunError("A later run has taken over the store.")
    try:
        if writes and not context.folder.is_held():
            raise StorageError(
                "it cannot see this run's store. Every worker must reach that under the same path or URL"
            )
        yield context
    except (OSError, StorageError, MemoryError) as error:
        # A failure is quicker than a task, so without backoff a broken worker would take most tasks.
        context.backoff = min(max(2 * context.backoff, _BACKOFF_SECONDS[0]), _BACKOFF_SECONDS[1])
        _back_off(context)
        raise WorkerError(worker.address, str(error) or type(error).__name__) from error
    if writes:
        context.backoff = 0.0


def _back_off(context: RunContext) -> None:
    """Sleep for the backoff time, or until the run ends."""
    end = time.monotonic() + context.backoff
    while time.monotonic() < end and context in list(get_worker().plugins.values()):
        time.sleep(0.05)
