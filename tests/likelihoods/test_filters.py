"""The particle filter and the linear noise approximation."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp
from small_epidemic import SMALL, exact_forward
from support import CONFIGS, SIR, assert_mean, inline, posterior, require, write

import epi_cli
from epi_cli.density.density import VALUE


def estimates(config, values, count, *overrides):
    target = posterior(config, *overrides)[1]
    return np.nansum(
        target.pointwise(target.transform.unconstrain(np.array([values] * count))), axis=(1, 2)
    )


@pytest.mark.parametrize("method", ["binomial", "poisson"])
def test_the_filters_likelihood_is_unbiased(method):
    Path("counts.csv").write_text("day,ill,new\n2,3,1\n4,6,2\n")
    found = estimates(SMALL | {"solver": {"method": method, "dt": 1}}, [0.7], 20_000)
    assert_mean(np.exp(found), exact_forward(method, 0.7, [(3, 1), (6, 2)]))


@pytest.mark.parametrize("method", ["gillespie", "tau_leap", "binomial"])
def test_any_solver_gives_the_likelihood_of_competing_exits_and_an_inflow(method):
    Path("counts.csv").write_text("day,y\n1,90\n")
    model = inline("X Y Z", a=("X", "Y", "beta * X"), b=("X", "Z", "0.3 * X"), c=(None, "Z", "3"))
    config = SMALL | {
        "model": model,
        "population": 400,
        "initial": {},
        "parameters": {},
        "observe": {"y": "binomial(Y, 0.5)"},
    }
    found = estimates(config | {"solver": {"method": method, "dt": 0.5}}, [0.7], 2000)
    exact = stats.binom.pmf(90, 400, 0.5 * 0.7 * -np.expm1(-1))
    assert np.exp(found).mean() == pytest.approx(exact, rel=0.02)


def test_cases_after_every_particle_has_died_out_are_impossible_and_named(epi):
    Path("counts.csv").write_text("day,ill,new\n1,0,0\n2,0,3\n")
    config = SMALL | {"initial": {}, "solver": {"method": "binomial"}}
    assert posterior(config)[1].density.evaluate([0.0], VALUE)[0][0] == -np.inf
    result = epi("fit", write(config))
    assert (result.exit_code, "cannot produce new on day 2" in result.stderr) == (1, True)


@pytest.mark.slow
def test_the_boarding_school_matches_the_reference():
    require("influenza-school-1978")
    config = CONFIGS / "influenza_school.yaml"
    found = estimates(config, [2, 0.5], 100, "fit.particles=2000")
    assert logsumexp(found) - np.log(100) == pytest.approx(-61.02, abs=0.03)
    run = epi_cli.fit(config, plots=False)
    assert run.summary["r_hat"].max() <= 1.01
    for name, mean, sd in ("beta", 1.973, 0.199), ("gamma", 0.544, 0.049):
        assert_mean(run.draws[name], mean, errors=6)  # The reference has its own error.
        assert run.draws[name].std() == pytest.approx(sd, rel=0.1)


LARGE = SIR | {
    "population": 1e5,
    "time": {"end": 30, "step": 3},
    "initial": {"I": 500},
    "priors": {"beta": "lognormal(log(0.4), 1e-6)"},
    "solver": {"method": "euler_maruyama", "dt": 0.02, "noise_precision": 0.5},
    "data": {"simulate": True},
    "observe": {"ill": "normal(I, 150)", "new": "normal(0.5 * infection, 40)"},
}


def test_linear_noise_agrees_with_the_particle_filter_at_large_counts():
    approximate = estimates(LARGE | {"fit": {"likelihood": "linear_noise"}}, [0.4], 1)
    found = estimates(LARGE | {"fit": {"likelihood": "particle", "particles": 2000}}, [0.4], 8)
    assert approximate[0] == pytest.approx(found.mean(), abs=0.4)


@pytest.mark.parametrize("likelihood", ["linear_noise", "particle"])
def test_filtered_and_smoothed_states_are_those_of_the_kalman_smoother(likelihood):
    """X is a Brownian motion with drift 100 and variance 100 a day, seen with variance 100."""
    Path("counts.csv").write_text("day,y\n1,1100\n2,1230\n")
    config = {
        "model": inline("X", arrival=(None, "X", "rate")),
        "time": {"end": 2},
        "initial": {"X": 1000},
        "priors": {"rate": "normal(100, 0.001)"},
        "solver": {"method": "euler_maruyama", "dt": 1},
        "data": {"path": "counts.csv"},
        "observe": {"y": "normal(X, 10)"},
        "fit": {"likelihood": likelihood, "particles": 200, "warmup": 50, "draws": 1000, "thin": 1},
        "seed": 1,
    }
    run = epi_cli.fit(write(config), plots=False)
    for table, mean, variance in (
        (run.table("filtered.csv"), 1100, 50),
        (run.trajectories, 1106, 40),
    ):
        row = table.query("variable == 'X' and time == 1").iloc[0]
        assert (row["mean"], row["sd"]) == (
            pytest.approx(mean, abs=0.6),
            pytest.approx(variance**0.5, rel=0.06),
        )
    ahead = epi_cli.predict(run.folder, ["predict.horizon=1"], plots=False).forecast.query(
        "variable == 'y'"
    )
    assert (ahead["mean"].item(), ahead["sd"].item()) == (
        pytest.approx(1318, abs=1.3),
        pytest.approx(260**0.5, rel=0.06),
    )


@pytest.mark.slow
def test_linear_noise_recovers_both_noise_levels():
    config = LARGE | {
        "time": {"end": 150},
        "parameters": {"beta": 0.26, "gamma": 0.2, "nu": 0.3, "sd": 40},
        "priors": dict.fromkeys(["beta", "nu", "sd"], "lognormal(0, 3)"),
        "solver": {"method": "euler_maruyama", "dt": 0.5, "noise_precision": "nu"},
        "data": {"simulate": {"set": {"solver.dt": 0.01}}},
        "observe": {"ill": "normal(I, sd)"},
        "fit": {"likelihood": "linear_noise"},
    }
    run = epi_cli.fit(write(config), plots=False)
    assert run.results["converged"]
    assert set(run.results["truth"]) >= {"beta", "nu", "sd"}
    for name, truth in run.results["truth"].items():
        logs = np.log(run.draws[name] / truth)
        assert abs(logs.mean()) < 4 * logs.std() < 1.2
    assert 0.3 < run.table("noise.csv")["process_share"].item() < 0.9
