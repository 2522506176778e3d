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
from epi_cli.likelihoods.density import VALUE
from epi_cli.samplers.adaptation import estimate_factor, warm_up_in_windows
from epi_cli.samplers.hamiltonian import copy_vector
from epi_cli.samplers.sampler import Bound, ChainState, Draws, Sampler, Settings

_VALUE, _LOG_SCALE = range(2)


@kernel
def _iterate(
    density: Bound,
    position: Vector,
    factor: Matrix,
    scalars: Vector,
    target: float,
    thin: int,
    rng: np.random.Generator,
    proposal: Vector,
    out: Matrix,
) -> None:
    """Each row of `out` gets the position, the log density and the share accepted."""
    size = len(position)
    if not scalars[_VALUE] > -math.inf:
        scalars[_VALUE] = call(density.address, density.context, position, position, VALUE)
    for draw in range(len(out)):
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
                out[draw, size + 1] += 1.0 / thin
            if target > 0.0:
                # Noise in the density lowers acceptance whatever the step, so the step has a floor.
                scale = scalars[_LOG_SCALE] + 0.02 * (is_accepted - target)
                scalars[_LOG_SCALE] = max(scale, math.log(0.3 / math.sqrt(size)))
        copy_vector(position, out[draw, :size])
        out[draw, size] = scalars[_VALUE]


def _run(state: ChainState, density: Bound, settings: Settings, count: int, target: float) -> Draws:
    position, factor, scalars = (state.arrays[name] for name in ("position", "factor", "scalars"))
    out = np.zeros((count, len(position) + 2))
    thin = settings.thin or 2 * len(position) + 2
    _iterate(density, position, factor, scalars, target, thin, state.rng, position.copy(), out)
    state.iteration += count
    return Draws(out[:, :-2], {"lp": out[:, -2], "acceptance_rate": out[:, -1]})


def _start(position: Floats, covariance: Floats, settings: Settings) -> dict[str, Floats]:
    return {
        "position": position.copy(),
        "factor": np.ascontiguousarray(np.linalg.cholesky(covariance), np.float64),
        "scalars": np.array([-np.inf, math.log(2.38 / math.sqrt(len(position)))]),
        "history": np.zeros((settings.warmup, len(position))),
    }


def _warm_up(state: ChainState, density: Bound, settings: Settings, count: int) -> None:
    def run(iterations: int) -> Floats:
        return _run(state, density, settings, iterations, settings.target_acceptance).positions

    for window in warm_up_in_windows(state, settings.warmup, count, run):
        state.arrays["factor"] = estimate_factor(window, state.arrays["factor"])


def _sample(state: ChainState, density: Bound, settings: Settings, count: int) -> Draws:
    return _run(state, density, settings, count, 0.0)


# A `thin` of 0 stands for two more than twice the number of unknowns. It applies in warm-up too.
BLOCK_METROPOLIS = Sampler(
    "block_metropolis",
    Settings(warmup=1000, thin=0, target_acceptance=0.25, max_tree_depth=0),
    _start,
    _warm_up,
    _sample,
)
PMMH = replace(
    BLOCK_METROPOLIS,
    name="pmmh",
    defaults=BLOCK_METROPOLIS.defaults._replace(target_acceptance=0.15),
)
