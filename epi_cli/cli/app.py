"""The commands. Each imports what it needs when it runs, which keeps `epi --help` quick."""

import atexit
import gc
import io
import os
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from epi_cli.cli import comparing, data, fitting, simulating, starting
from epi_cli.cli.options import (
    DEFAULT_CONFIG,
    Cluster,
    ConfigFile,
    Jobs,
    NoPlots,
    Overrides,
    Quiet,
    Scheduler,
    Seed,
    Strict,
)
from epi_cli.cli.signals import answering_signals
from epi_cli.report.process import drawing_process

_DRAWING_COMMANDS = (
    "simulate",
    "fit",
    "predict",
    "combine",
    "compare-variants",
    "diagnose",
    "optimize",
    "sensitivity",
)

app = typer.Typer(
    name="epi",
    help="Simulate and fit compartmental epidemic models described in one YAML file.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"epi {version('epi-cli')}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


app.command()(simulating.simulate)
app.command()(fitting.fit)
app.command()(fitting.predict)
app.command()(comparing.combine)
app.command()(comparing.score)
app.command()(simulating.compare_variants)
app.command()(fitting.diagnose)
app.command()(simulating.optimize)
app.command()(simulating.sensitivity)


@app.command()
def sweep(
    config: ConfigFile = DEFAULT_CONFIG,
    shard: Annotated[
        str | None,
        typer.Option(metavar="I/N", help="Run only share I of N, from 1, and gather nothing."),
    ] = None,
    gather: Annotated[
        bool, typer.Option("--gather", help="Run nothing, and gather what is done.")
    ] = False,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
    overrides: Overrides = None,
    seed: Seed = None,
    jobs: Jobs = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The sweep's folder, new or its own.")
    ] = None,
    no_plots: NoPlots = False,
    quiet: Quiet = False,
    strict: Strict = False,
) -> None:
    """Run a config over a grid of overrides. A rerun skips what is done."""
    from epi_cli.cli.display import print_path
    from epi_cli.cli.execute import Request, conclude, writing_runs
    from epi_cli.workflows.batch.sweep import Sweep

    with writing_runs(quiet, out, "The same command goes on from the finished tasks.") as progress:
        request = Request(
            config, overrides, seed, jobs, out, no_plots, quiet, strict, scheduler, cluster
        )
        whole = Sweep(request.job(progress), seed is not None)
        failures = [] if gather else whole.run(shard)
        run = None if shard and not gather else whole.gather()
        if run is None:
            for failure in failures:
                progress.warn("failed-task", failure)
    if run is not None:
        conclude(run, quiet, strict)
        return
    print_path(whole.folder)
    if strict and failures:
        raise typer.Exit(3)


@app.command()
def check(
    config: ConfigFile = DEFAULT_CONFIG, overrides: Overrides = None, seed: Seed = None
) -> None:
    """Validate a config, and explain it: the model, its R0, the data found and each setting."""
    from epi_cli.cli.display import printable, reporting

    with reporting() as progress:
        from epi_cli.workflows.checking import check as workflow
        from epi_cli.workflows.shared.job import Job

        description = workflow.check(
            Job.load(config, overrides or (), seed=seed, jobs=1, progress=progress)
        )
    print(printable(description.text(str(config))))


app.command()(starting.init)
app.command()(starting.schema)
app.add_typer(data.app, name="data")


def _cores_for_figures(arguments: list[str]) -> int:
    """A guess, since it is needed before the arguments are parsed. A wrong one only costs time."""
    is_drawing = arguments[:1] and arguments[0] in _DRAWING_COMMANDS
    if not is_drawing or {"--no-plots", "--help", "-h", "--shard"} & set(arguments):
        return 0
    given = re.search(r"--jobs[ =]([0-9]{1,9})", " ".join(arguments))
    return int(given[1]) if given else os.cpu_count() or 1


def main() -> None:
    # Our matrices are tiny and our own threads fill the cores, so BLAS threads only get in the way.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The libraries make many lasting objects. Scanning them less, and not at exit, saves 0.4 s.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # A name such as β is printed as an escape where the encoding lacks it, as on standard error.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with answering_signals(), drawing_process(_cores_for_figures(sys.argv[1:])):
        app()
