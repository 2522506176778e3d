"""Iterated filtering, against the exact likelihood of a small epidemic."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, optimize, stats
from support import SIR, refusal, write

import epi_cli
from epi_cli.store.checkpoint import SEARCHES_FILE, read_arrays

PEOPLE, ILL = 20, [3, 5, 4, 9, 8, 10, 7, 5, 6, 3, 2, 2, 0, 1]
OUTBREAK = SIR | {
    "population": PEOPLE,
    "initial": {"I": 2},
    "time": {"end": len(ILL)},
    "parameters": {"beta": 0.3, "gamma": 0.5},
    "priors": {"beta": "lognormal(-2, 1)", "gamma": "lognormal(0, 1)"},
    "solver": {"method": "gillespie"},
    "data": {"path": "ill.csv"},
    "observe": {"ill": "poisson(I + 0.1)"},
    "fit": {"likelihood": "particle", "method": "if2"},
}
BRIEF = ["solver.method=binomial", "solver.dt=1", "fit.iterations=20", "fit.particles=300"]


@pytest.fixture(autouse=True)
def _data(_isolated):
    write("day,ill\n" + "".join(f"{day},{ill}\n" for day, ill in enumerate(ILL, 1)), "ill.csv")


def exact(beta, gamma):
    """The log likelihood by the master equation over (S, I)."""
    states = [(s, i) for s in range(PEOPLE - 1) for i in range(PEOPLE - s + 1)]
    index, rates = {state: at for at, state in enumerate(states)}, np.zeros((len(states),) * 2)
    for (s, i), at in index.items():
        for after, rate in ((s - 1, i + 1), beta * s * i / PEOPLE), ((s, i - 1), gamma * i):
            if rate:
                rates[at, [index[after], at]] += rate, -rate
    day, chances = linalg.expm(rates), np.eye(len(states))[index[PEOPLE - 2, 2]]
    for ill in ILL:
        chances = chances @ day * stats.poisson.pmf(ill, np.array(states)[:, 1] + 0.1)
    return np.log(chances.sum())


def exact_maximum():
    found = optimize.minimize(lambda x: -exact(*np.exp(x)), [0, -1.5], tol=1e-3)
    return np.exp(found.x), -found.fun


def test_it_finds_the_maximum_of_the_master_equation():
    run, (best, height) = epi_cli.fit(write(OUTBREAK)), exact_maximum()
    found = run.summary.loc[["beta", "gamma"], "median"]
    assert run.results["converged"]
    assert exact(0.3, 0.5) < height - 5
    assert exact(*found) > height - 0.05
    np.testing.assert_allclose(found, best, rtol=0.1)
    assert run.results["log_likelihood"] == pytest.approx(exact(*found), abs=0.12)
    traces = run.table("traces.csv")
    assert set(traces["start"]) == {1, 2, 3, 4}
    assert {"searches.png", "surprise.png"} <= {own.name for own in run.folder.glob("figures/*")}


@pytest.mark.slow
def test_its_profile_has_the_exact_interval():
    run = epi_cli.fit(write(OUTBREAK), ["fit.profile={parameter: gamma, from: 0.05, to: 0.8}"])
    best, height = exact_maximum()

    def excess(gamma):
        inner = optimize.minimize_scalar(lambda beta: -exact(beta, gamma), bounds=(0.2, 4))
        return -inner.fun - height + stats.chi2.ppf(0.95, 1) / 2

    ends = [optimize.brentq(excess, *span, xtol=1e-3) for span in ((0.05, best[1]), (best[1], 0.8))]
    profile = run.results["profile"]
    assert [profile["lower"], profile["upper"]] == pytest.approx(ends, rel=0.05)
    assert (run.folder / "figures/profile.png").is_file()


def test_it_estimates_the_start_and_needs_no_values():
    """Survivors of pure death at a known rate, seen twice."""
    write("day,left\n1,370\n2,140\n", "left.csv")
    config = OUTBREAK | {
        "model": {"compartments": ["X"], "transitions": {"death": {"from": "X", "per_person": 1}}},
        "population": None,
        "initial": {"X": "X0"},
        "parameters": {},
        "priors": {"X0": "lognormal(6, 1)"},
        "data": {"path": "left.csv"},
        "observe": {"left": "poisson(X)"},
    }
    run = epi_cli.fit(write(config), BRIEF, plots=False)
    assert run.summary.loc["X0", "median"] == pytest.approx(
        510 / (np.exp(-1) + np.exp(-2)), rel=0.025
    )


def test_a_search_that_is_cut_short_is_not_trusted():
    far = ["fit.start={beta: 0.02, gamma: 0.002}", "fit.iterations=1", "fit.particles=200"]
    narrow = ["priors.beta=lognormal(-2, 0.2)", "priors.gamma=lognormal(-2, 0.2)"]
    results = epi_cli.fit(write(OUTBREAK), [*far, *narrow], plots=False).results
    assert not results["converged"]
    assert "higher with beta = " in " ".join(results["problems"])


def test_the_number_of_threads_changes_nothing():
    settings = [*BRIEF, "fit.particles=600", "fit.starts=2"]
    one, four = (epi_cli.fit(write(OUTBREAK), settings, jobs=jobs, plots=False) for jobs in (1, 4))
    assert one.table("traces.csv").equals(four.table("traces.csv"))


# The real command, held up at each pass so that it can be caught midway.
SLOWED = """
import runpy, time
from epi_cli.inference.maximum_likelihood import if2
update = if2._Searches.update
def slowly(*arguments):
    time.sleep(0.05)
    update(*arguments)
if2._Searches.update, if2.CHECKPOINT_SECONDS = slowly, 0
runpy.run_module("epi_cli", run_name="__main__")
"""


@pytest.mark.slow
@pytest.mark.parametrize("passes", [7, 20, 29])
def test_a_killed_search_resumes_to_the_same_result(passes, epi):
    whole = epi_cli.fit(write(OUTBREAK), BRIEF, plots=False)
    arguments = [
        "fit",
        "config.yaml",
        "--out=cut",
        "--no-plots",
        *(f"--set={own}" for own in BRIEF),
    ]
    with subprocess.Popen([sys.executable, "-c", SLOWED, *arguments]) as process:
        try:
            while len(read_arrays(Path("cut", SEARCHES_FILE)).get("0.passes", ())) < passes:
                assert process.poll() is None
                time.sleep(0.005)
        finally:
            process.kill()
    assert not Path("cut/summary.csv").exists()
    assert epi("fit", "--resume", "cut", "--no-plots").exit_code == 0
    for name in "summary.csv", "traces.csv", "searches.csv", "likelihood.csv":
        assert Path("cut", name).read_text() == (whole.folder / name).read_text()


def test_priors_that_tie_unknowns_together_are_refused():
    assert "ties estimated parameters" in refusal(OUTBREAK, "priors.beta=lognormal(log(gamma), 1)")


def test_an_estimate_that_a_bound_holds_back_is_named():
    settings = [*BRIEF, "priors.beta=uniform(0.1, 0.35)", "fit.iterations=50"]
    cautions = " ".join(epi_cli.fit(write(OUTBREAK), settings, plots=False).results["cautions"])
    assert "beta is at the edge of its prior" in cautions
    assert "differ widely in beta" not in cautions


def test_a_small_share_that_the_data_pin_down_is_not_at_the_edge():
    run = epi_cli.fit(write(OUTBREAK), [*BRIEF, "priors.gamma=uniform(0, 12)"], plots=False)
    assert run.summary.loc["gamma", "median"] < 0.03 * 12
    assert "edge of its prior" not in " ".join(run.results["cautions"])


def test_a_noisy_filter_gets_fewer_passes_and_still_finds_the_maximum():
    """Few particles match counts this exact. Deaths alone make the likelihood a product of binomials."""
    left = np.array([4000, 3640, 3262, 2990, 2668, 2446, 2181, 2003, 1784, 1640, 1459, 1343, 1197])
    write("day,left\n" + "".join(f"{day},{n}\n" for day, n in enumerate(left) if day), "left.csv")
    death = {"from": "X", "per_person": "mu"}
    config = OUTBREAK | {
        "model": {"compartments": ["X"], "transitions": {"death": death}},
        "population": None,
        "time": {"end": len(left) - 1},
        "initial": {"X": 4000},
        "parameters": {"mu": 0.15},
        "priors": {"mu": "lognormal(-2, 1)"},
        "solver": {"method": "binomial", "dt": 1},
        "data": {"path": "left.csv"},
        "observe": {"left": "normal(X, 0.1)"},
    }
    run = epi_cli.fit(write(config), plots=False)
    best = -np.log(left[1:].sum() / left[:-1].sum())
    error = best / np.sqrt(left[0] - left[-1])
    assert run.summary.loc["mu", "median"] == pytest.approx(best, abs=error / 2)
    assert run.table("traces.csv").groupby("start")["iteration"].max().min() < 2 * 50


def test_a_narrow_prior_does_not_stop_a_search_along_a_ridge():
    """The counts are those expected at mu = 0.01 and rho = 0.3, where mu has an error of 0.0017."""
    people, days = 200_000, np.arange(20)
    counts = np.rint(people * 0.3 * np.exp(-0.01 * days) * -np.expm1(-0.01)).astype(int)
    write("day,deaths\n" + "".join(f"{d + 1},{counts[d]}\n" for d in days), "deaths.csv")
    config = OUTBREAK | {
        "model": {
            "compartments": ["X"],
            "transitions": {"death": {"from": "X", "per_person": "mu"}},
        },
        "population": None,
        "time": {"end": len(days)},
        "initial": {"X": people},
        "parameters": {"mu": 0.004, "rho": 0.7},
        "priors": {"mu": "lognormal(-5.5, 0.05)", "rho": "uniform(0, 1)"},
        "solver": {"method": "binomial", "dt": 1},
        "data": {"path": "deaths.csv"},
        "observe": {"deaths": "binomial(death, rho)"},
    }
    run = epi_cli.fit(write(config), plots=False)
    assert run.summary.loc["mu", "median"] == pytest.approx(0.01, abs=0.0017)
