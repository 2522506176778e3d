"""Inputs give the right answer under default settings, or stop."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import case, codes_of, inline, paths, refusal, theory, write

import epi_cli
from epi_cli.errors import InputError


def last(config, name, *overrides):
    """A compartment at the end, in all the strata whose names begin so."""
    return sum(
        path[0, -1] for each, path in paths(config, 1, *overrides).items() if each.startswith(name)
    )


@pytest.mark.parametrize("infants", ["0-0.99", "Under 1", "<1", "0-11 months", "00_00", "0"])
def test_ageing_goes_by_age_however_it_is_written(infants):
    config, file = case("ageing-label-order"), Path("rsv.csv")
    file.write_text(file.read_text().replace("0-0.99", infants))
    assert last(config, f"S[{infants}]") == pytest.approx(367.9, abs=0.1)


def test_ageing_along_labels_of_no_known_order_is_refused():
    config, file = case("ageing-label-order"), Path("rsv.csv")
    file.write_text(file.read_text().replace("0-0.99", "infants"))
    assert "`dimensions.age`" in refusal(config)
    assert last(
        config, "S[infants]", "dimensions.age=[infants, 1-4, 5-64, 65-130]"
    ) == pytest.approx(367.9, abs=0.1)


@pytest.mark.parametrize("absent", ["null", "zero", "missing"])
@pytest.mark.parametrize("dated_by", ["end", "null"])
@pytest.mark.parametrize(
    ("file", "doses"),
    [
        ("full", 28_000),
        ("weekdays", 28_000),
        ("uneven", 28_000),
        ("falls", 28_000),
        ("busy_weekends", 44_000),
    ],
)
def test_the_diff_of_a_running_total_keeps_its_sum(file, doses, absent, dated_by):
    keys = {"path": f"{file}.csv", "absent": absent, "dated_by": dated_by}
    overrides = [f"inputs.doses.{key}={value}" for key, value in keys.items()]
    assert last(case("dose-totals"), "V", *overrides) == pytest.approx(doses)


def test_weekly_totals_keep_their_period_over_a_gap_and_are_refused_off_the_beat():
    config, weekly = case("dose-totals"), "model.transitions.vaccination.rate=min(doses / 7, S)"
    table = pd.read_csv("full.csv")
    table.iloc[[0, 7, 21, 28]].to_csv("full.csv", index=False)
    assert last(config, "V", weekly) == pytest.approx(28_000)
    assert codes_of(config, weekly) == ["total-bridged"]
    table.iloc[[0, 7, 14, 21, 24]].to_csv("full.csv", index=False)
    assert "`inputs.doses.interval: 1`" in refusal(config, weekly)


@pytest.mark.parametrize("flow", ["rate: 'min(doses / 7, S)'", "per_person: doses / 7 / N"])
def test_an_input_that_feeds_a_flow_outside_its_rows_is_refused(flow):
    config, given = (
        case("doses-run-out"),
        f"model.transitions.vaccination={{from: S, to: V, {flow}}}",
    )
    assert "`inputs.doses.absent: zero`" in refusal(config, given)
    assert "no row after" in refusal(config, given, "time.start=2025-03-02")
    assert last(config, "V", given, "inputs.doses.absent=missing") > 300_000
    assert 70_000 < last(config, "V", given, "inputs.doses.absent=zero") < 100_000.1


def test_rates_in_finer_bands_are_not_added_up():
    config = case("finer-rates")
    assert "`inputs.ifr.weights`" in refusal(config)
    assert last(config, "D", "inputs.ifr.weights=people") == pytest.approx(11_072, abs=1)
    assert last(config, "D", "inputs.ifr.sum_rows=true") == pytest.approx(42_646, abs=1)


def test_a_matrix_per_capita_keeps_its_r0_in_coarser_bands():
    config = case("per-capita-matrix")
    assert theory(config)["R0"] == pytest.approx(1.99, abs=0.005)
    assert codes_of(config) == ["per-capita"]
    assert theory(config, "inputs.contacts.per_capita=false")["R0"] == pytest.approx(
        3.81, abs=0.005
    )


def test_a_transposed_matrix_is_refused_until_transpose_says():
    config = case("transposed-matrix")
    assert "42.2-fold" in refusal(config)
    assert last(config, "R[60+]", "inputs.contacts.transpose=true") == pytest.approx(4207, abs=1)
    assert last(config, "R[60+]", "inputs.contacts.transpose=false") == pytest.approx(1337, abs=1)


@pytest.mark.parametrize(
    "columns",
    [
        ["participant", "contact", "n"],
        ["contact", "participant", "n"],
        ["n", "participant", "contact"],
    ],
)
def test_a_matrix_in_long_form_is_read(columns):
    config = case("transposed-matrix")
    square = pd.read_csv("contacts.csv", index_col=0).rename_axis(
        index="contact", columns="participant"
    )
    pairs = (
        square.stack()
        .rename("n")
        .reset_index()
        .sample(frac=1, random_state=np.random.default_rng(1))
    )
    write(pairs[columns].to_csv(index=False), "contacts.csv")
    assert last(config, "R[60+]") == pytest.approx(4207, abs=1)


def _surveyed_contacts(rng):
    """Contacts that are reciprocal, as a survey of some hundreds of people would find them."""
    people, ages = np.rint(rng.lognormal(11, 0.6, 3)), ["0-19", "20-59", "60+"]
    affinity = rng.lognormal(0, 0.5, (3, 3)) + 2 * np.eye(3)
    means = (affinity + affinity.T) * people / people.sum() * rng.uniform(1, 6)
    reports = rng.negative_binomial(100, 100 / (100 + 100 * means)) / 100
    pd.DataFrame({"age": ages, "people": people}).to_csv("people.csv", index=False)
    pd.DataFrame(reports, ages, ages).to_csv("contacts.csv")
    return []


def _temperatures(rng):
    degrees = rng.uniform(0, 15) + rng.uniform(3, 12) * np.sin(np.arange(301) / 58)
    degrees = np.round(degrees + rng.normal(0, 3, 301), rng.integers(2))
    pd.DataFrame({"day": np.arange(301), "degrees": degrees}).to_csv("weather.csv", index=False)
    _surveyed_contacts(rng)
    return [
        "inputs.degrees={path: weather.csv, time: day, shape: linear}",
        "parameters.beta=0.04 - degrees / 5000",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("make", [_surveyed_contacts, _temperatures])
def test_under_one_in_a_hundred_ordinary_inputs_is_refused(make):
    config, rng, messages = case("transposed-matrix"), np.random.default_rng(4), []
    for _ in range(400):
        try:
            paths(config, 1, *make(rng))
        except InputError as error:
            messages.append(error.problem)
    assert len(messages) < 4, messages


DOSES = {
    "model": inline("S V", vaccination=("S", "V", "min(doses, S)")),
    "population": 1_000_000,
    "time": {"start": "2023-03-05", "end": "2023-04-30"},
    "inputs": {"doses": {"path": "doses.csv", "time": "date", "shape": "steps", "absent": "zero"}},
}
BY_AGE = {
    "dimensions": {"age": ["0-64", "65+"]},
    "model": inline("S V", vaccination=("S", "V", "0 * S")),
    "parameters": {"people": {"by": "age", "values": [1000, 1000]}},
    "population": "people",
    "time": {"end": 1},
    "inputs": {"given": {"path": "given.csv", "by": {"age": "age"}, "value": "n"}},
    "initial": {"V": "given"},
}


def test_a_daily_value_acts_on_its_own_day():
    write("date,doses\n2023-03-06,100\n2023-03-07,200\n2023-03-08,400\n", "doses.csv")
    np.testing.assert_allclose(paths(DOSES)["vaccination"][0, 1:5], [100, 200, 400, 0], atol=1e-6)


def test_a_line_does_not_move_the_first_weeks_doses_before_the_campaign():
    write("date,doses\n2023-03-06,700\n2023-03-13,350\n2023-03-20,70\n", "doses.csv")
    weekly = "inputs.doses.dated_by=start"
    assert "shape: steps" in refusal(DOSES, weekly, "inputs.doses.shape=linear")
    assert last(DOSES, "V", weekly) == pytest.approx(7 * 1120)


@pytest.mark.parametrize("title", ["Coverage (%)", "uptake", "cases per 100k", "vacc_rate"])
def test_whole_percentages_in_finer_bands_are_not_added_up(title):
    rows = "\n0-17,10\n18-64,30\n65+,50\n"
    write(f"age,{title}{rows}", "given.csv")
    assert "weights" in refusal(BY_AGE, f"inputs.given.value={title}")
    write(f"age,persons vaccinated{rows}", "given.csv")
    assert last(BY_AGE, "V[0-64]", "inputs.given.value=persons vaccinated") == 40


@pytest.mark.parametrize("times", [("2021", "2022"), ("2021-01-01", "2022-01-01")])
def test_the_rows_of_two_years_are_added_only_if_both_are_chosen(times):
    rows = [
        f"{time},{sex},{age},{n + at}\n"
        for at, time in enumerate(times)
        for sex, n in (("f", 10), ("m", 30))
        for age in ("0-64", "65+")
    ]
    write("when,sex,age,n\n" + "".join(rows), "given.csv")
    summed, where = "inputs.given.sum_rows=true", "inputs.given.where.when="
    assert "would be added up" in refusal(BY_AGE, summed)
    assert last(BY_AGE, "V[65+]", summed, where + times[1]) == 42
    assert last(BY_AGE, "V[65+]", summed, f"{where}[{', '.join(times)}]") == 82


def test_a_code_for_an_unknown_age_is_in_no_band():
    write("age,n\n0-64,10\n65+,50\n999,7\n", "given.csv")
    assert "code for an unknown age" in refusal(BY_AGE)
    assert last(BY_AGE, "V[65+]", "inputs.given.except.age=999") == 50


@pytest.mark.parametrize("titles", ["workplace,residence", "destination,origin", "work,home"])
def test_travel_is_from_where_people_live(titles):
    config = case("travel-population")
    write(f"{titles},share\nB,A,0.01\nA,B,0\nA,A,0\nB,B,0\n", "travel.csv")
    assert paths(config)["S[A]"][0, 1] == pytest.approx(900_000 * np.exp(-0.01), rel=1e-4)


TOTALS = ["inputs.doses.value=diff(total)"]


def test_a_campaigns_first_total_starts_from_zero():
    write("date,total\n2023-03-25,700\n2023-04-01,1400\n2023-04-08,2800\n", "doses.csv")
    assert last(DOSES, "V", *TOTALS) == pytest.approx(7 * 2800)


def test_one_early_month_end_does_not_change_the_unit():
    ends = ["2022-12-31", "2023-01-31", "2023-02-28", "2023-03-31", "2023-04-28", "2023-05-31"]
    write(
        "date,total\n" + "".join(f"{end},{30 * at}\n" for at, end in enumerate(ends)), "doses.csv"
    )
    assert "no one period" in refusal(DOSES, *TOTALS)
    whole = ["inputs.doses.interval=1", "time={start: 2022-12-31, end: 2023-05-31}"]
    assert last(DOSES, "V", *TOTALS, *whole) == pytest.approx(150)


def test_weeks_that_are_dated_by_fridays_need_their_side():
    write("date,doses\n2023-03-17,1\n2023-03-24,2\n2023-03-31,3\n", "doses.csv")
    assert "Friday 2023-03-17 may be" in refusal(DOSES)
    assert paths(DOSES, 1, "inputs.doses.dated_by=end")["V"][0, 12] == pytest.approx(7)


def test_national_doses_are_not_given_to_each_age():
    write("date,doses\n2023-03-06,100\n2023-03-07,100\n2023-03-08,100\n", "doses.csv")
    config = BY_AGE | {key: DOSES[key] for key in ("model", "time", "inputs")} | {"initial": {}}
    rate = "model.transitions.vaccination.rate="
    for each in "min(doses, S)", "doses * S / N":
        assert "each stratum gets all" in refusal(config, rate + each)
    assert last(config, "V", rate + "min(doses * N / sum(N), S)") == pytest.approx(300)
    shares = ["parameters.share={by: age, values: [0.2, 0.8]}", rate + "min(doses * share, S)"]
    assert last(config, "V", *shares) == pytest.approx(300)


def test_dates_of_change_are_not_taken_for_periods():
    write("date,doses\n2023-03-10,1\n2023-03-17,2\n2023-04-07,3\n2023-04-21,0\n", "doses.csv")
    assert paths(DOSES, 1, "inputs.doses.absent=missing")["vaccination"][0, 12:14] == pytest.approx(
        [1, 2]
    )


@pytest.mark.parametrize(
    ("value", "first"), [("lag(doses, 2)", 7), ("lead(doses)", 4), ("doses", 5)]
)
def test_a_shift_keeps_every_dose_where_no_row_is_zero(value, first):
    rows = {10: 1, 11: 2, 12: 3, 15: 4, 16: 5}
    write("date,doses\n" + "".join(f"2023-03-{day},{n}\n" for day, n in rows.items()), "doses.csv")
    given = paths(DOSES, 1, f"inputs.doses.value={value}")["vaccination"][0]
    assert given[first : first + 7] == pytest.approx([1, 2, 3, 0, 0, 4, 5], abs=1e-6)
    assert given[1:].sum() == pytest.approx(15)


@pytest.mark.parametrize("second", ["2023-03-20,2023-03-24", "2023-03-22,2023-03-26"])
def test_campaigns_with_both_their_ends_give_nothing_between_them(second):
    content = f"first,last,doses\n2023-03-10,2023-03-12,100\n{second},10\n2023-04-02,2023-04-09,1\n"
    write(content, "doses.csv")
    ends = "inputs.doses.time=[first, last]"
    assert last(DOSES, "V", ends) == pytest.approx(300 + 50 + 8)
    within = "time={start: 2023-03-09, end: 2023-04-09}"
    assert "no row for 2023-03-13" in refusal(DOSES, ends, within, "inputs.doses.absent=null")


@pytest.mark.parametrize("absent", ["zero", "missing"])
def test_hidden_rows_of_an_input_are_as_if_the_file_lacked_them(absent):
    def forecast(rows):
        write("day,doses\n" + "".join(f"{day},100\n" for day in range(1, rows + 1)), "doses.csv")
        write("day,V\n" + "".join(f"{day},{100 * day}\n" for day in range(1, 11)), "counts.csv")
        config = DOSES | {
            "time": {"end": 20},
            "data": {"path": "counts.csv"},
            "observe": {"V": "poisson(V)"},
            "fit": {"method": "evaluate", "until": 8},
            "predict": {"horizon": 7},
        }
        keys = [f"inputs.doses.{key}" for key in ("time=day", "dated_by=end", f"absent={absent}")]
        run = epi_cli.predict(write(config), keys, plots=False)
        return run.forecast.query("variable == 'S'")["median"].iloc[-1]

    given = 800 if absent == "zero" else 1500
    assert forecast(20) == forecast(8) == pytest.approx(1_000_000 - given, abs=1e-3)


@pytest.mark.parametrize(
    "bands", ["Age0_17 Age18_64 Age65_79 Age80+", "Y_LT18 Y18-64 Y65-79 Y_GE80"]
)
def test_agencies_prefixes_to_ages_are_read(bands):
    write(
        "age,n\n" + "".join(f"{band},{2**at}\n" for at, band in enumerate(bands.split())),
        "given.csv",
    )
    assert [last(BY_AGE, f"V[{band}]") for band in ("0-64", "65+")] == [3, 12]


def test_the_years_of_a_long_span_are_not_read_as_days():
    write("place,2016,2015,2017,2018,2019,2020\nA,2,1,0,0,0,0\n", "doses.csv")
    span = "time={start: 2014-12-31, end: 2020-12-31}"
    assert last(DOSES, "V", span) == pytest.approx(365 + 2 * 366)
