import numpy as np
import pytest
from support import SIR, assert_mean, inline, paths

DEATH = {
    "model": inline("X", death=("X", None, "0.5 * X")),
    "time": {"end": 2, "step": 2},
    "initial": {"X": 10_000},
    "seed": 4,
}


def test_the_mean_converges_with_weak_order_one():
    errors = []
    for dt in (1 / 8, 1 / 16):
        final = paths(DEATH | {"solver": {"method": "euler_maruyama", "dt": dt}}, 20_000)["X"][
            :, -1
        ]
        errors.append(final.mean() - 10_000 * np.exp(-1))
    # The errors are about 118 and 58, each with a standard error of 0.35.
    assert np.log2(errors[0] / errors[1]) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("nu", [1, 4])
def test_the_variance_is_the_markov_chains_over_the_noise_precision(nu):
    solver = {"method": "euler_maruyama", "dt": 0.005, "noise_precision": nu}
    final = paths(DEATH | {"solver": solver}, 10_000)["X"][:, -1]
    assert_mean((final - final.mean()) ** 2, 10_000 * np.exp(-1) * (1 - np.exp(-1)) / nu)


def test_a_start_below_one_person_gives_no_nan_and_keeps_every_path():
    found = paths(SIR | {"initial": {"I": 0.1}, "solver": {"method": "euler_maruyama"}}, 2000)
    stocks = np.array([found[name] for name in "SIR"])
    assert stocks.shape == (3, 2000, 61)
    assert stocks.min() >= 0
    np.testing.assert_allclose(stocks.sum(axis=0), 1000)
    np.testing.assert_allclose(np.cumsum(found["removal"], axis=1), found["R"], atol=1e-8)
    assert 0 < np.mean(found["R"][:, -1] > 100) < 0.5
