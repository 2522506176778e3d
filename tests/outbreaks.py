"""Made-up epidemics with delays and late reports. They are simulated without any code of epi's."""

import numpy as np
import pandas as pd
from scipy import stats

FIRST_DAY = pd.Timestamp("2025-01-06")
WEEKDAYS = np.array([1.2, 1.1, 1.05, 1.0, 1.0, 0.85, 0.8])
OFFICE_HOURS = np.array([1.0, 1.0, 1.0, 1.0, 1.0, 0.4, 0.2])
LEAD_IN = 40


def gamma_of(mean, sd):
    return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)


def renewal_cases(rt, start, generation=(5, 2.5), delay=(7, 3.5), per_day=8):
    """The expected cases on each day from `LEAD_IN` days in, for `rt`, a function of the day.

    Day d ends at time d + 1. The renewal equation goes in short steps, from `start` infections a day.
    """
    days = rt.days + LEAD_IN
    middles = (np.arange(days * per_day) + 0.5) / per_day
    edges = np.append(0, middles[: 60 * per_day])
    weights, delays = (np.diff(gamma_of(*own).cdf(edges)) for own in (generation, delay))
    infections = np.append(np.full(len(weights), start / per_day), np.zeros(len(middles)))
    for step, time in enumerate(middles - LEAD_IN):
        earlier = infections[step + 1 : step + len(weights)][::-1]
        infections[step + len(weights)] = rt(time) * (earlier @ weights[1:]) / weights[1:].sum()
    cases = np.convolve(infections, delays)[len(weights) : len(infections)]
    return cases.reshape(days, per_day).sum(axis=1)[LEAD_IN:]


class Schedule:
    """A reproduction number in time, by straight lines between points. Time 0 begins the first day."""

    def __init__(self, times, values, days):
        self.times, self.values, self.days = times, values, days

    def __call__(self, time):
        return np.interp(time, self.times, self.values)


def wandering_rt(rng, days):
    """Rt that moves a little each day, and is drawn back to 1."""
    logs = np.zeros(days + 1)
    for day in range(days):
        logs[day + 1] = 0.97 * logs[day] + rng.normal(0, 0.035)
    return Schedule(np.arange(days + 1), np.exp(logs), days)


def noisy(expected, rng, size=60):
    means = expected * WEEKDAYS[np.arange(len(expected)) % 7]
    return rng.negative_binomial(size, size / (size + means))


def late_reports(counts, rng, longest=21):
    """A triangle (days, delays) of new reports. Offices are slow at weekends, and their pace drifts."""
    days = np.arange(len(counts) + longest)
    pace = OFFICE_HOURS[days % 7] * np.exp(np.cumsum(rng.normal(0, 0.015, len(days))))
    waiting, triangle = counts.copy(), np.zeros((len(counts), longest + 1), int)
    for delay in range(longest + 1):
        hazard = min(0.1 + 0.1 * delay, 0.3) * pace[delay : delay + len(counts)]
        triangle[:, delay] = rng.binomial(waiting, 1 - np.exp(-hazard) if delay < longest else 1)
        waiting -= triangle[:, delay]
    return triangle


def dates(days):
    return (FIRST_DAY + pd.to_timedelta(days, "D")).strftime("%Y-%m-%d")


def triangle_table(triangle, last=np.inf):
    """A row for each day and delay that has reports by day `last`."""
    day, delay = np.nonzero(triangle)
    table = pd.DataFrame(
        {"date": dates(day), "reported": dates(day + delay), "cases": triangle[day, delay]}
    )
    return table[day + delay <= last].reset_index(drop=True)


def line_list(table):
    return table.loc[table.index.repeat(table["cases"]), ["date", "reported"]]


def revisions(table):
    """The same reports as revised values. Each day is first published with what it had on that day."""
    days = table["date"].unique()
    firsts = pd.DataFrame({"date": days, "reported": days, "cases": 0})
    sums = pd.concat([firsts, table]).groupby(["date", "reported"])["cases"].sum()
    return sums.groupby("date").cumsum().reset_index().rename(columns={"reported": "as_of"})
