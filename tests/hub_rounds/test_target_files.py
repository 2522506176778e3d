"""A hub's own file of several targets, and the shipped configs that read it."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hub_checker import broken_rules, read
from hubs import ROUND, revisions, write_hub_files
from support import CONFIGS, planned, refusal, require, write

import epi_cli
from epi_cli.data.tables.sources import SOURCES, local_copy

BOTH = ROUND | {
    "data": ROUND["data"]
    | {"path": "both.csv", "target": "target", "absent": "missing"}
    | {"series": {"cases": "observation", "visits": "observation"}},
    "observe": ROUND["observe"] | {"visits": "lognormal(log(case / 10_000), 0.05)"},
    "predict": {
        "hub": ROUND["predict"]["hub"] | {"targets": {"cases": "wk inc", "visits": "* visits"}}
    }
    | {"series": ["cases"]},
}


def save_targets(visits_since="2024-01-01", name="wk prop visits"):
    write_hub_files()
    cases = revisions().rename(columns={"date": "target_end_date", "value": "observation"})
    visits = cases.assign(observation=cases["observation"] / 10_000).query("location != '02'")
    visits = visits.assign(as_of=visits["as_of"].clip(lower=visits_since))
    visits = visits.drop_duplicates(["as_of", "target_end_date", "location"], keep="last")
    pd.concat([visits.assign(target=name), cases.assign(target="WK INC")]).to_csv(
        "both.csv", index=False
    )


def test_each_series_takes_the_rows_of_its_target():
    save_targets()
    both, alone = (planned(config).data.dataset.observations for config in (BOTH, ROUND))
    np.testing.assert_array_equal(both["cases[10]"].values, alone["cases[10]"].values)
    np.testing.assert_allclose(both["visits[10]"].values, alone["cases[10]"].values / 10_000)
    assert not both["visits[02]"].is_present.any()
    assert "Did you mean WK INC?" in refusal(BOTH, "predict.hub.targets.cases=wk incs")
    assert "could mean any of" in refusal(BOTH, "predict.hub.targets.visits=wk*")


@pytest.mark.parametrize("lack", [{"visits_since": "2024-12-05"}, {"name": "something else"}])
def test_a_target_that_the_file_does_not_have_yet_changes_nothing(lack, epi):
    save_targets(**lack)
    run, alone = (epi_cli.predict(write(config), plots=False) for config in (BOTH, ROUND))
    ours, theirs = (each.table("hub.csv")["value"] for each in (run, alone))
    np.testing.assert_allclose(ours, theirs, rtol=0.02, atol=1)
    assert epi("diagnose", run.folder / "fit").exit_code == 0
    assert "visits has no value yet" in refusal(BOTH, "predict.series=[visits]")


def test_a_place_whose_rows_end_before_the_span_is_missing_if_that_is_allowed():
    save_targets()
    table = pd.read_csv("both.csv", dtype=str)
    is_late = (table["location"] == "01") & (table["target_end_date"] > "2024-09-30")
    table[~is_late | (table["target"] == "WK INC")].to_csv("both.csv", index=False)
    assert not planned(BOTH).data.dataset.observations["visits[01]"].is_present.any()


def test_a_deadline_can_be_moved_for_single_rounds():
    write_hub_files()
    due = "predict.hub.due={2024-12-07: -10}"
    for day, newest in ("2024-12-07", "2024-11-23"), ("2024-12-14", "2024-12-07"):
        plan = planned(ROUND, due, f"predict.hub.reference_date={day}")
        assert plan.model.timeline.moment(plan.window.last) == newest


@pytest.mark.slow
def test_all_of_flusights_tasks_meet_its_rules(epi):
    for source in "flusight-locations", "flusight-tasks":
        require(source)
    assert "no earlier fit" in epi("check", CONFIGS / "flusight_tasks.yaml").stdout
    run = epi_cli.predict(CONFIGS / "flusight_tasks.yaml", plots=False)
    assert run.results["converged"]
    file = run.folder / "model-output/epi-flusight/2026-01-10-epi-flusight.csv"
    assert broken_rules(file, local_copy(SOURCES["flusight-tasks"])) == []
    places = read(file).groupby(["target", "output_type"])["location"].nunique().to_dict()
    assert places == {
        ("peak inc flu hosp", "quantile"): 53,
        ("peak week inc flu hosp", "pmf"): 53,
        ("wk flu hosp rate change", "pmf"): 53,
        ("wk inc flu hosp", "quantile"): 53,
        ("wk inc flu hosp", "sample"): 53,
        ("wk inc flu prop ed visits", "quantile"): 52,
        ("wk inc flu prop ed visits", "sample"): 52,
    }


@pytest.mark.slow
def test_a_round_of_the_covid_hub_meets_its_rules():
    require("flusight-locations")
    folder = Path(os.environ.get("EPI_DATA_DIR", ""))
    data, tasks = folder / "covid-hub-time-series.parquet", folder / "covid-hub-tasks.json"
    if not (data.is_file() and tasks.is_file()):
        pytest.skip("the hub's files are not in $EPI_DATA_DIR")
    settings = [
        f"data.path={data}",
        f"predict.hub.tasks={tasks}",
        "predict.hub.reference_date=2025-08-16",
    ]
    run = epi_cli.predict(CONFIGS / "admissions.yaml", settings, plots=False)
    assert run.results["converged"]
    assert not run.results["doubts"]
    file = run.folder / "model-output/epi-admissions/2025-08-16-epi-admissions.csv"
    assert broken_rules(file, tasks) == []
    assert len(read(file)) == 53 * 5 * (23 + 200)


def test_a_target_in_two_cases_is_one_and_a_blank_one_is_named():
    save_targets()
    clean = planned(BOTH).data.dataset.observations["cases[10]"].values
    table = pd.read_csv("both.csv", dtype=str)
    table.loc[::2, "target"] = table.loc[::2, "target"].str.title()
    pd.concat([table, table[:1].assign(target="")]).to_csv("both.csv", index=False)
    np.testing.assert_array_equal(
        planned(BOTH).data.dataset.observations["cases[10]"].values, clean
    )
    run = epi_cli.fit(write(BOTH), plots=False)
    assert "1 row(s) have no target" in "".join(run.results["warnings"])
