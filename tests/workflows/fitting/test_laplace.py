"""`fit.method: laplace`, against quadrature and against long chains."""

import numpy as np
import pytest
from scipy import stats
from support import SIR, posterior, refusal, write

import epi_cli
from epi_cli.analysis.importance import smoothed_weights

FIT = SIR | {
    "time": {"end": 8},
    "priors": {"beta": "lognormal(-1, 1)"},
    "data": {"simulate": True},
    "observe": {"cases": "negbin(0.3 * infection, 3)"},
    "fit": {"method": "laplace", "draws": 4000},
}
WALK = FIT | {
    "population": 100_000,
    "time": {"end": 56},
    "parameters": {"beta": {"shape": "linear", "every": 7}, "gamma": 0.2},
    "priors": {"beta": "random_walk(lognormal(-1, 0.5), drift)", "drift": "halfnormal(0.3)"},
    "data": {
        "simulate": {"set": {"parameters": {"beta": "0.33 + 0.04 * sin(t / 8)"}, "priors": None}}
    },
    "observe": {"cases": "negbin(infection, 30)"},
}


def assert_share_below(run, name, quantile, level, other_draws=np.inf):
    error = np.sqrt(level * (1 - level) * (2 / run.summary.loc[name, "ess_bulk"] + 1 / other_draws))
    assert abs(np.mean(run.draws[name] < quantile) - level) < 4.5 * error


def test_a_skewed_posterior_matches_quadrature_and_is_never_called_converged(epi):
    printed = epi("fit", write(FIT), "--out=run").stdout
    run, (_, target) = epi_cli.open_run("run"), posterior(FIT)
    assert "passes its check" in printed
    assert "onverged" not in printed
    assert "beta" in run.summary.index
    assert run.summary["r_hat"].isna().all()
    logs = np.linspace(-5, 1, 6000)
    chances = np.exp(target.density.evaluate(logs[:, None])[0])
    for level in 0.02, 0.25, 0.5, 0.75, 0.98:
        quantile = np.exp(np.interp(level, np.cumsum(chances) / chances.sum(), logs))
        assert_share_below(run, "beta", quantile, level)
    assert len(epi_cli.predict("run", plots=False).table("forecast.csv"))
    assert epi("diagnose", "run").exit_code == 0


@pytest.mark.slow
def test_a_walk_and_its_sd_match_long_chains():
    run = epi_cli.fit(write(WALK), plots=False)
    chains = epi_cli.fit(write(WALK), ["fit.method=nuts"], plots=False)
    assert run.results["converged"]
    assert chains.results["converged"]
    assert {"beta[0]", "beta[7]", "drift"} <= set(chains.summary.index)
    for name, row in chains.summary.iterrows():
        for column, level in ("q05", 0.05), ("median", 0.5), ("q95", 0.95):
            assert_share_below(run, name, row[column], level, row["ess_tail"])


@pytest.mark.parametrize(
    ("prior", "twin"),
    [
        ("exponential(10)", stats.expon(0, 0.1)),
        ("lognormal(-5, 1.5)", stats.lognorm(1.5, 0, np.exp(-5))),
    ],
    ids=["far above its prior", "with two peaks"],
)
def test_a_hierarchical_sd_matches_quadrature(prior, twin):
    values = np.array([0.9, -0.3, 0.5, -0.8, 0.1, 0.7, -0.6, 0.4])
    write("time,y\n" + "".join(f"{day + 1},{y}\n" for day, y in enumerate(values)), "y.csv")
    config = FIT | {
        "parameters": SIR["parameters"]
        | {"level": {"shape": "steps", "at": [0, *np.arange(1.5, 8).tolist()]}},
        "priors": {"level": "normal(0, spread)", "spread": prior},
        "data": {"path": "y.csv"},
        "observe": {"y": "normal(level, 0.3)"},
    }
    run, sds = epi_cli.fit(write(config), plots=False), np.geomspace(1e-6, 5, 5000)
    chances = (
        sds * twin.pdf(sds) * stats.norm.pdf(values[:, None], 0, np.hypot(sds, 0.3)).prod(axis=0)
    )
    assert run.results["converged"]
    for level in 0.1, 0.3, 0.5, 0.7, 0.9:
        quantile = np.interp(level, np.cumsum(chances) / chances.sum(), sds)
        # The 64 values are stratified, so each of them can be off by about its own weight.
        assert np.mean(run.draws["spread"] < quantile) == pytest.approx(level, abs=3 / 64)


def test_a_posterior_far_from_normal_fails_the_check(epi):
    # Early growth fixes only beta - gamma, which is a bent ridge between their logs.
    vague = {"beta": "lognormal(-1, 1)", "gamma": "lognormal(-2, 1)"}
    config = FIT | {"population": 1e9, "time": {"end": 30}, "priors": vague}
    config["observe"] = {"cases": "negbin(I, 100)"}
    result = epi("fit", write(config), "--strict", "--no-plots")
    assert result.exit_code == 3
    assert "A poor approximation" in result.stdout
    assert "onverged" not in result.stdout


def test_a_filter_is_refused():
    assert "does not go with" in refusal(FIT, "fit.likelihood=particle")


@pytest.mark.parametrize(("sd", "shape"), [(1.2, 0.31), (3, 0.89)])
def test_pareto_k_is_that_of_a_normal_proposal_that_is_too_narrow(sd, shape):
    """For a target with this sd and a standard proposal, the ratios' tail has k = 1 - 1 / sd^2."""
    draws = np.random.default_rng(1).normal(size=400_000)
    weights = smoothed_weights(stats.norm.logpdf(draws, 0, sd) - stats.norm.logpdf(draws))
    assert weights.pareto_k == pytest.approx(shape, abs=0.15)
    assert weights.shares[np.abs(draws).argmax()] == weights.shares.max()
