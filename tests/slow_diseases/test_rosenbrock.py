"""The implicit solver, against SciPy's Radau, the explicit solvers and differences."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import codes_of, inline, job, paths, planned, posterior, write

import epi_cli
from epi_cli.paths.scenarios import plan_scenario
from epi_cli.progress import Progress

ROBERTSON = {
    "model": inline(
        "A B C",
        first=("A", "B", "0.04 * A"),
        back=("B", "A", "1e4 * B * C"),
        onward=("B", "C", "3e7 * B^2"),
    ),
    "population": 1,
    "time": {"end": 40, "step": 10},
}


@pytest.mark.parametrize("end", [0.4, 40, 4e5, 4e8])
def test_robertsons_problem_matches_radau(end):
    def drift(_, state):
        a, b, c = state
        return -0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b

    times = np.linspace(0, end, 5)
    exact = solve_ivp(drift, (0, end), (1, 0, 0), "Radau", times, rtol=1e-11, atol=1e-22).y
    found = paths(ROBERTSON, 1, f"time={{end: {end}, step: {end / 4}}}")
    np.testing.assert_allclose([found[name][0] for name in "ABC"], exact, rtol=1e-6)
    np.testing.assert_allclose(found["onward"][0].cumsum(), exact[2], rtol=1e-6)


def seasonal(**keys):
    return {
        "model": inline(
            "S E I R",
            infection=(
                "S",
                "E",
                "beta * (1 + 0.3 * sin(t / 9)) * S * I^0.9 / N * ifelse(t > 25, 0.7, 1)",
            ),
            onset=("E", "I", "sigma * E"),
            recovery=("I", "R", "gamma * I / (1 + I / 5000)"),
        ),
        "population": 10_000,
        "time": {"end": 48, "step": 8},
        "initial": {"I": 20},
        "parameters": {"beta": 0.9, "sigma": 0.5, "gamma": 0.25},
        "introductions": [{"at": 16, "to": "I", "count": 30}],
    } | keys


def in_regions(count, **keys):
    """A chain of regions, each of which infects its neighbours."""
    labels = [f"r{number}" for number in range(count)]
    links = np.eye(count) + 0.2 * np.eye(count, k=1) + 0.1 * np.eye(count, k=-1)
    rows = (",".join([label, *map(str, row)]) for label, row in zip(labels, links, strict=True))
    write("\n".join([",".join(["region", *labels]), *rows]), "links.csv")
    config = seasonal(
        dimensions={"region": labels}, inputs={"links": {"path": "links.csv", "matrix": "region"}}
    )
    config["parameters"]["people"] = {"by": "region", "values": [10_000] * count}
    config["model"]["transitions"]["infection"]["rate"] = (
        "beta * (1 + 0.3 * sin(t / 9)) * S * mix(links, I / N)"
    )
    return config | {"population": "people", "initial": {"I": '20 * (region == "r0")'}} | keys


def test_fixed_steps_have_order_four_in_states_and_flows():
    exact = paths(seasonal(), 1, "solver.tolerance=1e-12")
    errors = []
    for dt in 0.5, 0.25:
        found = paths(seasonal(solver={"method": "rosenbrock", "dt": dt}))
        errors.append([np.abs(found[name] - exact[name]).max() for name in ("I", "infection")])
    np.testing.assert_allclose(np.log2(np.divide(*errors)), 4, atol=0.35)


POLICY = {"closed": {"when": "I > 400", "until": "I < 150"}}


@pytest.mark.parametrize("make", [seasonal, lambda **keys: in_regions(4, **keys)])
def test_adaptive_steps_agree_with_explicit_ones(make):
    config = make(policies=POLICY)
    config["parameters"] = config["parameters"] | {"beta": "0.9 * (1 - 0.6 * closed)"}
    explicit, implicit = (
        epi_cli.simulate(write(config), [f"solver.method={name}"], plots=False)
        for name in ("rk45", "rosenbrock")
    )
    for file, column in ("trajectories.csv", "mean"), ("policies.csv", "on"):
        assert len(explicit.table(file))
        np.testing.assert_allclose(
            implicit.table(file)[column], explicit.table(file)[column], rtol=1e-5
        )


def as_fit(config, total="onset", sigma=0):
    write("day,cases\n8,90\n16,400\n24,1300\n32,1500\n40,900\n", "cases.csv")
    priors = {
        "beta": "lognormal(0, 1)",
        "sigma": f"lognormal({sigma}, 1)",
        "gamma": "lognormal(-1, 1)",
    }
    return config | {
        "priors": priors,
        "data": {"path": "cases.csv"},
        "observe": {"cases": f"negbin({total}, 10)"},
    }


@pytest.mark.parametrize(
    ("make", "sigma"),
    [
        (lambda: as_fit(seasonal()), 0.5),
        (lambda: as_fit(seasonal()), 5000),
        (lambda: as_fit(in_regions(3), "sum(onset + I)"), 200),
        (lambda: as_fit(seasonal(), "delayed(onset, gamma(3, 1))"), 200),
    ],
)
def test_the_gradient_matches_differences_however_long_the_step(make, sigma):
    density = posterior(make(), "solver={method: rosenbrock, dt: 2}")[1].density
    position, steps = np.log([0.6, sigma, 0.25]), 1e-5 * np.eye(3)
    differences = (
        density.evaluate(position + steps)[0] - density.evaluate(position - steps)[0]
    ) / 2e-5
    np.testing.assert_allclose(density.evaluate(position)[1][0], differences, rtol=1e-6, atol=1e-6)


def test_a_fit_under_a_policy_has_the_explicit_solvers_density_and_gradient():
    config = as_fit(seasonal(policies=POLICY))
    config["model"]["transitions"]["infection"]["rate"] += " * (1 - 0.6 * closed)"
    explicit, implicit = (
        posterior(config, f"solver={{method: {name}, dt: 0.125}}")[1].density.evaluate(
            np.log([0.9, 0.5, 0.25])
        )
        for name in ("rk4", "rosenbrock")
    )
    np.testing.assert_allclose(np.append(*implicit), np.append(*explicit), rtol=1e-4)


def test_it_is_chosen_where_rates_are_stiff_and_a_forecast_keeps_it():
    assert "stiff-solver" not in codes_of(seasonal())
    assert "stiff-solver" in codes_of(seasonal(), "parameters.sigma=1e5")
    assert planned(as_fit(seasonal())).binding.solver.method == "rk4"
    run = epi_cli.predict(write(as_fit(seasonal(), sigma=8)), ["fit.method=laplace"], plots=False)
    assert epi_cli.open_run(run.folder / "fit").spec.solver.method == "rosenbrock"
    assert np.isfinite(run.table("forecast.csv")["median"]).all()


def test_the_work_for_neighbouring_regions_grows_in_proportion_to_them():
    def sizes(count):
        plan = plan_scenario(job(in_regions(count)).config, 1, Progress()).simulator.system.jacobian
        return plan.colours.max(), plan.cell_count

    (colours, cells), (more_colours, more_cells) = sizes(20), sizes(200)
    assert more_colours == colours <= 6
    assert more_cells < 11 * cells
