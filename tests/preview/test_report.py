import base64
import io
import json
import os
import re
import shutil
import subprocess
import threading
from functools import partial
from html import unescape
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import zarr
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from sirfarm.cli import main
from sirfarm.data.blocks import BlockWriter
from sirfarm.data.format.array_metadata import SampleArray
from sirfarm.data.format.layout import Layout
from sirfarm.data.storage.local_disk import Disk
from sirfarm.data.writer import open_store
from sirfarm.preview.report.histograms import histograms
from tests.needs import need
from tests.stores import counting_sample, fill

MASK = (
    '[labels.coarse]\nkind = "echogenicity"\npixel_mm = 1',
    '[labels.mask]\nkind = "classes"\npixel_mm = 0.25',
)
MARKUP = "</code></pre></title><script>document.title='run'</script><img src=/leak> ![a](/leak) ``` {{ 7*7 }}"

# It loads the report in a narrow frame, and leaves what the browser made of it in its own title.
INSPECTOR = """<iframe src="page.html" width="400" onload="
    const page = this.contentDocument, all = query => [...page.querySelectorAll(query)];
    document.title = JSON.stringify({
        title: page.title, heading: all('h1')[0].textContent, recipe: all('.language-toml')[0].textContent,
        scripts: all('script').length, widths: all('img').map(image => image.naturalWidth),
        bars: all('rect').map(bar => bar.getBoundingClientRect().height),
        overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth})"></iframe>"""


def report(store, page):
    return CliRunner().invoke(main, ["report", str(store), "-o", str(page)], catch_exceptions=False)


def section(page, name):
    return re.search(f'<section id="{name}">(.*?)</section>', page.read_text("utf-8"), re.S)[1]


def test_the_page_has_the_values_classes_and_masks_of_the_done_samples(tiny, store_dir, tmp_path):
    loss = (
        "[medium]",
        "[medium]\nattenuation_db_cm_mhz = { uniform = [0.5, 0.5001] }\nattenuation_power = 1.5",
    )
    fill(store_dir, tiny(MASK, loss), only=(done := [0, 2, 5]))
    result = report(store_dir, page := tmp_path / "a.html")
    assert (result.exit_code, "3 of 6" in result.stderr) == (0, True)
    root = zarr.open_group(store_dir, mode="r")

    values, radii = section(page, "values"), root["parameters/phantom.parts.1.radius"][done] * 1e3
    assert all(f"<code>{name}" in values for name in root["parameters"])
    assert f"radius</code> (mm)<small>{np.nanmin(radii):.4g} to {np.nanmax(radii):.4g}, mean" in values
    assert "(dB/cm/MHz^1.5)<small>0.5" in values

    masks = root["labels/mask/values"][done][:, 0]
    shares = [float(share) for share in re.findall(r"([\d.]+) %", section(page, "classes"))]
    assert shares[::2] == pytest.approx([100 * (masks == n).mean() for n in (0, 1)], rel=0.01)
    for index, mask in zip(done, masks, strict=True):
        encoded = re.search(f'mask, sample {index}".*?base64,(.*?)"', section(page, "samples"))[1]
        picture = Image.open(io.BytesIO(base64.b64decode(encoded))).resize(mask.shape[::-1], Image.NEAREST)
        np.testing.assert_array_equal(np.asarray(picture)[..., 2] > 128, mask == 1)
    assert "Perdios" in section(page, "card")


def test_a_store_of_a_million_is_read_in_part(tiny, store_dir, tmp_path, monkeypatch):
    changes = [MASK, ('[sequences.target]\nkind = "full-matrix"', ""), ("[-5, 5]", "0")]
    recipe = tiny(*changes, samples=2**20)
    with open_store(store_dir, recipe, Layout.of_recipe(recipe, 256), overwrite=False) as store:
        with BlockWriter(store.folder, store.layout, 0) as writer:
            values = counting_sample(recipe, 0)
            rows = [writer.write(index, values) for index in range(256)]
            writer.commit()
        store.ledger.record(dict.fromkeys(range(4096), rows[0]))
    for array in store.layout.arrays:
        for number in range(1, 2**20 // array.span):
            if not (copy := store_dir / array.shard_key(number)).exists():
                os.link(store_dir / array.shard_key(0), copy)

    opened, real = [], Disk.open
    monkeypatch.setattr(Disk, "open", lambda disk, key, **how: opened.append(key) or real(disk, key, **how))
    monkeypatch.setattr(Disk, "files", None)  # listing them takes time in proportion to the store
    assert report(store_dir, page := tmp_path / "a.html").exit_code == 0
    for folder, most in (("/rf/", 24), ("/mask/values/", 24 + 512), ("/sound_speed/", 24 + 32)):
        assert 0 < len({path for path in opened if folder in path}) <= most
    assert "Sample 1048575" in section(page, "samples")
    assert "8,192 of the 1,048,576 samples" in section(page, "values")
    assert "Over 8,192 of the samples" in section(page, "card")


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.floats(-1e12, 1e12) | st.integers(0, 99) | st.sampled_from([np.nan, -np.inf]), min_size=1))
def test_a_histogram_counts_every_finite_value_within_its_plot(values):
    array = SampleArray("parameters/a", (), (), np.dtype(float), np.nan, "m", (1,), 1)
    (plot,) = histograms(array, np.array(values, float), np.ones(len(values)))
    assert sum(bar.count for bar in plot.bars) == np.isfinite(values).sum()
    assert all(0 <= bar.left < bar.left + bar.width <= 1 + 1e-9 for bar in plot.bars)


@pytest.mark.parametrize(
    "values", [np.arange(1000) % 50, np.geomspace(1, 1e4, 1024), np.linspace(-1, 2, 1024)]
)
def test_uniform_and_log_uniform_values_give_level_bars(values):
    array = SampleArray("parameters/a", (), (), np.dtype(float), np.nan, None, (1,), 1)
    (plot,) = histograms(array, values, np.ones(len(values)))
    assert np.ptp([bar.count for bar in plot.bars]) <= 1


def test_a_store_of_the_first_format_has_a_page(tmp_path):
    assert report(Path(__file__).parents[1] / "data/format1.zarr", tmp_path / "a.html").exit_code == 0
    assert section(tmp_path / "a.html", "samples").count("<img") == 6


@pytest.mark.parametrize(
    ("store", "page", "status", "named"),
    [
        ("empty", "a.html", 1, "no sample that is done"),
        ("damaged", "a.html", 1, "damaged"),
        ("absent", "a.html", 2, "absent"),
        ("damaged", "tiny.toml", 2, ".html"),
        ("damaged", "absent/a.html", 2, "folder"),
    ],
)
def test_no_page_is_written_for_bad_input(tiny, tmp_path, store, page, status, named):
    fill(tmp_path / "empty", tiny(), only=[])
    fill(tmp_path / "damaged", tiny(samples=1))
    (tmp_path / "damaged/labels/fine/values/c.0.0.0.0").write_bytes(b"cut")
    result = report(tmp_path / store, tmp_path / page)
    assert (result.exit_code, named in result.stderr) == (status, True)
    assert not list(tmp_path.glob("*.html"))


@pytest.mark.extra
def test_a_browser_shows_the_page_with_text_as_text_and_fetches_nothing(tiny, tiny_file, tmp_path):
    need(browser := shutil.which("chromium"), "chromium")
    store = tmp_path / "<img src=leak> &amp; 试.zarr"
    fill(store, tiny(MASK, ("# Two", f"# {MARKUP}\n# Two")))
    assert report(store, tmp_path / "page.html").exit_code == 0
    (tmp_path / "index.html").write_text(INSPECTOR)
    requests = []

    class Files(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync dump-dom"
    )
    flags += " disable-component-update" + " no-sandbox" * (os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Files, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            address = f"http://127.0.0.1:{server.server_port}/"
            dom = subprocess.run([*command, address], capture_output=True, text=True, timeout=120).stdout
        finally:
            server.shutdown()
    seen = json.loads(unescape(re.search("<title>(.*)</title>", dom)[1]))
    assert set(requests) - {"/favicon.ico"} == {"/", "/page.html"}
    assert (seen["heading"], seen["title"]) == (store.name, f"{store.name}: dataset report")
    assert (seen["recipe"], seen["scripts"], seen["overflow"]) == (tiny_file.read_text(), 0, 0)
    assert len(seen["widths"]) == 6 * 3 and min(seen["widths"]) > 100
    assert min(seen["bars"]) > 0
