"""Which values a fit takes for faults of reporting, and what it does with them."""

from datetime import date, timedelta

import numpy as np
import pytest
import yaml
from support import inline, periods, planned, write

import epi_cli
from epi_cli.analysis.diagnostics.stray_strata import stray_counts
from epi_cli.analysis.reporting_faults import faults_in
from epi_cli.data.dataset import Observations

CONFIG = {
    "model": inline("C", case=(None, "C", "level")),
    "priors": {"level": "lognormal(0, 5)"},
    "observe": {"cases": "negbin(case, 500)"},
    "time": {"start": "2024-12-31", "end": "2025-03-01"},
    "data": {"path": "cases.csv"},
    "seed": 1,
}


def found(values, days=1):
    values = np.array(values, dtype=float)
    ends = days * np.arange(1.0, len(values) + 1)
    series = Observations(ends - days, ends, values, values, [""] * len(values))
    return [(fault.rows.tolist(), fault.is_one_period) for fault in faults_in(series)]


def save(values):
    rows = (f"{date(2025, 1, 1) + timedelta(day)},{value}" for day, value in enumerate(values))
    write("\n".join(["date,cases", *rows]), "cases.csv")


@pytest.mark.parametrize("days", [1, 7])
def test_each_kind_of_fault(days):
    steady = [100] * 20
    assert found([*steady, 0, 0, 300, *steady], days) == [([20, 21, 22], True)]
    assert found([*steady, 0, 0, 200, 200, *steady], days) == [([20, 21, 22, 23], True)]
    assert found([*steady, 0, 0, 100, *steady], days) == [([20, 21], False)]
    assert found([*steady, 0, 0], days) == [([20, 21], False)]
    assert found([*steady, 900, *steady], days) == [([20], False)]
    assert found([*steady, 900], days) == [([20], False)]
    assert found([*[1000] * 20, 400], days) == [([20], False)]


def test_a_backlog_among_small_counts_takes_its_zeros_with_it():
    assert found([18, 25, 21, 16] * 6 + [0] * 7 + [160]) == [(list(range(24, 32)), True)]
    assert found([2, 25, 1, 6] * 6 + [0] * 4 + [160]) == [(list(range(24, 29)), True)]


def test_a_schedule_is_no_pause_but_a_long_weekend_is():
    week = [300, 100, 100, 100, 100, 0, 0]
    assert found(week * 4) == []
    assert found([*week * 3, 0, 400, 100, 100, 100, 0, 0]) == [([19, 20, 21, 22], True)]


@pytest.mark.parametrize(
    "values",
    [
        [25] * 17 + [30, 120, 700],
        [5, 40, 300, 900, 400, 60, 35, 0, 0, 0, 0, 0, 0, 0],
        [0, 1, 0, 2] * 4 + [80, 3, 1],
    ],
    ids=["takes off", "dies out", "a point source"],
)
def test_what_an_epidemic_can_do_is_no_fault(values):
    assert found(values, 7) == []


@pytest.mark.parametrize("days", [1, 7])
def test_under_one_in_a_hundred_ordinary_epidemics_has_a_fault(days):
    rng, faulty = np.random.default_rng(days), 0
    for _ in range(1000):
        rows = rng.integers(15, 90)
        growth = rng.normal(0, 0.05) + np.cumsum(rng.normal(0, 0.01 * days**0.5, rows))
        logs = rng.uniform(0, 8) + np.cumsum(np.clip(growth * days**0.5, -0.7, 0.7))
        weekdays = np.resize(rng.uniform(0.5, 1.5, 7), rows) if days == 1 else 1
        means, size = np.exp(np.minimum(logs, 14)) * weekdays, np.exp(rng.uniform(1.5, 6))
        faulty += bool(found(rng.negative_binomial(size, size / (size + means)), days))
    assert faulty < 10


def test_a_backlog_is_one_period_unless_a_factor_changes_within_it():
    save([100] * 20 + [0, 180, 130] + [100] * 3)
    assert periods(planned(CONFIG).binding.dataset, "cases")[20, 22] == 180
    save([100] * 20 + [0, 160, 150] + [100] * 3)
    assert periods(planned(CONFIG).binding.dataset, "cases")[20, 23] == 310
    weekdays = "parameters.w={shape: weekdays}", "priors.w=lognormal(0, 1)"
    plan = planned(CONFIG, *weekdays, "observe.cases=negbin(w * case, 50)")
    assert list(periods(plan.binding.dataset, "cases"))[19:21] == [(19, 20), (23, 24)]


def test_a_cut_off_within_a_pause_does_not_see_its_backlog():
    save([100] * 20 + [0, 0, 3000] + [100] * 3)
    run = epi_cli.predict(write(CONFIG), ["predict.cutoffs=[2025-01-22]"], plots=False)
    first = run.forecast.query("variable == 'cases'").iloc[0]
    assert (f"{first.date:%F}", first["median"]) == ("2025-01-23", pytest.approx(100, rel=0.05))
    assert run.table("scored.csv")["observed"].iloc[0] == 3000


@pytest.mark.parametrize("written", ["auto", {}, None], ids=["screened", "told not to", "older"])
def test_a_forecast_from_a_fits_folder_sees_the_rows_that_the_fit_saw(written):
    save([100] * 20 + [0] * 4)
    fit = epi_cli.fit(write(CONFIG), [] if written == "auto" else ["data.ignore={}"], plots=False)
    saved = yaml.safe_load((fit.folder / "config.yaml").read_text())
    assert saved["data"]["ignore"] == (written or {})
    if written is None:
        del saved["data"]["ignore"]
        write(saved, fit.folder / "config.yaml")
    fitted = planned(fit.folder / "config.yaml").binding.dataset.observations["cases"]
    assert fitted.is_present.sum() == (20 if written == "auto" else 24)
    assert fit.data["cases"].tolist() == [100] * 20 + [0] * 4


def test_each_stratum_is_mended_alone():
    rows = [
        f"{date(2025, 1, 1) + timedelta(day)},{place},{0 if (place, day) == ('a', 19) else 100}"
        for day in range(20)
        for place in "ab"
    ]
    write("\n".join(["date,place,cases", *rows]), "cases.csv")
    config = write(CONFIG | {"dimensions": {"place": ["a", "b"]}})
    run = epi_cli.predict(config, ["data.by={place: place}", "predict.horizon=2"], plots=False)
    rows = run.forecast.query("variable == 'cases'")
    assert set(rows["date"].astype(str)) == {"2025-01-21", "2025-01-22"}
    assert sorted(rows["median"]) == pytest.approx([100] * 4 + [200] * 2, rel=0.05)


@pytest.mark.parametrize("series", ["cases", "diff(total)"])
def test_a_pause_in_one_large_part_does_not_lower_the_sum(series):
    parts = {"a": [100] * 15 + [0, 0, 300] + [100] * 8 + [0] * 4, "b": [50] * 30}
    rows = [
        f"{date(2025, 1, 1) + timedelta(day)},{place},{count},{sum(counts[: day + 1])}"
        for place, counts in parts.items()
        for day, count in enumerate(counts)
    ]
    write("\n".join(["date,place,cases,total", *rows]), "cases.csv")
    keys = "data.sum_rows=true", f"data.series.cases={series}"
    fitted = periods(planned(CONFIG, *keys).binding.dataset, "cases")
    assert {count / (end - start) for (start, end), count in fitted.items()} == {150}
    assert periods(planned(CONFIG, *keys, "data.ignore={}").binding.dataset, "cases")[29, 30] == 50


def test_a_prevalence_that_is_entered_as_zero_is_set_aside():
    save([900] * 20 + [0, 0])
    fitted = planned(CONFIG, "observe.cases=poisson(level)").binding.dataset
    assert set(periods(fitted, "cases").values()) == {900}


def many_strata(rng, strata=40, weeks=12):
    """Counts (strata, weeks) that double each week for a while, each stratum at its own pace."""
    shared = np.cumsum(np.linspace(0.7, -0.3, weeks))
    logs = (
        rng.normal(3, 1.2, (strata, 1))
        + shared
        + rng.normal(0, 0.15, (strata, weeks)).cumsum(axis=1)
    )
    return rng.poisson(np.exp(logs)).astype(float)


def test_a_count_that_leaps_away_from_the_other_strata_is_a_stray():
    counts = many_strata(np.random.default_rng(1))
    large = np.argsort(-counts[:, 0])
    counts[large[0], 5] *= 6
    counts[large[1], -1] //= 6
    counts[large[2], 0] *= 6
    counts[large[3], 6:] *= 6  # A lasting change is left alone.
    counts[large[4], 3] = np.nan
    counts[large[5], -2:] *= 5, 25  # So is an outbreak that keeps growing.
    expected = {(large[0], 5), (large[1], 11), (large[2], 0)}
    assert set(zip(*np.nonzero(stray_counts(counts)), strict=True)) == expected
    assert not stray_counts(counts[large[:19]]).any()


def test_sound_counts_are_seldom_strays():
    rng = np.random.default_rng(2)
    assert sum(stray_counts(many_strata(rng)).any() for _ in range(200)) <= 2


@pytest.mark.parametrize("is_revised", [False, True])
def test_a_stray_is_set_aside_in_a_fit_and_in_its_runs_own_copy(is_revised):
    counts = np.full((20, 3), 100)
    counts[7, 1] = 900
    days = [date(2025, 1, 11) + timedelta(7 * week) for week in range(3)]
    rows = (
        f"{day},{day},p{at},{count}"
        for at, row in enumerate(counts)
        for day, count in zip(days, row, strict=True)
    )
    write("\n".join(["date,as_of,place,cases", *rows]), "cases.csv")
    config = CONFIG | {
        "dimensions": {"place": [f"p{at}" for at in range(20)]},
        "fit": {"method": "map", "set_aside_strays": True},
    }
    keys = ["data.by.place=place", *["data.as_of=as_of"] * is_revised]
    run = epi_cli.fit(write(config), keys, plots=False)
    assert run.summary.loc["level", "median"] == pytest.approx(100 / 7, rel=0.005)
    for plan in planned(config, *keys), planned(run.folder / "config.yaml"):
        assert np.nansum(plan.binding.dataset.observations["cases[p7]"].values) == 200
    for plan in planned(config, *keys, "data.ignore={}"), planned(config | {"fit": {}}, *keys):
        assert plan.binding.dataset.observations["cases[p7]"].values[1] == 900
    cut = epi_cli.fit(write(config), [*keys, "data.to=2025-01-18"], plots=False)
    assert "newest value of cases[p7]" in "".join(cut.results["warnings"])


def test_epidemic_years_and_years_without_a_case_are_no_faults():
    counts = [40, 45, 50, 0, 0, 48, 52, 45, 900, 50, 40, 45, 50, 44, 47, 46]
    assert len(found(counts, days=7)) == 2
    assert not found(counts, days=365)


def test_check_lists_the_faults_that_the_note_has_no_room_for(epi):
    counts = np.where(np.arange(20) == 10, 2000, 100)
    rows = (f"{day + 1},p{place},{count}" for day, count in enumerate(counts) for place in range(7))
    write("\n".join(["day,place,cases", *rows]), "cases.csv")
    config = CONFIG | {"dimensions": {"place": [f"p{place}" for place in range(7)]}}
    output = epi("check", write(config), "--set", "data.by.place=place").output
    assert all(f"cases[p{place}] is 2,000" in " ".join(output.split()) for place in range(7))


def test_daily_counts_that_dwindle_are_set_aside_but_a_fast_decline_is_not():
    decline = 4000 * np.exp(-0.06 * np.arange(50))
    share_known = np.append(np.ones(45), [0.85, 0.65, 0.4, 0.2, 0.07])
    rng = np.random.default_rng(1)
    ((rows, _),) = found(rng.poisson(decline * share_known))
    assert rows[-4:] == [46, 47, 48, 49]
    assert rows[0] >= 43
    assert not found(rng.poisson(1e7 * np.exp(-0.25 * np.arange(45))))
