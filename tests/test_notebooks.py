"""Each notebook runs at its small size and finds what it tells of, and its saved outputs are fit to show."""

import json
import os
import re
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from tests.engine import paper
from tests.needs import need

FOLDER = Path(__file__).parents[1] / "notebooks"
NAMES = [
    "1-recipe-to-picture",
    "2-train-a-network",
    "3-own-transducer",
    "4-validation",
    "5-estimate-sound-speed",
]
SETTINGS = {"SIRFARM_SMALL": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def run(name, *expressions):
    """Run a notebook in an empty folder, and give the values of these expressions at its end.

    Keep the values small: nbclient's time to join streams grows with the square of a line's length.
    """
    need(find_spec("nbclient") and find_spec("ipykernel"), "nbclient or ipykernel")
    import nbformat
    from jupyter_client import AsyncKernelManager
    from jupyter_client.kernelspec import KernelSpecManager
    from nbclient import NotebookClient

    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    report = f"import json; print(json.dumps([{', '.join(expressions)}], default=lambda x: x.tolist()))"
    notebook.cells.append(nbformat.v4.new_code_cell(report))
    with tempfile.TemporaryDirectory() as folder:  # pytest's folders can be too long for a socket's name
        this_python = KernelSpecManager(kernel_dirs=[])
        kernel = AsyncKernelManager(transport="ipc", ip=f"{folder}/kernel", kernel_spec_manager=this_python)
        client = NotebookClient(notebook, km=kernel, timeout=600, coalesce_streams=True)
        client.execute(cwd=folder, env=os.environ | SETTINGS | {"IPYTHONDIR": folder}, cleanup_kc=True)
    return json.loads(notebook.cells[-1].outputs[0].text)


def test_a_beamformer_of_a_few_lines_gives_the_stored_picture():
    with_truth = "np.corrcoef(ours.ravel(), sample['echogenicity'].ravel())[0, 1]"
    likeness, faithfulness = run(NAMES[0], "likeness", with_truth)
    assert likeness > 0.85
    assert faithfulness > 0.4


@pytest.mark.extra
def test_the_network_beats_its_input_at_its_best_gain_and_offset_on_unseen_samples():
    need(find_spec("torch"), "PyTorch")
    scores, seen, unseen = run(NAMES[1], "scores", "[sample['index'] for sample in train]", "unseen['index']")
    assert len(unseen) >= 3
    assert not set(seen) & set(unseen)
    network, rival = np.array(scores["network"]), np.array(scores["best gain and offset"])
    assert (network < rival).all()
    assert network.mean() < 0.93 * rival.mean()


def test_the_optimised_bowl_beats_the_best_sphere():
    area, ours, rival, scanned = run(NAMES[2], "bowl(SPHERICAL).area", "ours", "rival", "scores")
    assert area == pytest.approx(2 * np.pi * 25e-3 * (25e-3 - np.sqrt(25e-3**2 - 8e-3**2)))
    assert ours > max(scanned)
    assert ours > 1.3 * rival


def test_the_validation_finds_the_papers_orders_and_errors():
    slopes, ratios, quoted = run(NAMES[3], "slopes", "ratios", "PUBLISHED")
    assert slopes == pytest.approx({basis: paper.ORDERS[basis] for basis in paper.TABLED}, abs=0.3)
    assert len(ratios) == 9
    assert max(ratios) < 2.2
    for (case, megahertz, point), errors in paper.published().items():
        assert megahertz != 80 or quoted[case.replace("-", ", ")][point] == errors["bspline5"]


@pytest.mark.extra
def test_the_sound_speed_network_fits_its_samples_and_in_the_saved_run_beats_the_best_constant():
    """The small run has too few samples to generalize from."""
    need(find_spec("torch"), "PyTorch")
    unexplained, seen, unseen = run(NAMES[4], "loss / targets.var()", "seen['index']", "unseen['index']")
    assert unexplained < 0.5
    assert unseen
    assert not set(seen) & set(unseen)
    saved = (FOLDER / f"{NAMES[4]}.ipynb").read_text(encoding="utf-8")
    scores = dict(re.findall(r'"(best constant|network) +([\d.]+) m/s', saved))
    assert float(scores["network"]) < 0.7 * float(scores["best constant"])


def test_every_notebook_is_run():
    assert sorted(path.stem for path in FOLDER.glob("*.ipynb")) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_the_saved_outputs_are_those_of_one_clean_run(name):
    text = (FOLDER / f"{name}.ipynb").read_text(encoding="utf-8")
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert len(text) < 400_000
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any(kind.startswith("image/") for output in outputs for kind in output.get("data", {}))
    assert all(
        output["output_type"] == "display_data" or output.get("name") == "stdout" for output in outputs
    )
    assert not re.search(
        r"(^|\s)/\w+/", "".join(line for output in outputs for line in output.get("text", []))
    )
