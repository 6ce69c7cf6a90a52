"""Element directions, moving receive apertures and weights of plane waves, as recipe keys."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import sirfarm
from tests.recipe.documents import changed

CENTERS = np.array([[-4, 0, 0.5], [4, 1, 0.5], [2, -4, 0.6], [0, 4, 0.5]])
RAYS = [0, 0, 15] - CENTERS
NORMALS = RAYS / np.linalg.norm(RAYS, axis=1, keepdims=True)
ANGLES = np.c_[np.arctan2(RAYS[:, 0], RAYS[:, 2]), np.arcsin(NORMALS[:, 1])]
LINES = {"kind": "focused", "depth_mm": 10, "positions_mm": [-1.05, 0, 0.3, 1.05]}


def bowl(**keys):
    shape = {"kind": "rectangle", "width_mm": 1, "height_mm": 2, "centers_mm": CENTERS.tolist()}
    return {"probe": {"kind": "custom", "surfaces": [shape | keys]}}


@pytest.fixture(autouse=True)
def tables(tmp_path):
    savemat(tmp_path / "layout.mat", {"ElementPos": np.c_[CENTERS, ANGLES]})
    header = "nz,x,y,z,Azimuth (deg),Elevation (deg),nx,ny"
    columns = np.c_[NORMALS[:, 2], CENTERS, np.degrees(ANGLES), NORMALS[:, :2]]
    np.savetxt(tmp_path / "all.csv", columns, delimiter=",", header=header, comments="")


@pytest.mark.parametrize(
    "keys",
    [
        {"normals": RAYS.tolist()},
        {"toward_mm": [0, 0, 15]},
        dict(zip(("azimuth_deg", "elevation_deg"), np.degrees(ANGLES).T.tolist(), strict=True)),
        {"centers_mm": "layout.mat"},
        {"centers_mm": "all.csv", "normals": "all.csv"},
        {"centers_mm": "all.csv", "azimuth_deg": "all.csv", "elevation_deg": "all.csv"},
    ],
    ids=lambda keys: "+".join(keys),
)
def test_every_form_of_direction_faces_the_focus(load, keys):
    probe = load(bowl(**keys)).probe
    assert_allclose(probe.centers * 1e3, CENTERS, atol=1e-12)
    assert_allclose(probe.normals, NORMALS, atol=1e-12)
    assert_allclose(probe._rotations[:, 1, 0], 0, atol=1e-12)  # the width has no part along y


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"normals": [0, 0, 1], "toward_mm": [0, 0, 9]}, "normals and toward_mm"),
        ({"centers_mm": "layout.mat", "azimuth_deg": 3}, "azimuth_deg and the last two columns"),
        ({"centers_mm": np.c_[CENTERS, np.degrees(ANGLES)].tolist()}, "cannot be radians"),
        ({"toward_mm": CENTERS[1].tolist()}, "element 1 has no length"),
        ({"azimuth_deg": [1, 2, 3]}, "3 rows for 4 centres"),
    ],
)
def test_unclear_directions_are_refused(refusal, keys, message):
    assert message in refusal(bowl(**keys))


def test_unread_columns_of_directions_give_a_warning(load):
    with pytest.warns(UserWarning, match="all.csv has columns of directions"):
        load(bowl(centers_mm="all.csv"))


def test_a_moving_aperture_is_stored_with_the_impairments_of_its_elements(tmp_path):
    rows = [[0, 1, 2], [2, 3, 4], [3, 4, 5], [5, 6, 7]]
    np.savetxt(tmp_path / "rows.csv", np.fliplr(rows), "%d", ",")
    recipe = changed(
        {
            "dataset.samples": 1,
            "probe.elements": 8,
            "acquisition.gains": {"deviation_db": 3},
            "acquisition.aberration": {"rms_ns": 40, "correlation_length_mm": 1},
            "sequences": {
                "whole": LINES,
                "near": LINES | {"nearest_receivers": 3},
                "listed": LINES | {"receivers": str(tmp_path / "rows.csv")},
            },
            "labels": {
                name + "_image": {"kind": "image", "sequence": name, "pixel_mm": 1}
                for name in ("near", "listed")
            },
        }
    )
    sirfarm.generate(recipe, tmp_path / "a.zarr", workers=1, progress=False)
    data = sirfarm.open(tmp_path / "a.zarr")
    sample = data[0]
    assert_array_equal(data.sequences["near"]["receivers"], rows)
    wanted = np.take_along_axis(sample["whole"][0], np.array(rows)[:, None], 2)
    assert_allclose(sample["near"][0], wanted, atol=1e-5 * abs(wanted).max())
    assert_allclose(sample["listed"][0, ..., ::-1], wanted, atol=1e-5 * abs(wanted).max())
    assert_allclose(sample["near_image"], sample["listed_image"], atol=0.01)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"receivers": [[0, 1], [2, 3]]}, "2 rows, but there are 3 transmits"),
        ({"receivers": [0], "nearest_receivers": 2}, "Keep one"),
        ({"nearest_receivers": 5}, "4 elements"),
        ({"nearest_receivers": 2, "positions_mm": {"uniform": [0, 0.1]}}, "cannot be drawn"),
    ],
)
def test_impossible_receivers_are_refused(refusal, keys, message):
    assert message in refusal({"sequences.input": LINES | {"positions_mm": [-0.3, 0, 0.3]} | keys})


def test_plane_waves_take_any_weights(load, refusal, tmp_path):
    def fired(weights, index=0):
        return load({"sequences.input.apodization": weights}).draw(index).recordings["input"].transmits

    np.savetxt(tmp_path / "column.csv", np.blackman(4))
    plain, tapered = fired(1), fired("column.csv")
    assert_allclose(tapered.apodization, np.tile([0, 0.63, 0.63, 0], (3, 1)))
    assert_allclose(np.diff(tapered.delays)[:, 1], np.diff(plain.delays)[:, 1], atol=1e-20)
    assert_array_equal(np.nanmin(tapered.delays, axis=1), 0)
    signs = [[1, -1, 1, -1], [1, 1, 0, 2], [0.5, 0, 0, 0]]
    assert_array_equal(fired(signs).apodization, signs)
    first, second = (fired([{"uniform": [0, 1]}] * 4, index).apodization for index in (0, 1))
    assert not np.ptp(first, axis=0).any() and (first != second).all()
    assert "(4,) or (3, 4)" in refusal({"sequences.input.apodization": [1, 1]})
    assert "transmit 2" in refusal({"sequences.input.apodization": [*signs[:2], [0] * 4]})
