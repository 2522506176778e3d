"""The hubs' kind of baseline as a hub's table, and what was later observed of each task."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from epi_cli.analysis.scores import baseline_quantiles
from epi_cli.data.dataset import Observations
from epi_cli.forecasting.forecast import day_of_forecast, reporting_intervals_of
from epi_cli.forecasting.windows import values_or_sums
from epi_cli.hubs.calendar import summed_days
from epi_cli.hubs.outputs import output_rows
from epi_cli.hubs.planning import HubPlan, Target, task_rows
from epi_cli.hubs.rules import QUANTILE
from epi_cli.inference.plan import FitPlan
from epi_cli.lazy import pd
from epi_cli.rng.streams import Purpose, generator


def _is_scored(target: Target, plan: FitPlan) -> bool:
    """Shares are scored in `scored.csv`, where the size of each later sample is allowed for."""
    if not (target.formula.is_plain and QUANTILE in target.outputs and target.horizons):
        return False
    return plan.model.strata.series_names(target.key)[0] not in plan.model.share_series


def hub_references(
    hub: HubPlan,
    plan: FitPlan,
    whole: Mapping[str, Observations],
    settled: Mapping[str, Observations],
    seed: int,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The baseline and the observed values of the series, without totals, from horizon 0 on.

    The baseline sees all the rows in `whole`, as they stood when the forecast was made.
    """
    baselines, observed, intervals = [], [], reporting_intervals_of(plan)
    made_on = day_of_forecast(plan)
    for target in [each for each in hub.targets if _is_scored(each, plan)]:
        members, is_ahead = (
            plan.model.strata.series_names(target.key),
            np.array(target.horizons) >= 0,
        )
        ends = target.ends[is_ahead]
        for place in [place for place in target.places if not place.is_total and len(ends)]:
            name, rows = members[place.strata[0]], task_rows(plan, target, [place])[is_ahead]
            reading = name in plan.counted, intervals[name]
            days = summed_days(hub.spec, plan, name, intervals[name])
            later = values_or_sums(settled[name], *reading, ends, days)
            times = target.calendar.interval.ends_between(whole[name].ends[0] - 1e-6, ends[-1])
            known = whole[name].as_known_on(made_on)
            # A period under way is no value yet.
            known = known.take(known.ends <= known.reported_to)
            history = values_or_sums(known, *reading, times, days)
            if np.isnan(history).all():
                continue
            seen = int(np.flatnonzero(~np.isnan(history))[-1]) + 1
            quantiles = np.tile(history[:, None], len(target.levels))
            if seen < len(times):
                rng = generator(seed, Purpose.BASELINE)
                quantiles[seen:] = baseline_quantiles(
                    history[:seen], len(times) - seen, rng, target.levels
                )
            values = quantiles[np.isin(times, ends)]
            baselines.append(output_rows(QUANTILE, rows, values, target))
            observed.append(rows.assign(observed=later).dropna())
    if not baselines:
        return pd.DataFrame(), pd.DataFrame()
    return pd.concat(baselines), pd.concat(observed)
