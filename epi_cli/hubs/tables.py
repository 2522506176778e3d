"""A forecast as a hub's table, and beside it the hub's baseline and what was observed later."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from epi_cli.analysis.scores import baseline_quantiles
from epi_cli.arrays import Floats
from epi_cli.data.dataset import Observations
from epi_cli.errors import listing
from epi_cli.forecasting.forecast import Forecast, day_of_forecast, reporting_intervals_of
from epi_cli.forecasting.windows import paths_at, values_or_sums
from epi_cli.hubs.outputs import joined_outputs, output_rows, output_values
from epi_cli.hubs.planning import HubPlan, Place, Target, task_rows
from epi_cli.hubs.rules import QUANTILE, output_types, value_faults
from epi_cli.inference.plan import FitPlan
from epi_cli.lazy import pd
from epi_cli.rng.streams import Purpose, generator


class HubTable(NamedTuple):
    rows: pd.DataFrame
    faults: list[str]
    """Why the hub would refuse it, or what it lacks."""


def hub_table(hub: HubPlan, plan: FitPlan, forecast: Forecast) -> HubTable:
    """A forecast in the hub's format. In a round, the quantiles of integer counts are rounded."""
    tables, faults, is_round = [], [], hub.spec.reference_date is not None
    for target in hub.targets:
        tasks = task_rows(plan, target, target.places)
        by_type: dict[str, list[Floats]] = {kind: [] for kind in output_types(target.task)}
        for place in target.places:
            paths = _paths(plan, forecast, target, place)
            for kind, parts in by_type.items():
                parts.append(output_values(kind, paths, target, is_round))
        for kind, parts in by_type.items():
            values = np.concatenate(parts)
            tables.append(rows := output_rows(kind, tasks, values, target))
            if target.task:
                faults += value_faults(
                    target.name, rows["value"].to_numpy(), target.task.output_type[kind].value
                )
        lacking = tasks["location"].iloc[np.flatnonzero(~np.isfinite(values).all(axis=1))].unique()
        if is_round and len(lacking):
            faults.append(
                f"Some horizons of {target.name} have no value in {listing(lacking, 6)}, and are left "
                "out of hub.csv. A week's sum needs each of its days."
            )
    table = joined_outputs(tables)
    return HubTable(as_written(table) if is_round else table, list(dict.fromkeys(faults)))


def as_written(table: pd.DataFrame) -> pd.DataFrame:
    """The table with values that are written without a decimal point, if all are whole."""
    values = table["value"]
    is_whole = (values % 1 == 0).all() and (values.abs() < 2**62).all()
    return table.astype({"value": np.int64}) if is_whole else table


def _paths(plan: FitPlan, forecast: Forecast, target: Target, place: Place) -> Floats:
    """A place's values (paths, horizons). Daily counts are summed by week, with the days already seen."""
    ends = np.array(list(target.ends.values()))
    terms = [
        paths_at(plan, forecast, name, ends - lag)
        for name in place.members
        for lag in range(target.summed_days or 1)
    ]
    return np.asarray(np.sum(terms, axis=0))


def hub_references(
    hub: HubPlan,
    plan: FitPlan,
    whole: Mapping[str, Observations],
    settled: Mapping[str, Observations],
    seed: int,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The hub's baseline as a hub's table, and what was observed of each task. Totals are left out.

    The baseline sees all the rows in `whole`, as they stood when the forecast was made.
    """
    baselines, observed, intervals = [], [], reporting_intervals_of(plan)
    made_on = day_of_forecast(plan)
    # Shares are scored in `scored.csv`, where the size of each later sample is allowed for.
    for target in hub.targets:
        if (
            QUANTILE not in output_types(target.task)
            or target.places[0].members[0] in plan.model.share_series
        ):
            continue
        ends = np.array(list(target.ends.values()))
        for place in [place for place in target.places if not place.is_total and len(ends)]:
            (name,), rows = place.members, task_rows(plan, target, [place])
            reading = name in plan.counted, intervals[name]
            later = values_or_sums(settled[name], *reading, ends, target.summed_days)
            times = target.interval.ends_between(whole[name].ends[0] - 1e-6, ends[-1])
            known = whole[name].as_known_on(made_on)
            # A period under way is no value yet.
            known = known.take(known.ends <= known.reported_to)
            history = values_or_sums(known, *reading, times, target.summed_days)
            if np.isnan(history).all():
                continue
            seen = int(np.flatnonzero(~np.isnan(history))[-1]) + 1
            quantiles = np.tile(history[:, None], len(target.levels))
            if seen < len(times):
                rng = generator(seed, Purpose.BASELINE)
                quantiles[seen:] = baseline_quantiles(
                    history[:seen], len(times) - seen, rng, target.levels
                )
            baselines.append(output_rows(QUANTILE, rows, quantiles[np.isin(times, ends)], target))
            observed.append(rows.assign(observed=later).dropna())
    if not baselines:
        return pd.DataFrame(), pd.DataFrame()
    return pd.concat(baselines), pd.concat(observed)
