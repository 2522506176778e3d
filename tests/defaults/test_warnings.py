"""Each rare finding comes where its cause is, and not without it."""

import numpy as np
import pandas as pd
import pytest
from hubs import ROUND, write_hub_files
from support import CLEAN, SIR, SIR_FIT, codes_of, inline, write

import epi_cli
from epi_cli.analysis.diagnostics.chains import sampler_findings
from epi_cli.errors import ComputationError
from epi_cli.inference.maximum_likelihood import profile
from epi_cli.inference.maximum_likelihood.profile_points import Point
from epi_cli.workflows.diagnosis import calibration
from epi_cli.workflows.fitting import results
from epi_cli.workflows.fitting.earlier import learnt_priors

DAYS = pd.date_range("2020-03-02", periods=30)
LEVEL = {
    "model": inline("C", case=(None, "C", "level")),
    "time": {"start": "2020-03-01", "end": "2020-04-30"},
    "priors": {"level": "lognormal(3, 1)"},
    "data": {"path": "level.csv"},
    "observe": {"cases": "poisson(case)"},
    "fit": {"method": "map"},
    "seed": 1,
}
OUTBREAK = SIR | {
    "population": 20,
    "initial": {"I": 2},
    "time": {"end": 8},
    "priors": {"beta": "lognormal(-1, 1)"},
    "solver": {"method": "binomial", "dt": 1},
    "data": {"path": "ill.csv"},
    "observe": {"ill": "poisson(I + 0.1)"},
    "fit": {"likelihood": "particle", "method": "if2", "iterations": 10, "particles": 100},
}


@pytest.fixture(autouse=True)
def _data(_isolated):
    counts = np.random.default_rng(1).poisson(20, len(DAYS))
    pd.DataFrame({"date": DAYS, "cases": counts}).to_csv("level.csv", index=False)
    write("day,ill\n1,3\n2,5\n3,4\n4,9\n5,8\n6,10\n7,7\n8,5\n", "ill.csv")


def codes(command, config, *overrides, **options):
    run = command(write(config), overrides, plots=False, **options)
    return [finding.code for finding in run.findings]


def test_a_time_that_lacks_a_row_to_add():
    rng = np.random.default_rng(1)
    rows = [f"{day:%F},{place},{rng.integers(100)}\n" for day in DAYS for place in "ab"]
    for left_out in [], [rows[11]]:
        kept = [row for row in rows if row not in left_out]
        write("date,place,cases\n" + "".join(kept), "cases.csv")
        assert ("uneven-rows" in codes_of(SIR_FIT, "data.sum_rows=true")) == bool(left_out)


def test_time_stamps_in_utc():
    write(CLEAN.replace(",5", "T09:30:00Z,5"), "cases.csv")
    assert "utc-days" in codes_of(SIR_FIT)
    assert "utc-days" not in codes_of(SIR_FIT, "data.timezone=UTC")


@pytest.mark.parametrize(
    ("edges", "expected"),
    [
        ("from,to\na,b\nb,c\n", []),
        ("from,to,hours\na,b,1\nb,c,8\n", ["edge-weights"]),
        ("from,to\na,b\nb,c\nb,a\n", ["repeated-edges"]),
        ("from,to\na,b\n", ["isolated-people"]),
    ],
)
def test_an_edge_list(edges, expected):
    write(edges, "edges.csv")
    solver = {"method": "network", "graph": {"path": "edges.csv"}}
    assert codes_of(SIR | {"population": 3, "initial": {"I": 1}, "solver": solver}) == expected


def test_synthetic_values_that_cannot_be_drawn():
    config = SIR | {"observe": {"cases": "poisson(infection)"}, "data": {"simulate": True}}
    config["priors"] = SIR_FIT["priors"]
    assert "simulated-missing" not in codes_of(config)
    assert "simulated-missing" in codes_of(config, "observe.cases=poisson(infection - 5)")


def test_the_r0_of_variants_under_vaccination():
    model = inline(
        "S I R V",
        infection=("S", "I", "beta * S * I / N"),
        recovery=("I", "R", "gamma * I"),
        vaccination=("S", "V", "uptake * S"),
        lapse=("V", "S", "0.01 * V"),
    )
    variants = {"a": {"initial": 10}, "b": {"initial": 1, "beta": 0.6}}
    config = {key: value for key, value in SIR.items() if key != "initial"}
    config |= {"model": model, "variants": variants}
    assert "settled-r0" in codes(epi_cli.compare_variants, config, "parameters.uptake=0.002")
    assert "settled-r0" not in codes(epi_cli.compare_variants, config, "parameters.uptake=0")


@pytest.mark.parametrize(
    ("first", "expected"), [(1, set()), (2, {"diffusion-start"}), (0, {"initial-unused"})]
)
def test_the_first_row_of_a_diffusion(first, expected):
    write("day,I,R\n" + "".join(f"{first + k},{10 + k},{k}\n" for k in range(4)), "states.csv")
    config = SIR | {
        "initial": {"I": "I0"},
        "priors": {"beta": "lognormal(-1, 1)", "I0": "lognormal(2, 1)"},
        "solver": {"method": "euler_maruyama"},
        "data": {"path": "states.csv"},
    }
    assert {"diffusion-start", "initial-unused"} & set(codes_of(config)) == expected


@pytest.mark.parametrize("method", ["map", "laplace"])
def test_two_modes(method):
    squared = ["model.transitions.case.rate=level^2", f"fit={{method: {method}, starts: 16}}"]
    assert "second-mode" in codes(epi_cli.fit, LEVEL, *squared, "priors.level=normal(0, 5)")
    assert "second-mode" not in codes(epi_cli.fit, LEVEL, *squared)


def test_a_filter_that_cannot_give_a_row():
    exact = ["fit={likelihood: particle, method: evaluate, particles: 20}", "parameters.beta=0.6"]
    assert "filter-collapsed" in codes(
        epi_cli.fit, OUTBREAK, *exact, "observe.ill=binomial(I, 0.9)"
    )
    assert "filter-collapsed" not in codes(epi_cli.fit, OUTBREAK, *exact)


def test_searches_that_end_apart(monkeypatch):
    assert "searches-disagree" not in codes(epi_cli.fit, OUTBREAK)
    monkeypatch.setattr("epi_cli.inference.maximum_likelihood.if2.AGREEMENT", 0.0)
    assert "searches-disagree" in codes(epi_cli.fit, OUTBREAK)


def test_a_profile_of_what_only_the_noise_depends_on():
    noisy = [
        "observe.cases=negbin(case, size)",
        "priors.size=lognormal(3, 1)",
        "fit.method=least_squares",
    ]
    for name in "size", "level":
        found = codes(
            epi_cli.fit, LEVEL, *noisy, f"fit.profile={{parameter: {name}, from: 10, to: 30}}"
        )
        assert ("no-profile" in found) == (name == "size")


@pytest.mark.parametrize("noise", [0, 30])
def test_a_profile_that_goes_down_and_up(monkeypatch, noise):
    def find_point(task):
        height = -30 - 20 * (task.value - 0.6) ** 2 - noise * (np.sin(40 * task.value) > 0)
        return Point(np.array([task.value]), height)

    monkeypatch.setattr(profile, "find_point", find_point)
    found = codes(epi_cli.fit, OUTBREAK, "fit.profile={parameter: beta, from: 0.3, to: 1}")
    assert ("noisy-profile" in found) == bool(noise)


def test_a_fit_keeps_its_estimates_if_a_draw_cannot_be_simulated(monkeypatch):
    def fail(*_):
        raise ComputationError("a rate is negative.", "Bound it.")

    monkeypatch.setattr(results, "simulate_posterior", fail)
    run = epi_cli.fit(write(LEVEL), plots=False)
    assert "no-trajectories" in [finding.code for finding in run.findings]
    assert run.summary.loc["level", "median"] == pytest.approx(20, rel=0.1)


def test_too_many_earlier_priors_to_correlate(monkeypatch):
    line = [
        "model.transitions.case.rate=level + slope * t",
        "priors.slope=lognormal(-3, 1)",
        "fit.method=laplace",
    ]
    epi_cli.fit(write(LEVEL), [*line, "data.to=2020-03-15"], out="early", plots=False)
    later = [
        *line,
        "data.from=2020-03-16",
        "fit.priors_from={run: early, parameters: [level, slope]}",
    ]
    assert "priors-independent" not in codes(epi_cli.fit, LEVEL, *later)
    monkeypatch.setattr(learnt_priors, "MAX_CORRELATED", 1)
    assert "priors-independent" in codes(epi_cli.fit, LEVEL, *later)


def test_energy_that_changes_slowly():
    noise = np.random.default_rng(1).normal(size=(2, 500))
    for energy, expected in (noise, []), (noise.cumsum(axis=1), ["energy"]):
        found = sampler_findings({"a": noise}, {"lp": noise, "energy": energy})
        assert [finding.code for finding in found] == expected


def test_a_calibration_that_loses_a_data_set(monkeypatch):
    outcomes = ["the search found no start.", *np.linspace(0.05, 0.95, 19)[:, None]]
    monkeypatch.setattr(calibration, "_ranks", lambda _: outcomes.pop())
    overrides = ["fit.method=nuts", "diagnose.calibrations=20"]
    assert codes(epi_cli.diagnose, LEVEL, *overrides, calibrate=True, jobs=1) == [
        "calibration-failures"
    ]


def test_weeks_of_a_series_that_counts_no_events():
    hub = "predict.hub={reference_date: 2020-04-04, weekly: true, location: here, targets: {cases: wk}}"
    steady = ["model.transitions.case.rate=0", "initial.C=level", "observe.cases=poisson(C)"]
    assert "hub-level" in codes(epi_cli.predict, LEVEL, hub, *steady)
    assert "hub-level" not in codes(epi_cli.predict, LEVEL, hub)


def test_members_without_a_past_and_with_other_horizons(epi):
    for horizon in 7, 10:
        epi_cli.predict(
            write(LEVEL), [f"predict.horizon={horizon}"], out=f"h{horizon}", plots=False
        )
    assert (
        epi("combine", "h7", "h10", "--weights=scores", "--out=both", "--no-plots").exit_code == 0
    )
    run = epi_cli.open_run("both")
    assert {"equal-weights", "members-differ"} <= {finding.code for finding in run.findings}
    assert set(run.table("weights.csv")["weight"]) == {0.5}
    assert run.table("quantiles.csv")["horizon"].max() == 7


def test_a_backtest_lists_its_first_findings_and_says_where_the_rest_are(monkeypatch):
    monkeypatch.setattr("epi_cli.workflows.forecasting.backtest.MAX_FINDINGS", 1)
    yearly = [
        "model.transitions.case.rate=level * season",
        "parameters.season={shape: yearly}",
        "priors.season=smooth_cycle(lognormal(0, 0.1), 0.2)",
    ]
    origins = "predict={horizon: 2, backtest: {from: 2020-03-20, to: 2020-03-26, every: 2}}"
    assert codes(epi_cli.predict, LEVEL, *yearly, origins, backtest=True).count("more") == 1


def test_reports_that_have_stopped_by_a_day_of_knowledge():
    rows = [
        f"{day:%F},{day + pd.Timedelta(days=lag):%F},{10 - 6 * lag}\n"
        for day in DAYS[:20]
        for lag in (0, 1)
    ]
    write("date,reported,cases\n" + "".join(rows) + "2020-03-28,2020-03-28,1\n", "level.csv")
    reported = ["data.reported_on=reported", "data.absent=zero", "fit.nowcast=false"]
    assert "reporting-gap" in codes(epi_cli.fit, LEVEL, *reported, "data.known_on=2020-03-28")
    assert "reporting-gap" not in codes(epi_cli.fit, LEVEL, *reported, "data.known_on=2020-03-21")


@pytest.mark.slow
def test_other_teams_files_are_scored_on_the_same_whole_tasks(epi):
    write_hub_files()
    rounds = ["predict.backtest={from: 2024-12-07, to: 2024-12-07}"]
    run = epi_cli.predict(write(ROUND), rounds, backtest=True, plots=False)
    ours = pd.read_csv(run.folder / "hub.csv", dtype={"location": str})
    teams = {
        "same": ours,
        "partial": ours.drop(ours.query("horizon == 0 and location == '01'").index[0]),
        "negative": ours.assign(value=ours["value"] - 100),
        "elsewhere": ours.assign(target="wk deaths"),
        "children": ours.assign(age_group="0-4", value=ours["value"] // 10),
    }
    for name, table in teams.items():
        table.to_csv(f"{name}.csv", index=False)
    result = epi("score", run.folder, *(f"{name}.csv" for name in teams), "--out=scores")
    assert result.exit_code == 0, result.stderr
    found = {finding.code: finding.text for finding in epi_cli.open_run("scores").findings}
    assert "1 task(s) of partial" in found["tasks-incomplete"]
    assert "of negative" in found["quantiles-negative"]
    assert "elsewhere, children" in found["no-shared-task"]
    counts = pd.read_csv("scores/comparison.csv").set_index("model")["forecasts"]
    assert (counts["same"], counts["partial"], "children" in counts) == (12, 11, False)
