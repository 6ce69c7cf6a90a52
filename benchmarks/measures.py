"""Timings and peaks of memory, each on one core unless it says otherwise."""

import multiprocessing
import resource
import runpy
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import sirfarm
from benchmarks.workloads import Case
from sirfarm.engine.simulation import simulate_recordings
from sirfarm.farm.plan import load_plan
from sirfarm.farm.tasks import make_sample


class Run(NamedTuple):
    first: float  # seconds for a dataset of one sample, with the cluster's start and the set-up
    each: float  # for each further sample
    planned: float
    route: str
    peak: float  # of the worker, in bytes
    planned_peak: float


def recipe_to_store(case: Case, more: int) -> Run:
    return _apart(_recipe_to_store, case, more)


def _recipe_to_store(case: Case, more: int) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        plan = load_plan(case.write(Path(folder)))
        first = generate(case, 1)
        each = (generate(case, 1 + more) - first) / more if more else first
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
    return Run(first, each, plan.seconds, plan.route, peak, plan.memory)


def generate(case: Case, samples: int, workers: int = 1) -> float:
    with tempfile.TemporaryDirectory() as folder:
        recipe, store = case.write(Path(folder)), Path(folder, "store.zarr")
        return sirfarm.generate(
            recipe, store, samples=samples, workers=workers, backend="cpu", progress=False
        ).seconds


def chosen_route(case: Case) -> str:
    with tempfile.TemporaryDirectory() as folder:
        return load_plan(case.write(Path(folder))).route


def engine(case: Case, route: str | None = None) -> float:
    """The engine alone, after its set-up. Without a route, it takes its own choice."""
    with threadpool_limits(1):
        return best(simulation(case, route or chosen_route(case)), 2)


def simulation(case: Case, route: str, backend: str = "cpu") -> Callable[[], np.ndarray]:
    """What simulates the case's first sample."""
    with tempfile.TemporaryDirectory() as folder:
        recipe = load_plan(case.write(Path(folder))).recipe
    scene = recipe.draw(0)
    arguments = (list(scene.recordings.values()), *scene.scatterers(), scene.conditions)
    return lambda: simulate_recordings(recipe.probe, *arguments, recipe.workload, [route], backend)[0]


def bare_processes(case: Case, count: int) -> float:
    """The samples a second that so many processes make together, with neither Dask nor a store."""
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
        return sum(pool.map(_bare_rate, [case] * count))


def _bare_rate(case: Case) -> float:
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        plan = load_plan(case.write(Path(folder)))
        make_sample(plan, 0)
        return 4 / best(lambda: [make_sample(plan, index) for index in range(4)], 1)


def yardstick(path: Path, scatterers: int) -> float:
    """The seconds of a module's `plane_wave(workload(count))`."""
    bare = runpy.run_path(str(path))
    work = bare["workload"](scatterers)
    with threadpool_limits(1):
        bare["plane_wave"](bare["workload"](8))
        return best(lambda: bare["plane_wave"](work), 2 if scatterers < 1e6 else 1)


def best(work: Callable[[], Any], times: int) -> float:
    best = np.inf
    for _ in range(times):
        began = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - began)
    return best


def _apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a new process, whose children are this measurement's alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
