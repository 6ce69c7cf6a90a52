import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sirfarm.data.format.layout import Layout, fixed_arrays
from sirfarm.farm.cost_quantiles import cost_quantiles
from sirfarm.farm.plan import count_blocks, load_plan, missing_blocks
from tests.stores import TINY, fill

HEAVY = [
    ("density_per_mm3 = 5", "density_per_mm3 = 10000"),
    ("[4, 7]", "[4, 90]"),
    ("elements = 8", "elements = 64"),
]
FAULTY = """
[acquisition]
aberration = { rms_ns = { uniform = [10, 30] }, correlation_length_mm = { uniform = [3, 6] } }
gains = { deviation_db = { uniform = [0, 1] } }
dead_elements = { count = { integers = [0, 3] } }
noise = { snr_db = { uniform = [10, 40] } }
tgc = { slope_db_cm = { uniform = [2, 4] } }
"""


def test_the_layout_depends_on_neither_samples_nor_seed(tiny_file):
    few, many = load_plan(tiny_file, samples=1, seed=0), load_plan(tiny_file, samples=10**6, seed=5)
    assert [(a.chunk, a.span) for a in few.layout.arrays] == [(a.chunk, a.span) for a in many.layout.arrays]
    assert (few.seconds, few.route, few.regions) == (many.seconds, many.route, many.regions)
    assert few.mean_cost().seconds == many.mean_cost().seconds
    assert many.describe()["cpu_seconds"] == pytest.approx(10**6 * few.mean_cost().seconds, rel=1e-3)


def test_a_drawn_frequency_counts_by_its_mean_cost_and_a_drawn_box_by_its_own_size(tiny, tiny_file):
    def plan(frequency, depth):
        recipe = tiny(
            ("center_frequency_mhz = 5", f"center_frequency_mhz = {frequency}"),
            ("[4, 7]", f"[4, {depth}]"),
            ("density_per_mm3 = 5", "per_cell = 300"),
            ("elements = 8", "elements = 64"),
        )
        made = np.mean([recipe.draw(index).phantom.layers[0].count for index in range(100)])
        found = load_plan(tiny_file)
        cost = found.mean_cost()
        assert cost.scatterers == pytest.approx(made, rel=0.2)
        return cost.seconds / found.seconds

    assert plan("{ uniform = [1.5, 10] }", 40) > 1.1
    assert plan(6, "{ uniform = [8, 40] }") < 0.8


def test_a_drawn_bandwidth_repeats_the_set_up_and_a_drawn_speed_does_not(tiny):
    assert cost_quantiles(tiny(("{ uniform = [1480, 1600] }", "1540"))) is None
    assert cost_quantiles(tiny()).new_bands == 0
    assert cost_quantiles(tiny(("bandwidth = 0.7", "bandwidth = { uniform = [0.3, 0.9] }"))).new_bands > 0.1


def test_an_image_costs_for_each_frame_that_differs_and_each_element_that_is_refocused(tiny, tiny_file):
    def cost(acquisition="", keys=""):
        image = f'[labels.image]\nkind = "image"\nsequence = "input"\npixel_mm = 0.02\n{keys}\n'
        recipe = tiny(("[labels.fine]", f"[acquisition]\n{acquisition}\n{image}[labels.fine]"))
        return recipe.beamforming_seconds(recipe.central())

    assert cost("frames = 10") == cost() > 0
    assert cost("frames = 10\nnoise = { snr_db = 20 }") == pytest.approx(10 * cost())
    assert cost(keys='transmit_model = "refocused"') > 1.3 * cost(keys='transmit_model = "wavefront"')


def test_light_samples_share_a_task_and_heavy_ones_do_not(tiny_file, tiny):
    assert load_plan(tiny_file).layout.block >= 16
    tiny(*HEAVY)
    assert load_plan(tiny_file).layout.block == 1


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.booleans(), min_size=1, max_size=30), st.integers(1, 30), st.integers(1, 8))
def test_each_missing_sample_is_made_once_and_its_done_neighbours_are_kept(flags, samples, size):
    done, samples = np.array(flags), min(samples, len(flags))
    blocks = list(missing_blocks(done, samples, size))
    assert [i for block in blocks for i in block.make] == [i for i in range(samples) if not flags[i]]
    assert len({block.number for block in blocks}) == len(blocks) == count_blocks(done[:samples], size)
    for block in blocks:
        assert list(block.keep) == [i for i, flag in enumerate(flags) if flag and i // size == block.number]


@pytest.mark.parametrize("faults", [False, True])
def test_two_sequences_and_two_labels_make_at_most_five_files_a_sample(tiny_file, faults):
    text = TINY.replace("elements = 8", "elements = 128").replace(
        "[-5, 5]", "{ from = -9, to = 9, count = 75 }"
    )
    if faults:
        stored = '\ndtype = "int16"'
        text = text.replace('"plane"', f'"plane"{stored}').replace('"full-matrix"', f'"full-matrix"{stored}')
    tiny_file.write_text(text + FAULTY * faults)
    recipe = load_plan(tiny_file, samples=1000).recipe
    heaviest = Layout.of_recipe(recipe, 1)
    shards = sum(-(-1000 // array.span) for array in heaviest.arrays)
    frame = 3 * (len(heaviest.arrays) + len(fixed_arrays(recipe)))  # more than the metadata and fixed arrays
    assert 4000 < shards + frame <= 5000


def test_light_samples_share_files(tiny, tiny_file, store_dir):
    block = load_plan(tiny_file).layout.block
    fill(store_dir, tiny(samples=40), block=block)
    assert len(list(store_dir.glob("sequences/*/rf/c.*")) + list(store_dir.glob("labels/*/values/c.*"))) == 4


def test_the_regions_of_a_heavy_sample_cover_every_depth_once(tiny, tiny_file):
    tiny(*HEAVY)
    starts, ends = zip(*(region.depths for region in load_plan(tiny_file).regions), strict=True)
    assert len(starts) > 1
    assert (*starts, np.inf) == (-np.inf, *ends)
    assert all(np.less(starts, ends))
