"""The model that `epi init --data --rt` writes: `configs/rt.yaml`, for the user's own table."""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.data.dataset import Observations
from epi_cli.data.inspection.reading import Reading
from epi_cli.errors import InputError
from epi_cli.spec.timeline import Timeline
from epi_cli.workflows.init.config_text import DraftModel
from epi_cli.workflows.init.trend_model import days_of_present_schedule, period_of, weekday_pattern

DAYS_OF_DAILY_DATA, DAYS_OF_WEEKLY_DATA = 119, 182
LONGEST_PERIOD = 14
_NAMES = {
    *("S", "Infected", "infection", "importation", "imported", "people", "weekday", "size"),
    *("Rt", "R", "R_before", "growth_rate", "seed", "seed_growth", "lead_in"),
    *("generation", "generation_time", "generation_sd", "generation_cv2"),
    *("reporting", "delay", "delay_sd"),
    *("shared", "shared_before", "local", "local_before", "local_roughness"),
}
"""The names in the config. Many are the library model's, so they cannot give way to the table's."""


class Days(NamedTuple):
    mean: float
    sd: float

    def is_a_time(self, may_be_none: bool) -> bool:
        if may_be_none:
            return self == (0, 0) or (0 < self.mean < math.inf and 0 <= self.sd < math.inf)
        return all(1e-3 <= days < math.inf for days in self)


class RtTimes(NamedTuple):
    """What Rt needs that no table of counts can tell."""

    generation: Days
    delay: Days
    """From infection to the date that a case has in the table."""


def rt_model(
    reading: Reading, total: Observations, timeline: Timeline, last_row: float, times: RtTimes
) -> DraftModel:
    """The span and the size of the first infections, from the series over all strata."""
    series, period, end = reading.series, period_of(total.ends), total.ends[-1]
    if not series.counts_events or period > LONGEST_PERIOD:
        raise InputError(
            f"Rt needs counts of new cases by day or by week, and {series.name} is not read as those.",
            "Choose another column with --column, or say what this one holds with --kind.",
        )
    if taken := _NAMES & {series.name, reading.dimension}:
        raise InputError(
            f"the model has a {min(taken)} of its own.",
            "Give the column another title, or name the series as in --set data.series.cases=COLUMN.",
        )
    days = DAYS_OF_DAILY_DATA if period < 7 else DAYS_OF_WEEKLY_DATA
    days = days_of_present_schedule(total, days) if period == 1 else days
    fitted = total.take(total.starts >= end - days)
    first = timeline.moment(fitted.starts[0] + 1)
    first_rates = (fitted.values / (fitted.ends - fitted.starts))[: max(14 // period, 2)]
    lead_in = math.ceil(max(times.generation.mean + 4 * times.generation.sd, 4 * times.delay.sd))
    settings = {
        "series": series,
        "dimension": reading.dimension,
        "labels": reading.labels,
        "times": times,
        "before": lead_in + round(times.delay.mean) + period,
        "lead_in": lead_in,
        "after": period + max(round(end - last_row), 0),
        "has_weekdays": period == 1,
        "weekday_sd": round(
            max(float(np.std([*weekday_pattern(timeline, fitted).values()])), 0.3), 1
        ),
        "has_reports": bool({"as_of", "reported_on"} & reading.keys.keys()),
        "log_seed": round(math.log(np.mean(first_rates) / max(len(reading.labels), 1) + 0.5), 1),
        "horizon": 14 if period < 7 else 2 * period,
    }
    choices = [f"The rows from {first} on are fitted (data.from)."]
    return DraftModel("rt.yaml.jinja", settings, choices, data={"from": first})
