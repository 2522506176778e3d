"""Gamma noise on rates, and pulses."""

import numpy as np
import pytest
from oracles import assert_follows
from scipy import integrate, stats
from support import SIR, assert_mean, inline, job, paths, posterior, refusal, warnings_of, write

import epi_cli
from epi_cli.errors import InputError
from epi_cli.workflows.simulation.simulate import run_simulation

SIZE, RATE, SIGMA, DAYS = 200, 0.2, 0.8, 4
DEATH = {
    "model": {
        "compartments": ["X", "D"],
        "transitions": {"death": {"from": "X", "to": "D", "per_person": "mu", "noise": "sigma"}},
    },
    "population": SIZE,
    "time": {"end": DAYS, "step": DAYS},
    "parameters": {"mu": RATE, "sigma": SIGMA},
    "solver": {"method": "binomial"},
    "seed": 1,
}


def survivors_moments(sigma):
    """Given the gamma time G that has passed, each survives with the chance exp(-RATE G)."""
    one, two = ((1 + k * RATE * sigma**2) ** (-DAYS / sigma**2) for k in (1, 2))
    return SIZE * one, SIZE * one + SIZE * (SIZE - 1) * two - (SIZE * one) ** 2


def assert_moments(values, mean, variance):
    assert_mean(values, mean)
    assert_mean((values - mean) ** 2, variance)


@pytest.mark.parametrize("step", [4, 1.5, 1, 0.05])
def test_pure_death_has_the_closed_form_moments_at_any_step(step):
    left = paths(DEATH, 20_000, f"solver.dt={step}")["X"][:, -1]
    assert_moments(left, *survivors_moments(SIGMA))


@pytest.mark.parametrize("method", ["poisson", "euler_maruyama"])
def test_noisy_arrivals_are_overdispersed_by_the_closed_form(method):
    model = {
        "compartments": ["X"],
        "transitions": {"arrival": {"to": "X", "rate": 30, "noise": 0.3}},
    }
    config = DEATH | {"model": model, "parameters": {}, "solver": {"method": method, "dt": 0.7}}
    arrived = paths(config, 20_000)["X"][:, -1] - SIZE
    assert_moments(arrived, 30 * DAYS, 30 * DAYS + 30**2 * 0.3**2 * DAYS)


def test_each_stratum_has_noise_of_its_own():
    config = DEATH | {
        "dimensions": {"place": ["a", "b"]},
        "population": "people",
        "parameters": {
            "people": {"by": "place", "values": [SIZE, SIZE]},
            "mu": RATE,
            "sigma": {"by": "place", "values": [0.3, 1.0]},
        },
    }
    found = paths(config, 10_000)
    a, b = (values[:, -1] for name, values in found.items() if name.startswith("X"))
    assert_moments(a, *survivors_moments(0.3))
    assert_moments(b, *survivors_moments(1.0))
    assert_mean((a - a.mean()) * (b - b.mean()), 0)


@pytest.mark.parametrize("step", [4, 0.5])
def test_the_filter_integrates_over_the_noise(step):
    write("day,left\n4,40\n", "left.csv")
    config = DEATH | {
        "data": {"path": "left.csv"},
        "observe": {"left": "binomial(X, 0.5)"},
        "fit": {"likelihood": "particle", "method": "evaluate", "particles": 20_000},
    }
    results = epi_cli.fit(write(config), [f"solver.dt={step}"], plots=False).results
    time = stats.gamma(DAYS / SIGMA**2, scale=SIGMA**2)
    exact = integrate.quad(
        lambda g: time.pdf(g) * stats.binom.pmf(40, SIZE, 0.5 * np.exp(-RATE * g)),
        0,
        30,
        points=[4],
    )[0]
    assert results["log_likelihood_se"] < 0.01
    assert results["log_likelihood"] == pytest.approx(np.log(exact), abs=0.02)


def test_other_solvers_refuse_noise_or_say_that_they_ignore_it():
    for method in "gillespie", "tau_leap":
        assert "cannot draw the noise on the rate of death" in refusal(
            DEATH, f"solver.method={method}"
        )
    assert "ignores the noise" in warnings_of(DEATH, "solver.method=rk4")
    assert "cannot be negative" in refusal(DEATH, "parameters.sigma=-1")
    fit = {"priors": {"mu": "lognormal(0, 1)"}, "data": {"simulate": True}}
    fit |= {"observe": {"left": "normal(X, 1)"}, "fit": {"likelihood": "linear_noise"}}
    assert "cannot allow for the noise" in refusal(DEATH | fit, "solver.method=euler_maruyama")
    with pytest.raises(InputError, match="noise"):
        run_simulation(job(DEATH, "simulate.linear_noise=true"))


PULSES = {
    "model": inline("S V", waning=("V", "S", "0 * V")),
    "population": 40,
    "time": {"end": 10},
    "introductions": [{"at": 2, "from": "S", "to": "V", "share": 0.25, "every": 3}],
    "seed": 1,
}


def test_a_pulse_moves_its_share_each_time():
    expected = 40 * 0.75 ** np.array([0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3])
    np.testing.assert_allclose(paths(PULSES)["S"][0], expected)


@pytest.mark.parametrize("method", ["binomial", "gillespie"])
def test_whole_people_move_by_chance(method):
    left = paths(PULSES, 5000, f"solver.method={method}")["S"][:, -1]
    assert_follows(left, dict(enumerate(stats.binom.pmf(range(41), 40, 0.75**3))))


def test_a_yearly_pulse_keeps_its_date():
    config = PULSES | {"time": {"start": "2019-01-01", "end": "2022-12-31"}}
    config["introductions"] = [{"at": "2019-09-01", "to": "V", "count": 1, "every": "year"}]
    days = np.flatnonzero(np.diff(paths(config)["V"][0])) + 1
    assert (np.datetime64("2019-01-01") + days).astype(str).tolist() == [
        f"{year}-09-01" for year in range(2019, 2023)
    ]


def test_a_share_has_an_exact_gradient_and_a_filter():
    config = SIR | {
        "time": {"end": 20},
        "parameters": SIR["parameters"] | {"cover": 0.2},
        "priors": {"beta": "lognormal(-1, 1)", "cover": "beta(2, 2)"},
        "introductions": [{"at": 4, "from": "S", "to": "R", "share": "cover", "every": "week"}],
        "data": {"simulate": True},
        "observe": {"cases": "poisson(infection + 0.1)"},
    }
    density, position, steps = (
        posterior(config)[1].density,
        np.array([-1.0, -1.2]),
        1e-5 * np.eye(2),
    )
    above, below = (density.evaluate(position + sign * steps)[0] for sign in (1, -1))
    np.testing.assert_allclose(density.evaluate(position)[1][0], (above - below) / 2e-5, rtol=1e-6)

    write("day,seen\n10,8\n", "seen.csv")
    config = PULSES | {"data": {"path": "seen.csv"}, "observe": {"seen": "binomial(S, 0.5)"}}
    config["fit"] = {"likelihood": "particle", "method": "evaluate", "particles": 5000}
    found = epi_cli.fit(write(config), plots=False).results["log_likelihood"]
    assert found == pytest.approx(stats.binom.logpmf(8, 40, 0.5 * 0.75**3), abs=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"share": 80}, "Write 80% as 0.8"),
        ({"count": 3}, "cannot go with `count`"),
        ({"every": 0.001}, "Make it a transition"),
    ],
)
def test_a_pulse_that_cannot_be_made_is_refused(change, message):
    assert message in refusal(PULSES | {"introductions": [PULSES["introductions"][0] | change]})
