"""Combining forecasts, and the scores that a backtest keeps."""

import numpy as np
import pandas as pd
import pytest
from hubs import LEVELS, ROUND, read_hub, write_hub_files
from support import write

import epi_cli
from epi_cli.analysis.scores import bias

COLUMNS = [f"q{level:g}" for level in LEVELS]
FLAT = {
    "model": {"compartments": ["C"], "transitions": {"case": {"to": "C", "rate": "level"}}},
    "time": {"start": "2024-01-01", "end": "2024-02-20"},
    "priors": {"level": "lognormal(3, 1)"},
    "data": {"path": "cases.csv"},
    "observe": {"cases": "poisson(case)"},
    "predict": {"horizon": 7, "backtest": {"from": "2024-01-20", "to": "2024-02-10"}},
    "seed": 1,
}
# A member that is too high, on a clock that starts on another day.
HIGH = FLAT | {
    "priors": {"level": "lognormal(3.5, 0.001)"},
    "time": {"start": "2023-12-29", "end": "2024-02-20"},
}


@pytest.fixture(autouse=True)
def _cases(_isolated):
    days = pd.date_range("2024-01-02", "2024-02-20")
    counts = np.random.default_rng(1).poisson(20, len(days))
    pd.DataFrame({"date": days, "cases": counts}).to_csv("cases.csv", index=False)
    write(FLAT, "flat.yaml")
    write(HIGH, "high.yaml")


def combined(epi, *arguments, out="both"):
    result = epi("combine", *arguments, f"--out={out}")
    assert result.exit_code == 0, result.stderr
    return epi_cli.open_run(out)


def quantiles(run):
    return run.table("quantiles.csv").set_index(["date", "horizon"])[COLUMNS]


def log_wis(table, observed):
    excess = np.log1p(table.to_numpy()) - np.log1p(observed)[:, None]
    return np.mean(2 * ((excess >= 0) - LEVELS) * excess, axis=1)


def test_a_backtest_keeps_its_quantiles_and_they_give_its_scores():
    run = epi_cli.predict("flat.yaml", backtest=True, plots=False)
    table, scored = quantiles(run), run.table("scored.csv")
    observed = scored["observed"].to_numpy()
    np.testing.assert_allclose(scored["log_wis"], log_wis(table, observed))
    is_inside = (table["q0.025"] <= observed) & (observed <= table["q0.975"])
    np.testing.assert_array_equal(scored["coverage_95"], is_inside)
    assert run.results["scores"][0]["bias"] == pytest.approx(scored["bias"].mean())


def test_bias_runs_from_too_low_to_too_high():
    forecast = np.tile(100 * np.array(LEVELS), (6, 1))
    found = bias(np.array([0, 26, 50, 74, 75, 100.0]), forecast)
    np.testing.assert_allclose(found, [1, 0.5, 0, -0.5, -0.5, -1], atol=1e-12)


def test_equal_weights_average_the_quantiles_by_date(epi):
    run = combined(epi, "flat.yaml", "high.yaml", "--set=fit.until=2024-02-10")
    members = [quantiles(epi_cli.open_run(f"both/member{k}")) for k in (1, 2)]
    pd.testing.assert_frame_equal(quantiles(run), (members[0] + members[1]) / 2)
    np.testing.assert_allclose(run.forecast["median"], quantiles(run)["q0.5"])
    assert len(run.table("scored.csv")) == 7
    assert run.has("figures/forecast.png")


@pytest.mark.slow
def test_weights_come_from_earlier_origins_only(epi):
    run = combined(epi, "flat.yaml", "high.yaml", "--backtest", "--weights=scores")
    weights = run.table("weights.csv").pivot(index="date", columns="member", values="weight")
    assert weights.iloc[0].tolist() == [0.5, 0.5]
    members = [epi_cli.open_run(f"both/member{k}").table("scored.csv") for k in (1, 2)]
    scores = np.array([own.query("date <= '2024-02-03'")["log_wis"].mean() for own in members])
    np.testing.assert_allclose(weights.loc["2024-02-03"], scores**-2 / np.sum(scores**-2))
    assert weights["flat"].iloc[-1] > 0.9
    assert run.has("figures/backtest.png")

    cases = pd.read_csv("cases.csv")
    cases.loc[cases["date"] > "2024-02-03", "cases"] = 33
    cases.to_csv("cases.csv", index=False)
    changed = combined(
        epi, "flat.yaml", "high.yaml", "--backtest", "--weights=scores", "--no-plots", out="new"
    )
    pd.testing.assert_frame_equal(quantiles(changed)[:21], quantiles(run)[:21])
    assert not quantiles(changed)[21:].equals(quantiles(run)[21:])

    result = epi("combine", "both/member1", "new/member2")
    assert "forecast different data" in result.stderr


@pytest.mark.slow
def test_past_and_present_rounds_give_a_weighted_file_to_submit(epi):
    write_hub_files()
    write(ROUND, "walk.yaml")
    write(ROUND | {"priors": {"level": "random_walk(lognormal(0, 0.01), 0.01)"}}, "stiff.yaml")
    folders = []
    for name in "walk", "stiff":
        past = ["predict.backtest={from: 2024-11-16, to: 2024-11-30}"]
        folders.append(epi_cli.predict(f"{name}.yaml", past, backtest=True, plots=False).folder)
        folders.append(epi_cli.predict(f"{name}.yaml", plots=False).folder)
    run = combined(epi, *folders, "--weights=scores", "--model=team-both")
    weights = (
        run.table("weights.csv").set_index("date").loc["2024-12-04"].set_index("member")["weight"]
    )
    assert weights["walk"] > 0.7
    table = read_hub(run.folder / "model-output/team-both/2024-12-07-team-both.csv")
    walk, stiff = (read_hub(folder / "hub.csv")["value"] for folder in folders[1::2])
    np.testing.assert_array_equal(
        table["value"], np.round(weights["walk"] * walk + weights["stiff"] * stiff)
    )
    assert run.has("figures/forecast_cases.png")


def test_forecasts_with_nothing_in_common_are_refused(epi):
    first = epi_cli.predict("flat.yaml", ["fit.until=2024-02-10"], plots=False).folder
    second = epi_cli.predict("high.yaml", ["fit.until=2024-02-11"], plots=False).folder
    assert "no value in common" in epi("combine", first, second).stderr
    assert "only one forecast" in epi("combine", first).stderr
