"""`generate`: from a recipe's file to a finished store."""

import os
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sirfarm.errors import InputError, RunError
from sirfarm.farm.executors.options import ExecutorOptions

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Summary:
    """What a call of `generate` left behind."""

    path: Path | str  # a folder or a URL
    samples: int  # asked for
    done: int  # of those, now in the store
    generated: int  # of those, made by this call
    bytes: int
    seconds: float
    failures: dict[int, str]  # the causes of the first few samples that failed, by index


class IncompleteError(RunError):
    """Some samples failed, and all the others are stored."""

    def __init__(self, summary: Summary) -> None:
        super().__init__(summary)
        self.summary = summary

    def __str__(self) -> str:
        summary = self.summary
        failed = summary.samples - summary.done
        lines = [f"{summary.path} is incomplete: {failed:,} of {summary.samples:,} samples failed."]
        lines += [f"  sample {index}: {cause}" for index, cause in sorted(summary.failures.items())]
        if failed > len(summary.failures):
            lines.append(f"  and {failed - len(summary.failures):,} more")
        return "\n".join([*lines, "The same command tries them again."])


def generate(
    recipe: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    samples: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    backend: str = "auto",
    scheduler: str | os.PathLike[str] | None = None,
    cluster: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Summary:
    """Simulate a recipe's samples into a Zarr store, resuming or extending the store if it exists.

    `samples` and `seed` override the recipe's. The work runs on `workers` cores of this machine (by
    default all), in the batch jobs that the file `cluster` describes, or on the Dask cluster of
    `scheduler` (an address or a scheduler file) or `client`.
    `backend` is "cpu", "gpu", or "auto" for GPUs where there are any.
    Raises InputError for bad input, before anything is written, and RunError if the work fails.
    """
    began = time.monotonic()
    options = ExecutorOptions(workers, backend, scheduler, cluster, client)
    with ExitStack() as stack:
        processes = options.start_first_worker(stack)

        # Imported only now, so that the first worker loads its libraries while we load ours.
        from sirfarm.data.storage.urls import storage_for
        from sirfarm.data.verify import audit
        from sirfarm.data.writer import open_store
        from sirfarm.farm.plan import count_blocks, load_plan

        plan = load_plan(recipe, samples=samples, seed=seed)
        loaded = plan.recipe
        storage = storage_for(loaded, output)

        from sirfarm.farm.dispatch import Dispatcher
        from sirfarm.farm.progress import Progress

        executor = options.executor(stack, plan, processes, show=progress)
        store = stack.enter_context(open_store(storage, loaded, plan.layout, overwrite=overwrite))
        lost = sum(index < loaded.samples for index in audit(store))
        done = store.ledger.done[: loaded.samples]
        report = Progress(loaded.samples, int(done.sum()), show=progress)
        if lost:
            report.note(f"Files of {lost:,} done samples are missing or cut short, so those are made again.")

        def tasks() -> int:
            return count_blocks(done, store.layout.block) * len(plan.regions)

        if tasks():
            with executor.start(store.folder, tasks, report) as started, report:
                Dispatcher(started, plan, report, store).fill_store(executor.backend)

    seconds = time.monotonic() - began
    summary = Summary(
        storage.location,
        loaded.samples,
        int(done.sum()),
        report.made,
        storage.stored_bytes(),
        seconds,
        report.failures,
    )
    if summary.done < summary.samples:
        raise IncompleteError(summary)
    return summary


def job_script(
    recipe: str, *, cluster: str | None, samples: int | None, seed: int | None, backend: str, **options: Any
) -> str:
    """The script of the first job that `generate` would submit, given the same options."""
    if cluster is None:
        raise InputError(
            "--dry-run prints the job script of --cluster FILE. For a run's cost, use sirfarm plan."
        )
    ExecutorOptions(options["workers"], backend, options["scheduler"], cluster, None)
    from sirfarm.farm.batch.launcher import Launcher
    from sirfarm.farm.plan import load_plan

    return Launcher(cluster, load_plan(recipe, samples=samples, seed=seed), backend).script()
