"""From a solver's paths to the variables that a run reports."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epi_cli.analysis.bands import Bands, Moments
from epi_cli.arrays import Floats
from epi_cli.model.structure import Model
from epi_cli.parallel import map_in_order
from epi_cli.solvers.ensemble import Ensemble
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import Node
from epi_cli.store.netcdf import write_paths
from epi_cli.store.tables import trajectory_table
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.job import Job

BASE_SCENARIO = "base"


@dataclass(frozen=True)
class Summarised:
    """One scenario's paths."""

    variables: list[str]
    times: Floats
    timeline: Timeline
    statistics: dict[str, Floats]
    """By time and variable."""
    singles: Floats
    """The first few paths, by path, time and variable."""
    quantile_paths: int

    def table(self, scenario: str) -> pd.DataFrame:
        return trajectory_table(
            scenario, self.variables, self.times, self.timeline, self.statistics
        )


def varying_series(model: Model) -> dict[str, Node]:
    """The parameters and derived values that change along a path."""
    named = {**model.parameters, **model.derived}
    return {name: tree for name, tree in named.items() if not model.is_constant(tree)}


def over_intervals(
    model: Model, paths: Floats, times: Floats, starts: Floats, ends: Floats
) -> Floats:
    """The paths at `ends`, with counts since `starts`. Both are among `times`."""
    size = len(model.compartments)
    first, last = np.searchsorted(times, starts) + 1, np.searchsorted(times, ends)
    chosen = paths[:, last]
    for row in np.flatnonzero(first != last):
        chosen[:, row, size:] = paths[:, first[row] : last[row] + 1, size:].sum(axis=1)
    return chosen


def reported_values(model: Model, draws: Floats, times: Floats, paths: Floats) -> Floats:
    """The paths with a column added for each varying series."""
    series = varying_series(model)
    if not series:
        return paths
    variables = model.variables(draws, times, paths)
    extra = [
        np.broadcast_to(evaluate(tree, variables), paths.shape[:2]) for tree in series.values()
    ]
    return np.concatenate([paths, np.stack(extra, axis=-1)], axis=-1)


def summarise_paths(
    job: Job,
    ensemble: Ensemble,
    draws: Floats,
    count: int,
    times: Floats,
    visit: Callable[[range, Floats], None] | None = None,
) -> Summarised:
    """Run `count` paths and summarise them at `times`, which are among the ensemble's.

    `draws` has a row for each path, or one for all. `visit` sees each block of paths as the solver
    gave it, on any thread and in any order.
    """
    model = ensemble.system.model
    variables = [*model.compartments, *model.transition_names, *varying_series(model)]

    def work(block: range) -> tuple[Floats, Moments]:
        own = draws[block.start : block.stop] if len(draws) > 1 else draws
        paths = ensemble.run(block, own)
        if visit:
            visit(block, paths)
        if len(times) < len(ensemble.times):
            paths = over_intervals(
                model, paths, ensemble.times, np.append(times[0], times[:-1]), times
            )
        values = reported_values(model, own, times, paths)
        return values, Moments.of(values)

    bands = Bands(count, (len(times), len(variables)))
    singles = np.empty((min(count, job.config.spec.output.paths), len(times), len(variables)))
    done = 0
    for values, moments in map_in_order(work, ensemble.blocks(count), job.jobs):
        bands.add(values, moments)
        singles[done : done + len(values)] = values[: max(len(singles) - done, 0)]
        done += len(values)
        job.progress.advance(len(values))
    return Summarised(variables, times, model.timeline, bands.statistics(), singles, bands.capacity)


def write_trajectories(writer: RunWriter, scenarios: Mapping[str, Summarised]) -> None:
    tables = [summarised.table(name) for name, summarised in scenarios.items()]
    writer.write_table("trajectories.csv", pd.concat(tables))
    first = next(iter(scenarios.values()))
    if len(first.singles):
        singles = {
            name: (
                own.variables,
                own.times + own.timeline.origin - first.timeline.origin,
                own.singles,
            )
            for name, own in scenarios.items()
        }
        write_paths(writer.folder / "trajectories.nc", singles, first.timeline)
