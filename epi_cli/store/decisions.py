"""The tables of outcomes, of their contrasts and of policies, and their part of `results.json`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epi_cli.analysis.decisions.contrasts import Comparison, by_labels, summary_of
from epi_cli.analysis.path_summary import MAX_TABLE_ROWS
from epi_cli.arrays import Floats
from epi_cli.lazy import pd
from epi_cli.paths.outcomes.measures import Measures
from epi_cli.spec.dimensions import Dims, count_of, strata_of
from epi_cli.store.tables import with_labels
from epi_cli.store.writer import RunWriter


def rows_by_stratum(dims: Dims, columns: Mapping[str, Floats]) -> pd.DataFrame:
    """Rows of `outcomes.csv` from columns (paths, strata), for as many paths as there is room for."""
    labels = pd.DataFrame(strata_of(dims), columns=[dimension.name for dimension in dims])
    count = min(*map(len, columns.values()), max(MAX_TABLE_ROWS // count_of(dims), 1))
    return labels.iloc[np.tile(labels.index, count)].assign(
        path=np.repeat(np.arange(count), len(labels)),
        **{name: values[:count].ravel() for name, values in columns.items()},
    )


def _with_outcomes(rows: pd.DataFrame | None, measures: Measures) -> pd.DataFrame | None:
    """A command's own rows of `outcomes.csv`, with the config's outcomes, which replace any namesake."""
    outcomes = measures.outcomes
    if not outcomes:
        return rows
    totals = {name: each.total for name, each in outcomes.items() if each.total is not None}
    parts = [] if rows is None else [rows.drop(columns=list(outcomes), errors="ignore")]
    parts += [pd.DataFrame(totals).rename_axis("path").reset_index()] if totals else []
    for dims in dict.fromkeys(each.dims for each in outcomes.values() if each.dims):
        columns = {name: each.by_stratum for name, each in outcomes.items() if each.dims == dims}
        parts.append(rows_by_stratum(dims, columns))
    table, labels = pd.concat(parts), [dim.name for dim in measures.model.strata.dimensions]
    table = table.reindex(columns=table.columns.union(labels, sort=False))
    table[labels] = table[labels].astype(object).fillna("")
    return table.groupby(["path", *labels], sort=False, as_index=False).first()


def write_outcomes(
    writer: RunWriter,
    built_in: Mapping[str, pd.DataFrame],
    scenarios: Mapping[str, Measures],
    dims: Dims,
) -> None:
    """Write `outcomes.csv` from the command's own rows and the config's outcomes, if there are any."""
    tables: dict[str, Any] = dict(built_in)
    tables |= {name: _with_outcomes(built_in.get(name), each) for name, each in scenarios.items()}
    if any(rows is not None for rows in tables.values()):
        table = pd.concat(tables, names=["scenario", None]).reset_index("scenario")
        labels = [dimension.name for dimension in dims if dimension.name in table]
        writer.write_table("outcomes.csv", table[[*table.columns.drop(labels), *labels]])


def _spells(scenario: str, measures: Measures) -> pd.DataFrame:
    """The rows of `policies.csv`. A spell that lasts to the end has no `off`."""
    tables = []
    for name, (paths, times) in measures.flips.items():
        is_start = (np.arange(len(paths)) - np.searchsorted(paths, paths)) % 2 == 0
        clock = (measures.model.timeline.clock(times)).round(9)
        ends = np.where(paths == np.append(paths[1:], -1), np.append(clock[1:], np.nan), np.nan)
        columns = {
            "path": paths[is_start],
            "policy": name,
            "on": clock[is_start],
            "off": ends[is_start],
        }
        tables.append(pd.DataFrame({"scenario": scenario, **columns}))
    table = pd.concat(tables).sort_values("path", kind="stable")
    table = table[table["on"] != table["off"]]
    return with_labels(table, "policy", measures.model.strata)


def write_decisions(
    writer: RunWriter, scenarios: Mapping[str, Measures], comparisons: Sequence[Comparison]
) -> dict[str, Any] | None:
    """Write the policies' spells and the comparisons. Return `decisions` for `results.json`."""
    if spells := [_spells(name, each) for name, each in scenarios.items() if each.flips]:
        writer.write_table("policies.csv", pd.concat(spells))
    for file, tables in (
        ("contrasts.csv", [each.contrasts for each in comparisons]),
        ("cost_effectiveness.csv", [each.costs for each in comparisons]),
        ("acceptability.csv", [each.acceptability for each in comparisons]),
    ):
        if made := [table for table in tables if table is not None and len(table)]:
            writer.write_table(file, pd.concat(made))
    if not any(each.outcomes or each.flips for each in scenarios.values()):
        return None
    return {
        "against": comparisons[-1].against if comparisons else None,
        "spans": {
            each.name: (each.reductions[0].start, each.reductions[0].end)
            for found in scenarios.values()
            for each in found.model.outcomes
            if each.kind == "count"
        },
        "kinds": {
            each.name: each.kind for found in scenarios.values() for each in found.model.outcomes
        },
        "scenarios": {
            scenario: {
                "paths": len(measures.draws),
                "end": measures.model.timeline.clock(measures.end),
                "outcomes": {
                    name: summary_of(values) | {"missing": np.mean(~np.isfinite(values))}
                    for name, labels, values in by_labels(measures)
                    if not labels
                },
            }
            for scenario, measures in scenarios.items()
        },
    }
