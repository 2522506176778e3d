"""The keys under `diagnose`, `sweep` and `output`."""

from typing import Annotated, Any, Literal

from pydantic import Field

from epi_cli.spec.fields import Count, Section, Whole


class DiagnoseSpec(Section):
    """Settings of `epi diagnose`."""

    calibrations: Count = Field(default=100, le=100_000)
    """How many data sets `--calibrate` simulates and fits."""


class SweepSpec(Section):
    """Settings of `epi sweep`. Every case is run at every point of the grid."""

    command: Literal["fit", "simulate", "predict"] = "fit"
    """What each task runs."""
    cases: dict[str, dict[str, Any]] = {}
    """Named sets of dotted overrides."""
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}
    """For each dotted key, the values to try."""


class OutputSpec(Section):
    """What goes into the run folder."""

    paths: Whole = 100
    """The most single paths kept in `trajectories.nc`. Under `evaluate` and `if2`, a filter draws paths
    only if this is given."""
    figures: Literal["png", "pdf", "svg"] = "png"
    """The format of the figures."""
