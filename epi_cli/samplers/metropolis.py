"""Random-walk Metropolis, one coordinate at a time.

An iteration sweeps over all coordinates. During warm-up each one's step size follows a
Robbins-Monro recursion towards the target acceptance rate (Andrieu and Thoms 2008).

Where the density has hidden variables, each sweep first refreshes them: that is `gibbs`.
"""

import math
from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats, Matrix, Vector
from epi_cli.compiler.native import kernel
from epi_cli.compiler.pointers import call
from epi_cli.likelihoods.density import REFRESH, VALUE
from epi_cli.samplers.sampler import Bound, ChainState, Draws, Sampler, Settings


@kernel
def _iterate(
    density: Bound,
    position: Vector,
    step_sizes: Vector,
    target: float,
    done: int,
    refresh: int,
    thin: int,
    rng: np.random.Generator,
    positions: Matrix,
    values: Vector,
    accepted: Matrix,
) -> None:
    """Fill `positions`, `values` and `accepted`. The steps are tuned if `target` is above 0."""
    value = call(density.address, density.context, position, position, VALUE)
    for draw in range(len(positions)):
        for _ in range(thin):
            if refresh:
                value = call(density.address, density.context, position, position, REFRESH)
            for index in range(len(position)):
                before = position[index]
                position[index] += step_sizes[index] * rng.standard_normal()
                proposed = call(density.address, density.context, position, position, VALUE)
                chance = math.exp(min(0.0, proposed - value))
                if rng.random() < chance:
                    value = proposed
                    accepted[draw, index] += 1.0 / thin
                else:
                    position[index] = before
                if target > 0.0:
                    step_sizes[index] *= math.exp((chance - target) * (done + draw + 1.0) ** -0.6)
                positions[draw, index] = position[index]
        values[draw] = value


def _run(state: ChainState, density: Bound, count: int, target: float, thin: int) -> Draws:
    position, step_sizes = state.arrays["position"], state.arrays["step_sizes"]
    positions, accepted = np.zeros((2, count, len(position)))
    values = np.empty(count)
    _iterate(
        density,
        position,
        step_sizes,
        target,
        state.iteration,
        int("random" in state.arrays),
        thin,
        state.rng,
        positions,
        values,
        accepted,
    )
    state.iteration += count
    return Draws(
        positions, {"lp": values, "acceptance_rate": accepted.mean(1), "accepted": accepted}
    )


def _start(position: Floats, covariance: Floats, _settings: Settings) -> dict[str, Floats]:
    conditional_sd = np.diag(np.linalg.inv(covariance)) ** -0.5
    return {"position": position.copy(), "step_sizes": 3.0 * conditional_sd}


def _warm_up(state: ChainState, density: Bound, settings: Settings, count: int) -> None:
    _run(state, density, count, settings.target_acceptance, 1)


def _sample(state: ChainState, density: Bound, settings: Settings, count: int) -> Draws:
    return _run(state, density, count, 0.0, settings.thin)


METROPOLIS = Sampler(
    "metropolis",
    Settings(warmup=2000, thin=10, target_acceptance=0.35, max_tree_depth=0),
    _start,
    _warm_up,
    _sample,
)
GIBBS = replace(METROPOLIS, name="gibbs")
