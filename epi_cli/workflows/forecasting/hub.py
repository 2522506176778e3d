"""A forecast as the quantile table that forecast hubs take."""

from datetime import date

import numpy as np
import pandas as pd

from epi_cli.analysis.scores import HUB_LEVELS
from epi_cli.arrays import Floats
from epi_cli.data.rhythm import Days, Months, Rhythm, calendar_weeks
from epi_cli.errors import InputError, suggest
from epi_cli.progress import Progress
from epi_cli.spec.schema.predict import HubSpec
from epi_cli.spec.tree import Piecewise
from epi_cli.workflows.fitting.plan import FitPlan
from epi_cli.workflows.forecasting.forecast import Forecast, rhythms_of
from epi_cli.workflows.forecasting.windows import paths_at

_SATURDAY = 5
_COLUMNS = "reference_date target horizon target_end_date location output_type output_type_id value"


def check_hub(
    spec: HubSpec, plan: FitPlan, series: list[str], end: float, progress: Progress
) -> None:
    timeline, origin, key = plan.model.timeline, plan.window.last, ("predict", "hub")
    if stratified := [name for name in series if name in plan.model.strata.series]:
        raise InputError(
            f"a hub's file has one place and no strata, but {stratified[0]} has dimensions.",
            "Choose series without any under `predict.series`, or use forecast.csv.",
            key=key,
        )
    for name in spec.targets:
        if name not in series:
            raise InputError(
                "that is not forecast.",
                suggest(name, series, "The series are"),
                key=(*key, "targets", name),
            )
    rhythms = rhythms_of(plan)
    for name in series:
        rhythm = rhythms[name]
        is_calendar = isinstance(rhythm, Months) or rhythm.spacing in (1, 7)
        if not isinstance(timeline.start, date) or not is_calendar or origin % 1:
            raise InputError(
                "the hub format needs data by day, week, month or year, with dates.",
                "Give `time.start` as a date, and rows for such periods.",
                key=key,
            )
        last = timeline.date_of(rhythm.anchor)
        is_other_week = rhythm.spacing == 7 and last.weekday() != _SATURDAY
        periods = f"weeks that end on {last:%A}s" if is_other_week else f"{rhythm.unit}s"
        if spec.weekly and (is_other_week or rhythm.spacing > 7):
            raise InputError(
                f"this asks for weeks that end on Saturdays, but {name} comes in {periods}.",
                "Remove it, to keep the data's own periods.",
                key=(*key, "weekly"),
            )
        if spec.weekly and rhythm.spacing == 1 and not _adds_up(plan, name):
            progress.warn(
                f"{name} is a level, so hub.csv has its value on each Saturday and no weekly sum."
            )
        if is_other_week:
            progress.warn(f"hub.csv has {name} in {periods}. US hubs take only Saturdays.")
    if spec.weekly and end < calendar_weeks("mmwr", timeline).ends_covering(origin, origin)[0]:
        raise InputError(
            "the forecast ends before the next Saturday.", "Lengthen `predict.horizon`.", key=key
        )


def hub_table(
    spec: HubSpec, plan: FitPlan, forecast: Forecast, made_on: float, series: list[str], name: str
) -> pd.DataFrame:
    """Horizon 0 is the period in which the forecast is made, and its end is the reference date."""
    timeline, rows = plan.model.timeline, []
    for own in series:
        targets: Rhythm = calendar_weeks("mmwr", timeline) if spec.weekly else forecast.rhythms[own]
        ends = targets.ends_between(made_on - 1e-6, forecast.times[own][-1])
        reported_to = plan.binding.dataset.observations[own].reported_to
        for horizon, end in enumerate(ends):
            is_under_way = forecast.nowcast is not None and reported_to < end <= forecast.origin
            if not (end in forecast.times[own] or is_under_way):
                continue
            quantiles = np.quantile(_target_values(plan, forecast, own, targets, end), HUB_LEVELS)
            rows += [
                (
                    timeline.date_of(ends[0]),
                    spec.targets.get(own, own),
                    horizon,
                    timeline.date_of(end),
                    spec.location or name,
                    "quantile",
                    f"{level:g}",
                    value,
                )
                for level, value in zip(HUB_LEVELS, quantiles, strict=True)
                if not np.isnan(value)
            ]
    return pd.DataFrame(rows, columns=_COLUMNS.split())


def _adds_up(plan: FitPlan, name: str) -> bool:
    """Whether a week's value is the sum of its days', as for events and the positives among tests."""
    distribution = plan.binding.distributions[name]
    trials = (
        distribution.arguments[0]
        if distribution and distribution.family.arguments[0] == "n"
        else None
    )
    return name in plan.counted or isinstance(trials, Piecewise)


def _target_values(
    plan: FitPlan, forecast: Forecast, name: str, targets: Rhythm, end: float
) -> Floats:
    """Each path's value. Daily counts are summed over a week, with the days already seen."""
    rhythm = forecast.rhythms[name]
    is_daily = isinstance(rhythm, Days) and rhythm.length == rhythm.every == 1
    is_daily_count = is_daily and _adds_up(plan, name)
    days = end - np.arange(targets.spacing if is_daily_count else 1)
    return np.asarray(paths_at(plan, forecast, name, days).sum(axis=1))
