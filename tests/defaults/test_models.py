"""Models and solvers give the right answer under default settings, or stop."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import SIR, assert_mean, case, codes_of, inline, paths, refusal, theory, write

import epi_cli


def simulated(config, *overrides):
    run = epi_cli.simulate(config, overrides, plots=False)
    return next(iter(run.results["scenarios"].values()))


def exact_sir(beta, gamma, people, cases, days):
    """The peak and the final size of the ODE, which a large Markov chain has too."""

    def drift(_, state):
        infection = beta * state[0] * state[1] / people
        return -infection, infection - gamma * state[1]

    times = np.linspace(0, days, 20_001)
    s, i = solve_ivp(
        drift, (0, days), [people - cases, cases], t_eval=times, rtol=1e-10, atol=1e-6
    ).y
    return i.max(), people - s[-1]


@pytest.mark.parametrize("method", ["euler", "rk4", "binomial", "poisson", "euler_maruyama"])
@pytest.mark.parametrize(
    ("gamma", "r0"), [(0.02, 1.5), (0.2, 1.2), (1, 1.2), (1, 4), (5, 1.3), (5, 3)]
)
def test_an_unset_step_keeps_the_peak_and_the_final_size_within_two_percent(method, gamma, r0):
    days = round(max(80 / gamma, 16))
    config = SIR | {
        "population": 10_000_000,
        "initial": {"I": 10_000},
        "time": {"end": days},
        "parameters": {"beta": r0 * gamma, "gamma": gamma},
        "solver": {"method": method},
        "simulate": {"replicates": 8},
    }
    found = simulated(write(config))
    expected = exact_sir(r0 * gamma, gamma, 1e7, 1e4, days)
    assert (found["peak"]["mean"], found["final_size"]["mean"]) == pytest.approx(expected, rel=0.02)


def test_an_unset_step_follows_the_rates_and_a_set_one_has_the_r0_of_its_chain():
    found = simulated(case("default-step"), "solver.method=binomial", "simulate.replicates=20")
    assert found["final_size"]["mean"] == pytest.approx(317_500, rel=0.02)
    staged = case("stages-binomial")
    assert simulated(staged, "solver.dt=null")["final_size"]["mean"] == pytest.approx(
        642_800, rel=0.015
    )
    assert theory(staged)["R0"] == pytest.approx(0.4 * 4 / -np.expm1(-1))


def test_a_filter_shortens_a_step_that_biases_its_rates():
    config = SIR | {
        "parameters": {"beta": 3, "gamma": 2},
        "time": {"end": 6},
        "solver": {"method": "binomial"},
        "observe": {"cases": "negbin(infection + 1, 5)"},
        "data": {"simulate": True},
        "fit": {"method": "evaluate", "likelihood": "particle"},
    }
    run = epi_cli.fit(write(config), plots=False)
    assert run.spec.solver.dt == 0.025
    assert "step-shortened" in [finding.code for finding in run.findings]


def test_a_span_that_ends_early_claims_no_peak_and_no_final_size(epi):
    printed = epi("simulate", case("span-ends-early"), "--set=time.end=60", "--no-plots").stdout
    assert "still rising on day 60, at 2924, with 9775 cases so far" in printed
    assert "final size" not in printed.casefold()
    assert (
        "cases by the end" in epi("simulate", "epi.yaml", "--set=time.end=300", "--no-plots").stdout
    )


@pytest.mark.parametrize("method", ["rk45", "rk4"])
def test_a_peak_between_outputs_is_found(method):
    config = case("span-ends-early")
    found = simulated(config, "time={end: 300, step: 30}", f"solver.method={method}")
    assert found["peak"]["mean"] == pytest.approx(exact_sir(0.3, 0.2, 1e5, 10, 300)[0], rel=1e-3)


def test_rows_with_infections_from_before_the_start_do_not_bend_r0():
    config = case("delay-at-start")
    assert "Move `time.start` 16 days earlier" in refusal(config)
    for start, is_cut in ("2024-12-20", False), ("2024-12-28", True):
        run = epi_cli.fit(config, [f"time.start={start}"], plots=False)
        assert run.summary.loc["R0", "median"] == pytest.approx(1.5, abs=0.06)
        assert ("delay-at-start" in [finding.code for finding in run.findings]) == is_cut


def test_a_rate_per_person_and_undivided_infection_are_refused():
    config, recovery = case("per-person-rate"), "model.transitions.recovery"
    message = refusal(config)
    assert "`per_person`" in message
    assert "min(gamma, I)" in message
    assert codes_of(config, f"{recovery}.rate=min(gamma, I)") == []
    mended = f"{recovery}.per_person=gamma"
    assert theory(config, mended)["R0"] == pytest.approx(1.5)
    infection = "model.transitions.infection.rate"
    assert "Divide it by N" in refusal(config, mended, f"{infection}=beta * S * I")
    assert "`per_person`" in refusal(config, mended, f"{infection}=beta * I / N")
    assert theory(config, mended, f"{infection}=beta * 1e-5 * S * I")["R0"] == pytest.approx(1.5)


def test_n_follows_those_who_move():
    config = case("travel-population")
    assert simulated(config)["final_size"]["mean"] == pytest.approx(582_500, rel=1e-3)
    seeded = paths(config, 1, "initial.I=N / 1000", "introductions=[{at: 1, to: R, count: N / 10}]")
    assert seeded["I[A]"][0, 0] == pytest.approx(900)
    assert seeded["R[B]"][0, 1] == pytest.approx(10_000, rel=0.01)


def test_travel_does_not_make_n_follow_deaths():
    config = case("travel-population")
    dying = ["model.transitions.death={from: [S, I, R], per_person: 0.005}", "time.end=100"]
    even = [*dying, "parameters.people.values=[1000, 1000]"]
    write("town,A,B\nA,0,0.1\nB,0.1,0\n", "travel.csv")
    staying = paths(config, 1, *even, "model.transitions.move=null")
    np.testing.assert_allclose(paths(config, 1, *even)["I[A]"], staying["I[A]"], rtol=1e-4)


def test_noise_chooses_a_solver_that_draws_it():
    found = simulated(case("noise-without-solver"), "simulate.replicates=20")
    assert (found["solver"], found["replicates"]) == ("binomial", 20)
    assert found["final_size"]["sd"] > 1000
    assert "noise-ignored" in codes_of(case("noise-without-solver"), "solver.method=rk45")


def test_a_diffusion_from_one_case_dies_out_as_often_as_the_chain():
    found = paths(case("diffusion-few"), 4000)
    assert_mean(found["R"][:, -1] < 1000, 2 / 3)


def test_r0_follows_the_sojourn_times_of_the_solver():
    assert theory(case("sellke-r0"))["R0"] == pytest.approx(3)


def test_a_year_is_not_compared_with_the_days_since_the_start():
    config = case("clock-in-years")
    assert "`t + 2000`" in refusal(config)
    mended = "model.transitions.by_t.rate=ifelse(t + 2000 < 2005, 1, 2)"
    assert paths(config, 1, mended)["A"][0, -1] == pytest.approx(15)
    dated = {
        "model": inline("A", up=(None, "A", "t > 2021")),
        "time": {"start": "2020-06-01", "end": "2021-06-01"},
    }
    assert "Write a date" in refusal(dated)


@pytest.mark.parametrize("people", ["N", "(S + I + R)", "people"])
def test_an_empty_stratum_changes_nothing(people):
    rate = f"model.transitions.infection.rate=beta * S * mix(contacts, I / {people})"
    found = simulated(case("empty-stratum"), rate)
    assert found["theory"]["R0"] == pytest.approx(2.133, abs=1e-3)
    assert found["final_size"]["mean"] == pytest.approx(5775, abs=1)


def test_a_simulation_restarts_from_its_data_and_needs_some():
    write("day,I\n1,12\n10,300\n", "cases.csv")
    config = SIR | {"phases": {"first": {}, "second": {"start": 10, "restart": True}}}
    assert "no data to restart from" in refusal(config)
    run = epi_cli.simulate(write(config | {"data": {"path": "cases.csv"}}), plots=False)
    again = epi_cli.simulate(run.folder / "config.yaml", plots=False)
    for each in run, again:
        assert each.trajectories.query("variable == 'I' and time == 10")[
            "mean"
        ].item() == pytest.approx(300)


def test_doses_reach_every_stage_of_a_waning_immunity():
    model = inline(
        "S I R V",
        infection=("S", "I", "beta * S * I / N"),
        recovery=("I", "R", "gamma * I"),
        waning=("R", "S", "R / 180"),
        first=("S", "V", "5 * S / (S + R)"),
        booster=("R", "V", "5 * R / (S + R)"),
    )
    found = paths(SIR | {"model": model | {"stages": {"R": 3}}, "initial": {"I": 10, "R": 500}})
    assert found["V"][0, -1] == pytest.approx(5 * 60)


def test_a_scenario_says_what_holds_before_its_first_step():
    def with_scenario(beta):
        return SIR | {"scenarios": {"later": {"parameters.beta": beta}}}

    assert "may keep its value" in refusal(
        with_scenario({"shape": "steps", "at": [20], "values": [0.1]})
    )
    steps = with_scenario({"shape": "steps", "at": [0, 20], "values": ["beta", 0.1]})
    found, expected = (
        simulated(write(config))["final_size"]["mean"]
        for config in (steps, with_scenario("ifelse(t < 20, 0.4, 0.1)"))
    )
    assert found == pytest.approx(expected)


def test_a_population_that_outgrows_its_n_is_refused():
    model = inline(
        "S I R",
        birth=(None, "S", "0.01 * (S + I + R)"),
        infection=("S", "I", "beta * S * I / N"),
        recovery=("I", "R", "gamma * I"),
    )
    config = write(SIR | {"model": model})
    with pytest.raises(epi_cli.InputError, match=r"hold 1,822 people.*\n.*\(S \+ I \+ R\)"):
        simulated(config)
    assert simulated(config, "model.transitions.infection.rate=beta * S * I / (S + I + R)")
    assert simulated(config, "time.end=20")


def test_a_scenario_on_a_rate_that_a_period_overrides_is_refused():
    faster = {"scenarios": {"faster": {"parameters.gamma": 0.5}}}
    config = SIR | faster | {"solver": {"method": "sellke", "periods": {"I": "gamma(4, 0.8)"}}}
    assert "gamma changes nothing" in refusal(config)
    assert theory(config, "solver.periods.I=gamma(4, 4 * gamma)")["R0"] == pytest.approx(0.8)


def test_an_exit_that_the_susceptible_have_too_takes_from_every_stage():
    model = inline(
        "S I R V",
        infection=("S", "I", "beta * S * I / N"),
        recovery=("I", "R", "gamma * I"),
        waning=("R", "S", "0.01 * R"),
        first=("S", "V", "0.02 * S"),
        booster=("R", "V", "R * 0.02"),
    )
    found = paths(SIR | {"model": model | {"stages": {"R": 3}}, "initial": {"R": 500}})
    assert found["V"][0, -1] == pytest.approx(SIR["population"] * (1 - np.exp(-0.02 * 60)))


def test_a_scenarios_pulse_does_not_drop_the_seed():
    seed, pulse = {"at": 2, "to": "I", "count": 10}, {"at": 1, "to": "R", "share": 0.1}

    def with_scenario(*introductions):
        scenarios = {"pulse": {"introductions": list(introductions)}}
        return write(SIR | {"initial": {}, "introductions": [seed], "scenarios": scenarios})

    with pytest.raises(epi_cli.InputError, match="may add to the config's own introduction"):
        simulated(with_scenario(pulse))
    assert simulated(with_scenario(seed, pulse))["peak"]["mean"] > 10
    assert simulated(with_scenario(seed | {"count": 0}, pulse))["peak"]["mean"] == 0
    assert simulated(with_scenario(seed | {"at": 9}))["peak"]["mean"] > 10


def test_n_follows_ageing():
    ageing = {"from": "S", "along": "age", "per_person": 0.01}
    config = SIR | {
        "dimensions": {"age": ["young", "old"]},
        "parameters": {"people": {"by": "age", "values": [1000, 100]}},
        "population": "people",
        "model": {"compartments": ["S"], "transitions": {"ageing": ageing}},
        "initial": {},
    }
    table = epi_cli.simulate(write(config), ["derived.size=N"], plots=False).trajectories
    sizes = table.query("age == 'old' and variable == 'size'")["mean"]
    assert sizes.iloc[-1] == pytest.approx(1100 - 1000 * np.exp(-0.6))


@pytest.mark.parametrize("method", ["rk45", "gillespie"])
def test_those_whom_a_pulse_treats_stay_in_the_final_size(method):
    config = SIR | {
        "dimensions": {"age": ["young", "old"]},
        "parameters": SIR["parameters"] | {"people": {"by": "age", "values": [1000, 500]}},
        "population": "people",
        "introductions": [{"at": 15, "from": "I", "to": "R", "share": 0.8, "every": 10}],
        "solver": {"method": method},
    }
    run = epi_cli.simulate(write(config), plots=False)
    found = run.results["scenarios"]["base"]
    left = [found["final_state"][f"S[{age}]"] for age in ("young", "old")]
    assert found["final_size"]["mean"] == pytest.approx(1500 - sum(left))
    by_age = run.table("outcomes.csv").groupby("age")["final_size"].mean()
    assert by_age[["young", "old"]].tolist() == pytest.approx([1000 - left[0], 500 - left[1]])


def test_the_advice_on_an_unclear_exit_keeps_a_step_down_an_exit():
    model = inline(
        "Home Ward ICU Dead",
        discharge=("Ward", "Home", "0.1 * Ward"),
        escalate=("Ward", "ICU", "0.1 * Ward"),
        stepdown=("ICU", "Ward", "0.7 * ICU"),
        die=("ICU", "Dead", "0.3 * ICU"),
    )
    config = {"model": model | {"stages": {"Ward": 2, "ICU": 3}}, "initial": {"Ward": 130}}
    config["time"] = {"end": 400}
    assert "`model.infected: [Ward, ICU]`" in refusal(config)
    dead = paths(config, 1, "model.infected=[Ward, ICU]")["Dead"][0, -1]
    assert dead == pytest.approx(130 * 0.5 * 0.3 / (1 - 0.5 * 0.7))


@pytest.mark.parametrize("stages", [1, 2])
@pytest.mark.parametrize("bacteria", [500, 30_000])
def test_a_reservoir_is_no_part_of_the_population(bacteria, stages):
    model = inline(
        "S I R B",
        infection=("S", "I", "0.001 * S * B / N"),
        recovery=("I", "R", "0.2 * I"),
        shedding=(None, "B", "40 * I"),
        decay=("B", None, "0.1 * B"),
    )
    config = SIR | {"model": model | {"stages": {"B": stages}}, "parameters": {}}
    config["initial"] = {"I": 10, "B": bacteria}
    assert paths(config)["S"][0, 0] == 990
    assert theory(config)["R0"] == pytest.approx(2)
