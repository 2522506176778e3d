"""Models with dimensions against the same models written out, and against NumPy."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from scipy.integrate import solve_ivp
from stratified import (
    AGES,
    BY_AGE,
    BY_AGE_FILE,
    CONTACTS,
    PEOPLE,
    array_of,
    weekly_cases,
    write_by_stratum,
    write_matrix,
)
from support import SIR, assert_mean, inline, paths, posterior, theory

from epi_cli.compiler import native
from epi_cli.density.density import VALUE
from epi_cli.solvers.parts import array_steps
from epi_cli.spec.functions import FUNCTIONS

C = [[3.0, 1.0], [0.5, 2.0]]
T = [[0.3, 0.02], [0.05, 0.0]]
N = [[300, 500], [400, 200]]
STRATA = list(product(range(2), range(2)))
INPUTS = {
    "people": {"path": "people.csv", "by": {"age": "age", "region": "region"}},
    "contacts": {"path": "contacts.csv", "matrix": "age"},
    "travel": {"path": "travel.csv", "matrix": "region"},
}


def stratified():
    """Two ages in two regions, with ageing, travel, births, deaths and a reservoir by region."""
    labels = {"age": ["y", "o"], "region": ["n", "s"]}
    write_by_stratum("people.csv", N, **labels)
    write_matrix("contacts.csv", C, labels["age"])
    write_matrix("travel.csv", T, labels["region"])
    transitions = {
        "infection": {
            "from": "S",
            "to": "I",
            "rate": "beta * S * mix(contacts, I / N) + S * W / 1e4",
        },
        "recovery": {"from": "I", "to": "R", "per_person": "gamma"},
        "ageing": {"from": "S", "along": "age", "rate": "S / 50"},
        "trip": {"from": "I", "across": "travel", "rate": "I"},
        "birth": {"to": "S", "rate": '0.01 * sum(S + R, age) * (age == "y")'},
        "death": {"from": ["S", "R"], "per_person": 0.01},
        "shedding": {"to": "W", "rate": '0.1 * I["o"]'},
        "decay": {"from": "W", "rate": "W / 5"},
    }
    return {
        "dimensions": labels,
        "inputs": INPUTS,
        "model": {"compartments": list("SIRW"), "by": {"W": "region"}, "transitions": transitions},
        "population": "people",
        "time": {"end": 20},
        "initial": {"I": 'first * (region == "n")'},
        "introductions": [{"at": 4, "to": "I", "count": '3 * (age == "o") * (region == "s")'}],
        "parameters": {
            "beta": {
                "shape": "linear",
                "at": [0, 20],
                "by": "region",
                "values": [[0.2, 0.1], [0.15, 0.2]],
            },
            "gamma": {"by": "age", "values": {"o": 0.2, "y": 0.3}},
            "first": 5,
        },
        "seed": 1,
    }


def written_out():
    moves, initial = {}, {}
    for a, r in STRATA:
        force = " + ".join(f"{C[a][b]} * I{b}{r} / (S{b}{r} + I{b}{r} + R{b}{r})" for b in range(2))
        moves[f"infection{a}{r}"] = (
            f"S{a}{r}",
            f"I{a}{r}",
            f"S{a}{r} * (beta{r} * ({force}) + W{r} / 1e4)",
        )
        moves[f"recovery{a}{r}"] = f"I{a}{r}", f"R{a}{r}", f"gamma{a} * I{a}{r}"
        moves[f"trip{a}{r}"] = f"I{a}{r}", f"I{a}{1 - r}", f"{T[r][1 - r]} * I{a}{r}"
        moves |= {f"death{x}{a}{r}": (f"{x}{a}{r}", None, f"0.01 * {x}{a}{r}") for x in "SR"}
        initial |= {f"S{a}{r}": f"{N[a][r]} - first * {1 - r}", f"I{a}{r}": f"first * {1 - r}"}
    for r in range(2):
        moves[f"ageing{r}"] = f"S0{r}", f"S1{r}", f"S0{r} / 50"
        moves[f"birth{r}"] = None, f"S0{r}", f"0.01 * (S0{r} + S1{r} + R0{r} + R1{r})"
        moves[f"shedding{r}"] = None, f"W{r}", f"0.1 * I1{r}"
        moves[f"decay{r}"] = f"W{r}", None, f"W{r} / 5"
    # An introduction takes from the first compartment.
    names = ["S11", *(f"{x}{a}{r}" for x in "SIR" for a, r in STRATA if (x, a, r) != ("S", 1, 1))]
    return {
        "model": inline(" ".join([*names, "W0", "W1"]), **moves),
        "time": {"end": 20},
        "initial": initial,
        "introductions": [{"at": 4, "to": "I11", "count": 3}],
        "parameters": {
            "beta0": {"shape": "linear", "at": [0, 20], "values": [0.2, 0.1]},
            "beta1": {"shape": "linear", "at": [0, 20], "values": [0.15, 0.2]},
            "gamma0": 0.3,
            "gamma1": 0.2,
            "first": 5,
        },
        "seed": 1,
    }


def pairs(ours, theirs):
    for name, (a, r) in product(["S", "I", "R", "infection"], STRATA):
        yield ours[f"{name}[{'yo'[a]},{'ns'[r]}]"], theirs[f"{name}{a}{r}"]
    yield ours["W[s]"], theirs["W1"]
    yield ours["trip[o,n] to s"], theirs["trip10"]


@pytest.mark.parametrize("method", ["rk45", "rk4", "euler"])
@pytest.mark.slow
def test_paths_equal_those_of_the_model_written_out(method):
    both = (paths(config(), 1, f"solver.method={method}") for config in (stratified, written_out))
    for ours, theirs in pairs(*both):
        np.testing.assert_allclose(
            ours, theirs, rtol=1e-6 if method == "rk45" else 1e-11, atol=1e-12
        )


@pytest.mark.parametrize(
    "method", ["binomial", "poisson", "euler_maruyama", "gillespie", "tau_leap"]
)
@pytest.mark.slow
def test_random_paths_have_the_distribution_of_the_model_written_out(method):
    ours = paths(stratified(), 1500, f"solver.method={method}")
    theirs = paths(written_out(), 1500, f"solver.method={method}", "seed=2")
    for one, other in pairs(ours, theirs):
        assert_mean(one.sum(axis=1) - other.sum(axis=1), 0)
        assert_mean(one[:, -1] ** 2 - other[:, -1] ** 2, 0)


@pytest.mark.parametrize("kept", [0, array_steps.MAX_KEPT_VALUES])
def test_the_posterior_and_its_gradient_equal_those_of_the_model_written_out(kept, monkeypatch):
    monkeypatch.setattr(array_steps, "MAX_KEPT_VALUES", kept)
    counts = np.random.default_rng(1).poisson(20, (5, 3))
    days = np.arange(4, 21, 4)
    wide = pd.DataFrame(counts, columns=["cases0", "cases1", "ill"]).assign(day=days)
    wide.to_csv("wide.csv", index=False)
    long = pd.DataFrame(
        {"day": np.repeat(days, 2), "age": ["y", "o"] * 5, "cases": counts[:, :2].ravel()}
    )
    long.to_csv("long.csv", index=False)
    shared = {"first": "lognormal(1, 1)", "sd": "lognormal(-1, 1)"}
    walk, prior = "random_walk(lognormal(-2, 1), sd)", "lognormal(log(0.2 + sd), 1)"
    ours = stratified() | {
        "priors": {"beta": walk, "gamma": prior} | shared,
        "data": [{"path": "long.csv", "by": {"age": "age"}}, {"path": "wide.csv"}],
        "observe": {
            "cases": "negbin(sum(infection, region), 5)",
            "ill": "poisson(sum(I + cumsum(trip)))",
        },
    }
    everyone = " + ".join(f"I{a}{r} + cumsum(trip{a}{r})" for a, r in STRATA)
    theirs = written_out() | {
        "priors": {"beta0": walk, "beta1": walk, "gamma0": prior, "gamma1": prior} | shared,
        "data": {"path": "wide.csv"},
        "observe": {f"cases{a}": f"negbin(infection{a}0 + infection{a}1, 5)" for a in range(2)}
        | {"ill": f"poisson({everyone})"},
    }
    (plan, one), (_, other) = posterior(ours), posterior(theirs)
    assert plan.model.estimated_names[1:5] == ("beta[n,1]", "beta[s,0]", "beta[s,1]", "gamma[y]")
    points = one.centre + 0.2 * np.random.default_rng(2).normal(size=(4, len(one.centre)))
    for found, expected in zip(
        *(own.density.evaluate(points) for own in (one, other)), strict=True
    ):
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_r0_equals_that_of_the_model_written_out():
    ours = theory(stratified(), "model.infected=[I, W]")
    theirs = theory(written_out(), "model.infected=[I00, I01, I10, I11, W0, W1]")
    for fact in "R0", "growth_rate":
        assert ours[fact] == pytest.approx(theirs[fact], rel=1e-5)


def two_dimensions(ages, regions, density=1.0):
    rng = np.random.default_rng(ages)
    labels = {"age": [f"a{i}" for i in range(ages)], "region": [f"r{i}" for i in range(regions)]}
    people = rng.integers(500, 900, (ages, regions))
    contacts = rng.uniform(0, 2 / ages, (ages, ages))
    links = rng.random((regions, regions)) < density
    travel = 0.7 * np.eye(regions) + links * rng.uniform(0, 0.6 / regions / density, links.shape)
    write_by_stratum("people.csv", people, **labels)
    write_matrix("contacts.csv", contacts, labels["age"])
    write_matrix("travel.csv", travel, labels["region"])
    force = "mix(travel, mix(contacts * school^(age == 'a0'), I / N))"
    config = BY_AGE | {
        "dimensions": labels,
        "inputs": INPUTS,
        "model": inline(
            "S I R", infection=("S", "I", f"beta * S * {force}"), recovery=("I", "R", "I / 4")
        ),
        "time": {"end": 12, "step": 3},
        "initial": {"I": "20 * (region == 'r0')"},
        "parameters": {"beta": {"by": "region", "values": 0.6}, "school": 1.5},
    }
    contacts[0] *= 1.5
    return config, people, contacts, travel


SIZES = [(1, 1, 1), (9, 5, 1), (3, 17, 1), (13, 1, 1), (2, 40, 0.05)]


@pytest.mark.parametrize(("ages", "regions", "density"), [*SIZES, (13, 41, 1)])
def test_mixing_along_two_dimensions_matches_numpy(ages, regions, density):
    config, people, contacts, travel = two_dimensions(ages, regions, density)

    def drift(_, state):
        susceptible, ill = state.reshape(2, ages, regions)
        infections = 0.6 * susceptible * (contacts @ (ill / people) @ travel.T)
        return np.ravel([-infections, infections - ill / 4])

    first = np.tile(20.0 * (np.arange(regions) == 0), (ages, 1))
    exact = solve_ivp(drift, (0, 12), np.ravel([people - first, first]), rtol=1e-10, atol=1e-10).y[
        :, -1
    ]
    for method in "rk45", "rk4":
        found = array_of(paths(config, 1, f"solver.method={method}", "solver.dt=0.1"), "I")[0, -1]
        np.testing.assert_allclose(found, exact[people.size :], rtol=1e-4, atol=1e-6)
    generation = np.kron(contacts, travel) * 0.6 * 4 * people.ravel()[:, None] / people.ravel()
    radius = np.abs(np.linalg.eigvals(generation)).max()
    facts = theory(config)
    assert (facts["R0"], facts["growth_rate"]) == pytest.approx(
        (radius, (radius - 1) / 4), rel=1e-6
    )


def assert_gradient(target, position):
    value, gradient = target.density.evaluate(position)
    assert np.isfinite(value)
    steps = 1e-6 * np.eye(len(position))
    above, below = (target.density.evaluate(position + sign * steps, VALUE)[0] for sign in (1, -1))
    np.testing.assert_allclose(gradient[0], (above - below) / 2e-6, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("ages", "regions", "density"), SIZES)
def test_the_gradient_matches_finite_differences(ages, regions, density):
    config = two_dimensions(ages, regions, density)[0] | {
        "priors": {"beta": "lognormal(-0.5, 0.3)", "school": "lognormal(0.2, 0.3)"},
        "data": {"simulate": True},
        "observe": {"cases": "poisson(infection + 0.1)"},
    }
    _, target = posterior(config)
    assert_gradient(target, target.centre + 0.05)


def test_another_size_compiles_nothing():
    def fit(*sizes):
        config = two_dimensions(*sizes)[0] | {
            "priors": {
                "beta": "lognormal(log(mean * (1 + (region == 'r0'))), 1)",
                "mean": "gamma(2, 4)",
            },
            "data": {"simulate": True},
            "observe": {"cases": "poisson(infection + 0.1)"},
        }
        posterior(config)
        paths(config | {"priors": {}}, 1, "solver.method=gillespie")
        return native._callback.cache_info().currsize

    assert fit(2, 3) == fit(7, 19)


@pytest.mark.slow
def test_every_function_has_its_value_and_slope_in_each_stratum():
    rate = (
        "exp(-a * x) / (1 + x)^a + log(1 + x) * sqrt(a + x) + sin(x * a)^2 + cos(x - t)^2 * tanh(a * x)"
        " + logistic(a - x) + abs(x - a) * min(x, a) + max(x * x, a) + floor(x / 9) + mod(x, a + 9)"
        " + ifelse(x > a, sqrt(x - a), x * a) + (x < 9) + (x <= 9) + (x >= 9) + (x == 9) + (x != 9)"
    )
    assert all(f"{name}(" in rate for name in FUNCTIONS)
    config = {
        "dimensions": {"age": AGES},
        "model": inline("x y", flow=(None, "y", rate), decay=("x", None, "a * x / 50")),
        "time": {"end": 2},
        "initial": {"x": "start"},
        "parameters": {"start": {"by": "age", "values": [0.4, 1.1, 2.5]}, "a": 1.3},
        "solver": {"method": "rk4"},
    }
    found = array_of(paths(config), "y")
    for stratum, start in enumerate([0.4, 1.1, 2.5]):
        alone = paths(config, 1, "dimensions=null", f"parameters.start={start}")["y"]
        np.testing.assert_allclose(found[..., stratum], alone, rtol=1e-12)
    fitted = {"priors": {"a": "lognormal(0.3, 1)"}, "data": {"simulate": True}, "seed": 1}
    _, target = posterior(config | fitted | {"observe": {"seen": "normal(y, 1)"}})
    assert_gradient(target, target.centre)


@pytest.mark.parametrize("method", ["rk45", "rk4", "binomial", "poisson", "euler_maruyama"])
def test_one_stratum_equals_no_dimension(method):
    one = SIR | {"dimensions": {"place": ["here"]}, "population": "size"}
    one["parameters"] = SIR["parameters"] | {"size": {"by": "place", "values": 1000}}
    ours, plain = (paths(config, 5, f"solver.method={method}") for config in (one, SIR))
    for name in "S", "I", "infection":
        np.testing.assert_allclose(ours[f"{name}[here]"], plain[name], rtol=1e-6)


def test_the_order_of_labels_and_of_rows_changes_nothing():
    def log_density(ages, shuffle):
        order = shuffle(np.arange(3))
        write_by_stratum("people.csv", np.array(PEOPLE)[order], age=np.array(AGES)[order])
        table = pd.DataFrame(CONTACTS, AGES, AGES)
        table.iloc[order, order[::-1]].to_csv("contacts.csv")
        cases = weekly_cases()
        cases.iloc[shuffle(np.arange(len(cases)))].to_csv("cases.csv", index=False)
        plan, target = posterior(
            BY_AGE_FILE | {"dimensions": {"age": ages}}, "parameters.found.values=null"
        )
        values = {"beta": 0.06, "found[0-19]": 0.2, "found[20-64]": 0.3, "found[65+]": 0.5}
        position = target.transform.unconstrain(
            np.array([values[n] for n in plan.model.estimated_names])
        )
        value, gradient = target.density.evaluate(position)
        return {"": value[0]} | dict(zip(plan.model.estimated_names, gradient[0], strict=True))

    expected, shuffle = log_density(AGES, np.sort), np.random.default_rng(3).permutation
    assert log_density(AGES, shuffle) == expected
    assert log_density({"path": "people.csv", "column": "age"}, shuffle) == expected
    assert log_density(AGES[::-1], shuffle) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("forcing", ["1", "(1 + 0.9 * sin(t))"])
def test_exact_events_in_many_patches_have_the_mean_of_the_linear_equations(forcing):
    """With 400 patches on a ring, an event changes only its neighbours' rates."""
    size = 400
    labels = [f"p{i}" for i in range(size)]
    ring = np.roll(np.eye(size), 1, axis=1)
    write_matrix("ring.csv", ring, labels)
    transitions = {
        "birth": {"to": "X", "rate": f"0.3 * {forcing} * mix(ring, X)"},
        "death": {"from": "X", "per_person": 0.2},
        "move": {"from": "X", "across": "ring", "per_person": 0.1},
    }
    config = {
        "dimensions": {"patch": labels},
        "inputs": {"ring": {"path": "ring.csv", "matrix": "patch"}},
        "model": {"compartments": ["X"], "transitions": transitions},
        "time": {"end": 4, "step": 4},
        "initial": {"X": '30 * (patch == "p5")'},
        "solver": {"method": "gillespie"},
        "seed": 1,
    }
    integral = 4 if forcing == "1" else 4 + 0.9 * (1 - np.cos(4))
    expected = (
        30 * linalg.expm(0.3 * integral * ring + 4 * (0.1 * ring.T - 0.3 * np.eye(size)))[:, 5]
    )
    found = array_of(paths(config, 2000), "X")[:, -1]
    for patch in range(2, 8):
        assert_mean(found[:, patch], expected[patch])


def test_the_filter_gives_the_product_of_its_independent_strata():
    """Deaths seen with Poisson noise, whose likelihood is a sum over the binomial counts."""
    pd.DataFrame({"day": 2, "age": AGES, "seen": [3, 5, 9]}).to_csv("seen.csv", index=False)
    config = {
        "dimensions": {"age": AGES},
        "model": inline("X", death=("X", None, "rate * X")),
        "time": {"end": 2},
        "initial": {"X": "start"},
        "parameters": {"start": {"by": "age", "values": [10, 20, 30]}},
        "priors": {"rate": "lognormal(-2, 1)"},
        "data": {"path": "seen.csv", "by": {"age": "age"}, "interval": 2},
        "observe": {"seen": "poisson(death + 0.5)"},
        "fit": {"likelihood": "particle", "particles": 200},
    }
    exact = 1.0
    for start, seen in (10, 3), (20, 5), (30, 9):
        deaths = np.arange(start + 1)
        exact *= stats.binom.pmf(deaths, start, 1 - np.exp(-0.3)) @ stats.poisson.pmf(
            seen, deaths + 0.5
        )
    for method in "binomial", "gillespie":
        _, target = posterior(config, f"solver.method={method}")
        assert_mean(
            np.exp(target.pointwise(np.full((300, 1), np.log(0.15))).sum(axis=(1, 2))), exact
        )
