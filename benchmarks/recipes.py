"""The gallery of bundled recipes, and where each spends its time.

python -m benchmarks.recipes gallery [NAME ...]   docs/gallery/ and the table of docs/recipes.md
python -m benchmarks.recipes times [NAME ...]     seconds for a sample on one core
"""

import argparse
import re
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import zarr

from benchmarks.gallery import draw
from sirfarm.data.writer import open_store
from sirfarm.farm import tasks
from sirfarm.farm.plan import Plan, block_of, load_plan
from sirfarm.recipe.bundled import bundled_recipes

DOCS = Path(__file__).parents[1] / "docs"
_TABLE = re.compile(r"^\| Recipe \| Frames \|.*?\n\n", re.MULTILINE | re.DOTALL)


class Times(NamedTuple):
    simulation: float
    rest: float  # drawing, the receive chain, labels and storage


@contextmanager
def stored(plan: Plan) -> Iterator[tuple[zarr.Group, list[Times]]]:
    """Make the plan's samples one by one in this process, as a worker does."""
    inside: list[float] = []
    echoes = tasks.batch_echoes

    def timed(*arguments: Any, **options: Any) -> Any:
        began = time.perf_counter()
        rf = echoes(*arguments, **options)
        inside.append(time.perf_counter() - began)
        return rf

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(tasks, "batch_echoes", timed):
        path, times = Path(folder, "store.zarr"), []
        with open_store(path, plan.recipe, plan.layout, overwrite=False) as store:
            for index in range(plan.recipe.samples):
                inside.clear()
                began = time.perf_counter()
                block = block_of(store.ledger.done, store.layout.block, (index,))
                result = tasks.run_block(plan, store.folder, store.layout, block)
                if result.failures:
                    raise RuntimeError(f"{plan.source}: {result.failures}")
                store.ledger.record(result.rows)
                times.append(Times(sum(inside), time.perf_counter() - began - sum(inside)))
        yield zarr.open_group(path, mode="r"), times


def cost_table() -> str:
    rows = [
        "| Recipe | Frames | Transmits | Scatterers | Seconds a sample | Core-hours for 1,000 | Their GB |",
        "|---|--:|--:|--:|--:|--:|--:|",
    ]
    for name, path in bundled_recipes().items():
        plan = load_plan(path, samples=1000)
        facts = plan.describe()
        transmits = " + ".join(str(sequence.transmits) for sequence in plan.recipe.sequences.values())
        costs = (
            facts["scatterers"],
            plan.mean_cost().seconds,
            facts["cpu_seconds"] / 3600,
            facts["bytes"] / 1e9,
        )
        cells = f"[{name}](#{name})", str(plan.recipe.frames), transmits, *map(_rounded, costs)
        rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows) + "\n\n"


def gallery(names: list[str]) -> None:
    (DOCS / "gallery").mkdir(exist_ok=True)
    for name in names:
        with stored(load_plan(bundled_recipes()[name], samples=1)) as (store, [first]):
            draw(store, DOCS / "gallery" / f"{name}.jpg")
        print(f"{name}: {first.simulation:.1f} s with the set-up, and {first.rest:.1f} s", flush=True)
    page = DOCS / "recipes.md"
    page.write_text(_TABLE.sub(cost_table(), page.read_text(encoding="utf-8")), encoding="utf-8")


def times(names: list[str], samples: int) -> None:
    print("| Recipe | Simulation | Drawing, labels and storage | Their ratio | `plan` ÷ measured |")
    print("|---|--:|--:|--:|--:|")
    for name in names:
        plan = load_plan(bundled_recipes()[name], samples=1 + samples)
        with stored(plan) as (_, each):
            simulation, rest = np.mean(each[1:], axis=0)  # the first also pays for the set-up
        ratios = f"{rest / simulation:.2f} | {plan.mean_cost().seconds / (simulation + rest):.2f}"
        print(f"| {name} | {simulation:.2f} s | {rest:.2f} s | {ratios} |", flush=True)


def _rounded(number: float) -> str:
    return f"{float(f'{number:.2g}'):,.10g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["gallery", "times"])
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: every bundled recipe")
    parser.add_argument("--samples", type=int, default=3, help="how many to time, after the first")
    options = parser.parse_intermixed_args()
    names = options.names or list(bundled_recipes())
    if options.what == "gallery":
        gallery(names)
    else:
        times(names, options.samples)


if __name__ == "__main__":
    main()
