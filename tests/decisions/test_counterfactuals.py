"""Scenarios from a fit's draws: over the past by `simulate`, and from the origin by `predict`."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.integrate import solve_ivp
from support import SIR, assert_mean, case, inline, write

import epi_cli
from epi_cli.report.answers.registry import answer_of

CLOSURE = yaml.safe_load("""
model:
  compartments: [S, I, R]
  transitions:
    infection: {from: S, to: I, rate: beta * S * I / N}
    recovery: {from: I, to: R, per_person: 0.2}
population: 100_000
time: {end: 50}
initial: {I: I0}
parameters: {day: 20, beta: b0 * (1 - effect * (t >= day)), b0: 0.4, effect: 0.55, I0: 20}
priors: {b0: "lognormal(log(0.4), 0.1)", effect: "beta(12, 8)", I0: "lognormal(3, 0.3)"}
data: {simulate: true}
observe: {cases: "negbin(0.3 * infection, 30)"}
fit: {warmup: 300, draws: 400}
seed: 1
""")
WHAT_IF = [
    "scenarios={open: {parameters.effect: 0}, earlier: {parameters.day: 13}}",
    "outcomes={infections: total(infection), most: peak(I)}",
]


def solved(b0, effect, first, day=20, end=50, since=0):
    """SciPy's infections and peak, with no more effect from the day `since`, if that is given."""
    state, most = [1e5 - first, first], 0
    for start, stop, beta in (
        (0, day, b0),
        (day, since or end, b0 * (1 - effect)),
        (since or end, end, b0),
    ):

        def slope(_, x, beta=beta):
            return [-beta * x[0] * x[1] / 1e5, beta * x[0] * x[1] / 1e5 - 0.2 * x[1]]

        if start < stop:
            path = solve_ivp(
                slope, (start, stop), state, t_eval=np.linspace(start, stop, 600), rtol=1e-9
            ).y
            state, most = path[:, -1], max(most, path[1].max())
    return 1e5 - first - state[0], most


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("closure")):
        return epi_cli.fit(write(CLOSURE), out=Path("fit").absolute(), plots=False)


WITH_DRAWS = "outcomes={infections: total(infection), most: peak(I), b: b0, e: effect, first: I0}"


def assert_each_path(run, scenario, **changes):
    """Some paths against SciPy at their own draws, which `WITH_DRAWS` reports."""
    table = run.table("outcomes.csv")
    draws = table.query("scenario == 'base'")[["b", "e", "first"]][:15]
    expected = [
        solved(**{"b0": b, "effect": e, "first": first} | changes)
        for b, e, first in draws.to_numpy()
    ]
    np.testing.assert_allclose(
        table[table["scenario"] == scenario][["infections", "most"]][:15], expected, rtol=1e-3
    )


def test_every_draw_is_run_under_every_scenario(fit):
    run = epi_cli.simulate(fit.folder, [WHAT_IF[0], WITH_DRAWS, "time.end=80"], plots=False)
    used = run.table("outcomes.csv").query("scenario == 'base'")["b"]
    np.testing.assert_allclose(np.sort(used), np.sort(fit.draws["b0"].ravel()))
    assert_each_path(run, "base", end=80)
    assert_each_path(run, "open", end=80, effect=0)
    assert_each_path(run, "earlier", end=80, day=13)


def test_the_report_leads_with_what_was_averted(fit):
    run = epi_cli.simulate(fit.folder, WHAT_IF)
    averted = float(f"{run.table('contrasts.csv')['median'][0]:.3g}")
    sentence = f"Compared with open, base averted {averted:,.0f} infections ("
    assert answer_of(run).findings[0].startswith(sentence)
    assert sentence in (run.folder / "report.html").read_text()
    assert run.has("figures/differences.png")


def test_without_outcomes_each_transition_is_totalled(fit):
    run = epi_cli.simulate(fit.folder, WHAT_IF[0], plots=False)
    assert list(run.table("contrasts.csv")["outcome"][:2]) == ["total_infection", "total_recovery"]


def test_a_forecast_applies_its_scenarios_from_the_origin_and_says_so(fit):
    overrides = ["scenarios={open: {parameters.effect: 0}}", WITH_DRAWS, "predict.horizon=30"]
    run = epi_cli.predict(fit.folder, overrides, plots=False)
    assert "scenarios-from-origin" in [finding.code for finding in run.findings]
    assert_each_path(run, "base", end=80)
    assert_each_path(run, "open", end=80, since=50)
    paths = run.paths["infection"].sum("time")
    gaps = run.table("outcomes.csv").pivot(index="path", columns="scenario", values="infections")
    np.testing.assert_allclose(
        paths.sel(scenario="open") - paths.sel(scenario="base"), (gaps["open"] - gaps["base"])[:100]
    )


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ("parameters.day: 13", "names day 13"),
        ("parameters.beta: 'beta * ifelse(t > 30, 0.5, 1)'", "names day 30"),
        ("parameters.day: 10 + 10 * effect", "changes nothing after day 50"),
        ("parameters.I0: 5", "cannot change I0"),
    ],
)
def test_a_forecast_sends_scenarios_of_the_past_to_simulate(fit, change, problem):
    with pytest.raises(epi_cli.InputError, match=f"(?s){problem}.*epi simulate RUN"):
        epi_cli.predict(fit.folder, f"scenarios.past={{{change}}}", plots=False)


def test_a_forecast_can_bring_in_a_policy(fit):
    change = (
        "{policies.pause: {when: I < 1e9, lasts: 5, times: 1}, parameters.beta: beta * (1 - pause)}"
    )
    overrides = (
        f"scenarios.pausing={change}",
        "outcomes={paused: total(pause), cases: 'total(infection, from=50, to=55)'}",
    )
    run = epi_cli.predict(fit.folder, overrides, plots=False)
    assert set(
        run.table("policies.csv")[["scenario", "on", "off"]].itertuples(index=False, name=None)
    ) == {("pausing", 50, 55)}
    means = run.table("outcomes.csv").groupby("scenario")[["paused", "cases"]].mean()
    np.testing.assert_allclose(means.loc["pausing"], [5, 0], atol=1e-9)
    assert means.loc["base", "paused"] == 0 < means.loc["base", "cases"]


def test_a_scenario_can_move_the_knots_of_estimated_values():
    steps = {"shape": "steps", "at": [0, 20], "values": [0.4, 0.18]}
    config = CLOSURE | {
        "parameters": {"beta": steps, "I0": 20},
        "priors": {"beta": "lognormal(-1, 1)"},
    }
    config |= {
        "fit": {"method": "laplace"},
        "outcomes": {
            "cases": "total(infection)",
            "before": "final(beta, to=1)",
            "after": "final(beta)",
        },
    }
    folder = epi_cli.fit(write(config), plots=False).folder
    table = epi_cli.simulate(
        folder, "scenarios.earlier={parameters.beta.at: [0, 13]}", plots=False
    ).table("outcomes.csv")
    earlier = table.query("scenario == 'earlier'")
    assert earlier["after"].std() > 0
    cases, before, after = earlier[["cases", "before", "after"]].iloc[0]
    assert cases == pytest.approx(solved(before, 1 - after / before, 20, day=13)[0], rel=1e-4)
    never = epi_cli.simulate(folder, "scenarios.never={parameters.beta.at: [0, 70]}", plots=False)
    cases, before = (
        never.table("outcomes.csv").query("scenario == 'never'")[["cases", "before"]].iloc[0]
    )
    assert cases == pytest.approx(solved(before, 0, 20)[0], rel=1e-4)
    without_values = epi_cli.fit(
        folder / "config.yaml", "parameters.beta.values=null", plots=False
    ).folder
    with pytest.raises(epi_cli.InputError, match="other knots or strata"):
        epi_cli.simulate(
            without_values, "scenarios.more={parameters.beta.at: [0, 10, 20]}", plots=False
        )


def test_a_walk_that_goes_on_leaves_the_fitted_past_alone():
    walk = {"shape": "linear", "every": 10, "values": [0.3] * 5}
    config = CLOSURE | {"parameters": {"beta": walk, "I0": 20}, "fit": {"method": "laplace"}}
    fit = epi_cli.fit(
        write(config | {"priors": {"beta": "random_walk(lognormal(-1, 1), 0.2)"}}), plots=False
    )
    later = epi_cli.simulate(fit.folder, "time.end=70", plots=False).trajectories
    past, fitted = (
        table.query("variable == 'I' and time <= 50")[["mean", "sd"]]
        for table in (later, fit.trajectories)
    )
    np.testing.assert_allclose(past, fitted, rtol=1e-4)


def test_prices_can_be_added_after_the_fit_and_a_scenario_can_drop_an_estimate(fit):
    overrides = [
        "parameters.price=3",
        "outcomes.cost=price * total(infection)",
        "scenarios={dear: {parameters.price: 6}, open: {parameters.beta: b0}}",
    ]
    costs = (
        epi_cli.simulate(fit.folder, overrides, plots=False)
        .table("outcomes.csv")
        .pivot(index="path", columns="scenario", values="cost")
    )
    np.testing.assert_allclose(costs["dear"], 2 * costs["base"])
    assert (costs["open"] > costs["base"]).all()
    with pytest.raises(epi_cli.InputError, match="applies to its past too"):
        epi_cli.predict(fit.folder, overrides, plots=False)
    ahead = epi_cli.predict(
        fit.folder,
        [*overrides, "outcomes.cost=price + price * total(infection, from=50)"],
        plots=False,
    )
    assert ahead.table("contrasts.csv")["mean"].min() > 0
    with pytest.raises(epi_cli.InputError, match="a fit that is already made"):
        epi_cli.simulate(fit.folder, "parameters.day=3", plots=False)


def test_a_forecasts_outcomes_end_at_its_horizon_even_with_a_final_size(fit):
    overrides = ["outcomes.days=total(1)", "predict={horizon: 10, final_size: true, cap: 200}"]
    table = epi_cli.predict(fit.folder, overrides, plots=False).table("outcomes.csv")
    assert list(table.columns) == ["scenario", "path", "final_size", "alive", "days"]
    np.testing.assert_allclose(table["days"], 60)


def test_a_counterfactual_sees_the_inputs_after_the_last_fitted_row():
    write("day,share\n0,1\n13,1\n42,0\n50,0\n", "share.csv")
    inputs = {"share": {"path": "share.csv", "time": "day", "value": "share", "shape": "steps"}}
    config = CLOSURE | {
        "inputs": inputs,
        "fit": {"method": "evaluate", "until": 30},
        "outcomes": {"days": "total(share)"},
    }
    run = epi_cli.simulate(epi_cli.fit(write(config), plots=False).folder, plots=False)
    assert run.table("outcomes.csv")["days"].item() == pytest.approx(42)


def test_a_delay_that_a_draw_makes_negative_is_refused(fit):
    change = (
        "{policies.pause: {when: I > 50, delay: effect - 1}, parameters.beta: beta * (1 - pause)}"
    )
    with pytest.raises(epi_cli.InputError, match="has a term or a delay of -0"):
        epi_cli.simulate(fit.folder, f"scenarios.sooner={change}", plots=False)


def test_hidden_states_are_drawn_afresh_from_paired_streams():
    config = SIR | {
        "model": inline("I R", recovery=("I", "R", "gamma * I")),
        "initial": {"I": 1000},
    }
    config |= {
        "parameters": {"gamma": 0.1},
        "priors": {"gamma": "lognormal(-2, 1)"},
        "time": {"end": 10},
    }
    config |= {
        "solver": {"method": "gillespie"},
        "data": {"simulate": True},
        "observe": {"ill": "poisson(I)"},
    }
    config |= {"fit": {"likelihood": "particle", "method": "evaluate"}}
    config |= {"outcomes": {"early": "final(I, to=5)", "late": "final(I)"}}
    folder = epi_cli.fit(write(config), plots=False).folder
    run = epi_cli.simulate(
        folder, "scenarios.cure={parameters.gamma: gamma * (1 + (t >= 5))}", plots=False
    )
    paths = run.table("outcomes.csv").pivot(index="path", columns="scenario")
    assert paths["early", "cure"].equals(paths["early", "base"])
    assert_mean(paths["late", "cure"], 1000 * np.exp(-1.5))
    assert "only through the fitted parameters" in answer_of(run).headline


def test_a_scenario_that_changes_nothing_is_told(fit):
    run = epi_cli.simulate(fit.folder, "scenarios.same={parameters.day: 20}", plots=False)
    assert "The scenario same is the same as the fit." in run.results["warnings"]


@pytest.mark.slow
def test_the_interval_of_what_was_averted_holds_the_truth_nine_times_in_ten():
    rng, held = np.random.default_rng(1), 0
    config = write(CLOSURE | {"fit": {"warmup": 200, "draws": 200, "chains": 2}})
    for seed in range(100):
        truth = rng.lognormal(np.log(0.4), 0.1), rng.beta(12, 8), rng.lognormal(3, 0.3)
        values = [
            f"parameters.{name}={value}"
            for name, value in zip(("b0", "effect", "I0"), truth, strict=True)
        ]
        folder = epi_cli.fit(config, values, seed=seed, jobs=1, plots=False).folder
        overrides = "scenarios.open={parameters.effect: 0}", "outcomes.infections=total(infection)"
        [(low, high)] = (
            epi_cli.simulate(folder, overrides, jobs=1, plots=False)
            .table("contrasts.csv")[["q05", "q95"]]
            .to_numpy()
        )
        held += low < solved(truth[0], 0, truth[2])[0] - solved(*truth)[0] < high
    assert abs(held - 90) <= 4 * np.sqrt(100 * 0.9 * 0.1)


@pytest.mark.slow
def test_a_closure_on_a_known_day():
    folder = epi_cli.fit(case("past-scenario"), ["fit.draws=1000"], plots=False).folder
    scenarios = "scenarios={open: {parameters.effect: 0}, earlier: {parameters.day: 33}}"
    run = epi_cli.simulate(folder, [scenarios, "outcomes.admissions=total(admission)"], plots=False)
    found = run.table("contrasts.csv")[["median", "q05", "q95"]]
    np.testing.assert_allclose(found, [[22_700, 21_600, 23_400], [-1570, -1700, -1440]], rtol=0.02)
    with pytest.raises(epi_cli.InputError, match="epi simulate RUN"):
        epi_cli.predict(folder, scenarios, plots=False)
