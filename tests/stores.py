"""Small recipes and stores for the tests of the data, farm and command layers."""

import hashlib

import numpy as np

from sirfarm.data.blocks import BlockWriter
from sirfarm.data.format.layout import Layout, sample_values
from sirfarm.data.writer import open_store
from sirfarm.farm.plan import load_plan, missing_blocks
from sirfarm.farm.tasks import run_block

TINY = """\
# Two sequences and two labels on eight elements.
[dataset]
samples = 6
seed = 3

[probe]
kind = "linear"
elements = 8
pitch_mm = 0.3
width_mm = 0.27
height_mm = 1

[pulse]
kind = "gaussian"
center_frequency_mhz = 5
bandwidth = 0.7

[medium]
sound_speed_m_s = { uniform = [1480, 1600] }

[sequences.input]
kind = "plane"
angles_deg = [-5, 5]

[sequences.target]
kind = "full-matrix"

[phantom]
x_mm = [-2, 2]
y_mm = [-0.5, 0.5]
z_mm = [4, 7]

[[phantom.parts]]
kind = "speckle"
density_per_mm3 = 5

[[phantom.parts]]
kind = "ellipsoid"
count = { integers = [1, 2] }
radius_mm = { uniform = [0.5, 1] }
echogenicity_db = -10

[labels.fine]
kind = "echogenicity"
pixel_mm = 0.25

[labels.coarse]
kind = "echogenicity"
pixel_mm = 1
"""
# Replacements for a store in a bucket, where each file costs five requests.
FEWER_ARRAYS = [
    ('[sequences.input]\nkind = "plane"\nangles_deg = [-5, 5]\n', ""),
    (TINY[TINY.index('[[phantom.parts]]\nkind = "ellipsoid"') :], ""),
]


def digests(store):
    """Every file of a store, by path. Equal digests mean equal stores, bit for bit and with no strays."""
    files = (path for path in store.rglob("*") if path.is_file())
    return {
        path.relative_to(store).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest() for path in files
    }


def counting_rf(index, shape):
    """RF in which every value tells its sample and its place."""
    return (np.arange(np.prod(shape), dtype=np.float32) + np.float32(index / 64)).reshape(shape)


def fill(path, recipe, *, block=4, only=None, overwrite=False):
    """Write the missing samples (of `only`) as a run does, but in this process and with counting RF."""
    with open_store(path, recipe, Layout.of_recipe(recipe, block), overwrite=overwrite) as store:
        done, size = store.ledger.done, store.layout.block
        make = {i for i in (range(recipe.samples) if only is None else only) if not done[i]}
        for number in sorted({index // size for index in make}):
            rows = {}
            with BlockWriter(store.folder, store.layout, number) as writer:
                for index in range(number * size, min((number + 1) * size, len(done))):
                    if index in make or (done[index] and not writer.keep(index)):
                        rows[index] = writer.write(index, counting_sample(recipe, index))
                writer.commit()
            store.ledger.record(rows)


def counting_sample(recipe, index):
    shapes = [(1, s.transmits, s.time_samples, len(s.receivers)) for s in recipe.sequences.values()]
    rf = {name: counting_rf(index, shape) for name, shape in zip(recipe.sequences, shapes, strict=True)}
    scene = recipe.draw(index)
    return sample_values(recipe, scene, rf, recipe.render_labels(scene, rf))


def simulate_store(folder, text, **overrides):
    """The store of a recipe's text, simulated in this process."""
    (folder / "recipe.toml").write_text(text)
    plan = load_plan(folder / "recipe.toml", **overrides)
    with open_store(folder / "store.zarr", plan.recipe, plan.layout) as store:
        for block in missing_blocks(store.ledger.done, plan.recipe.samples, store.layout.block):
            result = run_block(plan, store.folder, store.layout, block)
            assert not result.failures
            store.ledger.record(result.rows)
    return folder / "store.zarr"
