"""Tables as agencies publish them. Where one is refused, the remedy on offer is followed."""

import re
from datetime import date, timedelta

import numpy as np
import pytest
import yaml
from support import (
    CLEAN,
    SIR_FIT,
    case,
    dataset,
    job,
    periods,
    read,
    refusal,
    refused,
    warnings_of,
    write,
)

import epi_cli
from epi_cli.workflows.checking.check import check


def values(found, name="cases"):
    return list(periods(found, name).values())


def notes(config, *overrides):
    return "\n".join(check(job(config, *overrides)).sections["Data"])


@pytest.mark.parametrize("overrides", [[], ["data.sum_rows=true", "data.series={cases: value}"]])
def test_a_long_table_is_refused_with_the_list_of_tables_that_reads_it(overrides):
    config = case("long-format")
    message = refusal(config, *overrides)
    assert "sum_rows: true" not in message
    advised = yaml.safe_load(message[message.index("  data:\n") :])
    found = dataset(yaml.safe_load(config.read_text()) | advised)
    assert (values(found), values(found, "deaths")) == ([61, 122, 244, 485], [1, 2, 3, 5])


def test_a_total_among_the_rows_is_not_added_in():
    assert values(dataset(case("total-row"))) == [11, 23]


def strata(*columns):
    rows = (f"{day},{name},{n}" for name, counts in columns for day, n in enumerate(counts, 1))
    return "\n".join(["day,place,cases", *rows])


PARTS = ("North", [50, 70, 90]), ("South", [10, 20, 30])


def test_a_total_is_known_by_its_values_whatever_its_name():
    assert values(read(strata(*PARTS, ("Erewhon", [60, 90, 120])), "data.sum_rows=true")) == [
        60,
        90,
        120,
    ]
    nearly = strata(*PARTS, ("Erewhon", [61, 90, 122]))
    assert "`data.where`" in refused(nearly, "data.sum_rows=true")
    assert values(read(nearly, "data.sum_rows=true", "data.where.place=[North, South]")) == [
        60,
        90,
        120,
    ]


def test_cells_are_checked_before_they_are_added():
    coded, added = strata(PARTS[0], ("South", [10, -9, 30])), "data.sum_rows=true"
    assert "cases.csv:6: -9" in refused(coded, added)
    assert "`data.missing: [-9]`" in refused(coded, added)
    assert values(read(coded, added, "data.missing=[-9]")) == [60, 120]
    assert values(read(coded, added, "data.repair=missing")) == [60, 120]
    assert values(read(coded, added, "data.repair=carry_forward")) == [60, 61, 120]
    hidden = read(strata(PARTS[0], ("South", [10, "<5", 30])), added).observations["cases"]
    assert (hidden.low[1], hidden.high[1]) == (70, 74)


def test_strata_with_no_row_need_absent():
    config = case("strata-without-zero-rows")
    assert "`data.absent: zero`" in refusal(config)
    found = dataset(config, "data.absent=zero")
    assert periods(found, "cases") == periods(dataset(config, "data={path: totals.csv}"), "cases")
    assert sum(values(found)) == 281
    beta = epi_cli.fit(config, ["data.absent=zero"], plots=False).summary.loc["beta", "median"]
    assert beta == pytest.approx(0.289, abs=0.001)
    assert len(values(dataset(config, "data.absent=missing"))) < 30


def test_zeros_run_to_the_files_last_row_and_from_the_first_day_asked_for():
    table, chosen = strata(("North", [5, 7]), ("South", [1, 2, 3, 4])), "data.where.place=North"
    assert values(read(table, chosen, "data.absent=zero")) == [5, 7, 0, 0]
    assert "`data.to`" in warnings_of(SIR_FIT, chosen, "data.absent=zero")
    assert values(read(table, chosen, "data.absent=zero", "data.to=2")) == [5, 7]
    assert values(read(CLEAN, "data.absent=zero", "data.from=2020-03-11")) == [0, 5, 1200, 7]


def test_a_line_list_counts_its_undated_cases():
    config = case("line-list-blank-date")
    assert values(dataset(config)) == [1, 0, 1, 0, 0, 0, 0, 1]
    assert "2 of the 5 cases have no date" in notes(config)


@pytest.mark.parametrize(
    "footer",
    [
        "Source: Ministry of Health",
        "Source: Ministry, 2024",
        "Notes\n* Provisional, as of 3 May, 2020",
    ],
)
def test_a_footer_is_left_out_and_counted(footer):
    assert values(read(f"{CLEAN}\n{footer}\n")) == [5, 1200, 7]
    assert "row(s) of text under the table" in notes(SIR_FIT)


def test_faults_outside_the_rows_used_are_counted_and_not_refused():
    early = "date,cases\n2020-02-01,1\n2020-02-31,2\n2020-02-03,x\n"
    early += "2020-02-04,4\n2020-02-04,5\n2020-02-05,6\n"
    assert values(read(early + CLEAN.partition("\n")[2])) == [5, 1200, 7]
    assert all(
        part in notes(SIR_FIT) for part in ("cannot be read", "share their time", "not numbers")
    )
    assert "'2020-02-31'" in refusal(SIR_FIT, "time.start=2020-01-01")


def test_two_digit_years_are_read_by_the_span_or_need_their_form():
    config = case("two-digit-years")
    form = re.search(r"`data.date_format: ('%y-%m-%d')`", refusal(config))[1]
    days = [(date(2024, 1, day) - date(2010, 1, 1)).days for day in (13, 14, 15)]
    assert dataset(config, f"data.date_format={form}").times.tolist() == days
    assert dataset(config, "time.start=2024-01-01").times.tolist() == [12, 13, 14]


@pytest.mark.parametrize("delimiter", ";\t,")
def test_only_one_decimal_mark_makes_counts_whole(delimiter):
    table = "day,cases\n1,848\n2,936\n3,1.047\n".replace(",", delimiter)
    assert values(read(table)) == [848, 936, 1047]
    assert "data.decimal" in refused(table, "observe.cases=normal(infection, 1)")


@pytest.mark.parametrize("cells", [("12", "12.143", "13.571"), ("11.857", "12.143", "13.571")])
def test_averages_with_three_decimals_are_not_taken_for_thousands(cells):
    message = refused("day,cases\n" + "".join(f"{day},{x}\n" for day, x in enumerate(cells, 1)))
    assert "data.decimal" in message or "whole numbers only" in message


TWICE = "day,{},cases\n1,{},4\n1,{},5\n2,{},6\n2,{},7\n"
ONSETS = "id,date\na,2020-03-02\nb,2020-03-02\nc,2020-03-03\n"


@pytest.mark.parametrize(
    ("table", "remedy", "expected"),
    [
        (TWICE.format("region", *"abab"), "data.where: {region: a}", [4, 6]),
        (TWICE.format("region", *"abab"), "data.sum_rows: true", [9, 13]),
        (TWICE.format("age: years", *["#1", "b"] * 2), 'data.where: {"age: years": "#1"}', [4, 6]),
        (ONSETS, "data.line_list: cases", [2, 1]),
        ("day,cases\n1,4\n2,-\n3,6\n", "data.missing: ['-']", [4, 6]),
        (
            "date,cases\n2020-03-02,4\nunknown,9\n2020-03-03,6\n",
            "data.missing: ['unknown']",
            [4, 6],
        ),
        ("day,cases\n2,5\n4,6\n7,9\n9,9\n", "data.interval", None),
        ("when,cases\n1,4\n", "data.time", None),
        ("day,n\n1,4\n", "data.series", None),
    ],
)
def test_a_remedy_that_is_offered_gives_the_right_answer(table, remedy, expected):
    assert f"`{remedy}`" in refused(table)
    by_hand = {
        "data.interval": ("previous", [5, 6, 9, 9]),
        "data.time": ("when", [4]),
        "data.series": ("{cases: n}", [4]),
    }
    key, _, value = remedy.partition(": ")
    value, expected = by_hand.get(remedy, (value, expected))
    assert values(read(table, f"{key}={value}")) == expected


@pytest.mark.parametrize(
    "table",
    [
        TWICE.format("indicator", *["hosp", "icu"] * 2),
        TWICE.format("as_of", *["2020-04-01", "2020-04-08"] * 2),
        "day,cases\n1,4\n1,5\n",
    ],
)
def test_adding_up_is_not_advised_for_rows_that_are_no_parts(table):
    assert "sum_rows" not in refused(table)


def test_a_zero_under_lognormal_can_be_written_as_a_range():
    noise = "observe.cases=lognormal(log(infection), 1)"
    assert "such as <1" in refused("day,cases\n1,0\n2,3\n", noise)
    assert read("day,cases\n1,<1\n2,3\n", noise).observations["cases"].is_censored.tolist() == [
        True,
        False,
    ]


def test_an_error_in_a_list_of_tables_says_which():
    write(CLEAN, "cases.csv")
    tables = [{"path": "cases.csv"}, {"path": "cases.csv", "series": {"x": "nothing"}}]
    assert re.search(r"config.yaml:\d+: data.1.series.x", refusal(SIR_FIT | {"data": tables}))


@pytest.mark.slow
def test_a_line_list_of_six_million_rows_is_counted():
    days = [str(date(2020, 3, 2) + timedelta(day)) for day in range(60)]
    write("date,sex\n" + "".join(f"{day},F\n" for day in days) * 100_000, "cases.csv")
    np.testing.assert_array_equal(
        dataset(SIR_FIT, "data.line_list=cases").series["cases"], [1e5] * 60
    )


def test_a_label_with_a_footnote_mark_is_not_dropped_silently():
    table = strata(("Bern", range(9)), ("Bern-Land", range(9))).replace("3,Bern,", "3,Bern*,")
    assert len(values(read(table, "data.where.place=Bern"))) == 8
    printed = warnings_of(SIR_FIT, "data.where.place=Bern")
    assert ("'Bern*'" in printed, "Bern-Land" in printed) == (True, False)
    assert len(values(read(table, "data.where.place=[Bern, Bern*]"))) == 9


def test_a_product_of_columns_is_worked_out_before_rows_are_added_and_a_ratio_after():
    table = "day,place,percent,tested\n1,a,10,1000\n1,b,20,3000\n2,a,10,500\n2,b,10,500\n"
    found = read(
        table,
        "data.sum_rows=true",
        "data.series={cases: percent * tested / 100, x: cases / tested}",
        "observe.x=normal(I / N, 1)",
    )
    assert (values(found), values(found, "x")) == ([700, 100], [0.175, 0.1])


@pytest.mark.parametrize(
    "more",
    [
        [("With the unknown", [66, 99, 131])],
        [("male", [31, 47, 58]), ("female", [29, 43, 62]), ("Again north", [50, 70, 90])],
    ],
)
def test_likely_subtotals_are_refused_until_the_parts_are_listed(more):
    assert "count twice" in refused(strata(*PARTS, *more), "data.sum_rows=true")
    listed = "data.sum_rows=true", "data.where.place=[North, South]"
    assert (values(dataset(SIR_FIT, *listed)), warnings_of(SIR_FIT, *listed)) == ([60, 90, 120], "")


def test_a_place_whose_name_begins_with_all_is_no_total():
    assert values(read(strata(*PARTS, ("All Saints", [1, 2, 3])), "data.sum_rows=true")) == [
        61,
        92,
        123,
    ]


def test_a_running_total_stays_as_it_was_where_no_row_means_no_events():
    settings = "data.series.cases=diff(total)", "data.absent=zero"
    assert values(read("day,total\n1,100\n2,110\n5,130\n", *settings)) == [10, 0, 0, 20]
    table = "day,place,total\n1,a,100\n2,a,110\n2,b,5\n3,b,6\n4,a,120\n4,b,7\n5,a,130\n5,b,9\n"
    assert periods(read(table, *settings, "data.sum_rows=true"), "cases") == {
        (1, 2): 15,
        (4, 5): 12,
    }


def test_a_mistyped_year_in_a_line_list_is_pointed_out():
    days = [f"2020-03-{day:02}" for day in range(2, 30)]
    message = refused("\n".join(["date", *days, "2021-03-05"]), "data.line_list=cases")
    assert "no case for 341 days after 2020-03-29" in message
    assert dataset(SIR_FIT, "data.line_list=cases", "data.to=2020-03-29").last == 28


def test_a_line_list_that_is_dated_by_week_is_counted_by_week():
    table = "week_start\n2020-03-02\n2020-03-09\n2020-03-09\n2020-03-16\n2020-03-23\n"
    found = periods(read(table, "data.line_list=cases", "data.time=week_start"), "cases")
    assert list(found.items())[-4:] == [((0, 7), 1), ((7, 14), 2), ((14, 21), 1), ((21, 28), 1)]


def test_releases_that_are_added_up_draw_a_warning():
    read(TWICE.format("as_of", *["2020-04-01", "2020-04-08"] * 2), "data.sum_rows=true")
    assert "`data.as_of`" in warnings_of(SIR_FIT, "data.sum_rows=true")
