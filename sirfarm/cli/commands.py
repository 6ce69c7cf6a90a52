"""The commands and their exit status. Each imports what it needs when it runs, to keep --help quick."""

import dataclasses
import json
import os
import signal
from typing import TYPE_CHECKING, Any

import click

from sirfarm import __version__
from sirfarm.cli import reports
from sirfarm.cli.export import export
from sirfarm.cli.init import init
from sirfarm.cli.pictures import preview, report
from sirfarm.errors import InputError, RunError

if TYPE_CHECKING:
    from sirfarm.farm.generate import Summary

_INCOMPLETE, _BAD_INPUT = 1, 2


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly
        except (InputError, RunError, OSError) as error:
            click.echo(str(error), err=True)
            ctx.exit(_BAD_INPUT if isinstance(error, InputError) else _INCOMPLETE)


_json = click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
_samples = click.option("--samples", type=int, metavar="N", help="Override dataset.samples.")
_seed = click.option("--seed", type=int, metavar="S", help="Override dataset.seed.")


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="sirfarm")
def main() -> None:
    """Simulated ultrasound datasets from one recipe.

    \b
    To begin:  sirfarm init quickstart && sirfarm generate quickstart.toml
    Exit status: 0 done; 1 the work failed or the store is incomplete; 2 bad input.
    """


for _command in (export, init, preview, report):
    main.add_command(_command)


@main.command()
@click.argument("recipe")
@click.option(
    "-o", "--output", metavar="STORE", help="Default: dataset.output, or the recipe's name + .zarr."
)
@_samples
@_seed
@click.option("--workers", type=int, metavar="N", help="Number of cores. Default: all available.")
@click.option(
    "--backend",
    type=click.Choice(["auto", "cpu", "gpu"]),
    default="auto",
    help="Compute device. Default: auto, which uses any GPUs and the remaining cores.",
)
@click.option("--gpu-workers", type=int, metavar="N", help="Worker processes per GPU. Default: 4.")
@click.option("--gpu-memory-gb", type=float, metavar="GB", help="Memory limit per GPU. Default: none.")
@click.option("--scheduler", metavar="ADDRESS_OR_FILE", help="Run on this existing Dask cluster.")
@click.option(
    "--cluster", metavar="FILE", help="Run in Slurm, PBS, LSF or SGE jobs, configured by this file."
)
@click.option("--dry-run", is_flag=True, help="Print the job script of --cluster and exit.")
@click.option("--overwrite", is_flag=True, help="Replace the store, if it is a sirfarm store.")
@_json
def generate(recipe: str, as_json: bool, dry_run: bool, **options: Any) -> None:
    """Simulate RECIPE into a Zarr store, or resume or extend one."""
    from sirfarm.farm import generate as run
    from sirfarm.farm.executors.local_processes import ONE_THREAD

    if dry_run:
        script = run.job_script(recipe, **options)
        click.echo(json.dumps({"script": script}) if as_json else script.rstrip())
        return
    os.environ.update(ONE_THREAD)  # leave the cores to the workers
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # not under nohup
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    try:
        _show_summary(run.generate(recipe, **options), as_json)
    except run.IncompleteError as error:
        _show_summary(error.summary, as_json)
        raise
    except KeyboardInterrupt:
        again = "the same command without --overwrite" if options["overwrite"] else "the same command"
        raise RunError(f"Interrupted. What is done is kept, and {again} resumes.") from None


@main.command()
@click.argument("recipe")
@_samples
@_seed
@click.option(
    "--measure", is_flag=True, help="Time a few samples on this machine, in place of the cost model."
)
@_json
def plan(recipe: str, samples: int | None, seed: int | None, measure: bool, as_json: bool) -> None:
    """Check RECIPE, and show its shapes, size, memory and core-hours."""
    from sirfarm.farm.plan import load_plan

    loaded = load_plan(recipe, samples=samples, seed=seed)
    if measure:
        from sirfarm.farm import measure as timing

        facts = timing.measure(loaded, note=lambda text: click.echo(text, err=True))
    else:
        facts = loaded.describe()
    click.echo(json.dumps(facts) if as_json else reports.plan_report(recipe, facts))


@main.command()
@click.argument("store")
@_json
@click.option("--card", is_flag=True, help="Print a dataset card in Markdown.")
def info(store: str, as_json: bool, card: bool) -> None:
    """Show what STORE holds and how much of it is done."""
    if card and as_json:
        raise InputError("--card and --json each choose what is printed. Give only one of them.")
    from sirfarm.cli.card import dataset_card
    from sirfarm.data.info import describe_store
    from sirfarm.data.parameter_ranges import parameter_ranges

    facts = describe_store(store)
    if card:
        click.echo(dataset_card(facts | parameter_ranges(store)).encode())  # UTF-8, whatever the locale
    else:
        click.echo(json.dumps(facts) if as_json else reports.store_report(facts))
    if not facts["complete"]:
        raise RunError(f"{store} is incomplete. Run sirfarm generate on its recipe to finish it.")


@main.command()
@click.argument("store")
@_json
def verify(store: str, as_json: bool) -> None:
    """Verify the checksums of STORE, and list missing or damaged samples."""
    from sirfarm.data.verify import verify_store

    facts = verify_store(store)
    click.echo(json.dumps(facts) if as_json else reports.verify_report(facts))
    if reason := facts["not_recorded_because"]:
        raise RunError(
            f"The damage could not be recorded, because {reason}. "
            "Once that has changed, run verify again, and then sirfarm generate on the recipe."
        )
    if not facts["complete"]:
        raise RunError(f"{facts['path']} is incomplete. Run sirfarm generate on its recipe to repair it.")


@main.command("check-gpu")
@click.option("--device", type=click.IntRange(0), default=0, help="Index among the visible GPUs. Default: 0.")
@click.option(
    "--elements", type=click.IntRange(1, 256), default=128, help="In the timed cases. Default: 128."
)
@click.option(
    "--scatterers", type=click.IntRange(1, 10**7), default=100_000, help="Likewise. Default: 100000."
)
@_json
def check_gpu(as_json: bool, **options: int) -> None:
    """Check a GPU's results against the CPU's, and print the speed of both."""
    from sirfarm.farm.gpu import check

    facts = check.check_gpu(**options, note=lambda text: click.echo(text, err=True))
    click.echo(json.dumps(facts) if as_json else reports.gpu_report(facts))


@main.command()
def schema() -> None:
    """Print the JSON Schema of a recipe, for completion and validation in editors."""
    from sirfarm.recipe.reference import json_schema

    click.echo(json.dumps(json_schema(), indent=2))


def _show_summary(summary: "Summary", as_json: bool) -> None:
    facts = dataclasses.asdict(summary) | {"path": str(summary.path)}
    click.echo(json.dumps(facts) if as_json else reports.closing_line(facts))
