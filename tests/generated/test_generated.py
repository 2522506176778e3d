"""Generated configs agree with an independent interpreter, and obey the laws of their features.

By default a few seeded configs are tried. To try fresh ones for ten minutes:

    EPI_GENERATED_SECONDS=600 pytest tests/generated
"""

import io
import re

import numpy as np
import pandas as pd
import pytest
from generated import equivalents
from generated.interpreter import Path
from generated.running import (
    Reported,
    assert_outcomes,
    run,
    simulated,
    tolerance,
    with_data,
    written_names,
)
from generated.setting import with_keys
from generated.strategies import CHANGEABLE, Case, cases
from scipy import stats

import epi_cli

pytestmark = pytest.mark.slow


def assert_follows(reported, path, what):
    reported.assert_matches(path.series(), what)
    parameters = path.parameters(CHANGEABLE)
    if varying := {name: x for name, x in parameters.items() if name in reported.series}:
        reported.assert_matches(varying, what)


@pytest.mark.configs(5)
@pytest.mark.parametrize(
    "having", [[], ["policies", "outcomes"], ["renewal"]], ids=["any", "decisions", "renewal"]
)
def test_a_simulation_agrees_with_the_interpreter(for_all, having):
    def check(case):
        simulation = run(epi_cli.simulate, case)
        for name, scenario in case.config.get("scenarios", {"base": {}}).items():
            reported, path = (
                Reported(simulation.trajectories, case, name),
                Path(case.config, case.files, scenario),
            )
            assert len(reported.rows) == len(path.rows)
            assert_follows(reported, path, f"scenario {name}")
            if "outcomes" in case.config:
                assert_outcomes(simulation, case, path, name)

    for_all(cases(having=having), check)


@pytest.mark.configs(2)
def test_the_implicit_solver_agrees_with_the_interpreter(for_all):
    def check(case):
        adaptive = with_keys(case.config, {"solver": {"method": "rk45"}})
        implicit = Case(with_keys(case.config, {"solver": {"method": "rosenbrock"}}), case.files)
        assert_follows(simulated(implicit), Path(adaptive, case.files), "rosenbrock")

    for_all(cases(lacking=["scenarios"]), check)


@pytest.mark.configs(3)
def test_on_a_clock_of_numbers_the_unit_is_only_a_name(for_all):
    def check(case):
        in_weeks = Case(with_keys(case.config, {"time.unit": "week"}), case.files)
        assert_follows(simulated(in_weeks), Path(case.config, case.files), "in weeks")

    for_all(cases(lacking=["scenarios"]).filter(equivalents.knows_no_calendar), check)


@pytest.mark.configs(1)
def test_written_names_are_reported_beside_their_copies(for_all):
    def check(case):
        names = set(written_names(case)) - set(case.config["derived"])
        missing = names - set(simulated(case).series)
        assert not missing, f"the results lack the sums {sorted(missing)}"

    for_all(cases(having=["variants"], lacking=["scenarios"]), check)


@pytest.mark.configs(2)
def test_identical_variants_are_one(for_all):
    def check(case):
        one = simulated(equivalents.without_variants(case))
        simulated(case).assert_matches(one.written(), "identical variants")

    with_variants = cases(having=["variants"], lacking=["scenarios"])
    for_all(with_variants.map(equivalents.with_identical_variants), check)


@pytest.mark.configs(1)
def test_one_stage_is_none(for_all):
    def check(case):
        staged = simulated(equivalents.with_single_stages(case))
        staged.assert_matches(simulated(case).written(), "one stage")

    for_all(cases(lacking=["scenarios", "stages"]), check)


@pytest.mark.configs(1)
def test_equal_strata_are_one_population(for_all):
    def check(case):
        stratified = simulated(equivalents.in_equal_strata(case))
        stratified.assert_matches(simulated(case).written(), "equal strata")

    for_all(cases(lacking=["scenarios", "dimensions"]), check)


@pytest.mark.configs(2)
def test_a_scenario_is_the_edited_config(for_all):
    def check(case):
        scenario = case.config["scenarios"]["changed"]
        expected = simulated(equivalents.edited(case, scenario)).written()
        simulated(case, scenario="changed").assert_matches(expected, "scenario")
        # A plain value under --set replaces only the config's, but a formula acts as here.
        if all(key.startswith("parameters.") and isinstance(x, str) for key, x in scenario.items()):
            overrides = [f"{key}={formula}" for key, formula in scenario.items()]
            simulated(equivalents.edited(case, {}), overrides).assert_matches(expected, "--set")

    def with_one_scenario(case):
        scenario = equivalents.for_all_variants(case.config["scenarios"]["changed"])
        return Case(with_keys(case.config, {"scenarios": {"changed": scenario}}), case.files)

    for_all(cases(having=["scenarios"]).map(with_one_scenario), check)


def with_plausible_data(case):
    """The case with data that scatter about the interpreter's path; that path; and the data."""
    path = Path(case.config, case.files)
    values = {}
    for name in case.config["observe"]:
        means = path.observed_means(name, range(1, len(path.rows)))
        values[name] = np.rint(
            means * (1 + 0.2 * np.sin(np.arange(means.size))).reshape(means.shape)
        )
    return with_data(case, path, values), path, values


def log_likelihood(case, path, values, last_row):
    """SciPy's log likelihood on a path, and how far the error allowed in that path moves it."""
    total, slack = 0, 1e-6
    for name, observed in values.items():
        means = path.observed_means(name, range(1, last_row + 1))
        terms = path.log_densities(name, observed[:last_row], means)
        moved = path.log_densities(name, observed[:last_row], means * (1 + tolerance(case, name)))
        total, slack = total + terms.sum(), slack + np.abs(moved - terms).sum()
    return total, slack


@pytest.mark.configs(2)
@pytest.mark.parametrize(
    "having",
    [[], ["policies", "outcomes", "scenarios"], ["renewal", "scenarios"]],
    ids=["any", "decisions", "renewal"],
)
def test_a_fit_at_fixed_values_and_its_forecast_are_the_simulation(for_all, having):
    def check(case):
        case, path, values = with_plausible_data(case)
        config = case.config
        origin = path.setting.day(config["fit"]["until"])
        last_row = origin // config["time"]["step"]

        fit = run(epi_cli.fit, case)
        fitted = Reported(fit.trajectories, case)
        assert set(range(last_row + 1)) <= set(fitted.rows)
        assert_follows(fitted, path, "fit")
        expected, slack = log_likelihood(case, path, values, last_row)
        found = fit.results["log_likelihood"]
        if any(finding.code == "delay-at-start" for finding in fit.findings):
            assert found > expected - slack, (
                "leaving out the first rows cannot lower the likelihood"
            )
        else:
            assert abs(found - expected) <= slack, f"the log likelihood is {found}, not {expected}"

        plain = {key: value for key, value in config.items() if key != "scenarios"}
        simulation = simulated(Case(plain, case.files)).written()
        fitted.assert_matches(simulation, "fit against simulation")

        prediction = epi_cli.predict(fit.folder, seed=1, jobs=1, plots=False)
        table, scenarios = prediction.forecast, config.get("scenarios", {})
        forecast = Reported(table, case, "usual" if scenarios else "base")
        assert list(forecast.rows) == list(range(last_row + 1, len(path.rows)))
        forecast.assert_matches(simulation, "forecast against simulation")
        assert_follows(forecast, path, "forecast")
        if scenarios:
            changed = Path(config, case.files, scenarios["changed"], since=origin)
            assert_follows(Reported(table, case, "changed"), changed, "forecast of a scenario")
        if "outcomes" in config:
            assert_outcomes(
                prediction, case, changed if scenarios else path, "changed" if scenarios else "base"
            )

        if scenarios:
            counterfactual = epi_cli.simulate(fit.folder, seed=1, jobs=1, plots=False).trajectories
            from_start = Path(config, case.files, scenarios["changed"])
            assert_follows(Reported(counterfactual, case, "changed"), from_start, "counterfactual")

    for_all(cases(having=["fit", *having]), check)


@pytest.mark.configs(2)
def test_shares_of_variants_are_scored_as_the_interpreter_has_them(for_all):
    def check(case):
        path, labels = Path(case.config, case.files), list(case.config["variants"])
        by_stratum = np.array([path.people()[f"I_{label}"][1:] for label in labels])
        weights = by_stratum.reshape(*by_stratum.shape[:2], -1).sum(axis=2).T + 1
        shares = weights / weights.sum(axis=1, keepdims=True)
        counts = np.rint(40 * shares + np.arange(shares.size).reshape(shares.shape) % 3)
        days = pd.read_csv(io.StringIO(with_data(case, path, {}).files["data.csv"]))["day"].unique()
        table = pd.DataFrame(
            {"day": days.repeat(len(labels)), "lineage": labels * len(days), "n": counts.ravel()}
        )
        infected = "sum(I)" if case.config.get("dimensions") else "I"
        config = case.config | {
            "data": {"path": "data.csv", "by": {"variant": "lineage"}},
            "observe": {"n": f"multinomial({infected} + 1, variant)"},
            "derived": case.config["derived"]
            | {f"seen_{name}": mean_in(text) for name, text in case.config["observe"].items()},
            "fit": {"method": "evaluate"},
        }
        fit = run(epi_cli.fit, Case(config, case.files | {"data.csv": table.to_csv(index=False)}))
        expected = stats.multinomial.logpmf(counts, counts.sum(axis=1), shares).sum()
        assert fit.results["log_likelihood"] == pytest.approx(expected, rel=1e-2)

    def mean_in(distribution):
        """What the config observed stays in use, as its parameters must."""
        return re.fullmatch(r"\w+\((.* \+ background)(, \d+)?\)", distribution)[1]

    for_all(cases(having=["fit", "variants"]), check)
