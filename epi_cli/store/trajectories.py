"""`trajectories.csv` and the files that go with it, from the summaries of some scenarios' paths."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from epi_cli.analysis.path_summary import PathSummary
from epi_cli.arrays import Floats
from epi_cli.lazy import pd
from epi_cli.spec.dimensions import base_name
from epi_cli.store.decisions import rows_by_stratum, write_outcomes
from epi_cli.store.netcdf import Paths, write_paths
from epi_cli.store.tables import trajectory_table, with_labels
from epi_cli.store.writer import RunWriter


def _trajectory_rows(scenario: str, summary: PathSummary) -> pd.DataFrame:
    """The rows of `trajectories.csv`. If they would be too many, only those without labels."""
    variables, statistics = summary.variables, summary.statistics
    if summary.is_too_long:
        columns = [i for i, name in enumerate(variables) if name == base_name(name)]
        variables = [variables[column] for column in columns]
        statistics = {name: values[:, columns] for name, values in statistics.items()}
    table = trajectory_table(scenario, variables, summary.times, summary.timeline, statistics)
    return with_labels(table, "variable", summary.strata)


def _outcome_rows(summary: PathSummary) -> pd.DataFrame:
    """The rows of `outcomes.csv`: each path's totals, and then the first paths by stratum."""
    totals = summary.outcomes.rename_axis("path").reset_index()
    totals = totals.assign(**{dimension.name: "" for dimension in summary.strata.dimensions})
    if not summary.by_stratum:
        return totals
    return pd.concat([totals, rows_by_stratum(summary.outcome_dims, summary.by_stratum)])


def write_trajectories(writer: RunWriter, scenarios: Mapping[str, PathSummary]) -> None:
    writer.write_table(
        "trajectories.csv", pd.concat(map(_trajectory_rows, scenarios, scenarios.values()))
    )
    first = next(iter(scenarios.values()))
    built_in = {name: _outcome_rows(each) for name, each in scenarios.items() if len(each.outcomes)}
    measures = {name: each.measures for name, each in scenarios.items() if each.measures}
    write_outcomes(writer, built_in, measures, first.strata.dimensions)

    def paths_of(summary: PathSummary, values: Floats) -> Paths:
        times = first.timeline.days_at(summary.timeline.clock(summary.times))
        return Paths(summary.variables, times, values, summary.strata)

    if len(first.singles):
        singles = {name: paths_of(summary, summary.singles) for name, summary in scenarios.items()}
        write_paths(writer.folder / "trajectories.nc", singles, first.timeline)
    if any(
        summary.is_too_long and (summary.quantile_paths > 1 or not len(summary.singles))
        for summary in scenarios.values()
    ):
        stacked = {
            name: paths_of(summary, np.stack([*summary.statistics.values()]))
            for name, summary in scenarios.items()
        }
        write_paths(
            writer.folder / "statistics.nc", stacked, first.timeline, list(first.statistics)
        )
