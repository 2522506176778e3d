"""Configs with dimensions or inputs in which a plausible wrong number lies close at hand."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from stratified import (
    AGES,
    BY_AGE,
    BY_AGE_FILE,
    BY_AGE_FIT,
    CONTACTS,
    array_of,
    weekly_cases,
    write_age_files,
    write_matrix,
)
from support import inline, job, paths, planned, refusal, theory, warnings_of, write

import epi_cli
from epi_cli.analysis.theory import sparse_invasion
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.errors import InputError
from epi_cli.execution import Execution
from epi_cli.inference.step_check import longer_step
from epi_cli.progress import Progress

SHARES = [0.1, 0.9, 0.2, 0.8, 0.3]
STEADY = {
    "inputs": {"share": {"path": "weeks.csv", "time": "week ending", "shape": "steps"}},
    "model": inline("X", onset=(None, "X", "1000")),
    "time": {"start": "2025-01-04", "end": "2025-02-08"},
    "parameters": {"p": 0.5},
    "derived": {"seen": "p * share * onset"},
}


@pytest.fixture(autouse=True)
def _files(_isolated):
    write_age_files()
    weeks = pd.date_range("2025-01-11", periods=len(SHARES), freq="7D")
    cases = np.round(3500 * np.array(SHARES))
    pd.DataFrame({"week ending": weeks, "share": SHARES, "cases": cases}).to_csv("weeks.csv")


def test_a_row_of_data_sees_the_input_of_its_own_period():
    config = STEADY | {
        "priors": {"p": "uniform(0, 2)"},
        "data": {"path": "weeks.csv", "time": "week ending"},
        "observe": {"cases": "poisson(p * share * onset)"},
        "fit": {"method": "map"},
    }
    run = epi_cli.fit(write(config), plots=False)
    assert run.summary.loc["p", "median"] == pytest.approx(0.5, rel=1e-4)


def test_results_show_the_input_of_the_day_that_has_ended():
    table = epi_cli.simulate(write(STEADY), plots=False).trajectories
    seen = table[table["variable"] == "seen"]["median"].to_numpy()
    np.testing.assert_allclose(seen[1:], 500 * np.repeat(SHARES, 7))


def test_an_input_that_reads_ahead_is_known_that_much_later():
    given = read_inputs(job(STEADY, "inputs.share.value=lead(share)").config).by_name["share"]
    assert given.as_known_on(21).values.ravel().tolist() == SHARES[1:3]


def test_a_period_under_way_at_an_origin_is_not_seen():
    given = read_inputs(job(STEADY, "time.start=2025-01-12").config).by_name["share"]
    assert given.as_known_on(3).values.ravel().tolist() == SHARES[:1]


def test_a_likely_code_in_an_input_is_refused_until_missing_says():
    Path("weeks.csv").write_text(Path("weeks.csv").read_text().replace("0.9", "-99"))
    assert "weeks.csv:3: inputs.share: -99 in column" in refusal(STEADY)
    assert "weeks.csv:3" not in warnings_of(
        STEADY, "inputs.share.missing=[-99]", "inputs.share.absent=missing"
    )


def test_an_introduction_of_vectors_takes_from_vectors():
    model = inline("S I Sv Iv", bite=("Sv", "Iv", "0 * Sv")) | {"by": {"Sv": [], "Iv": []}}
    config = BY_AGE | {"model": model, "parameters": {}, "initial": {"Sv": 50}}
    config["inputs"] = {"people": BY_AGE["inputs"]["people"]}
    arrival = {"at": "2021-01-05", "to": "Iv", "count": 5}
    assert "Under `from`" in refusal(config | {"introductions": [arrival]})
    found = paths(config | {"introductions": [arrival | {"from": "Sv"}]})
    assert (found["Sv"][0, -1], found["Iv"][0, -1]) == (45, 5)
    assert array_of(found, "S")[0, -1].sum() == 10_000


def test_a_missing_finer_band_is_not_taken_for_zero():
    weekly_cases(["0-19", "20-64", "80+"]).to_csv("cases.csv", index=False)
    assert "holds the age of 65" in refusal(BY_AGE_FILE, "data.absent=missing")


def test_a_forecast_cannot_change_one_stratum_and_forget_the_others():
    found = {"by": "age", "values": dict.fromkeys(AGES, 0.01)}
    config = BY_AGE_FIT | {"parameters": BY_AGE["parameters"] | {"found": found}}
    config["scenarios"] = {"more": {"parameters.found.values.65+": 0.9}}
    with pytest.raises(InputError, match="only some of its strata"):
        epi_cli.predict(write(config), plots=False)


def test_a_saved_scenario_names_only_the_files_that_it_changes():
    write_matrix("fewer.csv", CONTACTS / 2, AGES)
    config = BY_AGE | {"scenarios": {"shut": {"inputs.contacts.path": "fewer.csv"}}}
    run = epi_cli.simulate(write(config), plots=False)
    saved = yaml.safe_load((run.folder / "config.yaml").read_text())
    assert list(saved["scenarios"]["shut"]) == ["inputs.contacts.path"]


AGEING = "model.transitions.ageing={from: [S, I, R], along: age, per_person: 1e-6}"


def test_ageing_without_births_leaves_r0_at_that_of_the_population_as_it_is():
    assert theory(BY_AGE, AGEING)["R0"] == pytest.approx(theory(BY_AGE)["R0"], rel=1e-4)


def test_ageing_needs_the_ages_in_order():
    assert "do not rise" in refusal(BY_AGE, AGEING, "dimensions.age=[20-64, 0-19, 65+]")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("from,to,value\n0-19,65+,1\n65+,0-19,2\n", "there are 0 rows for"),
        ("age,0-19,20-64,65+\n0-19,1,1,1\n65+,1,1,1\n", "no row for '20-64'"),
        (",0-19,20-64,65+\n0-19,1,1,1\n20-64,1,1,1\n65+,1,1,1\n65+,1,1,1\n", "a second row"),
        (
            ",0-19,20-64,65+,Total\n0-19,1,1,1,3\n20-64,1,1,1,3\n65+,1,1,1,3\nTotal,3,3,3,9\n",
            "of totals",
        ),
    ],
)
def test_a_misshapen_matrix_is_told_what_is_wrong(text, expected):
    Path("contacts.csv").write_text(text)
    assert expected in refusal(BY_AGE)


def test_r0_is_the_same_whether_or_not_the_matrix_is_written_down(monkeypatch):
    rate = "model.transitions.infection.rate=beta * S * mix(contacts, (N - S - R) / N)"
    staged = "model.stages={I: 2}"
    written = theory(BY_AGE, staged)
    monkeypatch.setattr(sparse_invasion, "MAX_WRITTEN_SLOPES", 0)
    for found in theory(BY_AGE, staged), theory(BY_AGE, staged, rate, "model.infected=[I]"):
        assert found["R0"] == pytest.approx(written["R0"])
        assert found["growth_rate"] == pytest.approx(written["growth_rate"])


def test_a_longer_step_is_taken_only_where_it_changes_nothing():
    execution = Execution(seed=1, jobs=1, progress=Progress())
    assert longer_step(planned(BY_AGE_FIT), execution) == 1
    fast = "parameters.gamma=3", "parameters.beta=0.35", "priors.beta=lognormal(-1, 0.1)"
    assert longer_step(planned(BY_AGE_FIT, *fast), execution) != 1
    assert longer_step(planned(BY_AGE_FIT, "solver.dt=0.25"), execution) is None
