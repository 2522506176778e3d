import numpy as np
import pytest
from scipy import stats
from support import assert_mean

from epi_cli.arrays import Vector
from epi_cli.compiler.native import kernel
from epi_cli.errors import InputError
from epi_cli.likelihoods.parts.distributions import (
    Distributions,
    compile_distributions,
    log_probability,
)
from epi_cli.model.distribution import read_distribution
from epi_cli.model.families import FAMILIES
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.parser import parse


def with_outliers(mean, size):
    counts, wide = np.arange(2000), 1 / (1 / size + 1 / 2)
    usual, outlying = (stats.nbinom.pmf(counts, k, k / (k + mean)) for k in (size, wide))
    return stats.rv_discrete(values=(counts, 0.98 * usual + 0.02 * outlying))()


CASES = {
    "normal": ((1.5, 2.0), lambda m, s: stats.norm(m, s)),
    "lognormal": ((0.3, 0.7), lambda m, s: stats.lognorm(s, scale=np.exp(m))),
    "halfnormal": ((2.0,), lambda s: stats.halfnorm(0, s)),
    "student_t": ((5.5, 1.0, 2.0), lambda df, m, s: stats.t(df, m, s)),
    "gamma": ((2.5, 4.0), lambda a, rate: stats.gamma(a, scale=1 / rate)),
    "exponential": ((4.0,), lambda rate: stats.expon(scale=1 / rate)),
    "weibull": ((1.7, 4.0), lambda k, scale: stats.weibull_min(k, scale=scale)),
    "beta": ((2.0, 0.7), lambda a, b: stats.beta(a, b)),
    "uniform": ((-1.0, 3.0), lambda a, b: stats.uniform(a, b - a)),
    "poisson": ((7.3,), lambda m: stats.poisson(m)),
    "negbin": ((7.3, 2.5), lambda m, k: stats.nbinom(k, k / (k + m))),
    "robust_negbin": ((7.3, 25.0), with_outliers),
    "beta_binomial": ((20.0, 1.5, 4.0), lambda n, a, b: stats.betabinom(int(n), a, b)),
    "binomial": ((20.0, 0.3), lambda n, p: stats.binom(int(n), p)),
}


@kernel
def compiled(distributions: Distributions, x: float, arguments: Vector) -> float:
    return log_probability(distributions, 0, x, arguments)


def distribution_of(text):
    return read_distribution(parse(text), lambda tree: tree)


def log_density(distribution, x, arguments):
    distributions = compile_distributions([distribution])
    value = compiled(distributions, float(x), np.array(arguments, dtype=float))
    return value, distributions.gradient[: 1 + len(arguments)].copy()


def scipy_log_density(frozen, x):
    return frozen.logpmf(x) if hasattr(frozen, "pmf") else frozen.logpdf(x)


def assert_gradient(distribution, x, arguments):
    point = np.array([x, *arguments])
    _, gradient = log_density(distribution, x, arguments)
    for index in range(int(distribution.family.is_discrete), len(point)):
        step = 1e-6 * np.eye(len(point))[index]
        above, below = (
            log_density(distribution, p[0], p[1:])[0] for p in (point + step, point - step)
        )
        assert gradient[index] == pytest.approx((above - below) / 2e-6, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_density_and_gradient_match_scipy_and_finite_differences(name):
    arguments, reference = CASES[name]
    distribution, frozen = (
        distribution_of(f"{name}({', '.join(map(str, arguments))})"),
        reference(*arguments),
    )
    for x in frozen.ppf([0.01, 0.3, 0.6, 0.98]):
        assert log_density(distribution, x, arguments)[0] == pytest.approx(
            scipy_log_density(frozen, x)
        )
        assert_gradient(distribution, x, arguments)
    assert log_density(distribution, 0.5, [np.nan] * len(arguments))[0] == -np.inf
    if frozen.support()[0] > -np.inf:
        assert log_density(distribution, frozen.support()[0] - 1, arguments)[0] == -np.inf


@pytest.mark.parametrize("name", FAMILIES)
def test_random_values_follow_the_distribution(name):
    arguments, reference = CASES[name]
    distribution, frozen = (
        distribution_of(f"{name}({', '.join(map(str, arguments))})"),
        reference(*arguments),
    )
    if moments := distribution.moments():
        np.testing.assert_allclose([evaluate(tree) for tree in moments], frozen.stats())
    draws = distribution.draw({}, (20_000,), np.random.default_rng(2))
    for x in frozen.ppf([0.1, 0.5, 0.9]):
        assert_mean(draws <= x, frozen.cdf(x))
    levels = np.array([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6])
    np.testing.assert_allclose(distribution.quantile(levels, {}), frozen.ppf(levels), rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "low", "high", "x"),
    [
        ("normal", 0, np.inf, 1),
        ("normal", -np.inf, 0, -1),
        ("normal", 30, 31, 30.1),
        ("lognormal", 1, 4, 2),
        ("poisson", 1, np.inf, 3),
        ("poisson", 25, np.inf, 26),
        ("negbin", 2, 9, 4),
        ("binomial", 0, 5, 5),
    ],
)
def test_truncation_renormalises_whether_arguments_are_fixed_or_vary(name, low, high, x):
    arguments, reference = CASES[name]
    frozen = reference(*arguments)
    below = low - 1 if hasattr(frozen, "pmf") else low
    expected = scipy_log_density(frozen, x) - np.log(frozen.sf(below) - frozen.sf(high))
    fixed = distribution_of(f"truncated({name}({', '.join(map(str, arguments))}), {low}, {high})")
    varying = distribution_of(
        f"truncated({name}({', '.join('ab'[: len(arguments)])}), {low}, {high})"
    )
    assert log_density(fixed, x, arguments)[0] == pytest.approx(expected)
    assert log_density(varying, x, arguments)[0] == pytest.approx(expected)
    assert_gradient(varying, x, arguments)
    draws = fixed.draw({}, (20_000,), np.random.default_rng(3))
    assert low <= draws.min() <= draws.max() <= high
    share = (frozen.sf(below) - frozen.sf(x)) / (frozen.sf(below) - frozen.sf(high))
    assert_mean(draws <= x, round(share, 12))


@pytest.mark.parametrize("size", [1e6, 1e12, 1e30])
def test_negbin_tends_to_poisson_without_losing_precision(size):
    value, gradient = log_density(distribution_of("negbin(a, b)"), 12, [7.3, size])
    # The first term of the expansion in 1 / size.
    excess = ((12 - 7.3) ** 2 - 12) / (2 * size)
    assert value == pytest.approx(stats.poisson(7.3).logpmf(12) + excess, abs=1e-9)
    assert gradient[2] * size == pytest.approx(-excess, abs=1e-9)


@pytest.mark.parametrize("text", ["poisson(a)", "negbin(a, b)", "binomial(b, a)"])
def test_a_count_of_zero_is_certain_when_the_mean_is_zero(text):
    arguments = [{"a": 0.0, "b": 5.0}[tree.name] for tree in distribution_of(text).arguments]
    value, gradient = log_density(distribution_of(text), 0, arguments)
    assert value == pytest.approx(0)
    assert np.isfinite(gradient).all()
    assert log_density(distribution_of(text), 1, arguments)[0] == -np.inf


@pytest.mark.parametrize("name", ["normal", "lognormal"])
def test_a_rounded_distribution_puts_all_under_one_half_at_zero(name):
    arguments, reference = CASES[name]
    distribution = distribution_of(f"rounded({name}{arguments})")
    chances = np.diff(reference(*arguments).cdf(np.arange(8) + 0.5), prepend=0)
    draws = distribution.draw({}, (20_000,), np.random.default_rng(2))
    for count, chance in enumerate(chances):
        assert log_density(distribution, count, arguments)[0] == pytest.approx(np.log(chance))
        assert_gradient(distribution, count, arguments)
        assert_mean(draws == count, chance)


def test_a_rounded_normal_far_in_its_tail_and_with_no_spread():
    distribution = distribution_of("rounded(normal(0, 1))")
    assert log_density(distribution, 50, (0, 1))[0] == pytest.approx(stats.norm.logsf(49.5))
    assert [log_density(distribution, x, (0, 0))[0] for x in (0, 1)] == [0, -np.inf]


@pytest.mark.parametrize("name", ["gamma", "lognormal", "weibull"])
@pytest.mark.parametrize("sd", [0.05, 2, 5, 7, 45])
def test_a_time_may_be_given_by_its_mean_and_sd(name, sd):
    distribution = distribution_of(f"{name}(sd={sd}, mean=5)")
    frozen = CASES[name][1](*(float(evaluate(tree)) for tree in distribution.arguments))
    assert (frozen.mean(), frozen.std()) == pytest.approx((5, sd), rel=1e-4)
    assert [evaluate(tree) for tree in distribution.moments()] == pytest.approx(
        [5, sd**2], rel=2e-4
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gamma(mean=5, 2)", "takes both mean= and sd="),
        ("gamma(mean=5, mean=2)", "takes both mean= and sd="),
        ("gamma(shape=5, rate=2)", "takes both mean= and sd="),
        ("gamma(mean=5, sd=-2)", "the sd of a gamma must be above 0"),
        ("truncated(lognormal(mean=0, sd=2), 0, 9)", "the mean of a lognormal must be above 0"),
        ("weibull(mean=1, sd=11)", "at most 10 times the mean"),
        ("poisson(mean=5)", "takes no argument by name"),
    ],
)
def test_wrong_arguments_by_name_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        distribution_of(text)
