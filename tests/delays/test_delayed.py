"""`delayed(...)`: its values against numerical integration, its gradients, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from stratified import BY_AGE, BY_AGE_FIT, write_age_files
from support import assert_mean, inline, planned, posterior, refusal, warnings_of, write

import epi_cli
from epi_cli.density.density import GRADIENT, VALUE

GROWTH = 0.25
GROWING = {
    "model": inline("X", birth=(None, "X", f"{GROWTH} * X")),
    "time": {"end": 42},
    "initial": {"X": 100},
}
SIR = {
    "model": "sir",
    "population": 1e6,
    "time": {"end": 50},
    "initial": {"I": 100},
    "parameters": {"beta": 0.35, "gamma": 0.2, "a": 3.3},
    "priors": {"beta": "lognormal(-1, 0.1)", "a": "lognormal(1.2, 0.1)"},
    "data": {"simulate": True},
    "seed": 1,
}


def exact(distribution, start, end):
    """The integral of the rate at s times P(start < s + delay <= end)."""

    def term(s):
        chance = distribution.cdf(end - s) - distribution.cdf(start - s)
        return 100 * GROWTH * np.exp(GROWTH * s) * chance

    marks = [edge - day for edge in (start, end) for day in distribution.ppf([1e-9, 0.5, 1 - 1e-9])]
    return integrate.quad(term, 0, end, points=[s for s in marks if 0 < s < end], limit=200)[0]


def simulated(config, *overrides, name="seen"):
    table = epi_cli.simulate(write(config), overrides, plots=False).trajectories
    return table[table["variable"] == name]


DELAYS = {
    "gamma(4, 0.5)": stats.gamma(4, scale=2),
    "gamma(4, 20)": stats.gamma(4, scale=0.05),
    "gamma(0.3, 0.1)": stats.gamma(0.3, scale=10),
    "gamma(40, 2)": stats.gamma(40, scale=0.5),
    "lognormal(1.5, 1.2)": stats.lognorm(1.2, scale=np.exp(1.5)),
    "lognormal(2, 0.001)": stats.lognorm(0.001, scale=np.exp(2)),
    "exponential(0.2)": stats.expon(scale=5),
    "uniform(2.3, 6.1)": stats.uniform(2.3, 3.8),
    "truncated(normal(-1, 4), 0, 9)": stats.truncnorm(0.25, 2.5, -1, 4),
    "2.3": stats.uniform(2.3, 1e-9),
    "0": stats.uniform(0, 1e-9),
}


@pytest.mark.parametrize(("step", "solver"), [(1, "rk45"), (7, "rk4"), (0.3, "rk4")])
@pytest.mark.slow
def test_delayed_counts_match_numerical_integration(step, solver):
    derived = {f"seen{index}": f"delayed(birth, {text})" for index, text in enumerate(DELAYS)}
    settings = [f"time.step={step}", f"solver.method={solver}"]
    table = epi_cli.simulate(
        write(GROWING | {"derived": derived}), settings, plots=False
    ).trajectories
    for name, (text, distribution) in zip(derived, DELAYS.items(), strict=True):
        rows = table[(table["variable"] == name) & (table["time"] >= 21)].iloc[[0, 1, -1]]
        expected = [exact(distribution, end - step, end) for end in rows["time"]]
        np.testing.assert_allclose(rows["mean"], expected, rtol=0.005, err_msg=text)


def test_daily_shares_move_whole_days():
    derived = {"seen": "delayed(birth, [0.2, 0, 0.8])", "counted": "delayed(birth, poisson(3))"}
    table = epi_cli.simulate(write(GROWING | {"derived": derived}), plots=False).trajectories
    values = {name: rows["mean"].to_numpy() for name, rows in table.groupby("variable")}
    for name, shares in ("seen", [0.2, 0, 0.8]), ("counted", stats.poisson(3).pmf(range(43))):
        np.testing.assert_allclose(
            values[name], np.convolve(values["birth"], shares)[:43], rtol=1e-6
        )


def test_delays_in_a_row_add_up():
    derived = {"seen": "delayed(delayed(birth, gamma(2, 0.5)), gamma(3, 0.5))"}
    found = simulated(GROWING | {"derived": derived})["mean"].iloc[-1]
    assert found == pytest.approx(exact(stats.gamma(5, scale=2), 41, 42), rel=0.005)


def assert_exact_gradient(config):
    _, target = posterior(config)
    position, step = target.centre + 0.02, 1e-5
    gradient = target.density.evaluate(position, GRADIENT)[1][0]
    moves = step * np.eye(len(position))
    above, below = (target.density.evaluate(position + own, VALUE)[0] for own in (moves, -moves))
    np.testing.assert_allclose(gradient, (above - below) / (2 * step), rtol=2e-4, atol=1e-3)


@pytest.mark.parametrize(
    "count",
    [
        "delayed(infection, gamma(a, 0.5))",
        "delayed(infection, gamma(a / 6, 1 / a))",
        "delayed(infection + removal, lognormal(1, 1 / a))",
        "delayed(infection, truncated(normal(a, a), 0, 12))",
        "delayed(infection, a)",
        "delayed(infection, [1 / a, 0, 1 - 1 / a])",
        "delayed(infection, negbin(a, 2))",
        "delayed(delayed(infection, exponential(1 / a)), gamma(2, a))",
    ],
)
def test_gradients_are_exact(count):
    assert_exact_gradient(SIR | {"observe": {"cases": f"negbin(1 + {count}, 20)"}})


@pytest.mark.slow
def test_each_stratum_has_its_own_delay():
    write_age_files()
    lag = {"by": "age", "values": [1, 3, 6]}
    derived = {"seen": "delayed(infection, lag)", "all": "delayed(sum(infection), 2)"}
    config = BY_AGE | {"parameters": BY_AGE["parameters"] | {"lag": lag}, "derived": derived}
    table = epi_cli.simulate(write(config), plots=False).trajectories
    values = {key: rows["mean"].to_numpy() for key, rows in table.groupby(["variable", "age"])}
    for age, days in ("0-19", 1), ("65+", 6):
        np.testing.assert_allclose(values["seen", age][days:], values["infection", age][:-days])
    np.testing.assert_allclose(values["all", ""][2:], values["infection", ""][:-2])
    fitted = BY_AGE_FIT | {
        "parameters": BY_AGE_FIT["parameters"] | {"lag": lag},
        "priors": BY_AGE_FIT["priors"] | {"lag": "lognormal(1, 0.2)"},
        "observe": {"cases": "negbin(found * delayed(infection, gamma(3, 3 / lag)), 10)"},
    }
    assert_exact_gradient(fitted)


def test_the_likelihood_reads_each_series_over_its_own_periods():
    delay, ends = stats.gamma(4, scale=2), np.arange(14, 43)
    means = {"daily": [exact(delay, end - 1, end) for end in ends]}
    means["weekly"] = [exact(delay, end - 7, end) if end % 7 == 0 else np.nan for end in ends]
    pd.DataFrame({"time": ends, **means}).to_csv("means.csv", index=False)
    config = GROWING | {
        "priors": dict.fromkeys(("p", "q"), "uniform(0, 3)"),
        "data": {"path": "means.csv"},
        "observe": {
            "daily": "lognormal(log(p * delayed(birth, gamma(4, 0.5))), 0.1)",
            "weekly": "lognormal(log(q * delayed(birth, gamma(4, 0.5))), 0.1)",
        },
        "fit": {"method": "map"},
    }
    np.testing.assert_allclose(
        epi_cli.fit(write(config), plots=False).summary["median"], 1, rtol=1e-3
    )


@pytest.mark.slow
def test_a_filter_follows_each_particles_own_past():
    """With a fixed delay of whole days, the likelihood is that of the same data, moved back."""
    counts = [3, 6, 4, 9, 12, 10, 17, 21, 18, 25]
    base = SIR | {"population": 500, "initial": {"I": 10}, "time": {"end": 13}}
    base |= {"parameters": {"gamma": 0.2}, "priors": {"beta": "lognormal(-0.8, 0.1)"}}
    base |= {"data": {"path": "cases.csv"}, "solver": {"method": "binomial", "dt": 0.5}}
    estimates = []
    for shift, count in (0, "infection"), (3, "delayed(infection, 3)"):
        pd.DataFrame({"time": np.arange(1, 11) + shift, "cases": counts}).to_csv(
            "cases.csv", index=False
        )
        _, target = posterior(
            base | {"observe": {"cases": f"poisson({count} + 0.1)"}},
            "fit={likelihood: particle, particles: 4000}",
        )
        context = target.density.new_context()
        target.density.hidden(context)["random"][:] = 1, 2, 3, 4
        estimates.append(
            target.density.evaluate(np.tile(target.centre, (200, 1)), VALUE, context)[0]
        )
    level = np.mean(estimates[0])
    assert_mean((np.exp(estimates[1] - level) - np.exp(estimates[0] - level))[None], 0.0, least=50)


@pytest.mark.parametrize("solver", ["rk4", "binomial"])
def test_a_forecast_has_the_events_that_are_still_on_their_way(solver):
    config = SIR | {
        "parameters": {"beta": 0.35, "gamma": 0.2},
        "priors": {"beta": "lognormal(log(0.35), 0.01)"},
        "observe": {"cases": "negbin(delayed(infection, 10), 500)"},
        "solver": {"method": solver, "dt": 0.5},
        "fit": {"until": 40, "warmup": 100, "draws": 100, "chains": 1},
        "scenarios": {"stop": {"parameters.beta": 0}},
        "predict": {"horizon": 12},
    }
    config |= {"initial": {"I": 3000}}
    config["fit"] |= {"likelihood": "particle", "particles": 30} if solver == "binomial" else {}
    run = epi_cli.predict(write(config), plots=False)
    rows = run.forecast.query("variable == 'cases' and scenario == 'stop'").set_index("time")[
        "mean"
    ]
    truth = run.truth.query("variable == 'infection'").set_index("time")["mean"]
    assert len(rows.loc[41:50]) == 10
    np.testing.assert_allclose(rows.loc[41:50], truth.loc[31:40], rtol=0.1)
    assert rows.loc[51:].max() == 0


def test_a_scenario_delays_only_the_events_that_are_to_come():
    config = SIR | {
        "parameters": {"beta": 0.5, "gamma": 0.2, "a": 8},
        "derived": {"seen": "delayed(infection, gamma(4, 4 / a))"},
        "observe": {"cases": "negbin(seen, 100)"},
        "fit": {"until": 35, "method": "map"},
        "scenarios": {"slow": {"parameters.a": "1.5 * a"}},
        "predict": {"horizon": 150},
    }
    rows = epi_cli.predict(write(config), plots=False).forecast.query("variable == 'seen'")
    base, slow = (rows[rows["scenario"] == name]["mean"].to_numpy() for name in ("base", "slow"))
    assert slow.sum() == pytest.approx(base.sum(), rel=1e-4)
    assert slow[0] == pytest.approx(base[0], rel=0.01)
    assert slow[30] > 1.1 * base[30]


@pytest.mark.parametrize("count", ["infection", "delayed(infection, gamma(4, 0.5))"])
@pytest.mark.slow
def test_a_limit_on_a_count_is_per_day(count):
    config = {key: SIR[key] for key in ("model", "population", "initial")} | {
        "time": {"end": 84},
        "parameters": {"beta": 0.35, "gamma": 0.2},
        "derived": {"seen": count},
        "optimize": {
            "controls": {"beta": {"every": 14, "low": 0.1, "high": 0.35}},
            "running_cost": "(0.35 - beta)^2",
            "limits": ["seen <= 5000"],
        },
    }
    table = epi_cli.optimize(write(config), plots=False).trajectories
    assert 4700 < table.query("scenario == 'optimal' and variable == 'seen'")["mean"].max() < 5010


@pytest.mark.slow
def test_cases_and_deaths_give_the_delay_and_the_ratio_during_growth():
    config = SIR | {
        "population": 1e8,
        "time": {"end": 70},
        "parameters": {
            "beta": {"shape": "steps", "at": [0, 35], "values": [0.4, 0.26]},
            "gamma": 0.2,
        }
        | {"lag": 14, "fatality": 0.02},
        "priors": {
            "beta": "lognormal(-1, 0.5)",
            "lag": "lognormal(2, 1)",
            "fatality": "uniform(0, 1)",
        },
        "observe": {
            "cases": "negbin(infection, 100)",
            "deaths": "poisson(fatality * delayed(infection, gamma(4, 4 / lag)))",
        },
    }
    run = epi_cli.fit(write(config), plots=False)
    assert run.results["converged"]
    assert run.data["deaths"].sum() / run.data["cases"].sum() < 0.011
    for name, truth in ("lag", 14), ("fatality", 0.02):
        mean, sd = run.summary.loc[name, ["mean", "sd"]]
        assert abs(mean - truth) < 4 * sd < 0.25 * truth


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("delayed(birth, gamma(4, 0.05))", "longer than the 42 days"),
        ("delayed(birth, normal(5, 1))", "cannot be negative"),
        ("delayed(birth, -1)", "cannot be negative"),
        ("delayed(birth, [0.2, 0.3])", "add up to 0.5"),
        ("delayed(X, 3)", "must be a transition"),
        ("delayed(t * birth, 3)", "Put any factor outside"),
        ("delayed(birth, t)", "must be constant"),
        ("delayed(birth)", "takes a transition and a delay"),
        ("[1, 2] * birth", "a list cannot stand here"),
    ],
)
def test_a_faulty_delay_is_refused(text, expected):
    assert expected in refusal(GROWING | {"derived": {"seen": text}})


def test_other_likelihoods_refuse_delays():
    config = SIR | {"observe": {"cases": "negbin(delayed(infection, a), 9)"}}
    assert "cannot follow delayed(infection, a)" in refusal(config, "fit.likelihood=linear_noise")


def test_rows_too_near_the_start_are_not_fitted():
    pd.DataFrame({"time": range(1, 50), "cases": 7}).to_csv("cases.csv", index=False)
    config = SIR | {"observe": {"cases": "negbin(delayed(infection, gamma(a, 0.5)), 9)"}}
    config["data"] = {"path": "cases.csv"}
    assert planned(config).binding.dataset.times[0] == 15
    assert "not fitted" not in warnings_of(config, "data.from=20")


def test_a_diffusions_backward_steps_are_delayed_too():
    config = {
        "model": inline("X", birth=(None, "X", "5")),
        "time": {"end": 14, "step": 7},
        "initial": {"X": 1000},
        "derived": {"seen": "delayed(birth, 3)"},
        "solver": {"method": "euler_maruyama"},
        "simulate": {"replicates": 1000},
        "seed": 1,
    }
    last = simulated(config).iloc[-1]
    assert last["mean"] == pytest.approx(35, abs=4.5 * np.sqrt(35 / 1000))
