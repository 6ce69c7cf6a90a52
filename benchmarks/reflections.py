"""What boundaries and reverberation add to the time of a sample, on one core."""

import argparse
import time
import tomllib
from typing import Any

from sirfarm.farm.blas_threads import one_thread
from sirfarm.farm.plan import load_plan
from sirfarm.farm.tasks import make_sample
from sirfarm.recipe.bundled import bundled_recipes

_KEYS = ("boundary", "wall_boundary", "reverberation")


def plain(item: Any) -> Any:
    """The same recipe without boundaries and reverberation."""
    if isinstance(item, dict):
        return {key: plain(value) for key, value in item.items() if key not in _KEYS}
    return [plain(entry) for entry in item] if isinstance(item, list) else item


def seconds(document: dict[str, Any], samples: int) -> float:
    """The processor time of a sample, after one that pays for the set-up."""
    plan = load_plan(document)
    with one_thread():
        make_sample(plan, 0)
        began = time.process_time()
        for index in range(1, 1 + samples):
            make_sample(plan, index)
    return (time.process_time() - began) / samples


def main() -> None:
    documents = {
        name: tomllib.loads(path.read_text(encoding="utf-8")) for name, path in bundled_recipes().items()
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="default: every bundled recipe that has either"
    )
    parser.add_argument("--samples", type=int, default=1, help="how many to time, after the first")
    options = parser.parse_intermixed_args()
    print("| Recipe | Without | With | Added |\n|---|--:|--:|--:|")
    for name in options.names or [name for name, own in documents.items() if plain(own) != own]:
        without, whole = (seconds(own, options.samples) for own in (plain(documents[name]), documents[name]))
        print(
            f"| {name} | {without:.1f} s | {whole:.1f} s | {100 * (whole / without - 1):.0f} % |", flush=True
        )


if __name__ == "__main__":
    main()
