"""How the pixels and the samples divide among the classes of each mask."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sirfarm.data.reading.sample_reader import SampleReader
from sirfarm.preview.figure import class_color
from sirfarm.preview.report.subsets import affordable, evenly

_SAMPLES = 4, 512  # the minimum and maximum
_CLASSES = 256


@dataclass(frozen=True)
class ClassShare:
    number: int
    parts: str  # the kinds of the recipe's parts that name it
    color: str
    pixels: float  # its share of all pixels
    samples: int  # with at least one pixel of it


@dataclass(frozen=True)
class Balance:
    label: str
    samples: int
    classes: list[ClassShare]


def class_balances(reader: SampleReader, done: np.ndarray, frame: int) -> list[Balance]:
    recipe = reader.root["attributes"]["resolved_recipe"]
    named = list(dict.fromkeys(_named_classes(recipe["phantom"])))
    balances = []
    for name in (name for name, table in recipe["labels"].items() if table["kind"] == "classes"):
        path = f"labels/{name}/values"
        chosen = evenly(done, affordable([reader.bulk[path]], *_SAMPLES))
        masks = (mask for index in chosen for mask in reader.read(path, index, [frame]))
        counts = np.array([np.bincount(mask.ravel(), minlength=_CLASSES) for mask in masks])
        pixels, present = counts.sum(0) / counts.sum(), np.count_nonzero(counts, axis=0)
        # A class that the recipe names is listed even if no mask has it: that is the worst imbalance.
        numbers = sorted({*np.flatnonzero(present).tolist(), *(number for number, _ in named)})
        classes = [
            ClassShare(
                number,
                ", ".join(kind for own, kind in named if own == number) if number else "background",
                class_color(number),
                float(pixels[number]),
                int(present[number]),
            )
            for number in numbers
        ]
        balances.append(Balance(name, len(chosen), classes))
    return balances


def _named_classes(value: Any, kind: str = "") -> Iterator[tuple[int, str]]:
    """Each fixed `class_id` in the phantom, with the kind of its part."""
    if isinstance(value, list):
        for entry in value:
            yield from _named_classes(entry, kind)
    elif isinstance(value, dict):
        kind, number = value.get("kind", kind), value.get("class_id")
        if isinstance(number, int | float):
            yield int(number), kind
        yield from _named_classes([entry for key, entry in value.items() if key != "arguments"], kind)
