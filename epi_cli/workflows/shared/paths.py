"""From a solver's paths to the variables that a run reports."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epi_cli.analysis.bands import Bands, Moments
from epi_cli.arrays import Floats
from epi_cli.execution import Execution
from epi_cli.model.structure import Model, total_name
from epi_cli.solvers.ensemble import Ensemble, over_intervals, thin_out
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.schema.runs import OutputSpec
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import Node
from epi_cli.store.netcdf import write_paths
from epi_cli.store.tables import trajectory_table
from epi_cli.store.writer import RunWriter

BASE_SCENARIO = "base"
MAX_KEPT_VALUES = 20_000_000

Measure = Callable[[Floats], dict[str, Floats]]
"""A function from reported values (paths, times, variables) to some outcomes of each path."""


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

    def table(self, scenario: str) -> pd.DataFrame:
        return trajectory_table(
            scenario, self.variables, self.times, self.timeline, self.statistics
        )


def varying_series(model: Model) -> dict[str, Node]:
    """The parameters and derived values that change along a path."""
    named = {**model.parameters, **model.derived}
    return {name: tree for name, tree in named.items() if not model.is_constant(tree)}


def reported_names(model: Model) -> list[str]:
    """The columns of `reported_values`."""
    return [*model.compartments, *model.transition_names, *varying_series(model)]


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


def variables_at_rows(
    model: Model, draws: Floats, paths: Floats, times: Floats, starts: Floats, ends: Floats
) -> dict[str, Floats]:
    """What `observe` sees of paths at `times`, in rows that cover `starts` to `ends`.

    Running totals count from the paths' beginning, also where the rows leave gaps or overlap.
    """
    size, rows = len(model.compartments), np.searchsorted(times, ends)
    variables = model.variables(draws, ends, over_intervals(size, paths, times, starts, ends))
    for column, name in enumerate(model.transition_names, size):
        variables[total_name(name)] = np.cumsum(paths[..., column], axis=1)[:, rows]
    return variables


def summarise_paths(
    ensemble: Ensemble,
    draws: Floats,
    count: int,
    times: Floats,
    output: OutputSpec,
    execution: Execution,
    *,
    states: Floats | None = None,
    visit: Callable[[range, Floats], None] | None = None,
    measure: Measure | None = None,
) -> PathSummary:
    """Run `count` paths and summarise them at `times`, which are among the ensemble's.

    `draws` and `states` have a row for each path, or one for all. `visit` sees each block of paths
    as the solver gave it, on any thread and in any order.
    """
    model = ensemble.system.model
    variables = reported_names(model)

    def work(block: range) -> tuple[Floats, Moments, dict[str, Floats]]:
        own = _rows_for(block, draws)
        paths = ensemble.run(block, own, None if states is None else _rows_for(block, states))
        if visit:
            visit(block, paths)
        paths = thin_out(len(model.compartments), paths, ensemble.times, times)
        values = reported_values(model, own, times, paths)
        return values, Moments.of(values), measure(values) if measure else {}

    bands = Bands(count, (len(times), len(variables)))
    wanted = min(count, output.paths)
    if (held := min(wanted, MAX_KEPT_VALUES // (len(times) * len(variables)))) < wanted:
        execution.progress.warn(
            f"trajectories.nc keeps {held} paths: more would pass {MAX_KEPT_VALUES:,} values."
        )
    singles = np.empty((held, len(times), len(variables)))
    outcomes: dict[str, Bands] = defaultdict(lambda: Bands(count, (1,)))
    done = 0
    for values, moments, measured in ensemble.map(work, count, execution.jobs):
        bands.add(values, moments)
        for name, found in measured.items():
            outcomes[name].add(found[:, None], Moments.of(found[:, None]))
        singles[done : done + len(values)] = values[: max(len(singles) - done, 0)]
        done += len(values)
        execution.progress.advance(len(values))
    return PathSummary(
        variables=variables,
        times=times,
        timeline=model.timeline,
        statistics=bands.statistics(),
        singles=singles,
        quantile_paths=bands.capacity,
        outcomes=pd.DataFrame({name: own.kept[0].copy() for name, own in outcomes.items()}),
        outcome_statistics={
            name: {k: v.item() for k, v in own.statistics().items()}
            for name, own in outcomes.items()
        },
    )


def _rows_for(block: range, rows: Floats) -> Floats:
    return rows[block.start : block.stop] if len(rows) > 1 else rows


def write_trajectories(writer: RunWriter, scenarios: Mapping[str, PathSummary]) -> None:
    tables = [paths_summary.table(name) for name, paths_summary in scenarios.items()]
    writer.write_table("trajectories.csv", pd.concat(tables))
    outcomes = {name: own.outcomes for name, own in scenarios.items() if len(own.outcomes)}
    if outcomes:
        writer.write_table(
            "outcomes.csv", pd.concat(outcomes, names=["scenario", "path"]).reset_index()
        )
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
