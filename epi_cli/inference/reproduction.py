"""`rt.csv`: the reproduction number over time, and how much the data say about each day."""

from __future__ import annotations

import numpy as np

from epi_cli.analysis.bands import LEVELS
from epi_cli.analysis.diagnostics.delays import delayed_in, sample_delays, share_seen
from epi_cli.analysis.nowcasting.completeness import shares_at
from epi_cli.analysis.path_summary import PathSummary
from epi_cli.arrays import Floats
from epi_cli.inference.plan import FitPlan
from epi_cli.lazy import pd
from epi_cli.model.changes import BASE_SCENARIO
from epi_cli.model.outputs import GROWTH_RATE, RT
from epi_cli.spec.dimensions import by_base_name
from epi_cli.store.tables import trajectory_table, with_labels

SEEN_DELAYS = 400


def reproduction_table(plan: FitPlan, summary: PathSummary, draws: Floats) -> pd.DataFrame:
    """A row for each output time and stratum of `Rt`. A negative doubling time is a halving time."""
    seen, tables = _seen(plan, summary.times, draws), []
    # A period that is under way ends after the last day of reporting.
    last = max(rows.reported_to for rows in plan.binding.dataset.observations.values())
    for name, growing in summary.growing.items():
        column = summary.variables.index(name)
        statistics = {key: summary.statistics[key][:, [column]] for key in LEVELS}
        table = trajectory_table(BASE_SCENARIO, [name], summary.times, summary.timeline, statistics)
        table = table.assign(chance_growing=growing if len(draws) > 1 else np.nan, share_seen=seen)
        if (rate := GROWTH_RATE + name.removeprefix(RT)) in summary.variables:
            for suffix, key in ("", "median"), ("_q05", "q05"), ("_q95", "q95"):
                table[GROWTH_RATE + suffix] = summary.statistics[key][
                    :, summary.variables.index(rate)
                ]
            table["doubling_time"] = np.log(2) / table[GROWTH_RATE].where(table[GROWTH_RATE] != 0)
        tables.append(table.drop(columns="scenario")[summary.times <= last])
    return with_labels(pd.concat(tables), "variable", plan.model.strata)


def _seen(plan: FitPlan, days: Floats, draws: Floats) -> Floats:
    """Of each day's events that lead to a fitted count, the share that has been counted so far.

    It is that of the series which has seen most, and the mean over its strata.
    """
    model, dataset, best = plan.model, plan.binding.dataset, np.zeros(len(days))
    delays = sample_delays(model, draws)
    for members in by_base_name(plan.binding.distributions).values():
        counts = delayed_in(model, members[0]) if model.delayed else []
        lags = np.concatenate([delays[count.name] for count in counts] or [np.zeros(1)])
        lags = np.nanquantile(lags, (np.arange(SEEN_DELAYS) + 0.5) / SEEN_DELAYS)
        by_stratum = []
        for name in members:
            rows = dataset.observations[name].take(dataset.observations[name].is_present)
            if len(rows.ends):
                # A gap between rows hides nothing for long, so only the two ends count.
                first = rows.starts[0] if name in plan.counted else -np.inf
                shares = shares_at(plan.shares_of(name), rows.ends)
                starts = np.append(first, rows.ends[:-1])
                by_stratum.append(share_seen(days, lags, starts, rows.ends, shares))
        if by_stratum:
            best = np.maximum(best, np.mean(by_stratum, axis=0))
    return best
