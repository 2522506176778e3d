"""A dataset's periods in words."""

from collections.abc import Collection
from datetime import date

import numpy as np

from epi_cli.data.dataset import Dataset, Observations
from epi_cli.data.periods.reporting_intervals import (
    ReportingInterval,
    period_in_words,
    reporting_interval_of,
    whole_months,
)
from epi_cli.errors import listing
from epi_cli.spec.dimensions import by_base_name
from epi_cli.spec.timeline import DAY_NAMES, Timeline, snap


def describe_periods(dataset: Dataset, counted: Collection[str], timeline: Timeline) -> str:
    """One line that says how each series' periods were read. Like series are named together."""
    by_wording: dict[str, list[str]] = {}
    known: dict[tuple[bool, bytes], str] = {}  # Most strata have the same periods.
    for name, observations in dataset.observations.items():
        series = observations.take(observations.is_present)
        key = name in counted, series.starts.tobytes() + series.ends.tobytes()
        if len(series.ends):
            if key not in known:
                known[key] = (_counts if name in counted else _prevalence)(series, timeline)
            by_wording.setdefault(known[key], []).append(name)
    strata = by_base_name(dataset.observations)

    def named(elements: list[str]) -> str:
        """The name of a series stands for all of its strata."""
        groups = by_base_name(elements).items()
        return ", ".join(
            name if group == strata[name] else listing(group, 4) for name, group in groups
        )

    parts = (f"{named(names)}: {wording}" for wording, names in by_wording.items())
    return f"Periods read as {'; '.join(parts)}."


def units_of(series: Observations, timeline: Timeline) -> list[str]:
    """The lengths of a series' periods in words, in order of first use, less a short last one."""
    series = series.take(series.is_present & np.isfinite(series.starts))
    if not len(series.ends):
        return []
    interval = reporting_interval_of(series, timeline)
    lengths = snap(series.ends - series.starts)
    full = len(lengths) - _ends_short(series, interval)
    units = [
        interval.unit
        if whole_months(series.starts[row], series.ends[row], timeline)
        and "day" not in interval.unit
        else period_in_words(lengths[row])
        for row in np.sort(np.unique(lengths[:full], return_index=True)[1])
    ]
    return list(dict.fromkeys(units))


def _ends_short(series: Observations, interval: ReportingInterval) -> bool:
    return len(series.ends) > 1 and bool(series.ends[-1] != interval.anchor)


def _counts(series: Observations, timeline: Timeline) -> str:
    known = series.take(np.isfinite(series.starts))
    if not len(known.ends):
        return "a count since an unknown time"
    units, interval = units_of(known, timeline), reporting_interval_of(known, timeline)
    kind = (
        f"per {', then per '.join(units)}" if len(units) <= 3 else "over periods of uneven length"
    )
    if units[-1] == "week" and interval.spacing == 7 and isinstance(timeline.start, date):
        last = timeline.date_of(interval.anchor).weekday()
        kind += f" ({DAY_NAMES[(last + 1) % 7]} to {DAY_NAMES[last]})"
    if np.any(known.starts[1:] < known.ends[:-1]):
        kind += ", overlapping"
    wording = f"counts {kind}, {timeline.span(known.starts[0], known.ends[-1])}"
    if _ends_short(known, interval):
        return f"{wording}, the last of {known.ends[-1] - known.starts[-1]:g} day(s)"
    return wording


def _prevalence(series: Observations, timeline: Timeline) -> str:
    first, last = map(timeline.moment, series.ends[[0, -1]])
    if isinstance(timeline.start, date):
        return f"values at the end of the row's day, {first} to {last}"
    return f"values at the end of the row's {timeline.unit}, {timeline.unit}s {first} to {last}"
