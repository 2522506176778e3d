"""Tables that have misled `epi init --data`, and configs that are written by hand for them."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from support import CONFIGS, ROOT, codes_of, dataset, inline, planned, refusal

import epi_cli

TABLES = ROOT / "tests/cases/tables"


def by_hand(name, **keys):
    return {
        "model": inline("C", case=(None, "C", "level")),
        "priors": {"level": "lognormal(0, 5)"},
        "observe": {"cases": "negbin(case, 50)"},
        "time": {"start": "first_row - 7", "end": "last_row + 14"},
        "data": {"path": str(TABLES / f"{name}.csv"), **keys},
    }


def as_read(config):
    """The sum of a config's counts, their number, and the first and the last day that they cover."""
    plan = planned(config)
    (series,) = plan.data.dataset.observations.values()
    series, moment = series.take(series.is_present), plan.model.timeline.moment
    return (
        series.values.sum(),
        len(series.ends),
        moment(series.starts[0] + 1),
        moment(series.ends[-1]),
    )


def daily_mean(config):
    series = planned(config).binding.dataset.observations["cases"]
    series = series.take(series.is_present)
    return series.values.sum() / np.sum(series.ends - series.starts)


def commands_in(result):
    assert (result.exit_code, Path("epi.yaml").exists()) == (2, False)
    return [shlex.split(line)[1:] for line in re.findall(r"^ +(epi init .*)", result.stderr, re.M)]


READINGS = {
    "rows-counted": ({"sum_rows": True, "series": {"cases": "visits"}}, 8350, 10, "2025-03-09"),
    "two-totals": ({"sum_rows": True}, 2730, 14, "2025-01-19"),
    "subtotals": ({"sum_rows": True}, 11041, 56, "2025-03-02"),
    "prefecture": ({"sum_rows": True}, 1019, 14, "2025-01-19"),
    "large-region-false-alarm": ({"sum_rows": True}, 1829, 14, "2025-01-19"),
    "yyyyww": ({"time": "SE"}, 525, 10, "2024-12-08"),
    "data-row-as-header": ({"time": "datum", "series": {"cases": "casos"}}, 640, 20, "2025-01-25"),
    "daily-then-sparse-total": ({"series": {"cases": "diff(total_cases)"}}, 9600, 35, "2025-04-12"),
    "running-total": ({"series": {"cases": "diff(cases)"}}, 5416, 27, "2025-02-02"),
    "zero-days-omitted": ({"absent": "zero"}, 59, 84, "2025-03-30"),
    "weekly-zeros": ({}, 11066, 8, "2025-02-26"),
}


@pytest.mark.parametrize("name", READINGS)
def test_init_and_a_config_by_hand_read_the_same_counts(name, epi):
    keys, *expected = READINGS[name]
    result = epi("init", "--data", TABLES / f"{name}.csv")
    assert "Warning" not in result.stderr
    assert f"In all, {expected[0]:,} in {expected[1]} periods" in result.stderr
    for config in Path("epi.yaml"), by_hand(name, **keys):
        total, periods, _, last = as_read(config)
        assert [total, periods, last] == expected


def test_a_large_region_draws_no_warning():
    assert codes_of(by_hand("large-region-false-alarm", sum_rows=True)) == []


def test_several_columns_of_numbers_are_asked_about(epi):
    asked = epi("init", "--data", TABLES / "total-over-new.csv")
    assert "2. new_in: ... 43, 44, 45, 46" in asked.stderr
    assert epi(*commands_in(asked)[1]).exit_code == 0
    assert as_read(Path("epi.yaml"))[0] == 903
    assert list(dataset(Path("epi.yaml")).series) == ["new_in"]


def test_years_are_periods(epi):
    epi("init", "--data", TABLES / "years.csv")
    assert as_read(Path("epi.yaml")) == (4230, 12, "2010-01-01", "2021-12-31")


def test_spreadsheet_dates_are_dates_under_a_span_that_follows_the_rows(epi):
    epi("init", "--data", TABLES / "date-serial.csv", "--column=cases")
    for config in Path("epi.yaml"), by_hand("date-serial"):
        assert as_read(config)[1:] == (28, "2025-01-25", "2025-02-21")


@pytest.mark.parametrize(
    ("name", "keys", "expected"),
    [
        ("no-year", {}, (1272, 28, "2024-03-03", "2024-03-30")),
        ("wide-weeks-no-year", {"sum_rows": True}, (348, 8, "2024-01-01", "2024-02-25")),
    ],
)
def test_times_with_no_year_are_asked_about(name, keys, expected, epi):
    command = commands_in(epi("init", "--data", TABLES / f"{name}.csv"))[0]
    assert epi(*command[:-1], re.sub(r"\d+", "2024", command[-1])).exit_code == 0
    assert as_read(Path("epi.yaml")) == as_read(by_hand(name, year=2024, **keys)) == expected
    assert "`data.year`" in refusal(by_hand(name, **keys))


def test_a_date_format_with_no_year_does_not_mean_1900():
    assert "`data.year`" in refusal(by_hand("no-year", date_format="%d-%b"))


def test_a_week_53_that_no_calendar_has_is_counted_back_from_the_next_year(epi):
    assert (
        "In all, 4,909 in 105 periods" in epi("init", "--data", TABLES / "old-week-53.csv").stderr
    )
    assert as_read(by_hand("old-week-53")) == (4909, 105, "2015-12-28", "2017-12-31")


def test_weeks_dated_by_sundays_are_asked_about(epi):
    keys = {"time": "data_iniSE", "series": {"cases": "casos"}}
    assert "`data.dated_by: start`" in refusal(by_hand("sunday-week-starts", **keys))
    epi(*commands_in(epi("init", "--data", TABLES / "sunday-week-starts.csv"))[0])
    assert as_read(Path("epi.yaml")) == (635, 10, "2024-07-07", "2024-09-14")


@pytest.mark.parametrize(
    ("name", "remedy"), [("running-total", "diff(COLUMN)"), ("zero-days-omitted", "absent: zero")]
)
def test_a_config_by_hand_is_asked_what_init_works_out(name, remedy):
    assert remedy in refusal(by_hand(name))


@pytest.mark.parametrize(
    ("name", "as_they_stand"), [("pause", 187), ("backlog", 202), ("backlog-on-last-day", 255)]
)
def test_faults_of_reporting_are_mended_unless_ignore_is_given(name, as_they_stand):
    assert daily_mean(by_hand(name)) == pytest.approx(201.5, abs=0.5)
    assert codes_of(by_hand(name)) == ["reporting-faults"]
    assert daily_mean(by_hand(name, ignore={})) == pytest.approx(as_they_stand, abs=0.5)
    assert codes_of(by_hand(name, ignore={})) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "median", "last"),
    [
        ("pause", 200, "2025-03-16"),
        ("backlog", 200, "2025-03-16"),
        ("backlog-on-last-day", 200, "2025-03-16"),
        ("running-total", 200, "2025-02-16"),
        ("weekly-zeros", 1400, "2025-03-26"),
        ("partial-last-week", 700, "2025-06-21"),
    ],
)
def test_the_forecast_goes_on_from_the_true_level(name, median, last, epi):
    epi("init", "--data", TABLES / f"{name}.csv")
    rows = epi_cli.predict("epi.yaml", plots=False).forecast.query("variable == 'cases'")
    assert rows["date"].iloc[-1] == pd.Timestamp(last)
    assert rows["median"].mean() == pytest.approx(median, rel=0.1)


def test_the_headline_gives_the_total_of_the_whole_forecast(epi):
    epi("init", "--data", TABLES / "zero-days-omitted.csv")
    said = epi("predict", "epi.yaml", "--no-plots").stdout
    total = re.search(r"Over all 14 days of the forecast, the total is ([\d.]+) \(", said)
    assert float(total[1]) == pytest.approx(10, abs=3)


@pytest.mark.slow
def test_a_line_lists_dates_of_report_correct_its_newest_counts(epi):
    epi("init", "--data", CONFIGS / "inputs/line_list.csv")
    rows = epi_cli.predict("epi.yaml", plots=False).forecast.query("variable == 'cases'")
    assert 70 < rows["median"].iloc[-1] < 579  # The 90% interval of configs/rt_line_list.yaml.


@pytest.mark.parametrize(
    ("title", "frequency", "last_day"),
    [("week starting", "W-WED", "2025-02-25"), ("date", "MS", "2025-08-31")],
)
def test_a_span_up_to_the_last_row_has_its_whole_period(title, frequency, last_day):
    days = pd.date_range("2025-01-01", periods=8, freq=frequency)
    pd.DataFrame({title: days, "cases": [5, 9, 7, 12, 8, 11, 6, 10]}).to_csv(
        "cases.csv", index=False
    )
    span = {"time": {"start": "first_row - 1", "end": "last_row"}, "data": {"path": "cases.csv"}}
    assert as_read(by_hand("") | span) == (68, 8, "2025-01-01", last_day)


def test_onsets_that_many_cases_lack_are_not_passed_over_in_silence():
    rng = np.random.default_rng(1)
    onset = pd.Timestamp("2025-01-01") + pd.to_timedelta(rng.integers(0, 60, 900), "D")
    cases = pd.DataFrame({"a": onset, "b": onset + pd.to_timedelta(rng.poisson(4, 900), "D")})
    cases.loc[::5, "a"] = pd.NaT
    assert "days before 'b', but 20% of the rows lack it" in epi_cli.init(cases)
    times = {"rt": True, "generation_time": (5, 2), "delay": (5, 2)}
    with pytest.raises(
        epi_cli.InputError, match=r"(?s)20% of the rows lack it.*data.time=b.*data.time=a"
    ):
        epi_cli.init(cases, **times)
    assert "time: b" in epi_cli.init(cases, ["data.time=b"], **times)


def test_a_rare_lineage_is_followed_if_it_is_rising():
    weeks = pd.date_range("2025-01-04", periods=12, freq="7D")
    counts = {"old": 1000, "usual": 500, "flat": 12, "tiny": 3, "rising": [0] * 9 + [2, 7, 26]}
    table = pd.DataFrame(counts, weeks.rename("week ending")).melt(
        ignore_index=False, var_name="lineage"
    )
    config = yaml.safe_load(epi_cli.init(table, variants="lineage"))
    assert config["dimensions"]["lineage"] == ["old", "usual", "rising", "other"]


def test_rt_from_counts_by_onset_asks_which_days_are_complete():
    days = pd.date_range("2025-01-01", "2025-02-28")
    counts = pd.DataFrame({"Onset date": days, "cases": np.random.default_rng(1).poisson(50, 59)})
    times = {"rt": True, "generation_time": (5, 2), "delay": (5, 2)}
    with pytest.raises(epi_cli.InputError, match=r"(?s)too low.*to=2025-02-21.*to=2025-02-28"):
        epi_cli.init(counts, **times)
    assert "to 2025-02-21." in epi_cli.init(counts, ["data.to=2025-02-21"], **times)
    assert "to 2025-02-28." in epi_cli.init(counts.rename(columns={"Onset date": "day"}), **times)
