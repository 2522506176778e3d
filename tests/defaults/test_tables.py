"""Tables give the right rows under default settings, or stop; and ordinary ones are not refused."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import CONFIGS, SIR_FIT, case, codes_of, dataset, read, refusal, refused

import epi_cli
from epi_cli.errors import InputError

DAYS = pd.date_range("2020-03-02", periods=40).strftime("%Y-%m-%d").to_numpy()
SUMMED = "data.sum_rows=true"


def text(table):
    return table.to_csv(index=False)


def cases(table, *overrides):
    return read(text(table), *overrides).observations["cases"].values


def epidemic(rng, sizes):
    """Counts (places, days) with noise, about a wave of some height and timing."""
    curve = np.exp(-(((np.arange(len(DAYS)) - rng.uniform(10, 60)) / rng.uniform(8, 30)) ** 2))
    means, size = np.outer(sizes, curve + 0.02), rng.choice([5, 30, 1e6])
    return rng.negative_binomial(size, size / (size + means))


def by_place(counts, names="ABCDEFGHIJKL"):
    table = pd.DataFrame(
        counts.T, pd.Index(DAYS, name="date"), pd.Index(list(names)[: len(counts)], name="place")
    )
    return table.stack().rename("cases").reset_index()


def triangle(rng, counts):
    """New reports by date and date of report."""
    delays = np.diff(np.append(0, np.sort(rng.beta(1, 3, rng.integers(2, 8)))), append=1)
    delays = np.convolve(delays[::-1], [0.6, 0.3, 0.1])
    rows = [
        (DAYS[day], DAYS[day + delay], count)
        for day, total in enumerate(counts)
        for delay, count in enumerate(rng.multinomial(total, delays / delays.sum()))
        if day + delay < len(DAYS)
    ]
    return pd.DataFrame(rows, columns=["date", "reported", "cases"])


def test_totals_so_far_and_new_reports_are_told_apart():
    config = case("running-triangle")
    shutil.copy(CONFIGS / "rt.yaml", ".")
    as_of = ["data.reported_on=null", "data.as_of=report_date"]
    assert "`data.as_of: report_date`" in refusal(config)
    assert "`data.reported_on: report_date`" in refusal(config, *as_of, "data.path=plain_new.csv")
    revised, added = dataset(config, *as_of), dataset(config, "data.path=plain_new.csv")
    np.testing.assert_array_equal(*(each.observations["cases"].values for each in (revised, added)))
    assert "`data.as_of: report_date`" in refusal(config, "data.reported_on=null", SUMMED)


def test_weeks_dated_by_mondays_need_dated_by():
    config = case("monday-weeks")
    assert "`data.dated_by: start`" in refusal(config)
    run = epi_cli.fit(config, ["data.dated_by=start", "fit.method=laplace"], plots=False)
    peak = run.trajectories.query("variable == 'onset'").set_index("date")["median"].idxmax()
    assert "2025-03-04" <= f"{peak:%F}" <= "2025-03-06"


@pytest.mark.parametrize(
    "odd",
    [("2020-03-20", "2020-03-10"), ("1970-01-01", "2020-03-10"), ("2020-03-10", "1970-01-01")],
)
def test_one_impossible_case_is_left_out_and_counted(odd):
    days = np.repeat(np.arange(30), 8)
    table = pd.DataFrame({"date": DAYS[days], "reported": DAYS[days + np.arange(240) % 3]})
    keys = "data.line_list=cases", "data.reported_on=reported"
    clean = cases(table, *keys)
    table.loc[len(table)] = odd
    np.testing.assert_array_equal(cases(table, *keys), clean)
    assert "rows-left-out" in codes_of(SIR_FIT, *keys)


@pytest.mark.parametrize(
    ("rows", "odd"),
    [
        (
            ["2020-03-14", "2020-03-28", "2020-03-21", "2020-04-04", "2020-04-11", "2020-04-18"],
            "1970-01-01",
        ),
        (
            ["2020-03-14", "2020-03-28", "2020-03-21", "2020-04-04", "2020-04-11", "2020-04-18"],
            "2017-02-30",
        ),
        (["2020-W11", "2020-W13", "2020-W12", "2020-W14"], "2017-W53"),
    ],
)
def test_an_odd_time_years_before_the_span_is_left_out(rows, odd):
    table = pd.DataFrame({"date": rows, "cases": np.arange(len(rows)) + 5})
    clean = cases(table)
    table.loc[1.5] = odd, 3
    np.testing.assert_array_equal(cases(table.sort_index()), clean)


def test_an_odd_date_among_years_of_weekly_rows_is_left_out():
    table = pd.DataFrame({"date": pd.date_range("2016-01-02", "2020-04-25", freq="7D"), "cases": 5})
    clean = cases(table)
    table.loc[30, "date"] += pd.Timedelta(days=2)
    np.testing.assert_array_equal(cases(table), clean)


def test_copied_rows_count_once_and_rivals_not_at_all():
    counts = epidemic(np.random.default_rng(1), [300, 100, 40])
    table = by_place(counts)
    for copies in table[30:33], table:
        np.testing.assert_array_equal(cases(pd.concat([table, copies]), SUMMED), counts.sum(axis=0))
        assert codes_of(SIR_FIT, SUMMED) == ["copied-rows"]
    found = cases(pd.concat([table, table[30:31].assign(cases=999)]), SUMMED)
    assert np.flatnonzero(np.isnan(found)).tolist() == [10]


def test_exact_subtotals_are_left_out_at_any_depth_and_a_near_total_is_refused():
    rng = np.random.default_rng(2)
    counts = epidemic(rng, [300, 100, 40, 500, 70])
    with_sums = np.vstack(
        [counts, counts[:2].sum(axis=0), counts[:3].sum(axis=0), counts[3:].sum(axis=0)]
    )
    np.testing.assert_array_equal(cases(by_place(with_sums), SUMMED), counts.sum(axis=0))
    with_unknown = np.vstack([counts, counts.sum(axis=0) + rng.poisson(0.1 * counts.sum(axis=0))])
    assert "count twice" in refused(text(by_place(with_unknown)), SUMMED)


def test_no_zeros_are_made_up_before_records_that_begin_in_full_flow():
    table = pd.DataFrame({"date": DAYS[10:], "cases": 50})
    assert np.isnan(cases(table, "data.absent=zero")[:10]).all()
    assert codes_of(SIR_FIT, "data.absent=zero") == ["records-end"]
    assert not cases(table, "data.absent=zero", "data.from=2020-03-02")[:10].any()
    assert not cases(table.assign(cases=1), "data.absent=zero")[:10].any()
    assert np.isnan(
        cases(table.loc[table.index.repeat(50), ["date"]], "data.line_list=cases")[:10]
    ).all()


def test_rows_of_zeros_that_seem_left_out_are_asked_about():
    table = pd.DataFrame({"date": DAYS, "cases": np.resize([1, 0, 2, 1, 0, 0, 3, 1, 1], 40)})
    assert "`data.absent: zero`" in refused(text(table.query("cases > 0")))


def test_a_running_total_is_not_fitted_as_new_events():
    totals = np.random.default_rng(3).poisson(8, 40).cumsum()
    assert "diff(COLUMN)" in refused(text(pd.DataFrame({"date": DAYS, "cases": totals})))
    assert codes_of(SIR_FIT, "data.interval={cases: 1}") == []


def test_weeks_of_a_year_in_which_the_systems_part_need_weeks():
    span = "time={start: 2025-12-01, end: 2026-03-01}"
    assert "2026-01-04 if it is an MMWR week" in refused("week,cases\n202601,5\n202602,7\n", span)


def test_decimal_years_in_a_long_span_are_not_days():
    span = "time={start: 2010-01-01, end: 2020-01-01}"
    assert "decimal_year" in refused("time,cases\n2012.25,5\n2012.5,7\n2012.75,7\n", span)


def test_a_series_that_nothing_observes_is_refused():
    table = "date,cases,deaths\n2020-03-12,5,1\n2020-03-13,7,0\n"
    assert "no entry under `observe`" in refused(
        table, "data.series={cases: cases, deaths: deaths}"
    )


def _places(rng):
    return by_place(epidemic(rng, rng.lognormal(4, 1.5, rng.integers(3, 12)))), [SUMMED]


def _lacking_rows(rng):
    table = by_place(epidemic(rng, rng.lognormal(2, 2, 1)))
    return table[rng.random(len(table)) > 0.1], []


def _blank_cells(rng):
    table = by_place(epidemic(rng, rng.lognormal(3, 2, 1)))
    return table.assign(cases=table["cases"].astype("Int64").mask(rng.random(len(table)) < 0.1)), []


def _growth(rng):
    return pd.DataFrame(
        {"date": DAYS, "cases": rng.poisson(5 * np.exp(rng.uniform(0.05, 0.3) * np.arange(40)))}
    ), []


def _new_reports(rng):
    return triangle(rng, epidemic(rng, rng.lognormal(4, 1.5, 1))[0]), [
        "data.reported_on=reported",
        "fit.nowcast=false",
    ]


def _revisions(rng):
    table = _new_reports(rng)[0]
    return table.assign(cases=table.groupby("date")["cases"].cumsum()), [
        "data.as_of=reported",
        "fit.nowcast=false",
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [_places, _lacking_rows, _blank_cells, _growth, _new_reports, _revisions]
)
def test_under_one_in_a_hundred_ordinary_tables_is_refused(make):
    rng, messages = np.random.default_rng(4), []
    for _ in range(400):
        table, overrides = make(rng)
        Path("cases.csv").write_text(text(table))
        try:
            dataset(SIR_FIT, *overrides)
        except InputError as error:
            messages.append(error.problem)
    assert len(messages) < 4, messages


@pytest.mark.slow
def test_counts_that_take_in_a_weekend_are_refused():
    rng, refusals = np.random.default_rng(5), 0
    for _ in range(50):
        totals = pd.Series(epidemic(rng, [300])[0].cumsum(), pd.to_datetime(DAYS))
        reported = totals[totals.index.day_of_week < 5].diff().dropna().astype(int)
        reported.rename("cases").to_csv("cases.csv", index_label="date")
        try:
            dataset(SIR_FIT)
        except InputError as error:
            refusals += "are larger" in error.problem
    assert refusals >= 40


@pytest.mark.parametrize("title", ["Cases last 7 days", "cases_7day_sum", "Rolling sum"])
def test_a_rolling_total_is_not_read_as_single_days(title):
    content, series = (
        text(pd.DataFrame({"date": DAYS[10:13], title: [70, 90, 80]})),
        f"data.series.cases={title}",
    )
    assert "{cases: 7}" in refused(content, series)
    found = read(content, series, "data.interval={cases: 7}").observations["cases"]
    np.testing.assert_array_equal(found.ends - found.starts, 7)


def test_a_total_that_starts_again_is_not_held():
    table = pd.DataFrame({"date": DAYS[:9], "total": [30, 61, 90, 122, 28, 60, 91, 119, 150]})
    formula = "ifelse(diff(total) < 0, total, diff(total))"
    for repair in [], ["data.repair=carry_forward"]:
        message = refused(text(table), "data.series.cases=diff(total)", *repair)
        assert formula.replace("total", "TOTAL") in message
    counts = cases(table, f"data.series.cases={formula}")
    np.testing.assert_array_equal(counts[-8:], [31, 29, 32, 28, 32, 31, 28, 31])


def test_a_sum_of_the_data_that_begins_after_the_models_is_refused():
    counts = pd.DataFrame({"date": DAYS, "n": np.arange(40) ** 2 // 10})
    totals = ["data.series.cases=cumsum(n)", "observe.cases=normal(cumsum(infection), 20)"]
    assert cases(counts[2:], *totals)[-1] == counts["n"].sum()
    assert cases(counts, *totals, "data.from=2020-03-25")[-1] == counts["n"].sum()
    assert "the model's cumsum is from" in refused(text(counts[20:]), *totals)
    earlier = f"data.series.cases={counts['n'][:20].sum()} + cumsum(n)"
    assert cases(counts[20:], *totals, earlier)[-1] == counts["n"].sum()


def test_a_daily_mean_is_not_read_as_a_weeks_count():
    content = "week ending,Average daily cases\n2020-03-14,20\n2020-03-21,30\n2020-03-28,40\n"
    assert "multiply the series by 7" in refused(content, "data.series.cases=Average daily cases")
    found = read(content, "data.series.cases=7 * `Average daily cases`")
    assert found.observations["cases"].values.tolist() == [140, 210, 280]


@pytest.mark.parametrize("title", ["number of cases", "Count", "n_cases"])
def test_a_table_of_counts_is_no_line_list(title):
    table = pd.DataFrame({"date": DAYS[[5, 5, 6]], "sex": ["f", "m", "f"], title: [2, 4, 2]})
    assert "as many as column" in refused(text(table), "data.line_list=cases")
    assert cases(table.assign(**{title: 1}), "data.line_list=cases")[-2:].tolist() == [2, 1]


def test_a_last_week_under_the_next_calendar_year_is_refused():
    weeks = [(2021, 50), (2021, 51), (2022, 1), (2022, 2), (2022, 3), (2022, 52)]
    table = pd.DataFrame(weeks, columns=["year", "week"]).assign(cases=5)
    keys = ["data.time=[year, week]", "data.weeks=iso", "time={start: 2021-12-01, end: 2023-02-01}"]
    assert "write 2021" in refused(text(table), *keys)
    table.loc[5, "year"] = 2021
    assert len(cases(table, *keys)) == 6


def test_ages_that_lie_within_others_are_not_added():
    counts = epidemic(np.random.default_rng(1), [900, 500, 100])
    counts[1] += counts[2]
    table = by_place(counts, ["0-64", "65+", "75+"])
    assert "lie within" in refused(text(table), SUMMED)
    assert cases(table, SUMMED, "data.where.place=[0-64, 65+]") == pytest.approx(
        counts[:2].sum(axis=0)
    )
    touching = by_place(counts, ["0-65", "65-75", "75+"])
    assert cases(touching, SUMMED) == pytest.approx(counts.sum(axis=0))


@pytest.mark.parametrize(
    "title", ["Cases per 100,000", "case_rate", "% positive", "PercentPositive", "pctpos"]
)
def test_rates_are_not_added(title):
    counts = epidemic(np.random.default_rng(1), [900, 300])
    table = by_place(counts).rename(columns={"cases": title}).assign(people=200_000)
    rates = f"data.series.cases='{title}'"
    assert "holds rates" in refused(text(table), SUMMED, rates)
    assert cases(table, SUMMED, rates, "data.where.place=[A, B]") == pytest.approx(
        counts.sum(axis=0)
    )
    weighted = f"data.series.cases=people * `{title}` / 100000"
    assert cases(table, SUMMED, weighted) == pytest.approx(2 * counts.sum(axis=0))


def test_a_case_with_two_rows_is_not_counted_twice():
    table = pd.DataFrame({"Case ID": ["a", "b", "a", "", ""], "date": DAYS[[5, 5, 6, 6, 6]]})
    assert "may be only" in refused(text(table), "data.line_list=cases")
    assert cases(table.drop(2), "data.line_list=cases")[-2:].tolist() == [2, 2]


def test_a_weeks_mean_is_not_read_as_the_prevalence_at_its_end():
    content = "week ending,Average beds\n2020-03-14,20\n2020-03-21,30\n2020-03-28,40\n"
    keys = ["data.series.cases=Average beds", "observe.cases=poisson(I)"]
    assert "a mean over 7 days" in refused(content, *keys)
    found = read(content, *keys, "data.interval.cases=1")
    assert found.observations["cases"].values.tolist() == [20, 30, 40]


def test_a_survey_is_not_read_on_its_last_day():
    content = "first,last,cases\n2020-03-02,2020-03-15,20\n2020-03-30,2020-04-19,30\n"
    keys = ["data.time=[first, last]", "observe.cases=binomial(100, R / N)"]
    assert "up to 21 days" in refused(content, *keys)
    for side, days in ("middle", [7, 39]), ("end", [14, 49]):
        found = read(content, *keys, f"data.dated_by={side}")
        assert found.observations["cases"].ends.tolist() == days
    assert "only prevalence" in refused(content, keys[0], "data.dated_by=middle")


def test_surveys_of_the_immune_are_no_running_total():
    read(text(pd.DataFrame({"date": DAYS[::5], "cases": np.arange(8) ** 2})))
    assert "running-total" in codes_of(SIR_FIT, "observe.cases=poisson(R)")
    assert "running-total" not in codes_of(SIR_FIT, "observe.cases=binomial(100, R / N)")


@pytest.mark.parametrize("written", ["2.082e+03", '"2,082E3"'])
def test_a_mantissa_has_no_thousands(written):
    found = read(f"date,cases\n2020-03-02,{written}\n2020-03-03,5\n", "observe.cases=normal(I, 1)")
    assert found.observations["cases"].values.tolist() == [2082, 5]


@pytest.mark.parametrize(("title", "rate"), [("Inzidenz", 2.5), ("rate", 5)])
def test_rates_in_finer_bands_are_not_added(title, rate):
    rows = [(day, band, rate, 200_000) for day in DAYS[:3] for band in ("0-4", "5-14", "15+")]
    content = text(pd.DataFrame(rows, columns=["date", "age", title, "people"]))
    keys = [
        "dimensions.age=[0-14, 15+]",
        "parameters.people={by: age, values: [400000, 200000]}",
        "population=people",
        "data.by.age=age",
    ]
    assert "is no count" in refused(content, *keys, f"data.series.cases={title}")
    found = read(content, *keys, f"data.series.cases={title} * people / 100000")
    assert found.observations["cases[0-14]"].values.tolist() == [4 * rate] * 3
