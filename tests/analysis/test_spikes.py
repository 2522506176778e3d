"""Which values are called odd, and what is said of them."""

from dataclasses import replace

import numpy as np
import pytest

from epi_cli.analysis.diagnostics.outliers import outliers, outliers_in_words
from epi_cli.analysis.diagnostics.spikes import odd_runs
from epi_cli.data.dataset import Observations
from epi_cli.data.releases import Reports
from epi_cli.spec.timeline import Timeline

FLAT = [100] * 7
LOW_MONDAY = [30, 100, 90, 80, 80, 70, 60]
NO_WEEKENDS = [300, 100, 100, 100, 100, 0, 0]
ONCE_A_WEEK = [0, 0, 700, 0, 0, 0, 0]


def series(values, lengths=1):
    values = np.array(values, dtype=float)
    ends = np.cumsum(np.broadcast_to(lengths, len(values)), dtype=float)
    places = [f"a.csv:{row + 2}" for row in range(len(values))]
    return Observations(ends - lengths, ends, values, values, places)


def found(observed, replicated=None):
    return [rows.tolist() for rows in odd_runs(observed, replicated)]


@pytest.mark.parametrize("week", [FLAT, LOW_MONDAY, NO_WEEKENDS, ONCE_A_WEEK])
@pytest.mark.parametrize("weeks", [3, 4])
def test_a_tenfold_error_is_found_on_any_weekday_and_the_pattern_itself_is_not(week, weeks):
    clean = np.tile(week, weeks)
    for length in range(21, len(clean) + 1):
        assert found(series(clean[:length])) == []
    for row in np.flatnonzero(clean):
        wrong = clean.copy()
        wrong[row] *= 10
        assert found(series(wrong)) == [[row]]


@pytest.mark.parametrize(("period", "growth"), [(1, 1.5), (7, 4)])
def test_fast_growth_and_decline_are_not_odd(period, growth):
    assert found(series(growth ** np.arange(20), period)) == []
    assert found(series(100 * growth ** np.arange(20)[::-1], period)) == []


def test_a_fit_that_reaches_a_spike_clears_it_except_in_the_last_row():
    values = np.full(20, 100.0)
    values[[3, 9, 19]] = 1000
    values[5] = np.nan
    replicated = np.tile(values, (100, 1))
    replicated[:, 3] = 100
    assert found(series(values, 7), replicated) == [[3], [19]]


def test_many_spikes_are_a_pattern_but_the_last_row_is_still_named():
    assert found(series([10, 10, 500, 10] * 5, 7)) == []
    assert found(series([10, 10, 10, 500] * 5, 7)) == [[19]]


@pytest.mark.parametrize("period", [1, 7])
@pytest.mark.parametrize("end", [[900, 800], [10], [0, 0]])
def test_a_jump_at_the_end_is_named_whole(end, period):
    assert found(series([100] * 20 + end, period)) == [list(range(20, 20 + len(end)))]


@pytest.mark.parametrize("period", [1, 7])
@pytest.mark.parametrize("zeros", [1, 3, 30])
def test_a_pause_of_any_length_is_named_by_its_zeros_or_by_the_row_that_ends_it(zeros, period):
    paused = [100] * 20 + [0] * zeros
    assert found(series(paused, period)) == [list(range(20, 20 + zeros))]
    assert found(series([*paused, 150] + [100] * 9, period)) == [[20 + zeros]]


def test_an_outbreak_that_dies_out_is_no_pause():
    assert found(series([5, 40, 300, 900, 400, 60, 9, 1] + [0] * 8, 7)) == []


def test_late_reports_explain_a_fall_at_the_end():
    for last in 3, 0:
        late = replace(series([100] * 20 + [last]), reports=Reports(*np.zeros((5, 0))))
        assert found(late) == []


def test_the_length_of_a_period_explains_a_count_and_does_not_accuse_a_level():
    assert found(series([200] * 20 + [1250], [1] * 20 + [6])) == []
    assert found(series([700] * 20 + [100], [7] * 20 + [1])) == []
    assert found(series([200] * 21, [1] * 20 + [14])) == []


@pytest.mark.parametrize("name", ["cases", "cases[old]"])
def test_the_remedy_takes_in_the_zeros_next_to_a_spike(name):
    observed = series([100] * 9 + [1000, 0] + [100] * 9 + [0] * 5 + [650])
    named = outliers(name, observed, odd_runs(observed), Timeline(0.0, 30.0, 1.0))
    (doubt,) = outliers_in_words(named + named)
    assert doubt.count(f"{name} is 650 on 26 (a.csv:27) after 5 row(s) of 0; ") == 1
    assert f"{name} is 1,000 on 10 (a.csv:11) and then 0 in 1 row(s)" in doubt
    assert "{cases: [{from: 21, to: 26}, {from: 11, to: 12}, {from: 10, to: 11}]}" in doubt
    assert ("every stratum" in doubt) == (name != "cases")
