"""Reading files whose values are reported late or revised, and spans that follow the data."""

import re
from datetime import date
from pathlib import Path

import numpy as np
import outbreaks
import pandas as pd
import pytest
from support import CONFIGS, dataset, inline, job, planned, refusal, warnings_of, write

import epi_cli
from epi_cli.inference.fit_data import save_data
from epi_cli.inference.plan import plan_fit, read_data
from epi_cli.store.writer import RunWriter

CONFIG = {
    "model": inline("X", onset=(None, "X", "rate")),
    "time": {"start": "2025-01-05", "end": "2025-03-30"},
    "priors": {"rate": "lognormal(3, 1)"},
    "data": {"path": "cases.csv", "reported_on": "reported"},
    "observe": {"cases": "negbin(onset, 20)"},
}
AS_OF = "data={path: cases.csv, as_of: as_of}"
DAYS = 40


@pytest.fixture
def triangle():
    rng = np.random.default_rng(1)
    return outbreaks.late_reports(rng.poisson(12, DAYS), rng)


def read(table, *overrides, name="cases"):
    table.to_csv("cases.csv", index=False)
    return dataset(CONFIG, *overrides).observations[name]


def stood_at(triangle, day):
    return [triangle[row, : day - row + 1].sum() for row in range(day + 1)]


def test_a_triangle_a_line_list_and_revisions_give_the_same_history(triangle):
    table = outbreaks.triangle_table(triangle, DAYS - 1)
    forms = [
        (table.sample(frac=1, random_state=1), []),
        (outbreaks.line_list(table), ["data.line_list=cases"]),
        (outbreaks.revisions(table).sample(frac=1, random_state=1), [AS_OF]),
    ]
    for rows, overrides in forms:
        own = read(rows, *overrides)
        for day in 10, 27, DAYS - 2:
            assert own.as_known_on(day + 1).values.tolist() == stood_at(triangle, day)
        cut = read(rows, *overrides, "data.known_on=2025-01-26")
        assert cut.values.tolist() == stood_at(triangle, 20)


def test_the_week_under_way_is_counted_so_far(triangle):
    rows = outbreaks.line_list(outbreaks.triangle_table(triangle, 16))
    own = read(rows, "data.line_list=cases", "data.interval=week", "data.weeks=iso")
    assert own.ends.tolist() == [7, 14, 21]
    assert own.values.tolist() == np.add.reduceat(stood_at(triangle, 16), [0, 7, 14]).tolist()
    assert (
        own.as_known_on(9).values.tolist()
        == np.add.reduceat(stood_at(triangle, 8), [0, 7]).tolist()
    )


REVISED = """date,as_of,total,status,place
2025-01-06,2025-01-07,10,first,a
2025-01-07,2025-01-08,25,first,a
2025-01-06,2025-01-09,8,final,a
2025-01-08,2025-01-09,30,first,a
2025-01-09,2025-01-10,34,first,a
2025-01-07,2025-01-10,,withdrawn,a
"""


def test_a_series_is_computed_from_each_release():
    write(REVISED, "cases.csv")
    own = dataset(CONFIG, AS_OF, "data.series={cases: diff(total)}").observations["cases"]
    np.testing.assert_array_equal(own.as_known_on(3).values, [np.nan, 15, np.nan])
    np.testing.assert_array_equal(own.as_known_on(4).values[:3], [np.nan, 17, 5])
    np.testing.assert_array_equal(own.values, [np.nan, np.nan, np.nan, 4])


def test_parts_of_a_sum_are_revised_one_by_one():
    other = "2025-01-06,2025-01-07,100,first,b\n2025-01-07,2025-01-08,200,first,b\n"
    write(REVISED.rpartition("2025-01-08,2025-01-09")[0] + other, "cases.csv")
    own = dataset(
        CONFIG,
        AS_OF,
        "data.series={cases: total}",
        "data.sum_rows=true",
        "data.known_on=2025-01-09",
    ).observations["cases"]
    assert own.as_known_on(3).values[:2].tolist() == [110, 225]
    assert own.values.tolist() == [108, 225]


def by_age(triangle):
    table = outbreaks.triangle_table(triangle, DAYS - 1)
    return pd.concat(table.assign(age=age) for age in ("0-9", "10-19", "20+"))


BY_AGE = "dimensions={age: [0-19, 20+]}", "data.by={age: age}"


def test_finer_bands_are_added_up_release_by_release(triangle):
    own = read(by_age(triangle), *BY_AGE, name="cases[0-19]")
    assert (own.as_known_on(21).values / 2).tolist() == stood_at(triangle, 20)


@pytest.mark.parametrize("overrides", [(), BY_AGE])
def test_a_runs_own_copy_gives_the_same_completeness(triangle, overrides):
    read(
        by_age(triangle) if overrides else outbreaks.triangle_table(triangle, DAYS - 1),
        *overrides,
        name="cases[20+]" if overrides else "cases",
    )
    first = job(CONFIG, *overrides, "data.known_on=2025-02-16")
    plan = plan_fit(first.config, first.execution)
    with RunWriter("fit", "copy", 1, Path("copy"), False) as writer:
        first.write_config(writer, data=save_data(writer, plan.data, plan.model))
    second = job(Path("copy/config.yaml"))
    again = plan_fit(second.config, second.execution)
    strata = ["cases[0-19]", "cases[20+]"] if overrides else ["cases"]
    assert list(plan.completeness["cases"].by_stratum) == strata
    for name, shares in plan.completeness["cases"].by_stratum.items():
        np.testing.assert_array_equal(shares.row_errors, again.shares_of(name).row_errors)


@pytest.mark.parametrize(
    ("text", "overrides", "parts"),
    [
        (
            "date,reported,cases\n2025-01-06,2025-01-07,1\n2025-01-07,2025-01-06,1",
            [],
            ["csv:3", "before"],
        ),
        (
            "date,reported\n2025-01-09,2025-01-08",
            ["data.line_list=cases"],
            ["csv:2", "before that"],
        ),
        (
            "date,as_of,cases\n2025-01-06,2025-01-07,1\n2025-01-07,2025-01-06,1",
            [AS_OF],
            ["csv:3", "before"],
        ),
        (
            "date,as_of,cases\n2025-01-06,2025-01-07,1\n2025-01-06,2025-01-07,2",
            [AS_OF],
            ["lines 2 and 3"],
        ),
        ("date,reported,cases\n2025-01-06,2025-01-07,1\n2025-01-06,2025-01-07,2", [], ["sum_rows"]),
        (
            "date,reported,cases\n2025-01-06,2025-01-07,1\n2025-01-07,,2",
            [],
            ["csv:3", "nothing in"],
        ),
        (
            "date,reported,cases\n2025-01-06,2025-01-07,1\n2025-01-07,soon,2",
            [],
            ["csv:3", "not a date"],
        ),
        (
            "date,reported,cases\n2025-01-06,2025-01-07,1",
            ["data.known_on=2025-01-06"],
            ["nothing was known"],
        ),
        (
            "date,reported,cases\n2025-01-06,2025-01-07,1",
            ["data.as_of=reported"],
            ["either revise"],
        ),
        ("date,cases\n2025-01-06,1", [], ["data.reported_on", "no column 'reported'"]),
    ],
)
def test_a_faulty_file_is_refused_with_the_place(text, overrides, parts):
    write(text + "\n", "cases.csv")
    message = refusal(CONFIG, *overrides)
    assert all(part in message for part in parts), message


def test_a_young_outbreak_draws_a_warning(triangle):
    outbreaks.triangle_table(triangle, 8).to_csv("cases.csv", index=False)
    assert "oldest values of cases are still changing" in warnings_of(CONFIG)


def test_known_on_cuts_a_plain_file():
    table = pd.DataFrame({"date": outbreaks.dates(np.arange(9)), "cases": 3})
    assert read(table, "data={path: cases.csv, known_on: 2025-01-10}").ends[-1] == 5


FOLLOWING = "time={start: first_row - 10, end: last_row + 2}"


def test_the_span_follows_the_rows(triangle):
    outbreaks.line_list(outbreaks.triangle_table(triangle, 20)).to_csv("cases.csv", index=False)
    loaded = job(CONFIG, FOLLOWING, "data.line_list=cases")
    assert (loaded.config.spec.time.start, loaded.config.spec.time.end) == (
        date(2024, 12, 27),
        date(2025, 1, 28),
    )
    assert read_data(loaded.config, loaded.execution).dataset.times[0] == 10
    earlier = loaded.config.with_values({"data.known_on": "2025-01-15"})
    assert earlier.spec.time.end == date(2025, 1, 17)
    write("day,cases\n3,1\n4,2\n5,2\n", "cases.csv")
    time = job(CONFIG, FOLLOWING, "data={path: cases.csv}").config.spec.time
    assert (time.start, time.end) == (-7, 7)


def test_a_span_cannot_follow_simulated_data():
    assert "follows the rows of a file" in refusal(CONFIG, FOLLOWING, "data={simulate: true}")


def test_reports_that_stop_are_refused_until_known_on_says(triangle):
    table = outbreaks.triangle_table(10 * triangle, DAYS - 1)
    table.to_csv("cases.csv", index=False)
    assert "Next to nothing" not in warnings_of(CONFIG)
    mistyped = pd.DataFrame({"date": ["2025-02-10"], "reported": ["2025-02-24"], "cases": [1]})
    pd.concat([table, mistyped]).to_csv("cases.csv", index=False)
    assert "set `data.known_on: 2025-02-14`" in refusal(CONFIG)
    for day in "2025-02-14", "2025-02-24":
        assert planned(CONFIG, f"data.known_on={day}").data.dataset.last > 0


def test_a_stratum_that_is_missing_from_the_last_releases_stays_incomplete(triangle):
    rows = outbreaks.revisions(outbreaks.triangle_table(triangle, DAYS - 1))
    stopped = rows[rows["as_of"] <= "2025-02-10"]
    pd.concat([rows.assign(age="0-19"), stopped.assign(age="20+")]).to_csv("cases.csv", index=False)
    plan = planned(CONFIG, AS_OF, *BY_AGE)
    assert plan.shares_of("cases[20+]").means[-1] < 0.3
    assert "'20+' was last published on" in refusal(CONFIG, AS_OF, "data.sum_rows=true")


def test_a_week_of_reports_is_known_when_it_ends():
    weeks = outbreaks.dates(7 * np.arange(5))
    table = pd.DataFrame({"week starting": weeks, "report week starting": weeks, "cases": 9})
    own = read(table, "data.reported_on=report week starting")
    assert own.reports.published.tolist() == own.ends.tolist() == [7, 14, 21, 28, 35]


def test_the_empty_half_of_a_square_is_no_report(triangle):
    table = outbreaks.triangle_table(triangle)
    square = table.assign(cases=table["cases"].where(table["reported"] <= "2025-02-14"))
    assert read(square).values.tolist() == stood_at(triangle, DAYS - 1)


def test_a_stratum_with_few_reports_keeps_the_periods_of_the_others(triangle):
    table = outbreaks.triangle_table(triangle, DAYS - 1)
    few = table[table["date"].isin(outbreaks.dates([4, 9, 19]))]
    own = read(
        pd.concat([table.assign(age="0-19"), few.assign(age="20+")]), *BY_AGE, name="cases[20+]"
    )
    assert own.ends.tolist() == list(range(1, DAYS + 1))
    assert np.flatnonzero(own.values).tolist() == [4, 9, 19]


def test_a_line_list_whose_newest_cases_still_lack_their_onset_is_refused():
    rng = np.random.default_rng(1)
    reported = pd.Timestamp("2025-01-10") + pd.to_timedelta(rng.integers(0, 60, 6000), "D")
    cases = pd.DataFrame(
        {"onset": reported - pd.to_timedelta(rng.poisson(3, 6000), "D"), "reported": reported}
    )
    config, is_new = CONFIGS / "rt_line_list.yaml", reported > "2025-03-03"
    at_random = cases.assign(onset=cases["onset"].mask(rng.random(6000) < 0.08))
    assert "have no date" in epi_cli.check(config, data=at_random)
    pending = cases.assign(onset=cases["onset"].mask(is_new & (rng.random(6000) < 0.5)))
    with pytest.raises(epi_cli.InputError, match="would look like a fall") as caught:
        epi_cli.check(config, data=pending)
    remedies = re.findall(r"`(data\.\w+): (.*?)`", caught.value.remedy)
    assert remedies[0] == ("data.known_on", "2025-03-03")
    for key, value in remedies:
        assert "ready for" in epi_cli.check(config, [f"{key}={value}"], data=pending)
