"""The command `export`."""

import json
import re
import sys
from typing import Any

import click

from sirfarm.cli import reports
from sirfarm.errors import InputError, RunError

_RF_FORMATS, _LABEL_FORMATS = ("zea", "uff"), ("png", "nifti", "npy")


@click.command()
@click.argument("store")
@click.option(
    "--format", "form", type=click.Choice(_RF_FORMATS + _LABEL_FORMATS), required=True, help="Output format."
)
@click.option(
    "-o", "--output", metavar="FOLDER", help="A new or empty folder, or one to resume. Default: NAME-FORMAT."
)
@click.option("--sample", "samples", multiple=True, metavar="I", help="Sample indices, such as 0-99,120.")
@click.option(
    "--sequence", "sequences", multiple=True, metavar="NAME", help="For zea and uff. Default: all sequences."
)
@click.option("--label", "labels", multiple=True, metavar="NAME", help="For the others. Default: all labels.")
@click.option("--dynamic-range", type=float, metavar="DB", help="Of images. Default: 60 for PNG and nnU-Net.")
@click.option("--max-db", type=float, metavar="DB", help="The white level. Default: each sample's maximum.")
@click.option("--size", metavar="WxH", help="Resize to this many pixels, such as 256x192 or 256.")
@click.option("--field-of-view", metavar="LABEL", help="Cut images and masks to this label.")
@click.option("--layout", type=click.Choice(["nnunet"]), help="Write a raw dataset for nnU-Net.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
def export(
    store: str,
    form: str,
    output: str | None,
    samples: tuple[str, ...],
    sequences: tuple[str, ...],
    as_json: bool,
    **options: Any,
) -> None:
    """Write the RF of STORE for zea or USTB, or its labels as image files. An interrupted export resumes."""
    from sirfarm.data.storage.urls import storage_at
    from sirfarm.export.exporter import Export
    from sirfarm.export.label_exporter import LabelExport

    if output is None:
        name = storage_at(store).name.removesuffix(".zarr")
        output = "Dataset001_" + re.sub(r"\W", "_", name) if options["layout"] else f"./{name}-{form}"
    job: Export | LabelExport
    if form in _RF_FORMATS:
        if given := [name for name, value in options.items() if value not in (None, ())]:
            option = given[0].replace("_", "-").removesuffix("s")
            raise InputError(f"--{option} applies only to --format png, nifti and npy.")
        job = Export(store, form, output, sequences, samples)
    elif sequences:
        raise InputError(f"--format {form} writes labels, not sequences. Choose them with --label.")
    else:
        job = LabelExport(store, form, output, samples, **options)
    try:
        with click.progressbar(job.run(), len(job.pending), "Exporting", file=sys.stderr) as written:
            for _ in written:
                pass
    except KeyboardInterrupt:
        raise RunError("Interrupted. What is done is kept, and the same command resumes.") from None
    facts = job.describe()
    click.echo(json.dumps(facts) if as_json else reports.export_report(facts))
