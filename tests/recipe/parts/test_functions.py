"""The user's own function: what it gets, what it may return, and when it runs."""

import pickle
import re

import numpy as np
import pytest
import zarr
from click.testing import CliRunner

import sirfarm
from sirfarm.cli import main
from sirfarm.errors import RunError

CLOUD = """
def make(rng, box, count=5):
    return rng.uniform(*box, (count, 3)), rng.normal(size=count)
"""


@pytest.fixture
def part(tmp_path):
    def part(source, function="own.py:make", **keys):
        (tmp_path / "own.py").write_text(source)
        return {"phantom.parts": [{"kind": "python", "function": function, **keys}]}

    return part


@pytest.mark.parametrize("function", ["own.py:make", "own:make"])
def test_a_sample_depends_on_its_index_alone_and_needs_no_file(load, part, tmp_path, function):
    source = """
calls = []
def make(rng, box):
    calls.append(1)
    return rng.spawn(1)[0].uniform(*box, (3, 3)), [len(calls)] * 3
"""
    recipe = load(part(source, function))
    (tmp_path / "own.py").unlink()
    first, second = (np.column_stack(recipe.draw(index).scatterers()) for index in (0, 1))
    again = np.column_stack(pickle.loads(pickle.dumps(recipe)).draw(1).scatterers())
    np.testing.assert_array_equal(again, second)
    assert not np.isin(first[:, :3], second[:, :3]).any()


def test_an_installed_module_may_import_its_neighbours(load, part, tmp_path, monkeypatch):
    package = tmp_path / "site/own_phantoms"
    package.mkdir(parents=True)
    (package / "__init__.py").write_text("DEPTH = 0.011")
    (package / "dot.py").write_text("from . import DEPTH\nmake = lambda rng, box: [[0, 0, DEPTH, 2]]")
    monkeypatch.syspath_prepend(package.parent)
    positions, _ = load(part("", "own_phantoms.dot:make")).draw(0).scatterers()
    assert positions.tolist() == [[0, 0, 0.011]]


def test_arguments_arrive_as_written_and_are_recorded_in_si(load, part):
    source = """
def make(rng, box, count, depth_mm, side, pair, loud):
    assert type(count) is int and pair == [1, 2] and loud is True
    assert box.tolist() == [[-0.005, -0.001, 0.005], [0.005, 0.001, 0.02]]
    return [[{"left": -1e-3, "right": 1e-3}[side], 0, depth_mm / 1000]] * count, [1] * count
"""
    drawn = {"count": {"integers": [1, 4]}, "depth_mm": {"uniform": [8, 12]}}
    arguments = drawn | {"side": {"choice": ["left", "right"]}, "pair": [1, 2], "loud": True}
    for scene in map(load(part(source, arguments=arguments)).draw, range(6)):
        count, depth, side = (
            scene.parameters[f"phantom.parts.0.arguments.{name}"] for name in ("count", "depth", "side")
        )
        np.testing.assert_allclose(scene.scatterers()[0], [[(2 * side - 1) * 1e-3, 0, depth]] * int(count))


def test_the_identity_holds_the_source_and_the_arguments(load, part):
    identity = load(part(CLOUD)).identity
    assert load(part(CLOUD.replace("\n", "\r\n"))).identity == identity
    assert load(part(CLOUD.replace("5", "6"))).identity != identity
    assert load(part(CLOUD, arguments={"count": 6})).identity != identity


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("pass", "returned nothing"),
        ("return np.zeros((5, 3))", "the shape (5, 3)"),
        ("return box, [1, 2, 3]", "the shape (2, 3) and (3,)"),
        ("return box, [1j, 1]", "other than real numbers"),
        ("return box, [1, np.nan]", "not finite"),
        ("return box * 1000, [1, 1]", "in metres"),
        ("return np.zeros((11, 4))", "most_scatterers is 10"),
        ("return box, np.random.default_rng().random(2)", "same seed"),
        ("return 1 / 0", "ZeroDivisionError at line 3"),
        ("raise SystemExit(0)", "SystemExit"),
        ("return (", "SyntaxError"),
    ],
)
def test_a_function_that_never_works_is_refused(refusal, part, body, words):
    message = refusal(part(f"import numpy as np\ndef make(rng, box):\n    {body}", most_scatterers=10))
    assert "parts[0].function" in message and "own.py:make" in message and words in message


def test_a_wrong_name_or_call_is_refused(refusal, part):
    assert "Did you mean make?" in refusal(part(CLOUD, "own.py:made"))
    assert "file.py:name" in refusal(part(CLOUD, "own.py"))
    assert "no module" in refusal(part(CLOUD, "no_such_phantoms:make"))
    assert "'number'" in refusal(part(CLOUD, arguments={"number": 1}))


def test_a_raising_function_fails_its_sample_alone_and_a_store_never_runs_it(load, part, tmp_path):
    mark, store, path = tmp_path / "ran", tmp_path / "out.zarr", tmp_path / "cysts.toml"
    source = f"""
open({str(mark)!r}, "w").close()
def make(rng, box, luck):
    if luck < 0.4:
        raise ValueError("no luck")
    return [[0, 0, 0.01, 1]]
"""
    changes = part(source, arguments={"luck": {"uniform": [0, 1]}}) | {"dataset.samples": 8}
    recipe = load(changes)
    lucky = [recipe.draw(i).parameters["phantom.parts.0.arguments.luck"] >= 0.4 for i in range(8)]
    assert any(lucky) and not all(lucky)
    with pytest.raises(RunError, match="ValueError at line 5: no luck"):
        sirfarm.generate(path, store, workers=1, progress=False)

    mark.unlink()
    assert zarr.open_group(store, mode="r")["done"][:].tolist() == lucky
    sheet = tmp_path / "sheet.png"
    for command in (["info"], ["info", "--json"], ["preview", "--sample", lucky.index(True), "-o", sheet]):
        result = CliRunner().invoke(main, [*map(str, command), str(store)])
        assert result.exit_code in (0, 1) and result.stdout, result.output
    assert sheet.exists() and not mark.exists()

    (tmp_path / "own.py").write_text(source.replace("0.01", "0.02"))
    with pytest.raises(sirfarm.InputError, match=re.escape("phantom.parts[0].function")):
        sirfarm.generate(path, store, workers=1, progress=False)
