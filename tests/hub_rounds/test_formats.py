"""Files for hubs of each kind meet their rules, and have the values that the samples' paths give."""

import json
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from hub_checker import broken_rules, read
from hubs import LEVELS, PLACES, ROUND, SATURDAYS, revisions, write_hub_files
from support import inline, refusal, write

import epi_cli

PATHS = 1000
"""So many draws does `laplace` make. A hub that takes as many samples gets every path."""
WEEKS = list(map(str, SATURDAYS))
SEASON = WEEKS[1:20]
COUNTS = {"type": "double", "minimum": 0}
CHANCES = {"type": "double", "minimum": 0, "maximum": 1}
QUANTILES = {"output_type_id": {"required": LEVELS}, "is_required": True, "value": COUNTS}
CHANGES = ["large_decrease", "decrease", "stable", "increase", "large_increase"]
PEOPLE = dict(zip(PLACES, (1e6, 4e6, 2e7), strict=True))


def task(outputs, required=(), **ids):
    kinds = {name: "required" if name in required else "optional" for name in ids}
    choices = {
        name: {"required": None, "optional": None} | {kinds[name]: ids[name]} for name in ids
    }
    return {"task_ids": choices, "output_type": outputs}


def chances(ids):
    return {"output_type_id": {"required": ids}, "is_required": False, "value": CHANCES}


def samples(count, compound, kind="character"):
    limits = {"min_samples_per_task": count, "max_samples_per_task": count, "max_length": 15}
    params = limits | {"type": kind, "compound_taskid_set": compound}
    return {
        "output_type_id_params": params,
        "is_required": False,
        "value": COUNTS | {"type": "integer"},
    }


def save_tasks(tasks, round_id, due, **more):
    rules = {"round_id_from_variable": True, "round_id": round_id, "model_tasks": tasks}
    write(json.dumps({"rounds": [rules | {"submissions_due": {"end": due}} | more]}), "tasks.json")


def submitted(config, *overrides):
    """The file to submit, which must meet every rule."""
    run = epi_cli.predict(write(config), overrides, plots=False)
    (file,) = run.results["hub_files"]
    assert broken_rules(run.folder / file, "tasks.json") == []
    return run.folder / file


def paths_in(table, **labels):
    """A task's samples, with a column for each horizon."""
    rows = table[table["output_type"] == "sample"]
    for column, label in labels.items():
        rows = rows[rows[column] == label]
    wide = rows.astype({"horizon": int}).pivot(
        index="output_type_id", columns="horizon", values="value"
    )
    return wide.sort_index(key=lambda ids: ids.str.lstrip("s").astype(int))


def values_in(table, kind, **labels):
    rows = table[table["output_type"] == kind]
    for column, label in labels.items():
        rows = rows[rows[column] == label]
    assert len(rows)
    return rows.set_index("output_type_id")["value"]


SEASONAL = ROUND | {
    "inputs": {"people": {"path": "people.csv", "by": {"state": "state"}, "value": "people"}},
    "predict": {
        "hub": ROUND["predict"]["hub"]
        | {
            "targets": {
                "cases": "wk inc",
                "height": {"name": "peak inc", "value": "peak(cases)"},
                "week": {"name": "peak week", "value": "peak_time(cases)"},
                "change": {
                    "name": "* change",
                    "value": "cases - at_horizon(cases, -1)",
                    "categories": {
                        "stable": "abs(change) < max(10, people / 100_000 * by_horizon(0.3, 0.5, 0.7))",
                        "large_increase": "change >= people / 100_000 * by_horizon(1.7, 3, 4)",
                        "large_decrease": "-change >= people / 100_000 * by_horizon(1.7, 3, 4)",
                        "increase": "change > 0",
                        "decrease": "change < 0",
                    },
                },
            }
        }
    },
}


@pytest.fixture
def _seasonal_hub():
    """A hub like FluSight. Its season began before the fit's span, and its samples run to the end."""
    write_hub_files()
    pd.Series(PEOPLE, name="people").rename_axis("state").to_csv("people.csv")
    common = {"reference_date": WEEKS, "location": ["US", *PLACES]}
    weekly = common | {"horizon": list(range(-1, 7)), "target_end_date": WEEKS}
    seasonal = common | {"horizon": None, "target_end_date": None}
    joint = samples(PATHS, ["reference_date", "location", "target"])
    tasks = [
        task(
            {"pmf": chances(CHANGES)}, target=["wk change"], **weekly | {"horizon": [-1, 0, 1, 2]}
        ),
        task({"quantile": QUANTILES, "sample": joint}, target=["wk inc"], **weekly),
        task({"quantile": QUANTILES}, target=["peak inc"], **seasonal),
        task({"pmf": chances(SEASON)}, target=["peak week"], **seasonal),
    ]
    save_tasks(tasks, "reference_date", -3)


@pytest.mark.usefixtures("_seasonal_hub")
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_categories_and_peaks_are_those_of_the_paths_and_the_earlier_weeks(suffix):
    table = read(
        submitted(SEASONAL, f"predict.hub.format={suffix}", "time.start=reference_date - 28")
    )
    known = revisions().query("as_of <= '2024-12-04'").groupby(["location", "date"])["value"].last()
    by_place = {place: paths_in(table, location=place) for place in ("US", *PLACES)}
    np.testing.assert_array_equal(
        by_place["US"], sum(by_place[place].to_numpy() for place in PLACES)
    )
    for place, paths in by_place.items():
        assert list(paths) == list(range(-1, 7))
        season = np.hstack([np.tile(known[place][SEASON[:11]], (PATHS, 1)), paths])
        heights = values_in(table, "quantile", target="peak inc", location=place)
        np.testing.assert_allclose(heights, np.quantile(season.max(axis=1), LEVELS), atol=0.5)
        weeks = np.bincount(season.argmax(axis=1), minlength=len(SEASON)) / PATHS
        np.testing.assert_allclose(
            values_in(table, "pmf", target="peak week", location=place), weeks
        )
        assert weeks[:9].sum() > 0.5  # So the peak lies before the span.

        per_100k = PEOPLE.get(place, sum(PEOPLE.values())) / 1e5
        for horizon, small, large in (0, 0.3, 1.7), (1, 0.5, 3), (2, 0.7, 4):
            changes = paths[horizon] - paths[-1]
            is_stable = (changes.abs() < 10) | (changes.abs() / per_100k < small)
            steps = np.sign(changes) * np.where(
                is_stable, 0, 1 + (changes.abs() / per_100k >= large)
            )
            found = values_in(
                table, "pmf", target="wk change", location=place, horizon=str(horizon)
            )
            np.testing.assert_allclose(
                found[CHANGES], np.bincount(steps.astype(int) + 2, minlength=5) / PATHS
            )
    assert "-1" not in set(table.query("target == 'wk change'")["horizon"])


@pytest.mark.usefixtures("_seasonal_hub")
def test_a_value_that_is_set_aside_makes_no_peak_and_no_change():
    final = (
        revisions().drop_duplicates(["date", "location"], keep="last").query("date < '2024-12-01'")
    )
    ignored = [
        "data.as_of=null",
        "data.ignore={cases: [2024-11-09, 2024-11-30]}",
        "predict.hub.due=-3",
    ]
    final.to_csv("revised.csv", index=False)
    expected = read(submitted(SEASONAL, *ignored))
    final.loc[final["date"].isin(["2024-11-09", "2024-11-30"]), "value"] *= 10
    final.to_csv("revised.csv", index=False)
    table = read(submitted(SEASONAL, *ignored))
    pd.testing.assert_frame_equal(table, expected)
    assert values_in(table, "pmf", target="peak week", location="10")["2024-11-09"] == 0


@pytest.mark.usefixtures("_seasonal_hub")
def test_the_checker_notices_each_kind_of_fault():
    file = submitted(SEASONAL)
    table = pd.read_csv(file, dtype=str, keep_default_na=False)
    first = {
        kind: table.index[table["output_type"] == kind][0] for kind in ("quantile", "sample", "pmf")
    }

    def changed(kind, column, cell):
        return table.assign(**{column: table[column].mask(table.index == first[kind], cell)})

    for faulty, rule in [
        (table.drop(first["quantile"]), "quantile: required ids"),
        (table.drop(first["sample"]), "sample: their number"),
        (table.drop(columns="horizon"), "the columns"),
        (pd.concat([table, table.head(1)]), "repeated rows"),
        (table[table["output_type"] != "quantile"], "the required quantile"),
        (changed("quantile", "value", "1e9"), "quantile: falling values"),
        (changed("quantile", "value", "-1"), "quantile: the range"),
        (changed("sample", "value", "2.5"), "sample: whole numbers"),
        (changed("sample", "output_type_id", "x"), "sample: a sample that lacks some tasks"),
        (changed("pmf", "value", "0.123456"), "pmf: the sum"),
        (changed("quantile", "location", "1"), "rows of no task"),
    ]:
        faulty.to_csv(file, index=False)
        assert rule in broken_rules(file, "tasks.json")


@pytest.mark.usefixtures("_seasonal_hub")
@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("targets.change.categories.stable=null", "requires the category 'stable'"),
        ("targets.change.categories.flat=change == 0", "has no category 'flat'"),
        ("targets.change.value=case", "Did you mean cases?"),
        ("targets.change.value=at_horizon(cases, horizon)", "needs a whole number"),
        ("targets.change.name=wk*", "could mean any of"),
        ("targets.height.value=cases", "no forecast of 'peak inc' by horizon"),
        ("targets.height.value=peak_time(cases)", "this target's value is a day"),
        ("targets.week.value=peak(cases)", "such as peak_time(cases)"),
        ("targets.height.value=peak(people)", "needs a series or an outcome"),
        ("season={from: 2024-06-01, to: 2025-01-18}", "before the data do"),
        ("season={from: 2025-11-22, to: 2026-05-23}", "far from this round"),
        ("tasks=null", "only the hub's tasks can say"),
        ("model=a_team_with_a_long_name-model", "at most 16 characters"),
        ("due={3: -2}", "this needs dates"),
    ],
)
def test_a_target_that_cannot_be_written_is_refused_before_the_fit(override, words):
    assert words in refusal(SEASONAL, f"predict.hub.{override}")


@pytest.mark.usefixtures("_seasonal_hub")
def test_categories_that_leave_out_some_paths_leave_no_file_to_submit():
    never = "predict.hub.targets.change.categories.decrease=change < -1e9"
    run = epi_cli.predict(write(SEASONAL), [never], plots=False)
    assert "do not add up to 1" in run.results["hub_faults"][0]
    assert not run.results["hub_files"]


@pytest.mark.usefixtures("_seasonal_hub")
def test_optional_outputs_can_be_left_out_and_the_metadata_are_drafted():
    file = submitted(ROUND, "predict.hub.outputs=[quantile]")
    assert set(read(file)["output_type"]) == {"quantile"}
    metadata = yaml.safe_load((file.parents[2] / "model-metadata/team-model.yml").read_text())
    assert (metadata["team_abbr"], metadata["model_abbr"]) == ("team", "model")
    assert metadata["ensemble_of_models"] is False


@pytest.mark.usefixtures("_seasonal_hub")
def test_a_combination_averages_probabilities_and_takes_each_sample_whole_from_one_member(epi):
    wider = "priors.level=random_walk(lognormal(0, 1), 0.3)"
    files = submitted(SEASONAL, "name=a"), submitted(SEASONAL, "name=b", wider)
    folders = [file.parents[2] for file in files]
    assert epi("combine", *folders, "--model=both-mean", "--out=both", "--no-plots").exit_code == 0
    file = Path("both/model-output/both-mean/2024-12-07-both-mean.csv")
    assert broken_rules(file, "tasks.json") == []
    *members, both = map(read, (*files, file))
    labels = {"target": "wk change", "location": "10", "horizon": "1"}
    mean = sum(values_in(table, "pmf", **labels) for table in members) / 2
    np.testing.assert_allclose(values_in(both, "pmf", **labels), mean)
    first, second = (
        (paths_in(both, location="10") == paths_in(table, location="10")).all(axis=1)
        for table in members
    )
    assert (first | second).all()
    assert first.mean() == pytest.approx(0.5, abs=0.02)
    places = (paths_in(both, location=place).to_numpy() for place in PLACES)
    np.testing.assert_array_equal(paths_in(both, location="US"), sum(places))


@pytest.mark.slow
@pytest.mark.usefixtures("_seasonal_hub")
def test_samples_that_a_sweep_gathers_have_ids_of_their_own(epi):
    config = {key: value for key, value in ROUND.items() if key != "dimensions"}
    config["parameters"] = ROUND["parameters"] | {"size": 100}
    config["data"] = {"path": "revised.csv", "as_of": "as_of", "series": {"cases": "value"}}
    config["predict"] = {"hub": ROUND["predict"]["hub"] | {"total": None, "format": "parquet"}}
    cases = {
        f"p{code}": {"data.where.location": code, "predict.hub.location": code} for code in PLACES
    }
    config["sweep"] = {"command": "predict", "cases": cases}
    assert epi("sweep", write(config), "--out=all", "--no-plots").exit_code == 0
    assert (
        broken_rules("all/model-output/team-model/2024-12-07-team-model.parquet", "tasks.json")
        == []
    )


WEDNESDAYS = [str(date(2024, 10, 23) + timedelta(7 * week)) for week in range(12)]
SUNDAYS = [str(date(2024, 9, 1) + timedelta(7 * week)) for week in range(24)]
EUROPEAN = {
    "dimensions": {"location": ["BE", "NO"]},
    "model": inline("C", case=(None, "C", "level / 7")),
    "time": {"start": "2024-08-25", "end": "2025-02-09", "step": 7},
    "parameters": {"level": {"by": "location"}},
    "priors": {"level": "lognormal(4, 1)"},
    "data": {"path": "ili.csv", "time": "truth_date", "by": {"location": "location"}},
    "observe": {"value": "normal(case, 20)"},
    "fit": {"method": "laplace"},
    "predict": {
        "hub": {
            "reference_date": "2024-11-20",
            "horizon_zero": -10,
            "tasks": "tasks.json",
            "model": "team-model",
            "targets": {"value": "ILI incidence"},
        }
    },
    "seed": 1,
}


@pytest.fixture
def _european_hub():
    """A hub like RespiCast: rounds on Wednesdays, weeks to Sundays, rates, and an older layout."""
    rng = np.random.default_rng(1)
    rows = [
        (day, place, abs(rng.normal(mean, 10)))
        for place, mean in (("BE", 200), ("NO", 25))
        for day in SUNDAYS
    ]
    table = pd.DataFrame(rows, columns=["truth_date", "location", "value"])
    table.assign(as_of=pd.to_datetime(table["truth_date"]) + timedelta(5)).to_csv(
        "ili.csv", index=False
    )
    outputs = {
        "quantile": {"output_type_id": {"required": LEVELS, "optional": None}, "value": COUNTS},
        "median": {"output_type_id": {"required": None, "optional": ["NA"]}, "value": COUNTS},
    }
    ids = {"origin_date": WEDNESDAYS, "target_end_date": SUNDAYS, "horizon": [-1, 0, 1, 2, 3, 4]}
    tasks = [
        task(outputs, target=[name], location=["BE", "NO"], **ids)
        for name in ("ILI incidence", "ARI incidence")
    ]
    save_tasks(tasks, "origin_date", 0)


@pytest.mark.usefixtures("_european_hub")
def test_a_hub_with_other_dates_and_names():
    table = read(submitted(EUROPEAN, "data.as_of=as_of"))
    ends = dict(zip(table["horizon"], table["target_end_date"], strict=True))
    assert ends == {"1": "2024-11-17", "2": "2024-11-24", "3": "2024-12-01", "4": "2024-12-08"}
    labels = {"location": "NO", "horizon": "2"}
    quantiles = values_in(table, "quantile", **labels)
    assert values_in(table, "median", **labels).item() == quantiles["0.5"]
    assert quantiles["0.01"] == 0 < quantiles["0.25"]
    assert "-10 for 2024-11-10, -3 for 2024-11-17" in refusal(
        EUROPEAN, "predict.hub.horizon_zero=null"
    )


@pytest.mark.usefixtures("_european_hub")
def test_a_week_that_ends_before_the_deadline_is_not_seen_unless_the_config_says():
    assert "If it was not, set this to -4" in refusal(EUROPEAN)
    assert set(read(submitted(EUROPEAN, "predict.hub.due=-4"))["horizon"]) == set("1234")


@pytest.mark.usefixtures("_european_hub")
def test_daily_counts_are_summed_over_the_hubs_own_weeks_but_daily_shares_are_not():
    days = pd.date_range("2024-08-26", "2024-11-10").strftime("%Y-%m-%d")
    rows = [(day, place, 10 + at % 3) for at, day in enumerate(days) for place in ("BE", "NO")]
    pd.DataFrame(rows, columns=["truth_date", "location", "value"]).to_csv("ili.csv", index=False)
    daily = ["predict.hub.weekly=true", "observe.value=poisson(case)", "time.step=1"]
    table = read(submitted(EUROPEAN, *daily))
    assert values_in(
        table, "median", location="BE", target_end_date="2024-11-17"
    ).item() == pytest.approx(77, abs=2)
    tasks = json.loads(Path("tasks.json").read_text())
    tasks["rounds"][0]["model_tasks"][0]["target_metadata"] = [{"target_units": "percentage"}]
    write(json.dumps(tasks), "tasks.json")
    assert "as a week's percentage" in refusal(EUROPEAN, *daily)


@pytest.mark.usefixtures("_european_hub")
def test_its_backtest_is_scored_beside_other_teams_files(epi):
    settings = ["data.as_of=as_of", "predict.backtest={from: 2024-11-13, to: 2024-11-20}"]
    run = epi_cli.predict(write(EUROPEAN), settings, backtest=True, plots=False)
    assert run.results["origins"] == ["2024-11-13", "2024-11-20"]
    assert epi("score", run.folder, run.folder / "model-output", "--out=scores").exit_code == 0
    scores = pd.read_csv("scores/comparison.csv").set_index("model")
    assert scores.loc["team-model", "forecasts"] == 2 * 2 * 4
    assert scores.loc["team-model", "first_ratio"] == pytest.approx(1)


AGES = {"0-64": 0.3, "65-130": 0.7}
SCENARIOS = ["A-2024-11-01", "B-2024-11-01"]
EPIWEEKS = [*(f"EW2024{week}" for week in range(49, 53)), "EW202501", "EW202502"]
PROJECTED = {
    "dimensions": {"location": ["01", "02"], "age_group": list(AGES)},
    "model": inline("C", case=(None, "C", "level * share * (1 - protected) / 7")),
    "time": {"start": "2024-08-31", "end": "2025-01-11", "step": 7},
    "parameters": {"share": {"by": "age_group", "values": list(AGES.values())}, "protected": 0},
    "priors": {"level": "lognormal(8, 1)"},
    "data": {"path": "ages.csv", "by": {"location": "location", "age_group": "age"}},
    "observe": {"cases": "poisson(case)"},
    "fit": {"method": "laplace"},
    "scenarios": {"vaccine": {"parameters.protected": 0.5}},
    "outcomes": {"burden": "total(case, from=2024-11-30)"},
    "predict": {
        "hub": {
            "reference_date": "2024-12-01",
            "tasks": "tasks.json",
            "model": "team-model",
            "total": "US",
            "scenarios": dict(zip(("base", "vaccine"), SCENARIOS, strict=True)),
            "targets": {
                "cases": "inc hosp",
                "so_far": {"name": "cum hosp", "value": "cumsum(cases)"},
                "week": {"name": "peak time hosp", "value": "peak_time(cases)"},
                "burden": "burden",
            },
        }
    },
    "seed": 1,
}


@pytest.fixture
def _scenario_hub():
    """A scenario hub: horizons from 1 and no dates, ages with their total, and a deadline weeks later."""
    rng = np.random.default_rng(1)
    rows = [
        (day, place, age, rng.poisson(3000 * share) * (1 if day < "2024-12-01" else 50))
        for day in WEEKS[:18]
        for place in ("01", "02")
        for age, share in AGES.items()
    ]
    pd.DataFrame(rows, columns=["date", "location", "age", "cases"]).to_csv("ages.csv", index=False)
    common = {
        "origin_date": ["2024-12-01"],
        "scenario_id": SCENARIOS,
        "location": ["US", "01", "02"],
    }
    weekly = common | {"horizon": list(range(1, 7)), "age_group": ["0-130", *AGES]}
    everyone = common | {"horizon": None, "age_group": ["0-130"]}
    paired = samples(PATHS, ["origin_date", "location"], "integer") | {"is_required": True}
    required = ("origin_date", "scenario_id", "horizon", "age_group")
    tasks = [
        task({"sample": paired}, (*required, "target"), target=["inc hosp"], **weekly),
        task(
            {"quantile": QUANTILES},
            required,
            target=["inc hosp", "cum hosp"],
            **weekly | {"age_group": ["0-130"]},
        ),
        task({"cdf": chances(EPIWEEKS)}, required[:2], target=["peak time hosp"], **everyone),
        task({"quantile": QUANTILES}, required[:2], target=["burden"], **everyone),
    ]
    save_tasks(tasks, "origin_date", "2025-01-10", file_format=["parquet"])


@pytest.mark.usefixtures("_scenario_hub")
def test_a_scenario_hub_gets_paired_samples_totals_of_ages_and_seasonal_targets():
    table = read(submitted(PROJECTED))
    for scenario, left in zip(SCENARIOS, (1, 0.5), strict=True):
        labels = {"scenario_id": scenario, "location": "US", "age_group": "0-130"}
        paths = paths_in(table, **labels)
        by_age = (paths_in(table, **labels | {"age_group": age}) for age in AGES)
        pd.testing.assert_frame_equal(paths, sum(by_age))
        # The rows from the round's date on are 50 times as high, and must not be seen.
        assert paths.to_numpy().mean() == pytest.approx(6000 * left, rel=0.015)
        so_far = values_in(table, "quantile", target="cum hosp", horizon="3", **labels)
        np.testing.assert_allclose(
            so_far, np.quantile(paths[[1, 2, 3]].sum(axis=1), LEVELS), atol=0.5
        )
        weeks = np.bincount(paths.to_numpy().argmax(axis=1), minlength=6).cumsum() / PATHS
        np.testing.assert_allclose(values_in(table, "cdf", **labels)[EPIWEEKS], weeks)
        burden = values_in(table, "quantile", target="burden", **labels)["0.5"]
        assert burden == pytest.approx(paths.sum(axis=1).median(), rel=0.002)
    first, second = (
        paths_in(table, scenario_id=each, location="US", age_group="0-130") for each in SCENARIOS
    )
    assert first.index.equals(second.index)
    # A pair has one draw of the level. With 13 weeks fitted, that is about a quarter of the variance.
    assert np.corrcoef(first.sum(axis=1), second.sum(axis=1))[0, 1] > 0.12


@pytest.mark.usefixtures("_scenario_hub")
@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("predict.hub.scenarios.vaccine=null", "requires the scenario_id 'B-2024-11-01'"),
        ("predict.hub.scenarios.vaccine=A-2024-11-01", "each needs one of the config's"),
        ("predict.hub.scenarios.vaccine=B", "has no scenario 'B'"),
        ("predict.hub.scenarios.vacine=B-2024-11-01", "Did you mean vaccine?"),
    ],
)
def test_scenarios_must_be_the_hubs(override, words):
    assert words in refusal(PROJECTED, override)


def test_finer_ages_are_added_up_to_the_hubs_and_a_national_series_goes_under_the_total():
    """The states and the nation are separate tasks, and deaths are required of the nation alone."""
    shares = {"0-4": 0.1, "5-17": 0.2, "18-64": 0.3, "65+": 0.4}
    rows = [
        (day, place, age, 1000 * share)
        for day in WEEKS[:13]
        for place in ("01", "02")
        for age, share in shares.items()
    ]
    pd.DataFrame(rows, columns=["date", "location", "age", "cases"]).to_csv("ages.csv", index=False)
    pd.DataFrame({"date": WEEKS[:13], "deaths": 200}).to_csv("deaths.csv", index=False)
    common = {"origin_date": ["2024-12-01"], "horizon": [1, 2]}
    ages, required = ["0-130", "0-4", "5-64", "65-130"], ("target", "age_group", "horizon")
    outputs = {"quantile": QUANTILES}
    tasks = [
        task(
            outputs, required, target=["inc hosp"], location=["01", "02"], age_group=ages, **common
        ),
        task(outputs, required, target=["inc hosp"], location=["US"], age_group=ages, **common),
        task(
            outputs, required, target=["inc death"], location=["US"], age_group=ages[:1], **common
        ),
    ]
    save_tasks(tasks, "origin_date", -1)
    hub = {
        key: PROJECTED["predict"]["hub"][key]
        for key in ("reference_date", "tasks", "model", "total")
    }
    config = {
        key: value for key, value in PROJECTED.items() if key not in ("scenarios", "outcomes")
    } | {
        "dimensions": {"location": ["01", "02"], "age_group": list(shares)},
        "parameters": {
            "share": {"by": "age_group", "values": list(shares.values())},
            "protected": 0,
        },
        "data": [PROJECTED["data"], {"path": "deaths.csv"}],
        "observe": {"cases": "poisson(case)", "deaths": "poisson(sum(case) / 10)"},
        "predict": {"hub": hub | {"targets": {"cases": "inc hosp", "deaths": "inc death"}}},
    }
    medians = read(submitted(config)).query("output_type_id == '0.5' and horizon == '1'")
    found = medians.set_index(["target", "location", "age_group"])["value"].to_dict()
    expected = {
        ("inc hosp", place, age): size * share
        for place, size in {"01": 1000, "02": 1000, "US": 2000}.items()
        for age, share in zip(ages, (1, 0.1, 0.5, 0.4), strict=True)
    }
    assert found == pytest.approx(expected | {("inc death", "US", "0-130"): 200}, rel=0.03)
    states_alone = ["predict.hub.total=null", "predict.series=[cases]"]
    assert "US" not in set(read(submitted(config, *states_alone))["location"])
