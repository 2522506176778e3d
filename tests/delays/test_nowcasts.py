"""Learning how complete counts are, and the fits, nowcasts and backtests that rest on it."""

import numpy as np
import outbreaks
import pandas as pd
import pytest
from scipy import stats
from support import assert_mean, inline, planned, posterior, refusal, write

import epi_cli
from epi_cli.analysis.diagnostics.residuals import late_report_findings
from epi_cli.analysis.nowcasting.eventual import draw_eventual
from epi_cli.data.dataset import Observations
from epi_cli.density.density import GRADIENT, VALUE
from epi_cli.model.distribution import Distribution
from epi_cli.model.families import FAMILIES
from epi_cli.model.late_reports import reported_part
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import Number

DAYS, RATE = 70, 400
CONFIG = {
    "model": inline("X", onset=(None, "X", "rate * exp(growth * t)")),
    "time": {"start": "2025-01-05", "end": "2025-04-30"},
    "priors": {"rate": "lognormal(6, 0.3)", "growth": "normal(0, 0.005)"},
    "data": {"path": "cases.csv", "reported_on": "reported"},
    "observe": {"cases": "negbin(onset, 100)"},
    "fit": {"chains": 2, "warmup": 200, "draws": 300},
    "predict": {"horizon": 7},
    "seed": 1,
}


def write_epidemic(last=DAYS - 1, seed=1):
    """Steady counts, of which `cases.csv` has the reports up to a day. Return them and their triangle."""
    rng = np.random.default_rng(seed)
    counts = rng.negative_binomial(100, 100 / (100 + RATE), DAYS)
    triangle = outbreaks.late_reports(counts, rng)
    outbreaks.triangle_table(triangle, last).to_csv("cases.csv", index=False)
    return counts, triangle


def test_the_learnt_shares_follow_the_weekdays():
    for last in DAYS - 1, DAYS - 3:  # A Sunday and a Friday.
        counts, _ = write_epidemic(last)
        plan = planned(CONFIG)
        shares = plan.shares_of("cases")
        actual = plan.binding.dataset.series["cases"][-10:] / counts[: last + 1][-10:]
        errors = np.sqrt(shares.means * (1 - shares.means) / RATE + (0.05 * shares.means) ** 2)
        assert np.all(np.abs(shares.means[-10:] - actual) < 4 * errors[-10:])


def test_corrections_downwards_are_learnt_too():
    rng = np.random.default_rng(2)
    first = rng.poisson(1000, 40)
    weeks = 7 * np.arange(1, 41) - 1
    releases = [
        (weeks, weeks + 4, first),
        (weeks[:-1], weeks[:-1] + 11, rng.binomial(first, 0.8)[:-1]),
    ]
    pd.concat(
        pd.DataFrame({"date": outbreaks.dates(a), "as_of": outbreaks.dates(b), "cases": values})
        for a, b, values in releases
    ).to_csv("cases.csv", index=False)
    keys = "data={path: cases.csv, as_of: as_of, dated_by: end}", "time.end=2025-12-31"
    nowcast = epi_cli.predict(write(CONFIG), keys, plots=False).table("nowcast.csv")
    assert nowcast["reported"].tolist() == [first[-1]]
    assert nowcast["median"].item() == pytest.approx(0.8 * first[-1], rel=0.03)


@pytest.mark.parametrize(
    ("family", "arguments"),
    [
        ("poisson", [40]),
        ("negbin", [40, 5]),
        ("normal", [40, 3]),
        ("lognormal", [3, 0.2]),
        ("gamma", [9, 2]),
    ],
)
def test_the_reported_part_has_the_moments_of_a_thinned_value(family, arguments):
    rng, count = np.random.default_rng(3), 200_000
    whole = Distribution(FAMILIES[family], tuple(map(Number, arguments)))
    shares = 0.4 * rng.gamma(50, 1 / 50, count)
    values = whole.draw({}, (count,), rng)
    parts = (
        rng.binomial(values.astype(int), shares) if whole.family.is_discrete else values * shares
    )
    mean, variance = map(evaluate, reported_part(whole, Number(0.4), Number(1 / 50)).moments())
    for terms, expected in (parts, mean), ((parts - mean) ** 2, variance):
        assert abs(terms.mean() - expected) < 4.5 * terms.std() / count**0.5


def test_an_eventual_count_follows_its_exact_posterior():
    rng, count, reported = np.random.default_rng(4), 20_000, 30
    errors = stats.gamma(20, scale=1 / 20).ppf((rng.permutation(count) + 0.5) / count)
    totals = np.arange(reported, 500)
    chances = stats.binom.pmf(reported, totals[:, None], 0.3 * errors[:4000]).mean(axis=1)
    chances *= stats.nbinom.pmf(totals, 10, 10 / 90)
    family = Distribution(FAMILIES["negbin"], (Number(80), Number(10)))
    arguments = [np.full(count, 80.0), np.full(count, 10.0)]
    drawn = draw_eventual(family, arguments, reported, np.full(count, 0.3), errors, 1.0, rng)
    assert_mean(drawn[None], np.average(totals, weights=chances))
    assert_mean(1.0 * (drawn[None] > 110), np.average(totals > 110, weights=chances))


def test_an_eventual_count_may_be_an_outlier_under_robust_negbin():
    rng, count, reported = np.random.default_rng(5), 20_000, 60
    totals = np.arange(reported, 1000)
    usual, wide = (stats.nbinom.pmf(totals, size, size / (size + 80)) for size in (100, 100 / 51))
    chances = stats.binom.pmf(reported, totals, 0.5) * (0.98 * usual + 0.02 * wide)
    family = Distribution(FAMILIES["robust_negbin"], (Number(80), Number(100)))
    arguments = [np.full(count, 80.0), np.full(count, 100.0)]
    drawn = draw_eventual(family, arguments, reported, np.full(count, 0.5), np.ones(100), 1.0, rng)
    assert_mean(drawn[None], np.average(totals, weights=chances))
    assert_mean(1.0 * (drawn[None] > 125), np.average(totals > 125, weights=chances))


def weekly_releases(count_at, skipped=()):
    """Save 16 releases of weekly counts. `count_at` gives one from its week and the release."""
    rows = [
        (7 * week + 6, 7 * release + 10, count_at(week, release))
        for release in range(16)
        for week in range(release + 1)
        if release not in skipped
    ]
    days, published, counts = np.array(rows).T
    table = {"date": outbreaks.dates(days), "as_of": outbreaks.dates(published), "cases": counts}
    pd.DataFrame(table).to_csv("cases.csv", index=False)
    return "data={path: cases.csv, as_of: as_of, dated_by: end}", "time.end=2025-12-31"


def test_a_release_that_was_left_out_does_not_widen_the_nowcast():
    def count_at(week, release):
        return 9000 if week == release else 10_000

    whole, gapped = (
        planned(CONFIG, *weekly_releases(count_at, skipped)).shares_of("cases")
        for skipped in ((), (12,))
    )
    np.testing.assert_array_equal(gapped.ends, whole.ends)
    assert gapped.means[-1] == pytest.approx(0.9, abs=0.01)
    assert gapped.loadings[-1] < 1.3 * whole.loadings[-1]


def test_one_correction_that_cuts_every_count_is_not_taken_for_new_reports():
    keys = weekly_releases(lambda _week, release: 900 if release < 14 else 300)
    assert set(planned(CONFIG, *keys).data.dataset.observations["cases"].values) == {300}


@pytest.mark.parametrize("by", [(), ("dimensions={age: [young, old]}", "data.by={age: age}")])
def test_the_gradient_is_exact(by):
    write_epidemic()
    if by:
        table = pd.read_csv("cases.csv")
        pd.concat(table.assign(age=age) for age in ("young", "old")).to_csv(
            "cases.csv", index=False
        )
    _, target = posterior(CONFIG, *by)
    position, moves = target.centre + 0.001, 1e-6 * np.eye(3)
    above, below = (target.density.evaluate(position + own, VALUE)[0] for own in (moves, -moves))
    gradient = target.density.evaluate(position, GRADIENT)[1][0]
    np.testing.assert_allclose(gradient, (above - below) / 2e-6, rtol=1e-4, atol=1e-4)


def test_the_fit_sees_no_decline_and_the_nowcast_fills_in():
    counts, _ = write_epidemic()
    fit = epi_cli.fit(write(CONFIG), plots=False)
    mean, sd = fit.summary.loc["growth", ["mean", "sd"]]
    assert abs(mean) < 4 * sd
    naive = epi_cli.fit(write(CONFIG), ["fit.nowcast=false"], plots=False)
    assert naive.summary.loc["growth", "mean"] < -4 * sd
    kinds = [
        each["code"] for each in epi_cli.diagnose(naive.folder, plots=False).results["findings"]
    ]
    assert "late-reports" in kinds

    run = epi_cli.predict(fit.folder, ["predict.window=7"])
    nowcast = run.table("nowcast.csv")
    assert list(nowcast) == [*run.forecast, "reported"]
    days, sums = (nowcast[nowcast["variable"] == name] for name in ("cases", "cases_7d"))
    assert np.all(days["q05"] >= days["reported"])
    assert np.all(np.abs(days["mean"][-7:] - counts[-7:]) < 4 * days["sd"][-7:])
    assert sums["mean"].iloc[-1] == pytest.approx(days["mean"][-7:].sum())
    ahead = run.forecast.groupby("variable")["mean"].first()
    assert ahead["cases_7d"] == pytest.approx(ahead["cases"] + days["mean"][-6:].sum())
    assert run.has("figures/nowcast.png")


def test_a_filter_allows_for_late_reports():
    write_epidemic(last=40)
    keys = [
        "solver={method: poisson, dt: 1}",
        "fit={chains: 1, warmup: 200, draws: 100, particles: 50}",
        "fit.likelihood=particle",
    ]
    last = epi_cli.predict(write(CONFIG), keys, plots=False).table("nowcast.csv").iloc[-1]
    assert last["reported"] < RATE / 4
    assert abs(last["mean"] - RATE) < 4 * last["sd"]


BACKTEST = "predict={horizon: 7, window: 7, backtest: {from: 2025-02-12, to: 2025-02-12}}"


@pytest.mark.parametrize("is_revised", [False, True])
@pytest.mark.slow
def test_nothing_published_after_an_origin_changes_its_forecast(is_revised):
    write_epidemic()
    table, column, keys = pd.read_csv("cases.csv"), "reported", [BACKTEST]
    if is_revised:
        table, column = outbreaks.revisions(table), "as_of"
        keys.append("data={path: cases.csv, as_of: as_of}")
    is_later = table[column] > "2025-02-12"
    changed = table.assign(cases=table["cases"] + 17 * is_later)[~is_later | (table.index % 3 > 0)]
    runs = []
    for own in table, changed:
        own.to_csv("cases.csv", index=False)
        runs.append(epi_cli.predict(write(CONFIG), keys, backtest=True, plots=False))
    for name in "forecast.csv", "nowcast.csv":
        pd.testing.assert_frame_equal(runs[0].table(name), runs[1].table(name))
    scores = {own["series"]: own for own in runs[0].results["nowcast_scores"]}
    assert scores["cases_7d"]["relative_wis"] < 0.3
    assert runs[0].table("scored.csv").query("kind == 'nowcast'")["horizon"].max() == 0


def test_values_that_are_still_incomplete_are_not_scored_against():
    write_epidemic()
    run = epi_cli.predict(
        write(CONFIG), ["predict={horizon: 14, cutoffs: [2025-03-02]}"], plots=False
    )
    assert (run.table("scored.csv")["date"] < "2025-03-09").all()
    again = epi_cli.predict(run.folder / "fit@2025-03-02", ["predict.cutoffs=[]"], plots=False)
    assert again.table("nowcast.csv")["mean"].tolist() == run.table("nowcast.csv")["mean"].tolist()


def test_what_cannot_allow_for_late_reports_says_so():
    write_epidemic()
    for key in "observe.cases=student_t(4, onset, 9)", "fit.likelihood=linear_noise":
        assert "fit.nowcast: false" in refusal(CONFIG, key)


def test_sound_counts_are_seldom_taken_for_late_ones():
    rng, ends = np.random.default_rng(5), np.arange(1.0, 61)
    replicated = rng.negative_binomial(20, 20 / (20 + np.exp(ends / 8 - 1)), (1000, 60)).astype(
        float
    )
    flagged = [
        late_report_findings("cases", Observations(ends - 1, ends, own, own, [""] * 60), replicated)
        for own in replicated
    ]
    assert sum(map(bool, flagged)) < 12


@pytest.mark.slow
def test_calibration_passes_with_a_delay_and_late_reports():
    write_epidemic(last=50)
    keys = [
        "time.start=2024-12-15",
        "data.from=2025-01-06",
        "observe.cases=negbin(delayed(onset, gamma(4, 4 / lag)), 100)",
        "priors.lag=lognormal(1.5, 0.2)",
        "diagnose.calibrations=40",
    ]
    run = epi_cli.diagnose(write(CONFIG), keys, calibrate=True, plots=False)
    assert "cases_completeness_error" in run.table("ranks.csv")
    assert min(own["p_value"] for own in run.results["tables"]["Ranks of the true values"]) > 1e-4


def test_rare_bulk_revisions_leave_the_shares_within_reason():
    weeks, rows = 7 * np.arange(1, 21) - 1, []
    for release, day in enumerate(weeks + 4):
        factors = np.where(np.arange(20) == release, 0.95, 1.0) * (3 if release < 4 else 1)
        values = np.round(30_000 * factors)[: release + 1]
        columns = {
            "date": outbreaks.dates(weeks[: release + 1]),
            "as_of": outbreaks.dates([day])[0],
        }
        rows.append(pd.DataFrame(columns | {"cases": values}))
    pd.concat(rows).to_csv("cases.csv", index=False)
    plan = planned(
        CONFIG, "data={path: cases.csv, as_of: as_of, dated_by: end}", "time.end=2025-12-31"
    )
    assert len(plan.shares_of("cases").means) == 4
    assert np.all(np.abs(np.log(plan.shares_of("cases").means)) < 0.4)


@pytest.mark.parametrize(("frequency", "lag"), [("M", 0), ("M", 10), ("Q", 0), ("Y", 0), ("Y", 45)])
def test_releases_by_the_calendar_are_a_step_apart_however_many_days_that_is(frequency, lag):
    periods, shares = pd.period_range("2001-01", periods=30, freq=frequency), [0.3, 0.4, 0.2, 0.1]
    ends, rng = periods.end_time.normalize(), np.random.default_rng(1)
    rows = [
        (str(period), ends[row + age] + pd.Timedelta(days=lag), rng.poisson(10_000 * share))
        for row, period in enumerate(periods)
        for age, share in enumerate(shares[: len(periods) - row])
    ]
    pd.DataFrame(rows, columns=["period", "reported", "cases"]).to_csv("cases.csv", index=False)
    config = CONFIG | {
        "time": {"start": "2000-12-31", "end": str(ends[-1].date())},
        "data": CONFIG["data"] | {"time": "period"},
    }
    np.testing.assert_allclose(planned(config).shares_of("cases").means, [0.9, 0.7, 0.3], atol=0.02)
