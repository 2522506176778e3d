"""Fits, forecasts and run folders give the right answer under default settings, or stop."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import SIR, assert_mean, case, paths, planned, write

import epi_cli
from epi_cli.compiler import cache
from epi_cli.inference.maximum_likelihood import profile
from epi_cli.workflows.forecasting import backtest

WEEKLY = SIR | {
    "population": 100_000,
    "time": {"end": 140, "step": 7},
    "initial": {"I": "I0"},
    "parameters": {"beta": 0.3, "gamma": 0.2, "I0": 30},
    "priors": {"beta": "lognormal(-1, 1)", "I0": "lognormal(3, 2)"},
    "derived": {"R0": "beta / gamma"},
    "data": {"path": "cases.csv"},
    "observe": {"cases": "negbin(infection, 10)"},
}
QUICK = ["fit={chains: 2, warmup: 200}"]


def write_weekly(seed=1, weeks=20):
    means = paths(WEEKLY)["infection"][0, 1 : weeks + 1]
    counts = np.random.default_rng(seed).negative_binomial(10, 10 / (10 + means))
    pd.DataFrame({"day": 7 * np.arange(1, weeks + 1), "cases": counts}).to_csv(
        "cases.csv", index=False
    )
    return write(WEEKLY)


def codes(run):
    return [finding.code for finding in run.findings]


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["negbin(infection, 10)", "normal(infection, 1)"])
def test_least_squares_intervals_cover_counts_nine_times_in_ten(noise):
    truth, covers = pd.Series({"beta": 0.3, "I0": 30, "R0": 1.5}), []
    for seed in range(300):
        overrides = ["fit={method: least_squares, starts: 2}", f"observe.cases={noise}"]
        summary = epi_cli.fit(write_weekly(seed), overrides, plots=False).summary
        covers.append((summary["q05"] <= truth) & (truth <= summary["q95"]))
    for name in truth.index:
        assert_mean(pd.DataFrame(covers)[name], 0.9, errors=3)


def log_interval(config, *overrides):
    """The 90% interval of the infections in the fourth week ahead."""
    run = epi_cli.predict(config, ["predict.horizon=28", *overrides], plots=False)
    last = run.forecast.query("variable == 'infection'").iloc[-1]
    return np.log(last[["q05", "q95"]].to_numpy(float))


def test_a_forecast_from_the_mode_carries_the_uncertainty_of_the_parameters():
    config = write_weekly(weeks=6)
    found, expected = log_interval(config, "fit.method=map"), log_interval(config)
    assert np.ptp(found) / np.ptp(expected) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_a_forecast_by_least_squares_covers_the_truth_nine_times_in_ten():
    truth = np.log(paths(WEEKLY)["infection"][0, 10])
    low, high = np.transpose(
        [
            log_interval(write_weekly(seed, weeks=6), "fit.method=least_squares")
            for seed in range(80)
        ]
    )
    assert_mean(1.0 * ((low <= truth) & (truth <= high)), 0.9, errors=3)
    # Unweighted squares of six counts know less than their likelihood does.
    assert np.median(high - low) < 4 * np.ptp(log_interval(write_weekly(weeks=6)))


def test_chains_that_are_far_apart_give_no_number_no_submission_and_exit_3(epi):
    config = case("late-release")
    poor = [
        "--set=predict.hub.due=-3",
        "--set=fit={method: metropolis, warmup: 0, draws: 8}",
        "--no-plots",
    ]
    for command in "fit", "predict":
        result = epi(command, config, *poor, f"--out={command}")
        assert result.exit_code == 3
        assert "[chains-apart]" in result.stdout
        assert not any(word in result.stdout for word in ("median", "In the model", "to submit"))
        assert epi_cli.open_run(command).manifest["status"] == "complete"
    assert not Path("predict/model-output").exists()
    assert epi("diagnose", "fit", "--no-plots").exit_code == 0


def test_strict_fails_on_any_finding_but_a_note(epi):
    config, flags = write_weekly(), ["--strict", "--no-plots", "--set=fit.method=map"]
    assert epi("fit", config, *flags).exit_code == 0
    assert epi("fit", config, *flags, "--set=data.ignore.cases=[14]").exit_code == 0
    result = epi("fit", config, *flags, "--set=fit.thin=2", "--out=idle")
    assert (result.exit_code, "[no-effect]" in result.stderr) == (3, True)
    assert json.loads(Path("idle/results.json").read_text())["findings"][0]["code"] == "no-effect"


def test_a_forecast_keeps_the_findings_of_its_fit():
    fit = epi_cli.fit(write_weekly(), ["fit={chains: 1, starts: 3}"], plots=False)
    assert {"one-chain", "no-effect"} <= {*codes(epi_cli.predict(fit.folder, plots=False))}


def test_a_running_total_goes_on_from_the_last_one():
    run = epi_cli.predict(case("cumulative-forecast-falls"), QUICK, plots=False)
    rows, counted = run.forecast.query("variable == 'total'"), pd.read_csv("data.csv")["total"]
    assert np.all(np.diff([counted.iloc[-1], *rows["q05"]]) >= 0)
    assert rows["median"].iloc[0] - counted.iloc[-1] < 3 * counted.diff().iloc[-1]


def test_held_out_rows_are_forecast_without_later_inputs():
    def forecast(later, *overrides):
        write(f"day,mobility\n0,1\n1,1\n75,{later}\n200,1\n", "mobility.csv")
        given = ["fit={method: evaluate, until: 70}", "parameters.gamma=0.2 / mobility", *overrides]
        return epi_cli.predict(write(config), given, plots=False).forecast.query("variable == 'I'")[
            "mean"
        ]

    write_weekly()
    config = WEEKLY | {
        "inputs": {"mobility": {"path": "mobility.csv", "time": "day", "shape": "steps"}}
    }
    np.testing.assert_array_equal(forecast(0.1), forecast(1))
    assert forecast(0.1, "inputs.mobility.known_ahead=true").iloc[-1] < forecast(1).iloc[-1] / 2


def test_a_release_just_after_the_deadline_is_asked_about():
    config = case("late-release")
    with pytest.raises(epi_cli.InputError, match=r"`predict\.hub\.due: -[12]`"):
        epi_cli.predict(config, plots=False)
    medians = [
        epi_cli.predict(config, [f"predict.hub.due={due}"], plots=False)
        .table("hub.csv")
        .query("horizon == 0 and output_type_id == 0.5")["value"]
        .item()
        for due in (-1, -3)
    ]
    assert medians == pytest.approx([194, 106], rel=0.1)


@pytest.mark.parametrize(
    "key", ["fit.start=earlier", "fit.priors_from={run: earlier, parameters: [beta]}"]
)
def test_a_sweep_is_redone_when_its_earlier_fit_has_changed(key, epi):
    config = write_weekly()
    settings = [
        f"--set={each}" for each in (key, "sweep.grid.seed=[1]", "fit.method=map", "data.from=77")
    ]
    for seed, tasks in (1, 1), (None, 1), (2, 2):
        if seed:
            shutil.rmtree("earlier", ignore_errors=True)
            epi_cli.fit(config, [*QUICK, "fit.until=70"], seed=seed, out="earlier", plots=False)
        assert epi("sweep", config, *settings, "--out=sweep", "--no-plots").exit_code == 0
        assert len(list(Path("sweep/tasks").iterdir())) == tasks


def test_a_kernels_key_has_the_modules_that_it_imports_by_name():
    source = "from epi_cli.compiler import (\n    lanes,\n)\nimport epi_cli.rng.counts\n"
    assert {"epi_cli.compiler.lanes", "epi_cli.rng.counts"} <= {
        *cache._digest_and_imports(source)[1]
    }


@pytest.mark.parametrize("name", ["data.csv", "chains.nc", "config.yaml"])
def test_a_run_whose_file_has_changed_is_refused(name):
    run = epi_cli.fit(write_weekly(), ["fit.method=map"], plots=False)
    file = run.folder / name
    file.write_bytes(file.read_bytes()[:-20])
    with pytest.raises(epi_cli.InputError, match=f"{name}: the file has changed"):
        epi_cli.predict(run.folder, plots=False)


def by_town(towns, days):
    table = pd.DataFrame([(day, town, 4 + day % 3) for day in range(1, days + 1) for town in towns])
    table[1:].to_csv("cases.csv", header=["day", "town", "cases"], index=False)
    return SIR | {
        "dimensions": {"town": towns},
        "time": {"end": days},
        "population": "people",
        "parameters": SIR["parameters"] | {"people": {"by": "town", "values": 1000}},
        "priors": {"beta": "lognormal(-1, 1)"},
        "data": {"path": "cases.csv", "by": {"town": "town"}},
        "observe": {"cases": "negbin(infection, 2)"},
    }


def test_a_label_with_an_apostrophe_and_a_lacking_row_go_through_a_fit():
    import arviz_stats

    run = epi_cli.fit(write(by_town(["'s-Hertogenbosch", "Breda"], 12)), QUICK, plots=False)
    assert "'s-Hertogenbosch" in set(epi_cli.predict(run.folder, plots=False).forecast["town"])
    loo = arviz_stats.loo(run.chains)
    assert (np.isfinite(loo.elpd), loo.n_data_points) == (True, 23)
    assert [terms.shape[-1] for terms in run.series_in("log_likelihood").values()] == [11, 12]


def test_a_point_estimate_is_not_refused_for_the_size_of_its_draws():
    config = by_town([f"town {number}" for number in range(300)], 89)
    assert planned(config, "fit.method=map").method == "map"


@pytest.mark.parametrize("is_profile", [False, True])
def test_a_backtest_or_a_profile_that_is_stopped_goes_on(is_profile, monkeypatch, epi):
    config = write(WEEKLY | {"seed": None})
    write_weekly()
    module, name = (profile, "find_point") if is_profile else (backtest, "try_origin")
    work, calls = getattr(module, name), []

    def counted(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return work(*arguments)

    monkeypatch.setattr(module, name, counted)
    flags = ["--jobs=1", "--no-plots"]
    first = (
        ["fit", config, "--set=fit.profile={parameter: beta, from: 0.28, to: 0.32}"]
        if is_profile
        else ["predict", config, "--backtest"]
    )
    first += ["--set=fit.method=map", "--out=run"]
    assert epi(*first, *flags).exit_code == 130
    result = epi(*(["fit", "--resume", "run"] if is_profile else first), *flags)
    assert result.exit_code == 0
    assert "2 of" in result.stderr
    assert "[resumed]" in result.stderr


def test_reports_of_a_random_process_get_the_particle_likelihood():
    assert planned(write_weekly(), "solver.method=binomial").likelihood.name == "particle"
