"""Every public callable describes its arguments and has an example, and the examples run."""

import doctest
import inspect
import re
import shutil
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import sirfarm
from tests.needs import need

ROOT = Path(__file__).parents[1]


def members(cls):
    """The public methods and properties that sirfarm defines on a class."""
    for name in dir(cls):
        owner = next(base for base in cls.__mro__ if name in vars(base))
        is_member = isinstance(
            vars(owner)[name], classmethod | staticmethod | property | cached_property
        ) or inspect.isfunction(vars(owner)[name])
        if is_member and not name.startswith("_") and owner.__module__.startswith("sirfarm"):
            yield f"{cls.__name__}.{name}", getattr(cls, name)


PUBLIC = {name: getattr(sirfarm, name) for name in sirfarm.__all__}
PUBLIC |= {name: member for cls in PUBLIC.values() if inspect.isclass(cls) for name, member in members(cls)}
CALLABLES = [name for name, value in PUBLIC.items() if callable(value)]


def section(value, *titles):
    pattern = rf"^(?:{'|'.join(titles)}):\n((?: .*\n|\n)+)"
    return "".join(re.findall(pattern, f"{inspect.getdoc(value)}\n", re.MULTILINE))


def described(value):
    titles = ("Args", "Attributes") if inspect.isclass(value) else ("Args",)
    return set(re.findall(r"^    \*{0,2}(\w+)(?: \(.*\))?:", section(value, *titles), re.MULTILINE))


def signature(value):
    if inspect.isclass(value) and issubclass(value, Exception):
        return inspect.Signature()
    return inspect.signature(value)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_a_docstring(name):
    assert inspect.getdoc(PUBLIC[name])


@pytest.mark.parametrize("name", CALLABLES)
def test_the_arguments_and_the_result_are_described(name):
    value = PUBLIC[name]
    arguments = set(signature(value).parameters) - {"self"}
    if not inspect.isclass(value):
        assert described(value) == arguments, f"The Args of {name} must describe exactly its arguments."
        if signature(value).return_annotation not in (None, "None"):
            assert section(value, "Returns", "Yields"), f"{name} needs a Returns section."
    elif not re.search(
        r"not (?:meant to be )?(?:constructed|called) directly", " ".join(value.__doc__.split())
    ):
        assert arguments <= described(value), (
            f"Describe each argument of {name} under Args, or say that it is not constructed directly."
        )


@pytest.mark.parametrize("name", CALLABLES)
def test_the_signature_is_readable(name):
    assert "numpy._typing" not in str(signature(PUBLIC[name])), (
        f"Add `from __future__ import annotations` to the module of {name}, so that help() shows ArrayLike."
    )


@pytest.mark.parametrize("name", CALLABLES)
def test_the_example_runs(name, quickstart, tmp_path, monkeypatch):
    text = section(PUBLIC[name], "Examples?")
    assert ">>> " in text, f"{name} needs an Example section in doctest form."
    if "import torch" in text:
        need(find_spec("torch"), "PyTorch")
    if "quickstart" in text:
        shutil.copytree(quickstart, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {"np": np, "sirfarm": sirfarm}, name, None, None)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example, out=report.append).failed, "".join(report)


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(sirfarm.__all__), "List each name of sirfarm.__all__ once in docs/api.md."
