"""A forecast as a hub's table, with anything in it that the hub would refuse."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.hub_tasks import OutputType
from epi_cli.errors import listing
from epi_cli.forecasting.forecast import Forecast
from epi_cli.hubs.layout import joined_outputs
from epi_cli.hubs.outputs import output_rows, output_values, rule_of
from epi_cli.hubs.planning import HubPlan, Target, task_rows
from epi_cli.hubs.rules import PMF, SAMPLE
from epi_cli.hubs.values import target_values
from epi_cli.inference.plan import FitPlan
from epi_cli.lazy import pd
from epi_cli.progress import Progress

MOST_BEYOND_RANGE = 0.25
"""If a greater share of a target's values lie outside the hub's range, its units are probably wrong."""


class HubTable(NamedTuple):
    rows: pd.DataFrame
    faults: list[str]
    """Why the hub would refuse it, or what it lacks."""


def hub_table(
    hub: HubPlan, plan: FitPlan, forecasts: Mapping[str, Forecast], progress: Progress
) -> HubTable:
    """The scenarios' forecasts in the hub's format. In a round, quantiles of counts are rounded."""
    tables, faults = [], list[str]()
    is_round, timeline = hub.spec.reference_date is not None, plan.model.timeline
    for target in hub.targets:
        tasks = task_rows(plan, target, target.places)
        by_type: dict[str, list[Floats]] = {kind: [] for kind in target.outputs}
        for place in target.places:
            results = target_values(hub, plan, forecasts[place.scenario], target, place)
            for kind, parts in by_type.items():
                parts.append(output_values(kind, results, target, timeline, is_round))
        for kind, parts in by_type.items():
            values = _within_range(np.concatenate(parts), rule_of(kind, target), target, progress)
            tables.append(rows := output_rows(kind, tasks, values, target))
            if is_round:
                faults += _faults(kind, target, tasks, values, rows)
    table = joined_outputs(tables)
    if len({target.name for target in hub.targets}) < len(hub.targets):  # Their tasks may overlap.
        table = table.drop_duplicates(list(table.columns.drop("value")))
    return HubTable(as_written(table) if is_round else table, list(dict.fromkeys(faults)))


def as_written(table: pd.DataFrame) -> pd.DataFrame:
    """The table with values that are written without a decimal point, if all are whole."""
    values = table["value"]
    is_whole = (values % 1 == 0).all() and (values.abs() < 2**62).all()
    return table.astype({"value": np.int64}) if is_whole else table


def _limits(rule: OutputType) -> tuple[float, float]:
    least, most = rule.value.minimum, rule.value.maximum
    return -np.inf if least is None else least, np.inf if most is None else most


def _within_range(values: Floats, rule: OutputType, target: Target, progress: Progress) -> Floats:
    """Values whose tails end at the hub's limits, as a normal distribution's of a share must."""
    least, most = _limits(rule)
    is_beyond = (values < least) | (values > most)
    if not is_beyond.any() or is_beyond.mean() > MOST_BEYOND_RANGE:
        return values
    progress.note(
        "hub-range",
        f"The forecast of {target.name} reaches beyond the hub's range, and is cut off there.",
    )
    return values.clip(least, most)


def _faults(
    kind: str, target: Target, tasks: pd.DataFrame, values: Floats, rows: pd.DataFrame
) -> Iterator[str]:
    def places(is_faulty: Any) -> str:
        return listing(tasks["location"][is_faulty].unique(), 6)

    rule, name = rule_of(kind, target), target.name
    least, most = _limits(rule)
    remedy = "Check the series' units, and that its distribution under `observe` stays within that range."
    if np.any(values < least):
        found = f"the least is {np.nanmin(values):g}"
        yield f"The hub takes no values of {name} below {least:g}, and {found}. {remedy}"
    if np.any(values > most):
        found = f"the most is {np.nanmax(values):g}"
        yield f"The hub takes no values of {name} above {most:g}, and {found}. {remedy}"
    if (is_lacking := ~np.isfinite(values).all(axis=1)).any():
        yield (
            f"Some horizons of {name} have no value in {places(is_lacking)}, and are left out of "
            f"hub.csv. "
            "A week's sum needs each of its days."
        )
    if kind == PMF and (is_short := values.sum(axis=1) < 1 - 1e-9).any():
        yield (
            f"Some paths of {name} are in none of the hub's categories, in {places(is_short)}, so the "
            "probabilities do not add up to 1."
        )
    longest = rule.output_type_id_params.max_length
    if (
        kind == SAMPLE
        and longest
        and max(map(len, rows["output_type_id"].unique()), default=0) > longest
    ):
        yield f"The samples of {name} need ids of more than the hub's {longest} characters."
