from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from support import CONFIGS, SIR, SIR_FIT, inline, posterior, refusal

from epi_cli.density.density import GRADIENT, VALUE, WITHOUT_JACOBIAN

HOSPITAL = {
    "model": inline(
        "S E I H R D",
        birth=(None, "S", "2"),
        infection=("S", "E", "beta * (1 + swing * cos(t / 5)) * S * I^alpha / N"),
        onset=("E", "I", "sigma * E"),
        admission=("I", "H", "share * gamma * I"),
        recovery=("I", "R", "(1 - share) * gamma * I"),
        discharge=("H", "R", "H / stay"),
        death=("H", "D", "mu * H"),
    ),
    "population": 1e5,
    "time": {"end": 40},
    "initial": {"E": "2 * I0", "I": "I0", "H": 50, "R": 50, "D": 50},
    "parameters": {
        "beta": {"shape": "linear", "at": [0, 12.3, 30], "values": [0.6, 0.4, 0.3]},
        "mu": {"shape": "steps", "at": [0, 20], "values": ["mu0", "mu0 / 2"]},
        "swing": 0.2,
        "alpha": 0.98,
        "sigma": 0.3,
        "gamma": 0.2,
        "share": 0.2,
        "stay": 8,
        "mu0": 0.05,
        "I0": 200,
        "walk": 0.3,
    },
    "priors": {
        "beta": "random_walk(lognormal(-1, 1), walk)",
        "walk": "halfnormal(0.5)",
        "swing": "uniform(-0.5, 0.5)",
        "alpha": "truncated(normal(1, 0.1), -inf, 1.2)",
        "sigma": "gamma(3, 10)",
        "gamma": "truncated(normal(sigma, 0.2), 0, inf)",
        "share": "beta(2, 8)",
        "stay": "student_t(5, 8, 1)",
        "mu0": "exponential(10)",
        "I0": "lognormal(5, 1)",
    },
    "data": {"simulate": True},
    "seed": 2,
}
OBSERVED = {
    "cases": "negbin(0.5 * onset, 10 * stay)",
    "beds": "normal(H, sqrt(H))",
    "deaths": "poisson(cumsum(death))",
    "positive": "binomial(500, logistic(I / N - beta))",
}
NOISY = {"method": "euler_maruyama", "dt": 1, "noise_precision": "4 * share"}


def at_truth(plan, target):
    values = [plan.data.truth.values[name] for name in plan.model.estimated_names]
    return target.transform.unconstrain(np.array(values))


@pytest.mark.parametrize(
    "config",
    [
        CONFIGS / "synthetic_ode_tau200.yaml",
        CONFIGS / "synthetic_diffusion_nu2.yaml",
        HOSPITAL | {"observe": OBSERVED},
        HOSPITAL
        | {"observe": OBSERVED, "solver": {"method": "euler"}, "time": {"end": 42, "step": 7}},
        HOSPITAL | {"solver": NOISY},
    ],
    ids=["sir-ode", "sir-diffusion", "hospital-rk4", "hospital-euler-weekly", "hospital-diffusion"],
)
@pytest.mark.parametrize("flags", [GRADIENT, GRADIENT | WITHOUT_JACOBIAN])
def test_gradients_match_finite_differences(config, flags):
    plan, target = posterior(config)
    size = target.density.dimension
    position = at_truth(plan, target) + 0.02 * np.random.default_rng(0).normal(size=size)
    (value,), (gradient,) = target.density.evaluate(position, flags)
    above, below = (
        target.density.evaluate(position + sign * 1e-6 * np.eye(size), flags - GRADIENT)[0]
        for sign in (1, -1)
    )
    assert np.isfinite(value)
    np.testing.assert_allclose(gradient, (above - below) / 2e-6, rtol=1e-5, atol=1e-4)


def sir_solution(beta, end):
    def drift(_, x):
        return [-beta * x[0] * x[1] / 1000, beta * x[0] * x[1] / 1000 - 0.2 * x[1]]

    return solve_ivp(drift, (0, end), [990, 10], rtol=1e-11, atol=1e-11, dense_output=True).sol


def log_likelihood(config, *values):
    _, target = posterior(config)
    return target.pointwise(target.transform.unconstrain(np.array([values])))[0, :, 0]


@pytest.mark.parametrize(
    ("rows", "length"),
    [("1,3\n2,\n3,NA\n4,6\n5,5\n9,12\n", 1), ("21,150\n28,170\n42,60\n49,20\n", 7)],
    ids=["daily with gaps", "weekly from long after the start"],
)
def test_counts_cover_one_reporting_interval_and_gaps_are_skipped(rows, length):
    Path("cases.csv").write_text("day,cases\n" + rows)
    table = np.genfromtxt("cases.csv", delimiter=",", skip_header=1)
    days, cases = table[~np.isnan(table[:, 1])].T  # A row without a value has no term.
    susceptible = sir_solution(0.45, 60)
    expected = stats.poisson.logpmf(cases, susceptible(days - length)[0] - susceptible(days)[0])
    np.testing.assert_allclose(log_likelihood(SIR_FIT, 0.45), expected, rtol=1e-5)


def test_the_posterior_is_the_likelihood_times_the_priors_and_the_jacobian():
    Path("cases.csv").write_text("day,cases\n1,3\n2,5\n")
    _, target = posterior(SIR_FIT)
    prior = stats.norm(-1, 1).logpdf(np.log(0.45))
    value = target.density.evaluate(np.log([0.45]), VALUE)[0][0]
    assert value == pytest.approx(prior + log_likelihood(SIR_FIT, 0.45).sum())


DIFFUSION = SIR | {
    "priors": {"beta": "lognormal(-1, 1)"},
    "solver": {"method": "euler_maruyama", "noise_precision": 3},
    "data": {"path": "states.csv"},
}


def step_density(before, after, dt):
    infection, removal = 0.45 * (1000 - sum(before)) * before[0] / 1000 * dt, 0.2 * before[0] * dt
    mean = np.add(before, [infection - removal, removal])
    covariance = np.array([[infection + removal, -removal], [-removal, removal]]) / 3
    return stats.multivariate_normal(mean, covariance).logpdf(after)


@pytest.mark.parametrize("first", [0, 2])
@pytest.mark.parametrize("columns", ["IR", "SI", "SIR"])
def test_diffusion_is_a_product_of_normal_steps_whichever_compartment_is_left_out(first, columns):
    states = [(14, 3), (20, 9), (23, 18)]
    lines = [f"day,{','.join(columns)}"]
    for row, (infected, removed) in enumerate(states):
        cells = {"S": 1000 - infected - removed, "I": infected, "R": removed}
        lines.append(",".join(map(str, [first + 2 * row, *(cells[name] for name in columns)])))
    Path("states.csv").write_text("\n".join(lines))
    expected = [step_density(a, b, 2) for a, b in zip([(10, 0), *states], states, strict=False)]
    if first == 0:
        expected[0] = np.nan
    np.testing.assert_allclose(log_likelihood(DIFFUSION, 0.45), expected)


def test_diffusion_takes_a_finished_outbreak_as_certain_and_a_revival_as_impossible():
    Path("states.csv").write_text("day,I,R\n0,1,5\n1,0,6\n2,0,6\n3,1,6\n")
    assert log_likelihood(DIFFUSION, 0.45)[2:].tolist() == [0, -np.inf]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (
            "1,9,1\n2,9,2\n4,9,3\n5,9,4",
            "no row between day 2 and day 4.*needs a value in every period",
        ),
        (
            "1,9,1\n2,,2\n3,9,3",
            "I is missing on day 2, at states.csv:3.*needs a value in every period",
        ),
        ("9,9,1\n10,9,2", "9 steps, taken as one"),
        ("1,9,1\n2,900,200", "S is -100 on day 2"),
    ],
)
def test_diffusion_says_what_it_cannot_take(rows, expected):
    Path("states.csv").write_text("day,I,R\n" + rows)
    with pytest.raises(ValueError, match=expected):
        posterior(DIFFUSION)


def test_a_solver_and_a_likelihood_that_do_not_go_together_are_refused_with_those_that_do():
    message = refusal(DIFFUSION | {"fit": {"likelihood": "trajectory"}})
    assert "It goes with rk4, euler, rosenbrock. With euler_maruyama, use diffusion" in message


def test_a_negative_rate_rejects_the_point():
    Path("cases.csv").write_text("day,cases\n5,3\n6,5\n")
    config = SIR_FIT | {
        "parameters": {"beta": "0.4 * (1 + swing * cos(t))", "gamma": 0.2},
        "priors": {"swing": "lognormal(0, 1)"},
    }
    values, _ = posterior(config)[1].density.evaluate(np.log([[0.9], [1.5]]))
    assert np.isfinite(values[0])
    assert values[1] == -np.inf


@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.5])
def test_the_gradient_of_a_power_is_finite_at_an_empty_compartment(alpha):
    Path("cases.csv").write_text("day,cases\n1,3\n2,5\n")
    config = SIR_FIT | {
        "model": inline(
            "S E I", infection=("S", "E", "beta * S * I^alpha / N"), onset=("E", "I", "gamma * E")
        ),
        "initial": {"E": 10},
        "priors": {"alpha": "lognormal(0, 1)", "gamma": "lognormal(0, 1)"},
    }
    density, position = posterior(config)[1].density, np.log([alpha, 0.2])
    _, (gradient,) = density.evaluate(position)
    above, below = (density.evaluate(position + s * 1e-6 * np.eye(2))[0] for s in (1, -1))
    np.testing.assert_allclose(gradient, (above - below) / 2e-6, rtol=1e-5)
