"""Every command on a model with dimensions, and what it leaves in its run folder."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from stratified import (
    AGES,
    BY_AGE,
    BY_AGE_FILE,
    BY_AGE_FIT,
    CONTACTS,
    PEOPLE,
    weekly_cases,
    write_age_files,
    write_by_stratum,
    write_matrix,
)
from support import CONFIGS, assert_quantile, require, write

import epi_cli
from epi_cli.analysis import path_summary

MAP = "fit.method=map"


@pytest.fixture(autouse=True)
def _files(_isolated):
    write_age_files()


def by_age(table, variable, column="mean"):
    rows = table[table["variable"] == variable]
    return rows.pivot(index="time", columns="age", values=column)


def figures(run):
    return {path.stem for path in (run.folder / "figures").iterdir()}


def test_a_simulation_has_each_stratum_and_the_total():
    run = epi_cli.simulate(write(BY_AGE), ["time.end=2022-01-01"])
    ill, found = by_age(run.trajectories, "I"), run.results["scenarios"]["base"]
    assert list(run.trajectories.columns[-2:]) == ["q95", "age"]
    np.testing.assert_allclose(ill[""], ill[AGES].sum(axis=1))
    np.testing.assert_allclose(run.paths["I"].sel(age=AGES).values[0, 0], ill[AGES])
    assert found["theory"]["R0"] == pytest.approx(0.2 * np.linalg.eigvals(CONTACTS).max())
    # The final size equation of each age.
    sizes = np.array([own["final_size"]["median"] for own in found["by_stratum"]])
    spared = (np.array(PEOPLE) - 10) * np.exp(-0.2 * CONTACTS @ (sizes / PEOPLE))
    np.testing.assert_allclose(PEOPLE - sizes, spared, rtol=1e-6)
    outcomes = run.table("outcomes.csv").set_index("age")
    assert outcomes["peak"].to_dict() == pytest.approx(ill.max().to_dict())
    assert {"strata_I", "matrix_contacts", "trajectories"} <= figures(run)


def test_a_case_counts_where_it_was_infected():
    trip = "model.transitions.trip={from: I, across: contacts, per_person: 0.01}"
    run = epi_cli.simulate(write(BY_AGE), [trip, "solver.method=binomial"])
    outcomes = run.table("outcomes.csv").groupby("age")["final_size"].mean()
    infections = by_age(run.trajectories, "infection").sum()
    np.testing.assert_allclose(outcomes[AGES], infections[AGES] + 10)
    assert set(run.trajectories["variable"]) == {"S", "I", "R", "infection", "recovery", "trip"}


def test_a_table_that_would_be_too_long_keeps_the_totals(monkeypatch):
    monkeypatch.setattr(path_summary, "MAX_TABLE_ROWS", 500)
    run = epi_cli.simulate(write(BY_AGE), ["solver.method=binomial"])
    assert set(run.trajectories["age"]) == {""}
    assert "only the totals" in run.results["warnings"][-1]
    means = xr.load_dataset(run.folder / "statistics.nc")["I"].sel(statistic="mean")
    np.testing.assert_allclose(means.sum("age")[0], by_age(run.trajectories, "I")[""])


def test_a_run_folder_keeps_the_inputs_of_every_scenario():
    write_matrix("closed.csv", CONTACTS / 2, AGES)
    scenarios = {"open": {}, "closed": {"inputs.contacts.path": "closed.csv"}}
    epi_cli.simulate(write(BY_AGE | {"scenarios": scenarios}), out="first", plots=False)
    for file in Path().glob("*.csv"):
        file.unlink()
    shutil.move("first", "moved")
    again = epi_cli.simulate("moved/config.yaml", plots=False)
    pd.testing.assert_frame_equal(again.trajectories, epi_cli.open_run("moved").trajectories)
    r0 = [own["theory"]["R0"] for own in again.results["scenarios"].values()]
    assert r0[0] == pytest.approx(2 * r0[1])


@pytest.mark.slow
def test_a_fit_recovers_each_stratum_and_is_forecast_and_diagnosed_from_its_folder():
    config = write(BY_AGE_FIT | {"derived": {"missed": "1 - found"}})
    fit = epi_cli.fit(config, ["fit.until=2021-02-28"])
    truth = pd.Series(fit.results["truth"])
    assert truth["found[65+]"] == 0.6
    assert ((fit.summary["mean"] - truth).abs() < 4 * fit.summary["sd"]).all()
    assert fit.summary.loc["missed[65+]", "age"] == "65+"
    assert fit.chains["posterior"]["found"].dims == ("chain", "draw", "age")
    assert fit.chains["log_likelihood"]["cases"].dims == ("chain", "draw", "age", "time")
    Path("people.csv").unlink()

    what_if = "scenarios={shut: {parameters.beta: beta * (age != '0-19')}}"
    run = epi_cli.predict(fit.folder, [what_if])
    base, shut = (run.forecast[run.forecast["scenario"] == name] for name in ("base", "shut"))
    cases = by_age(base, "cases")
    np.testing.assert_allclose(cases[""], cases[AGES].sum(axis=1))
    assert not by_age(shut, "cases")["0-19"].any()
    assert list(run.table("scored.csv")["age"].unique()) == AGES
    assert {"forecast", "forecast_cases"} <= figures(run)

    diagnosis = epi_cli.diagnose(fit.folder)
    assert diagnosis.table("residuals.csv").groupby("age").size().tolist() == [8] * 3
    assert "residuals_cases" in figures(diagnosis)


@pytest.mark.slow
def test_series_with_different_strata_and_gaps_read_back_from_the_run():
    labels = ["=young", "mid, or so", "N/A"]
    write_by_stratum("people.csv", PEOPLE, age=labels)
    write_matrix("contacts.csv", CONTACTS, labels)
    cases = weekly_cases(labels[:2]).drop(index=3).astype(str)
    cases.loc[0, "cases"] = "<15"
    cases.to_csv("cases.csv", index=False)
    Path("beds.csv").write_text("date,beds\n2021-01-12,70\n2021-01-20,200\n")
    config = BY_AGE_FILE | {
        "dimensions": {"age": labels},
        "data": [BY_AGE_FILE["data"] | {"absent": "missing"}, {"path": "beds.csv"}],
        "observe": {"cases": "negbin(found * infection, 2)", "beds": "negbin(sum(I), 2)"},
    }
    first = epi_cli.fit(write(config))
    again = epi_cli.fit(first.folder / "config.yaml", plots=False)
    pd.testing.assert_frame_equal(first.summary, again.summary)
    assert set(epi_cli.predict(first.folder).forecast["age"]) == {"", *labels}
    assert (
        "PSIS-LOO is refused"
        not in epi_cli.diagnose([first.folder, again.folder]).results["verdict"]
    )
    assert len(epi_cli.diagnose(first.folder).table("residuals.csv")) == 17


def test_an_earlier_fit_starts_a_later_one_by_label():
    first = epi_cli.fit(write(BY_AGE_FIT), [MAP], plots=False)
    keys = [
        f"fit.start={first.folder}",
        "dimensions.age=[65+, 0-19, 20-64]",
        "priors.found=normal(found, 1e-6)",
    ]
    later = epi_cli.fit(write(BY_AGE_FIT), [MAP, *keys], plots=False)
    for name in "found[65+]", "found[0-19]":
        assert later.summary.loc[name, "mean"] == pytest.approx(
            first.summary.loc[name, "mean"], abs=1e-4
        )


def test_phases_have_totals_by_stratum_and_in_all():
    phases = "phases={before: {}, after it: {start: 2021-01-31}}"
    run = epi_cli.fit(write(BY_AGE_FIT), ["fit.method=least_squares", phases], plots=False)
    rows = (
        run.table("phases.csv")
        .query("variable == 'infection' and phase == 'before'")
        .set_index("age")
    )
    expected = by_age(run.trajectories, "infection").loc[:28].sum()
    assert rows["median"].to_dict() == pytest.approx(expected.to_dict())


@pytest.mark.parametrize("known_ahead", [False, True])
@pytest.mark.slow
def test_a_backtest_sees_an_input_only_up_to_its_origin(known_ahead):
    def forecast(later):
        Path("open.csv").write_text(f"day,open\n0,1\n20,0.9\n43,{later}\n")
        config = BY_AGE_FILE | {
            "inputs": BY_AGE["inputs"]
            | {
                "open": {
                    "path": "open.csv",
                    "time": "day",
                    "shape": "linear",
                    "known_ahead": known_ahead,
                }
            },
            "predict": {"backtest": {"from": 42, "to": 42}},
        }
        rate = "model.transitions.infection.rate=open * beta * S * mix(contacts, I / N)"
        return epi_cli.predict(write(config), [MAP, rate], backtest=True).forecast

    weekly_cases().to_csv("cases.csv", index=False)
    assert forecast(0.2).equals(forecast(2)) != known_ahead


def test_variants_compete_across_the_ages():
    variants = {"old": {"beta": 0.04, "initial": 20}, "new": {"beta": 0.07, "initial": 1}}
    config = BY_AGE | {"variants": variants, "initial": {}, "parameters": {"gamma": 0.25}}
    run = epi_cli.compare_variants(write(config))
    table, radius = run.table("variants.csv"), np.linalg.eigvals(CONTACTS).max()
    assert table["R0"].tolist() == pytest.approx([0.16 * radius, 0.28 * radius])
    old, new = (by_age(run.trajectories, f"I_{name}")[""] for name in variants)
    assert np.ceil(table["takeover_day"][1]) == (new > old).idxmax()


@pytest.mark.slow
def test_a_plan_keeps_to_a_limit_in_each_stratum():
    settings = {
        "controls": {"cut": {"every": 14, "low": 0, "high": 0.9}},
        "running_cost": "sum(N * cut^2) / 1e4",
        "limits": ["I <= 0.05 * N"],
    }
    parameters = {"beta": "0.05 * (1 - cut)", "gamma": 0.25, "cut": {"by": "age", "values": 0}}
    config = write(BY_AGE | {"optimize": settings, "parameters": parameters})
    run = epi_cli.optimize(config)
    highest = run.trajectories.query("variable == 'I'").groupby(["scenario", "age"])["mean"].max()
    assert (highest["optimal"][AGES] / PEOPLE).max() == pytest.approx(0.05, rel=0.01)
    assert (highest["do_nothing"][AGES] / PEOPLE).max() > 0.1
    assert run.table("plan.csv").groupby("age").size().tolist() == [5] * 3
    followed = epi_cli.simulate(run.folder / "plan.yaml", plots=False).trajectories
    assert by_age(followed, "I").max().to_dict() == pytest.approx(highest["optimal"].to_dict())
    with pytest.raises(epi_cli.InputError, match="a cost is one number"):
        epi_cli.optimize(config, ["optimize.running_cost=cut"])


def test_a_sweep_notices_that_an_input_has_changed(epi):
    config = write(BY_AGE | {"sweep": {"command": "simulate", "grid": {"parameters.beta": [0.05]}}})
    sizes = []
    for scale in 1, 2:
        write_matrix("contacts.csv", scale * CONTACTS, AGES)
        assert epi("sweep", config, "--out", "all", "--no-plots").exit_code == 0
        sizes.append(pd.read_csv("all/sweep.csv").set_index("parameter").loc["R[65+]", "mean"])
    assert sizes[1] > sizes[0]


@pytest.mark.slow
def test_a_particle_fit_and_its_forecast():
    keys = [
        "solver={method: binomial, dt: 1}",
        "fit={likelihood: particle, chains: 2, draws: 150, thin: 2}",
    ]
    run = epi_cli.predict(
        write(BY_AGE_FIT), [*keys, "priors.found=null", "predict.final_size=true"]
    )
    fit = epi_cli.open_run(run.folder / "fit")
    assert fit.summary.loc["beta", "mean"] == pytest.approx(
        0.05, abs=4 * fit.summary.loc["beta", "sd"]
    )
    assert set(fit.table("filtered.csv")["age"]) == set(AGES)
    assert len(run.table("outcomes.csv"))
    assert run.table("outcomes.csv")["final_size"].between(3000, 10_000).all()


@pytest.mark.slow
def test_pooled_priors_are_calibrated():
    priors = {
        "beta": "lognormal(-3, 0.1)",
        "found": "lognormal(level, 0.3)",
        "level": "normal(-1, 0.3)",
    }
    run = epi_cli.diagnose(
        write(BY_AGE_FIT | {"priors": priors}), ["diagnose.calibrations=60"], calibrate=True
    )
    assert run.results["converged"]


def test_influenza_in_germany_is_simulated_as_by_scipy():
    for source in "ages-germany", "contacts-germany":
        require(source)
    run = epi_cli.simulate(CONFIGS / "influenza_germany.yaml", plots=False)
    left = by_age(run.trajectories, "S").loc[154, ["00-14", "15-59", "60+"]]
    np.testing.assert_allclose(left, [5_794_180, 24_733_278, 18_725_257], atol=1)
    assert run.results["scenarios"]["base"]["theory"]["R0"] == pytest.approx(1.3667, abs=1e-4)


@pytest.mark.slow
def test_influenza_in_germany_has_the_posterior_of_an_independent_sampler():
    for source in "ages-germany", "contacts-germany", "rki-influenza":
        require(source)
    run = epi_cli.fit(CONFIGS / "influenza_germany.yaml", plots=False)
    quantiles = {
        "beta": (0.05688, 0.05736, 0.05786),
        "share_infected": (1.84e-4, 2.12e-4, 2.46e-4),
        "reported[00-14]": (0.0172, 0.0190, 0.0210),
        "reported[15-59]": (0.00773, 0.00849, 0.00938),
        "reported[60+]": (0.0141, 0.0155, 0.0172),
        "size": (9.9, 13.5, 18.0),
    }
    for name, values in quantiles.items():
        for level, value in zip((0.05, 0.5, 0.95), values, strict=True):
            assert_quantile(run.draws[name], level, value)
