"""Progress, warnings and errors, on standard error, and paths on standard output."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import typer
from rich.console import Console
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars

from epi_cli.cli.signals import before_forced_exit
from epi_cli.errors import EpiError
from epi_cli.findings import Finding
from epi_cli.progress import Progress

SECONDS_BETWEEN_LINES = 10


def printable(text: str) -> str:
    """Text that cannot drive the terminal, whatever a config or a data file holds."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def print_path(path: Path) -> None:
    """Print a path for scripts to use: in the file system's bytes, if the output's encoding fails."""
    try:
        str(path).encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        sys.stdout.flush()
        sys.stdout.buffer.write(os.fsencode(path) + b"\n")
    else:
        print(path)


class _WarningsOnly(Progress):
    def show(self, finding: Finding) -> None:
        say(f"{finding.label}: {finding}")


class _Lines(_WarningsOnly):
    """For logs: a line per stage, and one now and then within a long stage."""

    def stage(self, description: str, total: int | None = None) -> None:
        self.description, self.total, self.done = description, total, 0
        self.last_line = time.monotonic()
        say(description)

    def advance(self, amount: int) -> None:
        self.done += amount
        if self.total and time.monotonic() - self.last_line > SECONDS_BETWEEN_LINES:
            self.last_line = time.monotonic()
            say(f"{self.description}: {self.done / self.total:.0%}")


class _Bars(_WarningsOnly):
    def __init__(self, bars: Bars) -> None:
        super().__init__()
        self.bars = bars

    def stage(self, description: str, total: int | None = None) -> None:
        for task in self.bars.task_ids[-1:]:
            self.bars.update(task, total=1, completed=1)
        self.bars.add_task(description, total=total)

    def advance(self, amount: int) -> None:
        self.bars.advance(self.bars.task_ids[-1], amount)


@contextmanager
def _progress(quiet: bool) -> Iterator[Progress]:
    if quiet or not sys.stderr.isatty():
        yield _WarningsOnly() if quiet else _Lines()
        return
    label = TextColumn("{task.description}", markup=False)
    columns = label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bars = Bars(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    with bars, before_forced_exit(bars.stop):  # Stopping gives the terminal its cursor back.
        yield _Bars(bars)


@contextmanager
def reporting(quiet: bool = False, advice: Callable[[], str] = lambda: "") -> Iterator[Progress]:
    """Show the progress of the work inside, and turn its failure into a message and an exit code.

    After an interruption, `advice` says how to go on, if there is a way.
    """

    def tell_of_interruption() -> None:
        say(f"Interrupted. {advice()}".strip())

    try:
        with before_forced_exit(tell_of_interruption), _progress(quiet) as progress:
            yield progress
    except EpiError as error:
        say(str(error) if error.place else f"Error: {error}")
        raise typer.Exit(error.exit_code) from None
    except MemoryError:
        say("Error: there is not enough memory.\n  Ask for fewer draws, paths or output times.")
        raise typer.Exit(1) from None
    except KeyboardInterrupt:
        tell_of_interruption()
        raise typer.Exit(130) from None
