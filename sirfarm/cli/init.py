"""`sirfarm init`: a first recipe, bundled or from a scanner's file."""

import re
from collections.abc import Mapping
from pathlib import Path

import click

from sirfarm.cli import reports
from sirfarm.errors import InputError

_MAX_NAME_BYTES = 200


@click.command()
@click.argument("name", required=False)
@click.option(
    "--from",
    "source",
    metavar="FILE",
    help="Take the probe, pulse, sequence and sampling from a zea, UFF or Verasonics file.",
)
def init(name: str | None, source: str | None) -> None:
    """List the bundled recipes, or write NAME.toml: a bundled recipe, or one for your scanner."""
    from sirfarm.recipe.bundled import bundled_recipes

    if source is not None:
        _from_scanner((name or "").removesuffix(".toml"), source)
        return
    recipes = bundled_recipes()
    if name is None:
        click.echo(reports.recipe_list(recipes))
        return
    name = name.removesuffix(".toml")
    if name not in recipes:
        raise InputError(f"No bundled recipe is called {name!r}. Choose one of: {', '.join(recipes)}.")
    _write_new({Path(f"{name}.toml"): recipes[name].read_bytes()}, "the bundled recipe")
    click.echo(f"Wrote {name}.toml. Next: sirfarm generate {name}.toml")


def _from_scanner(name: str, source: str) -> None:
    from sirfarm.importer.importer import import_recipe

    stem = name.rpartition("/")[2]
    if not stem or re.search(r"[\x00-\x1f\x7f\\\ud800-\udfff]", stem) or len(stem.encode()) > _MAX_NAME_BYTES:
        raise InputError(
            "--from needs a short, plain name for the recipe, as in: sirfarm init mine --from FILE"
        )
    imported = import_recipe(stem, source)
    files = {Path(name).parent / file: data for file, data in imported.files.items()}
    _write_new(files, "the imported recipe")
    click.echo(f"Read the {imported.format} file {source}. Missing, assumed or left out:")
    for note in imported.notes:
        click.echo(f"  - {note}")
    *_, recipe = files
    click.echo(f"Wrote {', '.join(map(str, files))}. Next: sirfarm preview {recipe} -o sample.png")


def _write_new(files: Mapping[Path, bytes], origin: str) -> None:
    """No file is replaced, and none is written if another is in the way."""
    from sirfarm.data.storage.local_disk import write_failure, write_whole

    missing = []
    try:
        for target, content in files.items():
            if not target.exists():
                missing.append(target)
            elif not target.is_file() or target.read_bytes() != content:
                raise FileExistsError
        for target in missing:
            write_whole(target, files[target], replace=False)
    except FileExistsError:
        raise InputError(f"{target} exists and differs from {origin}. Rename it first.") from None
    except OSError as error:
        raise InputError(write_failure(target, error, "Try another folder.")) from None
