"""`epi diagnose --priors`."""

import pytest
from scipy import stats
from support import inline, write

import epi_cli

ARRIVALS = {
    "model": inline("X", arrival=(None, "X", "rate")),
    "time": {"end": 3},
    "priors": {"rate": "gamma(4, 0.1)"},
    "data": {"path": "counts.csv"},
    "observe": {"seen": "poisson(arrival)"},
    "seed": 1,
}


def checked(counts, *overrides, plots=False):
    write("day,seen\n" + "".join(f"{d},{n}\n" for d, n in enumerate(counts, 1)), "counts.csv")
    return epi_cli.diagnose(write(ARRIVALS), overrides, priors=True, plots=plots)


def test_its_bands_are_those_of_the_prior_predictive_distribution():
    run, law = checked([30, 41, 35], plots=True), stats.nbinom(4, 0.1 / 1.1)
    row = run.table("prior_predictive.csv").iloc[-1]
    for name, level in ("q05", 0.05), ("median", 0.5), ("q95", 0.95):
        error = (level * (1 - level) / 500) ** 0.5
        assert law.cdf(row[name]) == pytest.approx(level, abs=4.5 * error + 0.02)
    assert (row["observed"], run.results["findings"]) == (35, [])
    assert (run.folder / "figures/prior_predictive.png").is_file()


@pytest.mark.parametrize(("counts", "word"), [([900, 800, 950], "large"), ([0, 0, 0], "small")])
def test_data_that_the_priors_rule_out_are_named(counts, word):
    assert f"seen as {word} as" in checked(counts).results["problems"][0]


def test_draws_that_cannot_be_simulated_are_counted():
    results = checked([30, 41, 35], "priors.rate=normal(0, 50)").results
    assert results["failed_draws"] == pytest.approx(250, abs=50)
    assert "could not be simulated" in results["problems"][0]
