"""Which backend a run uses, and which each of its workers does."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

from distributed import Client, Worker, WorkerPlugin, get_worker

from sirfarm.engine.gpu.availability import GpuMemoryError, NoGpuError, require_gpu
from sirfarm.errors import InputError, RunError
from sirfarm.farm.executors.resources import Gpus, Share
from sirfarm.farm.gpu import discovery
from sirfarm.farm.plan import Plan

Result = TypeVar("Result")

_MAX_WORKERS_NAMED = 3
_ADVICE = "Give every worker a GPU, or use --backend auto for a mixed cluster."

_choosing = threading.Lock()


class Choice(NamedTuple):
    backend: str
    notes: tuple[str, ...] = ()  # why `auto` does not use a GPU that is installed


def local_gpus(asked: str, share: Share) -> tuple[Gpus, str | None]:
    """The GPUs of a local run, and a note if CuPy is installed but there are none."""
    try:
        if asked == "gpu" or (asked == "auto" and discovery.may_have_gpu()):
            return discovery.find_gpus(share), None
    except NoGpuError as error:
        if asked == "gpu":
            raise InputError(f"--backend gpu: {error}") from None
        return Gpus(), f"Using the CPU, though CuPy is installed. {error}"
    return Gpus(), None


def check_gpus(client: Client) -> None:
    """Reject a user's cluster in which any worker has no GPU."""
    answers = client.run(_gpu_error, on_error="return")
    lacking = [f"  {address}: {lack}" for address, lack in sorted(answers.items()) if lack is not None]
    if lacking:
        head = f"--backend gpu: {len(lacking):,} of the {len(answers):,} workers cannot use a GPU."
        raise InputError("\n".join([head, *lacking[:_MAX_WORKERS_NAMED], _ADVICE]))


@dataclass(eq=False)
class BackendPlugin(WorkerPlugin):
    """What a run's tasks share. Dask sends a copy to each worker, also to those that join later."""

    plan: Plan
    backend: str  # as requested
    gpu_memory_gb: float | None  # per device

    def __post_init__(self) -> None:
        self._choice: Choice | RunError | None = None

    @cached_property
    def cleanup(self) -> ExitStack:
        """Undoes, when the run ends, what its tasks have set up in this process."""
        return ExitStack()

    def teardown(self, worker: Worker) -> None:
        self.cleanup.close()

    def compute(self, work: Callable[[str], Result]) -> tuple[Result, tuple[str, ...]]:
        """Call `work` with this worker's backend. Returns its result, and notes for the user."""
        try:
            choice = self.choose()
            return work(choice.backend), choice.notes
        except GpuMemoryError as error:
            if self.backend != "auto":
                raise RunError(
                    f"The worker at {get_worker().address} cannot hold a sample. {error} Use fewer "
                    "--gpu-workers, a larger --gpu-memory-gb, fewer transmits or time samples, or "
                    "--backend auto. What is done is kept."
                ) from error
            # The text is the same for every worker, so that it is shown once.
            note = "A GPU has too little memory for a sample, so its worker continues on the CPU."
            self._choice = choice = Choice("cpu", (note,))
        return work(choice.backend), choice.notes

    def choose(self) -> Choice:
        """The first task of a run chooses the backend, while the worker's other threads wait."""
        with _choosing:
            if self._choice is None:
                self._choice = self._first_choice()
        if isinstance(self._choice, RunError):
            raise self._choice
        return self._choice

    def _first_choice(self) -> Choice | RunError:
        who = f"The worker at {get_worker().address}"
        try:
            if self.backend == "cpu" or (self.backend == "auto" and not discovery.may_have_gpu()):
                return Choice("cpu")
            require_gpu()
        except NoGpuError as error:
            if self.backend == "gpu":
                return RunError(f"{who} cannot use a GPU. {error}\n{_ADVICE} What is done is kept.")
            return Choice("cpu", (f"A worker uses the CPU, though it has CuPy. {error}",))

        from sirfarm.engine.gpu.device import memory_limit
        from sirfarm.farm.gpu.self_test import gpu_self_test

        if self.gpu_memory_gb is not None:
            self.cleanup.enter_context(memory_limit(int(1e9 * self.gpu_memory_gb / discovery.slot.sharers)))
        recipe = self.plan.recipe
        if fault := gpu_self_test(recipe.schema.acquisition.tolerance, images=recipe.has_images):
            return RunError(
                f"{who} failed the check of its GPU against its CPU, and wrote nothing: {fault}. "
                "Check the device and its driver, or use --backend cpu."
            )
        return Choice("gpu")


async def _gpu_error() -> str | None:
    try:
        await asyncio.to_thread(require_gpu)  # so that the worker's heartbeat goes on
    except NoGpuError as error:
        return str(error)
    return None
