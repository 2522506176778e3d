"""From a solver's paths to the variables that a run reports."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from epi_cli.analysis.bands import Bands, Moments, statistics_of_one
from epi_cli.arrays import Floats
from epi_cli.execution import Execution
from epi_cli.lazy import pd
from epi_cli.likelihoods.delays.paths import at_flow_times, with_delayed
from epi_cli.model.structure import Model, total_name
from epi_cli.progress import Progress
from epi_cli.solvers.ensemble import Ensemble, over_intervals, thin_out
from epi_cli.spec.dimensions import Dims, Strata, base_name, strata_of
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.schema.runs import OutputSpec
from epi_cli.spec.timeline import Timeline
from epi_cli.store.netcdf import Paths, write_paths
from epi_cli.store.tables import trajectory_table, with_labels
from epi_cli.store.writer import RunWriter

BASE_SCENARIO = "base"
MAX_KEPT_VALUES = 20_000_000
MAX_TABLE_ROWS = 1_000_000
FEWEST_QUANTILE_PATHS = 100
RT, GROWTH_RATE = "Rt", "growth_rate"
"""A config that gives a changing value these names gets `rt.csv` from a fit."""
BY_STRATUM = " by stratum"
"""Ends the name of an outcome that a `Measure` gives by path and stratum."""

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
    strata: Strata
    by_stratum: dict[str, Floats]
    """The outcomes that the `Measure` gave by stratum, as (paths, strata)."""
    stratum_statistics: dict[str, dict[str, Floats]]
    growing: dict[str, Floats]
    """For `Rt` in each stratum, the share of the paths in which it is over 1 at each time."""
    outcome_dims: Dims = ()
    """The dimensions of those."""

    @property
    def is_too_long(self) -> bool:
        """Whether a table of every stratum would be more than a spreadsheet can hold."""
        return bool(self.strata) and len(self.times) * len(self.variables) > MAX_TABLE_ROWS

    def table(self, scenario: str) -> pd.DataFrame:
        """The rows of `trajectories.csv`. If they would be too many, only those without labels."""
        variables, statistics = self.variables, self.statistics
        if self.is_too_long:
            columns = [i for i, name in enumerate(variables) if name == base_name(name)]
            variables = [variables[column] for column in columns]
            statistics = {name: own[:, columns] for name, own in statistics.items()}
        table = trajectory_table(scenario, variables, self.times, self.timeline, statistics)
        return with_labels(table, "variable", self.strata)

    def outcome_table(self) -> pd.DataFrame:
        """The rows of `outcomes.csv`: each path's totals, and then the first paths by stratum."""
        totals = self.outcomes.rename_axis("path").reset_index()
        totals = totals.assign(**{own.name: "" for own in self.strata.dimensions})
        if not self.by_stratum:
            return totals
        labels = pd.DataFrame(
            strata_of(self.outcome_dims), columns=[d.name for d in self.outcome_dims]
        )
        count = min(len(self.by_stratum["peak"]), max(MAX_TABLE_ROWS // len(labels), 1))
        rows = labels.iloc[np.tile(labels.index, count)].assign(
            path=np.repeat(np.arange(count), len(labels)),
            **{name: own[:count].ravel() for name, own in self.by_stratum.items()},
        )
        return pd.concat([totals, rows])


def reported_names(model: Model) -> list[str]:
    """The columns of `reported_values`."""
    return [*model.compartments, *model.transition_names, *model.varying]


def reported_values(model: Model, draws: Floats, times: Floats, paths: Floats) -> Floats:
    """The paths with a column for each varying series, in place of those of any delayed counts."""
    series = model.varying
    own = paths[..., : len(model.compartments) + len(model.transitions)]
    if not series:
        return own
    variables = model.variables(draws, times, paths)
    extra = [
        np.broadcast_to(evaluate(tree, variables), paths.shape[:2]) for tree in series.values()
    ]
    return np.concatenate([own, np.stack(extra, axis=-1)], axis=-1)


def variables_at_rows(
    model: Model, draws: Floats, paths: Floats, times: Floats, starts: Floats, ends: Floats
) -> dict[str, Floats]:
    """What `observe` sees of paths at `times`, in rows that cover `starts` to `ends`.

    Running totals count from the paths' beginning, also where the rows leave gaps or overlap.
    """
    size, rows = len(model.compartments), np.searchsorted(times, ends)
    variables = model.variables(draws, ends, over_intervals(size, paths, times, starts, ends))
    flows = paths[..., size : size + len(model.transitions)]
    totals = np.moveaxis(np.cumsum(flows, axis=1)[:, rows], -1, 0)
    variables.update(zip(map(total_name, model.transition_names), totals, strict=True))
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
    at the ensemble's times, with any delayed counts, on any thread and in any order.
    """
    model, fine = ensemble.system.model, at_flow_times(ensemble)
    names = reported_names(model)
    shown = [column for column, name in enumerate(names) if name not in model.routes]
    shape = len(times), len(shown)

    def work(block: range) -> tuple[Floats, Moments | None, dict[str, Floats]]:
        own = _rows_for(block, draws)
        paths = fine.run(block, own, None if states is None else _rows_for(block, states))
        paths = with_delayed(fine, own, paths, ensemble.times)
        if visit:
            visit(block, paths)
        paths = thin_out(len(model.compartments), paths, ensemble.times, times)
        values = reported_values(model, own, times, paths)
        measured = measure(values) if measure else {}
        values = values[..., shown] if model.routes else values
        return values, Moments.of(values) if count > 1 else None, measured

    bands = Bands(count, shape if count > 1 else (1,))
    _warn_of_limits(model, count, bands.capacity, shape, output, execution.progress)
    singles = np.empty((min(count, output.paths, MAX_KEPT_VALUES // math.prod(shape)), *shape))
    outcomes: dict[str, Bands] = {}
    done = 0
    for values, moments, measured in fine.map(work, count, execution.jobs):
        if moments is not None:
            bands.add(values, moments)
        for name, found in measured.items():
            cells = found.reshape(len(found), -1)
            if name not in outcomes:
                outcomes[name] = Bands(count, cells.shape[1:])
            outcomes[name].add(cells, Moments.of(cells))
        singles[done : done + len(values)] = values[: max(len(singles) - done, 0)]
        done += len(values)
        execution.progress.advance(len(values))
    stratified = {
        name.removesuffix(BY_STRATUM): outcomes.pop(name)
        for name in list(outcomes)
        if BY_STRATUM in name
    }
    kept = bands.kept if count > 1 else values[0][..., None]
    return PathSummary(
        variables=[names[column] for column in shown],
        times=times,
        timeline=model.timeline,
        statistics=bands.statistics() if count > 1 else statistics_of_one(values[0]),
        singles=singles,
        quantile_paths=bands.capacity,
        outcomes=pd.DataFrame({name: own.kept[0].copy() for name, own in outcomes.items()}),
        outcome_statistics={
            name: {k: v.item() for k, v in own.statistics().items()}
            for name, own in outcomes.items()
        },
        strata=model.strata,
        by_stratum={name: own.kept.T.copy() for name, own in stratified.items()},
        stratum_statistics={name: own.statistics() for name, own in stratified.items()},
        growing={
            names[column]: np.mean(kept[:, at] > 1, axis=1)
            for at, column in enumerate(shown)
            if base_name(names[column]) == RT and names[column] in model.varying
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
            f"trajectories.nc keeps {held} paths: more would pass {MAX_KEPT_VALUES:,} values."
        )
    if capacity < min(count, FEWEST_QUANTILE_PATHS):
        progress.warn(
            f"The quantiles over time come from only {capacity} paths, for want of memory. Lengthen "
            "`time.step` to have more."
        )
    if model.strata and math.prod(shape) > MAX_TABLE_ROWS:
        progress.warn(
            f"trajectories.csv has only the totals, since the strata would take {math.prod(shape):,} "
            f"rows. They are in {'statistics' if count > 1 else 'trajectories'}.nc."
        )


def _rows_for(block: range, rows: Floats) -> Floats:
    return rows[block.start : block.stop] if len(rows) > 1 else rows


def write_trajectories(writer: RunWriter, scenarios: Mapping[str, PathSummary]) -> None:
    tables = [paths_summary.table(name) for name, paths_summary in scenarios.items()]
    writer.write_table("trajectories.csv", pd.concat(tables))
    outcomes = {name: own.outcome_table() for name, own in scenarios.items() if len(own.outcomes)}
    first = next(iter(scenarios.values()))
    if outcomes:
        table = pd.concat(outcomes, names=["scenario", None]).reset_index("scenario")
        labels = [own.name for own in first.strata.dimensions]
        writer.write_table("outcomes.csv", table[[*table.columns.drop(labels), *labels]])

    def paths_of(own: PathSummary, values: Floats) -> Paths:
        times = own.times + own.timeline.origin - first.timeline.origin
        return Paths(own.variables, times, values, own.strata)

    if len(first.singles):
        singles = {name: paths_of(own, own.singles) for name, own in scenarios.items()}
        write_paths(writer.folder / "trajectories.nc", singles, first.timeline)
    if any(
        own.is_too_long and (own.quantile_paths > 1 or not len(own.singles))
        for own in scenarios.values()
    ):
        stacked = {
            n: paths_of(own, np.stack([*own.statistics.values()])) for n, own in scenarios.items()
        }
        write_paths(
            writer.folder / "statistics.nc", stacked, first.timeline, list(first.statistics)
        )
