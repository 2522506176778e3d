"""Configs that are valid but mistaken, and fits that converge on a poor model."""

from datetime import date, timedelta

import numpy as np
import pytest
from support import SIR, SIR_FIT, inline, paths, refusal, write

import epi_cli

DAYS = [date(2020, 3, 2) + timedelta(day) for day in range(56)]


def save_cases(counts):
    rows = (f"{day},{count}" for day, count in zip(DAYS, counts, strict=True))
    write("\n".join(["date,cases", *rows]), "cases.csv")


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({}, ""),
        (
            {"parameters": {"gamma": 0.2, "beta": {"shape": "steps", "at": [9], "values": [1]}}},
            "does not change",
        ),
        (
            {
                "parameters": {
                    "gamma": 0.2,
                    "beta": {"shape": "steps", "at": [0, 9], "values": [1, 0]},
                }
            },
            "",
        ),
        (
            {"model": inline("S I R", a=("S", "I", "beta * S * I / N"), b=("I", "R", "gamma"))},
            "not depend on I",
        ),
        (
            {"phases": {"first": {}, "late": {"start": 90, "parameters": {"beta": 0}}}},
            "phase late starts",
        ),
    ],
)
def test_check_points_out_a_likely_slip(epi, changes, warning):
    printed = epi("check", write(SIR | changes)).stderr
    assert (warning in printed) if warning else ("Warning" not in printed)


@pytest.mark.parametrize("is_total", [True, False])
def test_a_running_total_taken_for_new_cases_is_pointed_out(epi, is_total):
    counts = np.random.default_rng(1).poisson(np.linspace(5, 40, len(DAYS)))
    save_cases(counts.cumsum() if is_total else counts)
    assert ("running total" in epi("check", write(SIR_FIT)).stderr) == is_total


def test_a_series_written_back_to_front_gets_the_order():
    data = {"path": "cases.csv", "series": {"New cases": "cases"}}
    assert "column second" in refusal(SIR_FIT | {"data": data})


def test_a_rate_by_weekday_starts_on_monday_whatever_the_first_day():
    config = {
        "model": inline("X", arrival=(None, "X", "rate")),
        "time": {"start": "2020-03-05", "end": "2020-03-19"},  # From the end of a Thursday.
        "parameters": {"rate": {"shape": "weekdays", "values": list(range(1, 8))}},
    }
    np.testing.assert_allclose(paths(config)["arrival"][0, 1:], [5, 6, 7, 1, 2, 3, 4] * 2)


@pytest.mark.slow
def test_a_poor_fit_is_doubted_until_the_advice_is_followed(epi):
    means = np.array([40 if day.weekday() > 4 else 100 for day in DAYS])
    save_cases(np.random.default_rng(1).poisson(means))
    config = write(
        {
            "model": inline("X", arrival=(None, "X", "200")),
            "time": {"start": "2020-03-01", "end": "2020-05-10"},
            "priors": {"reported": "beta(1, 1)"},
            "data": {"path": "cases.csv"},
            "observe": {"cases": "poisson(reported * arrival)"},
            "seed": 1,
        }
    )
    assert "fits cases badly" in epi("fit", config, "--out=flat", "--no-plots").stdout
    assert "fits cases badly" in epi("predict", "flat", "--no-plots", "--quiet").stderr
    assert "weekday / mean(weekday)" in epi("diagnose", "flat", "--no-plots").stdout

    advice = {
        "parameters.weekday": {"shape": "weekdays"},
        "priors.weekday": "lognormal(0, 0.3)",
        "observe.cases": "poisson(reported * arrival * weekday / mean(weekday))",
    }
    fit = epi_cli.fit(config, advice, plots=False)
    assert fit.results["doubts"] == []
    assert "days of the week" not in epi("diagnose", fit.folder, "--no-plots").stdout
    assert fit.results["knots"]["weekday"][5] == "Saturday"
    reported = fit.summary.loc["reported"]
    assert abs(reported["mean"] - means[:7].mean() / 200) < 4 * reported["sd"]
    forecast = epi_cli.predict(fit.folder, plots=False).forecast.query("variable == 'cases'")
    np.testing.assert_allclose(forecast["mean"], means[:14], rtol=0.2)


@pytest.mark.slow
def test_a_kalman_filter_that_makes_people_up_is_not_trusted():
    # Far more cases than there are people: the filter can follow them only by leaving its range.
    save_cases([400] * len(DAYS))
    changes = {"observe": {"cases": "normal(infection, 5)"}, "fit": {"likelihood": "linear_noise"}}
    run = epi_cli.fit(write(SIR_FIT | changes), ["fit.warmup=50", "fit.draws=30"], plots=False)
    assert any("broken down" in problem for problem in run.results["problems"])
