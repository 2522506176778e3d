"""The increments and removal_times likelihoods, and rates that change."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import (
    CONFIGS,
    SIR,
    assert_mean,
    error_of_sd,
    inline,
    posterior,
    refusal,
    require,
    write,
)

import epi_cli

COUNTS = SIR | {
    "priors": {"beta": "gamma(2, 4)", "gamma": "gamma(2, 8)"},
    "data": {"path": "counts.csv"},
    "fit": {"likelihood": "increments"},
}


def test_abakaliki_matches_the_exact_reference():
    run = epi_cli.fit(CONFIGS / "abakaliki.yaml", plots=False)
    assert run.summary["r_hat"].max() <= 1.01
    for name, mean, sd in (
        ("beta", 0.09236, 0.0260),
        ("gamma", 0.08187, 0.0233),
        ("R0", 1.1688, 0.313),
    ):
        assert_mean(run.draws[name], mean)
        error = error_of_sd(run.draws[name])
        assert run.draws[name].std() == pytest.approx(sd, abs=4.5 * error + 0.002 * sd)
    paths = run.paths.isel(scenario=0)
    assert paths.sizes["path"] == 100
    assert (paths["I"][:, :-1] > 0).all()
    assert (paths["R"][:, -1] == 30).all()


def test_removal_times_as_dates_with_any_prior_match_numerical_integration():
    Path("removals.csv").write_text("name,date\nx,2020-01-04\ny,2020-01-08\n")
    config = SIR | {
        "population": 3,
        "time": {"start": "2020-01-01", "end": "2020-01-31"},
        "initial": {"I": 1},
        "parameters": {"beta": "R0 * gamma", "gamma": 0.3},
        "priors": {"R0": "uniform(0, 6)"},
        "data": {"path": "removals.csv"},
        "fit": {"likelihood": "removal_times"},
    }
    # The second case was infected at some time before day 3.
    r0, time = np.meshgrid(np.linspace(0, 6, 2001), np.linspace(0, 3, 2001))
    pairs, ill = 2 * time + 2 * (3 - time) + 4, time + 2 * (3 - time) + 4
    weights = r0 * np.exp(-r0 * 0.3 / 3 * pairs - 0.3 * ill)
    run = epi_cli.fit(write(config), plots=False)
    assert_mean(run.draws["R0"], np.average(r0, weights=weights))
    infected_by_day_1 = run.trajectories.query("variable == 'infection' and time == 1")[
        "mean"
    ].item()
    assert infected_by_day_1 == pytest.approx(np.average(time < 1, weights=weights), abs=0.035)


@pytest.mark.parametrize(
    ("name", "source", "days", "expected"),
    [
        ("ebola_kikwit", "ebola-kikwit-1995", 20, {"beta": "11.01 64.177", "gamma": "6.01 66.01"}),
        (
            "ebola_kikwit",
            "ebola-kikwit-1995",
            50,
            {"beta": "60.01 329.717", "gamma": "28.01 367.01"},
        ),
        (
            "ebola_kikwit",
            "ebola-kikwit-1995",
            80,
            {"beta": "243.01 1286.833", "gamma": "173.01 2525.01"},
        ),
        ("new_orleans_constant", "jhu-us-confirmed", 20, {"beta": "1829.01 10332.79"}),
        ("new_orleans_constant", "jhu-us-confirmed", 50, {"beta": "6447.01 118911.93"}),
    ],
)
def test_gamma_posteriors_match_the_reference_and_nuts_agrees(name, source, days, expected):
    require(source)
    config, until = CONFIGS / f"{name}.yaml", f"fit.until={days}"
    exact = epi_cli.fit(config, [until], plots=False)
    walked = epi_cli.fit(config, [until, "fit.method=nuts"], plots=False)
    for parameter, text in expected.items():
        found = exact.results["gamma_posteriors"][parameter]
        for value, digits in zip(found.values(), text.split(), strict=True):
            assert f"{value:.{len(digits.partition('.')[2])}f}" == digits
        distribution = stats.gamma(found["shape"], scale=1 / found["rate"])
        for run in (exact, walked):
            assert_mean(run.draws[parameter], distribution.mean())
            assert_mean(run.draws[parameter] < distribution.ppf(0.05), 0.05)
    if name == "ebola_kikwit":
        assert_mean(exact.draws["R0"], {20: 2.260, 50: 2.473, 80: 2.772}[days])


def test_a_rate_in_steps_is_conjugate_in_each_step():
    Path("counts.csv").write_text("day,infection,removal\n1,5,1\n2,6,2\n3,1,4\n4,2,3\n")
    run = epi_cli.fit(write(COUNTS), ["parameters.beta={shape: steps, every: 2}"], plots=False)
    distributions = run.results["gamma_posteriors"]
    assert list(distributions) == ["beta[0]", "beta[1]", "gamma"]
    assert distributions["beta[1]"] == pytest.approx(
        {"shape": 2 + 3, "rate": 4 + 0.979 * 18 + 0.978 * 15}
    )


@pytest.mark.parametrize(
    "override",
    [
        "solver.method=binomial",
        "priors.beta=lognormal(0, 1)",
        "observe.infection=negbin(infection, 5)",
        "model.transitions.infection.rate=beta * gamma * S * I / N",
        "model.transitions.infection.rate=min(beta, 9) * S * I / N",
    ],
)
def test_what_is_not_conjugate_goes_to_nuts(override):
    Path("counts.csv").write_text("day,infection,removal\n1,5,1\n2,6,2\n")
    assert posterior(COUNTS, override)[0].method == "nuts"
    assert "not conjugate" in refusal(COUNTS, override, "fit.method=conjugate")


def test_binomial_steps_split_multinomially_and_have_exact_gradients():
    Path("counts.csv").write_text("day,a,b,c\n2,7,3,1\n4,5,0,4\n")
    config = COUNTS | {
        "model": inline(
            "X Y Z", a=("X", "Y", "beta * X"), b=("X", "Z", "gamma * X"), c=(None, "X", "1")
        ),
        "population": None,
        "initial": {"X": 30},
        "solver": {"method": "binomial"},
    }
    _, target = posterior(config)
    position, leave = np.log([[0.1, 0.05]]), 1 - np.exp(-0.3)
    chances = [leave * 2 / 3, leave / 3, 1 - leave]
    expected = [
        stats.multinomial(size, chances).logpmf([a, b, size - a - b]) + stats.poisson(2).logpmf(c)
        for size, a, b, c in ((30, 7, 3, 1), (21, 5, 0, 4))
    ]
    np.testing.assert_allclose(target.pointwise(position)[0].sum(axis=1), expected)
    above, below = (target.density.evaluate(position + s * 1e-6 * np.eye(2))[0] for s in (1, -1))
    np.testing.assert_allclose(
        target.density.evaluate(position)[1][0], (above - below) / 2e-6, rtol=1e-6
    )


def test_negbin_steps_recover_their_size():
    config = COUNTS | {
        "population": 1e6,
        "time": {"end": 100},
        "initial": {"I": 200},
        "parameters": {"beta": 0.25, "gamma": 0.2, "size": 8},
        "priors": COUNTS["priors"] | {"size": "lognormal(2, 2)"},
        "observe": {"infection": "negbin(infection, size)"},
        "data": {"simulate": True},
    }
    summary = epi_cli.fit(write(config), plots=False).summary
    assert (abs(summary["mean"] - [0.25, 0.2, 8]) < 4 * summary["sd"]).all()
    assert summary.loc["size", "sd"] < 2.5


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("1,5,1\n3,6,2", "needs a value in every period"),
        ("1,5,1\n2,,2", "infection is missing on day 2, at counts.csv:3"),
        ("1,5,1\n2,0,20", "leave -6 in I on day 2"),
        ("1,5,1\n2,-3,2", "is -3 on day 2, at counts.csv:3"),
    ],
)
def test_increments_says_what_it_cannot_take(rows, expected):
    Path("counts.csv").write_text("day,infection,removal\n" + rows)
    assert expected in refusal(COUNTS)


@pytest.mark.parametrize(
    "beta",
    [
        {"shape": "steps", "at": [0, "day"], "values": ["before", "after"]},
        "ifelse(t < day, before, after)",
    ],
    ids=["knot", "comparison"],
)
@pytest.mark.parametrize(
    "setting",
    [{}, {"fit": {}, "observe": {"cases": "poisson(infection)"}}],
    ids=["increments", "trajectory"],
)
@pytest.mark.slow
def test_the_day_of_a_change_is_recovered(beta, setting):
    config = COUNTS | {
        "population": 1e6,
        "initial": {"I": 100},
        "parameters": {"beta": beta, "gamma": 0.2, "before": 0.35, "after": 0.15, "day": 23},
        "priors": {
            "before": "lognormal(-1, 1)",
            "after": "lognormal(-1, 1)",
            "day": "uniform(5, 55)",
        },
        "data": {"simulate": True},
    }
    run = epi_cli.fit(write(config | setting), plots=False)
    mean, sd = run.summary.loc["day", ["mean", "sd"]]
    assert run.results["converged"]
    assert abs(mean - 23) < 4 * sd < 0.5


def test_a_random_walk_with_an_estimated_spread_does_not_collapse():
    config = COUNTS | {
        "population": 1e6,
        "initial": {"I": 100},
        "parameters": {
            "beta": {"shape": "steps", "every": 10, "values": [0.3, 0.36, 0.27, 0.2, 0.24, 0.18]},
            "gamma": 0.2,
        },
        "priors": {"beta": "random_walk(lognormal(0, 1), spread)", "spread": "halfnormal(0.5)"},
        "data": {"simulate": True},
    }
    run = epi_cli.fit(write(config), plots=False)
    assert run.results["converged"]
    assert 0.15 < run.summary.loc["spread", "median"] < 0.45
