"""Non-reversible parallel tempering (Syed et al. 2022), with a ladder that tunes itself.

Each chain has its own ladder, from a *reference* that can be drawn from directly up to the posterior.
`scans.py` has the formulas. The reference is either one broad distribution, from which the ladder can
find modes, or a mixture that is fitted to known modes (Surjanovic et al. 2022), which needs few rungs.

Warm-up goes in rounds of doubling length. After each, the rungs are spaced so that all swaps are refused
equally often, and their number is set to twice the sum of those chances. A fitted reference also takes
its weights, and for each mode that has enough draws its centre and axes, from the round's draws.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.density.density import bound_to
from epi_cli.samplers.adaptation import estimate_factor, warm_up_in_windows, windows_between
from epi_cli.samplers.chains import Mode
from epi_cli.samplers.metric import Walls, metric_of
from epi_cli.samplers.nuts_kernel import STATISTICS, make_workspace
from epi_cli.samplers.sampler import ChainState, Draws, Sampler, Settings, Target, as_matrix
from epi_cli.samplers.tempering.mixture import mixture_arrays, mixture_in
from epi_cli.samplers.tempering.scans import (
    BATCHES,
    DOWN,
    MODE,
    REFUSED,
    TRIED,
    UP,
    Blend,
    Ladder,
    blended_density,
    run_scans,
)

ROUNDS = (0.0, 0.05, 0.1, 0.2, 0.4, 0.8)
"""The shares of warm-up between which the rounds lie. The rest tunes the steps alone."""
FEWEST_RUNGS, MOST_RUNGS = 3, 64
LEAST_POWER = 1e-9
EVEN_SHARE = 0.2
"""This much of a fitted reference's weight is shared equally, so that light modes are tried too."""
DRAWS_PER_DIMENSION = 10
"""A mode's centre and axes are fitted afresh if a round has so many draws of it."""


class Broad(NamedTuple):
    """A reference as wide as the priors. Both arrays have the shape (dimension,)."""

    centre: Floats
    widths: Floats


def first_ladder(
    position: Floats, modes: Sequence[Mode], settings: Settings, broad: Broad | None = None
) -> dict[str, Floats]:
    """A chain's arrays, with every rung at one position. Without `broad`, the modes are the reference."""
    axes = np.array([np.linalg.cholesky(as_matrix(mode.covariance)) for mode in modes])
    masses = np.array([mode.log_mass for mode in modes])
    weights, centres = _evened(np.exp(masses - masses.max())), np.array([m.position for m in modes])
    powers, precisions, arrays = np.linspace(0, 1, 5), np.ones_like(centres), {}
    if broad:
        whitened = axes / broad.widths[:, None]
        precisions, turns = np.linalg.eigh(whitened.transpose(0, 2, 1) @ whitened)
        precisions, axes = np.maximum(precisions, LEAST_POWER**2), axes @ turns
        least = np.clip(precisions.min(), LEAST_POWER, 0.01)
        powers = np.append(0, np.geomspace(least, 1, 16))
        arrays = mixture_arrays(
            "broad", np.ones(1), broad.centre[None], np.diag(broad.widths)[None]
        )
    steps = np.full((len(powers), len(modes)), math.log(0.5 * len(position) ** -0.25))
    return {
        **arrays,
        **mixture_arrays("mode", weights, centres, axes),
        **_rungs(powers, np.tile(position, (len(powers), 1)), steps),
        "precisions": precisions,
        "scans": np.zeros(1, np.int64),
        "history": np.zeros((settings.warmup, len(position) + 1)),
    }


def _evened(weights: Floats) -> Floats:
    return np.asarray((1 - EVEN_SHARE) * weights / weights.sum() + EVEN_SHARE / len(weights))


def _rungs(powers: Floats, positions: Floats, log_steps: Floats) -> dict[str, Floats]:
    """The arrays that have an entry for each rung, with nothing counted yet."""
    return {
        "powers": powers,
        "positions": positions,
        "log_steps": log_steps,
        "tunings": np.zeros_like(log_steps),
        "swaps": np.zeros((2, len(powers) - 1)),
        "bridges": np.full((BATCHES, 2, len(powers) - 1), -np.inf),
    }


def _run(state: ChainState, target: Target, settings: Settings, count: int, tune: bool) -> Draws:
    arrays, size = state.arrays, state.arrays["positions"].shape[1]
    reference = "broad" if "broad_weights" in arrays else "mode"
    blend = Blend(target.density, mixture_in(arrays, reference), np.zeros(1), np.zeros(size))
    ladder = Ladder(
        log_ratios=np.zeros(len(arrays["powers"])),
        reference_weights=arrays[f"{reference}_weights"],
        modes=mixture_in(arrays, "mode"),
        **{name: arrays[name] for name in Ladder._fields if name in arrays},
    )
    metric = metric_of({"factor": np.eye(size)}, Walls(np.zeros(0, np.int64), np.zeros((2, 0))))
    positions, statistics = np.empty((count, size)), np.empty((count, MODE + 1))
    run_scans(
        bound_to(blended_density, lambda: blend),
        blend,
        ladder,
        make_workspace(metric, size, settings.max_tree_depth),
        settings.target_acceptance if tune else 0.0,
        1 if tune else settings.thin,
        state.rng,
        np.zeros(MODE),
        positions,
        statistics,
    )
    state.iteration += count
    found = dict(zip((*STATISTICS, "mode"), statistics.T, strict=True))
    del found["energy"]  # After a swap it is another position's.
    return Draws(positions, found)


def refusals(arrays: dict[str, Floats]) -> Floats:
    """(rungs - 1,): the share of swaps that each pair has refused. Their sum is the *barrier*."""
    return np.asarray(arrays["swaps"][REFUSED] / np.maximum(arrays["swaps"][TRIED], 1))


def _space_rungs(arrays: dict[str, Floats]) -> None:
    barrier = np.append(0, np.cumsum(refusals(arrays) + 1e-3))
    count = int(np.clip(math.ceil(2 * barrier[-1]) + 2, FEWEST_RUNGS, MOST_RUNGS))
    marks = np.linspace(0, barrier[-1], count)
    powers = arrays["powers"]
    # Between two rungs, the barrier grows with the log of b; but below the first, with b itself.
    spaced = np.exp(np.interp(marks, barrier[1:], np.log(powers[1:])))
    spaced = np.where(marks < barrier[1], powers[1] * marks / barrier[1], spaced)
    spaced[1:] = np.maximum(spaced[1:], LEAST_POWER * np.arange(1, count))
    spaced[-1] = 1.0
    nearest = np.rint(np.interp(marks, barrier, np.arange(len(powers)))).astype(int).clip(1)
    arrays |= _rungs(spaced, arrays["positions"][nearest], arrays["log_steps"][nearest])


def _fit_modes(arrays: dict[str, Floats], positions: Floats, labels: Floats) -> None:
    counts = np.bincount(labels.astype(int), minlength=len(arrays["mode_weights"]))
    arrays["mode_weights"] = _evened(counts.astype(np.float64))
    for mode in np.flatnonzero(counts >= DRAWS_PER_DIMENSION * (positions.shape[1] + 3)):
        arrays["mode_centres"][mode] = positions[labels == mode].mean(axis=0)
        arrays["mode_axes"][mode] = estimate_factor(
            positions[labels == mode], arrays["mode_axes"][mode]
        )


def _warm_up(state: ChainState, target: Target, settings: Settings, count: int) -> None:
    def run(iterations: int) -> Floats:
        draws = _run(state, target, settings, iterations, tune=True)
        return np.column_stack([draws.positions, draws.statistics["mode"]])

    arrays = state.arrays
    for window in warm_up_in_windows(state, windows_between(ROUNDS, settings.warmup), count, run):
        _space_rungs(arrays)
        if "broad_weights" not in arrays:
            _fit_modes(arrays, window[:, :-1], window[:, -1])
    if state.iteration == settings.warmup:
        del arrays["history"]
        arrays["bridges"][:], arrays["swaps"][:], arrays["scans"][:] = -np.inf, 0, 0


def log_normaliser(states: Sequence[ChainState]) -> tuple[float, float]:
    """The log of the density's integral, and its standard error, by a bridge between each pair of rungs.

    The ratio of two rungs' integrals is that of the means of their `bridges` (Meng and Wong 1996).
    """
    by_chain, by_batch = [], []
    for state in states:
        sums = state.arrays["bridges"][np.isfinite(state.arrays["bridges"]).all(axis=(1, 2))]
        by_batch += list((sums[:, UP] - sums[:, DOWN]).sum(axis=1))
        whole = np.logaddexp.reduce(state.arrays["bridges"], axis=0)
        by_chain.append((whole[UP] - whole[DOWN]).sum())
    error = np.std(by_batch, ddof=1) / math.sqrt(len(by_batch)) if len(by_batch) > 1 else math.nan
    return float(np.mean(by_chain)), float(error)


TEMPERING = Sampler(
    name="tempering",
    defaults=Settings(warmup=1000, thin=1, target_acceptance=0.9, max_tree_depth=10),
    kernel=run_scans,
    start=lambda position, covariance, settings: first_ladder(
        position, [Mode(position, 0.0, covariance)], settings
    ),
    warm_up=_warm_up,
    sample=lambda state, target, settings, count: _run(state, target, settings, count, tune=False),
)
