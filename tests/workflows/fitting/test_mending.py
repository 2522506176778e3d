"""What a fit changes by itself, and what it leaves as the config has it."""

from dataclasses import replace

import numpy as np
import pytest
from support import SIR, write

import epi_cli
from epi_cli.inference import sampling
from epi_cli.samplers import nuts, registry
from epi_cli.samplers.chains import Chain
from epi_cli.samplers.coordinates import stack

FIT = SIR | {
    # On a nearly normal posterior no step would diverge. A few days leave this one skewed.
    "time": {"end": 12},
    "priors": {"beta": "lognormal(-1, 1)", "gamma": "lognormal(-2, 1)"},
    "data": {"simulate": True},
    "observe": {"cases": "poisson(infection + 0.1)"},
    "fit": {"warmup": 300},
}


@pytest.fixture
def reckless(monkeypatch):
    """A default target acceptance so low that many draws diverge."""
    monkeypatch.setattr(stack, "NEARLY_NORMAL", np.inf)  # A warp would mend them.
    defaults = nuts.NUTS.defaults._replace(target_acceptance=0.1)
    monkeypatch.setitem(registry.SAMPLERS, "nuts", replace(nuts.NUTS, defaults=defaults))


def test_divergences_raise_the_target_acceptance_and_the_fit_says_so(reckless, epi):
    result = epi("fit", write(FIT), "--out=run", "--no-plots")
    run = epi_cli.open_run("run")
    assert "`fit.target_acceptance: 0.97`" in run.results["adjustments"][0]
    assert "began again" in " ".join(result.stdout.split())
    assert run.results["converged"]
    # The last step is tuned in only 60 iterations. At the usual target the rate is under 0.91.
    assert run.chains["sample_stats"]["acceptance_rate"].mean() > 0.93


def test_a_target_acceptance_in_the_config_stands(reckless):
    run = epi_cli.fit(write(FIT), ["fit.target_acceptance=0.1", "fit.draws=1000"], plots=False)
    assert run.results["divergences"] > 40
    assert (run.results["adjustments"], run.results["converged"]) == ([], False)


def test_too_few_draws_are_added_to_and_the_fit_says_so(monkeypatch):
    # Under 80 draws, R-hat is at times so high that the fit gives up instead.
    monkeypatch.setattr(sampling, "DRAW_ROUNDS", (80, 2000))
    # The whole epidemic gives a nearly normal posterior, so only the number of draws is at fault.
    results = epi_cli.fit(write(FIT), ["time.end=60"], plots=False).results
    assert results["adjustments"] == [
        "80 draws a chain were too few, so the chains went on to 2000."
    ]
    assert (results["draws"], results["converged"]) == (2000, True)


def test_a_fit_stopped_after_mending_resumes_with_the_same_draws(reckless, epi, monkeypatch):
    whole, advance = epi_cli.fit(write(FIT), plots=False), Chain.advance

    def stopping(chain, until):
        if chain.settings.target_acceptance > 0.9 and chain.state.iteration > 100:
            raise KeyboardInterrupt
        return advance(chain, until)

    with monkeypatch.context() as patch:
        patch.setattr(Chain, "advance", stopping)
        with pytest.raises(KeyboardInterrupt):
            epi_cli.fit(write(FIT), out="run", plots=False)
    assert epi("fit", "--resume", "run", "--no-plots").exit_code == 0
    resumed = epi_cli.open_run("run")
    assert resumed.results["adjustments"] == whole.results["adjustments"]
    np.testing.assert_array_equal(resumed.draws["beta"], whole.draws["beta"])


def test_extending_a_finished_fit_keeps_its_draws(reckless, epi, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sampling, "RAISED_ACCEPTANCES", ())
        first = epi_cli.fit(write(FIT), ["fit.draws=200"], out="first", plots=False)
    assert epi("fit", "--resume", "first", "--out=second", "--no-plots").exit_code == 0
    assert first.results["divergences"] > 8
    second = epi_cli.open_run("second")
    np.testing.assert_array_equal(second.draws["beta"][:, :200], first.draws["beta"])
