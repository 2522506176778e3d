"""The recipes in docs/architecture.md, followed."""

from dataclasses import replace

import numpy as np
import pytest
from likelihoods.euler_steps import EULER_STEPS
from scipy import stats
from support import SIR, posterior, refusal, write

from epi_cli import diagnose, fit
from epi_cli.likelihoods.registry import LIKELIHOODS
from epi_cli.model.families import FAMILIES

STEPPED = SIR | {
    "initial": {"I": 100},
    "population": 10_000,
    "time": {"end": 30},
    "priors": {"beta": "lognormal(-1, 1)", "gamma": "lognormal(-1, 1)"},
    "data": {"path": "states.csv"},
    "observe": {"S": "normal(S, 3)", "I": "normal(I, 3)"},
    "fit": {"likelihood": "euler_steps"},
}


def stepped(susceptible, infected, beta, gamma):
    infections = beta * susceptible * infected / 10_000
    return susceptible - infections, infected + infections - gamma * infected


@pytest.fixture
def states(monkeypatch):
    monkeypatch.setitem(LIKELIHOODS, EULER_STEPS.name, EULER_STEPS)
    rng, rows = np.random.default_rng(1), [np.array([9900.0, 100.0])]
    for _ in range(30):
        rows.append(rng.normal(stepped(*rows[-1], 0.4, 0.2), 3))
    rows = np.array(rows)
    write("time,S,I\n" + "".join(f"{t},{s},{i}\n" for t, (s, i) in enumerate(rows)), "states.csv")
    return rows


def test_the_example_likelihood_matches_scipy_and_finite_differences(states):
    _, target = posterior(STEPPED)
    position = target.transform.unconstrain(np.array([0.41, 0.19]))
    expected = stats.norm.logpdf(states[1:].T, stepped(*states[:-1].T, 0.41, 0.19), 3).T
    np.testing.assert_allclose(target.pointwise(position[None])[0, 1:], expected)
    above, below = (target.density.evaluate(position + h * np.eye(2))[0] for h in (1e-6, -1e-6))
    gradient = target.density.evaluate(position)[1][0]
    np.testing.assert_allclose(gradient, (above - below) / 2e-6, rtol=1e-5)


def test_the_example_likelihood_fits_and_leaves_no_pattern_in_its_residuals(states):
    run = fit(write(STEPPED), plots=False)
    assert abs(run.summary.loc["beta", "mean"] - 0.4) < 4 * run.summary.loc["beta", "sd"]
    assert diagnose(run.folder, plots=False).results["findings"] == []


def test_linear_noise_refuses_a_family_without_moments(monkeypatch):
    monkeypatch.setitem(FAMILIES, "poisson", replace(FAMILIES["poisson"], moments=()))
    config = SIR | {
        "priors": {"beta": "lognormal(-1, 1)"},
        "data": {"simulate": True},
        "observe": {"cases": "poisson(infection)"},
        "fit": {"likelihood": "linear_noise"},
    }
    assert "no mean and variance for poisson" in refusal(config)
