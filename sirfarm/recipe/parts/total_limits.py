"""Limits on what all the parts of a phantom hold together, which are checked before any part is drawn."""

from collections import Counter
from enum import Enum

from sirfarm.recipe.key_errors import Refusal


class CountLimit(Enum):
    """The name of a counted thing, and its maximum per phantom."""

    SHAPES = "shapes, layers, vessels, trees and inclusions", 20_000
    APART = "shapes with overlap = false", 5_000
    CONSTRAINED = "parts with inside = true or overlap = false", 50
    GROUPED = "parts in all instances of groups", 20_000
    BOUNDARIES = "shapes, layers, vessels and tissues with a boundary", 500
    CURVED = "branches of curved vessels", 1000
    TARGETS = "points, wires and bubbles", 2_000_000
    WIRE_SCATTERERS = "scatterers in wires", 5_000_000
    BRANCHES = "branches of trees", 500_000


PartCounts = dict[CountLimit, float]


def add_up(totals: Counter[CountLimit], counts: PartCounts) -> None:
    for counted, number in counts.items():
        words, most = counted.value
        totals[counted] += int(number)
        if totals[counted] > most:
            raise Refusal(
                f"can bring the total to {totals[counted]:,} {words}; the limit is {most:,}. Use fewer."
            )
