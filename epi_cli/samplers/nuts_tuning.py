"""What NUTS chains learn together at the end of each window of warm-up, and when warm-up ends."""

import math

import numpy as np

from epi_cli.samplers.adaptation import (
    MEAN_LOG_STEP,
    groups_to_pool,
    may_end_now,
    new_averaging,
    settled_step,
)
from epi_cli.samplers.coordinates.stack import (
    Coordinates,
    fit_coordinates,
    pooled_window,
)
from epi_cli.samplers.leaps import pool_leaps
from epi_cli.samplers.metric import (
    divergence_under,
    fit_low_rank,
    nearest_normal,
)
from epi_cli.samplers.sampler import ChainState, Settings, Target

MOST_REFUSED = 0.75
"""If a greater share is refused in warm-up, the chains warm up again given the latent variables."""
SETTLED = 0.15
"""Warm-up has settled if a new fit lowers the divergence by under this share of it plus the dimension."""
LAST_TUNING = 0.06
"""The share of warm-up that then tunes the step."""


def _adapt(states: list[ChainState], target: Target) -> bool:
    """Fit one set of coordinates and one metric to the chains' windows, and move the chains to them.

    Return whether they have settled: whether those in use, which never saw these draws, suit them nearly
    as well. That is known only of a dense metric.
    """
    windows = [
        (state.arrays.pop("window"), state.arrays.pop("window_gradients")) for state in states
    ]
    ends = np.array([positions[-1] for positions, _ in windows])
    window, first = pooled_window(windows), states[0].arrays
    if window.moves < 5 or not np.isfinite(window.gradients).all():
        return False
    coordinates = Coordinates.of(first, target.hierarchy)
    if "factor" in first:
        moved = coordinates.into(target.hierarchy, window.positions, window.gradients)
        window = window._replace(relative_factor=first["factor"] / moved[0].std(axis=0)[:, None])
        before = divergence_under(first["factor"], *moved)
    coordinates = fit_coordinates(target, window, coordinates)
    moved = coordinates.into(target.hierarchy, window.positions, window.gradients)
    if "factor" in first:
        after, factor = nearest_normal(*moved, window.guess_for(moved[0]))
        metric = {"factor": np.ascontiguousarray(factor)}
        is_settled = window.is_ample and before - after < SETTLED * (after + len(factor))
    else:
        metric, is_settled = fit_low_rank(coordinates.density(target), *moved), False
    for state, end in zip(states, coordinates.into(target.hierarchy, ends, ends)[0], strict=True):
        state.arrays |= coordinates.arrays() | metric | {"position": end.copy()}
    return is_settled


def _mean_step(states: list[ChainState]) -> float:
    return math.exp(np.mean([state.arrays["averaging"][MEAN_LOG_STEP] for state in states]))


def _end_warm_up(states: list[ChainState], settings: Settings) -> None:
    step_size = _mean_step(states)
    asked, refused = np.sum([state.arrays["refusals"] for state in states], axis=0)
    for state in states:
        arrays = state.arrays
        del arrays["history"], arrays["window"]
        arrays["averaging"] = new_averaging(settled_step(step_size, len(arrays["position"])))
        is_marginal = "is_marginal" in arrays and arrays["is_marginal"][0]
        if is_marginal and asked >= 50 and refused > MOST_REFUSED * asked:
            arrays["is_marginal"][0] = 0
            warm_up_again(state, settings)


def pool_windows(states: list[ChainState], target: Target, settings: Settings) -> None:
    """Tune the waiting chains to their windows. The last window tunes only the step."""
    if states[0].iteration == settings.warmup:
        metrics = [
            state.arrays["factor" if "factor" in state.arrays else "scales"] for state in states
        ]
        is_shared = all(np.array_equal(metric, metrics[0]) for metric in metrics)
        for group in [states] if is_shared else [[state] for state in states]:
            _end_warm_up(group, settings)
        return
    for group in groups_to_pool(states):
        may_end = may_end_now(group, settings)
        if _adapt(group, target) and may_end and not group[0].has_latent_variables:
            for state in group:
                state.iteration = round((1 - LAST_TUNING) * settings.warmup)
        pool_leaps([state.arrays for state in group])
        step_size = _mean_step(group)
        for state in group:
            state.arrays["averaging"] = new_averaging(step_size)


def warm_up_again(state: ChainState, settings: Settings) -> None:
    """Send a chain back to the start of warm-up, from where it is and with all that it has learnt."""
    state.iteration = 0
    state.arrays["refusals"] = np.zeros(2)
    state.arrays["history"] = np.zeros((settings.warmup, len(state.arrays["position"])))
    state.arrays["averaging"] = new_averaging(math.exp(state.arrays["averaging"][MEAN_LOG_STEP]))
