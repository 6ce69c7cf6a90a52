"""Running a store's missing blocks, and recording the results in its ledger."""

import random
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from sirfarm.data.storage.interface import StorageError
from sirfarm.data.storage.local_disk import write_failure
from sirfarm.data.writer import RESUME, OpenStore
from sirfarm.errors import RunError
from sirfarm.farm.admission import plugin_name, subscribed
from sirfarm.farm.executors.kinds import Started
from sirfarm.farm.plan import Block, BlockResult, Plan, block_of, missing_blocks
from sirfarm.farm.progress import Progress
from sirfarm.farm.retry import ErrorHistory
from sirfarm.farm.task_queue import TaskQueue
from sirfarm.farm.worker_plugin import RunContext, WorkerError, block_task, compile_topic, region_task

_RETRY_SECONDS = 0.5
_MAX_UNFLUSHED = 4096  # samples; bounds the client's memory when the disk is slow


class Dispatcher(TaskQueue[Block]):
    """The task queue of `generate`."""

    advice = f" {RESUME}"

    def __init__(self, started: Started, plan: Plan, progress: Progress, store: OpenStore) -> None:
        super().__init__(started, plan, progress, store.folder.run)
        self._store, self.progressed = store, bool(store.ledger.done.any())
        self._name = plugin_name("sirfarm", store.folder)
        self._task_errors, self._client_errors = ErrorHistory(), ErrorHistory()
        self._unflushed = 0
        self._compiling: dict[str, bool] = {}  # by worker

    def fill_store(self, backend: str, gpu_memory_gb: float | None) -> None:
        store = self._store
        context = RunContext(self.plan, backend, gpu_memory_gb, store.folder, store.layout)
        with (
            subscribed(self.client, compile_topic(store.folder.run), self._on_compile_event),
            self.registered(context, self._name),
        ):
            self.run(missing_blocks(store.ledger.done, self.plan.recipe.samples, store.layout.block))
        self._write_with_retries(store.ledger.flush)

    def samples_of(self, group: Block) -> Sequence[int]:
        return group.make

    def singles(self, indices: Sequence[int]) -> list[Block]:
        """One block per sample, which keeps the stored samples that share its files."""
        self._write_with_retries(self._store.ledger.flush)
        return [block_of(self._store.ledger.done, self._store.layout.block, (index,)) for index in indices]

    def tasks_of(self, group: Block) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        context = self._name, self._store.folder.run
        return (block_task, *context, group), (region_task, *context)

    def on_result(self, group: Block, result: BlockResult) -> None:
        ledger = self._store.ledger
        self._task_errors.clear()
        for note in result.notes:
            self.progress.note(note)
        if result.failures:  # a done sample may have been damaged
            self._write_with_retries(partial(ledger.forget, result.failures))
        ledger.record(result.rows)
        self._unflushed += len(result.rows)
        if self._unflushed >= _MAX_UNFLUSHED:
            self._write_with_retries(ledger.flush)
            self._unflushed = 0
        self.progress.advance(len(result.rows.keys() - group.keep), result.failures)

    def on_error(self, group: Block, error: BaseException) -> None:
        """Retry the block, preferably on another worker, unless errors have persisted."""
        if isinstance(error, WorkerError):
            worker, cause = error.args
        else:
            worker, cause = None, f"{type(error).__name__}: {error}"
        self._task_errors.add(worker)
        who = f"The worker at {worker}" if worker else "A task"
        if self._task_errors.is_persistent(self.workers):
            self._store.folder.require_held()
            raise RunError(
                f"{who} could not write sample {group.make[0]} of {self._store.folder.root}: "
                f"{cause.rstrip('.')}. No retry succeeded. {RESUME}"
            ) from error
        self.progress.note(f"{who} had an error, so its task is retried: {cause}", topic=who)
        others = [address for address in self.workers if address not in self._task_errors.workers]
        self.submit(group, random.choice(others) if others else None)

    def on_failure(self, index: int, cause: str) -> None:
        self.progress.advance(0, {index: cause})

    def on_poll(self) -> None:
        self._write_with_retries(self._store.ledger.flush_if_due)
        self.progress.refresh(idle=not self.workers, compiling=any(map(self._compiling.get, self.workers)))

    def _on_compile_event(self, message: Any) -> None:
        worker, self._compiling[worker] = message

    def _write_with_retries(self, write: Callable[[], None]) -> None:
        """Run one of the client's own writes. No task is submitted while it fails."""
        while True:
            try:
                write()
            except (OSError, StorageError) as error:
                self._client_errors.add()
                if self._client_errors.is_persistent():
                    failure = write_failure(
                        self._store.folder.root, error, "Check the storage and its permissions."
                    )
                    raise RunError(f"{failure} {RESUME}") from error
                self.progress.note(f"Writing failed and is retried: {error}", topic="writing")
                time.sleep(_RETRY_SECONDS)
            else:
                self._client_errors.clear()
                return
