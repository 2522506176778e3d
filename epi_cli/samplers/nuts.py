"""The No-U-Turn sampler (NUTS), with its warm-up.

The chain moves in coordinates of its own (`coordinates/stack.py`), which its state's `position` and
metric refer to. At the end of each window of warm-up, those and then the metric are fitted to it:
see `nuts_tuning.py`.

A density with latent variables gives an approximation to their marginal. Each transition under that is
then accepted or refused by the density itself: see the flag `FOLLOW`. While the windows last none is
refused, since it is the approximation that the metric must suit.
"""

import math
from typing import Any

import numpy as np

from epi_cli.arrays import Floats, Matrix, Vector
from epi_cli.compiler.native import kernel
from epi_cli.compiler.pointers import call
from epi_cli.density.density import FOLLOW, HOLD, REFRESH, BoundDensity, evaluate_at
from epi_cli.density.vectors import copy_vector
from epi_cli.samplers.adaptation import (
    LOG_STEP,
    MEAN_LOG_STEP,
    WINDOWS,
    new_averaging,
    update_averaging,
    warm_up_in_windows,
    windows_between,
)
from epi_cli.samplers.coordinates.contrasts import into_contrasts
from epi_cli.samplers.coordinates.stack import (
    FEWEST_MOVES,
    MOVES_PER_DIMENSION,
    Coordinates,
)
from epi_cli.samplers.hamiltonian import POSITION, update_force
from epi_cli.samplers.leaps import Leaps, first_leaps, leaps_of
from epi_cli.samplers.metric import (
    diagonal_metric,
    first_metric,
    metric_of,
)
from epi_cli.samplers.nuts_kernel import (
    ACCEPTANCE_RATE,
    IS_DIVERGENT,
    LOG_DENSITY,
    STATISTICS,
    Workspace,
    make_workspace,
    transition,
)
from epi_cli.samplers.nuts_tuning import pool_windows
from epi_cli.samplers.sampler import ChainState, Draws, Sampler, Settings, Target

SHORT_STEP, SHORT_SHARE = 0.35, 0.25
"""A leap can land where the step is too long. So this share of trajectories take that part of it."""
EARLY_WINDOWS = (0.0, 0.01, 0.025)
"""A metric that starts as a rough diagonal is also fitted between these shares of warm-up."""
EARLY_TREE_DEPTH = 7
"""Until `WINDOWS` begin, long trajectories would mostly be the price of a poor metric."""


@kernel
def _iterate(
    density: BoundDensity,
    work: Workspace,
    leaps: Leaps,
    position: Vector,
    averaging: Vector,
    target: float,
    thin: int,
    has_latent_variables: bool,
    may_refuse: bool,
    refusals: Vector,
    rng: np.random.Generator,
    positions: Matrix,
    statistics: Matrix,
) -> None:
    """Make `thin` NUTS transitions for each draw, moving `position` (dimension,) in place.

    It fills `positions` (draws, dimension) and `statistics` (draws, 7). Those describe a draw's last
    transition, except that a draw is divergent if any was. If the acceptance rate `target` is above 0, it
    tunes the step size, whose dual-averaging state is `averaging`. `refusals` (2,) counts the moves that
    the density was asked to `FOLLOW`, and those of them that it refused.
    """
    proposal, value = work.current[POSITION], 0.0
    copy_vector(position, proposal)
    if not has_latent_variables:
        value = update_force(density, work.metric, work.current)
    for draw in range(len(positions)):
        diverged = 0.0
        for _ in range(thin):
            start_value = value
            if has_latent_variables:
                value = call(density.address, density.context, position, position, REFRESH)
                if leaps.swap:
                    value = call(leaps.swap, leaps.context, position, value, int(may_refuse))
                if may_refuse:
                    call(density.address, density.context, position, position, HOLD)
                copy_vector(position, proposal)
                if leaps.leap:
                    call(leaps.leap, leaps.context, proposal)
                start_value = update_force(density, work.metric, work.current)
            step_size = math.exp(averaging[LOG_STEP if target > 0.0 else MEAN_LOG_STEP])
            if leaps.leap and target == 0.0 and rng.random() < SHORT_SHARE:
                step_size *= SHORT_STEP
            new_value = transition(density, work, start_value, step_size, rng, statistics[draw])
            is_refused = False
            if has_latent_variables and leaps.leap:
                new_value = call(leaps.leap, leaps.context, proposal)
            if has_latent_variables and may_refuse:
                followed = call(density.address, density.context, proposal, proposal, FOLLOW)
                is_refused = followed == -math.inf
                refusals[0] += 1.0
                refusals[1] += is_refused
            if not is_refused:
                value = new_value
                copy_vector(proposal, position)
            statistics[draw, LOG_DENSITY] = value
            diverged = max(diverged, statistics[draw, IS_DIVERGENT])
            if target > 0.0:
                update_averaging(averaging, target - statistics[draw, ACCEPTANCE_RATE])
        statistics[draw, IS_DIVERGENT] = diverged
        copy_vector(position, positions[draw])


def _run(state: ChainState, target: Target, settings: Settings, count: int, tune: bool) -> Draws:
    arrays, size = state.arrays, len(state.arrays["position"])
    positions, statistics = np.empty((count, size)), np.empty((count, len(STATISTICS)))
    coordinates = Coordinates.of(arrays, target.hierarchy)
    density = coordinates.density(target)
    _iterate(
        density,
        make_workspace(metric_of(arrays, coordinates.walls()), size, settings.max_tree_depth),
        leaps_of(arrays, density, coordinates.warp, tune, state.rng),
        arrays["position"],
        arrays["averaging"],
        settings.target_acceptance if tune else 0.0,
        1 if tune else settings.thin,
        state.has_latent_variables,
        state.iteration >= round(WINDOWS[-1] * settings.warmup),
        arrays.setdefault("refusals", np.zeros(2)),
        state.rng,
        positions,
        statistics,
    )
    state.iteration += count
    found = dict(zip(STATISTICS, statistics.T, strict=True))
    positions, log_jacobians = coordinates.out_of(target.hierarchy, positions)
    return Draws(positions, found | {"lp": found["lp"] - log_jacobians})


def _start(position: Floats, covariance: Floats, settings: Settings) -> dict[str, Floats]:
    return first_metric(covariance) | {
        "position": position.copy(),
        "averaging": new_averaging(0.5 * len(position) ** -0.25),
        "history": np.zeros((settings.warmup, len(position))),
    }


def _choose_metric(arrays: dict[str, Floats], target: Target, settings: Settings) -> None:
    """Give up a dense metric if no window would be ample, since a hierarchy would then stay centred."""
    longest = (WINDOWS[-1] - WINDOWS[-2]) * settings.warmup
    is_short = FEWEST_MOVES <= longest < 1.05 * MOVES_PER_DIMENSION * len(arrays["position"])
    if "factor" in arrays and len(target.hierarchy.children) and is_short:
        precisions = (np.linalg.inv(arrays.pop("factor")) ** 2).sum(axis=0)
        arrays |= diagonal_metric(1 / precisions)


def _take_contrasts(arrays: dict[str, Any], target: Target) -> None:
    """Move a new chain, and its metric if that is dense, to the contrasts that the density asks for.

    Those that are differences may have flat tails, so the chain leaps along them too.
    """
    if not target.contrasts or "contrasts" in arrays:
        return
    contrasts = arrays["contrasts"] = np.array(target.contrasts, np.int64)
    swaps = np.array(target.swaps, np.int64).reshape(-1, 3)
    arrays |= first_leaps(contrasts[contrasts[:, 2] < 0, 0], swaps)
    rows = np.vstack([arrays["position"], *([arrays["factor"].T] if "factor" in arrays else [])])
    rows = into_contrasts(contrasts, rows, rows)[0]
    arrays["position"] = rows[0].copy()
    if "factor" in arrays:
        arrays["factor"] = np.ascontiguousarray(rows[1:].T)


def _warm_up(state: ChainState, target: Target, settings: Settings, count: int) -> None:
    arrays = state.arrays
    if state.iteration == 0:
        _choose_metric(arrays, target, settings)
        _take_contrasts(arrays, target)
    shares = WINDOWS if "factor" in arrays else EARLY_WINDOWS + WINDOWS
    early = settings._replace(max_tree_depth=min(settings.max_tree_depth, EARLY_TREE_DEPTH))

    def run(iterations: int) -> Floats:
        # Where the blocks end depends on the clock, so one may reach past the early iterations.
        left = 0 if "factor" in arrays else round(WINDOWS[0] * settings.warmup) - state.iteration
        first = min(max(left, 0), iterations)
        parts = (early, first), (settings, iterations - first)
        return np.vstack(
            [_run(state, target, part, n, tune=True).positions for part, n in parts if n]
        )

    for window in warm_up_in_windows(state, windows_between(shares, settings.warmup), count, run):
        values, gradients = evaluate_at(*target.density, window)
        gradients[~np.isfinite(values)] = np.nan
        arrays |= {"window": window, "window_gradients": gradients}
        return
    if state.iteration == settings.warmup:
        arrays["window"] = np.zeros(0)  # Only the step is left to pool.


def _sample(state: ChainState, target: Target, settings: Settings, count: int) -> Draws:
    return _run(state, target, settings, count, tune=False)


NUTS = Sampler(
    name="nuts",
    defaults=Settings(warmup=1000, thin=1, target_acceptance=0.9, max_tree_depth=10),
    kernel=_iterate,
    start=_start,
    warm_up=_warm_up,
    pool=pool_windows,
    sample=_sample,
)
