from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import CONFIGS, SIR, inline, job, require, write

import epi_cli
from epi_cli.analysis.scores import weighted_interval_score
from epi_cli.forecasting.forecaster import Forecaster
from epi_cli.inference.estimate import estimate_posterior
from epi_cli.inference.plan import plan_fit

# Arrivals at an unknown constant rate, whose forecast is exactly negative binomial.
ARRIVALS = {
    "model": inline("X", arrival=(None, "X", "rate")),
    "time": {"start": "2024-01-01", "end": "2024-03-01"},
    "priors": {"rate": "gamma(2, 1)"},
    "data": {"path": "counts.csv"},
    "observe": {"count": "poisson(arrival)"},
    "predict": {"horizon": 14},
    "seed": 1,
}


def arrivals(rows="1,3\n2,0\n3,5\n4,2\n", **changes):
    Path("counts.csv").write_text("day,count\n" + rows)
    return write(ARRIVALS | changes)


def rows_of(run, variable, scenario="base"):
    return run.forecast[
        (run.forecast["variable"] == variable) & (run.forecast["scenario"] == scenario)
    ]


@pytest.mark.parametrize(
    ("observed", "quantiles", "score"),
    [(1, [-1, 0, 1, 2, 3], 0.36), (-15, [-2, 1, 2, 2, 4], 15.34), (22, [-2, 0, 3, 3, 4], 19.14)],
)
def test_the_weighted_interval_score_has_its_worked_values(observed, quantiles, score):
    levels = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
    assert weighted_interval_score(observed, np.array(quantiles), levels) == pytest.approx(score)


def test_a_forecast_has_the_exact_predictive_distribution_and_the_trajectories_columns(epi):
    result = epi("predict", arrivals())
    run = epi_cli.open_run(result.stdout.splitlines()[-1])
    assert ",".join(run.forecast) == "scenario,time,date,variable,mean,sd,q05,q25,median,q75,q95"
    rows, distribution = rows_of(run, "count"), stats.nbinom(12, 5 / 6)
    assert rows["time"].tolist() == list(range(5, 19))
    assert rows["mean"].mean() == pytest.approx(distribution.mean(), abs=0.1)
    assert rows["sd"].mean() == pytest.approx(distribution.std(), abs=0.08)
    assert (run.folder / "figures/forecast.png").exists()


def test_a_forecast_from_a_run_folder_equals_one_from_the_config_and_leaves_it_alone():
    fit = epi_cli.fit(arrivals(), plots=False)
    before = {path: path.read_bytes() for path in fit.folder.iterdir()}
    assert epi_cli.predict(fit.folder, plots=False).forecast.equals(
        epi_cli.predict("config.yaml").forecast
    )
    assert {path: path.read_bytes() for path in fit.folder.iterdir()} == before
    with pytest.raises(epi_cli.InputError, match="already made"):
        epi_cli.predict(fit.folder, ["priors.rate=gamma(1, 1)"])


@pytest.mark.parametrize("rows", ["107,70\n114,70\n121,70\n", "121,70\n114,70\n107,70\n"])
def test_weekly_rows_long_after_the_start_give_weekly_forecasts(rows):
    run = epi_cli.predict(arrivals(rows, time={"end": 130}), plots=False)
    assert rows_of(run, "count")["time"].tolist() == [128, 135]
    np.testing.assert_allclose(rows_of(run, "count")["mean"], 7 * 212 / 22, atol=1)


def test_one_row_is_enough_to_forecast_from():
    rows = rows_of(epi_cli.predict(arrivals("3,5\n"), plots=False), "count")
    assert rows["mean"].mean() == pytest.approx(3.5, abs=0.2)


def test_a_what_if_begins_at_the_forecasts_start_with_the_same_draws():
    scenarios = {"cut": {"parameters.rate": "0.7 * rate"}, "stop": {"parameters.rate": 0}}
    run = epi_cli.predict(arrivals(scenarios=scenarios))
    base, cut, stop = (
        rows_of(run, "X", name)["mean"].to_numpy() for name in ("base", "cut", "stop")
    )
    np.testing.assert_allclose(cut - stop, 0.7 * (base - stop))
    np.testing.assert_allclose(stop, base[0] * 4 / 5)


@pytest.mark.parametrize("shape", ["steps", "linear"])
@pytest.mark.slow
def test_a_random_walk_goes_on_walking_and_other_knots_hold(shape):
    rows = "".join(f"{day},10000\n" for day in range(1, 15))
    rate = {"parameters": {"rate": {"shape": shape, "every": 7}}, "predict": {"horizon": 21}}
    walk = arrivals(rows, priors={"rate": "random_walk(lognormal(9, 1), 0.1)"}, **rate)
    walked = rows_of(epi_cli.predict(walk, plots=False), "rate").set_index("time")
    steps = 3 if shape == "linear" else 4
    assert np.log(walked.loc[35, "q95"] / 1e4) == pytest.approx(1.645 * 0.1 * steps**0.5, abs=0.03)
    held = epi_cli.predict(arrivals(rows, priors={"rate": "lognormal(9, 3)"}, **rate), plots=False)
    assert rows_of(held, "rate")["q95"].max() < 10_200


def test_several_cut_offs_each_use_their_own_rows_and_are_scored():
    run = epi_cli.predict(arrivals(predict={"horizon": 1, "cutoffs": [1, "2024-01-04"]}))
    means = run.forecast.query("variable == 'arrival'").set_index("scenario")["mean"]
    assert means.to_dict() == pytest.approx(
        {"base@2024-01-02": 5 / 2, "base@2024-01-04": 10 / 4}, abs=0.12
    )
    assert run.table("scored.csv")["observed"].tolist() == [0, 2]


@pytest.mark.parametrize("from_folder", [False, True])
def test_no_backtest_fit_sees_past_its_origin_even_through_a_lead(from_folder):
    def forecast(later):
        rows = "".join(f"{day},{5 if day <= 10 else later}\n" for day in range(1, 21))
        settings = {"horizon": 3, "backtest": {"from": 10, "to": 10}}
        data = {"path": "counts.csv", "series": {"ahead": "lead(count, 3)", "seen": "lag(ahead)"}}
        config = arrivals(rows, predict=settings, data=data, observe={"seen": "poisson(arrival)"})
        source = epi_cli.fit(config, plots=False).folder if from_folder else config
        return epi_cli.predict(source, backtest=True, plots=False).forecast

    assert forecast(5).equals(forecast(5000))


def test_a_backtest_reports_scores_by_horizon(epi):
    counts = np.random.default_rng(3).poisson(20, 60)
    config = arrivals(
        "".join(f"{d},{c}\n" for d, c in enumerate(counts, 1)), predict={"horizon": 7}
    )
    result = epi("predict", config, "--backtest")
    run = epi_cli.open_run(result.stdout.splitlines()[-1])
    scores = run.table("scores.csv")
    assert scores["horizon"].tolist() == list(range(1, 8))
    assert scores["relative_wis"].mean() < 0.8
    assert scores["coverage_90"].mean() > 0.7
    assert {path.stem for path in (run.folder / "figures").iterdir()} == {"backtest", "scores"}


def test_the_hub_format():
    hub = {"location": "01", "targets": {"count": "wk inc case"}, "weekly": True}
    run = epi_cli.predict(
        arrivals("1,3\n2,0\n3,500\n", predict={"horizon": 16, "hub": hub}), plots=False
    )
    table = pd.read_csv(run.folder / "hub.csv", dtype=str)
    assert " ".join(table) == (
        "reference_date target horizon target_end_date location output_type output_type_id value"
    )
    assert table.iloc[0, [1, 4, 5]].tolist() == ["wk inc case", "01", "quantile"]
    assert table["output_type_id"][:5].tolist() == ["0.01", "0.025", "0.05", "0.1", "0.15"]
    assert table["horizon"].unique().tolist() == [
        "1",
        "2",
    ]  # The week under way lacks its first days.
    for _, rows in table.groupby("horizon"):
        reference, end = (
            date.fromisoformat(rows[c].iloc[0]) for c in ("reference_date", "target_end_date")
        )
        assert (reference.weekday(), (end - reference).days) == (
            5,
            7 * int(rows["horizon"].iloc[0]),
        )
        assert rows["value"].astype(float).is_monotonic_increasing
        assert float(rows["value"].iloc[11]) == pytest.approx(7 * 505 / 4, rel=0.02)


def test_a_diffusion_goes_on_from_its_last_row():
    run = epi_cli.predict(
        CONFIGS / "synthetic_diffusion_nu80.yaml", ["fit.until=50", "predict.horizon=1"]
    )
    assert rows_of(run, "I")["median"].item() == pytest.approx(run.data["I"][50], rel=0.01)


def test_a_finished_outbreak_has_nothing_to_forecast():
    with pytest.raises(epi_cli.InputError, match="nothing to forecast"):
        epi_cli.predict(CONFIGS / "abakaliki.yaml")


@pytest.mark.slow
def test_forecast_and_final_size_intervals_cover_the_truth():
    """Rates are drawn from the priors, so each truth's rank in its forecast is uniform."""
    config = SIR | {
        "population": 500,
        "time": {"end": 400},
        "priors": {"beta": "gamma(16, 40)", "gamma": "gamma(16, 80)"},
        "data": {"simulate": True},
        "fit": {"likelihood": "increments", "until": 8, "draws": 250},
    }
    rng, ranks = np.random.default_rng(1), []
    for seed in range(300):
        rates = f"parameters={{beta: {rng.gamma(16, 1 / 40)}, gamma: {rng.gamma(16, 1 / 80)}}}"
        loaded = job(config, rates, f"seed={seed}")
        plan = plan_fit(loaded.config, loaded.execution)
        draws = estimate_posterior(plan, loaded.execution)[1].values.reshape(-1, 2)
        forecast = Forecaster(plan, draws, loaded.execution).forecast(loaded.config, 8, 15, cap=392)
        cases = plan.data.dataset.series["infection"]
        pairs = (
            (forecast.values["infection"][:, -1], cases[14]),
            (forecast.final_sizes, 10 + cases.sum()),
        )
        ranks.append([np.mean(a < b) + rng.random() * np.mean(a == b) for a, b in pairs])
    covered = np.mean(np.abs(np.array(ranks) - 0.5) < 0.45, axis=0)
    np.testing.assert_allclose(covered, 0.9, atol=3.5 * np.sqrt(0.09 / 300))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "source"), [("new_orleans", "jhu-us-confirmed"), ("piemonte_autumn", "dpc-regions")]
)
def test_a_changing_rate_forecasts_better_than_a_constant_one(place, source):
    require(source)
    short = ["fit.chains=2", "fit.draws=400", "fit.warmup=400"]
    constant, changing = (
        epi_cli.predict(
            CONFIGS / f"{place}_{kind}.yaml", short, backtest=True, plots=False
        ).results["scores"][0]
        for kind in ("constant", "changing")
    )
    assert changing["wis"] < min(constant["wis"], changing["baseline_wis"])
    assert changing["coverage_90"] >= 0.75
