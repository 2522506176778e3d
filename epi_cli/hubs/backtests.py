"""Writing a backtest's hub files, with their scores."""

from __future__ import annotations

from typing import Any, NamedTuple

from epi_cli.hubs.layout import OUTPUT_COLUMNS, task_columns
from epi_cli.hubs.scores import by_level, comparison, task_scores
from epi_cli.hubs.submission import HubFormat, write_hub
from epi_cli.lazy import pd
from epi_cli.store.writer import RunWriter

BASELINE_FILE, OBSERVED_FILE = "hub_baseline.csv", "hub_observed.csv"


class HubTables(NamedTuple):
    forecasts: pd.DataFrame
    baseline: pd.DataFrame
    observed: pd.DataFrame


def write_scored_hub(
    writer: RunWriter,
    tables: HubTables,
    model: str | None,
    name: str,
    form: HubFormat,
) -> dict[str, Any]:
    """Write the tables, and return their fields of `ScoredResults`. `name` stands in for the `model`."""
    results: dict[str, Any] = {"hub_files": write_hub(writer, tables.forecasts, model, form)}
    if len(tables.observed) and {"target", "horizon"} <= {*tables.forecasts}:
        writer.write_table(BASELINE_FILE, tables.baseline)
        writer.write_table(OBSERVED_FILE, tables.observed)
        columns = [*task_columns(tables.forecasts), *OUTPUT_COLUMNS]
        scores, baseline = (
            task_scores(by_level(table[columns]), tables.observed, table) for table in tables[:2]
        )
        results["hub_scores"] = comparison({model or name: scores}, baseline).to_dict("records")
    return results
