"""`epi init --data`, on tables in the forms that agencies publish."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest
from support import planned, write

import epi_cli

COUNTS = [31, 40, 38, 52, 47, 66, 61, 85, 80, 99, 120, 111]
DAYS = [date(2024, 1, 6) + timedelta(day) for day in range(len(COUNTS))]
WEEKS = [date(2024, 1, 6) + timedelta(7 * week) for week in range(len(COUNTS))]
ROWS = list(zip(DAYS, COUNTS, strict=True))
PARTS = {"North": 1, "South": 2, "East": 3, "West": 4}


def table(header, rows):
    return "\n".join([header, *rows, ""])


def by_region(parts):
    return table(
        "date,region,cases", (f"{d},{r},{k * n}" for d, n in ROWS for r, k in parts.items())
    )


TABLES = {
    "new beside its running total": (
        table(
            "Report date,Total,Deaths,New",
            map("{},{},1,{}".format, DAYS, np.cumsum(COUNTS), COUNTS),
        ),
        COUNTS,
    ),
    "running total": (
        table("date;cum_cases", map("{};{}".format, DAYS, np.cumsum(COUNTS))),
        COUNTS[1:],
    ),
    "weeks": (table("Week ending,Admissions", map("{},{}".format, WEEKS, COUNTS)), COUNTS),
    "weeks by their start": (table("Week starting,n", map("{},{}".format, WEEKS, COUNTS)), COUNTS),
    "year and week": (
        table("year,week,cases", (f"2023,{w},{n}" for w, n in enumerate(COUNTS, 20))),
        COUNTS,
    ),
    "regions": (by_region(PARTS), [10 * n for n in COUNTS]),
    "regions and the nation": (by_region(PARTS | {"Utopia": 10}), [10 * n for n in COUNTS]),
    "line list": (
        table("case_id,age,onset", (f"{d}-{k},{k % 70},{d}" for d, n in ROWS for k in range(n))),
        COUNTS,
    ),
    "wide": (
        table("place," + ",".join(map(str, DAYS)), ["A," + ",".join(map(str, COUNTS))]),
        COUNTS,
    ),
}


def counts_in(config):
    own = planned(Path(config)).binding.dataset.observations["cases"]
    return own.values[own.is_present].tolist()


@pytest.mark.parametrize("kind", TABLES)
def test_it_finds_the_counts(kind, epi):
    text, expected = TABLES[kind]
    settings = ["--set=data.weeks=iso"] if kind == "year and week" else []
    result = epi("init", "sub/my.yaml", "--data", write(text, "my table.csv").name, *settings)
    assert result.exit_code == 0, result.stderr
    assert counts_in("sub/my.yaml") == expected
    assert ("per week" in result.stderr) == ("week" in kind)


def test_what_is_set_is_kept(epi):
    write(by_region(PARTS), "t.csv")
    epi("init", "--data=t.csv", "--set=data.where.region=South")
    assert counts_in("epi.yaml") == [2 * n for n in COUNTS]


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        (
            table("date,indicator,value", (f"{d},{k},{n}" for d, n in ROWS for k in "ab")),
            "--column b",
        ),
        (table("date,a,b", (f"{d},{n},{n}" for d, n in ROWS)), "--column b"),
        (
            table("date,cases,deaths", (f"{d},{n if n != 47 else 'x'},1" for d, n in ROWS)),
            "t.csv:6",
        ),
        (table("name,cases", (f"p{n},{n}" for n in COUNTS)), "data.time=COLUMN"),
    ],
    ids=["kinds of count", "no telling title", "a bad cell", "no dates"],
)
def test_what_cannot_be_told_is_asked(text, remedy, epi):
    result = epi("init", "--data", write(text, "t.csv"))
    assert (result.exit_code, Path("epi.yaml").exists()) == (2, False)
    assert remedy in result.stderr


def test_a_title_stays_text(epi):
    title = "cases\nseed: 9 {{ 1 }} #"
    write(table(f'date,"{title}"', (f"{d},{n}" for d, n in ROWS)), "t.csv")
    assert epi("init", "--data=t.csv").exit_code == 0
    assert planned(Path("epi.yaml")).config.spec.seed == 1
    assert counts_in("epi.yaml") == COUNTS


def test_its_forecast_follows_the_trend(epi):
    counts = np.random.default_rng(1).poisson(200 * 1.2 ** np.arange(len(WEEKS)))
    epi("init", "--data", write(table("date,cases", map("{},{}".format, WEEKS, counts)), "t.csv"))
    run = epi_cli.predict("epi.yaml", plots=False)
    first = run.forecast.query("variable == 'cases'").iloc[0]
    assert first["date"].date() == WEEKS[-1] + timedelta(7)
    assert counts[-1] < first["median"] < 1.4 * counts[-1]
    assert first["q05"] < 200 * 1.2 ** len(WEEKS) < first["q95"]


def test_a_column_that_is_named_is_checked_too(epi):
    totals = np.cumsum(COUNTS)
    write(table("date,cases,total_deaths,rate", map("{},9,{},0.5".format, DAYS, totals)), "t.csv")
    refused = epi("init", "--data=t.csv", "--set=data.series.cases=rate", "--kind=counts")
    assert (refused.exit_code, "rate or an average" in refused.stderr) == (2, True)
    epi("init", "--data=t.csv", "--set=data.series.cases=total_deaths")
    assert counts_in("epi.yaml") == COUNTS[1:]


def test_days_with_no_reports_are_forecast_as_such(epi):
    """It ends on a Sunday, and Mondays have the weekend's cases too."""
    pattern = np.array([240, 80, 80, 80, 80, 0, 0])
    days = [date(2024, 1, 1) + timedelta(day) for day in range(56)]
    counts = np.random.default_rng(1).poisson(np.resize(pattern, len(days)))
    counts[:14] = 80  # At first there were reports every day.
    write(table("date,area,new", map("{},Here,{}".format, days, counts)), "t.csv")
    epi("init", "--data=t.csv", "--set=data.where.area=Here")
    fit = epi_cli.fit("epi.yaml", plots=False)
    assert fit.results["course"]["incidence"]["total"]["median"] == pytest.approx(
        counts[14:].sum(), rel=0.05
    )
    run = epi_cli.predict(fit.folder, plots=False)
    medians = run.forecast.query("variable == 'cases'")["median"][:7]
    np.testing.assert_allclose(medians, pattern, rtol=0.2, atol=1)
    assert (
        "Data: t.csv, where area is Here (cases is new)."
        in (run.folder / "report.html").read_text()
    )


@pytest.mark.parametrize("key", ["fit.until", "data.to"])
def test_the_fitted_weeks_move_back_with_an_earlier_day(key, epi):
    weeks = [date(2023, 1, 7) + timedelta(7 * week) for week in range(80)]
    epi(
        "init",
        "--data",
        write(table("date,cases", map("{},{}".format, weeks, range(80, 0, -1))), "t.csv"),
    )
    plan = planned(Path("epi.yaml"), f"{key}={weeks[39] + timedelta(3)}")
    assert plan.binding.dataset.observations["cases"].values.tolist() == list(range(66, 40, -1))
    assert plan.config.spec.time.start == weeks[39 - 26]


def test_a_forecast_that_missed_the_held_out_weeks_says_so(epi):
    counts = [*[100] * 8, 900, 1000, 1100, 1200]
    epi("init", "--data", write(table("date,cases", map("{},{}".format, WEEKS, counts)), "t.csv"))
    said = epi("predict", "epi.yaml", f"--set=fit.until={WEEKS[7]}", "--no-plots").stdout
    assert f"cases in the week up to {WEEKS[-1]}" in said
    assert "0 fell inside the 90% interval. The forecast missed: it was too low." in said


def test_a_label_that_another_filter_removed_names_that_filter(epi):
    write(
        table("date,code,region,cases", (f"{d},{r[0]},{r},{n}" for d, n in ROWS for r in PARTS)),
        "t.csv",
    )
    epi("init", "--data=t.csv", "--set=data.where.code=N")
    refused = epi("check", "epi.yaml", "--set=data.where.region=South")
    assert "no row where code is 'N' has 'South'" in refused.stderr
