"""The parts of a forecast from several cut-offs."""

from epi_cli import Run, open_run


def label_at(run: Run, day: float) -> str:
    """What the run's tables call the forecast from that day."""
    return f"base@{run.timeline.moment(day)}"


def fit_at(run: Run, day: float) -> Run:
    return open_run(run.folder / f"fit@{run.timeline.moment(day)}")
