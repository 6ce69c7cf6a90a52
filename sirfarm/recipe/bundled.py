"""The recipes that ship with the package."""

from pathlib import Path


def bundled_recipes() -> dict[str, Path]:
    """Each bundled recipe by name. A wheel holds them inside the package, a checkout beside it."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "recipes" if (package / "recipes").is_dir() else package.parent / "recipes"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}
