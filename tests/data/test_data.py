import contextlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import CLEAN, CONFIGS, SIR_FIT, dataset, job, read, refusal, refused, require

from epi_cli.errors import InputError
from epi_cli.inference.plan import plan_fit

REGIONS = "date,code,region,cases\n" + "".join(
    f"2020-03-0{day},{code},{name},{cases + day}\n"
    for day in (2, 3)
    for code, name, cases in (("01", "Piemonte", 10), ("08", "NO", 20), ("10", "Umbria", 30))
)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(";5", ";5,0").replace("1200", "1.200,0"),
        CLEAN.replace("1200", '"1,200"'),
        CLEAN.replace("date,cases", " Date , CASES "),
        "Weekly report, March, draft\n,,\n" + CLEAN + "Total,1212\n",
        "date,cases\n2020-03-14,7\n2020-03-13,1200\n2020-03-12,5\n",
        "date,cases\n12/03/2020,5\n13/03/2020,1200\n14/03/2020,7\n",
        "date,cases\n3/12/20,5\n3/13/20,1200\n3/14/20,7\n",
        "date,cases\n12 Mar 2020,5\n13 Mar 2020,1200\n14 Mar 2020,7\n",
        "date,cases\n20200312,5\n20200313,1200\n20200314,7\n",
        "date,cases\n43902,5\n43903,1200\n43904,7\n",
        "date,cases\n2020-03-12T18:00:00,5\n2020-03-13T17:00:00,1200\n2020-03-14 09:30,7\n",
    ],
    ids=lambda _: "",
)
def test_a_file_as_people_save_it_gives_the_clean_files_result(content):
    found = read(content)
    assert (found.times.tolist(), found.series["cases"].tolist()) == ([11, 12, 13], [5, 1200, 7])


@pytest.mark.parametrize(
    ("content", "option", "setting"),
    [
        ("date,cases\n03/04/2020,5\n04/04/2020,1200\n", "date_format", "'%d/%m/%Y'"),
        ("date;cases\n2020-04-03;5\n2020-04-04;1,200\n", "decimal", "'.'"),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(content, option, setting):
    assert f"data.{option}" in refused(content)
    found = read(content, f"data.{option}={setting}")
    assert (found.times.tolist(), found.series["cases"].tolist()) == ([33, 34], [5, 1200])


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("2020-03-15,5ish", "cases.csv:5: '5ish' in column 'cases' is not a number"),
        ("2020-03-15,1,200", "cases.csv:5: this row has 3 cells"),
        ('2020-03-15,"4', "cases.csv:5: the row cannot be read"),
        ("2020-02-30,4", "cases.csv:5: '2020-02-30' in column 'date' is not a date"),
        ("2020-03-15,-4", "cases is -4 on 2020-03-15 (day 14), at cases.csv:5"),
        ("2020-03-15,4.5", "whole numbers only"),
    ],
)
def test_a_bad_row_is_named(row, expected):
    assert expected in refused(CLEAN + row)


def test_blank_cells_and_na_are_missing_and_not_zero():
    cases = read("day,cases\n1,4\n2,\n3,NA\n4,0\n").series["cases"]
    np.testing.assert_array_equal(cases, [4, np.nan, np.nan, 0])


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("diff(`all cases`)", [np.nan, 2, 3, np.nan, 6]),
        ("lag(`all cases`, 2)", [np.nan, np.nan, 1, 6, np.nan]),
        ("lead(`all cases`)", [3, 6, np.nan, 21, np.nan]),
        ("cumsum(`all cases`)", [1, 4, 10, np.nan, np.nan]),
        ("all cases", [1, 3, 6, 15, 21]),
    ],
)
def test_series_functions_never_reach_across_a_day_left_out(expression, expected):
    content = "day,all cases\n1,1\n2,3\n3,6\n5,15\n6,21\n"
    found = read(content, f"data.series={{helper: '{expression}', cases: helper}}")
    np.testing.assert_array_equal(found.series["cases"], expected)


def test_series_read_rows_outside_the_span():
    found = read("day,total\n1,1\n2,3\n3,6\n", "data.series.cases=diff(total)", "data.from=2")
    assert found.series["cases"].tolist() == [2, 3]


@pytest.mark.parametrize(
    ("where", "first"), [("code: 1", 12), ("code: '01'", 12), ("code: 08", 22), ("region: NO", 22)]
)
def test_where_selects_by_code_or_text(where, first):
    assert read(REGIONS, f"data.where={{{where}}}").series["cases"].tolist() == [first, first + 1]


def test_where_that_matches_nothing_lists_the_nearest_values():
    message = refused(REGIONS, "data.where.region=Piedmont")
    assert "data.where.region: no row has 'Piedmont'" in message
    assert "nearest values are 'Piemonte'" in message


@pytest.mark.parametrize("column", ["place", "cases"])
def test_where_on_the_wrong_column_names_the_one_with_the_value(column):
    assert "column 'region' has 'Piemonte'" in refused(REGIONS, f"data.where.{column}=Piemonte")


def test_one_date_twice_names_both_rows_and_the_column_that_tells_them_apart():
    message = refused(REGIONS)
    assert "lines 2 and 3 are both for 2020-03-02" in message
    assert "`data.where: {region: Piemonte}`" in message


def test_unevenly_spaced_counts_need_their_interval_stated():
    content = "day,cases\n2,5\n4,6\n7,9\n9,9\n"
    assert "data.interval" in refused(content)
    whole = read(content, "data.interval=previous").observations["cases"]
    assert whole.starts.tolist() == [-np.inf, 2, 4, 7]
    later = read(content, "data.interval=previous", "data.from=7").observations["cases"]
    assert later.starts.tolist() == [4, 7]


def test_a_count_from_before_the_start_is_left_out_with_a_warning():
    Path("cases.csv").write_text("date,cases\n2020-03-01,4\n2020-03-02,5\n")
    loaded = job(SIR_FIT)
    np.testing.assert_array_equal(
        plan_fit(loaded.config, loaded.execution).binding.dataset.series["cases"], [np.nan, 5]
    )
    assert "2020-03-01" in loaded.progress.warnings[0]


def test_a_zero_under_lognormal_gives_the_date_and_the_ways_out():
    require("dpc-regions")
    message = refusal(CONFIGS / "piemonte_deterministic.yaml", "time.start=2020-02-24")
    assert "observe.removed: removed is 0 on 2020-02-24" in message
    assert "`data.from: 2020-03-05`" in message
    assert "negbin" in message


FALLING = "day,total\n1,10\n2,14\n3,11\n4,13\n5,20\n"


def test_a_cumulative_column_that_falls_names_the_row_and_the_repairs():
    message = refused(FALLING, "data.series.cases=diff(total)")
    for part in ("is -3 on 2020-03-04", "cases.csv:4", "repair: missing", "repair: carry_forward"):
        assert part in message


@pytest.mark.parametrize(
    ("repair", "expected"),
    [("missing", [4, np.nan, 2, 7]), ("{cases: carry_forward}", [4, 0, 0, 6])],
)
def test_repairs_are_made_on_request(repair, expected):
    found = read(FALLING, "data.series.cases=diff(total)", f"data.repair={repair}")
    np.testing.assert_array_equal(found.series["cases"][1:], expected)


WIDE = "state,county,3/12/20,3/13/20,3/14/20\nA,x,5,1200,7\nA,y,1,,2\nB,x,0,0,0\n"


def test_a_wide_table_has_one_column_per_date():
    found = read(WIDE, "data.where={state: A, county: x}")
    assert (found.times.tolist(), found.series["cases"].tolist()) == ([11, 12, 13], [5, 1200, 7])
    assert "`data.where: {county: x}`" in refused(WIDE, "data.where.state=A")
    summed = read(WIDE, "data.where.state=A", "data.sum_rows=true")
    np.testing.assert_array_equal(summed.series["cases"], [6, np.nan, 9])


@pytest.mark.parametrize(
    ("days", "expected"), [(1, [0, 2, 0, 0, 0, 0, 1, 1, 0, 0, 0, 0, 0, 1]), (7, [3, 2])]
)
def test_a_line_list_is_counted_per_day_or_week(days, expected):
    content = "id,date\n" + "".join(f"p,2020-03-{day:02}\n" for day in (9, 3, 3, 8, 15))
    assert (
        read(content, "data.line_list=cases", f"data.interval={days}").series["cases"].tolist()
        == expected
    )


def test_an_r_data_frame_is_read_with_its_dates():
    require("influenza-school-1978")
    config = SIR_FIT | {
        "time": {"start": "1978-01-21", "end": "1978-02-04"},
        "data": {"source": "influenza-school-1978", "series": {"cases": "in_bed"}},
    }
    found = dataset(config)
    assert found.times.tolist() == list(range(1, 15))
    assert found.series["cases"].min() > 0


@given(st.integers(0, len(CLEAN)), st.integers(0, 3), st.text(',;"\n\t .-e0/\0é', max_size=3))
def test_any_small_edit_gives_rising_times_or_a_clean_error(at, cut, added):
    with contextlib.suppress(InputError):
        times = read(CLEAN[:at] + added + CLEAN[at + cut :]).times
        assert len(times)
        assert np.all(np.diff(times) > 0)
