"""What a step of work needs from the command that runs it."""

from dataclasses import dataclass

from epi_cli.progress import Progress


@dataclass(frozen=True, kw_only=True)
class Execution:
    """The seed of a step's random streams, its number of threads, and where it reports."""

    seed: int
    jobs: int
    progress: Progress
