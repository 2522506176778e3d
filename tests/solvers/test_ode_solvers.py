import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import SIR, inline, paths, write

import epi_cli
from epi_cli.errors import ComputationError

SEASONAL = SIR | {
    "time": {"end": 32, "step": 32},
    "parameters": {"beta": "0.4 * (1 + 0.5 * sin(t / 3))", "gamma": 0.2},
}


def reference(beta, end):
    def drift(t, x):
        infection = beta(t) * x[0] * x[1] / 1000
        return [-infection, infection - 0.2 * x[1]]

    return solve_ivp(drift, (0, end), [990, 10], "DOP853", rtol=1e-13, atol=1e-13).y[1, -1]


def observed_order(errors):
    return np.log2(abs(errors[0] / errors[1]))


@pytest.mark.parametrize(("method", "order", "dt"), [("euler", 1, 1 / 64), ("rk4", 4, 1 / 8)])
def test_fixed_step_solvers_have_their_order(method, order, dt):
    exact = reference(lambda t: 0.4 * (1 + 0.5 * np.sin(t / 3)), 32)
    solvers = [{"method": method, "dt": step} for step in (dt, dt / 2)]
    errors = [paths(SEASONAL | {"solver": solver})["I"][0, -1] - exact for solver in solvers]
    assert observed_order(errors) == pytest.approx(order, abs=0.2)


def test_rk45_has_order_five():
    # With a loose tolerance it takes one step per output time.
    config = SIR | {"solver": {"method": "rk45", "tolerance": 0.5}}
    exact = reference(lambda t: 0.4, 8)
    ends = [
        paths(config | {"time": {"end": 8, "step": step}})["I"][0, -1] for step in (1 / 4, 1 / 8)
    ]
    assert observed_order(np.array(ends) - exact) == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize("tolerance", [1e-5, 1e-8, 1e-11])
def test_rk45_error_follows_its_tolerance(tolerance):
    config = SIR | {"time": {"end": 60, "step": 60}, "solver": {"tolerance": tolerance}}
    assert paths(config)["I"][0, -1] == pytest.approx(reference(lambda t: 0.4, 60), 30 * tolerance)


def test_rk4_keeps_its_order_across_knots_that_are_off_the_grid():
    knots, values = [0, 7.3, 19.9], [0.6, 0.1, 0.5]
    beta = {"shape": "linear", "at": knots, "values": values}
    config = SEASONAL | {"parameters": {"beta": beta, "gamma": 0.2}}
    exact = reference(lambda t: np.interp(t, knots, values), 32)
    ends = [
        paths(config | {"solver": {"method": "rk4", "dt": dt}})["I"][0, -1] for dt in (0.5, 0.25)
    ]
    assert observed_order(np.array(ends) - exact) == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize("method", ["rk45", "rk4", "euler"])
@pytest.mark.parametrize(
    "pulse",
    [
        {"shape": "steps", "at": [0, 50, 50.1], "values": [0, 100, 0]},
        "100 * (t >= 50) * (t - 0.1 < 50)",
    ],
    ids=["steps", "comparisons"],
)
def test_a_brief_inflow_is_not_stepped_over(method, pulse):
    config = {
        "model": inline("X", arrival=(None, "X", "pulse")),
        "time": {"end": 100, "step": 100},
        "parameters": {"pulse": pulse},
        "solver": {"method": method},
    }
    assert paths(config)["X"][0, -1] == pytest.approx(10, abs=1e-9)


@pytest.mark.parametrize("method", ["rk45", "rk4", "euler", "euler_maruyama"])
def test_a_negative_rate_names_the_transition_and_the_time(method):
    config = SIR | {"parameters": {"beta": "0.4 * (1 + 1.5 * cos(t))", "gamma": 0.2}}
    with pytest.raises(ComputationError, match=r"rate of infection is -.* on day (2\.[3-9]|3\b)"):
        paths(config | {"solver": {"method": method}})


@pytest.mark.parametrize("method", ["rk45", "rk4", "euler"])
def test_a_constant_outflow_from_an_empty_compartment_names_the_transition(method):
    config = {"model": inline("S", leak=("S", None, "10")), "time": {"end": 3}, "initial": {"S": 5}}
    with pytest.raises(ComputationError, match=r"leak goes on draining S"):
        paths(config | {"solver": {"method": method}})


def test_a_step_far_too_long_is_an_error_that_says_to_shorten_it():
    config = SIR | {"parameters": {"beta": 0.4, "gamma": 5}, "solver": {"method": "rk4", "dt": 1}}
    with pytest.raises(ComputationError, match=r"Shorten `solver\.dt`"):
        paths(config)


@pytest.mark.parametrize(("dt", "warnings"), [(1, 1), (0.01, 0)])
def test_a_step_a_little_too_long_draws_a_warning(dt, warnings):
    run = epi_cli.simulate(write(SIR | {"solver": {"method": "euler", "dt": dt}}), plots=False)
    assert sum("Shorten" in warning for warning in run.results["warnings"]) == warnings


def test_runaway_growth_ends_with_advice():
    config = {
        "model": inline("X", birth=(None, "X", "X^2")),
        "time": {"end": 3},
        "initial": {"X": 1},
    }
    with pytest.raises(ComputationError, match="runaway growth"):
        paths(config)


def test_rk45_follows_a_trough_far_below_one_person():
    beta = {"shape": "steps", "at": [0, 100], "values": [0, 1]}
    config = SIR | {"population": 1e12, "time": {"end": 200, "step": 200}}
    infected = paths(config | {"parameters": {"beta": beta, "gamma": 0.5}})["I"]
    assert infected[0, -1] == pytest.approx(10, rel=1e-5)


@pytest.mark.parametrize("method", ["rk45", "rk4", "euler"])
def test_counts_add_up_to_the_change_in_stocks(method):
    model = inline("A B", slow=("A", "B", "0.1 * A"), fast=("A", "B", "0.3 * A"))
    config = {"model": model, "population": 100, "time": {"end": 9}, "solver": {"method": method}}
    found = paths(config)
    np.testing.assert_allclose(found["fast"], 3 * found["slow"])
    np.testing.assert_allclose(np.cumsum(found["fast"] + found["slow"]), found["B"][0])
    np.testing.assert_allclose(found["A"] + found["B"], 100)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("100 * (abs(t - 50.55) < 0.05)", 10),
        ("100 * (mod(t, 7) > 0.4) * (mod(t, 7) < 0.5)", 150),
        ("ifelse(floor(t / 7) >= 4, 1, 0)", 72),
        ("mod(t, 10)", 500),
        ("cos(pi * t) > 0.5", 100 / 3),
        ("t < 2020-01-11", 10),
    ],
)
def test_every_jump_in_time_becomes_a_break(rate, total):
    time = {"start": "2020-01-01", "end": 100, "step": 100}
    config = {"model": inline("X", arrival=(None, "X", rate)), "time": time}
    assert paths(config)["X"][0, -1] == pytest.approx(total, rel=1e-8)


def test_rk45_crosses_a_jump_that_depends_on_the_state():
    model = inline("X Y", first=(None, "X", "1"), second=(None, "Y", "ifelse(X > 2.5, 3, 0)"))
    assert paths({"model": model, "time": {"end": 5}})["Y"][0, -1] == pytest.approx(7.5)


def test_rk45_follows_a_compartment_that_empties_in_finite_time():
    model = inline("X", loss=("X", None, "2 * X^0.5"))
    found = paths({"model": model, "time": {"end": 5}, "initial": {"X": 9}})["X"][0]
    np.testing.assert_allclose(found, [9, 4, 1, 0, 0, 0], atol=1e-6)


def test_a_negative_rate_is_seen_however_small_the_epidemic():
    config = SIR | {"parameters": {"beta": "0.4 * (1 + 1.5 * cos(t))", "gamma": 0.2}}
    with pytest.raises(ComputationError, match="rate of infection is -"):
        paths(config | {"initial": {"I": 1e-20}, "solver": {"method": "rk4"}})
