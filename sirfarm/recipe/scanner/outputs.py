"""The keys that say how echoes are stored. Under a sequence, they override those of `[acquisition]`."""

from collections.abc import Sequence
from typing import Annotated, Literal

from sirfarm.model.pulse import Pulse
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import Fixed, Table, key
from sirfarm.recipe.units import MHZ
from sirfarm.recipe.values import Limits
from sirfarm.scanner.encoding import Encoding

_IQ_KEYS = ("decimation", "demodulation_frequency_mhz")


class Output(Table):
    signal: Literal["rf", "iq"] | None = key("what is stored. Default: rf", None)
    decimation: Annotated[int | None, Fixed(Limits(1, 1000, whole=True))] = key(
        "for iq, the decimation factor. Default: 1", None
    )
    demodulation_frequency_mhz: Annotated[float | None, Fixed(Limits(0.01, 2500))] = key(
        "for iq, the demodulation frequency. Default: the centre frequency", None
    )
    dtype: Literal["float32", "int16"] | None = key("the type of each stored number. Default: float32", None)

    def refuse_idle_keys(self, encodings: Sequence[Encoding]) -> None:
        """Refuse IQ keys if none of the encodings that this table affects is IQ."""
        for key_name in _IQ_KEYS:
            if getattr(self, key_name) is not None and not any(encoding.iq for encoding in encodings):
                raise Refusal('applies only to IQ. Add signal = "iq", or remove it.', key_name)


def choose_encoding(tables: dict[str, Output], pulses: Sequence[Pulse], rate: float) -> Encoding:
    """From tables by their paths, of which later ones win. `pulses` are a typical one, then the extremes."""
    given = {w: v for t in tables.values() for w in Output.model_fields if (v := getattr(t, w)) is not None}
    paths = {w: f"{path}.{w}" for path, t in tables.items() for w in given if getattr(t, w) is not None}
    integers = given.get("dtype") == "int16"
    if given.get("signal") != "iq":
        return Encoding(integers=integers)
    low = min(pulse.center_frequency * (1 - pulse.bandwidth / 2) for pulse in pulses)
    high = max(pulse.center_frequency * (1 + pulse.bandwidth / 2) for pulse in pulses)
    band = f"the pulse's band, from {low / MHZ:.4g} to {high / MHZ:.4g} MHz"
    if high > rate / 2:
        raise Refusal(
            f"is {rate / MHZ:g}, at which {band}, aliases before it can be demodulated. "
            "Raise it, and lower the IQ's rate with decimation.",
            "acquisition.sampling_frequency_mhz",
        )
    frequency = MHZ * given.get("demodulation_frequency_mhz", 0) or pulses[0].center_frequency
    decimation, most = (
        given.get("decimation", 1),
        int(rate / 2 / max(high - frequency, frequency - low) + 1e-9),
    )
    if most < 1 or frequency > rate / 2:
        raise Refusal(
            f"is {frequency / MHZ:g}, too far from {band}. Give a frequency in that band.",
            paths["demodulation_frequency_mhz"],
        )
    if decimation > most:
        raise Refusal(
            f"is {decimation}, which keeps only {rate / decimation / MHZ:.4g} MHz around "
            f"{frequency / MHZ:.4g} MHz, and so cuts into {band}. Lower it to {most}.",
            paths["decimation"],
        )
    return Encoding(frequency, decimation, integers)
