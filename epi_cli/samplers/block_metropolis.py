"""Metropolis-Hastings on all coordinates at once, with a centre and a covariance learnt in warm-up.

A proposal is a step of a random walk, or is *independent*: from a t distribution that is fitted to the
posterior. With a few parameters those cross it in one move. With many, few are accepted, and warm-up
leaves them out.

The density at the current point is kept and never worked out again. So it may be an unbiased
estimate, which makes this particle-marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Matrix, Vector
from epi_cli.compiler.native import kernel
from epi_cli.compiler.pointers import call
from epi_cli.density.density import VALUE, BoundDensity
from epi_cli.density.vectors import copy_vector
from epi_cli.jit import helper
from epi_cli.samplers.adaptation import (
    estimate_factor,
    groups_to_pool,
    may_end_now,
    warm_up_in_windows,
    windows_between,
)
from epi_cli.samplers.sampler import ChainState, Draws, Sampler, Settings, Target, as_matrix

# The entries of a chain's `scalars`: the log density where it is, and the log of the step's scale.
_VALUE, _LOG_SCALE = range(2)
# Those of `independent`: the share of such proposals, and how many this window has tried and accepted.
_SHARE, _TRIED, _ACCEPTED = range(3)
ROUNDS = (0.05, 0.1, 0.2, 0.4, 1.0)
"""The shares of warm-up between which its windows lie."""
DEGREES_OF_FREEDOM = 6
TRIAL_SHARE, MOST_SHARE = 0.1, 0.85
"""The share of independent proposals lies between these in warm-up."""
LEAST_RATE, GOOD_RATE, SETTLED_RATE = 0.05, 0.15, 0.3
"""From these rates of acceptance on, they are kept; they get the greatest share; warm-up may end."""
CROSSINGS_PER_DRAW = 1.5
"""Unless `thin` is given, a draw takes no more proposals than it needs to accept so many of them."""


class _Proposals(NamedTuple):
    centre: Vector
    factor: Matrix
    """A factor of the posterior's covariance."""
    whitener: Matrix
    """Its inverse."""
    independent: Vector
    proposal: Vector
    """Working space."""


@helper
def _log_t(proposals: _Proposals, position: Vector) -> float:
    """The log density of an independent proposal, less a constant."""
    size, squares = len(position), 0.0
    for row in range(size):
        whitened = 0.0
        for column in range(size):
            whitened += proposals.whitener[row, column] * (
                position[column] - proposals.centre[column]
            )
        squares += whitened * whitened
    return -0.5 * (DEGREES_OF_FREEDOM + size) * math.log1p(squares / DEGREES_OF_FREEDOM)


@helper
def _propose(proposals: _Proposals, origin: Vector, scale: float, rng: np.random.Generator) -> None:
    """Set `proposal` to origin + scale * factor @ z, with z standard normal."""
    copy_vector(origin, proposals.proposal)
    for column in range(len(origin)):
        noise = scale * rng.standard_normal()
        for row in range(len(origin)):
            proposals.proposal[row] += proposals.factor[row, column] * noise


@kernel
def _iterate(
    density: BoundDensity,
    position: Vector,
    proposals: _Proposals,
    scalars: Vector,
    target: float,
    thin: int,
    rng: np.random.Generator,
    positions: Matrix,
    values: Vector,
    accepted: Vector,
) -> None:
    """Make `thin` proposals for each draw, moving `position` (dimension,) in place.

    It fills `positions` (draws, dimension), and by draw the log densities `values` and the share
    `accepted`. If the acceptance rate `target` is above 0, it tunes the random walk's scale.
    """
    size, proposal, independent = len(position), proposals.proposal, proposals.independent
    # No gradient is asked for, so the position stands in for its array.
    if not scalars[_VALUE] > -math.inf:
        scalars[_VALUE] = call(density.address, density.context, position, position, VALUE)
    for draw in range(len(positions)):
        for _ in range(thin):
            is_independent, log_ratio = rng.random() < independent[_SHARE], 0.0
            if is_independent:
                chi_squared = 0.0
                for _ in range(DEGREES_OF_FREEDOM // 2):
                    chi_squared += 2.0 * rng.standard_exponential()
                _propose(
                    proposals, proposals.centre, math.sqrt(DEGREES_OF_FREEDOM / chi_squared), rng
                )
                log_ratio = _log_t(proposals, position) - _log_t(proposals, proposal)
            else:
                _propose(proposals, position, math.exp(scalars[_LOG_SCALE]), rng)
            value = call(density.address, density.context, proposal, proposal, VALUE)
            is_accepted = value - scalars[_VALUE] + log_ratio > -rng.standard_exponential()
            if is_accepted:
                copy_vector(proposal, position)
                scalars[_VALUE] = value
                accepted[draw] += 1.0 / thin
            if is_independent:
                independent[_TRIED] += 1.0
                independent[_ACCEPTED] += is_accepted
            elif target > 0.0:
                # Noise in the density lowers acceptance whatever the step, so the step has a floor.
                scale = scalars[_LOG_SCALE] + 0.02 * (is_accepted - target)
                scalars[_LOG_SCALE] = max(scale, math.log(0.3 / math.sqrt(size)))
        copy_vector(position, positions[draw])
        values[draw] = scalars[_VALUE]


def _run(
    state: ChainState, density: BoundDensity, settings: Settings, count: int, target: float
) -> Draws:
    arrays, position = state.arrays, state.arrays["position"]
    positions = np.zeros((count, len(position)))
    values, accepted = np.zeros((2, count))
    proposals = _Proposals(
        centre=arrays.get("centre", position),
        factor=arrays["factor"],
        whitener=np.ascontiguousarray(np.linalg.inv(arrays["factor"])),
        independent=arrays.setdefault("independent", np.zeros(3)),
        proposal=np.empty_like(position),
    )
    enough = CROSSINGS_PER_DRAW / max(arrays.get("crossings", [0.0])[0], 1e-9)
    thin = settings.thin or min(2 * len(position) + 2, math.ceil(enough))
    _iterate(
        density,
        position,
        proposals,
        arrays["scalars"],
        target,
        thin,
        state.rng,
        positions,
        values,
        accepted,
    )
    state.iteration += count
    return Draws(positions, {"lp": values, "acceptance_rate": accepted})


def _start(position: Floats, covariance: Floats, settings: Settings) -> dict[str, Floats]:
    """The scale begins at 2.38 / sqrt(dimension), which is the best for a normal posterior."""
    return {
        "position": position.copy(),
        "factor": np.ascontiguousarray(np.linalg.cholesky(as_matrix(covariance)), np.float64),
        "scalars": np.array([-np.inf, math.log(2.38 / math.sqrt(len(position)))]),
        "history": np.zeros((settings.warmup, len(position))),
    }


def _warm_up(state: ChainState, target: Target, settings: Settings, count: int) -> None:
    def run(iterations: int) -> Floats:
        return _run(
            state, target.density, settings, iterations, settings.target_acceptance
        ).positions

    for window in warm_up_in_windows(state, windows_between(ROUNDS, settings.warmup), count, run):
        state.arrays["window"] = window
        return


def _pool(states: list[ChainState], _target: Target, settings: Settings) -> None:
    """Fit the proposals to the windows, and try independent ones the more, the more were accepted."""
    for group in groups_to_pool(states):
        tried, accepted = np.sum([state.arrays["independent"][_TRIED:] for state in group], axis=0)
        rate = accepted / max(tried, 1)
        is_settled = rate > SETTLED_RATE and may_end_now(group, settings)
        iteration = settings.warmup if is_settled else group[0].iteration
        share = max(MOST_SHARE * min(rate / GOOD_RATE, 1.0), TRIAL_SHARE)
        if iteration == settings.warmup and rate < LEAST_RATE:
            share = 0.0
        positions = np.vstack([state.arrays.pop("window") for state in group])
        fitted = {
            "factor": estimate_factor(positions, group[0].arrays["factor"]),
            "centre": positions.mean(axis=0),
            "crossings": np.array([share * rate]),
        }
        for state in group:
            state.arrays |= fitted | {"independent": np.array([share, 0.0, 0.0])}
            state.iteration = iteration


def _sample(state: ChainState, target: Target, settings: Settings, count: int) -> Draws:
    return _run(state, target.density, settings, count, 0.0)


# A `thin` of 0 stands for two more than twice the dimension, at most. It applies in warm-up too.
BLOCK_METROPOLIS = Sampler(
    name="block_metropolis",
    defaults=Settings(warmup=1000, thin=0, target_acceptance=0.25, max_tree_depth=0),
    kernel=_iterate,
    start=_start,
    warm_up=_warm_up,
    pool=_pool,
    sample=_sample,
)
PMMH = replace(
    BLOCK_METROPOLIS,
    name="pmmh",
    defaults=BLOCK_METROPOLIS.defaults._replace(target_acceptance=0.15),
)
