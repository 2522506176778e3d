"""How many paths a forecast has, and how many of them it keeps, so that its memory is bounded."""

import numpy as np

from epi_cli.analysis.bands import quantile_capacity
from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.forecasting.forecast import reporting_intervals_of
from epi_cli.inference.plan import FitPlan
from epi_cli.likelihoods.delays.convolution import spacing_for
from epi_cli.spec.dimensions import base_name, by_base_name

MIN_PATHS, MAX_PATHS = 1000, 8000
"""A particle filter gets the fewest, since each path's start costs several runs of it."""

# The most values of each kind over all paths, unless the paths would then be too few.
MAX_STATE_VALUES = 2_000_000
"""Of the state, at one time."""
MAX_FLOW_VALUES = 20_000_000
"""Of the flows that delays follow, over the whole past."""
MAX_SHARE_VALUES = 200_000
"""Of shares, at one time."""
MAX_SERIES_VALUES = 15_000_000
"""Of the fitted series, over the whole forecast."""

MOST_HELD_VALUES = 500_000_000
"""Forecasts whose series would hold more than this, which is 4 GB, are refused."""
BLOCK_VALUES, MOST_IN_BLOCK = 1_000_000, 250


def _series_values(plan: FitPlan, end: float) -> int:
    """About how many values one path of the fitted series has, up to day `end`."""
    days = max(end - plan.window.last, 0)
    return sum(
        int(days / interval.spacing) + 1 for interval in reporting_intervals_of(plan).values()
    )


def path_count(plan: FitPlan, draws: int, end: float | None) -> int:
    """One path for each draw, within bounds. A point estimate still has noise to average over."""
    model = plan.model
    flows = (
        len(model.delayed) * plan.window.last / spacing_for(plan.binding.solver.dt, model.timeline)
    )
    affordable = min(
        MAX_STATE_VALUES / plan.system.path_width,
        MAX_FLOW_VALUES / max(flows, 1),
        MAX_SHARE_VALUES / max(len(model.share_series), 1),
        MAX_PATHS if end is None else MAX_SERIES_VALUES / max(_series_values(plan, end), 1),
        MIN_PATHS if plan.likelihood.is_estimated else MAX_PATHS,
    )
    return max(min(draws, int(affordable)), MIN_PATHS)


def refuse_too_large(plan: FitPlan, end: float, forecasts: int) -> None:
    """Refuse so many forecasts, of scenarios and origins, if the fewest paths of each are too much."""
    values = MIN_PATHS * _series_values(plan, end) * forecasts
    if values > MOST_HELD_VALUES:
        with plan.config.locating():
            raise InputError(
                f"the paths of this forecast would take {8 * values / 1e9:.1f} GB, and the limit is "
                f"{8 * MOST_HELD_VALUES / 1e9:.0f}.",
                "Shorten it, or forecast fewer strata, scenarios or cut-offs at a time.",
                key=("predict", "horizon"),
            )


def block_size(plan: FitPlan, times: Floats) -> int:
    """How many paths are worked on at once."""
    return int(np.clip(BLOCK_VALUES // (len(times) * plan.system.path_width), 8, MOST_IN_BLOCK))


def room_for(plan: FitPlan, times: dict[str, Floats], count: int) -> dict[str, Floats]:
    """An empty array (paths, times) for each variable.

    A series of the data has all `count` paths. The others are only summarised, and in a large forecast
    have as many of the first paths as the quantiles of a simulation would.
    """
    series = by_base_name([*plan.binding.distributions, *plan.binding.dataset.observations])
    cells = sum(len(ends) for name, ends in times.items() if base_name(name) not in series)
    some = quantile_capacity(count, max(cells, 1))
    return {
        name: np.empty((count if base_name(name) in series else some, len(ends)))
        for name, ends in times.items()
    }
