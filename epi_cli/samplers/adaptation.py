"""Warm-up: the step size by dual averaging, and the metric from windows of draws."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from epi_cli.arrays import Floats, Vector
from epi_cli.jit import helper
from epi_cli.samplers.hamiltonian import LONGEST_STEP
from epi_cli.samplers.sampler import ChainState, Settings

# The entries of a dual-averaging state. Hoffman and Gelman call them log e, log e-bar, H-bar, mu and m.
LOG_STEP, MEAN_LOG_STEP, MEAN_SHORTFALL, CENTRE, COUNT = range(5)


WINDOWS = (0.05, 0.1, 0.2, 0.4, 0.8)
"""The shares of warm-up between which each new metric is estimated. The rest tunes the step alone."""
NEEDLESS_STEPS = (0.6, 0.9)
"""Near a normal, a U-turn takes seven steps of any of these lengths. Longer ones only diverge more."""
MANY_DIMENSIONS = 10
"""In fewer, U-turns come at such varied times that a longer step always saves some."""
AGREEING, FAR_APART = 0.35, 3.0
"""Bounds on the sd of the chains' means in any coordinate, over the sd of each one's draws."""
EARLIEST_END = 0.2
"""The share of warm-up that is always done."""


def new_averaging(step_size: float) -> Floats:
    """A dual-averaging state that starts from this step size."""
    log_step = math.log(step_size)
    return np.array([log_step, log_step, 0.0, log_step + math.log(2.0), 0.0])


@helper
def update_averaging(state: Vector, shortfall: float) -> None:
    """One step of dual averaging, given how far acceptance fell short of its target.

    This is algorithm 5 of Hoffman and Gelman (2014). They shrink with gamma = 0.05 towards ten times the
    first step. This starts from a tuned step, and swings less with 0.1 and twice that step.
    """
    state[COUNT] += 1.0
    count = state[COUNT]
    state[MEAN_SHORTFALL] += (shortfall - state[MEAN_SHORTFALL]) / (count + 10.0)
    wanted = state[CENTRE] - math.sqrt(count) / 0.1 * state[MEAN_SHORTFALL]
    state[LOG_STEP] = min(wanted, math.log(LONGEST_STEP))
    state[MEAN_LOG_STEP] += count**-0.75 * (state[LOG_STEP] - state[MEAN_LOG_STEP])


def settled_step(step_size: float, size: int) -> float:
    """The step to sample with in `size` dimensions. One of the `NEEDLESS_STEPS` becomes the least."""
    shortest, longest = NEEDLESS_STEPS
    return shortest if size >= MANY_DIMENSIONS and shortest < step_size < longest else step_size


def windows_between(shares: Sequence[float], warmup: int) -> list[range]:
    """The iterations between these shares of warm-up, leaving out windows of fewer than 10."""
    windows = [
        range(start, end) for start, end in pairwise(round(share * warmup) for share in shares)
    ]
    return [window for window in windows if len(window) >= 10]


def warm_up_in_windows(
    state: ChainState, spans: Sequence[range], count: int, run: Callable[[int], Floats]
) -> Iterator[Floats]:
    """Do `count` iterations through `run`, and yield the positions of each window as it ends."""
    end, history = state.iteration + count, state.arrays["history"]
    windows = {window.stop: window for window in spans}
    while (first := state.iteration) < end:
        stop = min([end, *(stop for stop in windows if stop > first)])
        history[first:stop] = run(stop - first)
        if stop in windows:
            yield history[windows[stop]]


def _apartness(states: list[ChainState]) -> float:
    """The greatest ratio, over coordinates, of the sd of the windows' means to the sd within them."""
    windows = np.array([state.arrays["window"] for state in states])
    between, within = windows.mean(axis=1).var(axis=0), windows.var(axis=1)
    return float(np.sqrt(between / within.mean(axis=0)).max()) if within.all() else math.inf


def may_end_now(states: list[ChainState], settings: Settings) -> bool:
    """Whether warm-up has gone far enough to end early, and the waiting chains' windows agree."""
    is_due = EARLIEST_END * settings.warmup <= states[0].iteration < WINDOWS[-1] * settings.warmup
    return settings.may_end_early and is_due and len(states) > 1 and _apartness(states) < AGREEING


def groups_to_pool(states: list[ChainState]) -> list[list[ChainState]]:
    """All the waiting chains as one group; or each alone, if their windows lie far apart.

    One metric would suit neither of two separate modes, and a chain that is stuck has nothing to teach.
    """
    return [states] if _apartness(states) < FAR_APART else [[state] for state in states]


def estimate_factor(positions: Floats, factor: Floats) -> Floats:
    """A factor of the covariance of `positions` (draws, dimension), for the next metric.

    In the coordinates that the current `factor` whitens, the sample covariance is shrunk towards its own
    diagonal, with the weight of one draw for each dimension.
    """
    count, size = positions.shape
    whitened = np.linalg.solve(factor, (positions - positions.mean(axis=0)).T)
    spread = whitened @ whitened.T
    covariance = (spread + np.diag(np.diag(spread) * size / count + 1e-3)) / (count + size)
    return np.ascontiguousarray(factor @ np.linalg.cholesky(covariance))
