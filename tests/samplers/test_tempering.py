"""Tempering, against mixtures whose weights and integrals are known, and an epidemic by quadrature."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from support import assert_mean, write

import epi_cli
from epi_cli.arrays import IntPointer, Matrix, Pointer, Vector
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Packed, unpack
from epi_cli.density.density import Density
from epi_cli.execution import Execution
from epi_cli.inference.separate_modes import finding
from epi_cli.inference.separate_modes.finding import Space, tempered_states
from epi_cli.optimisers.bfgs import maximise
from epi_cli.progress import Progress
from epi_cli.samplers.chains import Chain, run_chains
from epi_cli.samplers.tempering.ladder import TEMPERING, log_normaliser

WEIGHTS, LOG_INTEGRAL = np.array([0.7, 0.25, 0.05]), -40.0


class Normals(NamedTuple):
    log_factors: Vector
    means: Matrix
    sds: Matrix
    terms: Vector


def mixture(context: IntPointer, x: Pointer, gradient: Pointer, flags: int) -> float:
    log_factors, means, sds, terms = unpack(context, Normals)
    total = -math.inf
    for k in range(len(terms)):
        terms[k] = log_factors[k]
        for i in range(means.shape[1]):
            terms[k] -= 0.5 * ((x[i] - means[k, i]) / sds[k, i]) ** 2
        total = np.logaddexp(total, terms[k])
    for i in range(means.shape[1] if flags else 0):
        gradient[i] = 0.0
        for k in range(len(terms)):
            gradient[i] -= math.exp(terms[k] - total) * (x[i] - means[k, i]) / sds[k, i] ** 2
    return total


def tempered_mixture(size, widths, seed):
    """The means, and chains that begin knowing only the lightest mode."""
    rng = np.random.default_rng(seed)
    means, sds = (
        rng.normal(0, 1, (3, size)),
        np.array(widths)[:, None] * rng.uniform(0.7, 1.4, (3, size)),
    )
    log_factors = LOG_INTEGRAL + np.log(WEIGHTS) - np.log(sds * math.sqrt(2 * math.pi)).sum(axis=1)
    density = Density(
        address_of(mixture), size, lambda: Packed(Normals(log_factors, means, sds, np.zeros(3)))
    )
    space = Space(density, np.zeros(size), np.ones(size), np.zeros(size, bool))
    optimum = maximise(density, means[2] + 0.01, density.new_context())
    execution = Execution(seed=seed, jobs=2, progress=Progress())
    states = tempered_states(space, [optimum], TEMPERING.defaults, 4, execution)
    return means, [Chain(TEMPERING, TEMPERING.defaults, density, state) for state in states]


def assert_weights_and_integral(means, chains, draws, least, largest_error):
    positions = run_chains(chains, draws, 2, Progress()).positions
    nearest = np.linalg.norm(positions[:, :, None] - means, axis=-1).argmin(axis=-1)
    for mode, weight in enumerate(WEIGHTS):
        assert_mean(nearest == mode, weight, least=least)
    value, error = log_normaliser([chain.state for chain in chains])
    assert abs(value - LOG_INTEGRAL) < 4.5 * error < 4.5 * largest_error


@pytest.mark.parametrize("widths", [(0.1, 0.1, 0.1), (0.08, 0.2, 0.12)])
def test_three_normals_in_twenty_dimensions_get_their_weights(widths):
    assert_weights_and_integral(*tempered_mixture(20, widths, 1), 2000, 1000, 0.02)


@pytest.mark.parametrize("seed", range(1, 5))
def test_the_heaviest_is_found_though_it_is_the_narrowest(seed):
    assert_weights_and_integral(*tempered_mixture(20, (0.1, 0.13, 0.115), seed), 2000, 1000, 0.02)


def test_with_too_many_modes_to_list_the_broad_reference_gives_the_same(monkeypatch):
    monkeypatch.setattr(finding, "MOST_MODES", 2)
    means, chains = tempered_mixture(4, (0.05, 0.05, 0.05), 3)
    assert "broad_weights" in chains[0].state.arrays
    assert_weights_and_integral(means, chains, 10_000, 200, 0.1)


# One count of the infected cannot tell an epidemic that is rising from one that has passed its peak.
EPIDEMIC = {
    "model": "sir",
    "population": 1000,
    "time": {"end": 20},
    "initial": {"I": 5},
    "parameters": {"gamma": 0.2},
    "priors": {"beta": "lognormal(log(0.45), 0.5)"},
    "data": {"path": "sick.csv"},
    "observe": {"sick": "poisson(I)"},
    "seed": 1,
}


def by_quadrature(median):
    """The weight of the slower epidemic, and the log of the marginal likelihood."""
    logs = np.linspace(np.log(0.1), np.log(4), 1500)

    def drift(_, state):
        susceptible, infected = state.reshape(2, -1)
        infections = np.exp(logs) * susceptible * infected / 1000
        return np.append(-infections, infections - 0.2 * infected)

    start = np.repeat([995.0, 5.0], len(logs))
    infected = solve_ivp(drift, (0, 20), start, rtol=1e-9, atol=1e-9).y[len(logs) :, -1]
    joint = stats.poisson(infected).pmf(100) * stats.norm(np.log(median), 0.5).pdf(logs)
    return joint[: infected.argmax()].sum() / joint.sum(), np.log(joint.sum() * (logs[1] - logs[0]))


def test_auto_finds_both_epidemics_and_diagnose_compares_the_marginal_likelihoods(epi):
    write("day,sick\n20,100\n", "sick.csv")
    weights, runs = {}, []
    for median in 0.45, 0.9:
        prior = f"priors.beta=lognormal(log({median}), 0.5)"
        run = epi_cli.fit(write(EPIDEMIC), [prior], plots=median == 0.45)
        results, (weights[median], log_evidence) = run.results, by_quadrature(median)
        assert results["converged"]
        assert results["method"] == run.spec.fit.method == "tempering"
        assert_mean(run.draws["beta"] < 0.55, weights[median], least=400)
        error = results["log_marginal_likelihood_error"]
        assert abs(results["log_marginal_likelihood"] - log_evidence) < 4.5 * error < 0.1
        slower = run.table("modes.csv").query("median < 0.55").iloc[0]
        assert abs(slower["weight"] - weights[median]) < 4.5 * slower["weight_error"]
        runs.append(run)
    assert (runs[0].folder / "figures/modes.png").is_file()
    assert "separate explanations" in (runs[0].folder / "report.html").read_text()
    assert epi("diagnose", *(run.folder for run in runs), "--out=both", "--no-plots").exit_code == 0
    rows = list(epi_cli.open_run("both").results["tables"].values())[1]
    expected = -abs(by_quadrature(0.45)[1] - by_quadrature(0.9)[1])
    assert rows[1]["log_Bayes_factor"] == pytest.approx(expected, abs=0.1)
    assert epi("diagnose", runs[0].folder, "--no-plots").exit_code == 0


def test_a_tempered_fit_is_the_same_on_any_number_of_cores_and_when_resumed(epi):
    write("day,sick\n20,100\n", "sick.csv")
    whole = epi_cli.fit(write(EPIDEMIC), ["fit.draws=600"], jobs=2, plots=False)
    half = epi_cli.fit(write(EPIDEMIC), ["fit.draws=300"], jobs=1, plots=False)
    assert epi("fit", "--resume", half.folder, "--out=more", "--no-plots").exit_code == 0
    resumed = epi_cli.open_run("more")
    np.testing.assert_array_equal(resumed.draws["beta"], whole.draws["beta"])
    assert resumed.results["log_marginal_likelihood"] == whole.results["log_marginal_likelihood"]
