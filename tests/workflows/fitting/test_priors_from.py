"""Priors from an earlier fit: two fits in turn must give what one fit of all the data does."""

import shutil

import numpy as np
import pandas as pd
import pytest
from support import assert_mean, refusal, write

import epi_cli

DAYS = np.arange(1, 41)
VALUES = 2 + 0.1 * DAYS + np.random.default_rng(3).normal(0, 1, len(DAYS))
LINE = {
    "model": {"compartments": ["C"], "transitions": {"tick": {"to": "C", "rate": "1"}}},
    "time": {"start": "2024-01-01", "end": "2024-02-10"},
    "priors": {"a": "normal(0, 10)", "b": "normal(0, 10)"},
    "data": {"path": "line.csv"},
    "observe": {"y": "normal(a + b * t, 1)"},
    "seed": 1,
}
EARLY, LATE = "data.to=2024-01-31", "data.from=2024-02-01"


@pytest.fixture(autouse=True)
def _line(_isolated):
    dates = np.datetime64("2024-01-01") + DAYS
    write(
        "date,y\n" + "".join(f"{d},{y}\n" for d, y in zip(dates, VALUES, strict=True)), "line.csv"
    )


def exact(rows, widen=1):
    """The normal posterior of (a, b) from the first 30 rows, widened, and then from the other `rows`."""
    design = np.column_stack([np.ones(len(DAYS)), DAYS])
    precision = (design[:30].T @ design[:30] + np.eye(2) / 100) / widen**2
    shift = design[:30].T @ VALUES[:30] / widen**2
    covariance = np.linalg.inv(precision + design[rows].T @ design[rows])
    return covariance @ (shift + design[rows].T @ VALUES[rows]), covariance


def assert_posterior(run, widen=1):
    means, covariance = exact(slice(30, None), widen)
    for index, name in enumerate("ab"):
        sd = np.sqrt(covariance[index, index])
        # The earlier fit's Monte Carlo error is carried too.
        assert_mean(run.draws[name], means[index], errors=8)
        assert run.draws[name].std() == pytest.approx(sd, rel=0.15)


def test_a_run_gives_the_joint_posterior_and_the_later_run_needs_it_no_more():
    epi_cli.fit(write(LINE), [EARLY], out="early", plots=False)
    given = "fit.priors_from={run: early, parameters: [a, b]}"
    run = epi_cli.fit("config.yaml", [LATE, given], plots=False)
    assert_posterior(run)
    assert not any("count twice" in text for text in run.results["warnings"])
    shutil.rmtree("early")
    again = epi_cli.fit(run.folder / "config.yaml", plots=False)
    np.testing.assert_allclose(again.summary["mean"], run.summary["mean"])
    assert len(epi_cli.predict(run.folder, plots=False).forecast)


def test_overrides_give_the_earlier_fit_and_it_can_be_widened():
    earlier = {
        "set": {"data.from": None, "data.to": "2024-01-31"},
        "parameters": ["a", "b"],
        "widen": 2,
    }
    config = write(LINE | {"fit": {"priors_from": earlier}})
    assert_posterior(epi_cli.fit(config, [LATE], plots=False), widen=2)
    forecast = epi_cli.predict(config, [LATE], plots=False)
    assert_posterior(epi_cli.open_run(forecast.folder / "fit"), widen=2)


def test_bounds_are_kept():
    config = LINE | {"priors": {"a": "lognormal(0, 1)", "b": "uniform(0, 0.09)"}}
    epi_cli.fit(write(config), [EARLY], out="early", plots=False)
    run = epi_cli.fit(
        "config.yaml", [LATE, "fit.priors_from={run: early, parameters: [a, b]}"], plots=False
    )
    assert run.spec.fit.priors_from.normal.names == ["log(a)", "b"]
    assert 0.08 < run.draws["b"].max() <= 0.09


def test_rows_in_both_fits_are_refused_and_so_is_a_later_fit_in_a_backtest():
    epi_cli.fit(write(LINE), [EARLY], out="early", plots=False)
    given = "fit.priors_from={run: early, parameters: [a]}"
    with pytest.raises(epi_cli.InputError, match="would count twice"):
        epi_cli.fit("config.yaml", [given], plots=False)
    with pytest.raises(epi_cli.InputError, match="saw data up to 2024-01-31"):
        epi_cli.predict("config.yaml", [given], backtest=True, plots=False)


def test_an_unsound_earlier_fit_is_a_doubt():
    earlier = {
        "set": {"data.from": None, "data.to": "2024-01-31", "fit.draws": 60},
        "parameters": ["a"],
    }
    run = epi_cli.fit(write(LINE | {"fit": {"priors_from": earlier}}), [LATE], plots=False)
    assert any("The earlier fit" in text for text in run.results["doubts"])


@pytest.mark.parametrize(
    ("earlier", "words"),
    [
        ({"parameters": ["c"], "set": {"seed": 2}}, "c is not estimated here"),
        ({"parameters": ["a"]}, "exactly one earlier fit"),
        ({"parameters": ["a"], "set": {"fit.fixed": {"a": 1}}}, "does not estimate a"),
        ({"parameters": ["a"], "run": "nowhere.yaml"}, "nowhere.yaml"),
    ],
)
def test_check_refuses(earlier, words):
    assert words in refusal(LINE | {"fit": {"priors_from": earlier}})


def test_a_backtests_first_origin_is_a_date_whatever_the_earlier_fits_start():
    epi_cli.fit(write(LINE), [EARLY], out="early", plots=False)
    later = ["fit.priors_from={run: early, parameters: [a]}", "time.start=2024-01-31", LATE]
    later += ["predict={horizon: 2, backtest: {from: 2024-02-06}}"]
    run = epi_cli.predict("config.yaml", later, backtest=True, plots=False)
    assert run.results["origins"] == ["2024-02-06"]


def test_a_later_run_remembers_what_its_priors_saw():
    epi_cli.fit(write(LINE), [EARLY], out="early", plots=False)
    given = "fit.priors_from={run: early, parameters: [a]}"
    write(pd.read_csv("line.csv").eval("y = y + 0.5").to_csv(index=False), "other.csv")
    epi_cli.fit("config.yaml", [given, "data.path=other.csv"], out="late", plots=False)
    with pytest.raises(epi_cli.InputError, match="saw data up to 2024-01-31"):
        epi_cli.predict("late", backtest=True, plots=False)


@pytest.mark.slow
def test_a_yearly_cycle_learnt_from_a_month_is_a_doubt():
    config = LINE | {"parameters": {"a": {"shape": "yearly"}}, "fit": {"method": "laplace"}}
    config["priors"] = LINE["priors"] | {"a": "smooth_cycle(lognormal(0, 1), 0.5)"}
    given = "fit.priors_from={parameters: [a], set: {data.to: 2024-01-31, data.from: null}}"
    run = epi_cli.fit(write(config), [given, LATE], plots=False)
    assert any("only 29 days" in own for own in run.results["doubts"])


def test_a_runs_own_data_cannot_be_moved_to_another_start():
    epi_cli.fit(write(LINE), out="first", plots=False)
    with pytest.raises(epi_cli.InputError, match="counts days from 2024-01-01"):
        epi_cli.fit("first/config.yaml", ["time.start=2023-12-25"])
