"""The days from which a backtest forecasts, and the rounds of a hub that it goes through."""

from datetime import date, timedelta

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset
from epi_cli.data.hub_tasks import read_tasks
from epi_cli.data.periods.reporting_intervals import (
    Days,
    Months,
    ReportingInterval,
    reporting_interval_of,
)
from epi_cli.errors import InputError
from epi_cli.hubs.rules import is_beyond
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.schema.predict import BacktestSpec
from epi_cli.spec.spans import anchored_keys
from epi_cli.spec.timeline import Timeline, snap

MAX_ORIGINS = 2000
DEFAULT_DAYS_OF_ROUNDS = 182


def origins_of(spec: BacktestSpec, dataset: Dataset, timeline: Timeline, horizon: float) -> Floats:
    with at_key("predict", "backtest"):
        first = (
            dataset.times[len(dataset.times) // 3]
            if spec.first is None
            else timeline.day(spec.first)
        )
        last = (
            max(timeline.after(dataset.last, -horizon), first)
            if spec.last is None
            else timeline.day(spec.last)
        )
        interval = _interval_of_origins(spec, dataset, timeline, first)
        if not 0 <= (last - first) / interval.spacing < MAX_ORIGINS or last >= dataset.last:
            raise InputError(
                f"there must be 1 to {MAX_ORIGINS} origins, all before the last row on "
                f"{timeline.label(dataset.last)}.",
                "Change `from`, `to` or `every`.",
            )
    return np.union1d(snap(first), interval.ends_between(first, last + 1e-9))


def _interval_of_origins(
    spec: BacktestSpec, dataset: Dataset, timeline: Timeline, first: float
) -> ReportingInterval:
    """How a backtest's origins follow each other: by default weekly, or in the data's own months."""
    intervals = [
        reporting_interval_of(series, timeline) for series in dataset.observations.values()
    ]
    quickest = min(intervals, key=lambda interval: interval.spacing)
    if spec.every is None and isinstance(quickest, Months):
        return quickest
    if months := timeline.months_in(spec.every or 0):
        return Months(first, months, timeline)
    if spec.every is None and timeline.unit != "day":
        return Days(first, max(quickest.spacing, 7.0), quickest.spacing)
    return Days(first, spec.every or 7.0, spec.every or 7.0)


def rounds_of(config: Config, dataset: Dataset, timeline: Timeline) -> list[date]:
    """The reference dates of a backtest: those that the hub lists, and beyond its list regular ones."""
    spec = config.spec.predict.backtest
    hub = config.spec.predict.hub_settings
    tasks = read_tasks(config)
    assert hub is not None
    assert isinstance(hub.reference_date, date)
    with config.locating(), at_key("predict", "backtest"):
        last, first = spec.last or hub.reference_date, spec.first
        if not isinstance(last, date) or isinstance(first, float):
            raise InputError("rounds are given by their dates.", "Write YYYY-MM-DD.")
        first = first or last - timedelta(DEFAULT_DAYS_OF_ROUNDS)
        days = [first + timedelta(n) for n in range(min((last - first).days + 1, 7 * MAX_ORIGINS))]
        interval = _interval_of_origins(spec, dataset, timeline, timeline.day(hub.reference_date))
        ends = set(interval.ends_between(timeline.day(first) - 1, timeline.day(last)).tolist())
        rounds = [day for day in days if timeline.day(day) in ends]
        if tasks:
            listed = set(tasks.reference_dates())
            rounds = [day for day in rounds if day in listed or is_beyond(day, tasks)]
            if spec.every is None:
                rounds = sorted({*rounds, *listed.intersection(days)})
        if not 0 < len(rounds) < MAX_ORIGINS:
            raise InputError(
                f"there must be 1 to {MAX_ORIGINS} rounds, and there are {len(rounds)}.",
                "Change `from`, `to` or `every`.",
            )
    return rounds


def in_round(config: Config, day: date) -> Config:
    """The config as it would be run for one round."""
    dated = config.with_values({"predict.hub.reference_date": day.isoformat()})
    return dated.with_fit(start=config.spec.fit.start)


def over_all_rounds(config: Config) -> Config:
    """The config with no deadline, and with all the rows that a span in any round could have."""
    ends = {"start": "first_row", "end": "last_row"}
    changes: dict[str, object] = {
        f"time.{key}": ends[key] for key in anchored_keys(config.document)
    }
    undated = config.with_values(
        changes | {"predict.hub": {"targets": config.spec.predict.target_names}}
    )
    return undated.with_fit(start=config.spec.fit.start)
