"""The Piemonte fits against values computed independently, and the synthetic studies."""

from decimal import Decimal

import numpy as np
import pytest
from arviz_stats.base import array_stats
from support import CONFIGS, assert_quantile, error_of_sd, require

import epi_cli

# The 5%, 50% and 95% points.
REFERENCE = {
    "piemonte_deterministic": {
        "gamma": "0.0311 0.03234 0.0336",
        "tau": "12.4 14.46 16.7",
        "beta[0]": "0.264 0.313 0.362",
        "beta[1]": "0.175 0.198 0.221",
        "beta[2]": "0.060 0.079 0.098",
        "beta[3]": "0.060 0.075 0.090",
        "I": "57 69.9 85",
        "R": "0.99 1.43 2.05",
    },
    "piemonte_stochastic": {
        "gamma": "0.0325 0.03469 0.0370",
        "nu": "0.0164 0.01958 0.0230",
        "beta[0]": "0.239 0.393 0.606",
        "beta[1]": "0.143 0.171 0.202",
        "beta[2]": "0.0485 0.0586 0.0700",
        "beta[3]": "0.0430 0.0500 0.0579",
        "beta[4]": "0.0166 0.0207 0.0255",
        "beta[8]": "0.0018 0.0031 0.0056",
        "I": "38 69.6 123",
        "R": "0.02 0.43 6.2",
    },
    "piemonte_stochastic_nu1": {
        "gamma": "0.0377 0.03802 0.0384",
        "beta[0]": "0.485 0.516 0.547",
        "beta[1]": "0.172 0.176 0.180",
        "beta[2]": "0.0600 0.0615 0.0631",
        "beta[3]": "0.0507 0.0518 0.0529",
        "beta[4]": "0.0218 0.0224 0.0231",
        "beta[8]": "0.0097 0.0108 0.0119",
        "I": "64 70.6 78",
        "R": "0.01 0.21 1.5",
    },
}


def fitted(name, *overrides):
    run = epi_cli.fit(CONFIGS / f"{name}.yaml", overrides, plots=False)
    assert run.results["converged"]
    assert run.summary["r_hat"].max() <= 1.01
    assert run.summary["ess_bulk"].min() >= 400
    return run


@pytest.mark.parametrize("name", REFERENCE)
@pytest.mark.slow
def test_piemonte_matches_the_reference_with_default_settings(name):
    require("dpc-regions")
    draws = fitted(name).draws
    susceptible = 4356000 / (1 + draws["odds_I"] + draws["odds_R"])
    draws |= {"I": susceptible * draws["odds_I"], "R": susceptible * draws["odds_R"]}
    for quantity, points in REFERENCE[name].items():
        for level, text in zip((0.05, 0.5, 0.95), points.split(), strict=True):
            rounding = 0.5 * 10.0 ** Decimal(text).as_tuple().exponent
            assert_quantile(draws[quantity], level, float(text) - rounding, float(text) + rounding)
    if name == "piemonte_deterministic":
        assert_quantile(draws["beta[4]"], 0.95, 0, 0.006)
        assert_quantile(draws["beta[8]"], 0.95, 0, 0.0011)


@pytest.mark.slow
def test_metropolis_agrees_with_nuts_on_the_diffusion():
    require("dpc-regions")
    walked = fitted("piemonte_stochastic", "fit.method=metropolis", "fit.draws=4000")
    estimated = {name.partition("[")[0] for name in walked.results["acceptance"]}
    assert estimated == {"beta", "gamma", "nu", "odds_I", "odds_R"}
    assert set(walked.draws) >= set(walked.results["acceptance"])
    assert all(0.15 < rate < 0.45 for rate in walked.results["acceptance"].values())
    others = fitted("piemonte_stochastic", "fit.draws=4000").draws
    for name, draws in walked.draws.items():
        logs = np.log(draws), np.log(others[name])
        for statistic, error_of in (np.mean, array_stats.mcse), (np.std, error_of_sd):
            error = np.hypot(*map(error_of, logs))
            assert error < 0.03 * logs[0].std()
            assert abs(statistic(logs[0]) - statistic(logs[1])) < 4.5 * error


@pytest.mark.parametrize("name", ["ode_tau200", "ode_tau80", "diffusion_nu2", "diffusion_nu80"])
def test_a_synthetic_study_recovers_its_true_values(name):
    run = fitted(f"synthetic_{name}")
    truth = run.results["truth"]
    assert len(truth) == 12
    assert (truth["gamma"], truth["beta[0]"]) == pytest.approx((1 / 7, 3 / 7))
    for quantity, value in truth.items():
        mean, sd = run.summary.loc[quantity, ["mean", "sd"]]
        assert abs(mean - value) < 4 * sd
        assert sd < 0.15 * value
