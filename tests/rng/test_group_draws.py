"""The draws and functions that the filter makes in vector instructions."""

import numpy as np
import pytest
from oracles import assert_follows
from scipy import special, stats

from epi_cli.arrays import IntVector, Matrix, Vector
from epi_cli.compiler import lane_math
from epi_cli.compiler.groups import GROUP
from epi_cli.compiler.lanes import WIDTH, load, repeated, store
from epi_cli.compiler.native import address_of, kernel
from epi_cli.compiler.pointers import Packed, call
from epi_cli.solvers.groups.counts import draw_binomials, draw_poissons
from epi_cli.solvers.groups.draws import draw_gammas, new_draws
from epi_cli.solvers.groups.levels import fill_levels, normal_quantile
from epi_cli.solvers.groups.quantiles import LEAST_VARIANCE, expanded_quantile, summed_quantile

ROUNDS = 6000


@kernel
def _call(address: int, context: int, count: int) -> float:
    return call(address, context, count, 0)


def drawn(function, **inputs):
    """Draws (cases, many). The cases take turns in the lanes, so that unlike ones share a set."""
    draws, cases = new_draws(), len(next(iter(inputs.values())))
    rng = np.random.default_rng(1)
    draws.random[:] = rng.integers(2**63, size=len(draws.random))
    packed, address, found = Packed(draws), address_of(function), np.empty((ROUNDS, GROUP))
    columns = {name: np.resize(values, GROUP) for name, values in inputs.items()}
    for row in found:
        draws.levels[:GROUP], draws.test_levels[:GROUP] = rng.random((2, GROUP))
        for name, values in columns.items():
            getattr(draws, name)[:GROUP] = values
        _call(address, packed.address, GROUP)
        row[:] = draws.drawn[:GROUP]
    return [found[:, case::cases].ravel() for case in range(cases)]


def assert_counts_follow(counts, law):
    """In 200 cells of equal chance, and in the far tails."""
    levels = np.concatenate([[1e-4, 1e-3], np.linspace(0.005, 0.995, 199), [1 - 1e-3, 1 - 1e-4]])
    is_wide = law.std() > 100  # SciPy's quantiles fail for the largest counts.
    edges = np.unique(np.floor((stats.norm(law.mean(), law.std()) if is_wide else law).ppf(levels)))
    chances = np.diff(law.cdf(edges), prepend=0, append=1)
    assert not np.any(counts % 1)
    assert_follows(np.searchsorted(edges, counts), dict(enumerate(chances)))


@pytest.mark.parametrize(
    "means", [[0.01, 0.24], [0.01, 3], [15.9], [16], [0.5, 5.99, 6, 25, 300], [5e4, 1e12]], ids=str
)
def test_poisson_draws_are_exact(means):
    for mean, counts in zip(means, drawn(draw_poissons, mean=means), strict=True):
        assert_counts_follow(counts, stats.poisson(mean))


@pytest.mark.parametrize(
    "cases",
    [
        [(1, 0.3), (20, 0.5)],
        [(1, 0.24), (2, 0.12), (5000, 4e-5)],
        [(63, 0.5)],
        [(64, 0.5), (24, 0.5), (23, 0.5), (700, 0.99), (500, 0.99)],
        [(20, 0.5), (21, 0.48), (5, 0.1), (300, 0.97), (4000, 0.08)],
        [(100_000, 5e-5), (100_000, 2e-3), (3_000_000, 0.6)],
        [(1e12, 1e-11), (1e12, 0.25)],
    ],
    ids=str,
)
def test_binomial_draws_are_exact(cases):
    sizes, chances = np.transpose(cases)
    found = drawn(draw_binomials, size=sizes, chance=chances)
    for (size, chance), counts in zip(cases, found, strict=True):
        assert_counts_follow(counts, stats.binom(int(size), chance))


def test_binomial_draws_with_no_chance_in_them():
    found = drawn(draw_binomials, size=[0, 500, 500, 0], chance=[0.5, 0, 1, 1])
    assert [set(counts) for counts in found] == [{0}, {0}, {500}, {0}]


@pytest.mark.parametrize(("size", "chance"), [(3, 0.05), (20, 0.3), (20, 0.9), (5000, 0.4)])
def test_a_binomial_count_is_the_quantile_at_its_level(size, chance):
    draws, levels = new_draws(), np.random.default_rng(2).random(GROUP)
    draws.size[:], draws.chance[:], draws.levels[:GROUP] = size, chance, levels
    packed = Packed(draws)
    _call(address_of(draw_binomials), packed.address, GROUP)
    np.testing.assert_array_equal(draws.drawn[:GROUP], stats.binom(size, chance).ppf(levels))


@kernel
def _normal_quantiles(levels: Vector) -> None:
    for at in range(0, len(levels), WIDTH):
        store(levels, at, normal_quantile(load(levels, at)))


def test_normal_quantiles_agree_with_scipy_to_the_last_level():
    tails = np.geomspace(2.0**-53, 0.5, 4000)
    levels = np.concatenate([tails, 1 - tails, np.linspace(0.001, 0.999, 4000)])
    _normal_quantiles(found := levels.copy())
    np.testing.assert_allclose(found, special.ndtri(levels), rtol=0, atol=1e-11)


@kernel
def _fill_rows(state: IntVector, rows: Matrix) -> None:
    for row in range(len(rows)):
        fill_levels(state, rows[row], rows.shape[1])


def test_a_particles_levels_are_independent_and_a_groups_are_even():
    levels = np.empty((5000, 3, GROUP))
    for seed, rows in zip(np.random.default_rng(1).integers(2**63, size=5000), levels, strict=True):
        _fill_rows(np.array([seed, 0, 3 * GROUP]), rows)
    cells = (4 * levels[..., 77]).astype(int) @ [1, 4, 16]
    assert_follows(cells, dict.fromkeys(range(64), 1 / 64))
    by_chance = (12 * GROUP) ** -0.5
    assert levels.mean(axis=2).std(axis=0).max() < 0.25 * by_chance


@kernel
def _expand(z: Vector, mean: float, p: float, out: Vector) -> None:
    per_sd = repeated((mean - mean * p) ** -0.5)
    for at in range(0, len(z), WIDTH):
        quantile, is_doubtful = expanded_quantile(load(z, at), repeated(mean), repeated(p), per_sd)
        store(out, at, quantile)
        store(out, len(z) + at, is_doubtful)


def steps_of(variance, p):
    """A distribution's mean, its counts, and the z at which its quantile steps up from each."""
    size = np.ceil(variance / (p * (1 - p))) if p else None
    law = stats.binom(size, p) if p else stats.poisson(variance)
    reach = 10 * law.std() + 30
    counts = np.arange(max(int(law.mean() - reach), 0), int(law.mean() + reach))
    is_low = counts < law.mean()
    z = np.where(is_low, special.ndtri(law.cdf(counts)), -special.ndtri(law.sf(counts)))
    return law.mean(), counts, z


@pytest.mark.parametrize("p", [0, 1e-4, 0.01, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 0.999])
def test_the_expansion_is_right_wherever_it_is_not_in_doubt(p):
    """On both sides of each step, where an error would show first, and all along."""
    for variance in [*np.geomspace(LEAST_VARIANCE, 300, 150), 1e3, 1e4, 1e5]:
        mean, counts, steps = steps_of(variance, p)
        near = steps[np.abs(steps) < 8.6]
        z = np.concatenate([near - 1e-9, near + 1e-9, np.linspace(-8.6, 8.6, 2000)])
        z = np.resize(z, -(-len(z) // WIDTH) * WIDTH)
        out = np.empty(2 * len(z))
        _expand(z, mean, p, out)
        quantiles, is_sure = out[: len(z)], out[len(z) :] == 0
        assert np.array_equal(quantiles[is_sure], counts[np.searchsorted(steps, z)][is_sure])
        assert is_sure[2 * len(near) :][800:1200].mean() > 0.95


@pytest.mark.parametrize(("variance", "p"), [(0.1, 0), (6, 0), (6, 0.5), (9, 0.98), (400, 0.1)])
def test_summed_quantiles_step_where_they_should(variance, p):
    mean, counts, steps = steps_of(variance, p)
    assert np.sum(np.abs(steps) < 8.6) >= 10
    for count, step in zip(counts, steps, strict=True):
        if abs(step) < 8.6:
            found = [
                summed_quantile(special.ndtr(-abs(z)), z > 0, mean, p)
                for z in step + np.array([-1e-6, 1e-6])
            ]
            assert found == [count, count + 1]


@pytest.mark.parametrize("shapes", [[0.355], [0.05, 0.999, 1, 2.5, 1e8]], ids=str)
def test_gamma_draws_are_exact(shapes):
    for shape, values in zip(shapes, drawn(draw_gammas, mean=shapes), strict=True):
        assert stats.kstest(values, stats.gamma(shape).cdf).pvalue > 1e-5


@kernel
def _functions(x: Vector, y: Vector, out: Vector) -> None:
    for at in range(0, len(x), WIDTH):
        store(out, at, lane_math.exp(load(y, at)))
        store(out, len(x) + at, lane_math.log(load(x, at)))
        store(out, 2 * len(x) + at, lane_math.power(load(x, at), load(y, at)))


@pytest.mark.parametrize("spread", [1e-8, 1, 5, 500])
def test_functions_of_lanes_agree_with_numpy(spread):
    rng = np.random.default_rng(1)
    x, y = np.exp(np.clip(spread * rng.normal(size=800), -740, 709)), spread * rng.normal(size=800)
    x[:40:5] = 0, 0, 0, -2, -2, np.inf, np.nan, 1
    y[:40:5] = 0, 0.7, -1, 3, 0.5, 1, 1, np.nan
    out = np.empty(3 * len(x))
    _functions(x, y, out)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(out[:1600], np.append(np.exp(y), np.log(x)), rtol=1e-15)
        np.testing.assert_allclose(out[1600:], x**y, rtol=1e-12)
