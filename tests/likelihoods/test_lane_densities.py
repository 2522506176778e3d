"""Observed values that are scored several at a time, among others that are not."""

import numpy as np
import pytest
from scipy import stats
from support import inline, posterior, write

COUNTS = [0, 3, 1, 250, 0, 17, 4, 90_000, 2, 8, 41]
DAYS = np.arange(1, len(COUNTS) + 1)
TWINS = {
    "poisson(arrival * t)": lambda mean, _: stats.poisson.logpmf(COUNTS, mean),
    "negbin(arrival * t, size * t)": lambda mean, size: stats.nbinom.logpmf(
        COUNTS, size, size / (size + mean)
    ),
    "robust_negbin(arrival * t, size * t)": lambda mean, size: np.logaddexp(
        np.log(0.98) + stats.nbinom.logpmf(COUNTS, size, size / (size + mean)),
        np.log(0.02)
        + stats.nbinom.logpmf(COUNTS, 1 / (1 / size + 0.5), 1 / (1 + mean / size + mean / 2)),
    ),
    "lognormal(log(arrival * t), size * t)": lambda mean, size: stats.lognorm.logpdf(
        np.add(COUNTS, 1), size, scale=mean
    ),
    "normal(arrival * t, size * t)": lambda mean, size: stats.norm.logpdf(COUNTS, mean, size),
}


def target_of(observe, columns):
    rows = [",".join(map(str, row)) for row in zip(DAYS, *columns.values(), strict=True)]
    write("\n".join([",".join(["day", *columns]), *rows]), "counts.csv")
    config = {
        "model": inline("X", arrival=(None, "X", "rate")),
        "time": {"end": len(COUNTS)},
        "priors": {"rate": "lognormal(0, 9)", "size": "lognormal(0, 9)"},
        "data": {"path": "counts.csv"},
        "observe": observe,
    }
    return posterior(config)[1]


@pytest.mark.parametrize("rate", [1e-7, 6.0, 3e5])
@pytest.mark.parametrize("size", [0.01, 2.3, 400.0])
def test_series_of_several_families_agree_with_scipy(rate, size):
    written = [*TWINS, "negbin(arrival * t, size * t)"]
    observe = {f"s{index}": own for index, own in enumerate(written)}
    columns = {name: np.add(COUNTS, "lognormal" in own) for name, own in observe.items()}
    target, position = target_of(observe, columns), np.log([rate, size])

    def exact(logs):
        return np.transpose([TWINS[own](*np.outer(np.exp(logs), DAYS)) for own in written])

    # SciPy's negative binomial loses digits where its success probability is near 1.
    np.testing.assert_allclose(target.pointwise(position[None])[0], exact(position), rtol=1e-6)


@pytest.mark.parametrize("written", list(TWINS)[:4])
@pytest.mark.parametrize("size", [0.01, 2.3, 400.0])
def test_the_gradient_agrees_with_differences_of_scipy(written, size):
    counts = np.add(COUNTS, "lognormal" in written)
    target = target_of({"a": written, "b": "normal(size, 1e9)"}, {"a": counts, "b": counts})

    def exact(logs):
        terms = TWINS[written](*np.outer(np.exp(logs), DAYS))
        return terms.sum() + stats.norm.logpdf(logs, scale=9).sum()

    position = np.log([6.0, size])
    slopes = [(exact(position + step) - exact(position - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    assert target.density.evaluate(position)[1][0] == pytest.approx(slopes, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("written", ["poisson({} * size)", "negbin({}, size)"])
def test_a_mean_of_zero_allows_only_a_count_of_zero(written):
    observe = {"count": written.format("arrival * (t > 2)")}
    possible = target_of(observe, {"count": [0, 0, *COUNTS[2:]]})
    assert possible.pointwise(np.zeros((1, 2)))[0, :2, 0].tolist() == [0, 0]
    assert np.isfinite(possible.density.evaluate(np.zeros(2))[0])
    impossible = target_of(observe, {"count": COUNTS})
    assert impossible.density.evaluate(np.zeros(2))[0] == -np.inf
