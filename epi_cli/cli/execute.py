"""What the commands that write a run folder have in common."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import typer

from epi_cli.cli.display import reporting, say
from epi_cli.cli.tables import print_answer
from epi_cli.report.answers.registry import answer_of
from epi_cli.store.run import Run
from epi_cli.workflows.executors import Executor
from epi_cli.workflows.job import Job


def execute(
    workflow: Callable[[Job], Run],
    config: Path,
    overrides: list[str] | None,
    seed: int | None,
    jobs: int | None,
    out: Path | None,
    no_plots: bool,
    quiet: bool,
    strict: bool = False,
    takes_runs: bool = False,
    scheduler: str | None = None,
    cluster: Path | None = None,
) -> None:
    with reporting(quiet) as progress:
        job = Job.load(config, overrides or (), seed, jobs, out, not no_plots, progress, takes_runs)
        run = workflow(replace(job, executor=Executor.of(scheduler, cluster)))
    conclude(run, quiet, strict)


def conclude(run: Run, quiet: bool, strict: bool) -> None:
    has_converged = run.results.get("converged", True)
    if not quiet:
        print_answer(answer_of(run))
    elif not has_converged:
        say("\n- ".join([run.results["verdict"], *run.results["problems"]]))
    print(run.folder)
    if strict and not has_converged:
        raise typer.Exit(3)
