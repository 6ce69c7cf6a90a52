"""The manual's examples run, and its links lead somewhere. Pages are found by scanning."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from functools import cache
from importlib.util import find_spec
from itertools import pairwise, takewhile
from pathlib import Path
from urllib.parse import unquote, urlsplit

import click
import jsonschema
import numpy as np
import pytest
from markdown_it import MarkdownIt
from PIL import Image

import sirfarm
from sirfarm.cli import main
from sirfarm.farm.batch.config import load_cluster
from sirfarm.farm.plan import load_plan
from sirfarm.recipe import load_recipe
from sirfarm.recipe.reference import json_schema
from tests.needs import need

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, ROOT / "CONTRIBUTING.md", *MANUAL]
NOT_RUN = "# Not run by the tests: "  # the first line of such a block, with the reason
SHELL = ("sh", "")
OPTIONAL = {
    "nibabel": r"\.nii\b",
    "pymust": r"\b(import|from) .*\bpymust\b",
    "torch": r"\b(import|from) .*\btorch\b",
}

# What a fragment of a recipe is laid over.
BASE = {
    "probe": {"preset": "L7-4"},
    "acquisition": {"frames": 2, "frame_rate_hz": 1000},
    "sequences": {"planes": {"kind": "plane", "angles_deg": [-8, 0, 8]}},
    "phantom": {"x_mm": [-20, 20], "y_mm": [-1, 1], "z_mm": [5, 50]},
}
PULSE = {"kind": "gaussian", "center_frequency_mhz": 5, "bandwidth": 0.6}
SPECKLE = {"kind": "speckle", "density_per_mm3": 1}


@cache
def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def blocks(page, *languages):
    """An indented block has the language ""."""
    code = [token for token in tokens(page) if token.type in ("fence", "code_block")]
    return [block for block in code if block.info in languages and not block.content.startswith(NOT_RUN)]


def spans(page, *types):
    return [span for token in tokens(page) for span in token.children or () if span.type in types]


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.relative_to(ROOT).as_posix())


def need_packages(text):
    for package, sign in OPTIONAL.items():
        if re.search(sign, text):
            need(find_spec(package), package)


def run_python(script):
    done = subprocess.run(
        [sys.executable, script.name], cwd=script.parent, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr


def script_of(page):
    """The page's Python on the lines that it has there, so that a traceback points into the page."""
    script = ""
    for block in blocks(page, "python"):
        script += "\n" * (block.map[0] + 1 - script.count("\n")) + block.content
    return script


def marked(page):
    with_torch = re.search(OPTIONAL["torch"], script_of(page))
    return pytest.param(page, marks=[pytest.mark.extra] if with_torch else [])


@each([marked(page) for page in PAGES if blocks(page, "python")])
def test_python_runs(page, quickstart, tmp_path):
    """In a process of its own, since an example may add a kind of part to the schema."""
    text = script_of(page)
    need_packages(text)
    shutil.copytree(quickstart, tmp_path, dirs_exist_ok=True)
    script = tmp_path / f"{page.stem}_md.py"
    script.write_text(text, encoding="utf-8")
    run_python(script)


def to_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {to_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(to_toml, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value)


def completed(fragment):
    recipe = BASE | fragment
    for table in ("acquisition", "phantom"):
        recipe[table] = BASE[table] | fragment.get(table, {})
    if "preset" not in recipe["probe"]:
        recipe.setdefault("pulse", PULSE)
    parts = recipe["phantom"].get("parts", [])
    if not any(part["kind"] == "speckle" for part in parts):
        recipe["phantom"]["parts"] = [SPECKLE, *parts]
    return recipe


def write_inputs(page, folder):
    """The files that the recipes name. A Python block that begins with a file's name is that file."""
    (folder / "photographs").mkdir()
    Image.linear_gradient("L").save(folder / "photographs" / "ramp.png")
    np.savetxt(folder / "impulse.csv", np.hanning(145) * np.sin(2 * np.pi * 5.2 / 250 * np.arange(-72, 73)))
    for block in blocks(page, "python"):
        if name := re.match(r"# (\w+\.py)\n", block.content):
            (folder / name[1]).write_text(block.content, encoding="utf-8")
    if any(".nii" in block.content for block in blocks(page, "toml")):
        import nibabel

        labels = np.resize(np.uint16([0, 1, 2, 300]), (8, 8, 8))
        nibabel.save(nibabel.Nifti1Image(labels, np.diag([30, 30, 30, 1])), folder / "abdomen.nii.gz")


@each([page for page in PAGES if blocks(page, "toml")])
def test_toml_loads(page, tmp_path):
    need_packages("".join(block.content for block in blocks(page, "toml")))
    write_inputs(page, tmp_path)
    for block in blocks(page, "toml"):
        path, document = tmp_path / f"line-{block.map[0] + 1}.toml", tomllib.loads(block.content)
        path.write_text(block.content, encoding="utf-8")
        if "jobs" in document:
            load_cluster(path, load_plan(ROOT / "recipes" / "quickstart.toml"), "auto")
            continue
        if not {"probe", "sequences", "phantom"} <= document.keys():
            document = completed(document)
            path.write_text("".join(f"{key} = {to_toml(table)}\n" for key, table in document.items()))
        load_recipe(path)
        jsonschema.validate(document, json_schema())


def commands(text):
    """The arguments of each call of sirfarm in some lines of shell."""
    for call in re.findall(r"(?:^|[&|;]) *(?:python -m )?sirfarm (.*?)(?=[&|;>]|$)", text, re.MULTILINE):
        yield shlex.split(call, comments=True)


def parse(arguments):
    words = list(takewhile(lambda word: word not in ("-h", "--help", "--version"), arguments))
    if words:
        context = click.Context(main)
        name, command, rest = main.resolve_command(context, words)
        command.make_context(name, rest, parent=context)


def command_faults(page):
    for block in blocks(page, *SHELL):
        for arguments in commands(block.content.replace("\\\n", " ")):
            try:
                parse(arguments)
            except click.UsageError as error:
                yield f"sirfarm {shlex.join(arguments)}: {error.format_message()}"
    for span in spans(page, "code_inline"):
        for arguments in commands(span.content):
            try:
                parse(arguments)
            except (click.BadParameter, click.BadOptionUsage):
                continue  # within a sentence, values are left out or stand for any
            except click.UsageError as error:
                yield f"{span.content}: {error.format_message()}"


@each(PAGES)
def test_commands_parse(page):
    assert list(command_faults(page)) == []


def anchors(page):
    """As GitHub makes them, with a number after a heading that repeats."""
    found = []
    for opening, heading in pairwise(tokens(page)):
        if opening.type == "heading_open":
            text = "".join(span.content for span in heading.children)
            found.append(re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-"))
    return {f"{name}-{n}" if (n := found[:i].count(name)) else name for i, name in enumerate(found)}


def links(page):
    """The file and anchor of each relative link or picture."""
    for span in spans(page, "link_open", "image"):
        url = urlsplit(span.attrs.get("href") or span.attrs["src"])
        if not url.scheme:
            yield (page.parent / unquote(url.path) if url.path else page).resolve(), unquote(url.fragment)


def link_faults(page):
    return [
        f"{target.name}#{anchor}"
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]


@each([*PAGES, *sorted(ROOT.glob("[!.]*/README.md"))])
def test_links_resolve(page):
    assert link_faults(page) == []


def test_the_navigation_lists_every_page():
    trees = [token.content for token in tokens(ROOT / "docs" / "index.md") if token.info == "{toctree}"]
    listed = {"index", *"".join(trees).splitlines()}
    missing = [page.name for page in MANUAL if page.stem not in listed]
    assert not missing, f"Add {', '.join(missing)}, without .md, to a toctree in docs/index.md."


def test_few_blocks_escape():
    fences = [token for page in PAGES for token in tokens(page) if token.type == "fence"]
    languages = {fence.info for fence in fences if not fence.info.startswith("{")}  # not Sphinx's directives
    assert languages <= {"python", "toml", "json", "csv", "text", *SHELL}
    assert sum(fence.content.startswith(NOT_RUN) for fence in fences) <= 3


def test_the_json_of_a_surface_makes_a_probe(tmp_path):
    (block,) = blocks(ROOT / "docs" / "probes.md", "json")
    (tmp_path / "element.json").write_text(block.content, encoding="utf-8")
    np.testing.assert_allclose(sirfarm.Probe.from_cad(tmp_path / "element.json").sizes, [[2e-3, 4e-3]])


def test_a_faulty_page_is_caught(tmp_path):
    page = tmp_path / "faulty.md"
    page.write_text(
        "# A `[b]` c\n\n[good](#a-b-c) [bad](#d) ![bad](none.png) `sirfarm plan` `sirfarm plot`\n\n"
        "    sirfarm plan a.toml > b && sirfarm plan a.toml --fast\n    sirfarm plan  # of what?\n\n"
        "```python\nx = 0\n```\n\n```python\n1 / x\n```\n"
    )
    assert link_faults(page) == ["faulty.md#d", "none.png#"]
    faults = [fault.partition(":")[0] for fault in command_faults(page)]
    assert faults == ["sirfarm plan a.toml --fast", "sirfarm plan", "sirfarm plot"]
    (tmp_path / "faulty.py").write_text(script_of(page))
    with pytest.raises(AssertionError, match=r"(?s)line 13.*ZeroDivisionError"):
        run_python(tmp_path / "faulty.py")
