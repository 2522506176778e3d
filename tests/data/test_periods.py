"""Which period each value covers, and what is said where the table leaves that open."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest
from support import SIR_FIT, case, dataset, job, periods, refusal, warnings_of, write

import epi_cli
from epi_cli.workflows.checking.check import check

START = date(2020, 2, 29)  # A Saturday.
CONFIG = SIR_FIT | {"time": {"start": START, "end": "2021-12-31"}}


def save(counts, header="date,cases"):
    """A table from counts by the day since the start that their row names."""
    rows = (f"{START + timedelta(day)},{count}" for day, count in counts.items())
    write("\n".join([header, *rows]), "cases.csv")


def read(*overrides):
    return periods(dataset(CONFIG, *overrides), "cases")


def last_days(found, start):
    return [str(start + timedelta(day)) for day in found.times]


def test_each_series_of_a_table_has_its_own_rhythm():
    found = dataset(case("daily-and-weekly-series"))
    assert list(periods(found, "cases")) == [(day, day + 1) for day in range(84)]
    assert list(periods(found, "deaths")) == [(day, day + 7) for day in range(0, 84, 7)]


DAILY = dict.fromkeys(range(1, 11), 30)


def test_a_series_may_change_its_rhythm():
    save(DAILY | {17: 200, 24: 220, 38: 190, 45: 180})
    assert list(read())[9:] == [(9, 10), (10, 17), (17, 24), (31, 38), (38, 45)]
    assert "changes its reporting interval" in warnings_of(CONFIG)
    save({7: 200, 14: 220, 21: 190, 28: 200, 29: 30, 30: 25, 31: 28})
    assert list(read())[2:] == [(14, 21), (21, 28), (28, 29), (29, 30), (30, 31)]


def test_days_left_out_are_no_change_of_rhythm_if_the_counts_stay_as_they_were():
    save(DAILY | {17: 28, 24: 33, 31: 30})
    assert list(read())[-3:] == [(16, 17), (23, 24), (30, 31)]
    assert "has no row for 2020-03-11 to 2020-03-16" in warnings_of(CONFIG)


def test_a_running_total_that_changes_its_rhythm_is_differenced_by_period():
    save({day: 30 * day for day in (*DAILY, 17, 24, 31)}, "date,total")
    found = read("data.series.cases=diff(total)")
    assert found == {(start, end): 30 * (end - start) for start, end in found}
    assert list(found)[-3:] == [(10, 17), (17, 24), (24, 31)]


def test_a_weekly_running_total_in_a_daily_table_is_differenced_by_week():
    save({day: f"1,{'' if day % 7 else 10 * day}" for day in range(1, 29)}, "date,other,total")
    assert read("data.series.cases=diff(total)") == {(7, 14): 70, (14, 21): 70, (21, 28): 70}


@pytest.mark.parametrize("interval", ["null", "week"])
def test_a_last_period_may_be_short(interval):
    save({7: 70, 14: 70, 21: 70, 24: 30})
    assert list(read(f"data.interval={interval}")) == [(0, 7), (7, 14), (14, 21), (21, 24)]


def test_a_last_month_may_be_short():
    save({31: 310, 61: 300, 92: 310, 102: 100})
    assert list(read()) == [(0, 31), (31, 61), (61, 92), (92, 102)]


def test_a_header_that_names_the_weeks_start_settles_it():
    config = case("week-starting")
    starting, ending = (dataset(config, f"data.time=Week {side}ing") for side in ("start", "end"))
    both = dataset(config, "data.time=[Week starting, Week ending]")
    assert periods(starting, "cases") == periods(ending, "cases") == periods(both, "cases")
    beta = epi_cli.fit(config, plots=False).summary.loc["beta[1]"]
    assert beta["median"] == pytest.approx(0.148, abs=0.002)


def test_a_bare_date_ends_its_week_with_a_note_in_every_command(epi):
    save({2: 10, 9: 20, 16: 30, 23: 45})  # Mondays.
    config = write(CONFIG | {"fit": {"method": "map"}, "predict": {"horizon": 7}})
    assert "`data.dated_by: start`" in refusal(CONFIG)
    assert list(read("data.weeks=iso"))[1] == (8, 15)
    save({3: 10, 10: 20, 17: 30, 24: 45})
    assert list(read())[1] == (3, 10)
    for arguments in ["check", config], ["fit", config, "--out=fit"], ["predict", "fit"]:
        result = epi(*arguments, *["--no-plots"] * (arguments[0] != "check"))
        assert "`data.dated_by: start`" in result.stderr
        assert "cases: counts per week (Wednesday to Tuesday)" in result.stdout
    assert list(read("data.dated_by=start"))[1] == (9, 16)
    assert "dated_by" not in warnings_of(CONFIG, "data.dated_by=end")


@pytest.mark.parametrize(
    "form",
    [
        "{y}-W{w:02}",
        "{y}{w:02}",
        "{y}W{w:02}",
        "{y}-{w:02}",
        "KW {w}/{y}",
        "Week {w} {y}",
        "{w}/{y}",
    ],
)
def test_week_labels_run_through_week_53(form):
    config = case("week-labels")
    weeks = [(2020, week) for week in range(45, 54)] + [(2021, week) for week in range(1, 8)]
    write("week,cases\n" + "".join(f"{form.format(y=y, w=w)},5\n" for y, w in weeks), "data.csv")
    sundays = [str(date.fromisocalendar(year, week, 7)) for year, week in weeks]
    assert last_days(dataset(config), date(2020, 10, 31)) == sundays
    says_iso = "W{" in form or "KW" in form
    assert ("data.weeks" in warnings_of(config)) != says_iso


def test_a_week_53_that_only_mmwr_has_settles_the_system():
    write("week,cases\n201452,1\n201453,2\n201501,3\n", "cases.csv")
    config = SIR_FIT | {"time": {"start": "2014-12-01", "end": "2015-02-01"}}
    assert last_days(dataset(config), date(2014, 12, 1)) == [
        "2014-12-27",
        "2015-01-03",
        "2015-01-10",
    ]
    assert "names no week" in refusal(config, "data.weeks=iso")


def test_labels_that_could_be_weeks_or_months_need_the_interval():
    write("date,cases\n202004,1\n202005,2\n202006,3\n", "cases.csv")
    assert "`data.interval: month`" in refusal(CONFIG)
    assert list(read("data.interval=month")) == [(31, 61), (61, 92), (92, 122)]
    found = dataset(CONFIG, "data.interval=week", "time.start=2020-01-01")
    assert last_days(found, date(2020, 1, 1)) == ["2020-01-26", "2020-02-02", "2020-02-09"]


def test_a_column_of_weeks_is_never_silently_days():
    config = case("year-and-week-columns")
    assert dataset(config).times.tolist() == list(range(8, 114, 7))
    assert "`data.weeks: mmwr`" in warnings_of(config)
    write("week,cases\n1,5\n2,9\n3,14\n", "cases.csv")
    assert "`data.interval: week`" in refusal(CONFIG)
    assert read("data.interval=week") == {(0, 7): 5, (7, 14): 9, (14, 21): 14}
    assert "`data.interval: 1`" in refusal(CONFIG, "time={end: 20}")
    assert "rates are per week" in warnings_of(CONFIG, "time={end: 4}")
    assert list(read("time={end: 30}", "data.interval=week")) == [(0, 7), (7, 14), (14, 21)]
    assert list(read("time={end: 30}", "data.interval=1")) == [(0, 1), (1, 2), (2, 3)]


def test_years_are_periods_of_their_true_lengths():
    found = periods(dataset(case("year-only")), "cases")
    assert [end - start for start, end in found] == [365, 366, 365, 365, 365, 366, 365, 365]
    assert next(iter(found))[0] == (date(2010, 12, 31) - date(2010, 1, 1)).days


def test_the_first_of_a_month_names_the_month_for_counts_and_that_day_for_levels():
    save({1: 5, 32: 6, 62: 7})
    assert list(read()) == [(0, 31), (31, 61), (61, 92)]
    assert "`data.dated_by: end`" in warnings_of(CONFIG)
    assert dataset(CONFIG, "observe.cases=poisson(I)").times.tolist() == [1, 32, 62]


def test_a_rate_by_weekday_acts_on_the_day_that_it_names():
    rows = epi_cli.simulate(case("weekday-in-rate"), plots=False).trajectories
    found = rows[rows["variable"] == "detection"].set_index("date")["mean"]
    assert found[["2025-01-11", "2025-01-12"]].tolist() == [0, 0]
    assert found["2025-01-06"] == pytest.approx(10_000 * -np.expm1(-0.01))
    assert rows[rows["variable"] == "open"]["mean"].tolist() == [0, 1, 1, 1, 1, 1, 0, 0, 1, 1]


def test_check_names_the_first_row_that_feels_a_dated_change():
    (line,) = check(job(case("week-starting"))).sections["Dated changes"]
    assert line.startswith("beta: from the end of 2021-02-13")
    assert line.endswith("2021-02-20")


@pytest.mark.parametrize(
    ("file", "zone", "first"),
    [
        ("data.csv", "Europe/Berlin", date(2021, 1, 4)),
        ("summer_time.csv", "Europe/London", date(2021, 3, 22)),
    ],
)
def test_time_stamps_are_counted_in_the_time_zone(file, zone, first, epi):
    config, settings = case("utc-timestamps"), [f"data.path={file}", "time.end=2021-05-01"]
    found = dataset(config, *settings, f"data.timezone={zone}")
    assert last_days(found, date(2021, 1, 2)) == [str(first + timedelta(day)) for day in range(14)]
    assert "`data.timezone`" in epi("check", config, *(f"--set={each}" for each in settings)).stderr


def test_unix_times_and_offsets_are_stamps_too():
    for stamps in (
        (1583276400000, 1583362800000),
        ("2020-03-03 18:00-05:00", "2020-03-04 18:00-05:00"),
    ):
        write("date,cases\n" + "".join(f"{stamp},1\n" for stamp in stamps), "cases.csv")
        assert list(read("data.timezone=Europe/Rome")) == [(3, 4), (4, 5)]
    assert "Europe/Rome" in refusal(CONFIG, "data.timezone=Rome")


@pytest.mark.parametrize("step", [7, 10])
def test_phase_totals_are_split_where_the_phase_starts(step):
    run = epi_cli.fit(case("phase-totals"), [f"time.step={step}"], plots=False)
    totals = run.table("phases.csv").set_index(["variable", "phase"])["mean"]
    left = run.trajectories.query("variable == 'S'")["mean"].iloc[-1]
    assert totals["infection", "shut"] == 0
    assert totals["infection", "open"] == pytest.approx(9990 - left)


def test_weekends_that_are_left_out_can_be_zero_unknown_or_part_of_monday():
    save({day: 90 if day % 7 == 2 else 30 for day in range(1, 18) if day % 7 > 1})
    assert all(key in warnings_of(CONFIG) for key in ("absent: zero", "interval: previous"))
    assert read("data.absent=zero")[7, 8] == 0
    assert read("data.interval=previous")[6, 9] == 90
    assert (read("data.absent=missing")[8, 9], warnings_of(CONFIG, "data.absent=missing")) == (
        90,
        "",
    )


def test_blank_weekends_that_look_accumulated_are_refused_with_remedies_that_work():
    save({day: ("", "", 90, 30, 30, 30, 30)[day % 7] for day in range(2, 20)})
    assert "`data.interval: {cases: previous}`" in refusal(CONFIG)
    assert read("data.interval={cases: previous}")[6, 9] == 90
    assert (
        read("data.interval={cases: 1}")[8, 9],
        warnings_of(CONFIG, "data.interval={cases: 1}"),
    ) == (90, "")


def test_weekly_totals_padded_with_zeros_are_read_as_weeks():
    save({day: 0 if day % 7 else 70 for day in range(1, 29)})
    assert read() == read("data.missing=[0]") == {(day - 7, day): 70 for day in (7, 14, 21, 28)}
    assert read("data.interval={cases: 1}")[13, 14] == 70


def test_rows_closer_than_the_interval_are_refused_unless_they_are_rolling_totals():
    save(dict.fromkeys(range(7, 20), 70))
    assert "less than a week apart" in refusal(CONFIG, "data.interval=week")
    assert list(read("data.interval=7"))[:2] == [(0, 7), (1, 8)]
    assert "Did you mean week?" in refusal(CONFIG, "data.interval=weekly")


def test_a_series_can_go_on_in_another_file():
    save(DAILY)
    write("week,n\n2020-W12,200\n2020-W13,220\n", "later.csv")
    tables = [{"path": "cases.csv"}, {"path": "later.csv", "series": {"cases": "n"}}]
    assert list(periods(dataset(CONFIG | {"data": tables}), "cases"))[-3:] == [
        (9, 10),
        (15, 22),
        (22, 29),
    ]
    write("week,n\n2020-W11,200\n2020-W12,220\n", "later.csv")
    assert "data.1: two tables give cases" in refusal(CONFIG | {"data": tables})
    assert len(periods(dataset(CONFIG | {"data": tables}, "data.0.to=2020-03-08"), "cases")) == 10


def test_a_runs_own_data_file_gives_back_the_same_observations():
    save(DAILY | {3: "<5", 4: "", 17: 200, 24: ">100", 31: 190, 33: 40})
    write("month,deaths\n2020-03,4\n2020-04,1-4\n", "deaths.csv")
    config = CONFIG | {
        "data": [{"path": "cases.csv"}, {"path": "deaths.csv"}],
        "observe": {"cases": "negbin(infection, 2)", "deaths": "poisson(0.01 * removal)"},
        "fit": {"method": "map"},
    }
    run = epi_cli.fit(write(config))
    first, again = dataset(config), dataset(Path(run.folder / "config.yaml"))
    assert list(first.observations) == ["cases", "deaths"]
    for name, own in first.observations.items():
        for field in "starts", "ends", "low", "high":
            np.testing.assert_array_equal(
                getattr(own, field)[own.is_present], getattr(again.observations[name], field)
            )
    row = run.data.set_index("time").loc[3]
    assert (np.isnan(row["cases"]), row["cases_low"], row["cases_high"]) == (True, 0, 4)


def test_one_value_after_a_week_of_blanks_draws_a_warning():
    save(dict.fromkeys(range(1, 7), "") | {7: 40})
    assert "`data.interval: {cases: DAYS}`" in warnings_of(CONFIG)
    assert read("data.interval={cases: 7}") == {(0, 7): 40}


def test_only_the_start_of_a_period_moves_counts_and_prevalence_needs_dated_by():
    save({7: 5, 14: 6, 21: 7}, "symptom_start_date,cases")
    assert (0, 7) in read("data.time=symptom_start_date")
    save({7: 5, 14: 6, 21: 7}, "week_start,cases")
    level = "data.time=week_start", "observe.cases=poisson(I)"
    assert dataset(CONFIG, *level, "data.dated_by=end").times.tolist() == [7, 14, 21]
    assert "`data.dated_by: start`" in refusal(CONFIG, *level)
    assert dataset(CONFIG, *level, "data.dated_by=start").times.tolist() == [13, 20, 27]


def test_a_difference_over_several_rows_covers_them_all():
    save({day: 10 * day for day in range(1, 11)}, "date,total")
    assert read("data.series.cases=diff(total, 7)") == {(1, 8): 70, (2, 9): 70, (3, 10): 70}


def test_a_table_of_one_row_and_a_sum_of_two_rhythms_draw_warnings():
    save({7: 70})
    assert "has one row" in warnings_of(CONFIG)
    save({day: f"5,{'' if day % 7 else 30}" for day in range(1, 22)}, "date,pcr,rapid")
    assert "only one row of pcr" in warnings_of(CONFIG, "data.series.cases=pcr + rapid")


@pytest.mark.parametrize(
    ("table", "time", "words"),
    [
        (
            "season,week,cases\n2020,52,1\n2020,53,2\n2020,1,3\n",
            "[season, week]",
            "within a season",
        ),
        ("year,cases\n2019-20,1\n2020-21,2\n", "year", "fiscal year"),
        (
            "a,b,cases\n2020-03-02,2020-03-09,1\n2020-03-09,2020-03-16,2\n",
            "[a, b]",
            "lies outside it",
        ),
        ("SE,cases\n10,1\n11,2\n", "SE", "which weeks are meant"),
    ],
)
def test_times_that_only_look_like_a_known_form_are_refused(table, time, words):
    write(table, "cases.csv")
    assert words in refusal(CONFIG, f"data.time={time}")


def test_weeks_in_no_order_are_not_taken_for_a_season():
    write(
        "year,week\n" + "".join(f"2020,{week}\n" for week in (30, 52, 1, 12, 40, 12)), "cases.csv"
    )
    assert sum(read("data.line_list=cases", "data.time=[year, week]").values()) == 5
