"""Who counts as infected, whichever way the rates are written."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SIR, case, inline, paths, refusal, theory, warnings_of, write

import epi_cli
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.parser import parse
from epi_cli.spec.unparse import unparse


def results(config, *overrides):
    run = epi_cli.simulate(
        config if not isinstance(config, dict) else write(config), overrides, plots=False
    )
    return run.results["scenarios"]["base"] | {"warnings": " ".join(run.results["warnings"])}


def test_the_dead_in_a_denominator_are_not_infected():
    found = results(case("living-denominator"))
    assert (found["theory"]["infected"], found["theory"]["R0"]) == (["I"], pytest.approx(2))
    assert (round(found["peak"]["mean"]), found["peak_day"]["mean"]) == (19_054, 92)
    assert [each["kind"] for each in found["theory"]["equilibria"]] == ["disease-free"]


LIVING = [
    "(S + I + R)",
    "(N - D)",
    "(S + (I + R))",
    "(R + I + S)",
    "(N * (1 - D / N))",
    "living",
    "(S + ever)",
]
PRODUCTS = [
    "beta * {S} * {I} / {L}",
    "{I} / {L} * {S} * beta",
    "beta * {S} * ({I} * {L}^-1)",
    "{S} / ({L} / beta) * {I}",
]


def sird(product, living, susceptible="S", infectious="I", **changes):
    rate = product.format(S=susceptible, I=infectious, L=living)
    model = inline(
        "S I R D", a=("S", "I", rate), b=("I", "R", "0.15 * I"), c=("I", "D", "0.05 * I")
    )
    named = {"living": "N - D", "ever": "I + R"}
    parameters = {"beta": 0.5} | {name: text for name, text in named.items() if name in living}
    return SIR | {"model": model, "parameters": parameters, "time": {"end": 150}} | changes


def numbers_in(found):
    facts = found["theory"]
    outcomes = [found[name]["mean"] for name in ("peak", "peak_day", "final_size")]
    return [
        *outcomes,
        *(facts[name] for name in ("R0", "growth_rate", "minor_outbreak", "final_size")),
    ]


@settings(max_examples=12)
@given(
    st.sampled_from(PRODUCTS),
    st.sampled_from(LIVING),
    st.sampled_from(["S", "(N - I - R - D)"]),
    st.sampled_from(["I", "(N - S - R - D)"]),
)
@pytest.mark.slow
def test_rewriting_a_rate_in_an_equal_form_changes_no_result(
    product, living, susceptible, infectious
):
    plain = results(sird(PRODUCTS[0], LIVING[0]))
    rewritten = results(sird(product, living, susceptible, infectious))
    assert rewritten["theory"]["infected"] == ["I"]
    np.testing.assert_allclose(numbers_in(rewritten), numbers_in(plain), rtol=1e-6)


@settings(max_examples=8)
@given(
    st.sampled_from(PRODUCTS), st.sampled_from(LIVING), st.sampled_from(["S", "(N - I - R - D)"])
)
def test_rewriting_a_rate_changes_no_variants_path(product, living, susceptible):
    changes = {"variants": {"x": {"initial": 10}, "y": {"beta": 0.3, "initial": 10}}, "initial": {}}
    changes["variants"]["x"]["beta"] = 0.5
    plain = paths(sird(PRODUCTS[0], LIVING[0], **changes))
    rewritten = paths(sird(product, living, susceptible, **changes))
    assert len(plain) == 1 + 2 * 6  # S, and each variant's three compartments and transitions.
    for name, values in plain.items():
        np.testing.assert_allclose(rewritten[name], values, rtol=1e-6, atol=1e-6)


def test_brackets_within_a_population_leave_it_a_population():
    assert results(case("variant-brackets"))["final_state"]["R_b"] == pytest.approx(134, abs=0.5)


EXPRESSIONS = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5", "1e-3"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from([*"+-*/^<", "=="]), inner),
        st.builds("(-{})".format, inner),
        st.builds("min({}, {})".format, inner, inner),
    ),
    max_leaves=8,
)


@given(EXPRESSIONS)
def test_a_tree_written_back_as_text_has_the_same_value(text):
    tree, variables = parse(text), {"a": 1.3, "b": 2.0}
    np.testing.assert_array_equal(
        evaluate(parse(unparse(tree)), variables), evaluate(tree, variables)
    )


def test_people_traced_count_as_cases_only_if_they_were_infected():
    found = results(case("quarantine-final-size"))
    assert (round(found["final_size"]["mean"]), found["warnings"]) == (58_158, "")
    assert found["theory"]["final_size"] == pytest.approx(58_158, abs=1.5)
    assert found["theory"]["R0"] == pytest.approx(10 * 0.06 * 0.7 * 5)


def test_a_vector_is_counted_apart_from_the_people(epi):
    config = case("vector-final-size")
    found = results(config)
    assert [round(found[name]["mean"]) for name in ("final_size", "peak", "peak_day")] == [
        9699,
        1370,
        88,
    ]
    assert found["theory"]["final_sizes"] == pytest.approx({"Sh": 9699.5, "Sv": 35_037}, abs=0.5)
    assert "Final size, population of Sv" in epi("simulate", config, "--no-plots").stdout


def two_groups(within):
    model = inline(
        "S1 I1 R1 S2 I2 R2",
        a=("S1", "I1", f"S1 * ({within} * I1 + 0.4 * I2) / 500"),
        b=("S2", "I2", f"S2 * ({within} * I2 + 0.4 * I1) / 500"),
        c=("I1", "R1", "0.2 * I1"),
        d=("I2", "R2", "0.2 * I2"),
    )
    return SIR | {"model": model, "parameters": {}, "initial": {"I1": 10, "S2": 500}}


@pytest.mark.parametrize("within", [0.2, 0])
def test_two_groups_of_people_are_added_up_with_a_doubt_if_one_could_be_a_vector(within):
    found = results(two_groups(within))
    parts = [found[f"final_size[{name}]"]["mean"] for name in ("S1", "S2")]
    assert found["final_size"]["mean"] == pytest.approx(sum(parts))
    assert ("model.infected" in found["warnings"]) == (within == 0)
    first = results(two_groups(within), "model.infected=[I1]")
    assert (first["final_size"]["mean"], first["warnings"]) == (pytest.approx(parts[0]), "")
    assert first["theory"]["R0"] == pytest.approx((within + 0.4) / 0.2)


def test_a_doubtful_exposure_is_pointed_out_and_model_infected_settles_it():
    model = inline(
        "S I R X Y",
        a=("S", "I", "0.4 * S * I / N"),
        b=("I", "R", "0.2 * I"),
        c=("S", "X", "0.1 * S * I / N"),
        d=("X", "Y", "X"),
    )
    config = SIR | {"model": model, "parameters": {}, "time": {"end": 400}}
    assert "unclear whether c infects" in warnings_of(config)
    found = results(config, "model.infected=[I, X]")
    assert (found["warnings"], found["theory"]["R0"]) == ("", pytest.approx(2))
    assert found["final_size"]["mean"] == pytest.approx(1000 - found["final_state"]["S"])
    assert "model.infected" in refusal(config, "model.infected=[Z]")


def test_counting_only_the_infectious_leaves_r0_as_it_is():
    config = SIR | {"model": "seir", "parameters": SIR["parameters"] | {"sigma": 0.3}}
    found = results(config, "model.infected=[I]")
    assert (found["theory"]["infected"], found["theory"]["R0"]) == (["I"], pytest.approx(2))
    assert found["peak"]["mean"] == pytest.approx(paths(config)["I"].max())


@pytest.mark.parametrize(
    ("transitions", "infected", "r0"),
    [
        # Imports, over a denominator that shrinks with the dead.
        ({"a": ("S", "I", "0.4 * S * (I + 1e-3 * N) / (N - D)")}, "I", 2),
        # Fear of the dead.
        ({"a": ("S", "I", "0.4 * S * I / N * exp(-D / 10)")}, "I", 2),
        # Tracing, which grows with those already isolated, and waning.
        (
            {"e": ("I", "Q", "0.3 * I * Q / N"), "f": ("Q", "R", "Q"), "g": ("R", "S", "0.01 * R")},
            "I",
            2,
        ),
        # Cases that infect nobody, and last as long as the others.
        ({"e": ("S", "Q", "0.2 * S * I / N"), "f": ("Q", "R", "0.2 * Q")}, "I Q", 2),
    ],
)
def test_only_those_who_carry_the_infection_are_infected(transitions, infected, r0):
    usual = {
        "a": ("S", "I", "0.4 * S * I / N"),
        "b": ("I", "R", "0.1 * I"),
        "c": ("I", "D", "0.1 * I"),
    }
    facts = theory(SIR | {"model": inline("S I R D Q", **usual | transitions), "parameters": {}})
    assert (facts["infected"], facts["R0"]) == (infected.split(), pytest.approx(r0))


def test_r0_is_named_for_the_start_and_for_when_vaccination_has_settled(epi):
    result = epi("simulate", case("vaccine-r0"), "--no-plots", "--out=run")
    table = " ".join(result.stdout.split())
    assert "R0 at the start 3 R0 once vaccination has settled 0.6" in table
    assert (
        "R0 once vaccination has settled"
        in (epi_cli.open_run("run").folder / "report.html").read_text()
    )


@pytest.mark.parametrize("file", ["epi.yaml", "births.yaml"])
def test_a_wave_that_grows_from_a_fraction_of_a_person_draws_a_warning(file):
    assert "would have died out" in results(case("ode-rebound", file))["warnings"]


def test_a_wave_that_is_seeded_again_draws_none():
    seeded = results(case("ode-rebound"), "introductions=[{at: 200, to: I, count: 5}]")
    assert seeded["warnings"] == ""


def test_a_running_total_with_independent_noise_draws_a_warning_whose_remedy_works(epi):
    config = case("cumulative-forecast-falls")
    assert "diff(...)" in epi("fit", config, "--no-plots", "--out=fit").stderr
    assert "diff(...)" in epi("predict", "fit", "--no-plots").stderr
    mended = "data.series.total=diff(total)", "observe.total=negbin(ifr * removal, size)"
    assert warnings_of(config, *mended) == ""


@pytest.mark.slow
def test_a_rate_that_jumps_with_the_state_stops_no_command(epi):
    config = case("threshold-intervention")
    assert "leaves out the ODE's final size" in warnings_of(config)
    assert "solver.method: rk4" in epi("simulate", config).stderr
    found = results(config, "solver={method: rk4, dt: 0.02}")
    assert found["peak"]["mean"] == pytest.approx(5000, rel=0.005)
    assert found["final_size"]["mean"] == pytest.approx(567_417, rel=1e-3)
    assert (
        "too many steps"
        in epi(
            "simulate", config, "--set=solver.method=rk4", "--set=simulate.linear_noise=true"
        ).stderr
    )


def test_years_of_term_times_are_followed_day_by_day():
    infected = paths(case("slow-calendar"), 1, "time={end: 5110}")["I"][0]
    np.testing.assert_allclose(np.diff(np.log(infected))[[0, 6, 7]], [0, 0, 0.1], atol=0.002)


REMOVAL = ("I", "R", "0.2 * I")


def plain(compartments, **transitions):
    return SIR | {"model": inline(compartments, **transitions), "parameters": {}}


@pytest.mark.parametrize("inflows", [["3 * I", "0.2 * W"], ["3 * I + 0.2 * W"]])
def test_growth_in_a_reservoir_makes_no_cases(inflows):
    more = {f"in{k}": (None, "W", rate) for k, rate in enumerate(inflows)}
    facts = theory(
        plain("S I R W", a=("S", "I", "1e-4 * S * W"), b=REMOVAL, c=("W", None, "0.7 * W"), **more)
    )
    assert (facts["infected"], facts["R0"]) == (["I"], pytest.approx(3))


def test_people_vaccinated_in_response_to_cases_are_no_cases():
    config = plain(
        "S I R V",
        a=("S", "I", "0.6 * S * I / N"),
        b=REMOVAL,
        c=("S", "V", "0.5 * S * I / N"),
        d=("V", "R", "V / 14"),
    )
    assert theory(config)["infected"] == ["I"]
    assert "unclear whether c infects" in warnings_of(config)


@pytest.mark.parametrize(
    ("transitions", "r0"),
    [
        ({"a": ("S", "L", "0.4 * S * I / N"), "c": ("L", "I", "L * (0.1 + I / N)")}, 2),
        (
            {
                "a": ("S", "I", "0.1 * S * I / N"),
                "b": ("I", "L", "0.2 * I"),
                "c": ("L", "I", "0.03 * L"),
                "d": ("L", "I", "0.05 * L * I / N"),
                "e": ("L", "R", "0.01 * L"),
            },
            0.5 / (1 - 0.75),
        ),
    ],
)
def test_the_latent_and_the_relapsing_are_infected_even_if_they_can_be_reinfected(transitions, r0):
    facts = theory(plain("S L I R", **{"b": REMOVAL} | transitions))
    assert (facts["infected"], facts["R0"]) == (["L", "I"], pytest.approx(r0))


@pytest.mark.parametrize(
    ("rate", "r0"),
    [
        ("ifelse(I > 0, 0.4 * S * I / N, 0)", 2),
        ("0.4 * S * abs(I) / N", 2),
        ("0.4 * S * I / N * (I >= 1)", 2),
        ("0.4 * S * I^0.5 / N", np.inf),
        ("0.4 * S * I^2 / N", 0),
    ],
)
def test_r0_is_that_of_the_first_cases_whatever_the_rate_does_at_zero(rate, r0):
    found = theory(plain("S I R", a=("S", "I", rate), b=REMOVAL), "time.end=1")["R0"]
    assert found == pytest.approx(r0, rel=0.002)


def test_people_infected_by_animals_are_counted():
    config = plain(
        "S I R Sa Ia",
        a=("S", "I", "0.002 * S * Ia / 500"),
        b=REMOVAL,
        c=("Sa", "Ia", "0.4 * Sa * Ia / 500"),
        d=("Ia", None, "0.2 * Ia"),
    )
    found = results(config | {"initial": {"Sa": 490, "Ia": 10}})
    assert found["final_size[S]"]["mean"] == pytest.approx(500 - found["final_state"]["S"])
    assert "different species" in found["warnings"]


def test_a_behaviour_that_spreads_raises_a_doubt():
    config = plain(
        "S I R V", a=("S", "I", "0.4 * S * I / N"), b=REMOVAL, c=("S", "V", "0.05 * S * V / N")
    )
    assert "More than one thing may spread" in warnings_of(config)
    assert theory(config, "model.infected=[I]")["R0"] == pytest.approx(2)


TWINS = {"x": {"beta": 0.5, "initial": 5}, "y": {"beta": 0.5, "initial": 5}}


@pytest.mark.parametrize(
    ("model", "initial"),
    [
        (
            inline(
                "S I R S2 I2 R2",
                a=("S", "I", "beta * S * (I / (S + I + R) + I2 / (S2 + I2 + R2))"),
                b=REMOVAL,
                c=("S2", "I2", "beta * S2 * I / (S + I + R)"),
                d=("I2", "R2", "0.2 * I2"),
            ),
            {"S2": 500},
        ),
        (
            inline(
                "S V I R",
                v=("S", "V", "0.5 * S * I / N"),
                a=("S", "I", "beta * S * I / N"),
                c=("V", "I", "0.3 * beta * V * I / N"),
                b=REMOVAL,
            ),
            {},
        ),
        (
            inline("S I R", a=("S", "I", "beta * S * I / N / (1 + (N - S - I) / 100)"), b=REMOVAL),
            {},
        ),
        (inline("S I R", a=("S", "I", "beta * S * I / N / (1 + R / 100)"), b=REMOVAL), {}),
        (inline("S I R", a=("S", "I", "S * (1 - exp(-beta * I / N))"), b=REMOVAL), {}),
        (inline("S I R", a=("S", "I", "beta * S * (I + 3) / N"), b=REMOVAL), {}),
        (
            inline("S I R", a=("S", "I", "beta * S * I^0.9 / N"), b=("I", "R", "min(20, 0.2 * I)")),
            {},
        ),
        (inline("S I R", a=("S", "I", "beta * S * I / N"), b=("I", "R", "(0.1 + I / N) * I")), {}),
    ],
    ids=[
        "two groups",
        "reactive vaccine",
        "shared response",
        "response to a total",
        "saturating force",
        "imported cases",
        "shared capacity",
        "crowding",
    ],
)
def test_two_identical_variants_add_up_to_the_plain_model(model, initial):
    config = SIR | {"model": model, "parameters": {}, "initial": initial, "variants": TWINS}
    single = paths(
        config | {"variants": {}, "parameters": {"beta": 0.5}, "initial": initial | {"I": 10}}
    )
    np.testing.assert_allclose(paths(config)["S"], single["S"], rtol=1e-6)
