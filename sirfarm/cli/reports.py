"""The text that the commands print, made from the same facts as their --json."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from sirfarm.wording import format_bytes, format_duration

Facts = Mapping[str, Any]

_MAX_FILES = 20


def closing_line(run: Facts) -> str:
    earlier = run["done"] - run["generated"]
    return (
        f"{run['path']}: {run['done']:,} of {run['samples']:,} samples"
        + (f" ({earlier:,} were done already)" if earlier > 0 else "")
        + (f", labels added: {', '.join(run['added_labels'])}" if run["added_labels"] else "")
        + f", {format_bytes(run['bytes'])}, {format_duration(run['seconds'])}"
    )


def plan_report(recipe: str, plan: Facts) -> str:
    seconds = plan["cpu_seconds"]
    hours = f"{seconds / 3600:,.1f}" if seconds >= 3600 else f"{seconds / 3600:.2g}"
    grouping = f"{plan['regions']} per sample" if plan["regions"] > 1 else f"in blocks of {plan['block']:,}"
    rows = [
        ("Recipe", recipe),
        ("Samples", f"{plan['samples']:,}, each of about {plan['scatterers']:,} scatterers"),
        ("Size", format_bytes(plan["bytes"])),
        ("Tasks", f"{plan['tasks']:,}, {grouping}"),
        ("Memory", f"about {format_bytes(plan['task_memory_bytes'])} for a worker with one task"),
        ("Route", plan["route"]),
        ("Cost", f"about {hours} core-hours ({format_duration(seconds / plan['samples'])} per sample)"),
    ]
    if measured := plan["measured"]:
        low, high, setup = (format_duration(measured[f"{key}_seconds"]) for key in ("min", "max", "setup"))
        timed = (
            f"{measured['samples']} samples of {low} to {high}"
            if measured["samples"] > 1
            else f"1 sample of {low}"
        )
        rows.append(("Measured", f"{timed} on one core of this machine, after {setup} of set-up"))
    for name, models in plan["transmit_models"].items():
        shares = [f"{model} ({share:.0%})" if share < 1 else model for model, share in models.items()]
        rows.append(("Image", f"{name}: transmit model {' and '.join(shares) or 'none'}"))
    warnings = "".join(f"\n\nWarning: {warning}" for warning in plan["warnings"])
    return f"{_table(rows)}\n\n{_arrays(plan['arrays'])}{warnings}"


def store_report(store: Facts) -> str:
    rows = [
        ("Store", store["path"]),
        ("Samples", f"{store['done']:,} of {store['samples']:,} done"),
        ("Size", format_bytes(store["bytes"])),
        ("Made by", f"sirfarm {store['versions']['sirfarm']}, format {store['format']}"),
    ]
    return f"{_table(rows + backend_rows(store))}\n\n{_arrays(store['arrays'])}"


def backend_rows(store: Facts) -> list[tuple[str, str]]:
    made = [f"{count:,} on {name}" for name, count in (store["backends"] or {}).items() if count]
    return [("Backend", ", ".join(made))] if made else []


def verify_report(found: Facts) -> str:
    rows = [("Store", found["path"]), ("Samples", f"{found['intact']:,} of {found['samples']:,} intact")]
    rows += [(kind.title(), _ranges(found[kind])) for kind in ("missing", "damaged") if found[kind]]
    files = [f"{key}: {state}" for key, state in found["files"].items()]
    if len(files) > _MAX_FILES:
        files[_MAX_FILES:] = [f"and {len(files) - _MAX_FILES:,} more, which --json lists"]
    rows += [("" if place else "Files", line) for place, line in enumerate(files)]
    if not found["root_checked"]:
        rows.append(("Note", "zarr.json has no intact copy, so its attributes were not checked"))
    return _table(rows)


def _ranges(indices: Sequence[int]) -> str:
    runs = ([index for _, index in run] for _, run in groupby(enumerate(indices), lambda p: p[1] - p[0]))
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def export_report(facts: Facts) -> str:
    kept = facts["files"] - facts["written"]
    line = f"Wrote {facts['written']:,} of {facts['files']:,} files to {facts['path']}"
    lines = [f"{line}; the rest were there already." if kept else f"{line}."]
    if facts["left_out"]:
        lines.append(f"The format does not support these labels, left out: {', '.join(facts['left_out'])}.")
    return "\n".join(lines)


def gpu_report(facts: Facts) -> str:
    rows = [("Case", "One CPU core", "GPU", "Speed-up", "Relative difference")]
    for case in facts["cases"]:
        cpu, gpu = case["cpu_seconds"], case["gpu_seconds"]
        rows.append(
            (case["case"], f"{cpu:.3g} s", f"{gpu:.3g} s", f"{cpu / gpu:.3g}", f"{case['difference']:.1e}")
        )
    return f"{facts['device']}, {format_bytes(facts['memory_bytes'])}: all checks passed\n\n{_table(rows)}"


def recipe_list(recipes: Mapping[str, Path]) -> str:
    def summary(path: Path) -> str:
        lines = path.read_text(encoding="utf-8").splitlines()
        return next((line.lstrip("# ") for line in lines if line.startswith("#")), "")

    table = _table([(name, summary(path)) for name, path in recipes.items()])
    return f"{table}\n\nCopy one here with: sirfarm init NAME"


def _arrays(arrays: Facts) -> str:
    rows = [("Array", "Shape", "Type", "Size")]
    for path, array in arrays.items():
        axes = zip(array["dimensions"], array["shape"], strict=True)
        shape = ", ".join(f"{name} {size}" for name, size in axes)
        rows.append((path, shape, array["dtype"], format_bytes(array["bytes"])))
    return _table(rows)


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
