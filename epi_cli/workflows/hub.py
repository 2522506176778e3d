"""A forecast as the quantile table that forecast hubs take."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

from epi_cli.analysis.scores import HUB_LEVELS
from epi_cli.arrays import Floats
from epi_cli.errors import InputError, suggest
from epi_cli.likelihoods.observations import counts_events
from epi_cli.spec.schema import HubSpec
from epi_cli.workflows.fit_plan import FitPlan
from epi_cli.workflows.forecast import Forecast, row_spacing

_SATURDAY = 5
_COLUMNS = "reference_date target horizon target_end_date location output_type output_type_id value"


def check_hub(spec: HubSpec, plan: FitPlan, series: list[str], end: float) -> None:
    start, origin, spacing = plan.model.timeline.start, plan.window.last, row_spacing(plan)
    key = ("predict", "hub")
    for name in spec.targets.keys() - set(series):
        raise InputError(
            "that is not forecast.",
            suggest(name, series, "The series are"),
            key=(*key, "targets", name),
        )
    if not isinstance(start, date) or spacing not in (1, 7) or origin % 1:
        raise InputError(
            "the hub format needs daily or weekly data with dates.",
            "Give `time.start` as a date.",
            key=key,
        )
    last = start + timedelta(origin)
    if spacing == 7 and last.weekday() != _SATURDAY:
        raise InputError(
            f"a hub's weeks end on Saturdays, but these end on {last:%A}s.",
            "Give daily data, or weeks that end on Saturdays.",
            key=key,
        )
    if spec.weekly and end < origin + ((_SATURDAY - last.weekday()) % 7 or 7):
        raise InputError(
            "the forecast ends before the next Saturday.", "Lengthen `predict.horizon`.", key=key
        )


def hub_table(
    spec: HubSpec, plan: FitPlan, forecast: Forecast, made_on: float, series: list[str], name: str
) -> pd.DataFrame:
    start = plan.model.timeline.start
    assert isinstance(start, date)
    unit = 7 if spec.weekly or row_spacing(plan) == 7 else 1
    last = start + timedelta(made_on)
    reference = made_on + ((_SATURDAY - last.weekday()) % 7 if unit == 7 else 0)
    rows = []
    for own in series:
        for day in forecast.times[
            ((forecast.times - reference) % unit == 0) & (forecast.times >= reference)
        ]:
            values = _week_or_day(plan, forecast, own, day, unit)
            dates = start + timedelta(reference), start + timedelta(day)
            rows += [
                (
                    dates[0],
                    spec.targets.get(own, own),
                    round((day - reference) / unit),
                    dates[1],
                    spec.location or name,
                    "quantile",
                    f"{level:g}",
                    value,
                )
                for level, value in zip(HUB_LEVELS, np.quantile(values, HUB_LEVELS), strict=True)
                if not np.isnan(value)
            ]
    return pd.DataFrame(rows, columns=_COLUMNS.split())


def _week_or_day(plan: FitPlan, forecast: Forecast, name: str, day: float, unit: int) -> Floats:
    """Each path's value. Daily counts are summed over a week, with the days already seen."""
    dataset = plan.binding.dataset
    is_count = counts_events(plan.model, name, plan.binding.distributions[name])
    days = day - np.arange(
        unit if is_count and row_spacing(plan) == 1 and dataset.interval in (1, "previous") else 1
    )
    seen = pd.Series(dataset.series[name], dataset.times).reindex(days[days <= forecast.origin])
    return np.asarray(
        forecast.values[name][:, np.isin(forecast.times, days)].sum(axis=1) + seen.to_numpy().sum()
    )
