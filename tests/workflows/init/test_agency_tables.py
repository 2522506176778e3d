"""Made-up twins of the tables that agencies publish, in their layouts and languages."""

import os
import pty
import re
import shlex
import subprocess
import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import planned, refused, write

import epi_cli

DAYS = pd.date_range("2023-12-18", periods=42)
WEEKS = pd.date_range("2023-10-01", periods=24, freq="7D")  # Sundays.
RNG = np.random.default_rng(27)


def counts(rows, *sizes):
    """(rows, places): one wave, with noise."""
    means = np.outer(0.3 + np.exp(-(np.linspace(-1.5, 1.5, rows) ** 2)), sizes)
    return RNG.negative_binomial(40, 40 / (40 + means))


def long(times, title, labels, values, name="n"):
    frame = pd.DataFrame(values, index=times, columns=labels).rename_axis(
        index="time", columns=title
    )
    return frame.stack().rename(name).reset_index()


def census(admissions):
    """The people in hospital and the discharges, for stays of about ten days."""
    present, discharges = [10 * admissions[0]], []
    for new in admissions:
        discharges.append(RNG.binomial(present[-1], 0.1))
        present.append(present[-1] + new - discharges[-1])
    return np.array(present[1:]), np.array(discharges)


DAILY, WEEKLY = counts(42, 300, 120, 60, 25), counts(24, 900, 400, 150)
TOTAL, PER_WEEK = DAILY.sum(axis=1), WEEKLY.sum(axis=1)
PRESENT, DISCHARGED = census(DAILY[:, 2])
SHARES = np.round(100 * DAILY[:, 0] / (DAILY[:, 0] + 2000), 1)


def by_sex_and_region():
    """Codes for labels, with totals of each, and some of unknown sex in those."""
    regions = np.column_stack([DAILY, TOTAL])
    men = RNG.binomial(regions[:, :4], 0.5)
    men = np.column_stack([men, men.sum(axis=1)])
    parts = {0: regions, 1: men, 2: regions - men - (regions > 150)}
    tables = [
        long(DAYS, "reg", [11, 24, 27, 28, 0], values, "P").assign(sexe=code)
        for code, values in parts.items()
    ]
    return pd.concat(tables).rename(columns={"time": "jour"}).to_csv(index=False, sep=";")


def sparse_strata():
    """Mostly ones, and no row where there was no case."""
    cases = pd.DataFrame({"fecha": np.repeat(DAYS.strftime("%d/%m/%Y"), DAILY[:, 3])})
    cases["provincia"] = RNG.choice(list("ABCDEFGHIJKLMNOPQRSTUVWX"), len(cases))
    cases["edad"] = RNG.choice(["0-14", "15-64", "65+"], len(cases))
    return cases.value_counts().rename("casos").reset_index().to_csv(index=False)


def line_list():
    onsets = np.repeat(DAYS, DAILY[:, 3])
    ages = RNG.integers(1, 90, len(onsets))
    columns = {"番号": np.arange(len(onsets)) + 45001, "発症日": onsets.strftime("%Y年%m月%d日")}
    born = onsets - pd.to_timedelta(365 * ages + 3000, "D")
    return pd.DataFrame(columns | {"年齢": ages, "生年月日": born}).to_csv(index=False)


def rates_by_age():
    rates = np.round(1e5 * np.column_stack([WEEKLY, PER_WEEK]) / [2e4, 3e4, 1e4, 6e4])
    labels = (WEEKS + timedelta(7)).strftime("%G-W%V")
    return long(labels, "Alter", ["jung", "mittel", "alt", "Bund"], rates.astype(int), "Inz")


def months_by_year():
    table = pd.DataFrame(PER_WEEK.reshape(2, 12), index=pd.Index([2021, 2022], name="Year"))
    return table.rename(columns=lambda month: f"{date(2000, month + 1, 1):%b}").to_csv()


def frame(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def stacked():
    by_age = long(DAYS, "group", ["young", "old"], DAILY[:, :2]).assign(category="age")
    men = RNG.binomial(DAILY[:, :2].sum(axis=1), 0.4)
    by_sex = long(DAYS, "group", ["m", "f"], np.c_[men, DAILY[:, :2].sum(axis=1) - men])
    return pd.concat([by_age, by_sex.assign(category="sex")]).to_csv(index=False)


def with_blanks_for_zeros():
    values = np.c_[DAILY[:, :2], np.arange(42) * 7 % 11 % 4].astype(object)
    return long(DAYS, "ort", ["a", "b", "c"], np.where(values == 0, "", values)).to_csv(index=False)


YEAR_TO_DATE = pd.Series(TOTAL, DAYS).groupby(DAYS.year).cumsum().to_numpy()
TWINS = {
    "totals by code": (by_sex_and_region(), [], TOTAL, "2024-01-28"),
    "stacked breakdowns": (stacked(), [], DAILY[:, :2].sum(axis=1), "2024-01-28"),
    "blanks for zeros": (
        with_blanks_for_zeros(),
        [],
        DAILY[:, :2].sum(axis=1) + np.arange(42) * 7 % 11 % 4,
        "2024-01-28",
    ),
    "a season and a week": (
        frame(saison=["2023/24"] * 24, uke=WEEKS.strftime("%V"), antall=PER_WEEK),
        [],
        PER_WEEK,
        "2024-03-10",
    ),
    "two downloads that overlap": (
        frame(d=[*DAYS[:30], *DAYS[23:]], n=[*TOTAL[:30], *TOTAL[23:]]),
        [],
        TOTAL,
        "2024-01-28",
    ),
    "sparse strata": (sparse_strata(), [], DAILY[:, 3], "2024-01-28"),
    "line list": (line_list(), [], DAILY[:, 3], "2024-01-28"),
    "a week's number beside its Sunday": (
        frame(
            ini=WEEKS[::-1], SE=(WEEKS + timedelta(1)).strftime("%G%V")[::-1], casos=PER_WEEK[::-1]
        ),
        [],
        PER_WEEK,
        "2024-03-16",
    ),
    "first and last day": (
        frame(von=WEEKS + timedelta(1), bis=WEEKS + timedelta(7), Fälle=PER_WEEK),
        [],
        PER_WEEK,
        "2024-03-17",
    ),
    "year and week, in Czech": (
        frame(rok=WEEKS.strftime("%G"), týden=WEEKS.strftime("%V"), počet=PER_WEEK),
        [],
        PER_WEEK,
        "2024-03-10",
    ),
    "year, month and day": (
        frame(vuosi=DAYS.year, kk=DAYS.month, pv=DAYS.day, tapaukset=TOTAL),
        [],
        TOTAL,
        "2024-01-28",
    ),
    "a row for each year": (months_by_year(), [], PER_WEEK, "2022-12-31"),
    "a comment with quotes": (
        '# {"source":"réseau","rows":42}\n' + frame(jour=DAYS.strftime("%Y/%m/%d"), inc=TOTAL),
        [],
        TOTAL,
        "2024-01-28",
    ),
    "a total for the year to date": (frame(dato=DAYS, n=YEAR_TO_DATE), [], TOTAL[1:], "2024-01-28"),
    "measures as labels": (
        long(DAYS, "mittari", ["testit", "tapaukset"], DAILY[:, :2] * [30, 1]).to_csv(index=False),
        ["--column=tapaukset"],
        DAILY[:, 1],
        "2024-01-28",
    ),
    "no year, over New Year": (
        frame(Date=DAYS.strftime("%d-%b"), n=TOTAL),
        ["--set=data.year=2023"],
        TOTAL,
        "2024-01-28",
    ),
}
LEVELS = {
    "people in hospital": (frame(datum=DAYS, aanwezig=PRESENT), [], PRESENT),
    "a few days of them, with their flows": (
        frame(d=DAYS, i=DAILY[:, 2], u=DISCHARGED, aanwezig=PRESENT).split("2023-12-27")[0],
        ["--column=aanwezig"],
        PRESENT[:9],
    ),
    "per cent signs": (frame(d=DAYS, p=[f"{share}%" for share in SHARES]), [], SHARES / 100),
    "a ratio of columns, pooled": (
        long(DAYS, "lab", ["x", "y"], DAILY[:, :2], "pos").assign(tests=3000).to_csv(index=False),
        ["--column=pos / tests"],
        DAILY[:, :2].sum(axis=1) / 6000,
    ),
    "whole rates with their mean": (
        rates_by_age().to_csv(index=False),
        [],
        rates_by_age().query("Alter == 'Bund'")["Inz"],
    ),
}


def fitted_series(config="epi.yaml"):
    plan = planned(Path(config))
    (series,) = plan.binding.dataset.observations.values()
    return plan, series.take(series.is_present)


@pytest.mark.parametrize("name", TWINS)
def test_counts_are_found_whatever_their_titles(name, epi):
    text, options, expected, last = TWINS[name]
    result = epi("init", "--data", write(text, "t.csv"), *options)
    assert result.exit_code == 0, result.stderr
    plan, series = fitted_series()
    assert (series.values.tolist(), bool(plan.counted)) == (expected.tolist(), True)
    assert plan.model.timeline.moment(series.ends[-1]) == last


@pytest.mark.parametrize("name", LEVELS)
def test_levels_are_not_taken_for_new_events(name, epi):
    text, options, expected = LEVELS[name]
    result = epi("init", "--data", write(text, "t.csv"), *options)
    assert (result.exit_code, "In all" in result.stderr) == (0, False), result.stderr
    plan, series = fitted_series()
    assert (series.values.tolist(), plan.counted) == (pytest.approx(list(expected)), [])


def with_loose_totals():
    parts = counts(120, 500, 400, 300, 200, 100)
    halves = np.column_stack([parts[:, :2].sum(axis=1), parts[:, 2:].sum(axis=1)])
    values = np.column_stack(
        [parts, halves + RNG.poisson(0.3, (120, 2)), parts[:, :3].sum(axis=1) + 1]
    )
    return long(pd.date_range("2024-01-01", periods=120), "place", list("abcdeXYZ"), values)


ASKED = {
    "measures of unlike size": long(DAYS, "was", ["Tests", "Fälle"], DAILY[:, :2] * [30, 1]),
    "tests beside subtypes": long(DAYS, "v", ["A", "B", "prøver"], DAILY[:, [2, 3, 0]] * [1, 1, 3]),
    "a site that stops": long(DAYS, "site", list("abcd"), DAILY).query(
        "site != 'b' or time < '2024-01-10'"
    ),
    "counts and shares": long(DAYS, "co", ["a", "b"], np.column_stack([TOTAL, SHARES])),
    "concentrations by site": long(DAYS, "site", ["a", "b"], DAILY[:, :2] * 1.37),
    "seasons": long(DAYS, "saison", ["2022/23", "2023/24"], DAILY[:, :2]),
    "totals that are not exact": with_loose_totals(),
    "a code among the counts": pd.DataFrame({"d": DAYS, "n": ["-", *TOTAL[1:]]}),
    "samples or counts": pd.DataFrame({"d": DAYS, "n": TOTAL})[DAYS.day_of_week.isin([0, 3])],
    "rows with no label": pd.DataFrame({"d": np.repeat(DAYS, 2), "n": DAILY[:, :2].ravel()}),
    "a short rise": pd.DataFrame(
        {"d": WEEKS[:8] + timedelta(6), "n": np.cumsum(PER_WEEK[:8]) + 90000}
    ),
}


@pytest.mark.parametrize("name", ASKED)
def test_every_answer_to_a_question_works(name, epi):
    asked = epi("init", "--data", write(ASKED[name].to_csv(index=False), "a table.csv"))
    commands = re.findall(r"^ +epi (init .*)", asked.stderr, re.M)
    assert (asked.exit_code, len(commands) > 1) == (2, True), asked.stderr
    for command in commands:
        result = epi(*shlex.split(command))
        assert result.exit_code == 0, result.stderr
        Path("epi.yaml").unlink()


def test_a_terminal_gets_a_numbered_choice():
    write(frame(d=DAYS, a=DAILY[:, 0], b=DAILY[:, 1]), "t.csv")
    ours, theirs = pty.openpty()
    os.write(ours, b"7\n2\n")
    command = [sys.executable, "-m", "epi_cli", "init", "--data=t.csv"]
    subprocess.run(command, stdin=theirs, stderr=theirs, check=True, timeout=120)
    shown = os.read(ours, 10_000).decode(errors="replace")
    os.close(ours)
    os.close(theirs)
    assert shown.count("Choose 1 to 2") == 2
    assert fitted_series()[1].values.tolist() == DAILY[:, 1].tolist()


def test_the_chart_shows_the_series_between_its_dates(epi):
    values = np.tile([10, 60, 30, 60], 8)
    said = epi("init", "--data", write(frame(d=DAYS[:32], n=values), "t.csv")).stderr.splitlines()
    assert said[0] == "60 |" + ("  ██" * 16)
    assert said[5] == " 0 |" + "█" * 64
    assert said[6].split() == ["2023-12-18", "2024-01-18"]


@pytest.mark.parametrize("title", ["level", "trend", "incidence", "N", "7 day: x", "SERIES"])
def test_the_series_takes_the_name_of_its_column(title, epi):
    table = long(WEEKS + timedelta(6), "own", list("abc"), WEEKLY, title).assign(
        other=np.arange(72) ** 2
    )
    write(table.to_csv(index=False), "t.csv")
    assert epi("init", "--data=t.csv", "--column", title, "--by=own").exit_code == 0
    name = {"N": "N_", "7 day: x": "series_7_day_x"}.get(title, title)
    assert list(planned(Path("epi.yaml")).binding.dataset.series) == [f"{name}[{k}]" for k in "abc"]


def forecast_of(name, *overrides):
    run = epi_cli.predict("epi.yaml", overrides, plots=False)
    assert not run.results["problems"]
    return run.forecast[run.forecast["variable"] == name]


@pytest.mark.slow
def test_each_label_and_the_total_are_forecast(epi):
    values = RNG.poisson([400, 100, 20], (16, 3))
    table = long(
        WEEKS[:16] + timedelta(6),
        "Land",
        ["b", "a", "c", "Bund"],
        np.c_[values, values.sum(axis=1)],
    )
    epi("init", "--data", write(table.to_csv(index=False), "t.csv"), "--by=Land")
    first = forecast_of("cases").set_index("date").loc["2024-01-27"].fillna({"Land": ""})
    medians = dict(zip(first["Land"], first["median"], strict=True))
    assert medians == pytest.approx({"": 520, "a": 100, "b": 400, "c": 20}, rel=0.25)


@pytest.mark.slow
def test_wastewater_with_several_samples_a_day_and_a_limit_of_detection(epi):
    days = np.repeat(pd.date_range("2024-01-01", periods=84)[np.arange(84) % 7 % 3 == 0], 3)
    expected = 30 * np.exp(0.04 * (days - days[0]).days.to_numpy())
    samples = np.round(expected * RNG.lognormal(0, 0.3, len(days)), 1)
    write(frame(date=days, gc=np.where(samples < 50, "<LOD", samples.astype(str))), "t.csv")
    assert epi("init", "--data=t.csv").exit_code == 0
    series, least = fitted_series()[1], samples[samples >= 50].min()
    by_day = samples.reshape(-1, 3)
    np.testing.assert_allclose(series.low, np.where(by_day < 50, 0, by_day).mean(axis=1))
    np.testing.assert_allclose(series.high, np.maximum(by_day, least).mean(axis=1))
    first = forecast_of("gc").iloc[0]
    assert first["q05"] < expected[-1] < first["q95"] < 2.5 * expected[-1]


@pytest.mark.slow
def test_a_share_stays_below_its_ceiling(epi):
    shares = np.round(100 / (1 + np.exp(3 - 0.3 * np.arange(20) + RNG.normal(0, 0.1, 20))), 1)
    write(frame(d=WEEKS[:20] + timedelta(6), **{"% positiv": shares}), "t.csv")
    epi("init", "--data=t.csv")
    rows = forecast_of("positiv")
    assert 85 < rows["median"].min() < rows["q95"].max() <= 100


def curve(days):
    """It peaks in early October, at 1,478."""
    return 200 * np.exp(2 * np.cos(2 * np.pi * (days.day_of_year - 280) / 365.25))


@pytest.mark.slow
@pytest.mark.parametrize("until", [None, "2023-10-07"])
def test_a_yearly_cycle_foresees_the_turn(until, epi):
    weeks = pd.date_range("2020-10-10", "2024-10-05", freq="7D")
    write(frame(d=weeks, n=RNG.poisson(curve(weeks))), "t.csv")
    epi("init", "--data=t.csv")
    overrides = ["predict.horizon=70", *[f"fit.until={until}"] * bool(until)]
    last = forecast_of("cases", *overrides).iloc[-1]
    assert last["q05"] < curve(pd.to_datetime([last["date"]]))[0] < last["q95"]
    assert last["median"] < 1478 / 2


@pytest.mark.slow
@pytest.mark.parametrize(("end", "dip"), [("2024-12-26", 3), ("2024-05-02", 2)])
def test_a_holiday_dip_is_no_fall(end, dip, epi):
    values = RNG.poisson([300] * (56 - dip) + [110] * dip)
    write(frame(d=pd.date_range(end=end, periods=56), n=values), "t.csv")
    epi("init", "--data=t.csv")
    assert forecast_of("cases")["median"].iloc[-1] == pytest.approx(300, rel=0.15)


def test_releases_in_a_parquet_file_correct_the_newest_counts(epi):
    ends = WEEKS + timedelta(6)
    rows = [
        (
            end.date(),
            (ends[release] + timedelta(4)).date(),
            round(count * (1 - 0.3 ** (release - row + 1))),
        )
        for row, (end, count) in enumerate(zip(ends, PER_WEEK, strict=True))
        for release in range(row, len(ends))
    ]
    pd.DataFrame(rows, columns=["fim", "versão", "n"]).to_parquet("t.parquet")
    assert epi("init", "--data=t.parquet").exit_code == 0
    assert planned(Path("epi.yaml")).shares_of("cases").means[-1] == pytest.approx(0.7, abs=0.03)


def test_a_label_that_has_ended_is_not_forecast(epi):
    table = long(DAYS, "site", list("abcd"), DAILY)
    table.loc[(table["site"] == "b") & (table["time"] > "2024-01-10"), "site"] = "b new"
    epi("init", "--data", write(table.to_csv(index=False), "t.csv"), "--by=site")
    assert planned(Path("epi.yaml")).model.strata.dimensions[0].labels == ("a", "b new", "c", "d")


def test_a_date_that_the_newest_cases_lack_is_no_date_of_report(epi):
    admitted = np.repeat(pd.date_range("2023-01-01", periods=400), RNG.poisson(4, 400))
    left = admitted + pd.to_timedelta(RNG.poisson(4, len(admitted)), "D")
    write(frame(admitted=admitted, left=left.where(left <= admitted[-1])), "t.csv")
    assert f"In all, {len(admitted):,}" in epi("init", "--data=t.csv").stderr
    assert planned(Path("epi.yaml")).config.spec.data.reported_on is None


def test_stacked_breakdowns_are_not_added_up_by_hand_either():
    assert "breakdown of the same people" in refused(
        stacked(),
        "data={path: cases.csv, time: time, series: {cases: n}, sum_rows: true}",
        "time.start=2023-12-01",
        "time.end=2024-03-01",
    )
