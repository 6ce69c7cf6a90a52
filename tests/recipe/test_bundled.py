import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import zarr

import sirfarm
from sirfarm.farm.plan import load_plan
from sirfarm.recipe.bundled import bundled_recipes
from sirfarm.recipe.leaks import sound_speed_leaks
from tests.farm.conftest import client  # noqa: F401
from tests.recipe.documents import to_toml

DOCS = Path(__file__).parents[2] / "docs"
every_recipe = pytest.mark.parametrize("name", bundled_recipes())


def all_parts(table):
    for part in table.get("parts", []):
        yield part
        yield from all_parts(part)


def reduced(document):
    """The same tables and keys, with few scatterers, frames, transmits and pixels."""
    acquisition = document.setdefault("acquisition", {})
    acquisition |= {"frames": min(acquisition.get("frames", 1), 2), "tolerance": 0.05}
    if "reverberation" in acquisition:  # boundaries and marched waves are sampled by the wavelength
        document["pulse"]["center_frequency_mhz"] = 1.5
    for part in all_parts(document["phantom"]):
        for word in {"per_cell", "density_per_mm3"} & set(part):
            part[word] /= 100
    if any(label["kind"] in ("sound-speed", "attenuation") for label in document["labels"].values()):
        document["probe"]["elements"] = 16  # marching costs the same for any number of scatterers
    for sequence in document["sequences"].values():
        if sequence["kind"] == "full-matrix":
            sequence["elements"] = [0, 60, 127]
        for value in sequence.values():
            if isinstance(value, dict) and "count" in value:
                value["count"] = min(value["count"], 3)
    for label in document["labels"].values():
        if "transmits" in label:
            label["transmits"] = 1
        if "pixel_mm" in label:
            label["pixel_mm"] = (4 * np.array(label["pixel_mm"])).tolist()
    return document


@every_recipe
def test_a_recipe_runs_at_a_reduced_size(name, tmp_path, client):  # noqa: F811
    document = reduced(tomllib.loads(bundled_recipes()[name].read_text(encoding="utf-8")))
    path = tmp_path / f"{name}.toml"
    path.write_text(to_toml(document), encoding="utf-8")
    summary = sirfarm.generate(path, tmp_path / "store.zarr", samples=1, client=client, progress=False)
    store = zarr.open_group(summary.path, mode="r")
    assert store["done"][:].tolist() == [True]
    for sequence in document["sequences"]:
        group = store[f"sequences/{sequence}"]
        echoes = group["iq" if "iq" in group else "rf"][0]
        assert np.isfinite(echoes).all()
        assert (echoes != 0).any(axis=(2, 3)).all(), "every transmit of every frame has echoes"
        if "frame_rate_hz" in document["acquisition"]:
            assert not np.array_equal(echoes[0], echoes[1])
    for label in document["labels"]:
        values = store[f"labels/{label}/values"][0]
        assert len(np.unique(values[~np.isnan(values)])) > 1, f"{label} shows nothing"


@every_recipe
def test_a_recipe_is_affordable_and_in_the_gallery(name):
    path = bundled_recipes()[name]
    plan = load_plan(path)
    assert plan.seconds < 30
    assert not sound_speed_leaks(plan.recipe) or "sound-speed" not in path.read_text(encoding="utf-8")
    assert re.match(r"# [^\n]{20,100}\.\n#\n", path.read_text(encoding="utf-8")), "a line for sirfarm init"
    assert f"(gallery/{name}.jpg)" in (DOCS / "recipes.md").read_text(encoding="utf-8")
    assert (DOCS / "gallery" / f"{name}.jpg").stat().st_size < 45_000
