"""The library's renewal model, the configs for Rt that rest on it, and splines."""

import numpy as np
import outbreaks
import pandas as pd
import pytest
from scipy import interpolate
from support import CONFIGS, inline, planned, refusal, write

import epi_cli
from epi_cli.spec.evaluate import evaluate

RT = CONFIGS / "rt.yaml"
STEADY = {
    "model": "renewal",
    "population": 1e18,
    "time": {"end": 80},
    "parameters": {"R": 1.5, "seed": 10, "R_before": 1.5, "lead_in": 28, "imported": 0},
}
CURVE = {
    "model": inline("X", birth=(None, "X", "level")),
    "time": {"end": 40, "step": 0.5},
    "parameters": {"level": {"shape": "spline", "every": 10, "values": [3, 1, 4, 1, 5, 9]}},
}


def simulated(config, *overrides):
    table = epi_cli.simulate(write(config), overrides, plots=False).trajectories
    return table.pivot_table("mean", "time", "variable")


def fitted_rt(config, *overrides):
    """The rows of `rt.csv` for the days of which the data have seen most."""
    run = epi_cli.fit(config, overrides, plots=False)
    assert run.results["converged"]
    table = run.table("rt.csv")
    return table[table["share_seen"] > 0.5]


def assert_holds(rows, truth, error):
    assert len(rows) > 20
    assert np.mean((rows["q05"] <= truth) & (truth <= rows["q95"])) > 0.7
    assert np.mean(np.abs(rows["median"] - truth)) < error


def cases_file(counts):
    dates = outbreaks.dates(np.arange(len(counts)))
    pd.DataFrame({"date": dates, "cases": counts}).to_csv("cases.csv", index=False)
    return "data.path=cases.csv"


@pytest.mark.parametrize(("mean", "sd"), [(5, 2.5), (12, 2), (4, 5)])
def test_infections_go_on_at_the_rate_that_r_implies(mean, sd):
    rate = (1.5 ** (sd**2 / mean**2) - 1) * mean / sd**2
    found = simulated(
        STEADY,
        f"parameters.generation=gamma(mean={mean}, sd={sd})",
    )
    assert found["growth_rate"].to_numpy() == pytest.approx(rate)
    assert np.diff(np.log(found["infection"].iloc[1:])) == pytest.approx(rate, abs=1e-3)


def test_a_lower_r_leaves_the_lead_in_as_it_is():
    config = STEADY | {"parameters": STEADY["parameters"] | {"generation": "gamma(mean=5, sd=2.5)"}}
    rate = (1.5**0.25 - 1) * 0.8
    sizes = [simulated(config, f"parameters.R={r}")["infection"].sum() for r in (0, 0.2, 0.5, 0.9)]
    assert sizes[0] == pytest.approx(10 * -np.expm1(-28 * rate) / rate)
    assert sizes == sorted(sizes)
    settings = "parameters.R=0.5", "parameters.lead_in=0", "parameters.imported=100 * (t < 1)"
    assert simulated(config, *settings)["infection"].sum() == pytest.approx(100, rel=1e-3)


def test_a_mode_does_not_flatten_a_spline():
    assert "R_roughness" not in planned(RT, "fit.method=map").model.estimated_names


def test_a_spline_is_scipys_on_the_log_scale():
    found = simulated(CURVE)["level"]
    logs = np.log([3, 3, 1, 4, 1, 5, 9])
    exact = interpolate.BSpline(10.0 * np.arange(-3, 8), logs, 3)
    assert np.log(found.to_numpy()) == pytest.approx(exact(found.index))


def test_a_spline_estimates_its_roughness_and_levels_off_after_its_knots():
    model = planned(RT).model
    assert "R_roughness" in model.estimated_names
    draws = np.random.default_rng(1).lognormal(0, 0.3, len(model.estimated))
    values = dict(zip(model.estimated_names, draws, strict=True))
    later = evaluate(
        model.parameters["R"], values | {"t": model.knots["R"][-1] + np.array([3, 30, 300])}
    )
    assert later == pytest.approx(values[f"R[{len(model.knots['R']) - 1}]"])


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("parameters.level={shape: spline, at: [0, 9], values: [1, 2]}", "evenly spaced"),
        ("parameters.level={shape: spline, every: 40, values: [1, 0, 2]}", "must be above 0"),
        ("parameters.level={shape: weekdays, after: 3}", "this goes with `every`"),
    ],
)
def test_what_has_no_curve_is_refused(setting, message):
    assert message in refusal(CURVE, setting)


@pytest.mark.parametrize(("mean", "sd", "growth"), [(12, 2, 0.12), (20, 8, 0.04)])
@pytest.mark.slow
def test_a_narrow_or_long_generation_time_is_taken_as_given(mean, sd, growth):
    counts = np.random.default_rng(1).poisson(10 * np.exp(growth * np.arange(round(5 / growth))))
    settings = [
        f"parameters.generation_time={mean}",
        f"parameters.generation_sd={sd}",
        "population=5e7",
    ]
    truth = (1 + growth * sd**2 / mean) ** (mean**2 / sd**2)
    assert_holds(fitted_rt(RT, cases_file(counts), *settings), truth, error=0.05 * truth)


@pytest.mark.parametrize(
    "settings",
    [
        ["priors.generation_time=lognormal(log(5), 0.1)"],
        ["data.interval=7", "data.dated_by=end", "fit.fixed={weekday: 1}"],
        [
            "parameters.generation=[0, 0.04, 0.12, 0.17, 0.18, 0.15, 0.12, 0.09, 0.06, 0.04, 0.03]",
            "parameters.generation_time=null",
            "parameters.generation_sd=null",
        ],
    ],
    ids=["uncertain", "weekly", "listed"],
)
@pytest.mark.slow
def test_rt_is_recovered(settings):
    truth = outbreaks.Schedule([0, 25, 50, 84], [1.3, 1.3, 0.8, 1.1], 84)
    counts = outbreaks.noisy(outbreaks.renewal_cases(truth, 30), np.random.default_rng(2))
    path = cases_file(counts)
    if "data.interval=7" in settings:
        table = pd.read_csv("cases.csv")
        table.assign(cases=table["cases"].rolling(7).sum())[6::7].to_csv("cases.csv", index=False)
    rows = fitted_rt(RT, path, *settings)
    days = (pd.to_datetime(rows["date"]) - outbreaks.FIRST_DAY).dt.days + 1
    assert_holds(rows, truth(days), error=0.05)


@pytest.mark.slow
def test_imported_cases_infect_others_and_are_not_local():
    """The file was made with a local Rt of 0.8."""
    assert_holds(fitted_rt(CONFIGS / "rt_imports.yaml"), 0.8, error=0.1)
    naive = fitted_rt(RT, f"data.path={CONFIGS / 'inputs/cases_and_imports.csv'}")
    assert naive["q05"].max() > 1


@pytest.mark.slow
def test_three_signals_give_the_rt_that_made_them():
    rows = fitted_rt(CONFIGS / "rt_signals.yaml")
    days = (pd.to_datetime(rows["date"]) - outbreaks.FIRST_DAY).dt.days + 1
    assert_holds(rows, np.interp(days, [0, 25, 45, 84], [1.25, 1.25, 0.8, 1.0]), error=0.05)


@pytest.mark.slow
def test_init_writes_a_config_for_rt_and_needs_the_generation_time(epi):
    counts = np.random.default_rng(3).poisson(20 * np.exp(0.05 * np.arange(56)))
    cases_file(counts)
    asked = epi("init", "--data", "cases.csv", "--rt")
    assert asked.exit_code == 2
    assert "--generation-time MEAN,SD" in asked.output
    assert epi(
        "init", "--data", "cases.csv", "--rt", "--generation-time", "5", "--delay", "0,0"
    ).exit_code
    written = epi(
        "init", "--data", "cases.csv", "--rt", "--generation-time", "8,4", "--delay", "0,0"
    )
    assert written.exit_code == 0
    assert_holds(fitted_rt("epi.yaml"), (1 + 0.05 * 2) ** 4, error=0.08)


def test_rt_is_given_only_while_there_is_someone_to_infect():
    wave = np.round(300 * np.exp(-(((np.arange(50) - 25) / 10.5) ** 2)))
    counts = np.concatenate([np.zeros(20), wave, np.zeros(30)])
    run = epi_cli.fit(
        RT,
        [cases_file(counts), "fit={method: laplace, warmup: null, target_acceptance: null}"],
        plots=False,
    )
    first, last = outbreaks.dates(np.flatnonzero(counts)[[0, -1]] + [7, 0])
    assert (
        pd.to_datetime(run.table("rt.csv")["date"].iloc[[0, -1]]).tolist()
        == pd.to_datetime([first, last]).tolist()
    )
    assert sum(finding.code == "rt-without-cases" for finding in run.findings) == 2


def test_weekdays_leave_the_number_infected_as_certain_as_the_counts():
    run = epi_cli.fit(RT, plots=False)
    infected = run.trajectories.query("variable == 'Infected'").iloc[-25]
    assert infected["q95"] / infected["q05"] < 1.15


def test_the_mean_of_weekdays_is_that_of_the_seven():
    weekly = {"shape": "weekdays", "values": [1, 2, 3, 4, 5, 6, 14]}
    config = CURVE | {"parameters": {"weekday": weekly, "level": "mean(weekday)"}}
    assert simulated(config)["X"].iloc[-1] == pytest.approx(5 * 40)
