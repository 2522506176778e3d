"""Pulses and restarts of compartments that have copies, under simulations, fits and the linear noise."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import assert_mean, inline, paths, posterior, write

import epi_cli
from epi_cli.density.density import GRADIENT, VALUE

STILL = {
    "model": inline("I Q", end=("I", "Q", "0 * I")) | {"stages": {"I": 3}},
    "time": {"end": 2},
    "initial": {"I_1": 600, "I_2": 300, "I_3": 100},
    "introductions": [{"at": 1, "from": "I", "to": "Q", "count": 400}],
    "seed": 1,
}

CROSSED = {
    "model": inline(
        "S I R",
        infection=("S", "I", "beta * S * I / N"),
        recovery=("I", "R", "0.2 * I"),
    )
    | {"stages": {"I": 2}},
    "population": 1000,
    "time": {"end": 30},
    "parameters": {"beta": 0.4, "amount": 0.5},
    "priors": {"beta": "lognormal(-1, 0.3)", "amount": "beta(2, 2)"},
    "variants": {"a": {"initial": 10}, "b": {"beta": "1.3 * beta", "initial": 5}},
    "data": {"path": "rows.csv", "time": "day"},
    "observe": {"cases": "poisson(infection_a + 2 * infection_b + I + 0.1 * R_a)"},
}


def write_rows():
    rows = (f"{day},{20 + day},{40 + day}" for day in range(1, 31))
    Path("rows.csv").write_text("\n".join(["day,cases,I", *rows]))


def test_a_count_is_taken_from_the_stages_in_proportion():
    found = paths(STILL)
    assert [found[name][0, 1] for name in ("I_1", "I_2", "I_3", "Q")] == [360, 180, 60, 400]


def test_with_integer_counts_it_is_drawn_without_replacement():
    found = paths(STILL, 20_000, "solver.method=gillespie")
    assert (found["Q"][:, 1] == 400).all()
    for stage, there in STILL["initial"].items():
        taken, law = there - found[stage][:, 1], stats.hypergeom(1000, there, 400)
        assert_mean(taken, law.mean())
        assert_mean((taken - law.mean()) ** 2, law.var())


def test_the_linear_noise_follows_such_a_count():
    run = epi_cli.simulate(write(STILL), ["simulate.linear_noise=true"], plots=False)
    sd = run.table("linear_noise.csv").query("time == 2").set_index("variable")["sd"]
    for stage, there in STILL["initial"].items():
        assert sd[stage] == pytest.approx(stats.hypergeom(1000, there, 400).std(), rel=1e-3)
    assert sd["Q"] == pytest.approx(0, abs=1e-5)


def test_people_keep_their_variant_and_others_go_to_those_that_have_arrived():
    config = CROSSED | {"data": None, "observe": {}, "priors": {}, "parameters": {"beta": 0}}
    config["introductions"] = [
        {"at": 1, "to": "R", "count": 100},
        {"at": 3, "to": "R", "count": 100},
        {"at": 4, "from": "I", "to": "R", "share": 1},
    ]
    found = paths(config, 1, "variants.b.introduced=2", "model.transitions.recovery.rate=0 * I")
    assert found["R_a"][0, 1:5].tolist() == [100, 100, 150, 160]
    assert found["R_b"][0, 1:5].tolist() == [0, 0, 50, 55]


@pytest.mark.parametrize(
    "events",
    [
        {"introductions": [{"at": 5, "from": "I", "to": "R", "share": "amount", "every": 9}]},
        {"introductions": [{"at": 5, "from": "I", "to": "R", "count": "20 * amount", "every": 9}]},
        {"introductions": [{"at": 5, "to": "I", "count": "20 * amount"}]},
        {"introductions": [{"at": 20, "from": "S", "to": "R", "count": "1e4 * amount"}]},
        {
            "phases": {"first": {}, "second": {"start": 10, "restart": True}},
            "initial": {"R": "100 * amount"},
        },
    ],
    ids=["share", "count", "into variants", "more than there are", "restart"],
)
def test_the_gradient_through_an_event_is_that_of_finite_differences(events):
    write_rows()
    series = {"series": {"cases": "cases", "I": "I"}} if "phases" in events else {}
    _, target = posterior(CROSSED | events | {"data": CROSSED["data"] | series})
    position, nudges = target.centre + 0.1, 1e-6 * np.eye(2)
    value, gradient = target.density.evaluate(position, GRADIENT)
    above, below = (target.density.evaluate(position + sign * nudges, VALUE)[0] for sign in (1, -1))
    assert np.isfinite(value).all()
    np.testing.assert_allclose(gradient[0], (above - below) / 2e-6, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("solver", ["rk4", "binomial"])
def test_a_restart_sets_the_sum_of_the_copies(solver):
    write_rows()
    config = CROSSED | {
        "parameters": {"beta": 0.4},
        "priors": {"beta": "lognormal(-1, 0.3)"},
        "phases": {"first": {}, "second": {"start": 10, "restart": True}},
        "data": CROSSED["data"] | {"series": {"cases": "cases", "I": "I"}},
        "observe": {"cases": "negbin(infection + 1, 2)"},
        "solver": {"method": solver},
        "fit": {"method": "evaluate", "likelihood": "particle" if solver == "binomial" else None},
        "output": {"paths": 10},
    }
    found = epi_cli.fit(write(config), plots=False).paths.sel(time=10)
    np.testing.assert_allclose(found["I"], 50)
    np.testing.assert_allclose(found["S"] + found["I"] + found["R"], 1000)
    assert float(found["I_b_2"].mean()) > 1
