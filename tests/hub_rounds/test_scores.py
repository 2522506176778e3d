"""The scores that hubs use, against their definitions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from epi_cli.analysis.scores import HUB_LEVELS, baseline_quantiles, crps, wis_parts
from epi_cli.hubs.scores import relative_skills


@pytest.mark.parametrize("observed", [-7.0, 9.5, 10.0, 12.0, 40.0])
def test_the_parts_of_the_wis_are_those_of_its_interval_scores(observed):
    quantiles = stats.gamma(4, scale=2.5).ppf(HUB_LEVELS)
    alphas, lows, median, highs = (
        2 * HUB_LEVELS[:11],
        quantiles[:11],
        quantiles[11],
        quantiles[:11:-1],
    )
    expected = {
        "dispersion": np.sum(alphas / 2 * (highs - lows)),
        "overprediction": np.maximum(lows - observed, 0).sum() + max(median - observed, 0) / 2,
        "underprediction": np.maximum(observed - highs, 0).sum() + max(observed - median, 0) / 2,
    }
    found = wis_parts(np.array(observed), quantiles)
    assert found == pytest.approx({name: value / 11.5 for name, value in expected.items()})


@pytest.mark.parametrize("observed", [0.0, 1.3, -4.0])
def test_the_crps_of_normal_samples_has_its_closed_form(observed):
    samples = stats.norm.ppf((np.random.default_rng(1).permutation(4000) + 0.5) / 4000)
    exact = (
        observed * (2 * stats.norm.cdf(observed) - 1) + 2 * stats.norm.pdf(observed) - np.pi**-0.5
    )
    assert crps(observed, samples) == pytest.approx(exact, abs=1e-3)


def test_relative_skill_compares_each_pair_on_the_tasks_that_it_shares():
    scores = pd.DataFrame({"baseline": [2, 20, 4], "all": [1, 10, 4], "easy": [1, np.nan, 1]})
    skills = {
        "baseline": 1 * (26 / 15) * (6 / 2),
        "all": (15 / 26) * 1 * (5 / 2),
        "easy": (2 / 6) * (2 / 5) * 1,
    }
    expected = {name: (skill / skills["baseline"]) ** (1 / 3) for name, skill in skills.items()}
    assert relative_skills(scores).to_dict() == pytest.approx(expected)


def test_the_baseline_cuts_its_first_step_at_zero_and_centres_the_later_ones():
    """The changes are uniform from -100 to 100, and the last value is 20."""
    history = np.append(np.cumsum(np.linspace(-100, 100, 201)), [np.nan, 20])
    first, second = baseline_quantiles(history, 2, np.random.default_rng(1))
    np.testing.assert_allclose(first, np.maximum(20 + 200 * (HUB_LEVELS - 0.5), 0), atol=1)
    steps = np.random.default_rng(2).uniform(-100, 100, (2, 400_000))
    paths = np.maximum(20 + steps[0], 0) + steps[1]
    expected = np.maximum(np.quantile(paths - np.median(paths) + 20, HUB_LEVELS), 0)
    # A quantile of 10,000 paths has an error of about 1.
    np.testing.assert_allclose(second, expected, atol=4.5)
