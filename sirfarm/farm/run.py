"""`generate`: from a recipe's file to a finished store."""

import os
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from sirfarm.errors import InputError, RunError
from sirfarm.farm.processes import WorkerProcesses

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
    client: "Client | None" = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Summary:
    """Simulate a recipe's samples into a Zarr store, resuming or extending the store if it exists.

    `samples` and `seed` override the recipe's. The work runs on `workers` cores of this machine (by
    default all), or on the Dask cluster of `scheduler` (an address or a scheduler file) or `client`.
    `backend` is "cpu", "gpu", or "auto" for GPUs where there are any.
    Raises InputError for bad input, before anything is written, and RunError if the work fails.
    """
    began = time.monotonic()
    _check_options(workers, backend, scheduler, client)
    local = scheduler is None and client is None
    with ExitStack() as stack:
        processes = stack.enter_context(WorkerProcesses())
        processes.start(1 if local else 0)

        # Imported only now, so that the first worker loads its libraries while we load ours.
        from sirfarm.data.locations import storage_for
        from sirfarm.data.writer import open_store
        from sirfarm.farm.plan import count_blocks, load_plan

        plan = load_plan(recipe, samples=samples, seed=seed)
        loaded = plan.recipe
        storage = storage_for(loaded, output)

        from sirfarm.farm import backends, cluster
        from sirfarm.farm.dispatch import Dispatcher
        from sirfarm.farm.progress import Progress

        if scheduler is not None:
            client = stack.enter_context(cluster.scheduler_client(scheduler))
        gpus, note = 0, None
        if client is not None:
            cluster.check_workers(client, plan)
            if backend == "gpu":
                backends.check_gpus(client)
        else:
            cluster.local_worker_count(plan, workers, plan.tasks)  # refuses before anything is written
            gpus, note = backends.local_gpus(backend)
            backend = "gpu" if gpus else "cpu"

        store = stack.enter_context(open_store(storage, loaded, plan.layout, overwrite=overwrite))
        done = store.ledger.done[: loaded.samples]
        tally = Progress(loaded.samples, int(done.sum()), show=progress)
        if tasks := count_blocks(done, store.layout.block):
            if client is None:
                tally.note(note)
                cluster.start_workers(processes, plan, workers, tasks * len(plan.regions), gpus)
                client = stack.enter_context(cluster.local_client(processes))
            with tally:
                Dispatcher(client, plan, store, tally, processes, backend).run()

    seconds = time.monotonic() - began
    summary = Summary(
        storage.location,
        loaded.samples,
        int(done.sum()),
        tally.made,
        storage.stored_bytes(),
        seconds,
        tally.failures,
    )
    if summary.done < summary.samples:
        raise IncompleteError(summary)
    return summary


def _check_options(workers: int | None, backend: str, scheduler: object, client: object) -> None:
    if backend not in ("auto", "cpu", "gpu"):
        raise InputError(f"--backend is {backend!r}. Use auto, cpu or gpu.")
    if workers is not None and not (hasattr(workers, "__index__") and workers >= 1):
        raise InputError(f"--workers is {workers!r}. Give a whole number of cores, 1 or more.")
    given = {"--workers": workers, "--scheduler": scheduler, "client=": client}
    if len(named := [name for name, value in given.items() if value is not None]) > 1:
        raise InputError(f"{' and '.join(named)} each choose the workers. Give only one of them.")
