"""What is kept of many paths: their statistics, their outcomes, and a few of them whole."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from epi_cli.analysis.bands import Bands, Moments, statistics_of_one
from epi_cli.arrays import Floats
from epi_cli.lazy import pd
from epi_cli.model.outputs import Kind, outputs_of
from epi_cli.model.structure import Model
from epi_cli.paths.outcomes.measures import Measures
from epi_cli.paths.paths import Paths
from epi_cli.progress import Progress
from epi_cli.spec.dimensions import Dims, Strata
from epi_cli.spec.schema.runs import OutputSpec
from epi_cli.spec.timeline import Timeline

MAX_KEPT_VALUES = 20_000_000
MAX_TABLE_ROWS = 1_000_000
FEWEST_QUANTILE_PATHS = 100
BY_STRATUM = " by stratum"
"""Ends the name of an outcome that a `Measure` gives by path and stratum."""

InBlocks = Callable[[Callable[[Paths], Any]], Iterator[Any]]
"""Does some work for each block of some paths, as `Simulator.map` and `Paths.map` do."""

Measure = Callable[[Floats], dict[str, Floats]]
"""A function from `Paths.reported`, which is (paths, times, outputs), to some outcomes of each path."""


@dataclass(frozen=True)
class PathSummary:
    """What is kept of one scenario's paths: their statistics, and a few of them whole."""

    variables: list[str]
    times: Floats
    timeline: Timeline
    statistics: dict[str, Floats]
    """The mean, the sd and each quantile, as (times, variables)."""
    singles: Floats
    """The first few paths, by path, time and variable."""
    quantile_paths: int
    """How many of the paths the quantiles come from."""
    outcomes: pd.DataFrame
    """What the `Measure` found, for each of the first paths."""
    outcome_statistics: dict[str, dict[str, float]]
    strata: Strata
    by_stratum: dict[str, Floats]
    """The outcomes that the `Measure` gave by stratum, as (paths, strata)."""
    stratum_statistics: dict[str, dict[str, Floats]]
    growing: dict[str, Floats]
    """For `Rt` in each stratum, the share of the paths in which it is over 1 at each time."""
    outcome_dims: Dims = ()
    """The dimensions of the outcomes in `by_stratum`."""
    measures: Measures | None = None
    """The config's own outcomes and its policies' switches, if they were asked for."""

    @property
    def is_too_long(self) -> bool:
        """Whether a table of every stratum would be more than a spreadsheet can hold."""
        return bool(self.strata) and len(self.times) * len(self.variables) > MAX_TABLE_ROWS


def summarise_paths(
    in_blocks: InBlocks,
    model: Model,
    count: int,
    times: Floats,
    output: OutputSpec,
    progress: Progress,
    *,
    visit: Callable[[Paths], None] | None = None,
    measure: Measure | None = None,
    measured_times: Floats | None = None,
) -> PathSummary:
    """Summarise `count` paths at `times`, which are among their own.

    `visit` sees each block of them at all their times, on any thread and in any order. With
    `measured_times`, `measure` sees them at those, and gets only the states and the counts.
    """
    outputs = outputs_of(model)
    shown = [column for column, each in enumerate(outputs) if each.name not in model.hidden]
    shape = len(times), len(shown)

    def work(paths: Paths) -> tuple[Floats, Moments | None, dict[str, Floats]]:
        if visit:
            visit(paths)
        values = paths.at(times).reported(outputs)
        seen = values if measured_times is None else paths.thinned(measured_times).values
        measured = measure(seen) if measure else {}
        values = values[..., shown] if model.hidden else values
        return values, Moments.of(values) if count > 1 else None, measured

    bands = Bands(count, shape if count > 1 else (1,))
    _warn_of_limits(model, count, bands.capacity, shape, output, progress)
    singles = np.empty((min(count, output.paths, MAX_KEPT_VALUES // math.prod(shape)), *shape))
    outcomes: dict[str, Bands] = {}
    done = 0
    for values, moments, measured in in_blocks(work):
        if moments is not None:
            bands.add(values, moments)
        for name, found in measured.items():
            cells = found.reshape(len(found), -1)
            if name not in outcomes:
                outcomes[name] = Bands(count, cells.shape[1:])
            outcomes[name].add(cells, Moments.of(cells))
        singles[done : done + len(values)] = values[: max(len(singles) - done, 0)]
        done += len(values)
        progress.advance(len(values))
    stratified = {
        name.removesuffix(BY_STRATUM): outcomes.pop(name)
        for name in list(outcomes)
        if BY_STRATUM in name
    }
    kept = bands.kept if count > 1 else values[0][..., None]
    return PathSummary(
        variables=[outputs[column].name for column in shown],
        times=times,
        timeline=model.timeline,
        statistics=bands.statistics() if count > 1 else statistics_of_one(values[0]),
        singles=singles,
        quantile_paths=bands.capacity,
        outcomes=pd.DataFrame({name: band.kept[0].copy() for name, band in outcomes.items()}),
        outcome_statistics={
            name: {k: v.item() for k, v in band.statistics().items()}
            for name, band in outcomes.items()
        },
        strata=model.strata,
        by_stratum={name: band.kept.T.copy() for name, band in stratified.items()},
        stratum_statistics={name: band.statistics() for name, band in stratified.items()},
        growing={
            outputs[column].name: np.mean(kept[:, at] > 1, axis=1)
            for at, column in enumerate(shown)
            if outputs[column].kind is Kind.RT
        },
    )


def _warn_of_limits(
    model: Model,
    count: int,
    capacity: int,
    shape: tuple[int, int],
    output: OutputSpec,
    progress: Progress,
) -> None:
    if (held := MAX_KEPT_VALUES // math.prod(shape)) < min(count, output.paths):
        progress.warn(
            "output-limit",
            f"trajectories.nc keeps {held} paths: more would pass {MAX_KEPT_VALUES:,} values.",
        )
    if capacity < min(count, FEWEST_QUANTILE_PATHS):
        progress.warn(
            "output-limit",
            f"The quantiles over time come from only {capacity} paths, for want of memory. Lengthen "
            "`time.step` to have more.",
        )
    if model.strata and math.prod(shape) > MAX_TABLE_ROWS:
        progress.warn(
            "output-limit",
            f"trajectories.csv has only the totals, since the strata would take {math.prod(shape):,} "
            f"rows. They are in {'statistics' if count > 1 else 'trajectories'}.nc.",
        )
