import pytest

from sirfarm import InputError
from sirfarm.farm.plan import load_plan
from sirfarm.farm.tasks import make_sample
from tests.recipe.documents import changed, to_toml

PLANE = {"kind": "plane", "angles_deg": [-5, 5]}
BASE = {
    "dataset": {"samples": 3, "seed": 5},
    "probe": {"kind": "linear", "elements": 12, "pitch_mm": 0.3, "width_mm": 0.27, "height_mm": 1},
    "pulse": {"kind": "gaussian", "center_frequency_mhz": 5, "bandwidth": 0.6},
    "medium": {"sound_speed_m_s": 1500},
    "acquisition": {},
    "sequences": {"input": PLANE, "target": PLANE | {"clean": True}},
    "phantom": {
        "x_mm": [-2, 2],
        "y_mm": [-0.5, 0.5],
        "z_mm": [4, 9],
        "parts": [{"kind": "speckle", "density_per_mm3": 5}],
    },
}
IMPAIRMENTS = {
    "acquisition.aberration": {"rms_ns": {"uniform": [30, 60]}, "correlation_length_mm": 1},
    "acquisition.gains": {"deviation_db": 2},
    "acquisition.dead_elements": {"count": 2},
    "acquisition.noise": {"snr_db": {"uniform": [10, 30]}},
    "acquisition.tgc": {"slope_db_cm": 8},
}


@pytest.fixture
def plan(tmp_path):
    """The plan of the base recipe, with some dotted keys changed."""

    def plan(changes):
        path = tmp_path / "scan.toml"
        path.write_text(to_toml(changed(changes, BASE)))
        return load_plan(path)

    return plan


@pytest.fixture
def sample(plan):
    """All that is stored of one of its samples, by path."""
    return lambda changes, index=1: make_sample(plan(changes), index)


@pytest.fixture
def refusal(plan):
    def refusal(changes):
        with pytest.raises(InputError, match=r"scan\.toml: ") as caught:
            plan(changes)
        return str(caught.value)

    return refusal
