"""Random-walk Metropolis on all coordinates at once, with a covariance learnt in warm-up.

The density at the current point is kept and never worked out again. So it may be an unbiased
estimate, which makes this particle-marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).
"""

import math
from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats, Matrix, Vector
from epi_cli.compiler.native import kernel
from epi_cli.compiler.pointers import call
from epi_cli.density.density import VALUE, BoundDensity
from epi_cli.density.vectors import copy_vector
from epi_cli.samplers.adaptation import (
    WINDOWS,
    estimate_factor,
    groups_to_pool,
    warm_up_in_windows,
    windows_between,
)
from epi_cli.samplers.sampler import ChainState, Draws, Sampler, Settings, Target, as_matrix

# The entries of a chain's `scalars`: the log density where it is, and the log of the proposal's scale.
_VALUE, _LOG_SCALE = range(2)


@kernel
def _iterate(
    density: BoundDensity,
    position: Vector,
    factor: Matrix,
    scalars: Vector,
    target: float,
    thin: int,
    rng: np.random.Generator,
    proposal: Vector,
    positions: Matrix,
    values: Vector,
    accepted: Vector,
) -> None:
    """Make `thin` proposals for each draw: position + scale * factor @ z, with z standard normal.

    `position` and the working space `proposal` are (dimension,), and `factor` is square. It fills
    `positions` (draws, dimension), and by draw the log densities `values` and the share `accepted`.
    If the acceptance rate `target` is above 0, it tunes the scale.
    """
    size = len(position)
    # No gradient is asked for, so the position stands in for its array.
    if not scalars[_VALUE] > -math.inf:
        scalars[_VALUE] = call(density.address, density.context, position, position, VALUE)
    for draw in range(len(positions)):
        for _ in range(thin):
            copy_vector(position, proposal)
            for column in range(size):
                noise = math.exp(scalars[_LOG_SCALE]) * rng.standard_normal()
                for row in range(size):
                    proposal[row] += factor[row, column] * noise
            value = call(density.address, density.context, proposal, proposal, VALUE)
            is_accepted = value - scalars[_VALUE] > -rng.standard_exponential()
            if is_accepted:
                copy_vector(proposal, position)
                scalars[_VALUE] = value
                accepted[draw] += 1.0 / thin
            if target > 0.0:
                # Noise in the density lowers acceptance whatever the step, so the step has a floor.
                scale = scalars[_LOG_SCALE] + 0.02 * (is_accepted - target)
                scalars[_LOG_SCALE] = max(scale, math.log(0.3 / math.sqrt(size)))
        copy_vector(position, positions[draw])
        values[draw] = scalars[_VALUE]


def _run(
    state: ChainState, density: BoundDensity, settings: Settings, count: int, target: float
) -> Draws:
    position = state.arrays["position"]
    positions = np.zeros((count, len(position)))
    values, accepted = np.zeros((2, count))
    _iterate(
        density,
        position,
        state.arrays["factor"],
        state.arrays["scalars"],
        target,
        settings.thin or 2 * len(position) + 2,
        state.rng,
        np.empty_like(position),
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

    for window in warm_up_in_windows(state, windows_between(WINDOWS, settings.warmup), count, run):
        state.arrays["window"] = window
        return


def _pool(states: list[ChainState], _target: Target, _settings: Settings) -> None:
    for group in groups_to_pool(states):
        positions = np.vstack([state.arrays.pop("window") for state in group])
        factor = estimate_factor(positions, group[0].arrays["factor"])
        for state in group:
            state.arrays["factor"] = factor


def _sample(state: ChainState, target: Target, settings: Settings, count: int) -> Draws:
    return _run(state, target.density, settings, count, 0.0)


# A `thin` of 0 stands for two more than twice the dimension. It applies in warm-up too.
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
