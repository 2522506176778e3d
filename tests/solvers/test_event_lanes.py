"""Gillespie's method in a population that is large enough for its paths to run in lanes."""

import numpy as np
import pytest
from oracles import assert_follows
from scipy import stats
from support import SIR, assert_mean, inline, paths

from epi_cli.errors import ComputationError
from epi_cli.solvers import gillespie

LARGE = gillespie.LEAST_FOR_LANES
EPIDEMIC = SIR | {
    "population": LARGE,
    "initial": {"I": 3},
    "time": {"end": 28},
    "solver": {"method": "gillespie"},
}


def test_competing_exits_at_a_changing_rate_have_their_exact_distribution():
    config = EPIDEMIC | {
        "model": inline(
            "Z X A B", a=("X", "A", "rate * X"), b=("X", "B", "0.1 * X"), c=(None, "Z", "2")
        ),
        "initial": {"X": 30},
        "time": {"end": 4},
        "parameters": {"rate": {"shape": "steps", "at": [0, 1.5], "values": [0.4, 0]}},
    }
    found = paths(config, 5000)
    expected = {
        "X": stats.binom(30, np.exp(-0.6 - 0.4)),
        "A": stats.binom(30, 0.8 * -np.expm1(-0.75)),
    }
    for name, law in expected.items():
        assert_follows(found[name][:, -1], dict(enumerate(law.pmf(range(31)))))
    assert_follows(found["c"][:, 2], dict(enumerate(stats.poisson.pmf(range(30), 2))))
    np.testing.assert_array_equal(found["a"].cumsum(axis=1), found["A"])


def test_an_epidemic_agrees_with_paths_that_run_one_at_a_time(monkeypatch):
    in_lanes = paths(EPIDEMIC, 3000)["R"][:, -1]
    monkeypatch.setattr(gillespie, "LEAST_FOR_LANES", np.inf)
    alone = paths(EPIDEMIC, 3000, "seed=2")["R"][:, -1]
    assert_mean(in_lanes - alone, 0)
    assert stats.ks_2samp(in_lanes, alone).pvalue > 1e-5


def test_a_path_depends_on_neither_its_neighbours_nor_the_output_times():
    many, few = (paths(EPIDEMIC, count)["I"] for count in (700, 3))
    np.testing.assert_array_equal(many[:3], few)
    np.testing.assert_array_equal(many[:20, ::7], paths(EPIDEMIC, 20, "time.step=7")["I"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("model.transitions.removal.rate=gamma * I - R", "the rate of removal"),
        ("solver.max_events=50", "50 events"),
    ],
)
def test_a_failure_is_explained(change, message):
    with pytest.raises(ComputationError, match=message):
        paths(EPIDEMIC, 20, change)
