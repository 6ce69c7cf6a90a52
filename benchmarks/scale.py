"""What a million samples cost to plan and begin, and what the client, scheduler and disk spend on each.

python -m benchmarks.scale [--samples 10000 100000] [--tasks 2000] [--folder WHERE_STORES_GO]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import psutil

from benchmarks.rig import LIGHT, Rig
from sirfarm.data.blocks import BlockWriter
from sirfarm.data.ledger import read_done
from sirfarm.data.storage.urls import storage_at
from sirfarm.data.writer import open_store
from sirfarm.farm.plan import load_plan
from sirfarm.farm.tasks import make_sample
from sirfarm.recipe.bundled import bundled_recipes

MILLION = "--samples=1000000"


@contextmanager
def _command(*arguments: object) -> Iterator[psutil.Popen]:
    quiet = subprocess.DEVNULL
    with psutil.Popen([sys.executable, "-m", "sirfarm", *map(str, arguments)], stdout=quiet) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                process.terminate()


def _cpu(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def _await_writing(process: psutil.Popen, store: Path) -> None:
    while not any(store.glob("sequences/*/rf/c.*")):
        if process.poll() is not None:
            raise SystemExit("generate ended before it wrote a block")
        time.sleep(0.05)


def planning(recipe: Path) -> str:
    began, before = time.monotonic(), sum(os.times()[2:4])
    with _command("plan", recipe, MILLION) as process:
        if process.wait():
            raise SystemExit("plan failed")
    return f"{time.monotonic() - began:.2f} s ({sum(os.times()[2:4]) - before:.2f} s of CPU)"


def starting(recipe: Path, store: Path) -> str:
    began = time.monotonic()
    with _command("generate", recipe, "-o", store, MILLION) as process:
        _await_writing(process, store)
        return (
            f"the first block is stored after {time.monotonic() - began:.1f} s (CPU: client "
            f"{_cpu(process):.1f} s, busiest worker {max(map(_cpu, process.children())):.1f} s); "
            f"client {process.memory_info().rss / 1e6:.0f} MB"
        )


def growing(rig: Rig, store: Path, samples: int) -> str:
    """The workers store one sample again and again, which to the client is no different from simulating."""
    plan = load_plan(rig.recipe)
    values = make_sample(plan, 0)
    with mock.patch("sirfarm.farm.tasks.make_sample", lambda *_: values):
        scheduler = psutil.Process(rig.scheduler().pid)
        rig.worker()
        rig.worker()
    where = f"--scheduler={rig.address}"
    with _command("generate", rig.recipe, "-o", store, f"--samples={samples}", where) as process:
        _await_writing(process, store)
        first = last = _cpu(process)
        peak = 0
        while (
            process.poll() is None and read_done(storage_at(store), plan.layout.done, samples).sum() < samples
        ):
            with suppress(psutil.NoSuchProcess):
                peak, last = max(peak, process.memory_info().rss), _cpu(process)
            time.sleep(0.1)
        if process.wait():
            raise SystemExit("generate failed")
    files = sum(len(names) for _, _, names in os.walk(store))
    return (
        f"client {peak / 1e6:.0f} MB at most and {(last - first) / samples * 1e6:.0f} µs of CPU a sample; "
        f"scheduler {_cpu(scheduler) / samples * 1e6:.0f} µs; {files / samples:.3f} files a sample"
    )


def tasking(rig: Rig, store: Path, tasks: int) -> str:
    """With a sample for each task. A run of few tasks gives the cost of starting, which is taken off."""
    scheduler, costs = psutil.Process(rig.scheduler().pid), []
    rig.worker()
    rig.worker()
    for count in (10, 10 + tasks):
        before = _cpu(scheduler), sum(os.times()[2:4])
        client = rig.generate(store, f"--samples={count}", "--overwrite")
        client.join()
        if client.exitcode:
            raise SystemExit(rig.log.read_text())
        costs.append((_cpu(scheduler) - before[0], sum(os.times()[2:4]) - before[1]))
    by_scheduler, by_client = ((many - few) / tasks * 1e3 for few, many in zip(*costs, strict=True))
    return f"scheduler {by_scheduler:.2f} ms of CPU, client {by_client:.2f} ms"


def writing(recipe: Path, store: Path, blocks: int = 200) -> str:
    plan = load_plan(recipe, samples=blocks)
    values = make_sample(plan, 0)
    with open_store(store, plan.recipe, plan.layout) as opened:
        began = time.monotonic()
        for index in range(blocks):
            with BlockWriter(opened.folder, opened.layout, index) as writer:
                writer.write(index, values)
                writer.commit()
        seconds = (time.monotonic() - began) / blocks / len(plan.layout.bulk)
    return f"{seconds * 1e3:.2f} ms to create, sync and rename a small file"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, nargs="*", default=[10_000, 100_000])
    parser.add_argument("--tasks", type=int, default=2000)
    parser.add_argument("--folder")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name)
        recipe = folder / "light.toml"
        recipe.write_text(LIGHT)
        make_sample(load_plan(recipe), 0)  # so that no timing includes compiling
        for source in (recipe, bundled_recipes()["cysts"]):
            print(f"Planning a million of {source.name}: {planning(source)}", flush=True)
        print(f"Starting a million: {starting(recipe, folder / 'million.zarr')}", flush=True)
        with Rig(folder, block=1) as rig:
            print(f"A task: {tasking(rig, folder / 'tasks.zarr', options.tasks)}", flush=True)
            print(f"A file: {writing(recipe, folder / 'files.zarr')}", flush=True)
        for samples in options.samples:
            with Rig(folder, block=256) as rig:
                print(f"{samples:,} samples: {growing(rig, folder / f'{samples}.zarr', samples)}", flush=True)


if __name__ == "__main__":
    main()
