"""Phases, least squares, and fits that start from fits."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import CONFIGS, SIR, dataset, inline, paths, posterior, refusal, require, write

import epi_cli
from epi_cli.posterior.fitted_values import FittedValues

LINE = {
    "model": inline("X", arrival=(None, "X", "slope")),
    "time": {"end": 20},
    "initial": {"X": "level"},
    "priors": {"slope": "uniform(0, 10)", "level": "uniform(0, 100)"},
    "data": {"path": "line.csv"},
    "fit": {"method": "least_squares"},
    "seed": 1,
}


@pytest.fixture
def line():
    days = np.arange(21)
    values = 30 + 2 * days + np.random.default_rng(0).normal(0, 1.5, 21)
    Path("line.csv").write_text(
        "day,X\n" + "".join(f"{d},{v}\n" for d, v in zip(days, values, strict=True))
    )
    return days, values


def test_a_phase_has_its_own_value_formula_and_clock():
    config = {
        "model": inline("X", arrival=(None, "X", "rate")),
        "time": {"end": 30, "step": 10},
        "parameters": {"size": {"shape": "phases", "values": [1, 2, 3]}, "rate": "size"},
        "phases": {
            "plain": {},
            "rising": {"start": 10, "clock": "s", "parameters": {"rate": "size * s"}},
            "halved": {"start": 20, "parameters": {"rate": "rate / 2"}},
        },
    }
    np.testing.assert_allclose(paths(config)["arrival"][0], [0, 10, 100, 15])
    assert "in order" in refusal(config, "phases.halved.start=5")


@pytest.mark.parametrize("restart", [{"I": "I"}, {"I": "I", "R": "R"}])
def test_derivatives_are_exact_through_restarts_and_introductions(restart):
    Path("states.csv").write_text(
        "day,I,R\n" + "".join(f"{d},{20 + 3 * d},{5 * d}\n" for d in range(1, 13))
    )
    config = SIR | {
        "initial": {"I": "seeds"},
        "introductions": [{"at": 8.3, "to": "I", "count": "2 * seeds"}],
        "parameters": {"beta": {"shape": "phases"}},
        "phases": {"before": {}, "after": {"start": 5, "restart": restart}},
        "priors": dict.fromkeys(["beta", "gamma", "seeds"], "lognormal(0, 2)"),
        "data": {"path": "states.csv", "series": {"I": "I", "R": "R"}},
        "observe": {"I": "normal(I, 5)", "R": "normal(R + infection, 5)"},
    }
    (plan, target), point, steps = posterior(config), np.array([0.4, 0.3, 0.2, 9]), 1e-6 * np.eye(4)
    above, below = (target.density.evaluate(np.log(point) + s * steps)[0] for s in (1, -1))
    np.testing.assert_allclose(
        target.density.evaluate(np.log(point))[1][0], (above - below) / 2e-6, rtol=1e-6
    )
    fitted = FittedValues.of(plan.system, plan.binding)
    assert fitted.at(point)[4] == 35
    differences = [(fitted.at(point + step) - fitted.at(point - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(
        fitted.jacobian(point), np.transpose(differences), rtol=1e-5, atol=1e-6
    )


def test_least_squares_and_its_standard_errors_are_those_of_linear_regression(line):
    run, exact = epi_cli.fit(write(LINE)), stats.linregress(*line)
    np.testing.assert_allclose(run.summary["mean"], [exact.slope, exact.intercept], rtol=1e-6)
    np.testing.assert_allclose(run.summary["sd"], [exact.stderr, exact.intercept_stderr], rtol=1e-6)
    assert (run.results["on_bound"], run.results["not_identified"]) == ([], [])


def test_relative_weights_divide_each_error_by_its_value(line):
    run = epi_cli.fit(write(LINE), ["fit.weights=relative"], plots=False)
    np.testing.assert_allclose(run.summary["mean"], np.polyfit(*line, 1, w=1 / line[1]), rtol=1e-6)


def test_a_bound_and_a_confounded_pair_are_named(line, epi):
    changes = [
        "parameters.slope=a * b",
        "priors={a: uniform(0, 9), b: uniform(0, 9), level: uniform(0, 25)}",
    ]
    output = epi(
        "fit", write(LINE), "--no-plots", *(f"--set={change}" for change in changes)
    ).stdout
    assert "On a bound: level." in output
    assert "do not pin down a, b:" in output


@pytest.mark.parametrize("as_folder", [False, True])
def test_least_squares_centres_the_priors_of_a_later_fit(line, as_folder):
    first = epi_cli.fit(write(LINE, "first.yaml"), plots=False)
    later = LINE | {
        "observe": {"X": "normal(X, 1.5)"},
        "fit": {"start": str(first.folder) if as_folder else "first.yaml"},
    }
    later["priors"] = LINE["priors"] | {"slope": "uniform(0.999 * slope, 1.001 * slope)"}
    run = epi_cli.fit(write(later), plots=False)
    assert np.abs(run.draws["slope"] / first.summary.loc["slope", "mean"] - 1).max() <= 0.001
    assert set(run.spec.fit.start) == {"slope", "level"}


@pytest.mark.slow
def test_each_shar_phase_fits_as_well_as_the_reference():
    require("dpc-italy")
    results = epi_cli.fit(CONFIGS / "shar_italy.yaml", plots=False).results
    errors = [own["rmse"] for own in results["misfit"] if own["phase"] != "all"]
    assert len(errors) == 6
    assert np.all(errors <= 1.05 * np.array([92.8, 424.1, 238.1, 64.7, 121.0, 283.1]))
    assert results["on_bound"]
    assert "eta[1]" in results["not_identified"]


def test_the_suihter_reconstruction_gives_the_reference_rows():
    require("dpc-italy")
    series = dataset(CONFIGS / "suihter_tables.yaml").series
    assert np.column_stack([series[name] for name in "SUIHTER"])[[0, 1, 69]].tolist() == [
        [57337213, 12273, 15063, 883, 68, 35418, 2916082],
        [57335765, 12307, 15690, 919, 69, 35427, 2916823],
        [56254783, 627010, 259940, 14981, 1536, 37905, 3120845],
    ]


@pytest.mark.slow
def test_the_suihter_ode_follows_each_series_within_five_percent():
    require("dpc-italy")
    run = epi_cli.fit(CONFIGS / "suihter_least_squares.yaml", plots=False)
    errors = {
        own["series"]: own["median_relative_error"]
        for own in run.results["misfit"]
        if own["phase"] == "all"
    }
    assert (len(run.summary), list(errors)) == (46, ["I", "H", "T", "E", "R_D"])
    assert max(errors.values()) < 0.05


def test_least_squares_names_an_unknown_that_no_row_depends_on():
    config = SIR | {
        "phases": {"early": {}, "late": {"start": 90, "parameters": {"beta": "b1"}}},
        "parameters": SIR["parameters"] | {"b1": 0.1, "sd": 2},
        "priors": {"gamma": "uniform(0, 1)", "b1": "uniform(0, 1)", "sd": "uniform(0, 9)"},
        "data": {"simulate": True},
        "observe": {"ill": "normal(I, sd)"},
        "fit": {"method": "least_squares"},
    }
    assert epi_cli.fit(write(config), plots=False).results["not_identified"] == ["b1"]
