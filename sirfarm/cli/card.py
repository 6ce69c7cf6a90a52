"""A store's dataset card, in Markdown. It never says where the store is, since cards get published."""

import re
from collections.abc import Iterable, Sequence

from sirfarm.cli.reports import Facts, backend_rows
from sirfarm.wording import format_bytes

_PHYSICS = """\
The echoes of point scatterers are computed from the spatial impulse response of each element, on transmit
and on receive, by the spline-based method cited below. The recipe's tolerance, {tolerance:g}, bounds the
relative two-norm error of each transmit's RF against the exact integral, before any noise or quantisation.

x is lateral, y is elevation and z is depth, from the centre of the probe's face. Delays and `time` share one
clock, and an echo's envelope peaks at its geometric time of flight. Amplitudes are relative."""

_LIMITS = """\
- The data are simulated. How well a model trained on them does on measured data has to be tested on those.
- Propagation is linear, so tissue makes no harmonics.
- Scattering is single. Reverberation is present only if the recipe asks for it.
- Where the recipe's parts vary the sound speed or attenuation, refraction and shadows are those of the slice
  y = 0. Otherwise the medium is uniform, and aberration, if any, is a phase screen.
- Attenuation, if any, is a power law of frequency, with dispersion only if the recipe asks for it.
- The tolerance holds for scatterers at least a wavelength from the face."""

_PAPER = """\
The method is that of:

> D. Perdios, F. Martinez, M. Arditi and J.-P. Thiran, "A spline-based spatial impulse response simulator"
> (preprint)."""


def dataset_card(store: Facts) -> str:
    sections = {
        "Sequences": _sequences(store),
        "Arrays": _arrays(store),
        "Parameters": _parameters(store),
        "Physics": _PHYSICS.format(tolerance=store["settings"]["acquisition"]["tolerance"]),
        "Limits": _LIMITS,
        "Reading": _reading(store),
        "Recipe": _recipe(store),
        "Versions": _versions(store),
        "Citation": _PAPER,
    }
    parts = (f"## {title}\n\n{text}" for title, text in sections.items())
    return "\n\n".join(["# Simulated ultrasound dataset", _overview(store), *parts])


def _overview(store: Facts) -> str:
    settings = store["settings"]
    state = "complete" if store["complete"] else "**incomplete**"
    labels = [f"{_code(name)} ({_code(table['kind'])})" for name, table in settings.get("labels", {}).items()]
    rows = [
        ("Samples", f"{store['done']:,} of {store['samples']:,} done: {state}"),
        ("Size", format_bytes(store["bytes"])),
        ("Probe", f"{_code(settings['probe']['kind'])}, {store['elements']:,} elements"),
        ("Baffle", _code(store["baffle"])),
        ("Labels", ", ".join(labels) or "none"),
        *backend_rows(store),
    ]
    return f"Channel data simulated by sirfarm, in Zarr version 3.\n\n{_table(('Fact', 'Value'), rows)}"


def _sequences(store: Facts) -> str:
    rows = [
        (
            _code(name),
            _code(facts["kind"]),
            f"{facts['center_frequency'] / 1e6:.4g} MHz",
            f"{facts['bandwidth']:.0%}",
            f"{facts['sampling_frequency'] / 1e6:.6g} MHz",
            f"IQ about {facts['demodulation_frequency'] / 1e6:.6g} MHz" if "decimation" in facts else "RF",
        )
        for name, facts in store["sequences"].items()
    ]
    table = _table(("Name", "Kind", "Centre frequency", "Bandwidth", "Sampled at", "Form"), rows)
    return (
        f"{table}\n\nWhere the recipe draws the pulse, its frequency and bandwidth here are central values."
    )


def _arrays(store: Facts) -> str:
    rows = []
    for path, array in store["arrays"].items():
        shape = ", ".join(map("{} {}".format, array["dimensions"], array["shape"]))
        rows.append((_code(path), _code(shape), array["dtype"], _units(array)))
    return _table(("Array", "Shape", "Type", "Unit"), rows)


def _parameters(store: Facts) -> str:
    rows = [
        (
            _code(path.removeprefix("parameters/")),
            *([f"{end:.6g}" for end in ends] if ends else ["none", "none"]),
            _units(store["arrays"][path]),
        )
        for path, ends in sorted(store["ranges"].items())
    ]
    table = _table(("Parameter", "Minimum", "Maximum", "Unit"), rows)
    read = "the" if store["ranged"] >= store["done"] else f"{store['ranged']:,} of the"
    return f"Over {read} samples that are done. The recipe gives their distributions.\n\n{table}"


def _reading(store: Facts) -> str:
    kept = [path for path in store["arrays"] if path.startswith("sequences/") and path.endswith("/rf")]
    path = next(iter(kept or (path for path in store["arrays"] if path.startswith("labels/"))))
    name, variable = path.split("/")[1], "echoes" if kept else "values"
    ours = f"""\
import sirfarm

data = sirfarm.open("dataset.zarr")
{variable} = data[0][{name!r}]  # ({", ".join(store["arrays"][path]["dimensions"][1:5])})
for batch in data.batches(16):
    print(batch["index"])"""
    plain = f"""\
import zarr

root = zarr.open_group("dataset.zarr", mode="r")
{variable} = root[{path!r}][0]"""
    return (
        f"With the store's path or URL in place of `dataset.zarr`:\n\n{_fenced(ours, 'python')}\n\n"
        "Without sirfarm, use a sample only where `done` is true, and multiply int16 by its sequence's "
        f"`scale`:\n\n{_fenced(plain, 'python')}"
    )


def _recipe(store: Facts) -> str:
    seed = store["settings"]["dataset"]["seed"]
    command = f"sirfarm generate recipe.toml -o dataset.zarr --samples {store['samples']} --seed {seed}"
    return (
        f"{_fenced(store['recipe'], 'toml')}\n\n"
        "Saved as `recipe.toml`, with any input files that it names, this makes the dataset again. "
        f"The store does not hold those files.\n\n{_fenced(command, 'sh')}"
    )


def _versions(store: Facts) -> str:
    versions = {**store["versions"], "store format": store["format"]}
    return _table(("Made with", "Version"), [(_code(name), _code(str(v))) for name, v in versions.items()])


def _units(array: Facts) -> str:
    return _code(array["units"]) if array["units"] else ""


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))


def _code(text: str) -> str:
    """An inline code span that is safe in a table cell."""
    text = " ".join(text.split()).replace("|", r"\|")
    ticks, gap = _ticks(text, 1), " " * ("`" in text)
    return f"{ticks}{gap}{text}{gap}{ticks}"


def _fenced(text: str, language: str) -> str:
    fence, lines = _ticks(text, 3), text.removesuffix("\n")
    return f"{fence}{language}\n{lines}\n{fence}"


def _ticks(text: str, least: int) -> str:
    """More backticks than the text has in a row, so that nothing in it can close them."""
    return "`" * max([least, *(len(run) + 1 for run in re.findall("`+", text))])
