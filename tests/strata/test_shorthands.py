"""Erlang stages, and one transition for several compartments."""

import numpy as np
import pytest
from scipy import stats
from stratified import BY_AGE, array_of, write_age_files
from support import SIR, assert_mean, inline, paths, refusal, theory, write

import epi_cli


def test_stages_agree_with_sellke_under_gamma_periods():
    config = SIR | {"model": "seir", "population": 200, "initial": {"I": 3}, "time": {"end": 40}}
    config["parameters"] = {"beta": 0.5, "sigma": 0.5, "gamma": 0.25}
    staged = paths(config, 4000, "solver.method=gillespie", "model.stages={E: 2, I: 3}")
    periods = "solver={method: sellke, periods: {E: 'gamma(2, 1)', I: 'gamma(3, 0.75)'}}"
    exact = paths(config, 4000, periods, "seed=2")
    ill = staged["I_1"] + staged["I_2"] + staged["I_3"]
    for day in 3, 10, 20, 40:
        assert_mean(ill[:, day] - exact["I"][:, day], 0)
        assert_mean(staged["R"][:, day] - exact["R"][:, day], 0)
    assert_mean(1.0 * (staged["R"][:, -1] < 15) - (exact["R"][:, -1] < 15), 0)


@pytest.mark.parametrize("rate", ["0.3 * I", "I / (1 / 0.3)", "leaving"])
def test_the_stay_is_erlang_and_the_exits_keep_their_shares(rate):
    config = {
        "model": inline("I R D", recovery=("I", "R", rate), death=("I", "D", "I * 0.1")),
        "derived": {"leaving": "0.3 * I"},
        "time": {"end": 30},
        "initial": {"I": 1},
    }
    found = paths(config, 1, "model.stages.I=4")
    gone = stats.gamma.cdf(np.arange(31), 4, scale=1 / 1.6)
    np.testing.assert_allclose(found["R"][0], 0.75 * gone, atol=1e-7)
    np.testing.assert_allclose(found["D"][0], 0.25 * gone, atol=1e-7)


def test_a_staged_compartment_is_reported_as_the_sum_of_its_stages():
    run = epi_cli.simulate(write(SIR), ["model.stages.I=2"])
    table = run.trajectories.pivot(index="time", columns="variable", values="mean")
    np.testing.assert_allclose(table["I"], table["I_1"] + table["I_2"])
    assert run.results["scenarios"]["base"]["theory"]["R0"] == pytest.approx(2)


def test_deaths_and_ageing_take_people_from_every_stage():
    write_age_files()
    more = {
        "death": {"from": ["S", "I", "R"], "per_person": 0.01},
        "ageing": {"from": ["S", "I", "R"], "per_person": 0.02, "along": "age"},
    }
    model = BY_AGE["model"] | {"stages": {"I": 3}}
    found = paths(BY_AGE | {"model": model | {"transitions": model["transitions"] | more}})
    alive = sum(array_of(found, name) for name in ("S", "I_1", "I_2", "I_3", "R"))[0]
    days = np.arange(len(alive))
    np.testing.assert_allclose(alive.sum(axis=1), 10_000 * np.exp(-0.01 * days), rtol=1e-7)
    np.testing.assert_allclose(alive[:, 0], 2000 * np.exp(-0.03 * days), rtol=1e-7)


def test_a_transition_from_several_compartments_is_counted_as_one():
    model = inline("A B", move=("A", "B", "A / 3"))
    model["transitions"]["death"] = {"from": ["A", "B"], "per_person": 0.1}
    config = {
        "model": model,
        "time": {"end": 9},
        "initial": {"A": 1},
        "derived": {"dead": "cumsum(death)"},
    }
    table = epi_cli.simulate(write(config), plots=False).trajectories
    by_name = table.pivot(index="time", columns="variable", values="mean")
    np.testing.assert_allclose(by_name["dead"], -np.expm1(-0.1 * by_name.index), atol=1e-8)
    np.testing.assert_allclose(by_name["death"].cumsum(), by_name["dead"])


def test_each_variant_has_the_stages():
    variants = {"a": {"beta": 0.3, "initial": 10}, "b": {"beta": 0.5, "initial": 1}}
    config = SIR | {"variants": variants, "initial": {}, "parameters": {"gamma": 0.2}}
    assert theory(config, "model.stages.I=2")["infected"] == ["I_a_1", "I_a_2", "I_b_1", "I_b_2"]
    found = epi_cli.compare_variants(write(config), ["model.stages.I=2"], plots=False)
    assert found.table("variants.csv")["R0"].tolist() == pytest.approx([1.5, 2.5])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.stages.X=2", "model.stages.X: the model has no such compartment"),
        ("model.stages.R=2", "no transition ends the sojourn time in R"),
        ("model.transitions.death={from: [S, I], rate: S}", "Give only `per_person`"),
        ("model.transitions.death={per_person: 0.1, to: S}", "nobody is there to move"),
        (
            "model.transitions.death={from: [S, X], per_person: 1}",
            "transitions.death.from: the model has no",
        ),
        (
            "model.transitions.death={from: [S], per_person: mu}",
            "death.per_person: 'mu' is not defined",
        ),
        ("model.transitions.old={from: S, along: age, rate: S}", "there is no dimension age"),
    ],
)
def test_mistakes_are_refused(override, message):
    assert message in refusal(SIR, override)
