"""Elements that lie on top of each other are refused, and tight or crossed arrays are not."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from sirfarm import InputError, Probe, Surface

ROW = np.outer(np.arange(24) - 11.5, [0.3, 0, 0])
STRIP = {"kind": "rectangle", "width_mm": 0.27, "height_mm": 5}


def custom(*tables):
    return {"probe": {"kind": "custom", "surfaces": list(tables)}}


@pytest.mark.parametrize(("factor", "cause"), [(1e-3, "look like metres"), (0.1, "both in mm")])
def test_centres_in_another_unit_are_refused(refusal, factor, cause):
    wrong = STRIP | {"centers_mm": (ROW * factor).tolist()}
    right = STRIP | {
        "centers_mm": (np.vstack([ROW, ROW + 7.2 * np.eye(3)[0]]) + np.array([0, 6, 0])).tolist()
    }
    message = refusal(custom(right, wrong))
    assert "surfaces[1].centers_mm makes the elements overlap" in message
    assert cause in message
    assert cause in refusal(custom(*(STRIP | {"centers_mm": center} for center in wrong["centers_mm"])))


@pytest.mark.parametrize("seed", range(4))
def test_a_bowl_of_any_elements_is_refused_only_in_the_wrong_unit(seed):
    rng = np.random.default_rng(seed)
    shapes = Surface.disc(4e-3), Surface.spherical_cap(4e-3, 0.05), Surface.rectangle(3e-3, 2e-3)
    surface = (*shapes, Surface.ring(2e-3, 4e-3))[seed]
    angles = 0.1 * (np.array(list(np.ndindex(*rng.integers(2, 9, 2), 1))) - [2, 2, 0])
    turns = Rotation.from_euler("xyz", angles).as_matrix()
    centers = 0.05 * ([0, 0, 1] - turns[:, :, 2])
    assert len(Probe(surface, centers, turns)) == len(centers)
    with pytest.raises(InputError, match=r"overlap.*metres"):
        Probe(surface, centers / 1000, turns)


def test_sizes_in_mm_are_named_in_python():
    with pytest.raises(InputError, match="sizes look like mm"):
        Probe(Surface.rectangle(0.27, 5), ROW * 1e-3)


def test_tight_crossed_and_coaxial_elements_are_accepted():
    strip, quarter = Surface.rectangle(1e-3, 2e-3), Rotation.from_euler("z", 90, degrees=True).as_matrix()
    crossed = 5e-4 * np.array([[-1, 0, 0], [1, 0, 0], [0, -1, 0], [0, 1, 0]])
    assert len(Probe(strip, crossed, [np.eye(3), np.eye(3), quarter, quarter])) == 4
    assert len(Probe(strip, np.zeros((2, 3)))) == 2
    assert len(Probe.annular(64, diameter=0.02, focus=0.015)) == 64
    honeycomb = [[i + j / 2, j * 0.75**0.5, 0] for i, j in np.ndindex(5, 5)]
    assert len(Probe(Surface.disc(1e-3), 1e-3 * np.array(honeycomb))) == 25
    slanted = Surface(1e-3 * np.array([[[0, 0, 0], [5, 5, 0]], [[0.3, 0, 0], [5.3, 5, 0]]]))
    assert len(Probe(slanted, ROW * 1e-3)) == 24
