import numpy as np
import pytest
from oracles import assert_follows
from scipy import stats
from support import assert_mean

from epi_cli.arrays import IntVector, Vector
from epi_cli.compiler.native import kernel
from epi_cli.model.intervals import WINDOW, bounds
from epi_cli.rng.counts import binomial, poisson
from epi_cli.rng.streams import new_stream
from epi_cli.rng.variates import exponential, uniform
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.functions import FUNCTIONS, OPERATORS
from epi_cli.spec.parser import parse
from epi_cli.spec.tree import Call, walk


@kernel
def fill(kind: int, state: IntVector, n: float, p: float, out: Vector) -> None:
    for index in range(len(out)):
        if kind < 2:
            out[index] = exponential(state) if kind else uniform(state)
        else:
            out[index] = poisson(state, n) if kind == 2 else binomial(state, n, p)


def draw(kind, n=0.0, p=0.0, count=1_000_000):
    stream, out = new_stream(), np.empty(count)
    fill(
        ["uniform", "exponential", "poisson", "binomial"].index(kind),
        stream.state,
        float(n),
        p,
        out,
    )
    return out


def test_the_inlined_generator_is_numpys():
    np.testing.assert_array_equal(draw("uniform", count=1000), new_stream().rng.random(1000))


def test_exponential_values_have_the_right_body_and_tail():
    values = draw("exponential", count=4_000_000)
    assert stats.kstest(values, "expon").pvalue > 1e-5
    for x in (0.01, 7, 9):
        assert_mean(values > x, np.exp(-x))


@pytest.mark.parametrize(
    ("kind", "n", "p"),
    [
        *(("poisson", mean, 0.0) for mean in (0.01, 3, 29.9, 30, 700)),
        *(
            ("binomial", n, p)
            for n, p in ((1, 0.3), (59, 0.5), (60, 0.5), (900, 0.93), (1e9, 4e-8))
        ),
    ],
)
def test_counts_follow_their_distribution(kind, n, p):
    distribution = stats.poisson(n) if kind == "poisson" else stats.binom(int(n), p)
    assert_follows(
        draw(kind, n, p), {k: distribution.pmf(k) for k in range(1000) if distribution.pmf(k) > 0}
    )


@pytest.mark.parametrize(("kind", "p"), [("poisson", 1.0), ("binomial", 0.3)])
def test_huge_counts_are_normal(kind, p):
    variance = 1e12 * p * (1 - p if kind == "binomial" else 1)
    assert stats.kstest((draw(kind, 1e12, p) - 1e12 * p) / variance**0.5, "norm").pvalue > 1e-5


def test_interval_bounds_hold_every_value_and_close_in_on_it():
    trees = [
        parse(text)
        for text in (
            "exp(-t) * cos(2 * t) - sin(3 * t) / (t + 1) + tanh(t - 2) * logistic(3 - t)",
            "(t - 3)^2 + (t - 2)^3 + 0.5^t + (t + 1)^(-t) + log(t + 1) * sqrt(t) - abs(2 - t)",
            "1 / (t - 2.5) + min(t, 3 - t) * max(t, 2) + floor(t) + mod(t, 1.5) + mod(9, t + 1)",
            "ifelse(t > 2, -t, t) + (t < 1) + (t <= 3) + (t >= 4) + 0 * ((t == 2) + (t != 2))",
        )
    ]
    assert {n.function for n in walk(*trees) if isinstance(n, Call)} == {*FUNCTIONS, *OPERATORS}
    starts = np.random.default_rng(0).uniform(0, 6, 3000)
    for tree, (low, high) in zip(trees, bounds(trees), strict=True):
        for length in (5, 0.5, 1e-6):
            window = dict(zip(WINDOW, (starts, starts + length), strict=True))
            values = evaluate(tree, {"t": starts + length * np.linspace(0, 1, 50)[:, None]})
            assert np.all(evaluate(low, window) <= values + 1e-9)
            assert np.all(evaluate(high, window) >= values - 1e-9)
        assert np.quantile(evaluate(high, window) - evaluate(low, window), 0.9) < 1e-3
