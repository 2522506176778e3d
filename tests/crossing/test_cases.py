"""Configs in which two features meet, each with the right answer from an independent calculation."""

import numpy as np
import pytest
from support import case, refusal

import epi_cli


def series(run, variable, scenario="base", table="trajectories", column="mean"):
    rows = getattr(run, table).query("variable == @variable and scenario == @scenario")
    return rows.set_index("time")[column]


def last(run, variable, scenario="base"):
    return series(run, variable, scenario).iloc[-1]


def simulate(name, file="epi.yaml", *overrides):
    return epi_cli.simulate(case(name, file), overrides, plots=False)


SCENARIOS = {
    "usual": (None, 347.8),
    "halved": ("parameters.beta=0.5 * beta", 3931.0),
    "b_stopped": ("parameters.beta_b=0", 604.9),
}


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_scenario_or_an_override_reaches_the_variants(scenario):
    override, expected = SCENARIOS[scenario]
    assert last(simulate("variants-scenario"), "S", scenario) == pytest.approx(expected, abs=0.05)
    run = simulate("variants-scenario", "epi.yaml", "scenarios=null", *filter(None, [override]))
    assert last(run, "S") == pytest.approx(expected, abs=0.05)
    again = epi_cli.simulate(run.folder / "config.yaml", plots=False)
    assert last(again, "S") == last(run, "S")


def test_a_sweep_reaches_the_variants(epi):
    cases = "{usual: {}, halved: {parameters.beta: 0.5 * beta}, b_stopped: {parameters.beta_b: 0}}"
    sweep = f"sweep={{command: simulate, cases: {cases}}}"
    epi(
        "sweep",
        case("variants-scenario"),
        "--set",
        "scenarios=null",
        "--set",
        sweep,
        "--out",
        "s",
        "--no-plots",
    )
    tasks = epi_cli.open_run("s").table("tasks.csv").set_index("task")["folder"]
    found = {name: last(epi_cli.open_run(f"s/{folder}"), "S") for name, folder in tasks.items()}
    assert found == pytest.approx({name: each[1] for name, each in SCENARIOS.items()}, abs=0.05)


def test_a_phase_reaches_the_variants():
    assert last(simulate("variants-phase"), "S") == pytest.approx(2319.0, abs=0.05)


@pytest.mark.parametrize("file", ["epi.yaml", "no_variants.yaml"])
def test_a_flow_that_depends_on_no_variant_happens_once(file):
    outcomes = simulate("variants-shared-flow", file).results["scenarios"]["base"]
    assert outcomes["final_size"]["mean"] == pytest.approx(2853.9, abs=0.05)


@pytest.mark.parametrize("stem", ["initial", "observe", "phase", "pulse", "relative", "sellke"])
def test_plain_names_work_with_variants(stem):
    run = simulate("variants-plain-names", f"{stem}.yaml")
    everyone = sum(series(run, name) for name in "SIR")
    np.testing.assert_allclose(everyone, run.spec.population)
    assert last(run, "R") > 0.4 * run.spec.population


def test_a_limit_on_a_plain_name_holds_for_the_variants_together():
    config = case("variants-plain-names", "limit.yaml")
    assert epi_cli.optimize(config, plots=False).results["converged"]
    run = epi_cli.optimize(config, ["optimize.limits=[I <= 100]"], plots=False)
    infected = series(run, "I_a", "optimal") + series(run, "I_b", "optimal")
    assert 99 < infected.max() <= 100


def test_a_plan_for_one_variant_is_followed_by_its_saved_config():
    plan = epi_cli.optimize(case("variants-plan"), plots=False).folder / "plan.yaml"
    assert 499.5 < series(epi_cli.simulate(plan, plots=False), "I_b").max() <= 500


def test_a_scenario_comes_after_the_phases():
    run = simulate("phase-and-scenario")
    assert last(run, "S", "none") == last(run, "S", "none-rel") == 9990
    halved = series(simulate("phase-and-scenario", "only_in_phases.yaml"), "beta", "halved")
    assert (halved[19], halved[20]) == (0.15, 0.1)


def test_a_pulse_reaches_every_stage():
    assert last(simulate("stages-pulse"), "Q") == pytest.approx(423.2, abs=0.05)


def test_infection_reaches_every_stage():
    assert last(simulate("stages-breakthrough"), "I") == pytest.approx(2582.6, abs=0.05)


def test_a_pulse_in_a_fit_takes_those_who_are_there():
    run = epi_cli.fit(case("pulse-in-fit"), plots=False, seed=1)
    assert run.summary.loc["beta", "median"] == pytest.approx(0.5, abs=0.002)


def test_a_pulse_in_a_plan_takes_those_who_are_there():
    run = epi_cli.optimize(case("pulse-in-fit", "optimize.yaml"), plots=False)
    assert run.results["converged"]
    assert 0 < run.results["cost"] < 30
    assert 990 < series(run, "I", "optimal").max() <= 1000


def test_a_forecast_keeps_the_solver_of_its_fit():
    run = epi_cli.predict(case("euler-forecast"), plots=False, seed=1)
    assert series(run, "infection", table="forecast")[34] == pytest.approx(23_316, abs=1)


@pytest.mark.parametrize("variable", ["seen", "by_step", "by_input"])
def test_a_step_first_acts_on_the_period_after_it(variable):
    weekly = series(simulate("step-in-observe", "simulated.yaml"), variable)
    np.testing.assert_allclose(weekly[[14, 21]], [1400, 4200])


@pytest.mark.parametrize(
    "reported",
    ["ifelse(t < 2025-01-18, 0.2, 0.6)", "0.2 + 0.4 * (t >= 14)", "0.2 + 0.4 * floor(t / 14)"],
)
def test_so_does_a_step_that_is_written_as_a_formula(reported):
    run = simulate("step-in-observe", "simulated.yaml", f"parameters.reported={reported}")
    np.testing.assert_allclose(series(run, "by_step")[[14, 21]], [1400, 4200])


def test_a_step_under_observe_is_estimated_from_the_rows_after_it():
    run = epi_cli.fit(case("step-in-observe"), plots=False)
    found = run.summary.loc["reported[1]", ["q05", "median", "q95"]]
    assert found.tolist() == pytest.approx([0.481, 0.620, 0.815], abs=0.03)


def test_a_plan_keeps_to_its_limits_under_a_stochastic_solver():
    run = epi_cli.optimize(case("optimize-stochastic"), plots=False, seed=1)
    assert "95% of the paths of binomial" in run.results["verdict"]
    more = ["simulate.replicates=2000", "output.paths=2000"]
    fresh = epi_cli.simulate(run.folder / "plan.yaml", more, plots=False, seed=2)
    kept = float((fresh.paths["I"].max("time") <= 1000).mean())
    assert 0.95 - 4.5 * np.sqrt(0.05 * 0.95 * (1 / 400 + 1 / 2000)) < kept < 1


def test_a_control_comes_after_the_phases():
    run = epi_cli.optimize(case("optimize-stochastic", "phase.yaml"), plots=False)
    knots = run.table("plan.csv").set_index("time")["value"]
    followed = series(epi_cli.simulate(run.folder / "plan.yaml", plots=False), "beta")
    np.testing.assert_allclose(followed[knots.index], knots)
    assert series(run, "beta", "do_nothing")[40] == 0.1


def test_a_plan_is_tried_under_each_scenario():
    run = epi_cli.optimize(case("optimize-stochastic", "scenario.yaml"), plots=False)
    excess = series(run, "I", "slow").max() - 1000
    assert -run.results["room_by_scenario"]["slow"]["I <= 1000"] == pytest.approx(excess, rel=0.01)
    assert "Under the scenario slow, the plan oversteps" in run.results["doubts"][0]


@pytest.mark.parametrize(
    "distribution", ["beta(2000 * visit, 2000 * (1 - visit))", "normal(visit, 0.001)"]
)
def test_shares_are_not_added_up(distribution):
    config, observe = case("shares-summed"), f"observe.share={distribution}"
    assert "share is no count, so its strata do not add up" in refusal(config, observe)
    quick = ["predict.hub.total=null", "fit={method: laplace}", observe]
    shares = epi_cli.predict(config, quick, plots=False).forecast.query("variable == 'share'")
    assert set(shares["location"]) == {"A", "B", "C"}


def test_everything_crossed():
    run = simulate("everything-crossed")
    totals = run.trajectories.query("scenario == 'usual' and age == '' and time == 60")
    found = totals.set_index("variable")["mean"][["S", "V", "R_b", "seen"]]
    assert found.tolist() == pytest.approx([85_716.433, 46_881.753, 85_718.764, 89.42], abs=0.02)
