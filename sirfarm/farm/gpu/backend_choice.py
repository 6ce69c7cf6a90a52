"""Which backend a run uses, and which each of its workers does."""

import asyncio
import threading
from functools import lru_cache
from typing import NamedTuple

from distributed import Client

from sirfarm.engine.gpu.availability import NoGpuError, require_gpu
from sirfarm.errors import InputError, RunError
from sirfarm.farm.gpu import discovery
from sirfarm.recipe.recipe import Recipe

_MAX_WORKERS_NAMED = 3
_ADVICE = "Give every worker a GPU, or use --backend auto for a mixed cluster."

_choosing = threading.Lock()


class Choice(NamedTuple):
    backend: str
    note: str | None = None  # why `auto` passed over a GPU set-up


def local_gpus(asked: str) -> tuple[int, str | None]:
    """How many GPUs a local run has, and why none if that would surprise."""
    try:
        return (
            discovery.count_gpus() if asked == "gpu" or (asked == "auto" and discovery.may_have_gpu()) else 0
        ), None
    except NoGpuError as error:
        if asked == "gpu":
            raise InputError(f"--backend gpu: {error}") from None
        return 0, f"Using the CPU, though CuPy is installed. {error}"


def check_gpus(client: Client) -> None:
    """Reject a user's cluster in which any worker has no GPU."""
    answers = client.run(_gpu_error, on_error="return")
    lacking = [f"  {address}: {lack}" for address, lack in sorted(answers.items()) if lack is not None]
    if lacking:
        head = f"--backend gpu: {len(lacking):,} of the {len(answers):,} workers cannot use a GPU."
        raise InputError("\n".join([head, *lacking[:_MAX_WORKERS_NAMED], _ADVICE]))


def worker_backend(asked: str, recipe: Recipe, run: str, address: str) -> Choice:
    """This worker's backend. Its first task of a run chooses it, while its other threads wait."""
    if asked == "cpu":
        return Choice("cpu")
    with _choosing:
        outcome = _choose(asked, recipe.schema.acquisition.tolerance, recipe.has_images, run)
    if isinstance(outcome, str):
        raise RunError(f"The worker at {address} {outcome}")
    return outcome


@lru_cache(maxsize=16)
def _choose(asked: str, tolerance: float, images: bool, run: str) -> Choice | str:
    """A choice, or what stops the run."""
    try:
        if asked == "auto" and not discovery.may_have_gpu():
            return Choice("cpu")
        require_gpu()
    except NoGpuError as error:
        if asked == "gpu":
            return f"cannot use a GPU. {error}\n{_ADVICE} What is done is kept."
        return Choice("cpu", f"A worker uses the CPU, though it has CuPy. {error}")

    from sirfarm.farm.gpu.self_test import gpu_self_test

    if fault := gpu_self_test(tolerance, images=images):
        return (
            f"failed the check of its GPU against its CPU, and wrote nothing: {fault}. "
            "Check the device and its driver, or use --backend cpu."
        )
    return Choice("gpu")


async def _gpu_error() -> str | None:
    try:
        await asyncio.to_thread(require_gpu)  # so that the worker's heartbeat goes on
    except NoGpuError as error:
        return str(error)
    return None
