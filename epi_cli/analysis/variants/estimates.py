"""A fit's estimates for a variant, from their values in each path."""

from typing import Any

import numpy as np

from epi_cli.arrays import Floats

INTERVAL = {"median": 0.5, "q05": 0.05, "q95": 0.95}


def interval_of(values: Floats) -> dict[str, float]:
    """The median and the 90% interval of those that are numbers. An end that is infinite is NaN."""
    values = values[~np.isnan(values)]
    if not len(values):
        return dict.fromkeys(INTERVAL, np.nan)
    found = np.quantile(values, list(INTERVAL.values()), method="inverted_cdf")
    return dict(zip(INTERVAL, np.where(np.isfinite(found), found, np.nan).tolist(), strict=True))


def takeover_interval(days: Floats, leads_at_start: Floats) -> dict[str, float]:
    """Over all paths. No takeover counts as later than any, unless the variant led at the start."""
    return interval_of(np.where(leads_at_start > 0, -np.inf, np.nan_to_num(days, nan=np.inf)))


def takeover_estimates(days: Floats, leads_at_start: Floats) -> dict[str, Any]:
    return {
        "leads_at_start": bool(leads_at_start.mean() > 0.5),
        "chance_of_takeover": float(np.mean(np.isfinite(days) | (leads_at_start > 0))),
        "takeover_day": takeover_interval(days, leads_at_start),
    }
