"""`plan --measure`: the CPU time of a recipe's samples on this machine."""

import random
import statistics
from collections.abc import Callable
from time import process_time

from sirfarm.data.format.array_metadata import Json
from sirfarm.errors import RunError
from sirfarm.farm.blas_threads import one_thread
from sirfarm.farm.compiling import watching_compilation
from sirfarm.farm.executors.resources import Share, local_cores
from sirfarm.farm.plan import Plan
from sirfarm.farm.tasks import describe_failure, make_sample

_MIN_SAMPLES, _MAX_SAMPLES = 3, 50
_PRECISION = 0.05  # the standard error of the mean, relative to it, at which timing stops
_MIN_SECONDS, _MAX_SECONDS = 1.0, 60.0


def measure(plan: Plan, note: Callable[[str], None]) -> Json:
    """The facts of `plan.describe`, with the cost from samples made in this process and then dropped."""
    local_cores(plan, 1, 1, Share())  # rejects a sample that does not fit in memory
    recipe = plan.recipe
    order = random.Random(recipe.seed).sample(range(recipe.samples), min(recipe.samples, 1 + _MAX_SAMPLES))
    note(f"Timing sample {order[0]:,}, which also sets up. Kernels may have to be compiled first")
    first, times = _seconds(plan, order[0]), list[float]()
    for index in order[1:] or order:
        if not times or times[-1] > 1:
            note(f"Timing sample {index:,}")
        times.append(_seconds(plan, index))
        if _suffice(times):
            break
    mean = statistics.fmean(times)
    setup, facts = max(first - max(times), 0.0), plan.describe()
    measured = {
        "samples": len(times),
        "seconds": mean,
        "min_seconds": min(times),
        "max_seconds": max(times),
        "setup_seconds": setup,
        "model_cpu_seconds": facts["cpu_seconds"],
    }
    return facts | {
        "cpu_seconds": (mean + plan.writing_seconds) * recipe.samples + setup,
        "measured": measured,
    }


def _suffice(times: list[float]) -> bool:
    if sum(times) >= _MAX_SECONDS:
        return True
    if len(times) < _MIN_SAMPLES or sum(times) < _MIN_SECONDS:
        return False
    return statistics.stdev(times) / len(times) ** 0.5 <= _PRECISION * statistics.fmean(times)


def _seconds(plan: Plan, index: int) -> float:
    """CPU time, so that other work on the machine matters little. Compiling is left out."""
    seconds = -process_time()

    def pause(compiling: bool) -> None:
        nonlocal seconds
        seconds += process_time() if compiling else -process_time()

    try:
        with one_thread(), watching_compilation(pause, loading=True):
            make_sample(plan, index, warn=lambda _: None)
    except Exception as error:
        raise RunError(f"{plan.source}: sample {index} failed: {describe_failure(error, 'cpu')}") from error
    return seconds + process_time()
