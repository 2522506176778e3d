"""Finding a posterior's modes for `tempering`, and the states from which its chains start."""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.density.density import GRADIENT, Density
from epi_cli.execution import Execution
from epi_cli.optimisers.bfgs import Optimum, maximise
from epi_cli.optimisers.modes import MODE_MARGIN, distinct_modes, local_covariance
from epi_cli.parallel import map_in_order
from epi_cli.rng.streams import Purpose, generator
from epi_cli.samplers.chains import Chain, Mode, run_chains, start_near
from epi_cli.samplers.sampler import ChainState, Settings
from epi_cli.samplers.tempering.ladder import TEMPERING, Broad, first_ladder

LEAST_LOG_SHARE = -7.0
"""A mode counts if, by Laplace's approximation, the log of its mass over the greatest is above this."""
LEAST_KEPT_LOG_SHARE = -15.0
"""Tempering weighs the modes down to this, since that approximation can be far out."""
MOST_MODES = 24
"""With more than so many, others are surely unknown. The chains then temper from the broad reference."""
EXPLORING = Settings(warmup=200, thin=1, target_acceptance=0.7, max_tree_depth=4)
EXPLORING_DRAWS, LADDERS = 60, 4
SCATTERED_STARTS = 12
BROAD_STARTS = 400
"""The ladders end near wide modes. A narrower one is uphill of only a small share of the priors."""
WIDEST = 3.0
"""The broad reference is no wider than this on the unconstrained scale, however vague a prior."""


class Space(NamedTuple):
    """A density, and where its priors lie. The arrays have the shape (dimension,)."""

    density: Density
    centre: Floats
    widths: Floats
    held: Mask
    """The hyperparameters, which stay at the centre while a peak is climbed."""


def weighty_modes(
    space: Space, optima: list[Optimum], least: float = LEAST_LOG_SHARE
) -> list[Mode]:
    """The distinct optima that have some mass, the greatest first. A low peak may be wide."""
    density, ranked = space.density, sorted(optima, key=lambda optimum: -optimum.value)
    peaks = distinct_modes(density, ranked, MODE_MARGIN - least + 2 * density.dimension)
    modes = [
        Mode(peak.position, peak.value, local_covariance(density, peak.position, space.widths))
        for peak in peaks
    ]
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass + least]


def optima_from(space: Space, starts: Floats, jobs: int) -> list[Optimum]:
    """The peak uphill of each start that is possible."""
    density, held = space.density, space.held
    starts = np.where(held, space.centre, starts)
    starts = starts[np.isfinite(density.evaluate(starts)[0])]

    def climb(some: Floats) -> list[Optimum]:
        with density.borrowed_context() as context:
            return [maximise(density, start, context, held=held) for start in some]

    parts = map_in_order(climb, np.array_split(starts, len(starts) // 4 + 1), jobs)
    return [optimum for part in parts for optimum in part]


def scattered_optima(space: Space, execution: Execution) -> list[Optimum]:
    """Peaks from a Latin hypercube over the priors. A fit's own search favours the highest one."""
    rng = generator(execution.seed, Purpose.EXPLORING, LADDERS)
    levels = np.tile(np.linspace(-2, 2, SCATTERED_STARTS)[:, None], len(space.centre))
    starts = space.centre + np.minimum(space.widths, WIDEST) * rng.permuted(levels, axis=0)
    return optima_from(space, starts, execution.jobs)


def tempered_states(
    space: Space, optima: list[Optimum], settings: Settings, count: int, execution: Execution
) -> list[ChainState]:
    """Each chain's first state, once short ladders from the broad reference have sought more modes."""
    density = space.density
    broad = Broad(space.centre, np.minimum(space.widths, WIDEST))
    known = weighty_modes(space, optima, LEAST_KEPT_LOG_SHARE)[:MOST_MODES]
    states = _states(density, known, EXPLORING, broad, execution.seed, Purpose.EXPLORING, LADDERS)
    execution.progress.stage("Looking for modes", LADDERS * (EXPLORING.warmup + EXPLORING_DRAWS))
    chains = [Chain(TEMPERING, EXPLORING, density, state) for state in states]
    draws = run_chains(chains, EXPLORING_DRAWS, execution.jobs, execution.progress).positions
    rungs = [state.arrays["positions"] for state in states]
    rng = generator(execution.seed, Purpose.EXPLORING, LADDERS + 1)
    anywhere = rng.normal(
        space.centre, np.minimum(space.widths, WIDEST), (BROAD_STARTS, len(space.centre))
    )
    starts = np.vstack([*draws[:, ::6], *rungs, anywhere])
    found = optima + optima_from(space, starts, execution.jobs)
    modes = weighty_modes(space, found, LEAST_KEPT_LOG_SHARE)
    reference = broad if len(modes) > MOST_MODES else None
    return _states(
        density, modes[:MOST_MODES], settings, reference, execution.seed, Purpose.CHAINS, count
    )


def _states(
    density: Density,
    modes: list[Mode],
    settings: Settings,
    broad: Broad | None,
    seed: int,
    purpose: Purpose,
    count: int,
) -> list[ChainState]:
    """The states of some chains, which take turns at the modes to start from."""
    states = []
    for index in range(count):
        rng = generator(seed, purpose, index)
        start = start_near(density, modes[index % len(modes)], rng, GRADIENT)
        states.append(ChainState(first_ladder(start, modes, settings, broad), rng))
    return states
