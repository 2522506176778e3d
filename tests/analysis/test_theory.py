import numpy as np
import pytest
from oracles import assert_follows
from support import CONFIGS, SIR, assert_mean, inline, paths, refusal, theory, write

import epi_cli
from epi_cli.analysis.theory.final_size import Outbreak, markov_law, normal_limit, reed_frost_law

SHAR = {"beta": 0.2, "eta": 0.4, "phi": 1.3, "gamma": 0.125}


def test_shar_has_its_r0_and_growth_rate():
    facts = theory(SIR | {"model": "shar", "initial": {"A": 1}, "parameters": SHAR})
    r0 = 0.2 * (0.4 + 1.3 * 0.6) / 0.125
    assert (facts["R0"], facts["growth_rate"]) == pytest.approx((r0, 0.125 * (r0 - 1)))


@pytest.mark.parametrize(
    ("name", "infected", "r0"),
    [
        ("birth_death", "X", 0.1 / 0.11),
        ("seir_tau_leap", "E I", 2.5),
        ("sird_binomial", "I", 0.25 * 0.25 / -np.expm1(-0.102 * 0.25)),
        ("sair_poisson", "A I", 2.1),
        ("shard", "H A", 0.1 * (0.4 / 0.135 + 0.6 * 1.3 / 0.125)),
        ("suihter", "U", 0.3 / 0.22),
        ("variants", "I_first I_second", 5),
    ],
)
def test_r0_of_library_models(name, infected, r0):
    facts = theory(CONFIGS / f"{name}.yaml")
    assert (facts["infected"], facts["R0"]) == (infected.split(), pytest.approx(r0))


INFECTION, REMOVAL = ("S", "I", "0.4 * S * I / N"), ("I", "R", "0.2 * I")


@pytest.mark.parametrize(
    ("model", "initial", "r0"),
    [
        (inline("S I R", a=INFECTION, b=REMOVAL), {"I": 10, "R": 500}, 2),
        (inline("S I R", a=("S", "I", "0.4 * S * I / (S + I + R)"), b=REMOVAL), {"I": 1}, 2),
        (inline("S I R V", a=INFECTION, b=REMOVAL, c=("S", "V", "0.01 * S")), {"V": 250}, 1.5),
        (
            inline(
                "S I R V",
                a=INFECTION,
                b=REMOVAL,
                c=("S", "V", "0.01 * S"),
                d=("V", "S", "0.03 * V"),
            ),
            {"I": 1},
            1.5,
        ),
        (
            inline("S I R", a=INFECTION, b=REMOVAL, c=(None, "S", "5"), d=("S", None, "0.01 * S")),
            {},
            1,
        ),
        (
            inline(
                "S I R",
                a=INFECTION,
                b=REMOVAL,
                c=(None, "S", "0.01 * (S + I + R)"),
                d=("S", None, "0.01 * S"),
            ),
            {"I": 1},
            2,
        ),
        (
            inline(
                "S I R W",
                a=("S", "I", "1e-4 * S * W"),
                b=REMOVAL,
                c=(None, "W", "3 * I"),
                d=("W", None, "W / 2"),
            ),
            {"I": 1},
            3,
        ),
        (
            inline(
                "S I R M Z",
                bite=("S", "I", "0.3 * S * Z / N"),
                b=REMOVAL,
                uptake=("M", "Z", "0.2 * M * I / N"),
                renewal=("Z", "M", "0.1 * Z"),
            ),
            {"I": 1, "M": 500},
            (0.3 * 0.5 / 0.1 * 0.2 * 0.5 / 0.2) ** 0.5,
        ),
    ],
    ids=["immune", "frequency", "vaccinated", "waning", "inflow", "births", "water", "vector"],
)
def test_r0_of_models_that_users_write(model, initial, r0):
    config = SIR | {"model": model, "initial": initial, "parameters": {}}
    assert theory(config)["R0"] == pytest.approx(r0)


@pytest.mark.parametrize(
    ("model", "alpha", "share"), [("sis", {}, 1), ("sirs", {"alpha": 0.05}, 0.2)]
)
def test_endemic_equilibria_and_their_stability(model, alpha, share):
    config = SIR | {"model": model, "parameters": SIR["parameters"] | alpha}
    free, endemic = theory(config)["equilibria"]
    assert (free["stability"], endemic["stability"]) == ("unstable", "stable")
    assert (endemic["state"]["S"], endemic["state"]["I"]) == pytest.approx((500, 500 * share))
    assert free["eigenvalues"]["real"][0] == pytest.approx(0.2)
    if alpha:
        values, vectors = (
            endemic[k]["real"] + 1j * endemic[k]["imaginary"]
            for k in ("eigenvalues", "eigenvectors")
        )
        jacobian = np.array([[-0.04, -0.2, 0.05], [0.04, 0, 0], [0, 0.2, -0.05]])
        np.testing.assert_allclose(jacobian @ vectors.T, values * vectors.T, atol=1e-9)
    assert [each["stability"] for each in theory(config, "parameters.beta=0.1")["equilibria"]] == [
        "stable"
    ]


def test_a_rare_endemic_infection_is_found():
    deaths = {f"death_{name}": (name, None, f"{name} / 25000") for name in "SIR"}
    model = inline(
        "S I R", a=("S", "I", "3 * S * I / N"), b=REMOVAL, c=(None, "S", "N / 25000"), **deaths
    )
    _, endemic = theory(SIR | {"model": model, "parameters": {}})["equilibria"]
    assert endemic["state"]["I"] == pytest.approx(1000 / 25000 * (1 / 0.20004 - 1 / 3))


def test_the_bifurcation_diagram_of_sis():
    run = epi_cli.simulate(CONFIGS / "sis.yaml")
    table = run.table("bifurcation.csv")
    endemic, free = (table[table["kind"] == kind] for kind in ("endemic", "disease-free"))
    np.testing.assert_allclose(endemic["value"], np.linspace(0, 3.5, 141)[41:])
    np.testing.assert_allclose(endemic["infected"], 100 * (1 - 1 / endemic["value"]))
    assert free["stability"].tolist() == ["stable"] * 40 + ["neutral"] + ["unstable"] * 100
    assert (run.folder / "figures/bifurcation.png").exists()


def test_the_linear_noise_approximation_is_exact_for_birth_and_death():
    last = epi_cli.simulate(CONFIGS / "birth_death.yaml").table("linear_noise.csv").iloc[-1]
    assert (last["mean"], last["sd"]) == pytest.approx((60.65307, 22.38677), abs=1e-5)


def test_the_linear_noise_approximation_matches_a_large_epidemic():
    config = SIR | {"population": 20_000, "initial": {"I": 500}, "time": {"end": 30, "step": 10}}
    config |= {
        "solver": {"method": "gillespie"},
        "simulate": {"replicates": 4000, "linear_noise": True},
    }
    run = epi_cli.simulate(write(config), plots=False)
    approximate = run.table("linear_noise.csv")["sd"]
    np.testing.assert_allclose(approximate, run.trajectories["sd"][:12], rtol=4.5 / 8000**0.5)


def test_the_final_size_of_the_ode():
    results = epi_cli.simulate(CONFIGS / "sir.yaml", plots=False).results["scenarios"]["base"]
    assert results["theory"]["final_size"] == pytest.approx(583.92, abs=0.005)
    assert results["final_size"]["mean"] == pytest.approx(583.92, abs=0.005)
    # The peak of SIR has a closed form.
    assert results["peak"]["mean"] == pytest.approx(
        1000 - 1000 / 1.5 * (1 + np.log(1.4985)), rel=1e-3
    )


def test_the_exact_final_size_law_has_the_reference_values():
    law, sizes = markov_law(Outbreak(999, 1, 1.5 / 1000)), np.arange(1001)
    assert law.sum() == pytest.approx(1)
    assert law @ sizes == pytest.approx(191.124, abs=5e-4)
    assert law[:200].sum() == pytest.approx(0.67400, abs=5e-6)
    assert np.average(sizes[200:], weights=law[200:]) == pytest.approx(579.209, abs=5e-4)


def test_simulate_reports_the_chance_of_dying_out_and_draws_its_figures(epi):
    result = epi("simulate", CONFIGS / "sir_gillespie.yaml")
    run = epi_cli.open_run(result.stdout.splitlines()[-1])
    assert all(label in result.stdout for label in ("Peak day", "Final size", "Died out early"))
    assert run.results["scenarios"]["base"]["chance_of_dying_out"] == pytest.approx(
        0.674, abs=0.021
    )
    law = run.table("final_size_law.csv").set_index("final_size")["probability"]
    assert_follows(run.table("outcomes.csv")["final_size"].to_numpy(), law.to_dict())
    figures = {path.stem for path in (run.folder / "figures").iterdir()}
    assert figures == {"trajectories", "paths", "final_size", "flow_diagram"}


@pytest.mark.parametrize(
    "solver", [{"method": "reed_frost"}, {"method": "sellke", "periods": {"I": 5}}]
)
@pytest.mark.slow
def test_reed_frost_and_fixed_periods_share_an_exact_law(solver):
    config = SIR | {"population": 30, "initial": {"I": 2}, "time": {"end": 200}, "solver": solver}
    law = reed_frost_law(Outbreak(28, 2, 2 / 30))
    assert law[2] == pytest.approx(np.exp(-2 / 30) ** (2 * 28))
    assert_follows(paths(config, 50_000)["R"][:, -1], dict(enumerate(law)))


@pytest.mark.parametrize(
    ("exact", "size", "variance"), [(markov_law, 5000, 1), (reed_frost_law, 1000, 0)]
)
def test_the_exact_laws_approach_their_normal_limits(exact, size, variance):
    outbreak = Outbreak(size - 20, 20, 2 / size)
    law, sizes = exact(outbreak)[size // 4 :], np.arange(size // 4, size + 1)
    mean = np.average(sizes, weights=law)
    sd = np.sqrt(np.average((sizes - mean) ** 2, weights=law))
    assert normal_limit(outbreak, variance) == (
        pytest.approx(mean, abs=3),
        pytest.approx(sd, rel=0.01),
    )


@pytest.mark.slow
def test_the_chance_of_a_minor_outbreak_matches_theory_and_simulation():
    assert theory(SIR | {"initial": {"I": 3}})["minor_outbreak"] == pytest.approx(0.5**3)
    config = SIR | {
        "model": "shar",
        "population": 1e6,
        "initial": {"H": 1, "A": 1},
        "parameters": SHAR,
    }
    config |= {"time": {"end": 100, "step": 100}, "solver": {"method": "tau_leap"}}
    assert_mean(paths(config, 10_000)["S"][:, -1] > 1e6 - 60, theory(config)["minor_outbreak"])


def test_check_prints_r0(epi):
    assert "R0 = 1.5\n" in epi("check", CONFIGS / "sir.yaml").stdout


def test_a_minor_outbreak_is_judged_in_the_initial_state():
    facts = theory(SIR | {"initial": {"I": 1, "R": 800}})
    assert (facts["R0"], facts["R_at_start"], facts["minor_outbreak"]) == pytest.approx((2, 0.4, 1))


def test_births_that_balance_deaths_keep_the_total():
    deaths = {f"death_{name}": (name, None, f"0.01 * {name}") for name in "SIR"}
    model = inline("S I R", a=INFECTION, b=REMOVAL, c=(None, "S", "0.01 * (S + I + R)"), **deaths)
    _, endemic = theory(SIR | {"model": model, "parameters": {}})["equilibria"]
    assert (endemic["stability"], endemic["state"]["S"]) == ("stable", pytest.approx(525))


@pytest.mark.parametrize(
    ("overrides", "chance"),
    [
        (["time.step=300"], 0.674),
        (["parameters.beta=0.1", "initial={}", "introductions=[{at: 5, to: I, count: 20}]"], 1),
    ],
)
def test_dying_out_does_not_depend_on_the_output_step_or_the_seeding(overrides, chance):
    results = epi_cli.simulate(CONFIGS / "sir_gillespie.yaml", overrides, plots=False).results
    assert results["scenarios"]["base"]["chance_of_dying_out"] == pytest.approx(chance, abs=0.021)


def test_an_introduction_that_is_cut_short_adds_only_those_who_moved():
    config = SIR | {"time": {"end": 200}, "introductions": [{"at": 100, "to": "I", "count": 900}]}
    results = epi_cli.simulate(write(config), plots=False).results["scenarios"]["base"]
    assert results["final_size"]["mean"] == pytest.approx(1000)


def test_the_phase_plane_has_the_drift_of_the_equations():
    run = epi_cli.simulate(CONFIGS / "sirs.yaml", ["simulate.phase_plane=[S, I]"])
    field = run.table("phase_plane.csv").query("scenario == 'above'")
    is_inside = field["x"] + field["y"] <= 100
    assert is_inside.sum() > 41
    s, i = field.loc[is_inside, "x"], field.loc[is_inside, "y"]
    np.testing.assert_allclose(field["dx"].dropna(), 0.1 * (100 - s - i) - 0.015 * s * i, atol=1e-9)
    np.testing.assert_allclose(field["dy"].dropna(), 0.015 * s * i - i, atol=1e-9)
    assert run.has("figures/phase_plane.png")


@pytest.mark.parametrize(
    ("name", "plane", "problem"),
    [
        ("sir", "[S, Q]", "two compartments"),
        ("sir", "[S, S]", "two compartments"),
        ("sis", "[S, I]", "not lie in a plane"),
        ("shard", "[S, H]", "not lie in a plane"),
    ],
)
def test_a_flow_that_has_no_such_plane_is_refused(name, plane, problem):
    assert problem in refusal(CONFIGS / f"{name}.yaml", f"simulate.phase_plane={plane}")
