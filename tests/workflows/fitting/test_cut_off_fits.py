"""Posteriors that the step, or one particle, would cut off."""

import numpy as np
import pytest
from support import SIR_FIT, assert_mean, assert_quantile, case, inline, job, posterior, write

import epi_cli
from epi_cli.inference.plan import plan_fit
from epi_cli.inference.search import tune_filter


@pytest.mark.slow
@pytest.mark.parametrize("method", ["metropolis", "nuts"])
def test_an_unset_step_is_shortened_until_the_whole_posterior_is_in_reach(method):
    run = epi_cli.fit(case("fast-stage-truncated"), [f"fit.method={method}"], plots=False)
    for level, low, high in (0.05, 0.0075, 0.0085), (0.5, 0.0325, 0.0335), (0.95, 0.0865, 0.0875):
        assert_quantile(run.draws["latent"], level, low, high)
    assert run.spec.solver.dt < 0.01
    assert not any("step" in problem for problem in run.results["problems"])


def test_a_set_step_that_cuts_the_posterior_off_is_named_in_the_verdict():
    settings = ["fit.method=metropolis", "solver.dt=0.25"]
    results = epi_cli.fit(case("fast-stage-truncated"), settings, plots=False).results
    assert not results["converged"]
    assert "`solver.dt` of 0.25" in results["problems"][0]


def test_a_forecast_and_an_extension_keep_a_step_that_the_fit_shortened(epi):
    write("day,cases\n" + "".join(f"{day},20\n" for day in range(1, 9)), "cases.csv")
    model = inline("E", arrival=(None, "E", "beta"), onset=("E", None, "30 * E"))
    changes = {"model": model, "population": None, "initial": {}, "parameters": {}}
    config = write(
        SIR_FIT
        | changes
        | {"observe": {"cases": "poisson(onset)"}, "priors": {"beta": "gamma(2, 0.1)"}}
    )
    run = epi_cli.predict(config, ["predict.horizon=1", "fit.draws=500"], plots=False)
    assert run.forecast.query("variable == 'cases'")["mean"].item() == pytest.approx(20, rel=0.03)
    fit = epi_cli.open_run(run.folder / "fit")
    assert fit.spec.solver.dt <= 1 / 16
    epi("fit", "--resume", fit.folder, "--out=longer", "--no-plots")
    np.testing.assert_array_equal(
        epi_cli.open_run("longer").draws["beta"][:, :500], fit.draws["beta"]
    )


def test_one_bad_particle_does_not_make_the_estimate_impossible():
    _, target = posterior(case("one-bad-particle"))
    positions = np.log(np.full((60, 1), 0.7))
    assert np.isfinite(target.density.evaluate(positions, 0)[0]).all()
    assert target.lost_particles(positions).any()


@pytest.mark.parametrize("solver", ["poisson", "gillespie"])
def test_a_lost_particle_has_no_weight(solver):
    """The second rate turns negative after the first arrival, so only paths with none survive."""
    write("day,y\n3,0\n", "cases.csv")
    model = inline("X Y", arrival=(None, "X", "rate"), other=(None, "Y", "-X"))
    config = {
        "model": model,
        "time": {"end": 3},
        "priors": {"rate": "exponential(1)"},
        "solver": {"method": solver} | ({"dt": 1} if solver == "poisson" else {}),
        "data": {"path": "cases.csv"},
        "observe": {"y": "binomial(X, 1)"},
        "fit": {"likelihood": "particle"},
    }
    values = posterior(config)[1].density.evaluate(np.log(np.full((200, 1), 0.4)), 0)[0]
    assert_mean(np.exp(values - (np.log(0.4) - 0.4)), np.exp(-3 * 0.4))


def test_the_fit_says_how_often_particles_were_lost():
    settings = ["fit={likelihood: particle, particles: 500, chains: 2, warmup: 30, draws: 30}"]
    settings += ["priors.r=lognormal(0, 0.1)"]
    results = epi_cli.fit(case("one-bad-particle"), settings, plots=False).results
    assert 0 < results["lost_particles"]["share_of_runs"] <= 1
    assert any("were given no weight" in caution for caution in results["cautions"])


def test_a_particle_fits_search_for_a_start_reports_each_run_of_the_filter():
    loaded, stages = job(case("one-bad-particle"), "fit.particles=64"), []
    loaded.progress.stage = lambda description, total=None: stages.append([total, 0])
    loaded.progress.advance = lambda amount: stages[-1].__setitem__(1, stages[-1][1] + amount)
    tune_filter(plan_fit(loaded.config, loaded.execution), loaded.execution)
    assert len(stages) >= 3
    assert all(total == done for total, done in stages)


@pytest.mark.parametrize("method", ["map", "least_squares"])
def test_a_search_that_stops_at_the_steps_limit_goes_on_with_a_shorter_one(method):
    write("day,cases\n" + "".join(f"{day},50\n" for day in range(1, 6)), "cases.csv")
    config = {
        "model": inline("E", arrival=(None, "E", "1000"), onset=("E", None, "k * E")),
        "time": {"end": 5},
        "priors": {"k": "lognormal(1, 3)"},
        "data": {"path": "cases.csv"},
        "observe": {"cases": "normal(E, 1)"},
        "fit": {"method": method},
        "seed": 1,
    }
    assert epi_cli.fit(write(config), plots=False).summary.loc["k", "median"] == pytest.approx(
        20, rel=0.01
    )
    assert (
        "`solver.dt`"
        in epi_cli.fit("config.yaml", ["solver.dt=0.25"], plots=False).results["problems"][-1]
    )
