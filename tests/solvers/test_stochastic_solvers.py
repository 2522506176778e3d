"""What every stochastic solver must do, and each one's own law."""

import numpy as np
import pytest
from oracles import assert_follows, assert_same_law, master_equation
from scipy import stats
from support import CONFIGS, SIR, assert_mean, inline, job, paths, refusal, write

import epi_cli
from epi_cli.errors import ComputationError
from epi_cli.model.build import LIBRARY, build_model
from epi_cli.paths.simulate import Simulator
from epi_cli.solvers.system import System
from epi_cli.spec.schema.solver import SolverSpec

OPEN = ["gillespie", "tau_leap", "binomial", "poisson"]
GENERAL = [*OPEN, "sellke", "network"]
ALL = [*GENERAL, "reed_frost", "euler_maruyama"]


def using(method, **options):
    return {"solver": {"method": method, "graph": "lattice", **options}, "seed": 1}


def assert_passes_the_sbml_test(values, mean, sd):
    """Their limits of 3 and 5 allow the odd miss, so across many times these are a little wider."""
    count = len(values)
    assert np.abs(np.sqrt(count) * (values.mean(axis=0) - mean) / sd).max() < 4
    assert np.abs(np.sqrt(count / 2) * (values.var(axis=0, ddof=1) / sd**2 - 1)).max() < 6


def test_gillespie_has_the_mean_and_variance_of_birth_and_death():
    t = np.arange(1, 51)
    mean = 100 * np.exp(-0.01 * t)
    sd = np.sqrt(mean * 21 * (1 - np.exp(-0.01 * t)))
    assert (mean[-1], sd[-1]) == pytest.approx((60.65307, 22.38677), abs=1e-5)
    assert_passes_the_sbml_test(paths(CONFIGS / "birth_death.yaml", 20_000)["X"][:, 1:], mean, sd)


def test_gillespie_has_the_mean_and_variance_of_inflow_and_death():
    mean = 10 * (1 - np.exp(-0.1 * np.arange(1, 51)))
    assert (mean[-1], mean[-1] ** 0.5) == pytest.approx((9.93262, 3.15161), abs=1e-5)
    model = inline("X", inflow=(None, "X", "1"), death=("X", None, "0.1 * X"))
    found = paths({"model": model, "time": {"end": 50}} | using("gillespie"), 20_000)["X"]
    assert_passes_the_sbml_test(found[:, 1:], mean, np.sqrt(mean))


@pytest.mark.parametrize(("birth", "death"), [(0.3, 0.4), (0.4, 0.3)])
def test_birth_and_death_dies_out_as_often_as_it_should(birth, death):
    settings = [f"parameters={{lambda: {birth}, mu: {death}}}", "initial.X=3", "time.end=12"]
    decay = np.exp((death - birth) * 12)
    exact = ((death - death * decay) / (birth - death * decay)) ** 3
    assert_mean(paths(CONFIGS / "birth_death.yaml", 20_000, *settings)["X"][:, -1] == 0, exact)


@pytest.mark.parametrize("method", ["gillespie", "tau_leap", "sellke", "network"])
def test_exact_solvers_match_the_master_equation_under_a_time_varying_rate(method):
    def jumps(t, state):
        s, i = state
        beta = np.interp(t, [0, 1.3, 4], [3, 0.2, 2]) * (1 + 0.9 * np.sin(5 * t))
        moves = [(beta * s * i / 6, (s - 1, i + 1)), (0.5 * i, (s, i - 1)), (6 - s - i, (s + 1, i))]
        return [(rate, after) for rate, after in moves if rate > 0]

    write("from,to\n" + "".join(f"{a},{b}\n" for a in range(6) for b in range(a)), "edges.csv")
    scale = 1 / 6 if method == "network" else 1
    level = {"shape": "linear", "at": [0, 1.3, 4], "values": [3, 0.2, 2]}
    config = {
        "model": "sirs",
        "population": 6,
        "time": {"end": 3, "step": 3},
        "initial": {"I": 2},
        "parameters": {"level": level, "beta": f"{scale} * level * (1 + 0.9 * sin(5 * t))"}
        | {"gamma": 0.5, "alpha": 1},
    }
    found = paths(config | using(method, graph={"path": "edges.csv"}), 100_000)
    assert_follows(
        np.column_stack([found["S"][:, -1], found["I"][:, -1]]), master_equation((4, 2), jumps, 3)
    )


@pytest.mark.parametrize("method", ["gillespie", "tau_leap"])
@pytest.mark.parametrize(
    "rate",
    [
        "2 * t",
        "1000 / sqrt(pi) * exp(-((t - 5.3) / 0.1)^2)",
        "100 / log(91) * 2 * t / (t^2 - 9 * t + 9 * t + 10 / 9)",
    ],
)
def test_an_inflow_that_varies_between_outputs_is_poisson(method, rate):
    config = {"model": inline("X", arrival=(None, "X", rate)), "time": {"end": 10, "step": 10}}
    arrived = paths(config | using(method), 20_000)["X"][:, -1]
    assert_follows(arrived, {k: stats.poisson.pmf(k, 100) for k in range(200)})


@pytest.mark.slow
def test_tau_leap_is_within_two_percent_of_gillespie_at_large_counts():
    config = SIR | {"population": 50_000, "initial": {"I": 1000}, "time": {"end": 40, "step": 10}}
    exact, leaping = (
        paths(config | using("gillespie"), 12_000),
        paths(config | using("tau_leap"), 50_000),
    )
    error = 2 * np.sqrt(1 / 24_000 + 1 / 100_000)  # Two standard errors of the ratio of sds.
    for name in "SIR":
        np.testing.assert_allclose(leaping[name].mean(axis=0), exact[name].mean(axis=0), rtol=0.002)
        np.testing.assert_allclose(
            leaping[name].std(axis=0), exact[name].std(axis=0), rtol=0.02 + error
        )


def test_tau_leap_keeps_the_spread_at_an_equilibrium():
    model = inline("X", inflow=(None, "X", "1e5"), death=("X", None, "X"))
    config = {"model": model, "time": {"end": 8, "step": 8}, "initial": {"X": 1e5}}
    final = paths(config | using("tau_leap"), 100_000)["X"][:, -1]
    assert_mean(final, 1e5)
    assert final.std() == pytest.approx(1e5**0.5, rel=0.02 + 3 / 200_000**0.5)


@pytest.mark.parametrize("method", ["sellke", "network"])
@pytest.mark.parametrize("model", ["sir", "shar"])
def test_sellke_and_a_complete_graph_agree_with_gillespie(method, model):
    write("from,to\n" + "".join(f"p{a},p{b}\n" for a in range(40) for b in range(a)), "edges.csv")
    first, extra = ("I", {}) if model == "sir" else ("A", {"eta": 0.3, "phi": 1.4})
    config = SIR | {"model": model, "population": 40, "initial": {first: 2}}
    config["parameters"] = SIR["parameters"] | extra
    exact = paths(config | using("gillespie"), 20_000, "seed=2")
    beta = 0.4 / 40 if method == "network" else 0.4
    found = paths(
        config | using(method, graph={"path": "edges.csv"}), 20_000, f"parameters.beta={beta}"
    )
    assert_same_law(found[first][:, 8], exact[first][:, 8])
    assert_same_law(found["R"][:, -1], exact["R"][:, -1])


def test_on_a_lattice_each_node_has_four_neighbours():
    # Only the first case transmits, to each neighbour with chance 0.4 / (0.4 + 0.2).
    config = SIR | {"model": "seir", "population": 25, "initial": {"I": 1}, "time": {"end": 200}}
    exposed = paths(config | using("network"), 20_000, "parameters.sigma=0")["E"][:, -1]
    assert exposed.max() == 4
    assert_mean(exposed, 4 * 2 / 3)


@pytest.mark.parametrize(
    ("period", "law"),
    [("gamma(4, 0.8)", stats.gamma(4, scale=1.25)), ("uniform(2, 8)", stats.uniform(2, 6))],
)
def test_sellke_follows_any_law_for_the_infectious_period(period, law):
    config = (
        SIR | {"initial": {"I": 1000}, "time": {"end": 7}} | using("sellke", periods={"I": period})
    )
    still_ill = paths(config, 200)["I"]
    for day in (3, 5, 7):
        assert_mean(still_ill[:, day], 1000 * law.sf(day))


@pytest.mark.parametrize(
    ("method", "law"),
    [("binomial", stats.binom(50, 1 - np.exp(-0.3))), ("poisson", stats.poisson(15))],
)
def test_one_step_has_the_solvers_own_law(method, law):
    model = inline("X", loss=("X", None, "0.6 * X"))
    config = {"model": model, "time": {"end": 0.5}, "initial": {"X": 50}} | using(method, dt=0.5)
    assert_follows(paths(config, 50_000)["loss"][:, -1], {k: law.pmf(k) for k in range(51)})


@pytest.mark.parametrize("method", [*GENERAL, "euler_maruyama"])
def test_fast_exits_never_go_negative_keep_the_total_and_split_fairly(method):
    model = inline("I A B", a=("I", "A", "5 * I"), b=("I", "B", "5 * I"))
    config = {"model": model, "time": {"end": 3}, "initial": {"I": 10, "A": 3, "B": 3}}
    found = paths(config | using(method, dt=1), 5000)
    assert min(found[name].min() for name in "IAB") >= 0
    np.testing.assert_allclose(found["I"] + found["A"] + found["B"], 16)
    assert_mean(found["A"][:, -1] - found["B"][:, -1], 0)


@pytest.mark.parametrize("method", [*OPEN, "euler_maruyama"])
def test_a_path_that_has_died_out_takes_no_more_steps(method):
    # A billion steps for each of a thousand paths would never finish.
    config = {"model": inline("X", death=("X", None, "X")), "initial": {"X": 3}}
    found = paths(config | {"time": {"end": 1e6, "step": 1e5}} | using(method, dt=0.001), 1000)
    assert found["X"].shape == (1000, 11)
    assert (found["X"][:, 1:] == 0).all()


@pytest.mark.parametrize("method", [*OPEN, "euler_maruyama"])
def test_a_constant_outflow_stops_at_zero(method):
    config = {"model": inline("S", leak=("S", None, "10")), "time": {"end": 9}, "initial": {"S": 5}}
    found = paths(config | using(method), 500)
    assert found["S"].min() == 0
    np.testing.assert_allclose(found["S"][:, -1] + found["leak"].sum(axis=1), 5)


@pytest.mark.parametrize("method", sorted({*ALL, "rk4", "euler"} - {"tau_leap"}))
@pytest.mark.parametrize("beta", [0.4, "0.4 * (1 + 0.5 * cos(t))"])
def test_the_output_step_changes_no_value(method, beta):
    config = (
        SIR
        | {"population": 900, "parameters": {"beta": beta, "gamma": 0.2}}
        | using(method, dt=0.3)
    )
    daily, weekly = (paths(config | {"time": {"end": 42, "step": step}}, 20) for step in (1, 7))
    for name in "SIR":
        np.testing.assert_array_equal(daily[name][:, ::7], weekly[name])


@pytest.mark.parametrize("method", [*GENERAL, "reed_frost"])
def test_a_fraction_of_a_person_is_refused_by_name(method):
    message = refusal(SIR | {"population": 900, "initial": {"I": 2.5}} | using(method))
    assert f"initial.I: I is 2.5, but {method} needs integer counts" in message


def test_estimated_initial_counts_are_rounded_with_the_total_kept():
    config = SIR | {"initial": {"I": "a", "R": "a"}, "priors": {"a": "uniform(0, 9)"}}
    system = System(build_model(job(config).config.spec, estimate=True))
    simulator = Simulator(
        system=system, settings=SolverSpec(method="gillespie"), times=np.array([0.0, 1.0])
    )
    starts = simulator.simulate(np.array([[2.4], [2.5], [2.8]])).states[:, 0]
    assert starts.tolist() == [[995, 3, 2], [995, 3, 2], [994, 3, 3]]


@pytest.mark.parametrize("method", [*GENERAL, "euler_maruyama"])
def test_two_transitions_with_the_same_ends_are_counted_apart(method):
    model = inline("A B", slow=("A", "B", "0.1 * A"), fast=("A", "B", "0.3 * A"))
    found = paths({"model": model, "population": 900, "time": {"end": 4}} | using(method), 2000)
    np.testing.assert_allclose(np.cumsum(found["fast"] + found["slow"], axis=1), found["B"])
    assert_mean(found["fast"].sum(axis=1) - 3 * found["slow"].sum(axis=1), 0)


@pytest.mark.parametrize("method", OPEN)
def test_runaway_births_stop_with_advice(method):
    config = {
        "model": inline("X", birth=(None, "X", "5 * X")),
        "time": {"end": 100},
        "initial": {"X": 1},
    }
    limit = "250,000,000 events" if method == "gillespie" else r"past 1e\+15"
    with pytest.raises(ComputationError, match=f"{limit}.*\n.*runaway growth"):
        paths(config | using(method))


@pytest.mark.parametrize("method", GENERAL)
def test_a_negative_rate_names_the_transition(method):
    config = SIR | {
        "population": 900,
        "parameters": {"beta": "0.4 * (1 + 1.5 * cos(t))", "gamma": 0.2},
    }
    with pytest.raises(ComputationError, match=r"rate of infection is -.* on day [23]"):
        paths(config | using(method))


@pytest.mark.parametrize("method", ALL)
def test_replicates_differ_scenarios_are_paired_and_workers_change_nothing(method):
    later_cut = {"parameters.beta": {"shape": "steps", "at": [0, 20], "values": [0.4, 0.01]}}
    scenarios = {"same": {}, "cut": later_cut}
    config = write(SIR | {"population": 900, "scenarios": scenarios} | using(method))
    one, two = (epi_cli.simulate(config, jobs=jobs, plots=False) for jobs in (1, 2))
    assert one.paths.identical(two.paths)
    assert one.trajectories.equals(two.trajectories)
    same, cut = one.paths["S"].values
    assert len(np.unique(same, axis=0)) > 95
    np.testing.assert_array_equal(same[:, :20], cut[:, :20])
    assert same[:, -1].mean() < cut[:, -1].mean()


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"model": "sis"} | using("reed_frost"), "needs an SIR model"),
        (using("network"), "square lattice cannot hold 1000"),
        (using("network", graph=None), "needs a graph"),
        (using("sellke", periods={"S": 3}), "constant rates per head"),
        (using("sellke", periods={"I": "normal(5, 1)"}), "must be positive"),
        ({"introductions": [{"at": 3, "to": "I", "count": 1}]} | using("sellke"), "Use gillespie"),
    ],
)
def test_a_solver_refuses_what_it_cannot_run(change, expected):
    assert expected in refusal(SIR | change)


def test_every_library_model_has_a_config():
    used = {line for path in CONFIGS.glob("*.yaml") for line in path.read_text().splitlines()}
    models = [path.stem for path in LIBRARY.glob("*.yaml")]
    assert "sir" in models
    assert all(f"model: {name}" in used for name in models)
