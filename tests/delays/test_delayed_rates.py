"""`delayed(...)` in a rate: against a plain convolution, the SIR model and branching processes."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import CONFIGS, assert_mean, inline, job, posterior, refusal, write

import epi_cli
from epi_cli.density.density import GRADIENT, VALUE
from epi_cli.errors import InputError
from epi_cli.paths.scenarios import ready_scenario
from epi_cli.progress import Progress

RENEWAL = {
    "model": inline(
        "S C",
        seeding=(None, "C", "20 * (t < 1)"),
        infection=("S", "C", "R * S / N * delayed(infection + seeding, generation)"),
    ),
    "population": 100_000,
    "time": {"end": 60},
    "parameters": {"R": 2, "generation": "gamma(mean=5, sd=2.5)"},
    "seed": 1,
}
FITTED = RENEWAL | {
    "parameters": {"R": 2, "G": 5, "generation": "gamma(mean=G, sd=3)"},
    "priors": {"R": "lognormal(0.7, 0.1)", "G": "lognormal(1.6, 0.1)"},
    "data": {"simulate": True},
    "observe": {"cases": "negbin(0.5 * infection + 1, 30)"},
}
BY_PLACE = [
    "dimensions.place=[a, b, c]",
    "parameters.people={by: place, values: 100000}",
    "population=people",
    "parameters.R={by: place, values: [2, 1.5, 1.2]}",
    "parameters.G={by: place, values: [5, 4, 6]}",
]


def simulated(config, *overrides, count=1):
    """Each column of the paths (paths, days), by name."""
    loaded = job(config, *overrides)
    simulator = ready_scenario(loaded.config, loaded.seed, Progress()).simulator
    return simulator.simulate(count=count).variables()


def convolved(cdf, reproduction, people, seeds, days, step=0.01):
    """Daily infections by the renewal equation at a short step. `reproduction` is a function of time."""
    count = round(days / step)
    shares = np.diff(cdf(step * (np.arange(count + 1) + 0.5)))
    shares[0] += cdf(step / 2)
    local, cases, susceptible = np.zeros(count), np.zeros(count), float(people)
    for now in range(count):
        pressure = reproduction((now + 0.5) * step) * (cases[:now][::-1] @ shares[:now])
        local[now] = -susceptible * np.expm1(-pressure / people)
        susceptible -= local[now]
        cases[now] = local[now] + seeds * step * (now * step < 1 - 1e-9)
    return local.reshape(days, -1).sum(axis=1)


@pytest.mark.parametrize(
    ("generation", "day", "most"),
    [
        ("gamma(mean=12, sd=2)", 148, 12_955),
        ("gamma(mean=5, sd=2.5)", 57, 31_754),
        ("lognormal(mean=5, sd=7)", 39, 38_832),
    ],
)
def test_the_example_has_its_peak_and_the_final_size_of_any_generation_time(generation, day, most):
    rate = f"R0 * S / N * delayed(infection + importation, {generation})"
    settings = [f"model.transitions.infection.rate={rate}", "parameters={R0: 2}"]
    settings += ["parameters.generation_time=null", "parameters.generation_sd=null"]
    infections = simulated(CONFIGS / "renewal.yaml", *settings)["infection"][0]
    size = optimize.brentq(lambda z: z + 1e6 * np.expm1(-2 * (z + 100) / 1e6), 1e3, 1e6)
    assert infections.sum() == pytest.approx(size, rel=2e-4)
    assert (infections.argmax(), infections.max()) == (day, pytest.approx(most, rel=0.005))


@pytest.mark.parametrize(
    ("text", "cdf"),
    [
        ("weibull(2.2, 6)", stats.weibull_min(2.2, scale=6).cdf),
        ("gamma(0.7, 0.1)", stats.gamma(0.7, scale=10).cdf),
        (
            "[0, 0.1, 0.4, 0.3, 0.2]",
            stats.rv_discrete(values=([1, 2, 3, 4], [0.1, 0.4, 0.3, 0.2])).cdf,
        ),
    ],
)
@pytest.mark.parametrize(("solver", "error"), [("rk45", 0.01), ("rk4", 0.02)])
def test_infections_match_a_plain_convolution(text, cdf, solver, error):
    settings = [f"parameters.generation={text}", f"solver.method={solver}"]
    found = simulated(RENEWAL, *settings, "parameters.R=2 - (t >= 20.5)")["infection"][0, 1:]
    exact = convolved(cdf, lambda time: 2 - (time >= 20.5), 100_000, 20, 60, step=0.004)
    assert found[2:] == pytest.approx(exact[2:], rel=error)


def test_with_an_exponential_generation_time_it_is_the_sir_model():
    sir = RENEWAL | {
        "model": inline(
            "S I",
            seeding=(None, "I", "20 * (t < 1)"),
            infection=("S", "I", "R / 5 * S * I / N"),
            recovery=("I", None, "I / 5"),
        ),
        "parameters": {"R": 2},
    }
    renewal = simulated(RENEWAL, "parameters.generation=exponential(1 / 5)")
    assert renewal["infection"][0, 2:] == pytest.approx(
        simulated(sir)["infection"][0, 2:], rel=2e-3
    )


def test_a_fixed_infectious_period_empties_its_compartment():
    config = RENEWAL | {
        "model": inline(
            "S I",
            seeding=(None, "I", "20 * (t < 1)"),
            infection=("S", "I", "R / 4 * S * I / N"),
            recovery=("I", None, "delayed(infection + seeding, generation)"),
        ),
        "time": {"end": 200},
    }
    for period in "4", "gamma(mean=4, sd=3)":
        found = simulated(config, f"parameters.generation={period}")
        size = optimize.brentq(lambda z: z + 1e5 * np.expm1(-2 * (z + 20) / 1e5), 1e3, 1e5)
        assert found["infection"].sum() == pytest.approx(size, rel=1e-3)
        assert found["I"][0, -1] < 0.01
    assert "leave some in I for ever" in refusal(config, "solver.method=binomial")
    assert "would never leave by this" in refusal(config, "initial.I=10")


@pytest.mark.parametrize("solver", ["binomial", "poisson", "euler_maruyama"])
def test_a_small_outbreak_is_a_branching_process(solver):
    """Each of a Poisson number of first cases begins a chain whose size has the Borel distribution."""
    settings = [f"solver.method={solver}", "parameters.R=0.5", "population=1e9", "time.end=120"]
    sizes = simulated(RENEWAL, *settings, count=600)["C"][:, -1]
    assert_mean(sizes, 20 / 0.5)
    assert_mean((sizes - 20 / 0.5) ** 2, 20 / 0.5**3)


def test_strata_that_do_not_meet_are_separate_populations():
    together = simulated(FITTED, *BY_PLACE)
    for place, reproduction, days in ("a", 2, 5), ("b", 1.5, 4), ("c", 1.2, 6):
        settings = [f"parameters.R={reproduction}", f"parameters.G={days}"]
        alone = simulated(FITTED, *settings)["infection"]
        assert together[f"infection[{place}]"] == pytest.approx(alone, rel=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        [],
        ["solver.dt=1", "parameters.generation=exponential(2 / G)"],
        ["solver.dt=0.3", "parameters.generation=G", "parameters.G=5.1", "solver.method=euler"],
        ["parameters.generation=[0.1, G / 10, 0.9 - G / 10]", "parameters.R=1.2"],
        [
            "introductions=[{at: 20.1, to: C, share: 0.2}]",
            "observe.cases=poisson(1 + delayed(infection, G))",
        ],
        BY_PLACE,
        [
            "policies.closed={when: C > 2000, lasts: 10}",
            "model.transitions.infection.rate=R * (1 - closed / 2) * S / N * "
            "delayed(infection + seeding, generation)",
        ],
    ],
)
@pytest.mark.slow
def test_gradients_match_differences(settings):
    _, target = posterior(FITTED, *settings)
    position = target.centre + 0.013
    target.density.evaluate(position + 0.1, GRADIENT)
    gradient = target.density.evaluate(position, GRADIENT)[1][0]
    steps = 1e-6 * np.eye(len(position))
    above, below = (target.density.evaluate(position + sign * steps, VALUE)[0] for sign in (1, -1))
    assert gradient == pytest.approx((above - below) / 2e-6, rel=1e-4, abs=1e-3)


@pytest.mark.slow
def test_a_forecast_goes_on_from_the_infections_before_it():
    whole = simulated(FITTED, "solver.method=rk4")["infection"][0]
    pd.DataFrame({"day": np.arange(1, 31), "cases": np.rint(whole[1:31] / 2 + 1)}).to_csv(
        "c.csv", index=False
    )
    config = FITTED | {
        "time": {"end": 30},
        "priors": {"R": "lognormal(log(2), 1e-6)", "G": "lognormal(log(5), 1e-6)"},
        "data": {"path": "c.csv"},
        "fit": {"method": "map"},
        "predict": {"horizon": 30},
        "scenarios": {
            "halved": {"parameters.R": "R / 2"},
            "restated": {"parameters.generation": "gamma(mean=5, sd=3)"},
        },
    }
    table = epi_cli.predict(write(config), plots=False).forecast
    table = table[table["variable"] == "infection"]
    found = {name: rows["mean"].to_numpy() for name, rows in table.groupby("scenario")}
    halved = simulated(FITTED, "solver.method=rk4", "parameters.R=2 - (t >= 30)", "priors=null")
    assert found["base"] == pytest.approx(whole[31:], rel=1e-3)
    assert found["restated"] == pytest.approx(whole[31:], rel=1e-3)
    assert found["halved"] == pytest.approx(halved["infection"][0, 31:], rel=1e-3)


@pytest.mark.parametrize("solver", ["poisson", "euler_maruyama"])
@pytest.mark.slow
def test_the_filter_agrees_with_weighing_simulated_paths(solver):
    counts = np.array([0, 3, 6, 4, 7, 10, 9, 14])
    pd.DataFrame({"day": np.arange(1, 9), "cases": counts}).to_csv("c.csv", index=False)
    config = RENEWAL | {
        "time": {"end": 8},
        "parameters": {"R": 1.5, "generation": "gamma(mean=3, sd=2)"},
        "solver": {"method": solver, "dt": 0.25},
        "data": {"path": "c.csv"},
        "observe": {"cases": "poisson(0.5 * infection + 0.1)"},
    }
    infections = simulated(config, count=40_000)["infection"][:, 1:]
    weights = stats.poisson.pmf(counts, 0.5 * np.maximum(infections, 0) + 0.1).prod(axis=1)
    settings = ["fit={method: evaluate, likelihood: particle, particles: 5000}"]
    results = epi_cli.fit(write(config), settings, plots=False).results
    error = np.hypot(weights.std() / weights.mean() / 200, results["log_likelihood_se"])
    assert error < 0.03
    assert results["log_likelihood"] == pytest.approx(np.log(weights.mean()), abs=4.5 * error)


def test_a_policy_can_watch_what_is_reported_late():
    config = RENEWAL | {
        "policies": {"alarm": {"when": "delayed(infection, 7) > 100"}},
        "derived": {"seen": "alarm"},
        "time": {"end": 60, "step": 30},
    }
    late = epi_cli.simulate(write(config), plots=False).table("policies.csv")
    at_once = epi_cli.simulate(
        write(config), ["policies.alarm.when=infection > 100"], plots=False
    ).table("policies.csv")
    assert late["on"][0] == pytest.approx(at_once["on"][0] + 7, abs=0.13)


def test_a_delay_has_a_mean_and_an_sd():
    config = RENEWAL | {"derived": {"seen": "mean(generation) + 100 * sd(generation) + 0 * t"}}
    for text, expected in ("lognormal(mean=4, sd=3)", 304), ("[0, 0.5, 0, 0.5]", 102), ("3", 3):
        table = epi_cli.simulate(
            write(config), [f"parameters.generation={text}"], plots=False
        ).trajectories
        assert table.loc[table["variable"] == "seen", "mean"].to_numpy() == pytest.approx(expected)


def test_rounded_shares_do_not_change_the_reproduction_number():
    rounded = simulated(RENEWAL, "parameters.generation=[0, 0.33, 0.33, 0.33]")
    exact = simulated(RENEWAL, "parameters.generation=[0, 1/3, 1/3, 1/3]")
    assert rounded["infection"] == pytest.approx(exact["infection"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            ["solver.method=gillespie"],
            "gillespie cannot follow delayed(infection + seeding, generation)",
        ),
        (["solver.method=tau_leap"], "tau_leap cannot follow"),
        (["fit.likelihood=linear_noise"], "linear_noise likelihood cannot follow"),
        (["simulate.linear_noise=true"], "takes no delayed(...)"),
        (["parameters.G=0.2", "priors.G=null"], "half a day or more"),
        (["priors.generation=lognormal(0, 1)"], "cannot be estimated or scaled as a whole"),
        (["changes=[{generation: 2 * generation}]"], "cannot be estimated or scaled as a whole"),
        (["observe.cases=poisson(generation)"], "but a number is needed"),
        (
            ["parameters.seen=delayed(infection, 3)", "observe.cases=poisson(seen)"],
            "cannot be used here",
        ),
        (
            ["model.transitions.infection.rate=R * S / N * delayed(infection, generation)"],
            "so it never happens",
        ),
    ],
)
def test_what_cannot_be_followed_is_refused(settings, message):
    assert message in refusal(FITTED, *settings)


def test_variants_are_refused():
    config = RENEWAL | {"variants": {"a": {"R": 2}, "b": {"R": 3}}}
    with pytest.raises(InputError, match="variants"):
        simulated(config, "model.by_variant=[C]")


def test_a_random_step_that_is_too_long_for_a_delay_is_found():
    settings = [
        "solver={method: poisson, dt: 1}",
        "parameters.generation=[0.3, 0.1, 0, 0.6]",
        "parameters.R=1.2",
    ]
    run = epi_cli.simulate(write(RENEWAL), settings, plots=False)
    assert "step-too-long" in [finding.code for finding in run.findings]
