"""`sirfarm preview`."""

import click


@click.command()
@click.argument("source", metavar="RECIPE_OR_STORE")
@click.option("-o", "--output", metavar="PICTURE", required=True, help="A .png, .jpg, .pdf or .svg file.")
@click.option("--sample", type=int, default=0, metavar="I", help="Counted from 0. Default: 0.")
@click.option("--frame", type=int, default=None, metavar="F", help="Counted from 0. Default: the middle one.")
def preview(source: str, output: str, sample: int, frame: int | None) -> None:
    """Draw one sample: its phantom, channel data, B-mode and labels."""
    from sirfarm.preview.render import write_preview

    write_preview(source, output, sample=sample, frame=frame)
    click.echo(f"Wrote {output}")
