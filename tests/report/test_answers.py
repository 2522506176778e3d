"""What a fit's report opens with."""

import re

import numpy as np
import pytest
from support import SIR, inline, write

import epi_cli
from epi_cli.report.answers.registry import answer_of


def test_it_gives_the_peak_the_size_and_when_rt_crossed_one():
    config = SIR | {
        "population": 1e6,
        "time": {"start": "2024-01-01", "end": "2024-05-01"},
        "initial": {"I": 100},
        "priors": {"beta": "lognormal(-1, 1)"},
        "derived": {"R0": "beta / gamma", "Rt": "R0 * S / N"},
        "data": {"simulate": True},
        "observe": {"ill": "poisson(I + 1)"},
    }
    run = epi_cli.fit(write(config), plots=False)
    course, truth = run.results["course"], run.truth.query("variable == 'I'")
    # For SIR with R0 = 2, these follow from the conserved quantity.
    assert course["I"]["peak"]["median"] == pytest.approx(1e6 * (1 - np.log(2)) / 2, rel=0.003)
    assert course["infection"]["total"]["median"] == pytest.approx(796_812, rel=0.003)
    peak = truth.loc[truth["mean"].idxmax()]
    after = run.truth.query("variable == 'Rt' and mean < 1")["date"].iloc[0]
    text = " ".join(answer_of(run).findings)
    assert text.startswith("R0 is 2.00")
    assert f"fell below 1 on {after:%F}" in text
    assert f"highest on {peak['date']:%F}" in text
    page = (run.folder / "report.html").read_text()
    assert page.index("R0 is 2.00") < page.index("How far to trust it") < page.index("Converged")


def test_a_rise_that_is_not_over_has_no_peak():
    config = SIR | {
        "time": {"end": 10},
        "priors": {"beta": "lognormal(-1, 1)"},
        "initial": {"I": 10},
    }
    config |= {"data": {"simulate": True}, "observe": {"ill": "poisson(I)"}}
    text = " ".join(answer_of(epi_cli.fit(write(config), ["fit.method=map"], plots=False)).findings)
    assert "highest at the end" in text
    assert "highest on" not in text


def test_a_diffusion_is_shown_one_row_ahead_first():
    write("day,X\n0,1000\n1,700\n2,550\n3,380\n", "counts.csv")
    config = {
        "model": inline("X", death=("X", None, "mu * X")),
        "time": {"end": 3},
        "initial": {"X": 1000},
        "priors": {"mu": "lognormal(-1, 1)"},
        "data": {"path": "counts.csv"},
        "fit": {"likelihood": "diffusion", "method": "map"},
    }
    run = epi_cli.fit(write(config))
    rate, last = run.summary.loc["mu", "median"], run.table("one_step.csv").iloc[-1]
    sd = (550 * rate) ** 0.5
    assert last["mean"] == pytest.approx(550 * (1 - rate), abs=4.5 * sd / 500**0.5)
    assert run.results["course"]["X"]["last"]["median"] == 380
    page = (run.folder / "report.html").read_text()
    assert page.index("Fit, one row ahead") < page.index("Whole paths from the start")


def counts_config(counts, start=0):
    rows = (f"{start + day},{count}" for day, count in enumerate(counts, 1))
    write("\n".join(["day,cases", *rows]), "counts.csv")
    return {
        "model": inline("X", arrival=(None, "X", "rate")),
        "time": {"start": start, "end": start + len(counts)},
        "priors": {"rate": "lognormal(3, 1)", "size": "lognormal(3, 1)"},
        "data": {"path": "counts.csv"},
        "observe": {"cases": "negbin(arrival, size)"},
        "seed": 1,
    }


def test_the_size_comes_from_every_draw():
    run = epi_cli.fit(write(counts_config([18, 25, 21, 17] * 5)), ["output.paths=3"], plots=False)
    total, rate = run.results["course"]["arrival"]["total"], run.summary.loc["rate"]
    assert total == pytest.approx({key: 20 * rate[key] for key in total})


@pytest.mark.parametrize(("ninth", "is_named"), [(400, True), (60, False)])
def test_a_lone_spike_is_named(ninth, is_named):
    counts = [18, 25, 21, 17] * 8
    counts[8] = ninth
    fit = epi_cli.fit(write(counts_config(counts)), ["data.ignore={}"], plots=False)
    doubts = fit.results["doubts"]
    assert ("cases is 400 on 9 (counts.csv:10)" in " ".join(doubts)) == is_named


def test_the_remedy_for_a_backlog_gives_the_rate_of_the_other_days():
    config = write(counts_config([18, 25, 21, 16] * 6 + [0] * 7 + [160]))
    fit = epi_cli.fit(config, ["data.ignore={}"], plots=False)
    (doubt,) = [own for own in fit.results["doubts"] if "160" in own]
    problems = epi_cli.diagnose(fit.folder, plots=False).results["problems"]
    assert "cases is 160 on 32" in " ".join(problems)
    remedy = re.search(r"`ignore: (.*)`", doubt)[1]
    mended = epi_cli.fit(config, [f"data.ignore={remedy}"], plots=False)
    assert not mended.results["doubts"]
    assert mended.summary.loc["rate", "median"] == pytest.approx(20, abs=0.5)


def test_a_backtest_names_a_spike_once_and_says_that_until_does_not_end_it():
    counts = [18, 25, 21, 17] * 8
    counts[8] = 400
    overrides = ["fit.method=laplace", "fit.until=12", "predict.horizon=3"]
    run = epi_cli.predict(write(counts_config(counts)), overrides, backtest=True, plots=False)
    assert len(run.results["origins"]) == 3
    assert " ".join(run.results["doubts"]).count("cases is 400 on 9 (counts.csv:10)") == 1
    assert "goes on past `fit.until`" in " ".join(run.results["warnings"])


def test_a_forecast_is_set_beside_what_was_held_out():
    config = counts_config([200, 180] * 5 + [22, 18] * 6, start=100)
    run = epi_cli.predict(write(config), ["fit.until=118", "priors.size=lognormal(5, 0.01)"])
    answer = answer_of(run)
    assert re.fullmatch(
        r"The forecast of cases on day 122 is \d+ \(\d+ to \d+\)\. The value held out is 18\. "
        r"Over all 4 days of the forecast, the total is \d+ \(\d+ to \d+\)\.",
        answer.findings[0],
    )
    assert [row[-1] for row in answer.tables[0].rows] == ["22", "18", "22", "18"]
    assert "it was too high. It scored worse than carrying the last value" in " ".join(
        answer.points
    )
    page = (run.folder / "report.html").read_text()
    assert page.startswith("<!doctype html>")
    assert "<code>epi predict --backtest</code>" in page
