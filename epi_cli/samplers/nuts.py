"""The No-U-Turn sampler (NUTS), with its warm-up. Latent variables are updated before each iteration.

The chain moves in warped coordinates (see `warp.py`), which its state's `position` and `factor` refer
to. The draws that it returns are unwarped.
"""

import math

import numpy as np

from epi_cli.arrays import Floats, Matrix, Vector
from epi_cli.compiler.native import kernel
from epi_cli.compiler.pointers import call
from epi_cli.density.density import REFRESH, BoundDensity, evaluate_at
from epi_cli.density.vectors import copy_vector
from epi_cli.samplers.adaptation import (
    LOG_STEP,
    MEAN_LOG_STEP,
    conditional_factor,
    estimate_factor,
    new_averaging,
    update_averaging,
    warm_up_in_windows,
)
from epi_cli.samplers.hamiltonian import POSITION, update_force
from epi_cli.samplers.nuts_kernel import (
    ACCEPTANCE_RATE,
    IS_DIVERGENT,
    STATISTICS,
    Workspace,
    make_workspace,
    transition,
)
from epi_cli.samplers.sampler import ChainState, Draws, Sampler, Settings
from epi_cli.samplers.warp import Warped, fit_warp, into_warp, no_warp, unwarp

MOVES_PER_UNKNOWN = 3
"""A window with fewer moves than this leaves the warp as it is."""


@kernel
def _iterate(
    density: BoundDensity,
    work: Workspace,
    position: Vector,
    averaging: Vector,
    target: float,
    thin: int,
    has_latent_variables: bool,
    rng: np.random.Generator,
    positions: Matrix,
    statistics: Matrix,
) -> None:
    """Make `thin` NUTS transitions for each draw, moving `position` (dimension,) in place.

    It fills `positions` (draws, dimension) and `statistics` (draws, 7). Those describe a draw's last
    transition, except that a draw is divergent if any was. If the acceptance rate `target` is above 0, it
    tunes the step size, whose dual-averaging state is `averaging`.
    """
    copy_vector(position, work.current[POSITION])
    value = update_force(density, work.factor, work.current)
    for draw in range(len(positions)):
        diverged = 0.0
        for _ in range(thin):
            if has_latent_variables:
                call(density.address, density.context, position, position, REFRESH)
                value = update_force(density, work.factor, work.current)
            step_size = math.exp(averaging[LOG_STEP if target > 0.0 else MEAN_LOG_STEP])
            value = transition(density, work, value, step_size, rng, statistics[draw])
            copy_vector(work.current[POSITION], position)
            diverged = max(diverged, statistics[draw, IS_DIVERGENT])
            if target > 0.0:
                update_averaging(averaging, target - statistics[draw, ACCEPTANCE_RATE])
        statistics[draw, IS_DIVERGENT] = diverged
        copy_vector(position, positions[draw])


def _run(
    state: ChainState, density: BoundDensity, settings: Settings, count: int, tune: bool
) -> Draws:
    arrays = state.arrays
    positions = np.empty((count, len(arrays["position"])))
    statistics = np.empty((count, len(STATISTICS)))
    warp = arrays.setdefault("warp", no_warp(len(arrays["position"])))
    warped = Warped(density, warp)
    _iterate(
        warped.bound,
        make_workspace(arrays["factor"], settings.max_tree_depth),
        arrays["position"],
        arrays["averaging"],
        settings.target_acceptance if tune else 0.0,
        1 if tune else settings.thin,
        state.has_latent_variables,
        state.rng,
        positions,
        statistics,
    )
    state.iteration += count
    found = dict(zip(STATISTICS, statistics.T, strict=True))
    positions, log_jacobians = unwarp(warp, positions)
    return Draws(positions, found | {"lp": found["lp"] - log_jacobians})


def _start(position: Floats, covariance: Floats, settings: Settings) -> dict[str, Floats]:
    return {
        "position": position.copy(),
        "factor": np.ascontiguousarray(np.linalg.cholesky(covariance), np.float64),
        "averaging": new_averaging(0.5 * len(position) ** -0.25),
        "history": np.zeros((settings.warmup, len(position))),
    }


def _adapt(arrays: dict[str, Floats], density: BoundDensity, window: Floats) -> None:
    """Fit the warp and then the metric to a window of draws, which ends where the chain is."""
    values, gradients = evaluate_at(*density, window)
    warped, factor = into_warp(arrays["warp"], window, gradients)[0], arrays["factor"]
    has_moved = np.diff(window, axis=0).all(axis=1).sum() >= MOVES_PER_UNKNOWN * len(factor)
    if has_moved and np.isfinite(values).all():
        # The factor in use follows each coordinate's change of scale.
        relative = factor / warped.std(axis=0)[:, None]
        arrays["warp"] = fit_warp(window, gradients, relative * window.std(axis=0)[:, None])
        warped = into_warp(arrays["warp"], window, gradients)[0]
        arrays["position"], factor = warped[-1].copy(), relative * warped.std(axis=0)[:, None]
    arrays["factor"] = estimate_factor(warped, factor)


def _warm_up(state: ChainState, density: BoundDensity, settings: Settings, count: int) -> None:
    def run(iterations: int) -> Floats:
        return _run(state, density, settings, iterations, tune=True).positions

    arrays = state.arrays
    for window in warm_up_in_windows(state, settings.warmup, count, run):
        if state.has_latent_variables:
            arrays["factor"] = conditional_factor(density, arrays["position"], arrays["factor"])
        else:
            _adapt(arrays, density, window)
        arrays["averaging"] = new_averaging(math.exp(arrays["averaging"][MEAN_LOG_STEP]))


def _sample(state: ChainState, density: BoundDensity, settings: Settings, count: int) -> Draws:
    return _run(state, density, settings, count, tune=False)


NUTS = Sampler(
    name="nuts",
    defaults=Settings(warmup=1000, thin=1, target_acceptance=0.9, max_tree_depth=10),
    start=_start,
    warm_up=_warm_up,
    sample=_sample,
)
