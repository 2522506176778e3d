"""A hub's round: what it may see, the file that it writes, and the hub's rules."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hub_checker import broken_rules
from hubs import (
    LEVELS,
    PLACES,
    ROUND,
    pinball,
    read_hub,
    revisions,
    tasks,
    with_truth,
    write_hub_files,
)
from support import CONFIGS, refusal, require, write

import epi_cli
from epi_cli.data.tables.sources import SOURCES, local_copy

FILE = "model-output/team-model/2024-12-07-team-model.csv"


@pytest.fixture(autouse=True)
def _files(_isolated):
    write_hub_files()


def predict(*overrides, **options):
    return epi_cli.predict(write(ROUND), overrides, **{"plots": False} | options)


def text(run, name="hub.csv"):
    return (run.folder / name).read_text()


def test_a_round_has_every_place_and_horizon_in_whole_numbers():
    run = predict(plots=True)
    table = read_hub(run.folder / FILE)
    assert text(run, FILE) == text(run)
    assert run.results["hub_files"] == [FILE]
    assert set(table["reference_date"]) == {"2024-12-07"}
    ends = dict(
        enumerate(["2024-11-30", "2024-12-07", "2024-12-14", "2024-12-21", "2024-12-28"], -1)
    )
    assert dict(zip(table["horizon"], table["target_end_date"], strict=True)) == ends
    values = table.pivot(index=["location", "horizon"], columns="output_type_id", values="value")
    assert (values.shape, list(values.columns)) == ((20, 23), LEVELS)
    assert set(table["location"]) == {"US", *PLACES}
    assert table["value"].dtype == np.int64
    assert (np.diff(values) >= 0).all()
    total = run.forecast.query("variable == 'cases' and state == ''")
    for level, column in (0.05, "q05"), (0.5, "median"), (0.95, "q95"):
        np.testing.assert_allclose(values.loc["US", level].loc[0:], total[column], atol=0.5)
    assert {"forecast.png", "forecast_cases.png"} <= {
        f.name for f in (run.folder / "figures").iterdir()
    }
    fitted = run.table("fitted.csv").query("state == '10'").set_index("date")["median"]
    seen = (
        revisions()
        .query("location == '10' and as_of <= '2024-12-04'")
        .groupby("date")["value"]
        .last()
    )
    assert len(fitted)
    np.testing.assert_allclose(fitted, seen[fitted.index.astype(str)], rtol=0.1)


def test_a_total_is_of_joint_paths():
    """Places that move apart have a narrower total than the sum of their intervals."""
    table = read_hub(
        predict("parameters.level.by=state", "parameters.size.values=300").folder / "hub.csv"
    )
    values = table[table["horizon"] == 3].pivot(
        index="location", columns="output_type_id", values="value"
    )
    widths = values[0.95] - values[0.05]
    assert widths["US"] < 0.95 * widths.drop("US").sum()


def test_nothing_after_the_deadline_is_used():
    first, rows = text(predict()), revisions()
    rows.loc[rows["as_of"] > "2024-12-04", "value"] *= 3
    late = pd.DataFrame([["2024-12-05", "2024-11-30", "01", 9999]], columns=rows.columns)
    pd.concat([rows, late]).to_csv("revised.csv", index=False)
    assert text(predict()) == first
    assert text(predict("predict.hub.due=-2")) != first


def test_without_dates_of_publication_rows_after_the_deadline_are_left_out():
    revisions().drop_duplicates(["date", "location"], keep="last").to_csv(
        "revised.csv", index=False
    )
    assert predict("data.as_of=null").data["date"].astype(str).max() == "2024-11-30"


def test_a_missing_week_keeps_the_horizons_and_older_data_are_a_doubt():
    revisions().query("as_of < '2024-12-04'").to_csv("revised.csv", index=False)
    run = predict()
    assert set(read_hub(run.folder / FILE)["target_end_date"]) == {
        "2024-11-30",
        *(f"2024-12-{d:02}" for d in (7, 14, 21, 28)),
    }
    assert not run.results["doubts"]
    (doubt,) = predict("predict.hub.reference_date=2024-12-14").results["doubts"]
    assert "after 2024-11-23" in doubt


def test_a_fit_serves_its_round_from_anywhere_but_not_an_earlier_one():
    fit = epi_cli.fit(write(ROUND), out="fit", plots=False)
    expected = text(predict())
    Path("tasks.json").unlink()
    shutil.move(fit.folder, "moved")
    assert text(epi_cli.predict("moved", plots=False)) == expected
    later = ["predict.hub.reference_date=2024-12-14"]
    with pytest.raises(epi_cli.InputError, match=r"(?s)no row after 2024-11-30.*due: -10"):
        epi_cli.predict("moved", later, plots=False)
    assert epi_cli.predict("moved", [*later, "predict.hub.due=-10"], plots=False).has("hub.csv")
    with pytest.raises(epi_cli.InputError, match="counts days from 2024-10-12"):
        epi_cli.fit("moved/config.yaml", ["time.start=2024-10-05"])
    with pytest.raises(epi_cli.InputError, match="the fit saw data of 2024-12-04"):
        epi_cli.predict("moved", ["predict.hub.reference_date=2024-11-30"])


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("predict.hub.reference_date=2024-12-04", "Saturday 2024-12-07"),
        ("predict.hub.reference_date=2024-12-28", "The nearest are 2024-12-21 and 2025-01-04"),
        ("predict.hub.targets.cases=wk", "wk inc"),
        ("predict.hub.total=USA", "takes no location 'USA'"),
        ("predict.hub.total=01", "in the sum twice"),
        ("predict.hub.model=../x", "team-model"),
        ("predict.hub.location=US", "does not differ by"),
        ("predict.hub.reference_date=null", "Add `reference_date`"),
        ("predict.hub=true", "Set `predict.hub.reference_date`"),
        ("predict.hub.tasks=revised.csv", "not JSON"),
        ("predict.cutoffs=[2024-11-30]", "its deadline"),
        ("data.except={location: USA}", "no row has 'USA'"),
    ],
)
def test_what_the_hub_would_refuse_is_refused_before_the_fit(override, words):
    assert words in refusal(ROUND, override)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"location": {"required": ["01", "02", "10", "11"], "optional": ["US"]}},
            "requires the location '11'",
        ),
        ({"age": {"required": None, "optional": ["65+"]}}, "differ in age"),
        ({"outputs": {"cdf": {"is_required": True}}}, "type cdf"),
        ({"horizon": {"required": 3}}, "not laid out as a hub's tasks"),
    ],
)
def test_other_rules_are_followed(changes, words):
    write(tasks(**changes), "tasks.json")
    assert words in refusal(ROUND)


def test_the_hubs_own_levels_and_required_horizons_are_written():
    quantile = {"output_type_id": {"required": [0.1, 0.5, 0.9]}}
    write(tasks(quantile=quantile, horizon={"required": [-1, 0], "optional": [1]}), "tasks.json")
    table = read_hub(predict().folder / FILE)
    assert (set(table["output_type_id"]), set(table["horizon"])) == ({0.1, 0.5, 0.9}, {-1, 0, 1})
    nowcast = with_truth(table).query("horizon == -1 and output_type_id == 0.5")
    assert set(nowcast["location"]) >= set(PLACES)
    np.testing.assert_allclose(nowcast["value"], nowcast["observed"], rtol=0.06)


def test_values_out_of_range_are_a_doubt_and_leave_no_file_to_submit():
    write(tasks(quantile={"value": {"type": "double", "maximum": 100}}), "tasks.json")
    run = predict()
    assert "above 100" in run.results["doubts"][0]
    assert run.has("hub.csv")
    assert not run.has(FILE)


def test_a_combination_with_a_refused_member_leaves_no_file_to_submit(epi):
    sound = predict().folder
    write(tasks(quantile={"value": {"type": "double", "maximum": 100}}), "tasks.json")
    result = epi(
        "combine", sound, predict().folder, "--model=team-model", "--out=both", "--no-plots"
    )
    assert "no file to submit" in result.stderr
    assert not Path("both", FILE).exists()


def test_a_total_of_some_places_is_refused_and_is_not_combined_with_the_whole(epi):
    some = ["dimensions.state=['01', '02']", "parameters.size.values=[50, 200]"]
    some.append("data.except.location=[US, '10']")
    with pytest.raises(epi_cli.InputError, match="leave out the hub's 10"):
        predict(*some)
    part = predict(*some, "predict.hub.not_in_total=['10']")
    assert "totals are of different things" in epi("combine", predict().folder, part.folder).stderr


def test_monthly_rounds_follow_the_months():
    ends = pd.date_range("2022-01-31", periods=30, freq="ME")
    pd.DataFrame({"month": ends.strftime("%Y-%m"), "cases": 300}).to_csv("months.csv", index=False)
    config = {
        "model": {"compartments": ["C"], "transitions": {"case": {"to": "C", "rate": "level"}}},
        "time": {"start": "2021-12-31", "end": "2024-08-31"},
        "priors": {"level": "lognormal(2, 1)"},
        "data": {"path": "months.csv"},
        "observe": {"cases": "poisson(case)"},
        "predict": {"horizon": 31, "hub": {"reference_date": "2024-03-31"}},
    }
    since = ["predict.backtest.from=2024-01-01"]
    run = epi_cli.predict(write(config), since, backtest=True, seed=1, plots=False)
    assert run.results["origins"] == ["2024-01-31", "2024-02-29", "2024-03-31"]


def test_a_round_after_the_listed_ones_is_checked_by_the_last():
    write(tasks(reference_date={"optional": ["2024-09-07"]}), "tasks.json")
    run = predict()
    assert run.has(FILE)
    assert any("hub's current file" in own for own in run.results["warnings"])


def test_wild_upper_quantiles_are_a_doubt():
    run = predict("priors.level=random_walk(lognormal(0, 1), 1.2, trend=0.6)")
    assert any("implausibly large" in own for own in run.results["doubts"])


@pytest.mark.slow
def test_a_backtest_replays_each_round_and_scores_it(epi):
    run = predict("predict.backtest={from: 2024-11-30, to: 2025-01-04}", backtest=True, plots=True)
    assert run.results["origins"] == [
        "2024-11-30",
        "2024-12-07",
        "2024-12-14",
        "2024-12-21",
        "2025-01-04",
    ]
    assert text(run, FILE) == text(predict())
    rows = with_truth(read_hub(run.folder / "hub.csv").query("horizon >= 0"))
    own = next(row for row in run.results["hub_scores"] if row["model"] == "team-model")
    assert own["forecasts"] == 5 * 3 * 4
    assert (own["wis"], own["log_wis"]) == pytest.approx((pinball(rows), pinball(rows, np.log1p)))

    scored = run.table("scored.csv").query("kind == 'forecast'")
    assert scored["observed"].sum() == rows["observed"].sum() / 23
    origins = pd.Timestamp(run.timeline.start) + pd.to_timedelta(scored["origin"], "D")
    assert set(origins.dt.day_name()) == {"Wednesday"}
    baseline = read_hub(run.folder / "hub_baseline.csv").query("output_type_id == 0.5")
    stood = revisions().query("as_of == '2024-12-04' and date == '2024-11-30' and location == '10'")
    medians = baseline.query("reference_date == '2024-12-07' and location == '10'")["value"]
    assert len(medians)
    np.testing.assert_allclose(medians, stood["value"].item())

    # Another model, which has one round, other columns first, codes without zeros, and samples too.
    other = read_hub(run.folder / FILE).query("location != 'US' and horizon >= 0")
    other = other.assign(value=other["value"] * 1.5)
    samples = other.head(2).assign(
        output_type="sample", output_type_id=["s1", "s2"], value=[0, 9000]
    )
    Path("hub/a-b").mkdir(parents=True)
    written = pd.concat([other, samples]).astype({"location": int})
    written[written.columns[::-1]].to_csv("hub/a-b/2024-12-07-a-b.csv", index=False)
    assert "better than 2 of the 2" in epi("score", run.folder, "hub", "--out=scores").stdout
    found = pd.read_csv("scores/comparison.csv").set_index("model").loc["a-b"]
    ours = pinball(with_truth(read_hub(run.folder / FILE).query("horizon >= 0")))
    assert found["forecasts"] == 12
    assert found["wis"] == pytest.approx(pinball(with_truth(other)))
    assert found["crps"] == pytest.approx(9000 / 2 - 9000 / 4)
    assert found[["dispersion", "overprediction", "underprediction"]].sum() == pytest.approx(
        found["wis"]
    )
    assert found["first_ratio"] == pytest.approx(ours / found["wis"])

    spread = [
        other.query("output_type_id == 0.5").assign(output_type_id=at, value=at)
        for at in range(101)
    ]
    pd.concat(spread).assign(output_type="sample").to_parquet("drawn.parquet")
    assert epi("score", run.folder, "drawn.parquet", "--out=drawn").exit_code == 0
    even = other.assign(value=100 * other["output_type_id"])
    found = pd.read_csv("drawn/comparison.csv").set_index("model").loc["drawn"]
    assert found["wis"] == pytest.approx(pinball(with_truth(even)))

    stamped = other.assign(target_end_date=other["target_end_date"] + "T00:00:00Z")
    stamped.assign(value=stamped["value"].to_numpy()[::-1]).to_csv("stamped.csv", index=False)
    assert "12 task(s) of stamped, a higher" in epi("score", run.folder, "stamped.csv").stderr
    other.assign(horizon=other["horizon"] + 1).to_csv("shifted.csv", index=False)
    assert "shifted.csv:2" in epi("score", run.folder, "shifted.csv").stderr

    pd.concat([other, other.head(1)]).to_csv("twice.csv", index=False)
    assert f"twice.csv:{len(other) + 2}" in epi("score", run.folder, "twice.csv").stderr


@pytest.mark.slow
def test_a_sweep_gathers_the_places_files(epi):
    config = {key: value for key, value in ROUND.items() if key != "dimensions"}
    config["parameters"] = ROUND["parameters"] | {"size": 100}
    config["data"] = {"path": "revised.csv", "as_of": "as_of", "series": {"cases": "value"}}
    config["predict"] = {"hub": ROUND["predict"]["hub"] | {"total": None}}
    cases = {
        f"p{code}": {"data.where.location": code, "predict.hub.location": code} for code in PLACES
    }
    config["sweep"] = {"command": "predict", "cases": cases}
    assert epi("sweep", write(config), "--out=all", "--no-plots").exit_code == 0
    table = read_hub(Path("all", FILE))
    assert table.groupby("location").size().to_dict() == dict.fromkeys(PLACES, 5 * 23)
    assert Path("all/hub.csv").read_text() == Path("all", FILE).read_text()

    write(tasks(quantile={"value": {"type": "double", "maximum": 500}}), "tasks.json")
    result = epi("sweep", "config.yaml", "--out=bounded", "--no-plots")
    assert "no file to submit" in result.stderr
    doubts = epi_cli.open_run("bounded").results["doubts"]
    assert any(own.startswith("p10: The hub takes no") for own in doubts)
    assert not Path("bounded", FILE).exists()


@pytest.mark.slow
def test_the_flusight_config_meets_the_hubs_rules():
    for source in "flusight-admissions", "flusight-locations", "flusight-tasks":
        require(source)
    run = epi_cli.predict(
        CONFIGS / "flusight.yaml", ["predict.hub.reference_date=2025-01-11"], plots=False
    )
    assert run.results["converged"]
    assert not run.results["doubts"]
    file = run.folder / "model-output/epi-flusight/2025-01-11-epi-flusight.csv"
    assert broken_rules(file, local_copy(SOURCES["flusight-tasks"])) == []
    assert len(read_hub(file)) == 53 * 4 * (23 + 100)
