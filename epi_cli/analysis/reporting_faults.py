"""Pauses, backlogs, lone spikes, strays and an incomplete last period, put right before a fit.

Only the rows that a fit sees are searched, so a backtest learns nothing here from after its origin.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epi_cli.analysis.diagnostics.spikes import (
    FEWEST_ROWS,
    MOST_SPIKES,
    is_daily,
    lone_spikes,
    rows_per_cycle,
)
from epi_cli.analysis.diagnostics.stray_strata import stray_counts
from epi_cli.arrays import Floats, Integers
from epi_cli.data.dataset import Dataset, Observations
from epi_cli.data.series.pauses import pauses_in
from epi_cli.likelihoods.parts.observations import uses_counts
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.spec.dimensions import base_name, by_base_name
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import Piecewise, names_in, walk

LEAST_LEVEL = 20
"""Among smaller counts, a spike may well be real."""
SPIKE_FACTOR = 3
MOST_OF_A_PART, LEAST_SDS = 0.6, 6
"""An incomplete period has under this share of its expected count, and is this many sds below it."""
MOST_OF_A_TAIL = 0.25
"""Counts that dwindle end under this share of the count a week before."""
FEWEST_DAYS_FOR_STRAYS = 7
"""By day, each stratum has its own weekdays without reports."""
MOST_DAYS_FOR_BACKLOGS = 80
"""Reports do not pause for whole quarters or years. There, zeros and spikes are an epidemic's own."""
MOST_NAMED = 5


class Fault(NamedTuple):
    rows: Integers
    kind: str
    is_one_period: bool = False
    """Whether the rows together hold the right count. Otherwise their values are unknown."""


def with_faults_mended(model: Model, dataset: Dataset, progress: Progress) -> Dataset:
    """The dataset with each fault mended, and named in a note."""
    observations, mended = dict(dataset.observations), []
    names = _series_to_screen(model, dataset)
    strays = _strays(model, dataset, names) if model.spec.fit.set_aside_strays else {}
    for name in names:
        series = observations[name]
        faults = (
            []
            if series.reports
            else faults_in(series, uses_counts(model, model.observations[name]))
        )
        faults += [
            Fault(np.array([row]), "far from the other strata's course")
            for row in strays.get(name, ())
            if not any(row in fault.rows for fault in faults)
        ]
        if _has_changing_factor(model, name):
            faults = [fault._replace(is_one_period=False) for fault in faults]
        for fault in faults:
            words = _in_words(name, series, fault, model.timeline)
            mended.append((series.ends[fault.rows[-1]], words))
            observations[name] = _mended(observations[name], fault)
        if _is_newest_rise(series, strays.get(name, np.zeros(0, np.int64))):
            progress.warn(
                "newest-set-aside",
                f"The newest value of {name} leaps far above the other strata's course, and is set "
                f"aside. "
                "If an outbreak has begun there, the forecast misses it: set `data.ignore: {}`.",
            )
    listed = [words for _, words in sorted(mended, reverse=True)]
    latest, others = listed[:MOST_NAMED], listed[MOST_NAMED:]
    if mended:
        more = f"; and {len(others)} more, which `epi check` lists" if others else ""
        progress.note(
            "reporting-faults",
            f"Some values look like faults of reporting: {'; '.join(latest)}{more}. To fit them as they "
            "stand, set `data.ignore: {}`, or list there the days to set aside.",
        )
    return replace(dataset, observations=observations, notes=[*dataset.notes, *others])


def _is_newest_rise(series: Observations, strays: Integers) -> bool:
    rows = np.flatnonzero(series.is_present)[-2:]
    return len(rows) == 2 and rows[1] in strays and series.values[rows[1]] > series.values[rows[0]]


def _series_to_screen(model: Model, dataset: Dataset) -> list[str]:
    """The fitted numbers of events or people whose odd values nothing in the config can account for."""
    if model.events or model.covariates:
        return []
    return [
        name
        for name in dataset.observations
        if base_name(name) in dataset.screened
        and name in model.observations
        and name not in model.share_series
        and (
            model.observations[name].family.is_discrete
            or uses_counts(model, model.observations[name])
        )
    ]


def _strays(model: Model, dataset: Dataset, names: list[str]) -> dict[str, Integers]:
    """By stratum, the rows that leap away from the other strata's, among counts by week or longer."""
    found = {}
    counts = [name for name in names if model.observations[name].family.is_discrete]
    for members in by_base_name(counts).values():
        strata = [dataset.observations[name] for name in members]
        ends = np.unique(np.concatenate([series.ends[series.is_present] for series in strata]))
        if len(ends) < 2 or np.diff(ends).min() < FEWEST_DAYS_FOR_STRAYS:
            continue
        values = np.array([series.take(series.is_present).on(ends).values for series in strata])
        for name, series, is_stray in zip(members, strata, stray_counts(values), strict=True):
            found[name] = np.searchsorted(series.ends, ends[is_stray])
    return found


def faults_in(series: Observations, is_counted: bool = True) -> list[Fault]:
    """The faults in a series. No two share a row. A prevalence can only have pauses."""
    rows = np.flatnonzero(~np.isnan(series.values) & np.isfinite(series.starts))
    present = series.take(rows)
    is_rolling = np.any(present.starts[1:] < present.ends[:-1])
    if len(rows) < FEWEST_ROWS or present.values.min() < 0 or is_rolling:
        return []
    is_frequent = np.median(np.diff(present.ends)) <= MOST_DAYS_FOR_BACKLOGS
    faults = _pauses(present, is_counted) if is_frequent else []
    is_left = np.ones(len(rows), dtype=bool)
    for fault in faults:
        is_left[fault.rows] = False
    left = np.flatnonzero(is_left)
    if len(left) >= FEWEST_ROWS and is_counted:
        others = _spikes(present.take(left)) if is_frequent else []
        ends_in_fault = not is_left[-1] or any(len(left) - 1 in fault.rows for fault in others)
        if not ends_in_fault and (count := _incomplete_rows(present.take(left))):
            tail = np.arange(len(left) - count, len(left))
            others = [fault for fault in others if fault.rows[-1] < tail[0]]
            others.append(Fault(tail, "perhaps not yet complete"))
        faults += [fault._replace(rows=left[fault.rows]) for fault in others]
    return [fault._replace(rows=rows[fault.rows]) for fault in faults]


def _rates(present: Observations) -> Floats:
    """Each count as it would be over a period of the usual length."""
    lengths = present.ends - present.starts
    return np.asarray(present.values * np.median(lengths) / lengths)


def _pauses(present: Observations, is_counted: bool) -> list[Fault]:
    faults: list[Fault] = []
    for rows, has_backlog in pauses_in(_rates(present), is_daily(present)):
        if has_backlog and is_counted:
            # Two long periods in succession would pass for a new reporting interval.
            follows_backlog = bool(faults) and faults[-1].rows[-1] == rows[0] - 1
            faults.append(_backlog(present, rows, can_join=not follows_backlog))
        else:
            faults.append(Fault(rows[present.values[rows] == 0], "a pause"))
    return faults


def _backlog(present: Observations, rows: Integers, can_join: bool = True) -> Fault:
    is_unbroken = np.array_equal(present.starts[rows[1:]], present.ends[rows[:-1]])
    return Fault(rows, "a pause and its backlog", is_unbroken and can_join)


def _spikes(present: Observations) -> list[Fault]:
    """The lone spikes that stand far above every reference, and above any growth that led up to them."""
    values, cycle = _rates(present), rows_per_cycle(present)
    rows, references = lone_spikes(present)
    faults = []
    for row, reference in zip(rows, references, strict=True):
        is_last = row == len(values) - 1
        if is_last and row >= 2 * cycle:
            earlier, recent = values[row - 2 * cycle : row].reshape(2, -1).sum(axis=1)
            reference *= max(recent / max(earlier, 1), 1)
        is_far = reference >= LEAST_LEVEL and values[row] > SPIKE_FACTOR * reference
        if not is_far or (len(rows) > MOST_SPIKES and not is_last):
            continue
        # Zeros before a spike would read as a fall if it went alone.
        first = np.flatnonzero(np.append(1, values[:row]))[-1]
        if first == row or values[row] > 2 * reference * (row + 1 - first):
            faults.append(Fault(np.arange(first, row + 1), "a lone spike"))
        else:
            faults.append(_backlog(present, np.arange(first, row + 1)))
    return faults


def _incomplete_rows(present: Observations) -> int:
    """How many of the last counts fall far more abruptly than the series ever did.

    With c rows to a cycle, the growth is g[t] = log(y[t] / y[t - c]), and its change g[t] - g[t - 1] is
    judged by the median size of the earlier changes, or by Poisson noise if that is greater. Daily counts
    may also dwindle, as those by date of onset do: then the growth of the last days lies ever further
    below that of the week before.
    """
    values, cycle = _rates(present), rows_per_cycle(present)
    growth = np.log((values[cycle:] + 1) / (values[:-cycle] + 1))
    changes, usual = np.diff(growth), values[-1 - cycle]
    if usual < LEAST_LEVEL:
        return 0
    sd = max(1.48 * np.median(np.abs(changes[:-1])), np.sqrt(2 / usual))
    if cycle > 1 and len(growth) >= 2 * cycle:
        shortfalls = np.median(growth[-2 * cycle : -cycle]) - growth[-cycle:]
        is_dwindling = np.all(np.diff(shortfalls[-3:]) > 0) and shortfalls[-2] > LEAST_SDS / 2 * sd
        if is_dwindling and shortfalls[-1] > LEAST_SDS * sd and growth[-1] < np.log(MOST_OF_A_TAIL):
            return int(np.cumprod(shortfalls[::-1] > sd).sum())
    return int(max(growth[-1], changes[-1]) < min(np.log(MOST_OF_A_PART), -LEAST_SDS * sd))


def _has_changing_factor(model: Model, name: str) -> bool:
    """Whether `observe` reads something at each row's time, which would not hold for a longer period."""
    arguments = model.observations[name].arguments
    is_stepped = any(isinstance(node, Piecewise) for tree in arguments for node in walk(tree))
    return is_stepped or "t" in names_in(*arguments)


def _mended(series: Observations, fault: Fault) -> Observations:
    unknown = fault.rows[:-1] if fault.is_one_period else fault.rows
    mended = series.without(np.isin(np.arange(len(series.ends)), unknown))
    if not fault.is_one_period:
        return mended
    starts, low, high, last = series.starts.copy(), mended.low, mended.high, fault.rows[-1]
    starts[last] = starts[fault.rows[0]]
    low[last] = high[last] = series.values[fault.rows].sum()
    return replace(mended, starts=starts)


def _in_words(name: str, series: Observations, fault: Fault, timeline: Timeline) -> str:
    first, last = map(timeline.moment, series.ends[fault.rows[[0, -1]]])
    when = f"on {last}" if first == last else f"from {first} to {last}"
    action = "fitted as one period" if fault.is_one_period else "set aside"
    total = series.values[fault.rows].sum()
    return f"{name} is {total:,.0f} {when} ({series.places[fault.rows[0]]}), {fault.kind}, {action}"
