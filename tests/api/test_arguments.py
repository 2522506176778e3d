"""Python's values give what the same config and files give at the shell."""

from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import CONFIGS, SIR, SIR_FIT, write

import epi_cli
from epi_cli import InputError

DAYS = pd.date_range("2020-03-02", periods=8)
COUNTS = [4, 5, 5, 8, 9, 10, 13, 15]
CASES = pd.DataFrame({"date": DAYS, "cases": COUNTS})
QUICK = SIR_FIT | {"fit": {"method": "evaluate"}}
AGES = ["0-19", "20-59", "60+"]
CONTACTS = pd.DataFrame([[8.0, 4.68, 0.84], [1.8, 7.5, 1.4], [0.6, 2.6, 2.2]], AGES, AGES)


def evaluated(overrides=(), **tables):
    return epi_cli.fit(QUICK, overrides, plots=False, **tables)


@pytest.mark.parametrize(
    "frame",
    [
        CASES,
        CASES.set_index("date"),
        CASES.set_index("date", drop=False),
        CASES.set_index("date").rename_axis(None),
        CASES.set_index("date")["cases"],
        CASES.set_index("date").to_period("D"),
        CASES.set_axis(range(10, 90, 10)).iloc[::-1],
        CASES.assign(date=DAYS.date),
        CASES.assign(date=DAYS.strftime("%d %b %Y")),
        CASES.assign(date=DAYS.tz_localize("Asia/Tokyo")),
        CASES.assign(notes=[[1]] * 8, mixed=[1, "a"] * 4),
        *(
            CASES.astype({"cases": kind})
            for kind in ("float32", "Int64", "category", "str", object)
        ),
    ],
)
def test_any_form_of_a_frame_gives_what_its_file_does(frame):
    CASES.to_csv("cases.csv", index=False)
    from_file = evaluated()
    Path("cases.csv").unlink()
    before, run = frame.copy(), evaluated(data=frame)
    assert frame.equals(before)
    assert run.results["log_likelihood"] == from_file.results["log_likelihood"]
    assert (list(run.data["date"]), list(run.data["cases"])) == (list(DAYS), COUNTS)
    again = epi_cli.fit(run.folder / "config.yaml", plots=False)
    assert again.results["log_likelihood"] == run.results["log_likelihood"]
    assert "a DataFrame" in again.answer


@pytest.mark.parametrize(
    ("first", "frequency", "last_day"),
    [
        ("2020-03-02", "W-SUN", "2020-03-08"),
        ("2020-03-08", "W-SAT", "2020-03-14"),
        ("2020-04-01", "M", "2020-04-30"),
        ("2020-05-01", "Q-JAN", "2020-07-31"),
    ],
)
def test_periods_keep_their_days(first, frequency, last_day):
    frame = pd.DataFrame({"cases": [9, 5, 3, 2]}, pd.period_range(first, periods=4, freq=frequency))
    run = evaluated({"time.end": "2021-06-30"}, data=frame)
    assert run.data["date"][0] == pd.Timestamp(last_day)
    assert first in run.results["periods"]


def test_missing_and_censored_cells_are_as_in_a_file():
    frame = CASES.assign(cases=["<5", None, np.nan, pd.NA, 9, 10.0, 13, 15])
    data = evaluated(data=frame).data
    assert list(data["cases"].dropna()) == COUNTS[4:]
    assert data["cases_high"][0] == 4


def test_three_decimals_are_no_thousands():
    frame = CASES.assign(cases=np.array(COUNTS) + 0.125)
    run = evaluated({"observe.cases": "normal(infection, 3)"}, data=frame)
    assert list(run.data["cases"]) == list(frame["cases"])


def test_a_bad_cell_is_named_by_its_row():
    frame = CASES.astype({"cases": object})
    frame.iloc[3, 1] = "many"
    with pytest.raises(InputError, match=r"^<data>:4: .*'many'"):
        evaluated(data=frame)


def test_a_run_keeps_only_the_series_of_a_line_list():
    people = pd.DataFrame({"date": DAYS.repeat(COUNTS), "name": "Private Person"})
    run = evaluated({"data.line_list": "cases", "data.to": DAYS[-1]}, data=people)
    assert list(run.data["cases"]) == COUNTS
    files = [file for file in run.folder.rglob("*") if file.is_file()]
    assert files
    assert not any(b"Private" in file.read_bytes() or file.suffix == ".parquet" for file in files)


def test_each_of_several_tables_can_be_a_frame():
    CASES.to_csv("cases.csv", index=False)
    tables = {"data": [{"path": "cases.csv"}, {"path": "none.csv"}], "observe.beds": "poisson(I)"}
    run = evaluated(tables, data=[None, CASES.rename(columns={"cases": "beds"})])
    assert list(run.data["beds"]) == list(run.data["cases"]) == COUNTS


def test_inputs_are_matched_by_label_and_saved_with_the_run():
    config = CONFIGS / "vaccination_by_age.yaml"
    expected = epi_cli.simulate(config, plots=False).trajectories
    people = pd.Series([2.8e6, 2e6, 5.2e6], pd.Index(["60+", "0-19", "20-59"], name="age"))
    shuffled = CONTACTS.iloc[[2, 0, 1], [1, 2, 0]]
    run = epi_cli.simulate(config, inputs={"people": people, "contacts": shuffled}, plots=False)
    pd.testing.assert_frame_equal(run.trajectories, expected)
    again = epi_cli.simulate(run.folder / "config.yaml", plots=False)
    pd.testing.assert_frame_equal(again.trajectories, expected)


def test_a_matrix_with_numbers_for_labels_keeps_those_of_its_rows():
    write(",01,02,03\n03,1,2,3\n01,10,3,1\n02,3,6,2\n", "zones.csv")
    config = SIR | {
        "dimensions": {"zone": ["01", "02", "03"]},
        "population": '1000 * (zone == "01") + 500 * (zone != "01")',
        "inputs": {"contacts": {"path": "zones.csv", "matrix": "zone"}},
    }
    mixing = {"model.transitions.infection.rate": "beta * S * mix(contacts, I / N) / 9"}
    from_file, from_frame = (
        epi_cli.simulate(config, mixing, inputs=inputs, plots=False).table("matrices")
        for inputs in (None, {"contacts": pd.read_csv("zones.csv", index_col=0)})
    )
    assert list(from_frame["value"]) == list(from_file["value"]) == [10, 3, 1, 3, 6, 2, 1, 2, 3]


def test_an_inputs_only_column_needs_no_key():
    config, ages = CONFIGS / "cases_by_age.yaml", {"age": AGES}
    people = pd.DataFrame(ages | {"Mid-year estimate": [1e6, 2e6, 4e6]})
    assert "sum 7,000,000" in epi_cli.check(config, inputs={"people": people})
    with pytest.raises(InputError, match=r"people\.value: .*\n.*Its columns are"):
        epi_cli.check(config, inputs={"people": people.assign(other=1)})


def test_a_scenario_can_bring_its_own_frame():
    config = CONFIGS / "vaccination_by_age.yaml"
    halved = {"scenarios.half": {"inputs.contacts.path": CONTACTS / 2}}
    run = epi_cli.simulate(config, halved, inputs={"contacts": CONTACTS}, plots=False)
    again = epi_cli.simulate(run.folder / "config.yaml", plots=False)
    for each in run, again:
        found = {name: facts["theory"]["R0"] for name, facts in each.results["scenarios"].items()}
        assert found["half"] == pytest.approx(found["oldest first"] / 2)


def test_a_sweep_does_not_take_another_frames_tasks_for_done():
    config = QUICK | {"sweep": {"grid": {"parameters.beta": np.array([0.3, 0.4])}}}
    frames = CASES, CASES.assign(cases=COUNTS[::-1])
    for out in None, "one_folder":
        tables = [
            epi_cli.sweep(config, data=each, plots=False, out=out).table("tasks") for each in frames
        ]
        assert (tables[0]["log_likelihood"] != tables[1]["log_likelihood"]).all()
    assert len(list(Path("runs").iterdir())) == 2


def test_a_dict_text_and_a_file_are_one_config():
    text = """
        model: sir
        population: 1000
        time: {start: 2020-03-01, end: 2020-04-01}
        initial: {I: 10}
        parameters: {beta: {shape: steps, at: [0, 5], values: [0.4, 0.1]}, gamma: 0.2}
    """
    typed = {
        "extends": write(SIR),
        "population": np.int64(1000),
        "time": {"start": date(2020, 3, 1), "end": np.datetime64("2020-04-01")},
        "parameters": {"beta": {"shape": "steps", "at": (0, 5), "values": np.array([0.4, 0.1])}},
    }
    first, *others = (
        epi_cli.simulate(config, plots=False).trajectories
        for config in (write(text, "other.yaml"), text, typed)
    )
    for other in others:
        pd.testing.assert_frame_equal(other, first)


def test_overrides_in_a_dict_merge_and_none_removes():
    spec = epi_cli.simulate(
        SIR, {"parameters": {"beta": 0.5}, "seed": None}, seed=np.int64(3), plots=False
    ).spec
    assert (spec.parameters, spec.seed) == ({"beta": "0.5", "gamma": "0.2"}, 3)


def test_a_finished_fit_takes_only_what_comes_after_it():
    run = epi_cli.fit(SIR_FIT, {"fit.method": "map"}, data=CASES, plots=False)
    later = epi_cli.simulate(run, {"time": {"end": "2020-05-10"}}, plots=False)
    assert later.trajectories["date"].max() == pd.Timestamp("2020-05-10")
    for changes in {"data": CASES}, {"overrides": {"parameters": {"gamma": 1}}}:
        with pytest.raises(InputError, match="a fit that is already made"):
            epi_cli.predict(run, **changes)
    with pytest.raises(InputError, match="is a run, and this takes a config"):
        epi_cli.fit(run)
    assert epi_cli.fit(QUICK, {"fit.start": run}, data=CASES, plots=False).summary.loc[
        "beta", "median"
    ] == pytest.approx(run.summary.loc["beta", "median"])


def endless():
    config = dict(SIR)
    config["parameters"] = config
    return config


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"config": CASES}, "pandas.DataFrame.*\n.*`data=`"),
        ({"config": None}, "NoneType"),
        ({"config": endless()}, "nested more than"),
        ({"config": SIR | {"population": CASES}}, "config: population: .*DataFrame"),
        ({"config": SIR | {"population": {1, 2}}}, "config: population: .*set"),
        ({"config": SIR | {"populaton": 5}}, "config: populaton: .*\n.*Did you mean population"),
        ({"config": "model: sir\npopulaton: 5\ntime: {end: 5}"}, "config:2: populaton"),
        ({"seed": "1"}, "seed: .*str"),
        ({"overrides": CASES}, "overrides: .*\n.*`data=`"),
        ({"overrides": {"fit.drawz": 5}}, "overrides: fit.drawz"),
        ({"data": np.zeros((3, 2))}, "data: .*ndarray"),
        ({"data": CASES.iloc[:0]}, "no row"),
        ({"data": pd.DataFrame()}, "<data>"),
        ({"data": pd.concat([CASES, CASES["cases"]], axis=1)}, "both called 'cases'"),
        ({"data": pd.concat({"a": CASES}, axis=1)}, "several levels"),
        ({"data": CASES, "inputs": CASES}, "inputs: .*\n.*by name"),
        ({"data": CASES, "inputs": {"stray": CASES["cases"]}}, "stray"),
    ],
)
def test_a_wrong_argument_is_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        epi_cli.fit(**{"config": QUICK} | arguments)


def test_init_writes_the_config_that_the_command_does(epi):
    frame = pd.DataFrame({"day": pd.date_range("2025-01-06", periods=30)})
    frame["ill"], frame["tested"] = np.random.default_rng(1).poisson([[40], [900]], (2, 30))
    with pytest.raises(InputError, match="column='ill'"):
        epi_cli.init(frame)
    frame.to_csv("table.csv", index=False)
    epi("init", "--data=table.csv", "--column=ill", "--rt", "--generation-time=5,2", "--delay=0,0")
    text = epi_cli.init(frame, column="ill", rt=True, generation_time=(5, 2), delay=(0, 0))
    written = Path("epi.yaml").read_text().partition("\n")[2]
    assert text.endswith(written.replace("  path: table.csv\n", ""))
    assert f"sum {frame['ill'].sum()}" in epi_cli.check(text, data=frame)
