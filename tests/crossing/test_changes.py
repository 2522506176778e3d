"""The order of changes, and written names in models with variants and stages."""

from pathlib import Path

import numpy as np
import pytest
from support import SIR, inline, paths, planned, refusal, write

import epi_cli

LAYERED = {
    "model": "sir",
    "population": 1000,
    "time": {"end": 20},
    "parameters": {"beta": 0.4, "gamma": 0.2},
    "variants": {"a": {"initial": 5}, "b": {"beta": "1.5 * beta", "initial": 5}},
    "phases": {"open": {}, "shut": {"start": 10, "parameters": {"beta": "beta - 0.1"}}},
}
FITTED = LAYERED | {
    "priors": {"beta": "lognormal(-1, 1)"},
    "data": {"path": "cases.csv", "time": "day"},
    "observe": {"cases": "poisson(infection)"},
}


def rates(run, scenario="base", table="trajectories"):
    """Each variant's beta at the first and the last time."""
    rows = getattr(run, table).query("scenario == @scenario")
    return [
        rows.query("variable == @name")["mean"].iloc[[0, -1]].tolist()
        for name in ("beta_a", "beta_b")
    ]


def write_cases():
    Path("cases.csv").write_text(
        "day,cases\n" + "".join(f"{day},{day + 4}\n" for day in range(1, 13))
    )


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, [[0.4, 0.3], [0.6, 0.5]]),
        ({"parameters.beta": "2 * beta"}, [[0.8, 0.6], [1.2, 1.0]]),
        ({"parameters": {"beta_b": "2 * beta"}}, [[0.4, 0.3], [1.2, 1.0]]),
        ({"parameters.beta_b": "0 * t", "parameters.beta": "t / 20"}, [[0, 1], [0, 0]]),
        ({"variants.b.beta": 0.7}, [[0.4, 0.3], [0.7, 0.6]]),
    ],
)
def test_changes_apply_in_order(change, expected):
    run = epi_cli.simulate(write(LAYERED | {"scenarios": {"changed": change}}), plots=False)
    np.testing.assert_allclose(rates(run, "changed"), expected)


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        (["parameters.beta=0.2"], [[0.2, 0.1], [0.3, 0.2]]),
        (["parameters.beta_a=0.2"], [[0.2, 0.1], [0.6, 0.5]]),
        (["parameters.beta=2 * beta"], [[0.8, 0.6], [1.2, 1.0]]),
    ],
)
def test_an_override_edits_the_config_unless_it_needs_the_old_value(overrides, expected):
    run = epi_cli.simulate(write(LAYERED), overrides, plots=False)
    np.testing.assert_allclose(rates(run), expected)


def test_a_scenario_builds_on_an_override():
    config = write(LAYERED | {"scenarios": {"changed": {"parameters.beta": "beta + 1"}}})
    run = epi_cli.simulate(config, ["parameters.beta=2 * beta"], plots=False)
    np.testing.assert_allclose(rates(run, "changed"), [[1.8, 1.6], [2.2, 2.0]])


def test_variants_that_build_on_an_estimate_share_it():
    write_cases()
    assert planned(FITTED).model.estimated_names == ("beta",)
    assert planned(FITTED, "variants.b.beta=0.6").model.estimated_names == ("beta_a", "beta_b")
    fixed = ["variants.b.beta=0.6", "priors.gamma=gamma(2, 10)", "fit.fixed=[beta]"]
    assert planned(FITTED, *fixed).model.estimated_names == ("gamma",)


@pytest.mark.parametrize("name", ["beta", "beta_b"])
def test_a_forecast_changes_the_estimate_of_each_variant(name):
    write_cases()
    config = FITTED | {
        "fit": {"method": "map"},
        "scenarios": {"cut": {f"parameters.{name}": "beta / 2"}},
    }
    run = epi_cli.predict(write(config), plots=False)
    beta = rates(run, "base", "forecast")[0][0] + 0.1
    mode = epi_cli.open_run(run.folder / "fit").summary.loc["beta", "median"]
    assert beta == pytest.approx(mode, rel=0.05)
    base = np.array([[beta - 0.1] * 2, [1.5 * beta - 0.1] * 2])
    np.testing.assert_allclose(rates(run, "base", "forecast"), base)
    np.testing.assert_allclose(rates(run, "cut", "forecast"), base / [[1 + (name == "beta")], [2]])


def test_a_count_times_a_parameter_adds_up_over_the_variants():
    variants = {"a": {"ifr": 0.01, "initial": 5}, "b": {"ifr": 0.03, "initial": 9}}
    derived = {"cases": "2 * infection", "deaths": "ifr * cases", "ratio": "deaths / infection"}
    config = LAYERED | {"variants": variants, "derived": derived}
    table = epi_cli.simulate(write(config), plots=False).trajectories.query("time > 0")
    found = table.pivot(index="time", columns="variable", values="mean")
    np.testing.assert_allclose(
        found["deaths"], 0.02 * found["infection_a"] + 0.06 * found["infection_b"]
    )
    np.testing.assert_allclose(found["ratio_b"], 0.06)


def test_leaky_protection_that_wanes_in_stages_leaks_in_each():
    model = inline(
        "S V I R",
        infection=("S", "I", "beta * S * I / N"),
        breakthrough=("V", "I", "beta * V * I / N"),
        waning=("V", "S", "V / 30"),
        removal=("I", "R", "gamma * I"),
    )
    staged = paths(SIR | {"model": model | {"stages": {"V": 4}}, "initial": {"I": 10, "V": 700}})
    np.testing.assert_allclose(staged["R"], paths(SIR)["R"], rtol=1e-6)


UNCLEAR = {
    "model": inline("S X D", back=("X", "S", "X / 10"), on=("X", "D", "X / 10"))
    | {"stages": {"X": 2}},
    "initial": {"X": 1},
    "time": {"end": 500},
}


def test_an_exit_that_may_be_an_infection_is_settled_by_the_infected():
    assert "`model.infected: [D]`" in refusal(UNCLEAR)
    assert paths(UNCLEAR, 1, "model.infected=[X]")["D"][0, -1] == pytest.approx(1 / 2)
    assert paths(UNCLEAR, 1, "model.infected=[D]")["D"][0, -1] == pytest.approx(1 - (2 / 3) ** 2)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (
            ["observe.cases=poisson(beta * S)"],
            "beta differs by variant, and this belongs to no variant",
        ),
        (["scenarios.x={parameters.bta: 0}"], "parameters.bta: nothing uses this parameter"),
        (["scenarios.x={fit.draws: 10}"], "which no path depends on"),
        (["changes=[{beta: 0.3}]", "variants=null"], "replaces beta, which is to be estimated"),
    ],
)
def test_what_would_reach_nothing_or_is_unclear_is_refused(overrides, message):
    write_cases()
    assert message in refusal(FITTED, *overrides)


def test_a_copy_cannot_be_given_twice():
    config = LAYERED | {"parameters": LAYERED["parameters"] | {"beta_b": 0}}
    assert "variants.b.beta gives this a value too" in refusal(config)


def susceptibles(config, *overrides):
    return paths(config, 1, *overrides)["S"][0]


def importing(rate):
    model = inline("S I R", infection=("S", "I", rate), removal=("I", "R", "gamma * I"))
    parameters = {"beta": 0.4, "gamma": 0.2, "imported": 3}
    return LAYERED | {"model": model, "parameters": parameters, "phases": {}}


@pytest.mark.parametrize("overrides", [[], ["variants.b.imported=7"], ["variants.b.introduced=5"]])
def test_multiplying_out_a_rate_changes_nothing(overrides):
    np.testing.assert_allclose(
        susceptibles(importing("beta * S * I / N + beta * S * imported / N"), *overrides),
        susceptibles(importing("beta * S * (I + imported) / N"), *overrides),
        rtol=1e-6,
    )


def test_variants_that_set_a_flows_size_each_have_all_of_it():
    config = importing("beta * S * (I + imported) / N") | {"initial": {"I": 10}, "variants": {}}
    variants = {"a": {"imported": 1, "initial": 0}, "b": {"imported": 2, "initial": 0}}
    np.testing.assert_allclose(
        susceptibles(config | {"variants": variants}), susceptibles(config), rtol=1e-6
    )


@pytest.mark.parametrize("value", ["3", "1 * imported_b"])
def test_giving_a_copy_the_value_that_it_has_changes_nothing(value):
    config = importing("beta * S * (I + imported) / N")
    np.testing.assert_allclose(
        susceptibles(config, f"parameters.imported_b={value}"), susceptibles(config), rtol=1e-6
    )


def test_a_change_to_a_flow_that_a_late_variant_has_no_share_of_is_refused():
    overrides = ["variants.b.introduced=5", "parameters.imported_b=9"]
    assert "nothing uses" in refusal(importing("beta * S * (I + imported) / N"), *overrides)


def test_a_copy_that_is_fixed_or_estimated_is_that_variants_value():
    write_cases()
    config = write(FITTED | {"fit": {"method": "map"}})
    fixed = epi_cli.fit(config, ["fit.fixed.beta_b=0.25"], plots=False)
    assert rates(fixed)[1] == pytest.approx([0.25, 0.15])
    apart = epi_cli.fit(config, ["priors.beta_b=lognormal(-1, 0.1)"], plots=False)
    assert rates(apart)[1][0] == pytest.approx(apart.summary.loc["beta_b", "median"])


def test_a_variant_with_a_formula_in_other_estimates_has_none_of_its_own():
    write_cases()
    overrides = ["variants.a.beta=0.4", "variants.b.beta=k * beta_a", "priors.k=lognormal(0, 1)"]
    assert planned(FITTED, *overrides).model.estimated_names == ("beta_a", "k")


def test_a_derived_value_may_compare_variants_or_subtract_their_sum():
    variants = {"a": {"p": 0.01, "initial": 5}, "b": {"p": 0.03, "initial": 9}}
    derived = {"beds": "p * I", "part": "beds_b / beds", "free": "500 - p * I"}
    table = epi_cli.simulate(
        write(LAYERED | {"variants": variants, "derived": derived}), plots=False
    )
    found = table.trajectories.pivot(index="time", columns="variable", values="mean")
    beds = 0.01 * found["I_a"] + 0.03 * found["I_b"]
    np.testing.assert_allclose(found["part"], 0.03 * found["I_b"] / beds)
    np.testing.assert_allclose(found["free_a"], 500 - beds)


def test_a_pulse_takes_the_share_of_its_phase():
    config = {
        "model": inline("S V", none=("S", "V", "0 * S")),
        "initial": {"S": 1000},
        "time": {"end": 20},
        "parameters": {"cover": 0.1},
        "introductions": [{"at": 5, "to": "V", "share": "cover", "every": 5}],
        "phases": {"slow": {}, "fast": {"start": 10, "parameters": {"cover": "5 * cover"}}},
    }
    assert susceptibles(config)[[4, 5, 10, 15]] == pytest.approx([1000, 900, 450, 225])


@pytest.mark.parametrize("force", ["min(I, 300)", "I^0.9", "(1 - exp(-I / 100)) * 100"])
def test_a_variant_that_is_absent_infects_nobody_whatever_else_reads_the_infected(force):
    model = inline(
        "S I R", infection=("S", "I", f"beta * S * {force} / N"), recovery=("I", "R", "0.2 * I")
    )
    config = SIR | {"model": model, "parameters": {"beta": "0.4 + 0.5 * I / N"}}
    variants = {"a": {"initial": 10}, "b": {"initial": 0, "beta": "1.5 * beta"}}
    found = paths(config | {"initial": {}, "variants": variants})
    assert not found["I_b"].any()
    np.testing.assert_allclose(found["I_a"], paths(config)["I"], rtol=1e-5)
