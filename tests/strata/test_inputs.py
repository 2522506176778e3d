"""Reading dimensions, inputs and data by stratum."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stratified import (
    AGES,
    BY_AGE,
    BY_AGE_FILE,
    CONTACTS,
    array_of,
    weekly_cases,
    write_age_files,
    write_by_stratum,
    write_matrix,
)
from support import (
    SIR,
    case,
    codes_of,
    dataset,
    inline,
    job,
    paths,
    periods,
    planned,
    refusal,
    warnings_of,
)

from epi_cli.data.inputs.reading import read_inputs


@pytest.fixture(autouse=True)
def _files(_isolated):
    write_age_files()


def values_of(name, config, *overrides):
    return read_inputs(job(config, *overrides).config).by_name[name].values


@pytest.mark.parametrize(
    "text",
    [
        ",0-19,20-64,65+\n0-19,6,3,0.5\n20-64,1.2,7,1\n65+,0.4,2,2.5\n",
        "age,65+,00-19,20 to 64\n20-64,1,1.2,7\n65+,2.5,0.4,2\n0-19,0.5,6,3\nSource: a survey\n",
        '"[0,20)","[20,65)",65+\n6,3,0.5\n1.2,7,1\n0.4,2,2.5\n',
        ";0-19;20-64;65+\n0-19;6;3;0,5\n20-64;1,2;7;1\n65+;0,4;2;2,5\n",
    ],
)
def test_a_matrix_is_matched_by_its_labels(text):
    Path("contacts.csv").write_text(text)
    np.testing.assert_array_equal(values_of("contacts", BY_AGE).reshape(3, 3), CONTACTS)


def test_a_matrix_without_labels_keeps_a_first_row_of_equal_entries():
    Path("contacts.csv").write_text("1,1,1\n4,5,6\n7,8,9\n")
    found = values_of("contacts", BY_AGE, "inputs.contacts.labels=[65+, 0-19, 20-64]")
    np.testing.assert_array_equal(found.reshape(3, 3), [[5, 6, 4], [8, 9, 7], [1, 1, 1]])


def test_finer_bands_are_combined_so_that_contacts_are_kept():
    bands, rng = ["0-9", "10-19", "20-64", "65-79", "80+"], np.random.default_rng(1)
    years, fine = rng.integers(10, 99, 91), rng.uniform(0, 5, (5, 5))
    write_by_stratum("people.csv", years, age=[*map(str, range(90)), "90+"])
    write_matrix("contacts.csv", fine, bands)
    write_by_stratum("risk.csv", risk := rng.uniform(0, 1, 5), age=bands)
    keys = (
        "inputs.contacts.weights=people",
        "inputs.risk={path: risk.csv, by: {age: age}, weights: people}",
    )
    people, coarse, mean = (
        values_of(name, BY_AGE, *keys)[0] for name in ("people", "contacts", "risk")
    )
    by_band, joined = np.add.reduceat(years, [0, 10, 20, 65, 80]), [0, 2, 3]
    np.testing.assert_array_equal(people, np.add.reduceat(years, [0, 20, 65]))
    meetings = np.add.reduceat(np.add.reduceat(by_band[:, None] * fine, joined), joined, axis=1)
    np.testing.assert_allclose(people[:, None] * coarse.reshape(3, 3), meetings)
    np.testing.assert_allclose(people * mean, np.add.reduceat(by_band * risk, joined))
    assert "`inputs.risk.weights`" in refusal(BY_AGE, *keys, "inputs.risk.weights=null")
    assert "Name an input of people by age under `weights`" in refusal(BY_AGE)


HEADER = ",0-19,20-64,65+\n"


@pytest.mark.parametrize(
    ("file", "text", "parts"),
    [
        (
            "people",
            "age,people\n0-19,1\n20-64,2\nold,3",
            ["people.csv:4", "'old'", "has 0-19, 20-64, 65+"],
        ),
        ("people", "age,people\n0-19,1\n20-64,2", ["has no '65+'", "The file has 0-19, 20-64."]),
        ("people", "age,people\n0-24,1\n25-64,2\n65+,3", ["people.csv:2", "must lie within"]),
        ("people", "age,people\n0-9,1\n20-64,2\n65+,3", ["no band that holds the age of 10"]),
        ("people", "age,people\n0-19,1\n5-9,1\n20-64,2\n65+,3", ["people.csv:3", "overlap"]),
        (
            "people",
            "age,people\n0-19,1\n20-64,\n65+,3",
            ["people.csv:3", "20-64 is missing", "Fill"],
        ),
        ("people", "age,people\n0-19,100\n20-64,-2\n65+,300", ["people.csv:3", "negative"]),
        ("people", "age,people\n0-19,<5\n20-64,2\n65+,3", ["people.csv:2", "is a range"]),
        (
            "people",
            "age,sex,people\n0-19,f,1\n0-19,m,1\n20-64,f,2\n65+,f,3",
            ["'sex'", "people.sum_rows"],
        ),
        (
            "contacts",
            HEADER + "0-19,1,2,3\n20-64,4,5,6",
            ["contacts.csv", "not square", "no row for '65+'"],
        ),
        (
            "contacts",
            HEADER + "0-19,1,2,3\n20-64,4,-5,6\n65+,7,8,9",
            ["contacts.csv:3", "negative: -5"],
        ),
        ("contacts", HEADER + "0-19,1,2,3\n20-64,4,5,6\n65+,7,,9", ["csv:4", "'20-64' is missing"]),
        ("contacts", HEADER + "0-19,1,2,3\n20-64,4,5,6\n60+,7,8,9", ["the same labels"]),
        ("contacts", "1.5,2,3\n4,5,6\n7,8,9", ["no labels", "inputs.contacts.labels"]),
    ],
)
def test_a_faulty_file_is_refused_with_the_place_and_the_fix(file, text, parts):
    Path(f"{file}.csv").write_text(text + "\n")
    message = refusal(BY_AGE)
    assert all(part in message for part in parts), message


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("population=10000", "does not say how the people divide by age"),
        ("dimensions.age=[0-19, 00-19]", "are the same label"),
        ("dimensions.time=[a]", "a column called time"),
        ("initial.I=4000", "for 0-19 add up to 4000, more than the population of 2000"),
        ("parameters.beta=0.05 * contacts", "this comes to a matrix"),
        ("parameters.beta=mix(N, N)", "mix takes a matrix"),
        ("derived.x=I[65+]", "needs a label in quotes"),
        ("derived.x=I['66+']", "'66+' is not a label of age"),
        ("derived.x=sum(beta, age)", "has no dimension age"),
        ("derived.x=age", "age is a dimension"),
        ("parameters.beta={by: age, values: [1, 2]}", "2 values, but age has 3 labels"),
        ("parameters.beta={by: age, values: {0-19: 1, 65+: 2}}", "no value for 20-64"),
        ("priors.beta=lognormal(log(N), 1)", "give the parameter a `by`"),
        ("solver.method=sellke", "takes no dimensions"),
        ("simulate.linear_noise=true", "takes no dimensions"),
        ("model.by.R=region", "there is no dimension region"),
    ],
)
def test_a_faulty_config_is_refused(override, message):
    assert message in refusal(BY_AGE, override)


def test_too_many_strata_are_refused_before_any_file_is_read():
    labels = list(map(str, range(200)))
    config = BY_AGE | {"dimensions": {"age": labels, "region": labels}}
    Path("people.csv").unlink()
    assert "40,000 strata, and the limit is 25,000" in refusal(config)


def test_a_dimension_that_is_left_over_or_lacking_in_observe_is_refused():
    weekly_cases().to_csv("cases.csv", index=False)
    message = refusal(BY_AGE_FILE, "data.by=null", "data.sum_rows=true")
    assert all(part in message for part in ("config.yaml:", "observe.cases", "sum(..., age)"))
    total = "observe.cases=poisson(sum(found * infection))"
    assert "the same for all" in refusal(BY_AGE_FILE, total)
    assert (
        dataset(BY_AGE_FILE, total, "data.by=null", "data.sum_rows=true").series["cases"][0] == 60
    )
    assert "takes no dimensions" in refusal(BY_AGE_FILE, "fit.likelihood=linear_noise")


def test_data_in_finer_bands_are_added_up():
    weekly_cases(["0-9", "10-19", "20-64", "65+"]).to_csv("cases.csv", index=False)
    found = dataset(BY_AGE_FILE)
    assert periods(found, "cases[0-19]")[7, 14] == 11 + 21
    assert periods(found, "cases[65+]")[0, 7] == 40


def test_a_label_of_totals_is_refused_with_a_remedy_that_works():
    weekly_cases([*AGES, "all"]).to_csv("cases.csv", index=False)
    remedy = refusal(BY_AGE_FILE).split("`")[-2]
    assert len(dataset(BY_AGE_FILE, remedy.replace(": ", "=", 1)).series) == 3


def test_strata_without_rows_need_a_word_on_what_that_means():
    weekly_cases().drop(index=[2, 5]).to_csv("cases.csv", index=False)
    assert "2 values of cases have no row" in warnings_of(BY_AGE_FILE)
    assert dataset(BY_AGE_FILE, "data.absent=zero").series["cases[65+]"][:3].tolist() == [0, 0, 32]
    weekly_cases(AGES[:2]).to_csv("cases.csv", index=False)
    assert "has no '65+'" in refusal(BY_AGE_FILE)
    assert dataset(BY_AGE_FILE, "data.absent=zero").series["cases[65+]"].tolist() == [0] * 8
    assert "no value to fit of cases[65+]" in warnings_of(BY_AGE_FILE, "data.absent=missing")


def test_a_line_list_is_counted_by_band():
    Path("cases.csv").write_text(
        "date,age\n2021-01-04,3\n2021-01-04,19\n2021-01-06,20\n2021-01-05,\n"
    )
    found = dataset(BY_AGE_FILE, "data.line_list=cases")
    assert [own.tolist() for own in found.series.values()] == [[2, 0, 0], [0, 0, 1], [0, 0, 0]]
    assert "1 of the 4 cases have nothing" in warnings_of(BY_AGE_FILE, "data.line_list=cases")


def test_a_covariate_belongs_to_its_own_stratum():
    table = weekly_cases().assign(tests=100.0)
    table.loc[4, "tests"] = np.nan
    table.to_csv("cases.csv", index=False)
    plan = planned(BY_AGE_FILE, "observe.cases=binomial(tests, found * I / N)")
    assert [np.isnan(own).sum() for own in plan.binding.dataset.series.values()] == [0, 1, 0]


INFLOW = {
    "inputs": {"doses": {"path": "doses.csv", "time": "date", "shape": "steps"}},
    "model": inline("V", given=(None, "V", "doses")),
    "time": {"start": "2021-01-01", "end": "2021-01-07"},
}
DOSES = "date,doses\n2021-01-02,10\n2021-01-03,20\n2021-01-05,40\n2021-01-06,50\n"


@pytest.mark.parametrize(
    ("keys", "by_day"),
    [
        ({}, [10, 20, 20, 40, 50, 50]),
        ({"dated_by": "end"}, [10, 20, 20, 40, 50, 50]),
        ({"dated_by": "start"}, [10, 20, 20, 40, 50, 50]),
        ({"dated_by": "end", "absent": "zero"}, [10, 20, 0, 40, 50, 0]),
        ({"shape": "linear"}, [10, 15, 25, 35, 45, 50]),
        ({"value": "2 * diff(doses)", "dated_by": "end"}, [20, 20, 20, 20, 20, 20]),
    ],
)
def test_a_series_holds_when_its_dates_say(keys, by_day):
    Path("doses.csv").write_text(DOSES)
    config = INFLOW | {"inputs": {"doses": INFLOW["inputs"]["doses"] | keys}}
    np.testing.assert_allclose(paths(config)["given"][0, 1:], by_day, atol=1e-9)


def test_weeks_hold_over_their_own_days_and_by_stratum():
    rows = [
        f"2021-W0{week},{age},{week * (k + 1)}" for week in (1, 2) for k, age in enumerate(AGES)
    ]
    Path("doses.csv").write_text("\n".join(["date,age,doses", *rows]))
    config = INFLOW | {
        "dimensions": {"age": AGES},
        "time": {"start": "2021-01-03", "end": "2021-01-17"},
    }
    given = array_of(paths(config, 1, "inputs.doses.by.age=age"), "given")[0, 1:]
    np.testing.assert_allclose(given, np.outer(np.repeat([1, 2], 7), [1, 2, 3]))
    Path("doses.csv").write_text("\n".join(["date,age,doses", *rows[1:]]))
    assert "0-19 on 2021-01-10 (day 7) has no row" in refusal(config, "inputs.doses.by.age=age")


def test_what_a_factor_of_a_rate_leaves_open_is_warned_of():
    Path("doses.csv").write_text(DOSES)
    config = SIR | {"inputs": INFLOW["inputs"], "parameters": {"beta": "doses / 100", "gamma": 0.2}}
    span = "time={start: 2020-12-20, end: 2021-01-20}"
    assert codes_of(config, span) == ["input-begins-late", "input-gap", "input-held"]
    assert codes_of(config, span, "inputs.doses.absent=zero") == []


def test_a_population_can_vary_in_time():
    Path("people.csv").write_text("day,people\n0,1000\n60,4000\n")
    inputs = {"people": {"path": "people.csv", "time": "day", "shape": "linear"}}
    found = paths(SIR | {"inputs": inputs, "population": "people", "initial": {"I": "N / 100"}})
    model = inline(
        "S I R", a=("S", "I", "beta * S * I / (1000 + 50 * t)"), b=("I", "R", "gamma * I")
    )
    np.testing.assert_allclose(found["I"], paths(SIR | {"model": model})["I"], rtol=1e-7)


def test_a_series_drives_a_rate_through_inputs():
    config = case("covariate-from-file")
    assert "`inputs: {mobility: {path: FILE" in refusal(config)
    keys = "data.series.mobility=null", "inputs.mobility={path: data.csv, time: date, shape: steps}"
    assert "the week that ends on its day" in warnings_of(config, *keys)
    found = paths(config, 1, *keys, "parameters.b0=0.3")
    shape = "parameters.mobility={shape: steps, at: [0, 7, 14], values: [1, 0.9, 0.7]}"
    expected = paths(config, 1, keys[0], shape, "parameters.b0=0.3")
    np.testing.assert_allclose(found["I"], expected["I"], rtol=1e-7)


def test_a_switch_can_fall_on_another_day_in_each_stratum():
    config = {
        "dimensions": {"age": AGES},
        "model": inline("V", given=(None, "V", "t > opens")),
        "parameters": {"opens": {"by": "age", "values": [7.3, 2.1, 0]}},
        "time": {"end": 10, "step": 10},
        "solver": {"method": "rk4", "dt": 5},
    }
    np.testing.assert_allclose(array_of(paths(config), "V")[0, -1], [2.7, 7.9, 10])


def test_labels_from_a_file_are_sorted_and_take_values_only_by_name():
    pd.DataFrame({"age": ["10-19", "65+", "5-9", "20-64", "0-4", "5-9"]}).to_csv("bands.csv")
    config = INFLOW | {"inputs": {}, "dimensions": {"age": {"path": "bands.csv", "column": "age"}}}
    labels = read_inputs(job(config).config).dimensions[0].labels
    assert labels == ("0-4", "5-9", "10-19", "20-64", "65+")
    assert "no set order" in refusal(config, "parameters.doses={by: age, values: [1, 2, 3, 4, 5]}")


def test_an_input_may_have_its_time_in_decimal_years():
    """2020 has 366 days, and so its middle is the end of 1 July."""
    Path("births.csv").write_text("time,births\n2020.0,0\n2020.5,183\n2021.0,183\n")
    config = {
        "model": inline("X", birth=(None, "X", "births")),
        "inputs": {"births": {"path": "births.csv", "time": "time", "shape": "linear"}},
        "time": {"start": "2019-12-31", "end": "2020-12-31"},
        "initial": {"X": 1},
    }
    born = paths(config)["birth"][0]
    np.testing.assert_allclose(born[1:], np.minimum(np.arange(366) + 0.5, 183), rtol=1e-6)
