"""`fit.method: evaluate`, for every likelihood."""

from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats
from small_epidemic import SMALL, exact_forward
from support import CONFIGS, SIR, inline, planned, refusal, require, write

import epi_cli

DECAY = {
    "model": inline("X D", death=("X", "D", "mu * X")),
    "population": 100,
    "time": {"end": 3},
    "parameters": {"mu": 0.3},
    "priors": {"mu": "uniform(0.5, 1)"},
    "data": {"path": "counts.csv"},
    "seed": 1,
}
LEFT = np.array([100, 70, 55, 38])


def evaluated(config, *overrides, **options):
    overrides = ["fit.method=evaluate", *overrides]
    path = config if isinstance(config, Path) else write(config)
    return epi_cli.fit(path, overrides, **{"plots": False} | options)


def terms_of(run):
    assert run.results["log_likelihood"] == pytest.approx(
        run.table("likelihood.csv")["log_likelihood"].sum()
    )
    return run.table("likelihood.csv")["log_likelihood"].to_numpy()


@pytest.mark.parametrize("priors", [DECAY["priors"], {}], ids=["outside its prior", "no unknowns"])
def test_a_trajectory(priors):
    write("day,left\n1,70\n2,55\n3,38\n", "counts.csv")
    config = DECAY | {"priors": priors, "observe": {"left": "rounded(normal(X, 4))"}}
    run, law = evaluated(config, plots=True), stats.norm(100 * np.exp(-0.3 * np.arange(1, 4)), 4)
    exact = np.log(law.cdf(LEFT[1:] + 0.5) - law.cdf(LEFT[1:] - 0.5))
    np.testing.assert_allclose(terms_of(run), exact, atol=1e-3)
    assert run.results["log_likelihood_se"] == 0
    assert (run.folder / "figures/surprise.png").is_file()
    ahead = epi_cli.predict(run.folder, ["predict.horizon=1"], plots=False).forecast
    assert ahead.query("variable == 'X'")["median"].item() == pytest.approx(
        100 * np.exp(-1.2), 1e-3
    )
    assert epi_cli.diagnose(run.folder, plots=False).manifest["status"] == "complete"


@pytest.mark.slow
def test_increments_and_a_diffusion():
    write("day,death\n1,30\n2,15\n3,17\n", "counts.csv")
    run = evaluated(DECAY, "fit.likelihood=increments", "solver.method=binomial")
    exact = stats.binom.logpmf(LEFT[1:], LEFT[:-1], np.exp(-0.3))
    np.testing.assert_allclose(terms_of(run), exact, rtol=1e-5)
    write("day,X,D\n" + "".join(f"{d},{x},{100 - x}\n" for d, x in enumerate(LEFT)), "counts.csv")
    run = evaluated(DECAY, "fit.likelihood=diffusion")
    exact = stats.norm.logpdf(LEFT[1:], 0.7 * LEFT[:-1], np.sqrt(0.3 * LEFT[:-1]))
    np.testing.assert_allclose(terms_of(run), exact, rtol=1e-5)


def test_linear_noise():
    write("day,y\n1,1100\n2,1230\n", "counts.csv")
    config = DECAY | {"model": inline("X", arrival=(None, "X", "mu")), "population": 1000}
    config |= {"parameters": {"mu": 100}, "observe": {"y": "normal(X, 10)"}}
    exact = stats.multivariate_normal([1100, 1200], [[200, 100], [100, 300]]).logpdf([1100, 1230])
    assert terms_of(evaluated(config, "fit.likelihood=linear_noise")).sum() == pytest.approx(exact)


def test_removal_times():
    write("day\n3\n7\n", "removals.csv")
    config = SIR | {"population": 3, "initial": {"I": 1}, "data": {"path": "removals.csv"}}
    run = evaluated(config, "fit.likelihood=removal_times")

    def density(time):
        """The second case was infected at this time, before day 3."""
        pairs, ill = 2 * time + 2 * (3 - time) + 4, time + 2 * (3 - time) + 4
        return 2 * 0.4 / 3 * (2 * 0.2) * 0.2 * np.exp(-0.4 / 3 * pairs - 0.2 * ill)

    assert run.results["log_likelihood"] == pytest.approx(np.log(integrate.quad(density, 0, 3)[0]))


FILTER = SMALL | {
    "parameters": {"beta": 0.7, "gamma": 0.2},
    "solver": {"method": "binomial", "dt": 1},
}


def test_a_filter_gives_each_rows_term_and_an_honest_error():
    write("day,ill,new\n2,3,1\n4,6,2\n", "counts.csv")
    run = evaluated(FILTER, "fit.particles=500", "fit.replicates=400", plots=True)
    first, both = (np.log(exact_forward("binomial", 0.7, [(3, 1), (6, 2)][:n])) for n in (1, 2))
    results, by_row = run.results, run.table("likelihood.csv").groupby("time")
    error = results["log_likelihood_se"]
    assert error == pytest.approx(np.std(results["log_likelihoods"]) / 20, rel=0.1)
    assert terms_of(run).sum() == pytest.approx(both, abs=4.5 * error)
    assert by_row["log_likelihood"].sum()[2] == pytest.approx(first, abs=4.5 * error)
    assert list(by_row.groups) == [2, 4]
    assert by_row["effective_particles"].first().between(50, 450).all()
    assert (run.folder / "figures/surprise.png").is_file()


def test_the_effective_number_of_particles_is_that_of_the_weights():
    write("day,left\n1,30\n", "counts.csv")
    config = DECAY | {"observe": {"left": "binomial(X, 0.5)"}, "solver": {"method": "binomial"}}
    run = evaluated(config, "fit.likelihood=particle", "fit.particles=10000")
    chances = stats.binom.pmf(range(101), 100, np.exp(-0.3))
    weights, row = stats.binom.pmf(30, range(101), 0.5), run.table("likelihood.csv").iloc[0]
    share = (chances @ weights) ** 2 / (chances @ weights**2)
    assert row["effective_particles"] == pytest.approx(10_000 * share, rel=0.02)
    assert row["median"] == pytest.approx(stats.binom.median(100, 0.5 * np.exp(-0.3)), abs=1)


@pytest.mark.parametrize("method", ["binomial", "gillespie"])
def test_any_number_of_threads_gives_the_same_result(method):
    write("day,ill,new\n2,3,1\n4,6,2\n5,4,1\n", "counts.csv")
    config = FILTER | {"solver": {"method": method}}
    one, *others = (evaluated(config, "fit.particles=1500", jobs=jobs) for jobs in (1, 2, 5))
    for other in others:
        assert other.results["log_likelihoods"] == one.results["log_likelihoods"]
        assert other.table("likelihood.csv").equals(one.table("likelihood.csv"))


def test_a_filters_memory_grows_with_the_rows_only_for_paths():
    def bytes_per_particle(rows, **options):
        write("day,ill,new\n" + "".join(f"{day + 1},1,0\n" for day in range(rows)), "counts.csv")
        plan = planned(FILTER, "fit.method=evaluate").binding.filter()
        small, large = (
            sum(own.nbytes for own in plan.new_particles(n, **options)) for n in (1024, 2048)
        )
        return (large - small) / 1024

    assert bytes_per_particle(50) == bytes_per_particle(5)
    assert bytes_per_particle(50, has_history=True) > 5 * bytes_per_particle(5)


def test_paths_and_forecasts_at_a_point_are_given_the_data():
    """The data show that 38 were left, where 41 would be expected."""
    write("day,left\n1,70\n2,55\n3,38\n", "counts.csv")
    config = DECAY | {"observe": {"left": "binomial(X, 1)"}, "solver": {"method": "binomial"}}
    run = evaluated(config, "fit.likelihood=particle", "output.paths=20")
    assert run.paths.sizes["path"] == 20
    assert (run.paths["X"].values == LEFT).all()
    ahead = epi_cli.predict(run.folder, ["predict.horizon=1"], plots=False).forecast
    assert ahead.query("variable == 'X'")["mean"].item() == pytest.approx(
        38 * np.exp(-0.3), abs=0.4
    )


def test_a_collapse_names_the_date_and_the_series(epi):
    write("date,ill,new\n2020-03-02,0,0\n2020-03-03,0,30\n", "counts.csv")
    config = FILTER | {"time": {"start": "2020-03-01", "end": "2020-03-10"}}
    for method in "evaluate", "if2":
        result = epi("fit", write(config), f"--set=fit.method={method}", "--no-plots")
        assert result.exit_code == 1
        assert "could give 30 for new on 2020-03-03" in " ".join(result.stderr.split())


def test_a_noisy_estimate_is_not_trusted():
    write("day,left\n1,40\n2,12\n3,2\n", "counts.csv")
    config = DECAY | {"observe": {"left": "normal(X, 2)"}, "solver": {"method": "binomial"}}
    results = evaluated(config, "fit.likelihood=particle", "fit.particles=50").results
    assert not results["converged"]
    assert "Raise `fit.particles`" in results["problems"][0]


def test_an_unknown_without_a_value_is_refused():
    write("day,left\n1,70\n", "counts.csv")
    config = DECAY | {"parameters": {}, "observe": {"left": "poisson(X)"}}
    assert "evaluate needs a value of mu" in refusal(config, "fit.method=evaluate")


def test_one_run_is_refused_since_it_has_no_error():
    assert "fit.replicates" in refusal(FILTER, "fit.method=evaluate", "fit.replicates=1")


def test_a_sweep_gives_a_slice_through_a_start(epi):
    write("day,left\n1,70\n", "counts.csv")
    config = DECAY | {"observe": {"left": "poisson(X)"}}
    config["fit"] = {"method": "evaluate", "start": {"mu": 0.6}}
    assert "no effect" in evaluated(config, "parameters.mu=0.1").results["warnings"][0]
    for key, rates in ("fit.fixed", [0.2, 0.4]), ("parameters", [0.6, 0.6]):
        sweep = {"sweep": {"grid": {f"{key}.mu": [0.2, 0.4]}}}
        result = epi("sweep", write(config | sweep), f"--out={key}", "--no-plots")
        assert ("no effect" in result.stderr) == (key == "parameters")
        exact = stats.poisson.logpmf(70, 100 * np.exp(-np.array(rates)))
        found = epi_cli.open_run(key).table("tasks.csv")["log_likelihood"]
        np.testing.assert_allclose(found, exact, atol=1e-3)


def test_a_scenarios_pulse_before_the_forecast_is_refused_unless_it_repeats():
    write("day,left\n1,70\n2,55\n", "counts.csv")
    config = DECAY | {"observe": {"left": "poisson(X)"}, "fit": {"method": "evaluate"}}

    def forecast(**when):
        scenario = {"cull": {"introductions": [{"to": "D", "share": 0.5, **when}]}}
        run = epi_cli.predict(write(config | {"scenarios": scenario}), plots=False)
        base, culled = run.forecast.query("variable == 'X'")["median"]
        return culled / base, [each["code"] for each in run.results["findings"]]

    with pytest.raises(epi_cli.InputError, match="would not be made"):
        forecast(at=2)
    assert forecast(at=2.5)[0] == pytest.approx(0.5, rel=1e-4)
    share, codes = forecast(at=1.5, every=1.25)
    assert share == pytest.approx(0.5, rel=1e-4)
    assert "past-introduction" in codes


HALESWORTH_VALUES = (
    "sigma=49.6 gamma=210 rho=0.754 R0=33.1 amplitude=0.381 alpha=0.948 iota=0.00912 cohort=0.547 "
    "psi=0.641 S_0=0.0526 E_0=1.99e-5 I_0=2.82e-5 R_0=0.947 sigmaSE=0.0748"
)
HALESWORTH = [
    "data.where.town=Halesworth",
    *(f"inputs.{name}.where.unit=Halesworth" for name in ("pop", "birthrate")),
    *(f"parameters.{own}" for own in HALESWORTH_VALUES.split()),
]


@pytest.mark.slow
@pytest.mark.parametrize(("changes", "published"), [([], -3804.9), (HALESWORTH, -318.6)])
def test_measles_has_the_published_likelihood(changes, published):
    require("measles-uk")
    require("measles-london-covariates")
    run = evaluated(CONFIGS / "measles_london.yaml", "fit.particles=5000", *changes)
    error = run.results["log_likelihood_se"]
    assert error < 1.5
    assert run.results["log_likelihood"] == pytest.approx(published, abs=4 + 3 * error)


@pytest.mark.parametrize(
    ("every", "dt", "sd"),
    [(7, 1, 3), (7, 0.05, 3), (1, 1, 300)],
    ids=["stops without a row", "many steps to a row", "rows that hardly reorder the particles"],
)
def test_a_filters_noise_falls_with_its_particles(every, dt, sd):
    days = np.arange(every, 22, every)
    write(
        "day,left\n" + "".join(f"{day},{100 * np.exp(-0.05 * day) + 4}\n" for day in days),
        "counts.csv",
    )
    config = DECAY | {"time": {"end": 21}, "parameters": {"mu": 0.05}, "priors": {}}
    config |= {"solver": {"method": "binomial", "dt": dt}, "observe": {"left": f"normal(X, {sd})"}}
    few, many = (
        evaluated(
            config,
            f"fit={{likelihood: particle, method: evaluate, replicates: 40, particles: {count}}}",
        ).results["log_likelihood_se"]
        for count in (50, 5000)
    )
    assert 0 < many < few / 5  # Independent draws would give a tenth.
