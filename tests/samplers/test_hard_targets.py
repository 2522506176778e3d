"""NUTS on posteriors that are large, funnelled, curved or cut off, against their exact answers."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats
from support import assert_mean

from epi_cli.arrays import IntPointer, Pointer, Vector
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Packed, unpack
from epi_cli.density.density import Density
from epi_cli.density.hierarchy import Hierarchy
from epi_cli.optimisers.bfgs import maximise
from epi_cli.progress import Progress
from epi_cli.samplers.chains import Chain, advance_chains, run_chains
from epi_cli.samplers.nuts import NUTS
from epi_cli.samplers.sampler import ChainState

TAILS = (0.01, 0.1, 0.5, 0.9, 0.99)
NEIGHBOURS, SHARED = 0.6, 0.5
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


class Record(NamedTuple):
    means: Vector
    sds: Vector


def correlated(context: IntPointer, x: Pointer, gradient: Pointer, flags: int) -> float:
    """x / sds is a standard normal, and then an autoregression to which that adds `SHARED` of itself."""
    sds, total = unpack(context, Record).sds, -0.5 * x[0] ** 2
    gradient[0], before = -x[0], 0.0
    for i in range(1, len(sds)):
        own, variance = x[i] / sds[i] - SHARED * x[0], 1.0 - NEIGHBOURS**2 if i > 1 else 1.0
        pull = (own - NEIGHBOURS * before) / variance
        total -= 0.5 * pull * pull * variance
        gradient[i] = -pull / sds[i]
        gradient[0] += SHARED * pull
        if i > 1:
            gradient[i - 1] += NEIGHBOURS * pull / sds[i - 1]
            gradient[0] -= SHARED * NEIGHBOURS * pull
        before = own
    return total


def funnel(context: IntPointer, x: Pointer, gradient: Pointer, flags: int) -> float:
    """Neal's: v is normal(0, 3), and the others are normal(0, exp(v / 2))."""
    precision, others = math.exp(-x[0]), len(unpack(context, Record).means) - 1
    total, gradient[0] = -(x[0] ** 2) / 18 - others / 2 * x[0], -x[0] / 9 - others / 2
    for i in range(1, others + 1):
        gradient[i] = -x[i] * precision
        gradient[0] += 0.5 * x[i] ** 2 * precision
        total -= 0.5 * x[i] ** 2 * precision
    return total if math.isfinite(total) else -math.inf


def schools(context: IntPointer, x: Pointer, gradient: Pointer, flags: int) -> float:
    """Centred: mu is normal(0, 5), log tau is that of a halfnormal(5), and then come the effects."""
    (effects, errors), variance = unpack(context, Record), math.exp(2 * x[1])
    total = -(x[0] ** 2 + variance) / 50 - 7 * x[1]
    gradient[0], gradient[1] = -x[0] / 25, -variance / 25 - 7
    for i in range(8):
        apart, missed = x[i + 2] - x[0], (effects[i] - x[i + 2]) / errors[i]
        total -= 0.5 * (apart * apart / variance + missed * missed)
        gradient[i + 2] = missed / errors[i] - apart / variance
        gradient[0] += apart / variance
        gradient[1] += apart * apart / variance
    return total if math.isfinite(total) else -math.inf


def saddle(context: IntPointer, x: Pointer, gradient: Pointer, flags: int) -> float:
    """Two standard normals, and a third within 0.1 of their product."""
    off = (x[2] - x[0] * x[1]) / 0.01
    gradient[0], gradient[1], gradient[2] = off * x[1] - x[0], off * x[0] - x[1], -off
    return -0.5 * (x[0] ** 2 + x[1] ** 2 + 0.01 * off * off)


def ridge(context: IntPointer, x: Pointer, gradient: Pointer, flags: int) -> float:
    """The logits of two uniforms on (0, 1), the first of which is the second plus normal(0.4, 0.005)."""
    a, b = 1 / (1 + math.exp(-x[0])), 1 / (1 + math.exp(-x[1]))
    off = (a - b - 0.4) / 0.005**2
    gradient[0], gradient[1] = 1 - 2 * a - off * a * (1 - a), 1 - 2 * b + off * b * (1 - b)
    return math.log(a * (1 - a) * b * (1 - b)) - 0.5 * (0.005 * off) ** 2


def density_of(function, size, means=EFFECTS, sds=ERRORS, **structure):
    return Density(address_of(function), size, lambda: Packed(Record(means, sds)), **structure)


def children_of(first, size, location_slopes, log_scale_slopes):
    """Coordinates from `first` on, whose parents are those before it."""
    count = size - first
    return Hierarchy(
        children=np.arange(first, size),
        groups=np.zeros(count, np.int64),
        parents=np.tile(np.arange(first), (count, 1)),
        location=np.zeros(count),
        location_slopes=np.tile(location_slopes, (count, 1)),
        log_scale=np.zeros(count),
        log_scale_slopes=np.tile(log_scale_slopes, (count, 1)),
    )


def new_chains(density, start, settings=NUTS.defaults, count=4):
    arrays = [NUTS.start(start, np.ones(len(start)), settings) for _ in range(count)]
    states = [ChainState(own, np.random.default_rng(index)) for index, own in enumerate(arrays)]
    return [Chain(NUTS, settings, density, state) for state in states]


def sampled(density, start, count):
    draws = run_chains(new_chains(density, start), count, 2, Progress())
    assert draws.statistics["diverging"].mean() < 0.002
    return draws.positions, draws.statistics["n_steps"].mean()


def assert_standard_normal(whitened, least):
    """Draws (chains, draws, dimension) have a standard normal's means, whole covariance and tails."""
    for i in range(whitened.shape[2]):
        assert_mean(whitened[..., i], 0, least=least)
        for level in TAILS:
            assert_mean(whitened[..., i] < stats.norm.ppf(level), level, least=least)
        for j in range(i + 1):
            assert_mean(whitened[..., i] * whitened[..., j], i == j, 5, least=least)


def correlated_covariance(sds):
    lags = np.abs(np.subtract.outer(*[np.arange(len(sds))] * 2))
    autoregression, loadings = NEIGHBOURS**lags, np.append(1, np.full(len(sds) - 1, SHARED))
    autoregression[0] = autoregression[:, 0] = 0
    return (autoregression + np.outer(loadings, loadings)) * np.outer(sds, sds)


@pytest.mark.slow
def test_a_correlated_normal_of_a_thousand_dimensions():
    sds = np.append(1, np.exp(np.random.default_rng(0).uniform(-3, 3, 999)))
    draws, steps = sampled(density_of(correlated, 1000, sds=sds), np.zeros(1000), 1000)
    whitened = draws @ np.linalg.inv(np.linalg.cholesky(correlated_covariance(sds))).T
    # Half a million products: in units of their errors, from batches of 100 draws, they are t with 39.
    batches = whitened.reshape(40, 100, 1000)
    products = batches.transpose(0, 2, 1) @ batches / 100 - np.eye(1000)
    errors = products.std(axis=0, ddof=1) / 40**0.5
    assert errors.max() < 0.1
    scores = (products.mean(axis=0) / errors)[np.tril_indices(1000)]
    assert scores.std() == pytest.approx(stats.t(39).std(), rel=0.03)
    assert np.abs(scores).max() < stats.t(39).isf(1e-11)
    assert_mean((whitened**2).mean(axis=2), 1, least=400)
    for level in TAILS:
        assert_mean((whitened < stats.norm.ppf(level)).mean(axis=2), level, least=400)
    # The shared factor is the longest axis, which a diagonal metric would cross slowly.
    assert_standard_normal(whitened[..., :1], least=400)
    assert steps < 70


def test_a_long_autoregression_is_whitened_along_its_hessians_axes():
    sds = np.append(1, np.exp(np.random.default_rng(0).uniform(-3, 3, 399)))
    density = density_of(correlated, 400, sds=sds)
    chains = new_chains(density, np.zeros(400), NUTS.defaults._replace(warmup=300), count=2)
    draws = run_chains(chains, 500, 2, Progress())
    whitened = draws.positions @ np.linalg.inv(np.linalg.cholesky(correlated_covariance(sds))).T
    assert_mean((whitened**2).mean(axis=2), 1, least=150)
    assert_standard_normal(whitened[..., :3], least=150)
    assert draws.statistics["n_steps"].mean() < 16


def test_limited_memory_bfgs_finds_the_mode_in_a_thousand_dimensions():
    density = density_of(correlated, 1000, sds=np.ones(1000))
    optimum = maximise(density, np.random.default_rng(0).normal(size=1000), density.new_context())
    assert np.abs(optimum.position).max() < 0.01


@pytest.mark.parametrize("pause", [30, 150])
def test_a_large_chain_saved_and_restored_goes_on_as_if_unbroken(pause):
    density, settings = (
        density_of(correlated, 400, sds=np.ones(400)),
        NUTS.defaults._replace(warmup=200),
    )
    whole, first = (new_chains(density, np.zeros(400), settings, 1)[0] for _ in range(2))
    advance_chains([first], pause, 1, Progress())
    second = Chain(NUTS, settings, density, ChainState.restore(first.state.save()))
    np.testing.assert_array_equal(
        *(run_chains([c], 20, 1, Progress()).positions for c in (whole, second))
    )


@pytest.mark.parametrize("size", [10, 200])
def test_a_funnel(size):
    density = density_of(funnel, size, np.zeros(size), hierarchy=children_of(1, size, [0.0], [0.5]))
    draws, _ = sampled(density, np.resize([0.1, 1, -1], size), 3000)
    whitened = np.dstack([draws[..., 0] / 3, draws[..., 1:10] / np.exp(draws[..., :1] / 2)])
    assert_standard_normal(whitened, least=2000)


def exact_schools(errors):
    """By quadrature over log tau: its grid and chances, and the others' means and second moments."""
    logs = np.linspace(-14, 4, 3600)
    densities, means, moments = [], [], []
    for variance in np.exp(2 * logs):
        prior = 25 + np.diag([0, *[variance] * 8])
        total = prior[1:, 1:] + np.diag(errors**2)
        gain = prior[:, 1:] @ np.linalg.inv(total)
        densities.append(stats.multivariate_normal.logpdf(EFFECTS, cov=total) - variance / 50)
        means.append(gain @ EFFECTS)
        moments.append(prior - gain @ prior[1:] + np.outer(means[-1], means[-1]))
    chances = np.exp(densities + logs - np.max(densities + logs))
    chances /= chances.sum()
    return logs, chances, chances @ np.array(means), np.tensordot(chances, np.array(moments), 1)


@pytest.mark.parametrize("shrink", [1, 100], ids=["as published", "with precise data"])
def test_the_eight_schools_whether_or_not_they_want_centring(shrink):
    hierarchy = children_of(2, 10, [1.0, 0.0], [0.0, 1.0])
    density = density_of(schools, 10, sds=ERRORS / shrink, hierarchy=hierarchy)
    draws, steps = sampled(density, np.array([0, 2, *EFFECTS]), 3000)
    logs, chances, means, moments = exact_schools(ERRORS / shrink)
    for level in TAILS:
        quantile = np.interp(level, np.cumsum(chances) - chances / 2, logs)
        assert_mean(draws[..., 1] < quantile, level, least=2000)
    others = np.delete(draws, 1, axis=2) - means
    covariance = moments - np.outer(means, means)
    for i in range(9):
        assert_mean(others[..., i], 0, least=2000)
        for j in range(i + 1):
            assert_mean(others[..., i] * others[..., j], covariance[i, j], 5, least=2000)
    assert steps < 12


def test_a_curved_ridge_is_straightened():
    draws, steps = sampled(density_of(saddle, 3), np.zeros(3), 3000)
    draws[..., 2] = (draws[..., 2] - draws[..., 0] * draws[..., 1]) / 0.1
    assert_standard_normal(draws, least=2000)
    assert steps < 10


def test_a_ridge_that_ends_at_bounds_is_followed_to_both():
    draws, steps = sampled(density_of(ridge, 2, logits=(0, 1)), np.array([0.85, -0.85]), 5000)
    grid = (np.arange(10_000) + 0.5) / 10_000
    chances = stats.norm.cdf(1, grid + 0.4, 0.005) - stats.norm.cdf(0, grid + 0.4, 0.005)
    second = 1 / (1 + np.exp(-draws[..., 1]))
    for level in (0.002, *TAILS, 0.998):
        quantile = np.interp(level, np.cumsum(chances) / chances.sum(), grid + 0.5e-4)
        assert_mean(second < quantile, level, least=2000)
    assert steps < 10
