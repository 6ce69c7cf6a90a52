"""Warnings of label leakage: what in a sample reveals a drawn sound speed, other than its physics."""

import math

from sirfarm.recipe.recipe import Recipe
from sirfarm.recipe.units import MM

_USUAL_SPEED = 1540  # m/s
_PULSE_WAVELENGTHS = 4  # the range over which an edge of the box is seen


def sound_speed_leaks(recipe: Recipe) -> list[str]:
    """One message per leak, with its cure. The list is empty unless the sound speed is drawn or a label."""
    schema, speed = recipe.schema, recipe.schema.medium.sound_speed_m_s
    if speed.low == speed.high:
        is_label = any(label.kind == "sound-speed" for label in schema.labels.values())
        return _box_leaks(recipe) if is_label else []
    assumed = _USUAL_SPEED if speed.low <= _USUAL_SPEED <= speed.high else float(speed.typical)
    cure = f"Set sound_speed_m_s = {assumed:.0f} there."
    leaks = []
    steered = [
        f"sequences.{name}"
        for name, sequence in schema.sequences.items()
        if _uses_true_speed(sequence) and sequence.latest(recipe.probe, float(speed.low)) > 1e-12
    ]
    if steered:
        leaks.append(f"The delays of {', '.join(steered)} reveal the drawn sound speed exactly. {cure}")
    if images := [f"labels.{name}" for name, label in schema.labels.items() if _uses_true_speed(label)]:
        leaks.append(f"The beamformer of {', '.join(images)} is given the drawn sound speed. {cure}")
    if _uses_true_speed(schema.acquisition.tgc):
        leaks.append(f"The gain curve of acquisition.tgc follows the drawn sound speed. {cure}")
    return leaks + _box_leaks(recipe)


def _uses_true_speed(table: object) -> bool:
    """True if the table can assume a sound speed, but is given none."""
    return getattr(table, "sound_speed_m_s", "no such key") is None


def _box_leaks(recipe: Recipe) -> list[str]:
    """An edge of the speckle at a known depth z is heard at 2 z / c."""
    phantom = recipe.schema.phantom
    slowest, fastest = phantom.speed_range(recipe.schema.medium.sound_speed_m_s)
    if phantom.z_mm is None or not any(part.kind == "speckle" for part in phantom.parts):
        return []
    low, high = phantom.z_mm.low, phantom.z_mm.high
    known = (high - low) * slowest < abs(low) * (fastest - slowest)  # varies less than the speed
    back, front = recipe.probe.centers[:, 2].min(), recipe.probe._face.bounds[1, 2]
    wavelength = recipe.central().setting.wavelength
    leaks = []
    if known[0] and high[0] - back > wavelength and recipe.start < 2 * (high[0] - back) / slowest:
        leaks.append(
            "The box begins at a known depth, so the time of the first echo reveals the drawn sound speed. "
            f"Begin phantom.z_mm at {math.floor(back / MM + 1e-6)}."
        )
    bottom = 2 * (low[1] - front - _PULSE_WAVELENGTHS * wavelength) / fastest
    most = math.floor((bottom - recipe.start) * recipe.sampling_frequency)
    if known[1] and max(sequence.time_samples for sequence in recipe.sequences.values()) > most:
        cure = f"Set acquisition.time_samples = {most}, or draw" if most > 0 else "Draw"
        leaks.append(
            "The box ends at a known depth, so the time of the last echo reveals the drawn sound speed. "
            f"{cure} the end of phantom.z_mm from a wide range."
        )
    return leaks
