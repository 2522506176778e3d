"""Reasons not to trust a forecast whose fit went well."""

import numpy as np

from epi_cli.errors import listing
from epi_cli.forecasting.forecast import Forecast, chosen_series, rhythms_of
from epi_cli.inference.plan import FitPlan

MAX_EXCESS = 20
"""A 99% quantile may be this many times the greater of its median and the highest value seen."""
SMALLEST_COUNT = 5


def wild_quantiles(plan: FitPlan, forecast: Forecast) -> list[str]:
    """A sentence for each series of counts whose upper quantiles are beyond reason."""
    sentences, observations = [], plan.binding.dataset.observations
    for series in chosen_series(plan):
        found = []
        for name in plan.model.strata.series_names(series):
            distribution = plan.binding.distributions[name]
            is_count = (
                name in plan.counted or distribution is None or distribution.family.is_discrete
            )
            seen = np.nanmax(observations[name].low, initial=0.0)
            if not (is_count or seen > 0) or not np.isfinite(forecast.values[name]).any():
                continue
            paths = np.nan_to_num(forecast.values[name], nan=0.0, posinf=1e300)
            median, top = np.quantile(paths, [0.5, 0.99], axis=0)
            limit = MAX_EXCESS * np.maximum(median, max(seen, SMALLEST_COUNT if is_count else 0))
            if np.any(top > limit):
                row = int(np.argmax(top / limit))
                found.append((top[row] / limit[row], name, row, top[row], median[row], seen))
        if found:
            _, name, row, top, median, seen = max(found)
            others = [own[1] for own in found if own[1] != name]
            sentences.append(
                f"The upper quantiles of {name} are beyond reason: on "
                f"{forecast.timeline.moment(forecast.times[name][row])} the 99% quantile is {top:,.0f}, "
                f"where the median is {median:,.0f} and the highest value fitted is {seen:,.0f}. "
                + (f"So are those of {listing(others, 4)}. " if others else "")
                + "Let any random_walk revert to a mean, or narrow the prior of its sd."
            )
    return sentences


def stale_data(plan: FitPlan, made_on: float) -> list[str]:
    """For a hub's round: a sentence if some strata's newest values are much older than the deadline."""
    rhythms, lasts = rhythms_of(plan), {}
    for series in chosen_series(plan):
        for name in plan.model.strata.series_names(series):
            own = plan.binding.dataset.observations[name]
            last = own.ends[own.is_present].max(initial=-np.inf)
            if made_on - last > 2 * max(rhythms[name].spacing, 7):
                lasts[name] = last
    if not lasts:
        return []
    moment = plan.model.timeline.moment
    since = f"after {moment(max(lasts.values()))}" if max(lasts.values()) >= 0 else "in the span"
    return [
        f"There is no value of {listing(lasts, 4)} {since}, though the round's deadline is "
        f"{moment(made_on)}. Check that the file is up to date."
    ]
