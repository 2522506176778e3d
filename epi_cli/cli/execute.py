"""What the commands that write a run folder have in common."""

import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import typer

from epi_cli.cli.display import print_path, reporting, say
from epi_cli.cli.signals import before_forced_exit
from epi_cli.cli.tables import print_answer
from epi_cli.cluster.executors import Executor
from epi_cli.findings import Severity
from epi_cli.progress import Progress
from epi_cli.report.answers.registry import answer_of
from epi_cli.store.run import Run
from epi_cli.store.writer import DEFAULT_PARENT, RunWriter, watching_runs
from epi_cli.workflows.shared.job import Job


@dataclass(frozen=True)
class Request:
    """The arguments of a command that writes a run folder. Each command passes them in this order."""

    config: Path
    overrides: list[str] | None
    seed: int | None
    jobs: int | None
    out: Path | None
    no_plots: bool
    quiet: bool
    strict: bool = False
    scheduler: str | None = None
    cluster: Path | None = None

    def job(
        self, progress: Progress, takes_runs: bool = False, later_keys: Sequence[str] = ()
    ) -> Job:
        job = Job.load(
            self.config,
            self.overrides or (),
            seed=self.seed,
            jobs=self.jobs,
            out=self.out,
            plots=not self.no_plots,
            progress=progress,
            takes_runs=takes_runs,
            later_keys=later_keys,
        )
        return replace(job, executor=Executor.of(self.scheduler, self.cluster))

    def execute(
        self,
        workflow: Callable[[Job], Run],
        *,
        takes_runs: bool = False,
        later_keys: Sequence[str] = (),
    ) -> None:
        """Run a workflow and print its answer. With `takes_runs`, `config` may be a run folder."""
        with writing_runs(self.quiet, self.out) as progress:
            run = workflow(self.job(progress, takes_runs, later_keys))
        conclude(run, self.quiet, self.strict)


@contextmanager
def writing_runs(quiet: bool, out: Path | None, advice: str = "") -> Iterator[Progress]:
    """`reporting`, for work that writes run folders. A signal leaves none of them `running`.

    `out` is the folder that the user named. `advice` replaces the advice to resume a fit.
    """
    with watching_runs() as runs:

        def mark_interrupted() -> None:
            for run in runs:
                run.mark_interrupted()

        with (
            reporting(quiet, lambda: advice or _how_to_resume(runs, out)) as progress,
            before_forced_exit(mark_interrupted),
        ):
            yield progress


def _how_to_resume(runs: list[RunWriter], out: Path | None) -> str:
    """The command that continues an interrupted fit; nothing for a fit in a temporary folder."""
    for run in runs:
        is_kept = run.folder == out or run.folder.parent == DEFAULT_PARENT
        is_stopped_fit = (run.manifest["command"], run.manifest["status"]) == ("fit", "interrupted")
        if is_kept and is_stopped_fit and (run.folder / "config.yaml").is_file():
            return f"To continue: epi fit --resume {shlex.quote(str(run.folder))}"
    return ""


def conclude(run: Run, quiet: bool, strict: bool) -> None:
    has_converged = run.results.get("converged", True)
    if not quiet:
        print_answer(answer_of(run))
    elif not has_converged:
        say("\n- ".join([run.results["verdict"], *run.messages(Severity.FAILURE)]))
    if quiet and run.results.get("doubts"):
        for warning in run.messages(Severity.MAJOR):
            say(f"Warning: {warning}")
    print_path(run.folder)
    has_findings = any(finding.severity is not Severity.NOTE for finding in run.findings)
    if run.is_unusable or (strict and has_findings):
        raise typer.Exit(3)
