"""`sirfarm preview` and `sirfarm report`."""

import click


@click.command()
@click.argument("source", metavar="RECIPE_OR_STORE")
@click.option("-o", "--output", metavar="PICTURE", required=True, help="A .png, .jpg, .pdf or .svg file.")
@click.option(
    "--sample", "samples", multiple=True, metavar="I", help="Sample indices, such as 3 or 0-4,9. Default: 0."
)
@click.option("--frame", type=int, default=None, metavar="F", help="Counted from 0. Default: the middle one.")
def preview(source: str, output: str, samples: tuple[str, ...], frame: int | None) -> None:
    """Draw the phantom, channel data, B-mode and labels of one or several samples."""
    from sirfarm.preview.render import write_preview

    write_preview(source, output, samples=samples or ["0"], frame=frame)
    click.echo(f"Wrote {output}")


@click.command()
@click.argument("store")
@click.option("-o", "--output", metavar="PAGE", required=True, help="A .html file.")
def report(store: str, output: str) -> None:
    """Write a web page about STORE: contact sheet, histograms, class balance and dataset card."""
    from sirfarm.cli.card import dataset_card
    from sirfarm.preview.report.page import write_report

    facts = write_report(store, output, dataset_card)
    if not facts["complete"]:
        click.echo(f"{store} is incomplete: {facts['done']:,} of {facts['samples']:,} samples.", err=True)
    click.echo(f"Wrote {output}")
