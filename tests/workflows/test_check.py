"""`epi check` tells a stranger all that a config says."""

import pytest
from scipy import stats
from support import SIR, SIR_FIT

import epi_cli


def test_it_says_who_moves_where_and_for_how_long():
    text = epi_cli.check(
        SIR, {"time.unit": "week", "model.transitions.death": {"from": "I", "per_person": 0.05}}
    )
    assert "infection: from S to I, at the rate beta * S * I / N" in text
    assert "death: from I out of the model, at the rate 0.05 for each person" in text
    assert "the mean time in I is 4 weeks" in text
    assert "mean time in S" not in text


def test_an_exit_that_is_not_in_proportion_gives_no_mean_time():
    assert "mean time" not in epi_cli.check(
        SIR, {"model.transitions.removal.rate": "gamma * min(I, 20)"}
    )


def test_it_gives_the_range_of_a_prior():
    low, high = stats.gamma(2, scale=1 / 4).interval(0.9)
    text = epi_cli.check(SIR_FIT, {"data.simulate": True, "priors.beta": "gamma(2, 4)"})
    assert f"puts 90% between {low:.3g} and {high:.3g}" in text
    assert "infection is the number of those events" in text


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"introductions": [{"at": 5, "to": "I", "count": 3}]}, "at 5, 3 people in the first"),
        (
            {"scenarios.cut": {"parameters.beta": "beta / 2"}},
            "cut sets parameters.beta to beta / 2",
        ),
        ({"phases": {"a": {}, "b": {"start": 9, "parameters": {"beta": 1}}}}, "b has {start: 9"),
        ({"model.stages": {"I": 2}}, "I is passed through in 2 stages"),
        ({"solver.method": "gillespie"}, "solver.method = gillespie\n      The solver."),
        (
            {"predict.backtest.every": 3},
            "predict.backtest.every = 3\n      The time between origins.",
        ),
        ({"sweep.grid": {"seed": [1, 2]}}, "sweep.grid = {seed: [1, 2]}"),
    ],
)
def test_each_part_of_a_config_is_told(keys, words):
    assert words in epi_cli.check(SIR, keys)
    assert words not in epi_cli.check(SIR)


def test_a_mean_time_is_not_that_of_a_scenario_or_of_a_rate_that_is_overruled():
    assert "in I is 5 days" in epi_cli.check(SIR, {"scenarios.fast": {"parameters.gamma": 1}})
    assert "mean time" not in epi_cli.check(
        SIR, {"solver": {"method": "sellke", "periods": {"I": 9}}}
    )
    assert "mean time" not in epi_cli.check(SIR, {"priors.gamma": "lognormal(-1, 1)"})
