"""`preset` in `[probe]`: a name that stands for keys of the probe and the pulse."""

from typing import Any

from sirfarm.model.presets import Preset, find_preset
from sirfarm.recipe.key_errors import Refusal, shown, under
from sirfarm.recipe.keys import kinds
from sirfarm.recipe.scanner.pulses import PulseTable


def expand_preset(document: dict[str, Any]) -> dict[str, Any]:
    """The recipe as if its preset were written out. The recipe's own keys win, and `false` removes one."""
    given = document.get("probe")
    if not isinstance(given, dict) or "preset" not in given:
        return document
    with under("probe", "preset"):
        preset = find_preset(given["preset"])
    if given.get("kind", preset.kind) != preset.kind:
        raise Refusal(
            f"is {shown(given['kind'])}, but {given['preset']} is a {preset.kind} probe. Remove one of them.",
            "probe.kind",
        )
    filled = preset.counts | {f"{name}_mm": length for name, length in preset.lengths_mm.items()}
    probe = {
        key_name: value
        for key_name, value in ({"kind": preset.kind} | filled | given).items()
        if value is not False or key_name not in filled
    }
    return document | {"probe": probe, "pulse": _pulse(preset, document.get("pulse", {}))}


def _pulse(preset: Preset, given: Any) -> Any:
    """A Gaussian pulse by default. Another kind takes those of the preset's keys that it has."""
    if not isinstance(given, dict):
        return given
    kind = given.get("kind", "gaussian")
    table = kinds(PulseTable).get(str(kind))
    wanted = set(table.model_fields) if table else set()
    if kind != "gaussian" and {"transmit_response", "receive_response"} & set(given):
        wanted.discard("bandwidth")  # it would stand for a second response
    offered = {"center_frequency_mhz": preset.center_frequency_mhz, "bandwidth": preset.bandwidth}
    return (
        {"kind": kind}
        | {key_name: value for key_name, value in offered.items() if key_name in wanted}
        | given
    )
