"""What the commands that write a run folder have in common."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path

import typer

from epi_cli.cli.display import reporting, say
from epi_cli.cli.tables import print_answer
from epi_cli.progress import Progress
from epi_cli.report.answers.registry import answer_of
from epi_cli.store.run import Run
from epi_cli.workflows.executors import Executor
from epi_cli.workflows.job import Job


@dataclass(frozen=True)
class Request:
    """The arguments that those commands share."""

    config: Path
    overrides: list[str] | None
    seed: int | None
    jobs: int | None
    out: Path | None
    no_plots: bool
    quiet: bool
    _: KW_ONLY
    strict: bool = False
    takes_runs: bool = False
    scheduler: str | None = None
    cluster: Path | None = None

    def job(self, progress: Progress) -> Job:
        arguments = self.config, self.overrides or (), self.seed, self.jobs, self.out
        job = Job.load(*arguments, not self.no_plots, progress, self.takes_runs)
        return replace(job, executor=Executor.of(self.scheduler, self.cluster))

    def execute(self, workflow: Callable[[Job], Run]) -> None:
        with reporting(self.quiet) as progress:
            run = workflow(self.job(progress))
        conclude(run, self.quiet, self.strict)


def conclude(run: Run, quiet: bool, strict: bool) -> None:
    has_converged = run.results.get("converged", True)
    if not quiet:
        print_answer(answer_of(run))
    elif not has_converged:
        say("\n- ".join([run.results["verdict"], *run.results["problems"]]))
    if quiet:
        for doubt in run.results.get("doubts", ()):
            say(f"Warning: {doubt}")
    print(run.folder)
    if strict and not has_converged:
        raise typer.Exit(3)
