"""Whether a fit's fixed step was short enough for the rates that it found."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epi_cli.analysis.diagnostics.step_error import step_error
from epi_cli.analysis.verdict import MAX_DIVERGENT_SHARE
from epi_cli.arrays import Floats
from epi_cli.density.density import VALUE, Density
from epi_cli.errors import ComputationError
from epi_cli.execution import Execution
from epi_cli.inference.estimate_record import Estimate
from epi_cli.inference.methods import EVALUATE, LEAST_SQUARES
from epi_cli.inference.plan import FitPlan, with_step
from epi_cli.inference.search import posterior_with, search
from epi_cli.optimisers.modes import local_covariance
from epi_cli.paths.steps import fastest_exit
from epi_cli.posterior.posterior import Posterior
from epi_cli.progress import Progress
from epi_cli.rng.streams import Purpose, generator
from epi_cli.samplers.registry import SAMPLERS
from epi_cli.solvers.runge_kutta import RK4
from epi_cli.spec.schema.fit import FitSpec

RECHECKED_DRAWS = 200
MAX_STEP_SHIFT = 0.3
"""How far, in posterior standard deviations, halving the step may move the estimates."""
IDLE_STEP_SHIFT = 0.04
"""How far a longer step may move the estimates, measured at twice the posterior's spread."""
MAX_VALUE_SHIFT = 0.01
"""How far halving the step may move an evaluated log likelihood, or a millionth of it if that is more."""
NUDGE = 0.02
"""How far from a point estimate to look, on the unconstrained scale: about 2% of a rate."""
MAX_RATE_BIAS = 0.03
PROBES = 1000
MAX_BLOCKED_SHARE = 0.003
"""The share of a random walk's moves that the step's instability may block."""


class StepFault(NamedTuple):
    finding: str
    division: int
    """How many times shorter the next step to try should be."""


def step_fault(plan: FitPlan, posterior: Posterior, estimate: Estimate) -> StepFault | None:
    """What is wrong with the step, if it bent the posterior or cut part of it off."""
    if not plan.likelihood.has_step_error:
        return _biased_chain(plan, estimate) if plan.is_step_free else None
    times = np.union1d(0, plan.binding.dataset.times)
    dt = min(plan.binding.solver.dt or np.inf, np.diff(times).max(initial=1e-3))
    if plan.method == EVALUATE:
        return _inexact_value(plan, posterior, dt)
    written = dt / plan.model.timeline.unit_days
    density, rng = posterior.density, generator(0, Purpose.STARTS)
    positions = estimate.draws.positions.reshape(-1, density.dimension)
    if len(positions) > 1:
        blocked = _blocked_share(plan, density, positions, dt, rng)
        # NUTS diverges at even a far corner of the posterior that is cut off.
        is_diverging = np.mean(estimate.draws.statistics.get("diverging", 0)) > MAX_DIVERGENT_SHARE
        if blocked > MAX_BLOCKED_SHARE / (100 if is_diverging else 1):
            return _cut_off(written, 4 if blocked > MAX_BLOCKED_SHARE else 2)
    elif _is_against_the_wall(plan, density, positions[0], dt):
        return _cut_off(written, 4)
    elif plan.method == LEAST_SQUARES:
        complaint = step_error(plan.simulator(times), estimate.values[0])
        return StepFault(complaint, 2) if complaint else None
    else:
        factor = np.linalg.cholesky(local_covariance(density, positions[0], posterior.widths))
        positions = positions + rng.standard_normal((50, len(factor))) @ factor.T
    return _inaccuracy(plan, density, positions[:: max(1, len(positions) // RECHECKED_DRAWS)], dt)


def _biased_chain(plan: FitPlan, estimate: Estimate) -> StepFault | None:
    """Under a filter, random fixed steps bias each rate by about half of the step times that rate."""
    simulator, dt = (
        plan.simulator(np.union1d(0, plan.binding.dataset.times)),
        plan.binding.solver.dt,
    )
    if not (dt and plan.likelihood.is_estimated and simulator.solver.prepare_mean):
        return None
    bias = fastest_exit(simulator, np.median(estimate.pooled, axis=0)[None]) * dt / 2
    if bias <= MAX_RATE_BIAS:
        return None
    text = (
        f"A step of {plan.model.timeline.length(dt)} biases the fitted rates by about {bias:.0%}. "
        f"Shorten `solver.dt`."
    )
    return StepFault(text, 2 ** math.ceil(math.log2(bias / MAX_RATE_BIAS)))


def longer_step(plan: FitPlan, execution: Execution) -> float | None:
    """A step longer than the default, if around the mode it changes next to nothing.

    It is sought only where the steps take most of a fit's time: with dimensions or delays.
    """
    dt, quiet = plan.binding.solver.dt, replace(execution, progress=Progress())
    is_open = (
        plan.is_step_free
        and plan.likelihood.has_step_error
        and dt == RK4.default_step(plan.model.timeline)
    )
    if not (
        dt and is_open and (plan.model.strata or plan.model.delayed) and plan.method in SAMPLERS
    ):
        return None
    coarse = with_step(plan, 4 * dt, quiet.progress)
    posterior = Posterior(coarse.system, coarse.likelihood, coarse.binding)
    try:
        mode = search(coarse, posterior, posterior.density, quiet)[0]
    except ComputationError:
        return None
    factor = np.linalg.cholesky(
        local_covariance(posterior.density, mode.position, posterior.widths)
    )
    offsets = generator(0, Purpose.STARTS).standard_normal((50, len(factor))) @ factor.T
    # A delayed rate's small errors add up in the counts, and rates that hardly differ make up for them.
    # So its step need only pass the check that follows the fit.
    spread, allowed = (1, MAX_STEP_SHIFT) if plan.model.delayed_rates else (2, IDLE_STEP_SHIFT)
    positions = mode.position + spread * offsets
    fine = _density_at_step(plan, dt).evaluate(positions, VALUE)[0]
    is_kept = np.isfinite(fine)
    for step in 4 * dt, 2 * dt:
        change = _density_at_step(plan, step).evaluate(positions[is_kept], VALUE)[0] - fine[is_kept]
        if len(change) > 25 and np.isfinite(change).all() and change.std() < allowed:
            return step
    return None


def _inexact_value(plan: FitPlan, posterior: Posterior, dt: float) -> StepFault | None:
    position = posterior.centre
    coarse = posterior.density.evaluate(position, VALUE)[0][0]
    change = abs(_density_at_step(plan, dt / 2).evaluate(position, VALUE)[0][0] - coarse)
    allowed = max(MAX_VALUE_SHIFT, 1e-6 * abs(coarse)) if plan.is_step_free else 2.0
    return None if change <= allowed else _too_long(plan, dt, change)


def _too_long(plan: FitPlan, dt: float, change: float) -> StepFault:
    return StepFault(
        f"The step is too long for the fitted rates: halving it from "
        f"{plan.model.timeline.length(dt)} changes the log "
        f"likelihood by up to {change:.3g}. Shorten `solver.dt` and fit again.",
        2,
    )


def _cut_off(dt: float, division: int) -> StepFault:
    return StepFault(
        f"The step is too long for rates that the data allow: at a `solver.dt` of {dt:g} the solver "
        f"breaks down there, which keeps the fit from them. Shorten `solver.dt` to {dt / 4:g} or less, "
        "or leave it out.",
        division,
    )


def _is_against_the_wall(plan: FitPlan, density: Density, position: Floats, dt: float) -> bool:
    """Whether a search stopped where a small move breaks the solver, but not at a quarter of the step."""
    nudges = NUDGE * np.eye(density.dimension)
    nearby = position + np.vstack([nudges, -nudges])
    ruled_out = nearby[density.evaluate(nearby, VALUE)[0] == -np.inf]
    if not len(ruled_out):
        return False
    return bool(np.isfinite(_density_at_step(plan, dt / 4).evaluate(ruled_out, VALUE)[0]).any())


def _density_at_step(plan: FitPlan, dt: float) -> Density:
    solver = plan.binding.solver.model_copy(update={"dt": dt})
    return posterior_with(plan, plan.likelihood, solver=solver, fit=FitSpec()).density


def _blocked_share(
    plan: FitPlan, density: Density, draws: Floats, dt: float, rng: np.random.Generator
) -> float:
    """The share of random-walk moves that a quarter of the step would accept, and this one rules out.

    An explicit solver is unstable beyond some rate, where the density is -inf. No draw lies there,
    so only moves away from the draws can show what is missing. A move is a scaled difference of two
    draws, which gives it the posterior's shape.
    """
    here, one, other = draws[rng.integers(len(draws), size=(3, PROBES))]
    there = here + (one - other) * 1.7 / np.sqrt(density.dimension)
    before, after = (density.evaluate(points, VALUE)[0] for points in (here, there))
    is_refused = after < before - 10
    if not is_refused.any():
        return 0.0
    finer = _density_at_step(plan, dt / 4).evaluate(there[is_refused], VALUE)[0]
    chances = np.exp(np.minimum(finer - before[is_refused], 0))
    return float(chances[finer > after[is_refused] + 5].sum() / PROBES)


def _inaccuracy(plan: FitPlan, density: Density, positions: Floats, dt: float) -> StepFault | None:
    """Repeat the likelihood at half the step.

    To first order, the spread over draws of the change in log density is the distance that the
    posterior would move, in its own standard deviations.
    """
    coarse = density.evaluate(positions, VALUE)[0]
    is_kept = np.isfinite(coarse) & (coarse > coarse.max() - 50)
    change = _density_at_step(plan, dt / 2).evaluate(positions[is_kept], VALUE)[0] - coarse[is_kept]
    shift = float(change.std()) if np.isfinite(change).all() else np.inf
    if shift <= MAX_STEP_SHIFT and abs(change.mean()) <= 2:
        return None
    return _too_long(plan, dt, np.abs(change).max())
