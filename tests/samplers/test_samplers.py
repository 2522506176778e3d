import math
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats
from support import assert_mean

from epi_cli.arrays import IntPointer, Matrix, Pointer
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Packed, unpack
from epi_cli.density.density import Density
from epi_cli.execution import Execution
from epi_cli.optimisers.bfgs import maximise
from epi_cli.optimisers.modes import Region, distinct_modes, find_optima, local_covariance
from epi_cli.progress import Progress
from epi_cli.samplers.chains import Chain, advance_chains, run_chains
from epi_cli.samplers.metric import diagonal_metric
from epi_cli.samplers.registry import SAMPLERS, settings_for
from epi_cli.samplers.sampler import ChainState
from epi_cli.spec.schema.fit import FitSpec

each_sampler = pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)
SCALES = np.array([0.01, 1.0, 30.0])
COVARIANCE = np.array([[1, 0.8, 0.3], [0.8, 1, 0], [0.3, 0, 1]]) * np.outer(SCALES, SCALES)


class Record(NamedTuple):
    precision: Matrix


def normal(context: IntPointer, x: Pointer, gradient: Pointer, flags: int) -> float:
    precision, total = unpack(context, Record).precision, 0.0
    for i in range(3):
        slope = -(precision[i, 0] * x[0] + precision[i, 1] * x[1] + precision[i, 2] * x[2])
        total += 0.5 * slope * x[i]
        if flags:
            gradient[i] = slope
    return total


def skewed_and_walled(context: IntPointer, x: Pointer, gradient: Pointer, flags: int) -> float:
    """The log of a gamma(2, 1), and a standard normal cut off below -1."""
    if flags:
        gradient[0], gradient[1] = 2.0 - math.exp(x[0]), -x[1]
    return 2.0 * x[0] - math.exp(x[0]) - 0.5 * x[1] ** 2 if x[1] > -1.0 else -math.inf


def tails_and_walls(context: IntPointer, x: Pointer, gradient: Pointer, flags: int) -> float:
    """The logs of five gamma(0.2, 1)."""
    total = 0.0
    for i in range(5):
        total += 0.2 * x[i] - math.exp(x[i])
        gradient[i] = 0.2 - math.exp(x[i])
    return total if total > -math.inf else -math.inf


def two_peaks(context: IntPointer, x: Pointer, gradient: Pointer, flags: int) -> float:
    if flags:
        gradient[0] = -40.0 * x[0] * (x[0] ** 2 - 1.0) + 0.5
    return -10.0 * (x[0] ** 2 - 1.0) ** 2 + 0.5 * x[0]


def density_of(function, size):
    return Density(address_of(function), size, lambda: Packed(Record(np.linalg.inv(COVARIANCE))))


def chains_for(sampler, density, count, warmup, guess=None):
    settings, size = sampler.defaults._replace(warmup=warmup), density.dimension
    guess = np.eye(size) if guess is None else guess
    states = [
        ChainState(sampler.start(np.zeros(size), guess, settings), np.random.default_rng(i))
        for i in range(count)
    ]
    return [Chain(sampler, settings, density, state) for state in states]


@each_sampler
def test_a_correlated_badly_scaled_normal_is_drawn_correctly(sampler):
    chains = chains_for(sampler, density_of(normal, 3), 4, 1000)
    draws = run_chains(chains, 10_000, 2, Progress()).positions
    for i in range(3):
        assert_mean(draws[..., i], 0)
        assert_mean(draws[..., i] > 2 * SCALES[i], stats.norm.sf(2))
        for j in range(i + 1):
            assert_mean(draws[..., i] * draws[..., j], COVARIANCE[i, j])


@each_sampler
def test_a_skewed_target_with_a_wall_is_drawn_correctly(sampler):
    chains = chains_for(sampler, density_of(skewed_and_walled, 2), 4, 500)
    draws = run_chains(chains, 10_000, 2, Progress()).positions
    for values, distribution in (
        (np.exp(draws[..., 0]), stats.gamma(2)),
        (draws[..., 1], stats.truncnorm(-1, 99)),
    ):
        assert_mean(values, distribution.mean())
        for level in (0.05, 0.5, 0.95):
            assert_mean(values < distribution.ppf(level), level)


@each_sampler
def test_warm_up_reaches_the_target_acceptance(sampler):
    chains = chains_for(sampler, density_of(tails_and_walls, 5), 4, 1000)
    draws, target = run_chains(chains, 500, 2, Progress()), sampler.defaults.target_acceptance
    if "independent" in chains[0].state.arrays:  # The target is the random walk's.
        for chain in chains:
            chain.state.arrays["independent"][:], chain.blocks = 0, []
        draws = run_chains(chains, 1000, 2, Progress())
    assert draws.statistics["acceptance_rate"].mean() == pytest.approx(target, abs=0.05)


def iterations_made(chains):
    """How many iterations of warm-up each chain runs, as against skips."""
    made = []
    for chain in chains:
        chain.advance = lambda until, advance=chain.advance: made.append(advance(until)) or made[-1]
    advance_chains(chains, chains[0].settings.warmup, 2, Progress())
    return sum(made) / len(chains)


@pytest.mark.parametrize("name", ["nuts", "block_metropolis"])
def test_chains_share_one_metric_and_end_warm_up_early_unless_its_length_is_given(name):
    density = density_of(normal, 3)
    for given, least, most in (None, 200, 500), (1000, 1000, 1000):
        chains = chains_for(SAMPLERS[name], density, 4, 1000, 2 * np.diag(SCALES**2))
        for chain in chains:
            chain.settings = settings_for(name, FitSpec(warmup=given))
        assert least <= iterations_made(chains) <= most
        assert len({chain.state.arrays["factor"].tobytes() for chain in chains}) == 1
        draws = run_chains(chains, 2000, 2, Progress()).positions
        for i in range(3):
            assert_mean(draws[..., i] ** 2, COVARIANCE[i, i], least=1500)


def narrow_and_wide(context: IntPointer, x: Pointer, gradient: Pointer, flags: int) -> float:
    centre, sd = (-100.0, 0.1) if x[0] < 0.0 else (100.0, 2.0)
    gradient[0] = (centre - x[0]) / sd**2
    return -0.5 * ((x[0] - centre) / sd) ** 2


def test_chains_at_separate_peaks_keep_their_own_metrics():
    nuts = SAMPLERS["nuts"]
    settings, density = settings_for("nuts", FitSpec()), density_of(narrow_and_wide, 1)
    starts = [nuts.start(np.array([x]), np.ones(1), settings) for x in (-100.0, 100.0)]
    chains = [
        Chain(nuts, settings, density, ChainState(own, np.random.default_rng(i)))
        for i, own in enumerate(starts)
    ]
    assert iterations_made(chains) == settings.warmup
    sds = [abs(chain.state.arrays["factor"].item()) for chain in chains]
    assert sds == pytest.approx([0.1, 2], rel=0.1)


def test_on_a_normal_nuts_loses_no_energy_and_turns_within_a_few_steps():
    chains = chains_for(SAMPLERS["nuts"], density_of(normal, 3), 4, 1000)
    statistics = run_chains(chains, 500, 2, Progress()).statistics
    assert statistics["acceptance_rate"].mean() > 0.999
    assert statistics["n_steps"].mean() < 4


@each_sampler
@pytest.mark.parametrize("pause", [37, 80, 100, 150])
def test_chains_saved_and_restored_go_on_as_if_unbroken(sampler, pause):
    density = density_of(normal, 3)
    whole = run_chains(chains_for(sampler, density, 3, 100), 100, 1, Progress()).positions
    first = chains_for(sampler, density, 3, 100)
    advance_chains(first, 30, 2, Progress())
    # One chain gets ahead of the others, or waits for them.
    while first[0].can_advance(pause):
        first[0].advance(pause)
    for stop in (pause, 200):
        first = [
            Chain(sampler, c.settings, density, ChainState.restore(c.saved[0]), c.blocks)
            for c in first
        ]
        advance_chains(first, stop, 2, Progress())
    np.testing.assert_array_equal(run_chains(first, 100, 1, Progress()).positions, whole)


def test_a_short_warm_up_does_not_depend_on_its_blocks():
    nuts, found = SAMPLERS["nuts"], []
    settings = nuts.defaults._replace(warmup=150)
    for size in 1, 150:
        state = ChainState(nuts.start(np.zeros(3), np.ones(3), settings), np.random.default_rng(1))
        state.arrays.pop("factor", None)
        state.arrays |= diagonal_metric(np.ones(3))
        chain = Chain(nuts, settings, density_of(normal, 3), state)
        while state.iteration < settings.warmup:
            chain._block_size = size
            advance_chains([chain], min(state.iteration + size, settings.warmup), 1, Progress())
        found.append(state.arrays["position"])
    np.testing.assert_array_equal(*found)


def test_the_optimiser_finds_the_mode_and_its_curvature():
    density = density_of(normal, 3)
    optimum = maximise(density, np.array([1.0, -2.0, 5.0]), density.new_context())
    assert optimum.has_converged
    np.testing.assert_allclose(optimum.position / SCALES, 0, atol=1e-3)
    covariance = local_covariance(density, optimum.position, np.full(3, np.inf))
    assert covariance[0, 0] == pytest.approx(COVARIANCE[0, 0], rel=0.3)


def test_the_search_backs_away_from_a_wall_and_never_starts_beyond_it():
    region = Region(
        centre=np.array([3.0, -2.0]),
        widths=np.ones(2),
        groups=np.arange(2),
        hint=np.full(2, np.nan),
    )
    optima = find_optima(
        density_of(skewed_and_walled, 2), region, Execution(seed=1, jobs=2, progress=Progress())
    )
    for optimum in optima:
        np.testing.assert_allclose(optimum.position, [np.log(2), 0], atol=1e-3)
    assert len(optima) > 8


def test_both_of_two_similar_peaks_get_chains():
    density = density_of(two_peaks, 1)
    region = Region(
        centre=np.zeros(1), widths=np.ones(1), groups=np.arange(1), hint=np.array([-1.0])
    )
    optima = find_optima(density, region, Execution(seed=1, jobs=1, progress=Progress()))
    peaks = distinct_modes(density, optima)
    np.testing.assert_allclose([peak.position[0] for peak in peaks], [1, -1], atol=0.02)


def test_nuts_takes_few_steps_along_tails_that_end_at_walls_and_reaches_both_ends():
    density = density_of(tails_and_walls, 5)
    draws = run_chains(chains_for(SAMPLERS["nuts"], density, 4, 1000), 10_000, 2, Progress())
    for level in (0.002, 0.05, 0.5, 0.95, 0.998):
        below = draws.positions < stats.loggamma(0.2).ppf(level)
        assert_mean(below.mean(axis=-1), level)
    assert draws.statistics["n_steps"].mean() < 10
    first = draws.positions[0, :50]
    np.testing.assert_allclose(draws.statistics["lp"][0, :50], density.evaluate(first)[0])
