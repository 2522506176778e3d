"""Random-walk Metropolis, one coordinate at a time.

An iteration sweeps over all coordinates. During warm-up each one's step size follows a
Robbins-Monro recursion towards the target acceptance rate (Andrieu and Thoms 2008).

Where the density has latent variables, each sweep first updates them: Metropolis within Gibbs.
"""

import math
from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats, Matrix, Vector
from epi_cli.compiler.native import kernel
from epi_cli.compiler.pointers import call
from epi_cli.density.density import REFRESH, VALUE, BoundDensity
from epi_cli.samplers.sampler import ChainState, Draws, Sampler, Settings, Target, as_matrix


@kernel
def _iterate(
    density: BoundDensity,
    position: Vector,
    step_sizes: Vector,
    target: float,
    done: int,
    has_latent_variables: bool,
    thin: int,
    rng: np.random.Generator,
    positions: Matrix,
    values: Vector,
    accepted: Matrix,
) -> None:
    """Run `thin` sweeps for each draw, moving `position` (dimension,) in place.

    It fills `positions` (draws, dimension), the log densities `values` (draws,), and each coordinate's
    share of accepted moves, `accepted` (draws, dimension). If the acceptance rate `target` is above 0, it
    tunes `step_sizes` (dimension,), with a gain that shrinks from iteration number `done` on.
    """
    # No gradient is asked for, so the position stands in for its array.
    value = call(density.address, density.context, position, position, VALUE)
    for draw in range(len(positions)):
        for _ in range(thin):
            if has_latent_variables:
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


def _run(state: ChainState, density: BoundDensity, count: int, target: float, thin: int) -> Draws:
    position, step_sizes = state.arrays["position"], state.arrays["step_sizes"]
    positions, accepted = np.zeros((2, count, len(position)))
    values = np.empty(count)
    _iterate(
        density,
        position,
        step_sizes,
        target,
        state.iteration,
        state.has_latent_variables,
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
    """Each step size begins at three times its coordinate's conditional standard deviation."""
    conditional_sd = np.diag(np.linalg.inv(as_matrix(covariance))) ** -0.5
    return {"position": position.copy(), "step_sizes": 3.0 * conditional_sd}


def _warm_up(state: ChainState, target: Target, settings: Settings, count: int) -> None:
    _run(state, target.density, count, target=settings.target_acceptance, thin=1)


def _sample(state: ChainState, target: Target, settings: Settings, count: int) -> Draws:
    return _run(state, target.density, count, target=0.0, thin=settings.thin)


METROPOLIS = Sampler(
    name="metropolis",
    defaults=Settings(warmup=2000, thin=10, target_acceptance=0.35, max_tree_depth=0),
    kernel=_iterate,
    start=_start,
    warm_up=_warm_up,
    sample=_sample,
)
GIBBS = replace(METROPOLIS, name="gibbs")
