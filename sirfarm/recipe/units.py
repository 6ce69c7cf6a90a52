"""The units that keys end in, and their conversion to SI."""

import math
from functools import lru_cache
from typing import NamedTuple

MM = 1e-3
US = 1e-6
MHZ = 1e6


class Unit(NamedTuple):
    written: str  # as messages spell it
    scale: float  # to SI
    stored: str | None  # as the store spells the SI unit


_SUFFIXES = {
    "_db_cm_mhz": Unit("dB/cm/MHz", 1e-4, "dB/(m Hz)"),
    "_db_cm": Unit("dB/cm", 100.0, "dB/m"),
    "_per_mm3": Unit("per mm³", 1e9, "1/m^3"),
    "_m_s": Unit("m/s", 1.0, "m/s"),
    "_mhz": Unit("MHz", MHZ, "Hz"),
    "_hz": Unit("Hz", 1.0, "Hz"),
    "_deg_s": Unit("degrees/s", math.pi / 180, "rad/s"),
    "_deg": Unit("degrees", math.pi / 180, "rad"),
    "_mm": Unit("mm", MM, "m"),
    "_us": Unit("µs", US, "s"),
    "_ns": Unit("ns", 1e-9, "s"),
    "_db": Unit("dB", 1.0, "dB"),
}
# In the name of a user's argument these are no units, since that name decides its random stream.
_OWN_SUFFIXES = {
    "_um": Unit("µm", 1e-6, "m"),
    "_kg_m3": Unit("kg/m³", 1.0, "kg/m^3"),
    "_per_m_sr": Unit("1/(m·sr)", 1.0, "1/(m sr)"),
}


@lru_cache(maxsize=4096)
def split_unit(key: str, *, argument: bool = False) -> tuple[str, Unit]:
    """A key's name without its unit, and that unit."""
    for suffix, unit in (_SUFFIXES if argument else _SUFFIXES | _OWN_SUFFIXES).items():
        if key.endswith(suffix):
            return key.removesuffix(suffix), unit
    return key, Unit("", 1.0, None)
