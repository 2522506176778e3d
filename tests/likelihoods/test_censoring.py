"""Censored values, and series that `observe` reads."""

import numpy as np
import pytest
from scipy import stats
from support import assert_mean, case, dataset, inline, posterior, refusal, warnings_of, write

import epi_cli

ARRIVALS = {
    "model": inline("X", arrival=(None, "X", "rate")),
    "time": {"end": 10},
    "priors": {"rate": "gamma(2, 0.1)"},
    "data": {"path": "counts.csv"},
    "observe": {"count": "poisson(arrival)"},
    "seed": 1,
}
CELLS = {
    "<5": (0, 4),
    "1-4": (1, 4),
    ">10": (11, np.inf),
    "≤ 2": (0, 2),
    "3+": (3, np.inf),
    ">60": (61, np.inf),
}


def save(cells, header="day,count"):
    write(
        "\n".join([header, *(f"{day},{cell}" for day, cell in enumerate(cells, 1))]), "counts.csv"
    )


def mass(frozen, low, high):
    return frozen.sf(low) - frozen.sf(high)


@pytest.mark.parametrize(
    ("written", "frozen"),
    [
        ("poisson(arrival)", stats.poisson(6)),
        ("negbin(arrival, rate / 2)", stats.nbinom(3, 3 / 9)),
        ("binomial(80, arrival / 80)", stats.binom(80, 6 / 80)),
    ],
)
def test_a_censored_count_has_the_probability_of_its_range(written, frozen):
    save(CELLS)
    _, target = posterior(ARRIVALS | {"observe": {"count": written}})
    exact = [mass(frozen, low - 1, high) for low, high in CELLS.values()]
    np.testing.assert_allclose(target.pointwise(np.log([[6.0]]))[0, :, 0], np.log(exact), rtol=1e-8)


def test_a_censored_measurement_has_the_probability_of_its_range():
    save(["<5", "1.5 to 4", ">=10"])
    _, target = posterior(ARRIVALS | {"observe": {"count": "lognormal(log(arrival), 0.5)"}})
    exact = [mass(stats.lognorm(0.5, scale=6), *ends) for ends in ((0, 5), (1.5, 4), (10, np.inf))]
    np.testing.assert_allclose(target.pointwise(np.log([[6.0]]))[0, :, 0], np.log(exact))


def test_censoring_and_truncation_combine():
    save(["<5"])
    _, target = posterior(ARRIVALS | {"observe": {"count": "truncated(poisson(arrival), 1, inf)"}})
    exact = mass(stats.poisson(6), 0, 4) / stats.poisson(6).sf(0)
    assert target.pointwise(np.log([[6.0]])).item() == pytest.approx(np.log(exact))


@pytest.mark.parametrize(
    "written",
    [
        "poisson(arrival)",
        "negbin(arrival, rate)",
        "normal(arrival, rate)",
        "truncated(negbin(arrival, 3), 1, 90)",
    ],
)
@pytest.mark.parametrize("rate", [0.3, 6, 200])
def test_the_gradient_of_censored_values_matches_differences(written, rate):
    save([*CELLS, 7])
    _, target = posterior(ARRIVALS | {"observe": {"count": written}})
    values, slopes = target.density.evaluate(np.log(rate) + np.array([[0], [1e-5], [-1e-5]]))
    assert slopes[0, 0] == pytest.approx((values[1] - values[2]) / 2e-5, rel=1e-5)


def test_the_particle_filter_scores_ranges():
    save(["<5", "1-4", ">3"])
    changes = {"observe": {"count": "binomial(arrival, 0.5)"}, "solver": {"method": "poisson"}}
    _, target = posterior(ARRIVALS | changes | {"fit": {"likelihood": "particle"}})
    exact = np.prod([mass(stats.poisson(3), *ends) for ends in ((-1, 4), (0, 4), (3, np.inf))])
    assert_mean(np.exp(target.pointwise(np.log(np.full((200, 1), 6.0))).sum(axis=(1, 2))), exact)


def test_a_fit_with_suppressed_counts_has_the_exact_posterior_and_can_be_diagnosed():
    save(["<5", "<5", 7, "<5"])
    run = epi_cli.fit(write(ARRIVALS))
    rates = np.linspace(0.01, 30, 3000)
    weights = stats.gamma.pdf(rates, 2, scale=10) * stats.poisson.cdf(4, rates) ** 3
    assert_mean(run.draws["rate"], np.average(rates, weights=weights * stats.poisson.pmf(7, rates)))
    assert len(epi_cli.diagnose(run.folder).table("residuals.csv")) == 4


def test_the_suppressed_rows_of_a_weekly_table_are_at_most_4():
    own = dataset(case("suppressed-less-than-5")).observations["cases"]
    assert (own.low.tolist(), own.high.tolist()) == ([0, 0, 7, 12], [4, 4, 7, 12])


def test_ranges_carry_through_sums_and_differences_but_not_ratios():
    save(["<5,1", "<5,2", "9,<5", "20,7"], "day,a,b")
    total = dataset(ARRIVALS, "data.series.count=a + b").observations["count"]
    assert (total.low.tolist(), total.high.tolist()) == ([1, 2, 9, 27], [5, 6, 13, 27])
    new = dataset(ARRIVALS, "data.series.count=diff(a)").observations["count"]
    assert (new.low[1:].tolist(), new.high[1:].tolist()) == ([0, 5, 11], [4, 9, 11])
    assert "cannot be applied to a censored value" in refusal(ARRIVALS, "data.series.count=a / b")


@pytest.mark.parametrize(
    "setting",
    [
        "fit.likelihood=linear_noise",
        "fit.method=least_squares",
        "observe.count=gamma(2, 2 / arrival)",
    ],
)
def test_what_cannot_take_a_range_says_so(setting):
    save(["<5", 7])
    assert "censored" in refusal(ARRIVALS, setting)


@pytest.mark.parametrize("overrides", [[], ["data.series=null"]])
def test_each_row_is_binomial_in_its_own_number_tested(overrides):
    config = case("tests-as-denominator")
    _, target = posterior(config, *overrides)
    rows = epi_cli.simulate(config, ["parameters.beta=0.3"], plots=False).trajectories
    shares = rows.query("variable == 'I' and time in [7, 14, 21, 28]")["mean"] / 1e6
    exact = stats.binom.logpmf([0, 1, 1, 4], [200, 850, 400, 1200], shares)
    np.testing.assert_allclose(target.pointwise(np.log([[0.3]]))[0, :, 0], exact, rtol=1e-5)


TESTED = ARRIVALS | {
    "observe": {"count": "binomial(tested, rate / 100)"},
    "priors": {"rate": "uniform(0, 100)"},
}


def test_a_forecast_uses_the_numbers_tested_that_it_may_know_and_then_holds_the_last():
    save(["100,1000", "200,2000", ",5000"], "day,count,tested")
    run = epi_cli.predict(write(TESTED), ["predict.horizon=2"], plots=False)
    np.testing.assert_allclose(
        run.forecast.query("variable == 'count'")["mean"], [500, 500], rtol=0.02
    )
    assert "its last value" in run.results["warnings"][0]
    earlier = epi_cli.predict("config.yaml", ["predict={horizon: 2, cutoffs: [1]}"], plots=False)
    np.testing.assert_allclose(
        earlier.forecast.query("variable == 'count'")["mean"], [100, 100], rtol=0.03
    )


def test_a_number_tested_that_is_missing_too_small_or_misspelt_is_pointed_out():
    save(["1,10", "2,"], "day,count,tested")
    assert "not fitted in 1 rows that have no tested" in warnings_of(TESTED)
    assert "'tsted' is not defined" in refusal(TESTED, "observe.count=binomial(tsted, rate / 100)")
    save(["1,10", "12,10"], "day,count,tested")
    assert "more than its 10 trials" in refusal(TESTED)


def test_a_series_in_a_rate_is_refused_with_the_reason():
    assert "mobility is a series of the data" in refusal(case("covariate-from-file"))


def test_a_hubs_week_adds_up_the_positives_of_its_days():
    save(["100,1000"] * 7, "day,count,tested")
    changes = {
        "time": {"start": "2024-01-06", "end": "2024-01-20"},
        "predict": {"hub": {"weekly": True}},
    }
    table = epi_cli.predict(write(TESTED | changes), plots=False).table("hub.csv")
    assert table.query("output_type_id == 0.5")["value"].item() == pytest.approx(700, rel=0.02)
