"""Running a store's missing blocks, and recording the results in its ledger."""

import random
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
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
from sirfarm.farm.worker_plugin import (
    RunContext,
    WorkerError,
    block_task,
    compile_topic,
    label_task,
    region_task,
)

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
        blocks = missing_blocks(store.ledger.done, self.plan.recipe.samples, store.layout.block)
        self._run_blocks(RunContext(self.plan, backend, gpu_memory_gb, store.folder, store.layout), blocks)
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

    def _run_blocks(self, context: RunContext, blocks: Iterable[Block]) -> None:
        with (
            subscribed(self.client, compile_topic(context.folder.run), self._on_compile_event),
            self.registered(context, self._name),
        ):
            self.run(blocks)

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


class LabelDispatcher(Dispatcher):
    """The task queue that adds new labels to the done samples of a store."""

    def __init__(self, started: Started, plan: Plan, progress: Progress, store: OpenStore) -> None:
        super().__init__(
            started, replace(plan, regions=plan.regions[:1]), progress, store
        )  # nothing is split

    def fill_store(self, backend: str, gpu_memory_gb: float | None) -> None:
        store, lacking = self._store, ~self._store.ledger.done
        layout = replace(store.layout, bulk=store.new_labels, ledger=())
        blocks = (replace(block, keep=()) for block in missing_blocks(lacking, len(lacking), layout.block))
        self._run_blocks(RunContext(self.plan, backend, gpu_memory_gb, store.folder, layout), blocks)
        self._write_with_retries(partial(store.publish_labels, self.plan.recipe))

    def tasks_of(self, group: Block) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (label_task, self._name, self._store.folder.run, group), ()

    def on_result(self, group: Block, result: BlockResult) -> None:
        self._task_errors.clear()
        for note in result.notes:
            self.progress.note(note)
        if result.damaged:
            self.progress.note("The stored RF of some samples is damaged, so those are regenerated.")
            self._write_with_retries(partial(self._store.ledger.forget, result.damaged))
        for index, cause in result.failures.items():
            self.on_failure(index, cause)
        self.progress.advance(len(group.make), {})

    def on_failure(self, index: int, cause: str) -> None:
        names = ", ".join(array.path.split("/")[1] for array in self._store.new_labels)
        raise RunError(
            f"The new labels ({names}) failed for sample {index}: {cause.rstrip('.')}. "
            f"They are not added, and {self._store.folder.root} keeps all that it had."
        )
