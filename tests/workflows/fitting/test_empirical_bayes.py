"""`fit.empirical_bayes`, against a normal hierarchy whose marginal density is known exactly."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import SIR_FIT, assert_mean, inline, posterior, write

import epi_cli
from epi_cli.inference.empirical_bayes import variance_parameters
from epi_cli.optimisers.sparse_hessian import grouping_at, negative_hessian

PLACES, DAYS = [f"p{number}" for number in range(30)], 4
CONFIG = {
    "dimensions": {"place": PLACES},
    "model": inline("C", case=(None, "C", "100 + shift + effect")),
    "time": {"end": DAYS},
    "parameters": {"effect": {"by": "place"}},
    "priors": {
        "shift": "normal(0, 3)",
        "effect": "normal(0, spread)",
        "spread": "lognormal(0, 1)",
        "noise": "lognormal(1, 1)",
    },
    "data": {"path": "values.csv", "by": {"place": "place"}, "interval": 1},
    "observe": {"value": "normal(case, noise)"},
    "fit": {"empirical_bayes": True},
    "seed": 1,
}
DESIGN = np.repeat(np.eye(len(PLACES)), DAYS, axis=0)


@pytest.fixture
def values():
    rng = np.random.default_rng(1)
    found = DESIGN @ rng.normal(1, 2, len(PLACES)) + rng.normal(0, 1.5, len(DESIGN))
    days = np.tile(np.arange(1, DAYS + 1), len(PLACES))
    table = pd.DataFrame({"day": days, "place": np.repeat(PLACES, DAYS), "value": 100 + found})
    table.to_csv("values.csv", index=False)
    return found


def covariance(spread, noise):
    return 9 + spread**2 * DESIGN @ DESIGN.T + noise**2 * np.eye(len(DESIGN))


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_the_variances_are_at_their_marginal_mode_and_the_rest_is_given_those(values, method):
    def cost(logs):
        marginal = stats.multivariate_normal(cov=covariance(*np.exp(logs))).logpdf(values)
        return np.sum((logs - [0, 1]) ** 2) / 2 - marginal

    mode = optimize.minimize(cost, [0.5, 0.5]).x
    run = epi_cli.fit(write(CONFIG), [f"fit.method={method}"], plots=False)
    assert run.results["converged"]
    logs = np.array([np.log(run.draws[name]).ravel() for name in ("spread", "noise")])
    sds = (
        np.array(
            [
                (cost(mode + step) + cost(mode - step) - 2 * cost(mode)) ** -0.5
                for step in np.eye(2) / 100
            ]
        )
        / 100
    )
    # The search's differences span an sd, which costs it a fraction of one.
    assert np.all(np.abs(logs.mean(axis=1) - mode) < 0.35 * sds)
    np.testing.assert_allclose(logs.std(axis=1), sds, rtol=0.15)

    spread, noise = np.exp(logs.mean(axis=1))
    gains = np.linalg.solve(covariance(spread, noise), spread**2 * DESIGN[:, 0])
    draws, mean = np.squeeze(run.draws["effect[p0]"]), gains @ values
    errors = 4.5 if method == "nuts" else 7  # Resampling repeats some draws.
    assert_mean(draws, mean, errors)
    assert_mean((draws - mean) ** 2, spread**2 * (1 - gains @ DESIGN[:, 0]), errors)


def test_a_pooled_mean_is_not_held_and_the_terms_are_those_at_the_mode(values):
    pooled = ["priors.effect=normal(shift, spread)", "model.transitions.case.rate=100 + effect"]
    run = epi_cli.fit(write(CONFIG), pooled, plots=False)
    noise = np.exp(np.log(run.draws["noise"]).mean())
    effects = np.array([run.draws[f"effect[{place}]"] for place in PLACES])
    assert effects.mean(axis=0).std() == pytest.approx(noise / len(values) ** 0.5, rel=0.06)
    terms = run.chains["log_likelihood"]["value"].values.sum(axis=(2, 3))
    exact = stats.norm(np.einsum("rp,pcd->cdr", DESIGN, effects), noise).logpdf(values).sum(axis=2)
    np.testing.assert_allclose(terms, exact, rtol=1e-5)


@pytest.mark.usefixtures("values")
def test_the_draws_are_the_same_on_any_number_of_cores_and_when_resumed(epi):
    whole = epi_cli.fit(write(CONFIG), ["fit.draws=200"], jobs=2, plots=False)
    half = epi_cli.fit(write(CONFIG), ["fit.draws=100"], jobs=1, plots=False)
    assert epi("fit", "--resume", str(half.folder), "--out=more", "--no-plots").exit_code == 0
    resumed = epi_cli.open_run("more")
    for name in ("spread", "effect[p0]"):
        np.testing.assert_array_equal(resumed.draws[name], whole.draws[name])


@pytest.mark.usefixtures("values")
def test_a_hessian_from_few_gradients_is_that_from_all():
    plan, target = posterior(CONFIG)
    assert set(np.array(plan.model.estimated_names)[variance_parameters(plan.model)]) == {
        "spread",
        "noise",
    }
    density, size = target.density, target.density.dimension
    position, steps = np.random.default_rng(2).normal(0.5, 0.3, size), np.full(size, 1e-6)
    grouping = grouping_at(density, position, np.arange(size), steps)
    assert grouping.groups.max() + 1 == 4
    above, below = (density.evaluate(position + sign * np.diag(steps))[1] for sign in (1, -1))
    found = negative_hessian(density, density.new_context(), position, grouping, steps)
    np.testing.assert_allclose(found, (below - above) / 2e-6, rtol=1e-3, atol=1e-4)


def test_a_fit_with_nothing_to_hold_is_refused():
    write("date,cases\n2020-03-12,5\n2020-03-13,9\n", "cases.csv")
    with pytest.raises(epi_cli.InputError, match="This fit has 0 among 1"):
        epi_cli.fit(write(SIR_FIT), ["fit.empirical_bayes=true"], plots=False)
