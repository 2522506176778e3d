import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from support import CONFIGS, SIR, SIR_FIT, assert_mean, inline, write

import epi_cli

QUICK = ["fit.warmup=150", "fit.draws=100"]

# Arrivals at a constant rate: with a gamma prior the posterior is known exactly.
ARRIVALS = {
    "model": inline("X", arrival=(None, "X", "rate")),
    "time": {"end": 4},
    "priors": {"rate": "gamma(2, 1)"},
    "derived": {"weekly": "7 * rate"},
    "data": {"path": "counts.csv"},
    "observe": {"count": "poisson(arrival)"},
    "seed": 1,
}


@pytest.fixture
def arrivals():
    Path("counts.csv").write_text("day,count\n1,3\n2,0\n3,5\n4,2\n")
    return write(ARRIVALS)


@pytest.mark.parametrize("method", ["nuts", "metropolis"])
def test_a_conjugate_posterior_and_its_predictions_come_out_right(arrivals, method):
    run = epi_cli.fit(arrivals, [f"fit.method={method}"], plots=False)
    rate, exact = run.chains["posterior"]["rate"].values, stats.gamma(12, scale=1 / 5)
    assert run.results["converged"]
    assert_mean(rate, exact.mean())
    assert_mean(rate < exact.ppf(0.05), 0.05)
    assert_mean(run.chains["posterior_predictive"]["count"].values[..., 2] == 0, (5 / 6) ** 12)
    pointwise = stats.poisson.logpmf([3, 0, 5, 2], rate[..., None])
    np.testing.assert_allclose(run.chains["log_likelihood"]["count"], pointwise)
    assert run.summary.loc["weekly", "mean"] == pytest.approx(7 * rate.mean())


def test_map_finds_the_mode_on_the_parameters_own_scale(arrivals):
    run = epi_cli.fit(arrivals, ["fit.method=map"])
    assert run.summary.loc["rate", "median"] == pytest.approx(11 / 5, rel=1e-4)
    assert run.summary.loc["rate", ["sd", "q05", "r_hat"]].isna().all()


def test_until_holds_out_later_rows(arrivals):
    run = epi_cli.fit(arrivals, ["fit.method=map", "fit.until=2"], plots=False)
    assert run.summary.loc["rate", "median"] == pytest.approx(4 / 3, rel=1e-4)
    assert (len(run.data), run.trajectories["time"].max()) == (4, 2)


def test_one_row_is_enough(arrivals):
    Path("counts.csv").write_text("day,count\n3,5\n")
    assert_mean(epi_cli.fit(arrivals).chains["posterior"]["rate"].values, 7 / 2)


def test_weekly_totals_are_compared_with_weekly_sums(arrivals):
    Path("counts.csv").write_text("day,count\n14,700\n21,700\n")
    run = epi_cli.fit(arrivals, ["time.end=21"], plots=False)
    assert_mean(run.chains["posterior"]["rate"].values, 1402 / 15)
    assert_mean(run.chains["posterior_predictive"]["count"].values[..., 0], 7 * 1402 / 15)


@pytest.mark.parametrize("method", ["nuts", "metropolis"])
def test_one_and_two_jobs_give_identical_results(method):
    config, overrides = CONFIGS / "synthetic_diffusion_nu2.yaml", [f"fit.method={method}", *QUICK]
    one, two = (epi_cli.fit(config, overrides, jobs=jobs, plots=False) for jobs in (1, 2))
    assert one.chains.identical(two.chains)
    assert one.trajectories.equals(two.trajectories)
    other = epi_cli.fit(config, overrides, seed=2, plots=False)
    assert not one.chains["posterior"].equals(other.chains["posterior"])


@pytest.mark.parametrize("name", ["synthetic_diffusion_nu2", "synthetic_ode_tau80"])
def test_the_saved_config_and_data_repeat_the_run_anywhere(name):
    first = epi_cli.fit(CONFIGS / f"{name}.yaml", ["seed=null", *QUICK], plots=False)
    Path("elsewhere").mkdir()
    for file in ("config.yaml", "data.csv"):
        shutil.copy(first.folder / file, "elsewhere")
    again = epi_cli.fit("elsewhere/config.yaml", plots=False)
    assert first.chains.identical(again.chains)


def test_a_users_own_seir_model_fits_daily_cases_with_negbin_noise(epi):
    def drift(_, x):
        infection = 0.55 * x[0] * x[2] / 50_000
        return [-infection, infection - x[1] / 3, x[1] / 3 - x[2] / 5, x[1] / 3]

    onsets = np.diff(
        solve_ivp(drift, (0, 90), [49_980, 0, 20, 0], t_eval=range(91), rtol=1e-9).y[3]
    )
    cases = np.random.default_rng(5).negative_binomial(15, 15 / (15 + 0.6 * onsets))
    dates = pd.date_range("2024-01-02", periods=90)
    pd.DataFrame({"Report date": dates, "New cases": cases}).to_csv("mine.csv", index=False)
    write(
        """
model:
  compartments: [S, E, I, R]
  transitions:
    infection: {from: S, to: E, rate: beta * S * I / N}
    onset: {from: E, to: I, rate: E / 3}
    recovery: {from: I, to: R, rate: I / 5}
population: 50000
time: {start: 2024-01-01, end: 2024-03-31}
initial: {I: I0}
priors: {beta: lognormal(0, 1), I0: lognormal(2, 2), seen: beta(1, 1), size: exponential(0.02)}
data: {path: mine.csv, time: Report date, series: {cases: New cases}}
observe: {cases: negbin(seen * onset, size)}
seed: 1
"""
    )
    result = epi("fit", "config.yaml", "--strict")
    assert result.exit_code == 0
    run = epi_cli.open_run(result.stdout.splitlines()[-1])
    errors = (run.summary["mean"] - [0.55, 20, 0.6, 15]) / run.summary["sd"]
    assert errors.abs().max() < 4
    assert run.summary.loc["beta", "sd"] < 0.02
    figures = {path.stem for path in (run.folder / "figures").iterdir()}
    assert figures >= {"fit", "traces", "posteriors", "trajectories"}


def test_awkward_names_work_through_to_the_chains():
    rate = "lambda * β * time * draw * chain * S * E / N"
    config = {
        "model": inline("S Sa E", date=("S", "E", rate), path=("E", "Sa", "gamma * E")),
        "population": 1000,
        "time": {"start": "2020-01-01", "end": 20},
        "initial": {"E": 10},
        "parameters": dict.fromkeys(["lambda", "β", "time", "draw", "chain"], 0.9) | {"gamma": 0.2},
        "priors": dict.fromkeys(["lambda", "β", "time", "draw", "chain"], "lognormal(0, 0.1)")
        | {"gamma": "gamma(2, 10)"},
        "derived": {"scenario": "E / N"},
        "data": {"simulate": True},
        "observe": {"time": "poisson(date)", "draw": "poisson(path)", "date": "poisson(E)"},
        "seed": 1,
    }
    run = epi_cli.fit(write(config), QUICK)
    assert list(run.summary.index) == list(config["priors"])
    variables = run.chains["posterior"].data_vars.values()
    assert {variable.long_name for variable in variables} == set(config["priors"])
    for variable in variables:
        assert run.summary.loc[variable.long_name, "mean"] == pytest.approx(float(variable.mean()))
    for group in ("observed_data", "posterior_predictive", "log_likelihood"):
        assert set(run.chains[group].data_vars) == {"time", "draw_", "date"}
    assert set(run.paths.data_vars) == {"S", "Sa", "E", "date", "path", "scenario"}
    assert epi_cli.fit(run.folder / "config.yaml", plots=False).summary.equals(run.summary)


def test_a_fit_that_did_not_converge_says_so_and_fails_only_under_strict(arrivals, epi):
    short = ["--set", "fit.draws=20", "--no-plots"]
    result = epi("fit", arrivals, *short)
    assert result.exit_code == 0
    assert "Not converged" in result.stdout
    strict = epi("fit", arrivals, *short, "--strict", "--quiet")
    assert strict.exit_code == 3
    assert "Not converged" in strict.stderr


def test_chains_go_on_past_the_default_length_while_that_helps(arrivals):
    overrides = ["fit.method=metropolis", "fit.thin=1", "fit.chains=1"]
    results = epi_cli.fit(arrivals, overrides, plots=False).results
    assert results["draws"] > 1000
    assert results["converged"]


@pytest.mark.parametrize(("dt", "is_flagged"), [(1, True), (0.05, False)])
@pytest.mark.parametrize("method", ["nuts", "map"])
def test_a_fit_rechecks_its_result_at_half_the_step(dt, is_flagged, method):
    config = SIR | {
        "population": 1e6,
        "time": {"end": 3},
        "initial": {"I": 1e4},
        "parameters": {"beta": 2, "gamma": 5},
        "priors": {"beta": "lognormal(1, 1)", "gamma": "lognormal(1, 1)"},
        "solver": {"dt": dt},
        "data": {"simulate": {"set": {"solver.dt": 0.01}}},
        "observe": {"cases": "poisson(infection)", "ill": "poisson(I)"},
        "fit": {"method": method, "draws": 200, "warmup": 200},
    }
    problems = epi_cli.fit(write(config), plots=False).results["problems"]
    assert any("Shorten `solver.dt`" in problem for problem in problems) == is_flagged


def test_data_that_no_parameters_can_explain_are_named(epi):
    Path("cases.csv").write_text("date,cases\n2020-03-02,0\n2020-03-03,4\n")
    result = epi("fit", write(SIR_FIT | {"initial": {}}), "--out", "out")
    assert result.exit_code == 1
    assert "cannot produce cases on 2020-03-03" in result.stderr
    assert epi_cli.open_run("out").manifest["status"] == "failed"


def test_paths_start_from_the_row_that_a_diffusion_fit_conditions_on():
    Path("states.csv").write_text("day,I,R\n0,100,50\n1,115,70\n2,130,96\n")
    config = SIR_FIT | {
        "data": {"path": "states.csv"},
        "observe": {},
        "fit": {"likelihood": "diffusion"},
    }
    start = epi_cli.fit(write(config), QUICK, plots=False).trajectories.query("time == 0")
    assert start["mean"].tolist()[:3] == [850, 100, 50]


def test_a_key_that_the_method_does_not_read_draws_a_warning(arrivals):
    keys = [*QUICK, "fit.particles=50", "fit.starts=3", "fit.max_tree_depth=5"]
    warnings = epi_cli.fit(arrivals, keys, plots=False).results["warnings"]
    assert [text.split()[0] for text in warnings] == ["fit.particles", "fit.starts"]


def test_a_cluster_with_no_tasks_to_run_draws_a_warning(arrivals, epi, dead_address):
    result = epi("predict", arrivals, "--scheduler", dead_address, "--no-plots")
    assert result.exit_code == 0
    assert "without --backtest" in result.stderr
