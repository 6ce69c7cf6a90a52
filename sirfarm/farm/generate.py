"""`generate`: from a recipe to a finished store."""

import os
import time
from collections.abc import Mapping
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
    """The result of `generate`. It is not constructed directly.

    Attributes:
        path: The store: an absolute `Path`, or a URL as a string.
        samples: The number of samples requested.
        done: How many of those the store now holds.
        generated: How many of those this call simulated.
        bytes: The size of the store, in bytes.
        seconds: The wall-clock time of the call, in seconds.
        failures: The error messages of up to 20 failed samples, by sample index. If any sample fails,
            `generate` raises a `RunError` that has the summary as its attribute `summary`.
        added_labels: The names of the labels that this call added to an existing store.

    Example:
        >>> summary = sirfarm.generate("quickstart.toml", "quickstart.zarr", samples=2)  # already complete
        >>> summary.done, summary.generated, summary.failures
        (2, 0, {})
    """

    path: Path | str
    samples: int
    done: int
    generated: int
    bytes: int
    seconds: float
    failures: dict[int, str]
    added_labels: list[str]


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
        return "\n".join([*lines, "The same command retries them."])


def generate(
    recipe: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str] | None = None,
    *,
    samples: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    backend: str = "auto",
    gpu_workers: int | None = None,
    gpu_memory_gb: float | None = None,
    scheduler: str | os.PathLike[str] | None = None,
    cluster: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Summary:
    """Simulate a recipe's samples into a Zarr store, resuming or extending the store if it exists.

    Labels that the recipe has and the store lacks are added, without simulating its samples again.
    This does the same as the command `sirfarm generate`. A script needs no `if __name__ == "__main__"`
    guard. Give at most one of `workers`, `scheduler`, `cluster` and `client`.

    Args:
        recipe: The path of a TOML recipe, or its tables as a dict. A dict has the same keys and units as
            the file. It may hold tuples, NumPy arrays and paths, and a key set to None is omitted. Its
            paths are relative to the current folder, and the store keeps it as TOML text.
        output: The store's folder, or an `s3://`, `gs://` or `az://` URL. Default: the recipe's
            `dataset.output`, or else its name + `.zarr` in the current folder (`recipe.zarr` for a dict).
        samples: The number of samples. Default: the recipe's `dataset.samples`.
        seed: The random seed. Default: the recipe's `dataset.seed`.
        workers: The number of local cores to use. Default: all, as far as memory allows.
        backend: `"cpu"`, `"gpu"`, or `"auto"` to use any GPUs, and the remaining cores too.
        gpu_workers: Worker processes per GPU, in a local run or in the jobs of `cluster`. Default: 4.
        gpu_memory_gb: The maximum memory of this run's arrays on each GPU, in GB. Its workers share it
            equally. Default: no limit.
        scheduler: The address or scheduler file of an existing Dask cluster to run on.
        cluster: The path of a TOML file that describes Slurm, PBS, LSF or SGE jobs to run in.
        client: A synchronous `dask.distributed.Client` to run on.
        overwrite: Delete the data of an existing sirfarm store, and start again.
        progress: Show progress and notes on standard error.

    Returns:
        A `Summary` with the store's path, its size, and the number of samples.

    Raises:
        InputError: The input is invalid. Nothing has been written.
        RunError: The run failed. Finished samples are kept, and the same call resumes.

    Example:
        >>> recipe = {
        ...     "dataset": {"samples": 2},
        ...     "probe": {"preset": "L7-4"},
        ...     "sequences": {"planes": {"kind": "plane", "angles_deg": [0]}},
        ...     "phantom": {
        ...         "x_mm": [-5, 5],
        ...         "y_mm": [-1, 1],
        ...         "z_mm": [10, 15],
        ...         "parts": [{"kind": "points", "count": 3}],
        ...     },
        ... }
        >>> summary = sirfarm.generate(recipe, "points.zarr", workers=1, progress=False)
        >>> sirfarm.open(summary.path)[0]["planes"].shape  # (frame, transmit, time, element)
        (1, 1, ..., 128)
    """
    began, generated = time.monotonic(), 0
    options = ExecutorOptions(workers, backend, scheduler, cluster, client, gpu_workers, gpu_memory_gb)
    with ExitStack() as stack:
        processes = options.start_first_worker(stack)

        # Imported only now, so that the first worker loads its libraries while we load ours.
        import numpy as np

        from sirfarm.data.storage.urls import storage_for
        from sirfarm.data.verify import audit
        from sirfarm.data.writer import open_store
        from sirfarm.farm.plan import count_blocks, load_plan

        plan = load_plan(recipe, samples=samples, seed=seed)
        loaded = plan.recipe
        storage = storage_for(loaded, output)

        from sirfarm.farm.dispatch import Dispatcher, LabelDispatcher
        from sirfarm.farm.progress import Progress

        executor = options.executor(stack, plan, processes, show=progress)
        store = stack.enter_context(open_store(storage, loaded, plan.layout, overwrite=overwrite))
        lost = sum(index < loaded.samples for index in audit(store))
        added = [array.path.split("/")[1] for array in store.new_labels]
        report = Progress(loaded.samples, 0, show=progress)
        if lost:
            report.note(f"Files of {lost:,} done samples are missing or truncated, so those are regenerated.")

        def done() -> np.ndarray:
            flags = store.ledger.done[: loaded.samples]
            return np.pad(flags, (0, loaded.samples - len(flags)))

        def tasks() -> int:
            labelling = count_blocks(~store.ledger.done, store.layout.block) if store.new_labels else 0
            return labelling + count_blocks(done(), store.layout.block) * len(plan.regions)

        if tasks():
            with executor.start(store.folder, tasks, report) as started:
                if added:
                    stored = int(store.ledger.done.sum())
                    report.note(f"Adding {', '.join(added)} to the {stored:,} samples that are done.")
                    with report.stage(stored, 0):
                        LabelDispatcher(started, plan, report, store).fill_store(
                            executor.backend, gpu_memory_gb
                        )
                if tasks():
                    with report.stage(loaded.samples, int(done().sum())):
                        Dispatcher(started, plan, report, store).fill_store(executor.backend, gpu_memory_gb)
                    generated = report.made

    seconds = time.monotonic() - began
    summary = Summary(
        storage.location,
        loaded.samples,
        int(done().sum()),
        generated,
        storage.stored_bytes(),
        seconds,
        report.failures,
        added,
    )
    if summary.done < summary.samples:
        raise IncompleteError(summary)
    return summary


def job_script(
    recipe: str, *, cluster: str | None, samples: int | None, seed: int | None, **options: Any
) -> str:
    """The script of the first job that `generate` would submit, given the same options."""
    if cluster is None:
        raise InputError(
            "--dry-run prints the job script of --cluster FILE. For a run's cost, use sirfarm plan."
        )
    del options["output"], options["overwrite"]
    checked = ExecutorOptions(cluster=cluster, client=None, **options)
    from sirfarm.farm.batch.launcher import Launcher
    from sirfarm.farm.plan import load_plan

    return Launcher(cluster, load_plan(recipe, samples=samples, seed=seed), checked).script()
