"""The folder of a raw dataset of nnU-Net version 2: a case per frame, with images as its channels."""

import json
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from sirfarm.data.storage.local_disk import write_whole
from sirfarm.errors import InputError
from sirfarm.export.folder import visible
from sirfarm.export.record import Label

FOLDERS = ("imagesTr", "labelsTr")
NOTE = "sirfarm.json"
FILES = (NOTE, "dataset.json", "splits_final.json")
CASE = "sample_"
_FOLDS = 5


def choose_labels(labels: list[Label], form: str, *, named: bool) -> list[Label]:
    """The channels, and last the segmentation. Unless they are `named`, the channels are the images."""
    if form == "npy":
        raise InputError("nnU-Net does not read .npy. Use --format png or nifti.")
    masks = [label for label in labels if label.kind == "classes"]
    channels = [each for each in labels if each not in masks and (named or each.kind == "image")]
    if len(masks) != 1 or not channels or any(label.is_vector for label in channels):
        found = ", ".join(f"{label.name} ({label.kind})" for label in labels)
        raise InputError(
            f'nnU-Net needs one label of kind "classes" and at least one image, but these are: {found}. '
            "Choose them with --label, or add them to the recipe and run sirfarm generate again."
        )
    return [*channels, *masks]


def earlier_classes(path: Path) -> list[int]:
    """The classes of an earlier export to this folder, whose numbers must not change."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        return [int(number) for number in json.loads((path / NOTE).read_bytes())["class_ids"]]
    return []


def require_classes(found: Collection[int], mask: Label) -> list[int]:
    """Each `class_id` at the place of its number in nnU-Net, which allows no gaps."""
    if len(classes := sorted({0, *found})) < 2:
        raise InputError(
            f"The label {mask.name} is all background in these samples, so there is nothing to segment. "
            "Choose more samples, or give a part a class_id."
        )
    return classes


def describe_dataset(path: Path, channels: Sequence[str], classes: Sequence[int], suffix: str) -> None:
    """Describe the cases that the folder now holds. Folds keep the frames of a sample together."""
    cases = [entry.name.removesuffix(suffix) for entry in visible(path / FOLDERS[1])]
    samples = {case: case.removeprefix(CASE).partition("_")[0] for case in cases}
    folds = {sample: place % _FOLDS for place, sample in enumerate(sorted(set(samples.values())))}
    dataset = {
        "channel_names": dict(enumerate(channels)),
        "labels": {f"class_{number}" if number else "background": n for n, number in enumerate(classes)},
        "numTraining": len(cases),
        "file_ending": suffix,
    }
    write_whole(path / FILES[1], json.dumps(dataset, indent=1).encode(), replace=True)
    if len(folds) >= _FOLDS:
        splits = [
            {
                "train": [case for case in cases if folds[samples[case]] != fold],
                "val": [case for case in cases if folds[samples[case]] == fold],
            }
            for fold in range(_FOLDS)
        ]
        write_whole(path / FILES[2], json.dumps(splits).encode(), replace=True)
