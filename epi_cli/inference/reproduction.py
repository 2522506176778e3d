"""`rt.csv`: the reproduction number over time, and how much the data say about each day."""

from __future__ import annotations

from collections.abc import Mapping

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
from epi_cli.progress import Progress
from epi_cli.spec.dimensions import by_base_name
from epi_cli.store.tables import trajectory_table, with_labels

SEEN_DELAYS = 400
DAYS_BEFORE_AN_OUTBREAK, DAYS_OF_INTRODUCTIONS, DAYS_AFTER_AN_OUTBREAK = 7, 7, 28
"""Zeros for so long show that the first cases were brought in, over some days; or that none is left."""


def reproduction_table(
    plan: FitPlan, summary: PathSummary, draws: Floats, progress: Progress
) -> pd.DataFrame:
    """A row for each output time and stratum of `Rt`. A negative doubling time is a halving time."""
    delays, tables = sample_delays(plan.model, draws), []
    # A period that is under way ends after the last day of reporting.
    last = max(rows.reported_to for rows in plan.binding.dataset.observations.values())
    for name, growing in summary.growing.items():
        column, series = summary.variables.index(name), _series_about(plan, name)
        seen = _seen(plan, series, summary.times, delays)
        statistics = {key: summary.statistics[key][:, [column]] for key in LEVELS}
        table = trajectory_table(BASE_SCENARIO, [name], summary.times, summary.timeline, statistics)
        table = table.assign(chance_growing=growing if len(draws) > 1 else np.nan, share_seen=seen)
        if (rate := GROWTH_RATE + name.removeprefix(RT)) in summary.variables:
            for suffix, key in ("", "median"), ("_q05", "q05"), ("_q95", "q95"):
                table[GROWTH_RATE + suffix] = summary.statistics[key][
                    :, summary.variables.index(rate)
                ]
            table["doubling_time"] = np.log(2) / table[GROWTH_RATE].where(table[GROWTH_RATE] != 0)
        since, until = _days_with_spread(plan, name, series, progress)
        is_kept = (summary.times >= since) & (summary.times <= min(until, last))
        tables.append(table.drop(columns="scenario")[is_kept])
    return with_labels(pd.concat(tables), "variable", plan.model.strata)


def _series_about(plan: FitPlan, rt: str) -> list[str]:
    """The fitted series, in those strata that share people with one stratum of Rt."""
    labels_of = plan.model.strata.labels
    labels = labels_of(rt)
    return [
        name
        for name in plan.binding.distributions
        if all(
            labels.get(dimension, label) == label for dimension, label in labels_of(name).items()
        )
    ]


def _days_with_spread(
    plan: FitPlan, rt: str, series: list[str], progress: Progress
) -> tuple[float, float]:
    """The first and last day for which a renewal model's Rt means anything: it needs someone to infect.

    Such a model explains an outbreak's first cases by a high Rt among next to nobody.
    """
    counts = [plan.binding.dataset.observations[name] for name in series if name in plan.counted]
    days = np.concatenate([[], *(rows.ends[rows.is_present] for rows in counts)])
    with_cases = np.concatenate([[], *(rows.ends[rows.high > 0] for rows in counts)])
    since, until, moment = -np.inf, np.inf, plan.model.timeline.moment
    if not (plan.model.delayed_rates and len(days)):
        return since, until
    if not len(with_cases):
        progress.note("rt-without-cases", f"There is no case, so {rt} is not given.")
        return until, since
    if with_cases.min() - days.min() >= DAYS_BEFORE_AN_OUTBREAK:
        since = with_cases.min() + DAYS_OF_INTRODUCTIONS
        progress.note(
            "rt-without-cases",
            f"The first case is on {moment(with_cases.min())}, and must have been brought in. So "
            f"{rt} is given from {moment(since)}.",
        )
    if days.max() - with_cases.max() >= DAYS_AFTER_AN_OUTBREAK:
        until = with_cases.max()
        progress.note(
            "rt-without-cases",
            f"There has been no case since {moment(until)}, so {rt} is given up to then.",
        )
    return since, until


def _seen(plan: FitPlan, series: list[str], days: Floats, delays: Mapping[str, Floats]) -> Floats:
    """Of each day's events that lead to a fitted count, the share that has been counted so far.

    It is that of the series which has seen most, and the mean over its strata.
    """
    model, dataset, best = plan.model, plan.binding.dataset, np.zeros(len(days))
    for members in by_base_name(series).values():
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
