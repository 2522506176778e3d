"""`time.unit`: a model in weeks, months or years is the same one in days."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from support import (
    dataset,
    inline,
    paths,
    planned,
    posterior,
    refusal,
    theory,
    write,
)

import epi_cli
from epi_cli.spec.timeline import UNITS, Timeline


def written_in(unit):
    """A config with every kind of rate and duration, in days and in `unit`. Each `u` is one of those."""

    def config(u):
        return {
            "model": inline(
                "S E I R",
                infection=("S", "E", "beta * (1 - closed / 2) * S * I / N + echo * S / N"),
                onset=("E", "I", f"{2 / u} * E"),
                recovery=("I", "R", f"{1 / u} * I"),
            ),
            "population": 10_000,
            "time": {"start": 3 * u, "end": 23 * u, "step": u},
            "initial": {"I": 10},
            "parameters": {
                "base": {"shape": "linear", "every": 8 * u, "values": [2 / u, 1.8 / u, 2.2 / u]},
                "beta": f"base * (1 + 0.1 * sin(t / {u})) * ifelse(t > {12.5 * u}, 0.8, 1) * ease",
                "ease": 1,
                "echo": f"0.1 * delayed(onset, gamma(mean={2 * u}, sd={u}))",
            },
            "phases": {
                "early": {},
                "late": {
                    "start": 18 * u,
                    "clock": "since",
                    "parameters": {"ease": f"exp(-since / {9 * u})"},
                },
            },
            "introductions": [{"at": 5 * u, "to": "E", "count": 5, "every": 6 * u}],
            "policies": {"closed": {"when": f"onset > {300 / u}", "lasts": 2 * u, "delay": u / 2}},
            "derived": {"reported": f"delayed(onset, lognormal(log({u}), 0.4))"},
            "outcomes": {
                "cases": f"total(infection, from={6 * u}, to={20 * u})",
                "sick_time": f"total(I) / {u}",
                "busiest": "peak(onset)",
                "worst": f"peak_time(I) / {u}",
            },
        }

    in_unit = config(1.0)
    in_unit["time"]["unit"] = unit
    return config(UNITS[unit]), in_unit


@pytest.mark.parametrize("unit", ["week", "month"])
def test_a_simulation_in_a_unit_is_that_in_days(unit):
    daily, own = (epi_cli.simulate(write(config), plots=False) for config in written_in(unit))
    expected, found = (run.table("trajectories.csv") for run in (daily, own))
    np.testing.assert_allclose(found["time"], expected["time"] / UNITS[unit], atol=1e-6)
    for name in "S", "I", "onset", "reported", "closed":
        rows = found["variable"] == name
        np.testing.assert_allclose(
            found["mean"][rows], expected["mean"][rows], rtol=1e-5, atol=1e-6
        )
    assert found["mean"][found["variable"] == "closed"].any()
    names = ["cases", "sick_time", "worst"]
    np.testing.assert_allclose(
        own.table("outcomes.csv")[names], daily.table("outcomes.csv")[names], rtol=1e-4
    )
    busiest = found["mean"][found["variable"] == "onset"].max()
    assert own.table("outcomes.csv")["busiest"].item() == pytest.approx(busiest, rel=1e-4)
    again = epi_cli.simulate(own.folder / "config.yaml", plots=False)
    pd.testing.assert_frame_equal(again.table("trajectories.csv"), found)


def sir(u, **keys):
    return {
        "model": inline(
            "S I R", infection=("S", "I", "beta * S * I / N"), recovery=("I", "R", f"I / {u}")
        ),
        "population": 100_000,
        "time": {"end": 12 * u, "step": u},
        "initial": {"I": 50},
        "parameters": {"beta": 2 / u},
        "seed": 1,
    } | keys


@pytest.mark.parametrize(
    "solver",
    [
        lambda u: {"method": "gillespie"},
        lambda u: {"method": "binomial", "dt": u / 4},
        lambda u: {"method": "sellke", "periods": {"I": f"gamma(3, {3 / u})"}},
    ],
)
def test_random_paths_in_years_are_those_in_days(solver):
    daily, yearly = (sir(u, solver=solver(u), population=2000) for u in (365.25, 1.0))
    if daily["solver"]["method"] == "binomial":
        for config, u in (daily, 365.25), (yearly, 1.0):
            config["model"]["transitions"]["infection"]["noise"] = 0.2 * u**0.5
    expected, found = paths(daily, 5), paths(yearly, 5, "time.unit=year")
    np.testing.assert_allclose(found["R"], expected["R"], atol=1e-6)


def test_the_theory_is_in_the_unit():
    for start in 0, 2000:
        facts = theory(sir(1.0), f"time={{start: {start}, end: {start + 12}, unit: year}}")
        assert (facts["R0"], facts["growth_rate"]) == pytest.approx((2, 1), rel=2e-3)
        assert not facts["rates_vary"]


def test_each_calendar_year_is_one_unit_and_t_counts_them():
    config = sir(1.0, time={"start": 1995, "end": 2007, "unit": "year"})
    config["parameters"]["beta"] = "(2 + 0.5 * sin(2 * pi * t)) * ifelse(t < 2001-12-31, 1, 0.7)"
    config["derived"] = {"year": "1995 + t"}
    run = epi_cli.simulate(write(config), plots=False)
    table = run.table("trajectories.csv").set_index("variable")

    def drift(t, state, factor):
        infections = (2 + 0.5 * np.sin(2 * np.pi * t)) * factor * state[0] * state[1] / 1e5
        return -infections, infections - state[1]

    options = {"rtol": 1e-11, "atol": 1e-9}
    early = solve_ivp(drift, (0, 7), (99_950, 50), t_eval=range(8), args=(1,), **options).y
    late = solve_ivp(drift, (7, 12), early[:, -1], t_eval=range(8, 13), args=(0.7,), **options).y
    np.testing.assert_allclose(table.loc["I", "mean"], np.append(early[1], late[1]), rtol=1e-6)
    assert table.loc["I", "time"].tolist() == list(range(1995, 2008))
    assert table.loc["I", "date"].astype(str).tolist() == [
        f"{year}-12-31" for year in range(1994, 2007)
    ]
    np.testing.assert_allclose(table.loc["year", "mean"], range(1995, 2008))
    assert "Write `t + 1995`" in refusal(config, "parameters.beta=ifelse(t < 2002, 2, 1)")


def test_calendar_years_and_days_go_back_and_forth():
    timeline = Timeline(date(1899, 12, 31), 80_000.0, 365.25, "year", is_in_calendar_years=True)
    days = np.arange(0, 80_000, 7.25)
    np.testing.assert_array_equal(timeline.days_at(timeline.clock(days)), days)
    assert timeline.clock(timeline.day(date(2000, 7, 1))) == 2000.5


def yearly_fit(rows, header="year,cases", **keys):
    write("\n".join([header, *rows]), "cases.csv")
    return (
        sir(
            1.0,
            time={"start": 2000, "end": 2012, "unit": "year"},
            priors={"beta": "lognormal(0.7, 0.3)"},
            data={"path": "cases.csv"},
            observe={"cases": "negbin(infection, 100)"},
            fit={"method": "laplace"},
        )
        | keys
    )


def true_cases():
    def drift(_, state):
        return -2e-5 * state[0] * state[1], (2e-5 * state[0] - 1) * state[1]

    susceptible = solve_ivp(drift, (0, 10), (99_950, 50), t_eval=range(11), rtol=1e-8).y[0]
    return np.rint(-np.diff(susceptible)).astype(int).tolist()


CASES = true_cases()
ROWS = [f"{2000 + year},{count}" for year, count in enumerate(CASES)]


def test_a_year_under_a_key_that_chooses_rows_stands_for_all_of_it():
    plan = planned(yearly_fit(ROWS), "data.from=2002", "fit.until=2006")
    assert plan.binding.dataset.series["cases"].tolist() == CASES[2:7]
    followed = planned(yearly_fit(ROWS), "time.start=first_row - 1", "time.end=last_row + 2")
    assert followed.model.timeline == planned(yearly_fit(ROWS)).model.timeline


def test_a_forecast_and_a_backtest_count_years():
    config = yearly_fit(ROWS, predict={"horizon": 3, "backtest": {"from": 2004, "every": 2}})
    fit = epi_cli.fit(write(config), ["fit.until=2007"], plots=False)
    assert fit.summary.loc["beta", "median"] == pytest.approx(2, rel=0.02)
    run = epi_cli.predict(fit.folder)
    forecast = run.table("quantiles.csv")
    assert forecast["horizon"].tolist() == [1, 2, 3]
    assert forecast["date"].astype(str).tolist() == ["2008-12-31", "2009-12-31", "2010-12-31"]
    np.testing.assert_allclose(forecast["q0.5"][:2], CASES[8:], rtol=0.03)
    past = epi_cli.predict(write(config), backtest=True, plots=False).table("scored.csv")
    assert past.groupby("origin")["horizon"].agg(list).to_dict() == {
        2005: [1, 2, 3],
        2007: [1, 2, 3],
    }


@pytest.mark.parametrize("is_dated", [False, True])
def test_a_fit_in_weeks_is_that_in_days(is_dated):
    start = date(2024, 1, 6)

    def config(u):
        times = [start + timedelta(7 * k) if is_dated else k * u for k in range(1, 11)]
        write("\n".join(["time,cases", *map("{},{}".format, times, CASES)]), f"{u:g}.csv")
        span = {"start": str(start), "end": "2024-04-01"} if is_dated else {"end": 12 * u}
        return sir(
            u,
            time=span | {"unit": "day" if u == 7 else "week"},
            parameters={"beta": f"r / {u} * ifelse(t > turn * {u}, 0.9, 1)"},
            priors={"r": "lognormal(0.7, 0.3)", "turn": "uniform(4, 8)"},
            data={"path": f"{u:g}.csv", "interval": u},
            observe={"cases": f"negbin(delayed(infection, exponential({4 / u})), 100)"},
            solver={"dt": u / 14},
        )

    positions = np.array([[0.7, 0.0], [0.65, 0.5]])
    (expected, slopes), (found, own_slopes) = (
        posterior(config(u))[1].density.evaluate(positions) for u in (7.0, 1.0)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    np.testing.assert_allclose(own_slopes, slopes, rtol=1e-7)
    run = epi_cli.fit(write(config(1.0)), ["fit.method=map"], plots=False)
    saved = posterior(run.folder / "config.yaml")[1].density.evaluate(positions)[0]
    np.testing.assert_allclose(saved, expected, rtol=1e-9)


def test_monthly_rows_under_rates_per_month_keep_the_calendars_months():
    rows = [f"2020-{month:02},{count}" for month, count in enumerate(CASES, 1)]
    span = {"start": "2019-12-31", "end": "2021-06-30", "unit": "month"}
    config = yearly_fit(rows, "month,cases", time=span, predict={"horizon": 4})
    forecast = epi_cli.predict(write(config), plots=False).table("quantiles.csv")
    assert forecast["horizon"].tolist() == [1, 2, 3, 4]
    assert forecast["date"].astype(str).iloc[-1] == "2021-02-28"


def test_rows_of_months_with_dates_end_with_the_calendars_months():
    config = sir(1.0, observe={"cases": "poisson(infection)"})
    config["time"] = {"start": "2019-12-31", "end": "2020-12-31", "unit": "month"}
    rows = epi_cli.simulate(write(config), plots=False).table("trajectories.csv")
    ends = pd.date_range("2019-12-31", "2020-12-31", freq="ME").strftime("%Y-%m-%d")
    assert rows["date"].astype(str).unique().tolist() == ends.tolist()


@pytest.mark.parametrize(
    "time",
    [
        {"start": "2019-12-31", "end": "2020-12-31", "unit": "month"},
        {"start": 2000, "end": 2012, "unit": "year"},
        {"start": 2003, "end": 2005, "unit": "year", "step": "1/52"},
    ],
)
def test_simulated_data_are_read_in_the_periods_that_they_were_drawn_for(time):
    config = sir(1.0, observe={"cases": "poisson(infection)"}, data={"simulate": True})
    config["priors"] = {"beta": "lognormal(0.7, 0.1)"}
    rows = dataset(config | {"time": time}).observations["cases"]
    np.testing.assert_array_equal(rows.starts, np.append(0, rows.ends[:-1]))


@pytest.mark.parametrize("method", ["rk4", "rk45"])
def test_a_renewal_model_in_years_has_its_final_size(method):
    rate = "2 * S / N * delayed(infection + seeding, gamma(mean=0.2, sd=0.05))"
    config = {
        "model": inline("S I", seeding=(None, "I", "1000 * (t < 0.1)"), infection=("S", "I", rate)),
        "population": 1e6,
        "initial": {"I": 0},
        "time": {"end": 10, "unit": "year"},
        "solver": {"method": method},
    }
    results = epi_cli.simulate(write(config), plots=False).results["scenarios"]["base"]
    assert results["final_state"]["S"] == pytest.approx(203_188, rel=0.005)
    config["model"]["transitions"]["infection"]["rate"] = rate.replace("0.2", "0.1")
    assert "a shorter `time.unit`" in refusal(config)
