"""Policies under every solver, against SciPy's root finding and a simulator of the tests' own."""

import numpy as np
import pytest
import yaml
from scipy import stats
from scipy.integrate import solve_ivp
from support import CONFIGS, inline, posterior, refusal, write

import epi_cli
from epi_cli.density.density import GRADIENT, VALUE

EXAMPLE = CONFIGS / "lockdown_policy.yaml"
SMALL = {
    "model": inline(
        "S I R",
        infection=("S", "I", "beta * (1 - 0.8 * closure) * S * I / N"),
        recovery=("I", "R", "gamma * I"),
    ),
    "population": 900,
    "time": {"end": 80},
    "initial": {"I": 10},
    "parameters": {"beta": 0.5, "gamma": 0.2},
    "policies": {"closure": {"when": "I > 40", "lasts": 6.3}},
    "outcomes": {"closed": "total(closure)"},
    "seed": 1,
}
REGIONS = SMALL | {
    "dimensions": {"region": ["north", "south"]},
    "population": "people",
    "parameters": SMALL["parameters"] | {"people": {"by": "region", "values": [900, 2500]}},
}


def simulated(config, *overrides):
    return epi_cli.simulate(
        write(config) if isinstance(config, dict) else config, overrides, plots=False
    )


def spells(config, *overrides):
    return simulated(config, *overrides).table("policies.csv")


def with_policy(config=SMALL, **keys):
    return config | {"policies": {"closure": keys}}


@pytest.mark.parametrize("solver", ["rk45", "rk4"])
def test_the_example_has_the_values_that_scipy_gives(solver):
    run = simulated(EXAMPLE, f"solver.method={solver}")
    expected = [
        [582_823, 557.57, 0, 57_855_341],
        [337_866, 93.34, 89.95, 40_941_621],
        [310_591, 93.34, 84, 36_872_515],
    ]
    found = run.table("outcomes.csv")[["infections", "most_beds", "days_closed", "cost"]]
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    table = run.table("policies.csv")
    assert list(table.columns) == ["scenario", "path", "policy", "on", "off"]
    starts = [51.73, 105.12, 163.79, 234.03, 354.07, 51.73, 102.12, 162.26, 239.73]
    ends = [73.92, 125.57, 182.79, 251.39, np.nan, 72.73, 123.12, 183.26, 260.73]
    np.testing.assert_allclose(table[["on", "off"]].T, [starts, ends], atol=0.006)


def test_the_saved_config_keeps_what_a_scenario_removes():
    run = simulated(EXAMPLE)
    assert (
        simulated(run.folder / "config.yaml")
        .table("policies.csv")
        .equals(run.table("policies.csv"))
    )


def first_crossing(limit, people=900):
    def slope(_, state):
        infections = 0.5 * state[0] * state[1] / people
        return [-infections, infections - 0.2 * state[1]]

    def crossing(_, state):
        return state[1] - limit

    return solve_ivp(slope, (0, 80), [people - 10, 10], events=crossing, rtol=1e-10).t_events[0][0]


@pytest.mark.parametrize("solver", ["rk45", "rk4"])
def test_a_delay_a_limit_and_a_renewal(solver):
    def spans(**keys):
        return spells(with_policy(**keys), f"solver.method={solver}")[["on", "off"]].to_numpy()

    root = first_crossing(40)
    np.testing.assert_allclose(
        spans(when="I > 40", lasts=9, delay=2.5, times=1), [[root + 2.5, root + 11.5]], atol=1e-4
    )
    np.testing.assert_allclose(spans(when="I > 40"), [[root, np.nan]], atol=1e-4)
    np.testing.assert_allclose(spans(when="(t >= 10) * (t < 25)", lasts=7), [[10, 31]])
    np.testing.assert_allclose(spans(when="t >= 10", lasts=7, times=2), [[10, 24]])
    np.testing.assert_allclose(spans(when="I > 5", until="t > 12.5"), [[0, 12.5]])


def test_a_transition_in_a_condition_is_its_rate():
    np.testing.assert_allclose(
        spells(with_policy(when="recovery > 8"))["on"], first_crossing(40), atol=1e-6
    )


def test_a_peak_at_a_switch_is_found():
    run = simulated(SMALL | {"outcomes": {"most": "peak(I)", "when": "peak_time(I, to=10)"}})
    outcomes = run.table("outcomes.csv").iloc[0]
    np.testing.assert_allclose(
        outcomes[["most", "when"]].astype(float), [40, first_crossing(40)], rtol=1e-6
    )
    assert outcomes["peak"] == pytest.approx(40, rel=5e-3)


@pytest.mark.parametrize("solver", ["rk45", "rk4"])
def test_each_stratum_has_a_policy_of_its_own(solver):
    table = spells(REGIONS, f"solver.method={solver}")
    firsts = table.groupby("region")["on"].min()
    np.testing.assert_allclose(firsts, [first_crossing(40), first_crossing(40, 2500)], atol=1e-4)
    alone = spells(SMALL, f"solver.method={solver}")
    np.testing.assert_allclose(
        table.query("region == 'north'")[["on", "off"]], alone[["on", "off"]], atol=1e-4
    )


def test_a_pulse_can_switch_a_policy_and_one_policy_another():
    policies = {"alert": {"when": "I > 300"}, "closure": {"when": "alert", "delay": 1.5}}
    table = spells(
        SMALL | {"policies": policies, "introductions": [{"at": 3, "to": "I", "count": 400}]}
    )
    assert dict(zip(table["policy"], table["on"], strict=True)) == {"alert": 3, "closure": 4.5}
    last = SMALL | {"time": {"end": 3}, "introductions": [{"at": 3, "to": "I", "count": 400}]}
    assert list(spells(last)["on"]) == [3]


def test_a_scenario_can_add_a_policy_or_remove_one():
    scenarios = {"with": {}, "without": {"policies.closure": None}}
    closed = simulated(SMALL | {"scenarios": scenarios}).table("outcomes.csv")["closed"]
    scenarios = {"with": {"policies.closure": SMALL["policies"]["closure"]}, "without": {}}
    added = simulated(SMALL | {"policies": {}, "scenarios": scenarios}).table("outcomes.csv")[
        "closed"
    ]
    assert list(added) == list(closed)
    assert closed[0] > 6 > closed[1] == 0


def exact_starts(rng):
    """The first two starts of SMALL's closure, by the direct method in plain Python."""
    t, susceptible, infected, reopening, starts = 0.0, 890, 10, None, []
    while infected and len(starts) < 2:
        infection = 0.5 * (1 if reopening is None else 0.2) * susceptible * infected / 900
        total = infection + 0.2 * infected
        t += rng.exponential(1 / total)
        if reopening is not None and t > reopening:
            t, reopening = reopening, reopening + 6.3 if infected > 40 else None
            continue
        if rng.random() < infection / total:
            susceptible, infected = susceptible - 1, infected + 1
        else:
            infected -= 1
        if reopening is None and infected > 40:
            starts.append(t)
            reopening = t + 6.3
    return starts


def assert_whole_terms(table):
    terms = (table["off"] - table["on"]).dropna() / 6.3
    assert len(terms) > 100
    np.testing.assert_allclose(terms, np.maximum(terms.round(), 1), atol=1e-8)


@pytest.mark.parametrize(
    ("solver", "config"), [("gillespie", SMALL), ("sellke", SMALL), ("gillespie", REGIONS)]
)
def test_exact_solvers_switch_as_an_independent_simulator_does(solver, config):
    table = spells(config, f"solver.method={solver}", "simulate.replicates=1500")
    table = table.query("region == 'north'") if "region" in table else table
    assert_whole_terms(table)
    rng = np.random.default_rng(1)
    expected = [exact_starts(rng) for _ in range(1500)]
    for spell in range(2):
        theirs = [starts[spell] for starts in expected if len(starts) > spell]
        assert stats.ks_2samp(table.groupby("path")["on"].nth(spell), theirs).pvalue > 1e-4


@pytest.mark.parametrize("solver", ["tau_leap", "binomial", "poisson", "euler_maruyama", "network"])
def test_every_other_solver_keeps_the_term_and_feels_the_policy(solver):
    scenarios = {"closing": {}, "open": {"policies.closure": None}}
    config = SMALL | {
        "scenarios": scenarios,
        "outcomes": {"closed": "total(closure)", "most": "peak(I)"},
    }
    settings = {"method": solver} | ({"graph": "lattice"} if solver == "network" else {})
    run = simulated(
        config | {"solver": settings}, *["parameters.beta=0.25"] * (solver == "network")
    )
    table, outcomes = run.table("policies.csv"), run.table("outcomes.csv")
    assert_whole_terms(table)
    days = (table["off"].fillna(80) - table["on"]).groupby(table["path"]).sum()
    np.testing.assert_allclose(
        outcomes.query("scenario == 'closing'")["closed"].iloc[days.index], days
    )
    most = outcomes.groupby("scenario")["most"].median()
    assert 40 < most["closing"] < 55 < most["open"]


def test_threads_do_not_change_the_spells():
    config = write(SMALL | {"solver": {"method": "gillespie"}})
    one, two = (
        epi_cli.simulate(config, jobs=jobs, plots=False).table("policies.csv") for jobs in (1, 2)
    )
    assert one.equals(two)


@pytest.mark.parametrize("solver", ["rk45", "rk4", "gillespie", "binomial"])
@pytest.mark.parametrize(
    ("until", "problem"), [("I < 400", "more than once a day"), ("I < 600", "both hold")]
)
def test_a_policy_that_chatters_is_refused(solver, until, problem):
    config = with_policy(when="I > 400", until=until) | {"population": 90_000}
    with pytest.raises(
        epi_cli.InputError, match=rf"config.yaml:\d+: policies.closure: .*{problem}"
    ):
        simulated(config, f"solver.method={solver}")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("solver.method=reed_frost", "cannot follow policies"),
        ("policies.closure.until=I < 3", "cannot go with `until`"),
        ("policies.closure.when=I - 40", "not a condition"),
        ("policies.closure.when=I > 40 and t > 3", r"(a > 1) * (b > 2)"),
        ("policies.closure.when=cumsum(infection) > 9", "cannot watch"),
        ("policies.closure.lasts=0", "days above 0"),
        ("policies.closure.delay=I", "must be constant"),
        ("policies.spare.when=I > 3", "nothing uses this policy"),
        ("policies.beta.when=I > 3", "already the name"),
        ("introductions=[{at: 3, to: R, share: 0.1 * closure}]", "set in advance"),
        (
            "optimize={controls: {beta: {low: 0, high: 1, every: 9}}, running_cost: I}",
            "makes the cost jump",
        ),
        ("simulate.linear_noise=true", "takes no policies"),
        ("fit.likelihood=linear_noise", "cannot follow policies"),
    ],
)
def test_refusals(override, message):
    assert message in refusal(SMALL, override)


def test_a_policy_that_lifts_itself_is_refused_even_with_a_delay():
    with pytest.raises(epi_cli.InputError, match="its own effect meets `until`"):
        simulated(with_policy(when="infection > 15", until="infection < 9", delay=1))


def test_a_policy_whose_need_has_passed_during_its_delay_does_not_come_on():
    assert spells(with_policy(when="I > 40", until="I < 20", delay=50)).empty


def test_a_scenario_may_leave_a_parameter_unused_but_not_set_one():
    config = with_policy(when="I > limit") | {
        "parameters": SMALL["parameters"] | {"limit": 40, "term": 3}
    }
    scenarios = {
        "old": {},
        "new": {"policies.closure.when": "I > 50", "policies.closure.lasts": "term"},
    }
    assert set(spells(config | {"scenarios": scenarios})["scenario"]) == {"old", "new"}
    assert "nothing uses" in refusal(
        config | {"scenarios": scenarios | {"idle": {"parameters.term": 9}}}
    )


def test_a_weeks_count_cannot_be_weighted_by_a_policy():
    derived = "derived.while_closed=closure * infection"
    assert "Split the transition" in refusal(SMALL, derived, "time.step=7")
    weekly = FITTED | {
        "time": {"end": 140, "step": 7},
        "observe": {"cases": "poisson((1 + lockdown) * infection)"},
    }
    assert "observe.cases: this takes lockdown at the end" in refusal(weekly)


def test_a_national_and_a_regional_rule_are_charged_alike():
    scenarios = {"regional": {}, "national": {"policies.closure.when": "sum(I) > 80"}}
    config = REGIONS | {
        "scenarios": scenarios,
        "parameters": SMALL["parameters"] | {"people": {"by": "region", "values": [900, 900]}},
    }
    for charge in "total(closure)", "total(3 * (I + 100 * closure))", "total(sum(closure))":
        assert "by region in regional, but by no dimension" in refusal(
            config, f"outcomes.closed={charge}"
        )
    contrasts = simulated(config, "outcomes.closed=total(closure * N / sum(N))").table(
        "contrasts.csv"
    )
    assert list(contrasts["region"]) == ["", "north", "south"]
    np.testing.assert_allclose(contrasts["mean"], 0, atol=1e-6)


FITTED = yaml.safe_load("""
model:
  compartments: [S, I, U]
  transitions:
    infection: {from: S, to: I, rate: beta * (1 - effect * lockdown) * S * I / N}
    recovery: {from: I, per_person: 0.995 / 5}
    admission: {from: I, to: U, per_person: 0.005 / 5}
    discharge: {from: U, per_person: 1 / 10}
population: 1_000_000
time: {end: 150}
initial: {I: 100}
parameters: {beta: 0.3, effect: 0.7, limit: 80}
priors: {beta: "lognormal(log(0.3), 0.2)", effect: "beta(4, 2)", limit: "lognormal(log(60), 0.4)"}
policies: {lockdown: {when: U > limit, until: U < 40}}
data: {simulate: true}
observe: {cases: "negbin(0.1 * infection, 50)"}
seed: 1
""")
TIMED = {
    "parameters": FITTED["parameters"] | {"term": 9.4, "lag": 2.2},
    "priors": FITTED["priors"] | {"term": "lognormal(2, 1)", "lag": "lognormal(1, 1)"},
    "policies": {
        "alert": {"when": "(U > limit) * (t > 5)", "lasts": "term"},
        "lockdown": {"when": "alert", "until": "1 - alert", "delay": "lag"},
    },
}
BY_REGION = {
    "dimensions": {"region": ["north", "south"]},
    "population": "people",
    "parameters": FITTED["parameters"]
    | {
        "people": {"by": "region", "values": [1e6, 1e6]},
        "limit": {"by": "region", "values": [80, 90]},
    },
    "introductions": [{"at": 30, "to": "I", "count": 300}],
}


@pytest.mark.parametrize("changes", [{}, TIMED, BY_REGION], ids=["roots", "timers", "strata"])
def test_the_gradient_passes_through_the_times_of_switches(changes):
    config = FITTED | changes
    plan, target = posterior(config)
    truth = {"limit[north]": 80, "limit[south]": 90} | config["parameters"]
    position = (
        target.transform.unconstrain(np.array([truth[name] for name in plan.model.estimated_names]))
        + 0.003
    )
    gradient = target.density.evaluate(position[None], GRADIENT)[1][0]
    nudges = 1e-6 * np.eye(len(position))
    above, below = (target.density.evaluate(position + sign * nudges, VALUE)[0] for sign in (1, -1))
    assert np.abs(gradient).min() > 0.5
    np.testing.assert_allclose(gradient, (above - below) / 2e-6, rtol=2e-3)


@pytest.mark.slow
def test_nuts_recovers_a_threshold():
    run = epi_cli.fit(write(FITTED), plots=False)
    limit = run.summary.loc["limit"]
    assert (run.results["method"], run.results["converged"]) == ("nuts", True)
    assert abs(limit["mean"] - 80) < 4 * limit["sd"] < 12


def test_a_filter_carries_each_particles_policy():
    """With a million people, the chain is close to the ODE, and far from one without the policy."""
    config = FITTED | {"initial": {"I": 5000}, "time": {"end": 40}, "fit": {"method": "evaluate"}}
    config |= {
        "policies": {"lockdown": {"when": "I > 12000", "lasts": 10}},
        "priors": {"beta": "lognormal(-1, 1)"},
    }
    config |= {"parameters": {"beta": 0.3, "effect": 0.7}}
    ode = epi_cli.fit(write(config), plots=False)
    filtered = epi_cli.fit(
        ode.folder / "config.yaml",
        ["solver={method: binomial, dt: 0.02}", "fit.likelihood=particle"],
        plots=False,
    )
    assert filtered.results["log_likelihood"] == pytest.approx(ode.results["log_likelihood"], abs=3)


def test_a_forecast_from_a_filter_knows_when_its_past_switches_were():
    config = SMALL | {
        "time": {"end": 28, "step": 7},
        "solver": {"method": "gillespie"},
        "priors": {"beta": "lognormal(-1, 1)"},
    }
    config |= {
        "data": {"simulate": True},
        "observe": {"cases": "negbin(infection, 5)"},
        "fit": {"likelihood": "particle", "method": "evaluate"},
    }
    run = epi_cli.predict(write(config), "policies.closure.times=1", plots=False)
    table = run.table("policies.csv")
    assert_whole_terms(table)
    days = (table["off"].fillna(42) - table["on"]).groupby(table["path"]).sum()
    np.testing.assert_allclose(run.table("outcomes.csv")["closed"].iloc[days.index], days)


def test_a_forecast_gives_the_term_under_way_the_scenarios_length():
    config = with_policy(when="I > 40", lasts="term", times=1) | {
        "time": {"end": 10},
        "predict": {"horizon": 40},
    }
    config |= {
        "parameters": SMALL["parameters"] | {"term": 12},
        "priors": {"beta": "lognormal(-1, 1)"},
    }
    config |= {
        "data": {"simulate": True},
        "observe": {"cases": "poisson(infection)"},
        "fit": {"method": "evaluate"},
    }
    scenarios = {"longer": {"parameters.term": 20}, "over": {"parameters.term": 1}}
    scenarios |= {"by_date": {"policies.closure.lasts": None, "policies.closure.until": "t > 30"}}
    table = epi_cli.predict(write(config | {"scenarios": scenarios}), plots=False).table(
        "policies.csv"
    )
    root = first_crossing(40)
    np.testing.assert_allclose(
        table.query("path == 0")["off"], [root + 12, root + 20, 10, 30], atol=1e-4
    )
