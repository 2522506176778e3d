"""Likelihoods, forecasts, backtests and hub files follow each series' own periods."""

import warnings
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
import rdata
from scipy import stats
from support import assert_mean, case, dataset, inline, posterior, refusal, require, write

import epi_cli
from epi_cli.data.tables.sources import SOURCES, local_copy

# Two streams of arrivals at constant rates: a count over a period is Poisson, whatever came before.
ARRIVALS = {
    "model": inline("X Y", arrival=(None, "X", "rate"), other=(None, "Y", "3 * rate")),
    "time": {"start": "2023-12-31", "end": "2026-01-01"},
    "priors": {"rate": "gamma(2, 0.1)"},
    "data": {"path": "counts.csv"},
    "observe": {"count": "poisson(arrival)"},
    "seed": 1,
}
SLOW = {(0, 7): 130, (7, 14): 150, (14, 21): 135}
QUICK = {(day, day + 1): 60 + day % 5 for day in range(17)}


def two_rhythms(first, second, **changes):
    def cell(counts, day):
        return next((count for (_, end), count in counts.items() if end == day), "")

    rows = (f"{day},{cell(SLOW, day)},{cell(QUICK, day)}" for day in range(1, 22))
    write("\n".join(["day,slow,quick", *rows]), "counts.csv")
    return ARRIVALS | {"observe": {"slow": first, "quick": second}} | changes


def log_likelihoods(config, count=1):
    _, target = posterior(config)
    position = np.tile(target.transform.unconstrain(np.array([20.0])), (count, 1))
    return np.nansum(target.pointwise(position), axis=(1, 2))


def test_the_trajectory_likelihood_and_its_gradient_count_over_each_series_periods():
    config = two_rhythms("poisson(arrival)", "poisson(3 * arrival)")
    exact = stats.poisson.logpmf(list(SLOW.values()), 140).sum()
    exact += stats.poisson.logpmf(list(QUICK.values()), 60).sum()
    assert log_likelihoods(config)[0] == pytest.approx(exact)
    slope = posterior(config)[1].density.evaluate(np.log([20.0]))[1][0, 0]
    assert slope == pytest.approx(
        2 + sum(SLOW.values()) + sum(QUICK.values()) - 20 * (0.1 + 21 + 51)
    )


def test_the_kalman_filter_counts_over_each_series_periods():
    config = two_rhythms(
        "normal(arrival, 5)", "normal(other, 2)", fit={"likelihood": "linear_noise"}
    )
    exact = stats.norm.logpdf(list(SLOW.values()), 140, np.sqrt(140 + 25)).sum()
    exact += stats.norm.logpdf(list(QUICK.values()), 60, np.sqrt(60 + 4)).sum()
    assert log_likelihoods(config)[0] == pytest.approx(exact)


@pytest.mark.parametrize("solver", ["poisson", "gillespie"])
def test_the_particle_filter_counts_over_each_series_periods(solver):
    settings = {"fit": {"likelihood": "particle", "particles": 300}, "solver": {"method": solver}}
    config = two_rhythms("binomial(arrival, 0.9)", "binomial(other, 0.9)", **settings)
    exact = stats.poisson.logpmf(list(SLOW.values()), 0.9 * 140).sum()
    exact += stats.poisson.logpmf(list(QUICK.values()), 0.9 * 60).sum()
    assert_mean(np.exp(log_likelihoods(config, 100) - exact), 1)


@pytest.mark.parametrize("likelihood", ["trajectory", "linear_noise", "particle"])
def test_a_period_that_is_under_way_at_the_origin_is_forecast_whole(likelihood):
    fit = {"likelihood": likelihood, "until": 17, "chains": 2, "warmup": 200, "draws": 200}
    changes = {"fit": fit, "predict": {"horizon": 11}, "time": {"end": 40, "step": 5}}
    config = two_rhythms("poisson(arrival)", "poisson(other)", **changes)
    run = epi_cli.predict(write(config), plots=False)
    slow, quick = (run.forecast[run.forecast["variable"] == name] for name in ("slow", "quick"))
    assert (slow["time"].tolist(), quick["time"].tolist()) == ([21, 28], list(range(18, 29)))
    np.testing.assert_allclose(slow["mean"], 7 * 20.5, rtol=0.05)
    assert run.table("scored.csv")[["series", "time", "observed"]].values.tolist() == [
        ["slow", 21, 135]
    ]


def test_daily_cases_and_weekly_deaths_give_the_fatality_ratio():
    run = epi_cli.predict(case("daily-and-weekly-series"))
    summary = epi_cli.open_run(run.folder / "fit").summary
    assert summary.loc["ifr", "mean"] == pytest.approx(0.0099, abs=0.0002)
    deaths = run.forecast.query("variable == 'deaths'").set_index("date")["mean"]
    assert deaths["2021-04-03"] == pytest.approx(633, rel=0.03)


def test_mmwr_weeks_from_two_columns_are_fitted_and_forecast():
    settings = ["data.time=[year, week]", "data.weeks=mmwr", "predict.horizon=28"]
    run = epi_cli.predict(case("year-and-week-columns"), settings, plots=False)
    assert epi_cli.open_run(run.folder / "fit").summary.loc["I0", "median"] == pytest.approx(
        200, rel=0.03
    )
    rows = run.forecast.query("variable == 'cases'")
    assert rows["date"].astype(str).tolist() == [
        "2021-02-27",
        "2021-03-06",
        "2021-03-13",
        "2021-03-20",
    ]
    np.testing.assert_allclose(rows["mean"], [754, 451, 269, 160], rtol=0.01)


@pytest.mark.parametrize(
    "settings", [[], ["data={path: month_ends.csv}"], ["data={path: data.csv}"]]
)
@pytest.mark.slow
def test_months_are_fitted_and_forecast_as_months(settings):
    run = epi_cli.predict(case("monthly"), [*settings, "predict.horizon=60"], plots=False)
    assert epi_cli.open_run(run.folder / "fit").summary.loc["I0", "median"] == pytest.approx(
        200, rel=0.03
    )
    found = (
        run.forecast.query("variable == 'cases'")
        .astype({"date": str})
        .set_index("date")["mean"]
        .to_dict()
    )
    assert found == pytest.approx({"2023-09-30": 474, "2023-10-31": 170}, rel=0.03)


def months():
    firsts = pd.period_range("2024-01", "2024-12", freq="M")
    write("month,count\n" + "".join(f"{m},{20 * m.days_in_month}\n" for m in firsts), "counts.csv")


def test_a_backtest_of_months_starts_from_month_ends_and_scores_like_horizons_together():
    months()
    run = epi_cli.predict(write(ARRIVALS | {"predict": {"horizon": 59}}), backtest=True)
    assert run.results["origins"][:2] == ["2024-05-31", "2024-06-30"]
    assert run.table("scores.csv")["horizon"].tolist() == [30, 61]
    scored = run.table("scored.csv")
    np.testing.assert_allclose(scored["median"], scored["observed"], rtol=0.01)


def hub_rows(run):
    table = pd.read_csv(run.folder / "hub.csv").query("output_type_id == 0.5")
    return table[["reference_date", "horizon", "target_end_date"]].values.tolist(), table["value"]


def test_a_hub_file_keeps_the_datas_months_and_iso_weeks():
    months()
    config = write(ARRIVALS | {"predict": {"horizon": 59, "hub": True}})
    rows, medians = hub_rows(epi_cli.predict(config, plots=False))
    assert rows == [["2024-12-31", 1, "2025-01-31"], ["2024-12-31", 2, "2025-02-28"]]
    np.testing.assert_allclose(medians, [620, 560], rtol=0.01)
    write("week,count\n2024-W01,140\n2024-W02,140\n", "counts.csv")
    run = epi_cli.predict(config, ["predict.horizon=7"], plots=False)
    assert hub_rows(run)[0] == [["2024-01-14", 1, "2024-01-21"]]
    assert "weeks that end on Sundays" in run.results["warnings"][0]
    with pytest.raises(epi_cli.InputError, match="Saturdays"):
        epi_cli.predict(config, ["predict.hub={weekly: true}"])


def test_after_a_short_last_week_the_forecast_keeps_the_weeks():
    write("day,count\n7,140\n14,140\n21,140\n24,60\n", "counts.csv")
    rows = epi_cli.predict(write(ARRIVALS), ["predict.horizon=10"], plots=False).forecast
    rows = rows[rows["variable"] == "count"]
    assert rows["time"].tolist() == [28, 35]
    np.testing.assert_allclose(rows["mean"], 140, rtol=0.02)


def test_a_likelihood_that_steps_by_row_refuses_other_periods():
    config = ARRIVALS | {"model": inline("X", count=(None, "X", "rate")), "observe": {}}
    config |= {"fit": {"likelihood": "increments"}}
    months()
    assert "takes equal steps" in refusal(config)
    write("day,count\n1,140\n2,140\n3,140\n", "counts.csv")
    assert "covers 7 day(s)" in refusal(config, "data.interval=7")


@pytest.mark.slow
def test_calibration_simulates_over_the_datas_own_periods():
    config = two_rhythms("negbin(arrival, 20)", "poisson(other)", diagnose={"calibrations": 60})
    assert epi_cli.diagnose(write(config), calibrate=True, plots=False).results["converged"]


def test_german_influenza_is_fitted_and_forecast_by_iso_week_across_week_53():
    require("rki-influenza")
    config = ARRIVALS | {
        "time": {"start": "2020-10-04", "end": "2021-02-28"},
        "data": {
            "source": "rki-influenza",
            "where": {"Region": "Bayern", "Altersgruppe": "00+"},
            "time": "Meldewoche",
            "series": {"count": "Fallzahl"},
            "absent": "zero",
        },
        "fit": {"until": "2020-12-20"},
    }
    run = epi_cli.predict(write(config), plots=False)
    weeks = [(2020, 52), (2020, 53), *((2021, week) for week in range(1, 9))]
    scored = run.table("scored.csv")
    assert scored["date"].dt.date.tolist() == [date.fromisocalendar(*week, 7) for week in weeks]
    table = pd.read_csv(local_copy(SOURCES["rki-influenza"]), sep="\t", encoding="utf-8-sig")
    published = table.query("Region == 'Bayern' and Altersgruppe == '00+'").set_index("Meldewoche")
    expected = published["Fallzahl"].reindex([f"{y}-W{w:02}" for y, w in weeks], fill_value=0)
    assert scored["observed"].tolist() == expected.tolist()


def test_the_h7n9_line_list_is_counted_by_week_of_onset(epi):
    require("h7n9-china-2013")
    data = {"source": "h7n9-china-2013", "time": "date_of_onset", "line_list": "count"}
    config = ARRIVALS | {
        "time": {"start": "2013-02-17", "end": "2013-07-28"},
        "data": data | {"interval": "week", "weeks": "iso", "to": "2013-07-28"},
    }
    assert "10 of the 136 cases have no date" in epi("check", write(config)).stderr
    # The reference counts come from the R file's own numbers, which are days since 1970.
    with warnings.catch_warnings(action="ignore"):
        (frame,) = rdata.read_rda(local_copy(SOURCES["h7n9-china-2013"])).values()
    onsets = [date(1970, 1, 1) + timedelta(day) for day in frame["date_of_onset"].dropna()]
    expected = np.bincount([onset.isocalendar().week for onset in onsets], minlength=31)[8:]
    np.testing.assert_array_equal(dataset(config).series["count"], expected)
