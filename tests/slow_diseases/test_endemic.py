"""`initial: endemic`, against formulas, long runs and differences."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from support import CONFIGS, codes_of, inline, paths, posterior, refusal, write

import epi_cli


def open_sir(births="mu * N", **keys):
    return {
        "model": inline(
            "S I R",
            birth=(None, "S", births),
            infection=("S", "I", "beta * S * I / N"),
            recovery=("I", "R", "gamma * I"),
            **{f"death_{name}": (name, None, f"mu * {name}") for name in "SIR"},
        ),
        "population": 1e6,
        "time": {"end": 5, "unit": "year"},
        "initial": "endemic",
        "parameters": {"beta": 400, "gamma": 26, "mu": 0.0125},
        "seed": 1,
    } | keys


def test_tuberculosis_starts_at_the_reference_state():
    run = epi_cli.simulate(CONFIGS / "tuberculosis.yaml")
    expected = {"S": 651_335.6, "Fast": 5865.9, "Latent": 341_732.8, "I": 763.0, "Treated": 302.7}
    assert run.results["scenarios"]["base"]["endemic_state"] == pytest.approx(expected, abs=0.05)
    notified = run.table("trajectories.csv").query("variable == 'notification'")["mean"]
    np.testing.assert_allclose(notified[1:6], 0.8 * 763.0, rtol=1e-4)


@pytest.mark.parametrize("births", ["mu * N", "mu * (S + I + R)"])
@pytest.mark.parametrize("beta", [26.05, 30, 400, 40_000])
def test_an_open_sir_model_has_the_textbook_state(births, beta):
    found = paths(open_sir(births), 1, f"parameters.beta={beta}")
    r0 = beta / 26.0125
    np.testing.assert_allclose(found["S"], 1e6 / r0, rtol=1e-6)
    np.testing.assert_allclose(found["I"], 1e6 * 0.0125 * (r0 - 1) / beta, rtol=1e-6)


def test_a_tally_starts_empty_and_a_later_variant_is_absent():
    config = open_sir(
        variants={"old": {"initial": 1}, "new": {"initial": 5, "introduced": 2, "beta": 500}}
    )
    config["model"]["compartments"].append("Dead")
    config["model"]["transitions"]["death_I"]["to"] = "Dead"
    config["model"]["by_variant"] = ["I"]
    found = paths(config)
    assert found["S"][0, 0] == pytest.approx(1e6 * 26.0125 / 400)
    assert found["Dead"][0, 0] == found["I_new"][0, 1] == 0 < found["Dead"][0, 1]


def test_counts_beside_it_give_the_size_of_a_vectors_population():
    config = {
        "model": inline(
            "S I V W",
            infection=("S", "I", "0.3 * S * W / N"),
            recovery=("I", "S", "0.05 * I"),
            bite=("V", "W", "0.3 * V * I / N"),
            turnover=("W", "V", "0.1 * W"),
        ),
        "parameters": {},
        "population": 3000,
        "time": {"end": 10},
        "initial": {"endemic": True, "V": 2000},
    }
    found = paths(config)
    assert found["V"][0, 0] + found["W"][0, 0] == pytest.approx(2000)
    assert found["I"][0, 0] > 100
    np.testing.assert_allclose(found["I"], found["I"][0, 0], rtol=1e-6)
    assert "no endemic state" in refusal(config | {"initial": "endemic"})


BY_AGE = open_sir(
    dimensions={"age": ["young", "middle", "old"]},
    model={
        "compartments": ["S", "I", "R"],
        "stages": {"I": 2},
        "transitions": {
            "birth": {"to": "S", "rate": 'mu * sum(S + I + R) * (age == "young")'},
            "infection": {"from": "S", "to": "I", "rate": "beta * risk * S * sum(I) / 1e6"},
            "recovery": {"from": "I", "to": "R", "per_person": "gamma"},
            "waning": {"from": "R", "to": "S", "per_person": 0.2},
            "death": {"from": ["S", "I", "R"], "per_person": "mu"},
            "ageing": {"from": ["S", "I", "R"], "along": "age", "per_person": 0.05},
        },
    },
    population="people",
    parameters={
        "beta": 5,
        "gamma": 2,
        "mu": 0.02,
        "risk": {"by": "age", "values": [2, 1, 0.5]},
        "people": {"by": "age", "values": [2e5, 3e5, 5e5]},
    },
)


def test_by_age_it_is_where_a_long_run_ends():
    settled = paths(BY_AGE | {"initial": {"I": 100}}, 1, "time.end=1500", "time.step=1500")
    found = paths(BY_AGE)
    for name in "S[young]", "I_2[middle]", "R[old]":
        np.testing.assert_allclose(found[name], settled[name][0, -1], rtol=1e-6)


@pytest.mark.parametrize(
    ("config", "mean"),
    [
        (open_sir(parameters={"mu": 0.02}), "recovery"),
        (BY_AGE, "sum(recovery)"),
        (BY_AGE, "delayed(sum(infection), gamma(mean=4 / gamma, sd=1))"),
    ],
)
def test_the_gradient_through_it_matches_differences(config, mean):
    write("year,cases\n1,30000\n2,31000\n3,29000\n", "cases.csv")
    keys = {
        "priors": {
            "beta": "lognormal(1.6, 0.3)",
            "gamma": "lognormal(0.7, 0.3)",
            "mu": "lognormal(-4, 1)",
        },
        "data": {"path": "cases.csv"},
        "observe": {"cases": f"negbin({mean}, 20)"},
    }
    density = posterior(config | keys)[1].density
    position, steps = np.array([1.9, 0.6, -3.5]), 1e-4 * np.eye(3)
    differences = (
        density.evaluate(position + steps)[0] - density.evaluate(position - steps)[0]
    ) / 2e-4
    np.testing.assert_allclose(density.evaluate(position)[1][0], differences, rtol=1e-5, atol=1e-4)
    assert density.evaluate(np.array([-1.0, 0.6, -3.5]))[0][0] == -np.inf


def test_of_two_endemic_states_it_is_the_stable_one():
    config = {
        "model": inline(
            "S I", infection=("S", "I", "S * (0.5 + 6 * I / N) * I / N"), recovery=("I", "S", "I")
        ),
        "population": 1000,
        "time": {"end": 5},
        "initial": "endemic",
    }
    share = solve_ivp(lambda _, i: (1 - i) * (0.5 + 6 * i) * i - i, (0, 200), [0.9], rtol=1e-10).y[
        0, -1
    ]
    assert paths(config)["I"][0, 0] == pytest.approx(1000 * share, rel=1e-5)


def test_values_without_one_are_refused_and_draws_without_one_are_counted():
    assert "no endemic state" in refusal(open_sir(), "parameters.beta=20")
    assert "no endemic state" in refusal(open_sir(), "parameters.mu=0")
    with pytest.raises(epi_cli.ComputationError, match="no equilibrium"):
        paths(open_sir("2 * mu * (S + I + R)"))
    write("year,cases\n1,0\n2,0\n", "cases.csv")
    keys = {"priors": {"beta": "uniform(10, 30)"}, "data": {"path": "cases.csv"}}
    run = epi_cli.fit(
        write(open_sir(**keys, observe={"cases": "poisson(1 + infection)"})), plots=False
    )
    assert "of the draws the infection cannot persist" in "".join(run.results["warnings"])


def test_an_unstable_one_is_named():
    config = {
        "model": inline(
            "S I R",
            infection=("S", "I", "4 * S * I / N"),
            recovery=("I", "R", "I"),
            waning=("R", "S", "R / 15"),
        )
        | {"stages": {"R": 40}},
        "population": 1e6,
        "time": {"end": 5},
        "initial": "endemic",
    }
    assert "unstable-endemic-state" in codes_of(config)
    assert "unstable-endemic-state" not in codes_of(config, "model.stages.R=1")


def test_a_scenario_must_say_that_it_has_an_endemic_state_of_its_own():
    def config(**changes):
        return open_sir(scenarios={"base": {}, "less": changes})

    assert "If things were always so" in refusal(config(**{"parameters.beta": 200}))
    for beta, changes in (200, {"initial": "endemic"}), ("ifelse(t > 1, 200, 400)", {}):
        run = epi_cli.simulate(write(config(**{"parameters.beta": beta}, **changes)), plots=False)
        start = run.results["scenarios"]["less"]["endemic_state"]["S"]
        assert start == pytest.approx(1e6 * 26.0125 / (200 if changes else 400))


def test_random_paths_start_from_it_in_whole_numbers():
    found = paths(open_sir(solver={"method": "tau_leap"}), 2)
    assert found["I"][:, 0].tolist() == [round(1e6 * 0.0125 * (400 / 26.0125 - 1) / 400)] * 2


LATE = "delayed(infection, gamma(mean=3, sd=2))"


def test_a_delayed_count_has_the_endemic_past_behind_it():
    config = open_sir(derived={"late": LATE})
    config["parameters"]["beta"] = "ifelse(t > 2, 0, 400)"
    rows = epi_cli.simulate(write(config), plots=False).table("trajectories.csv")
    infections, late = (rows["mean"][rows["variable"] == name] for name in ("infection", "late"))
    years = np.arange(5)[:, None] + np.linspace(0.0005, 0.9995, 1000)
    still_to_come = stats.gamma(2.25, scale=4 / 3).sf(years - 2).mean(axis=1)
    np.testing.assert_allclose(late[1:], infections.iloc[1] * still_to_come, rtol=1e-4)


@pytest.mark.parametrize(("likelihood", "tolerance"), [("trajectory", 1e-3), ("particle", 0.05)])
def test_a_fit_reads_that_past_from_its_first_row(likelihood, tolerance):
    write("year,cases\n1,900\n2,1000\n3,950\n", "cases.csv")
    config = open_sir(
        data={"path": "cases.csv"},
        observe={"cases": f"poisson(0.001 * {LATE})"},
        population=1e8,
        solver={"dt": 0.002},
        parameters={"beta": 4, "gamma": 1, "mu": 0.0125},
        fit={"likelihood": likelihood, "method": "evaluate"},
    )
    infections = 1e8 * 0.0125 * (1 - 1.0125 / 4)
    expected = stats.poisson(0.001 * infections).logpmf([900, 1000, 950]).sum()
    run = epi_cli.fit(write(config), plots=False)
    assert run.results["log_likelihood"] == pytest.approx(expected, abs=tolerance)


def test_births_that_balance_at_another_total_are_named():
    assert "endemic-total" in codes_of(open_sir("10000"))
    assert "endemic-total" not in codes_of(open_sir("12500"))


def test_the_default_step_keeps_the_spread_about_it():
    model = inline("S I", infection=("S", "I", "65 * S * I / N"), recovery=("I", "S", "26 * I"))
    config = open_sir(model=model, parameters={}, population=2000, solver={"method": "poisson"})
    run = epi_cli.simulate(write(config), ["simulate.replicates=2000", "time.end=1"], plots=False)
    sd = run.table("trajectories.csv").query("variable == 'I'")["sd"].iloc[-1]
    assert sd == pytest.approx(np.sqrt(2000 / 2.5), rel=0.025 + 4 / np.sqrt(4000))
