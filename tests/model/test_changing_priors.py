"""Priors for rates that change, against their definitions written out with NumPy and SciPy."""

import numpy as np
import pytest
from scipy import stats
from support import inline, job, posterior, refusal, write

import epi_cli
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.density.density import GRADIENT, WITHOUT_JACOBIAN
from epi_cli.model.build import build_model
from epi_cli.model.priors.estimated import draw_from_priors
from epi_cli.model.shapes import Window

COUNTS = [12, 15, 21, 30, 33, 31]
LEVEL = {
    "model": {"compartments": ["C"], "transitions": {"case": {"to": "C", "rate": "level / 7"}}},
    "time": {"end": 42, "step": 7},
    "parameters": {"level": {"shape": "steps", "every": 7}},
    "priors": {"level": "random_walk(lognormal(3, 1), 0.2)"},
    "data": {"path": "cases.csv"},
    "observe": {"cases": "poisson(case)"},
    "solver": {"dt": 7},
    "seed": 1,
}


@pytest.fixture(autouse=True)
def _cases(_isolated):
    write("day,cases\n" + "".join(f"{7 * k},{n}\n" for k, n in enumerate(COUNTS, 1)), "cases.csv")


def with_priors(**priors):
    return LEVEL | {"priors": priors}


def walk_density(x, sd, means, reversion, trend, df):
    logs = np.log(x)
    slopes = np.append(0, np.diff(logs)[:-1])
    centres = logs[:-1] + reversion * (np.log(means) - logs[:-1]) + trend * slopes
    scales = np.append(sd / np.sqrt(1 - trend**2), [sd] * (len(x) - 2))
    steps = stats.t.logpdf(logs[1:], df, centres, scales) - logs[1:]
    return stats.lognorm.logpdf(x[0], 1, scale=np.exp(3)) + steps.sum()


def density_and_slopes(config, values):
    """The log density at some values, its gradient, and that by finite differences."""
    _, target = posterior(config)
    position, steps = target.transform.unconstrain(values), 1e-6 * np.eye(len(values))

    def at(points):
        return target.density.evaluate(points, GRADIENT | WITHOUT_JACOBIAN)

    value, gradient = at(position)
    return value[0], gradient[0], (at(position + steps)[0] - at(position - steps)[0]) / 2e-6


def test_a_walk_with_every_option_has_its_density_and_gradient():
    config = with_priors(
        level="random_walk(lognormal(3, 1), sd, mean=m * (1 + t / 42), reversion=r, trend=d, df=nu)",
        sd="lognormal(-1, 1)",
        m="lognormal(3, 1)",
        r="uniform(0, 1)",
        d="uniform(0, 1)",
        nu="lognormal(2, 1)",
    )
    x, (sd, m, r, d, nu) = np.array([11.0, 17, 19, 36, 30, 33]), (0.25, 18.0, 0.2, 0.6, 4.0)
    value, gradient, differences = density_and_slopes(config, np.append(x, [sd, m, r, d, nu]))
    expected = walk_density(x, sd, m * (1 + np.arange(7, 42, 7) / 42), r, d, nu)
    expected += stats.lognorm.logpdf([sd, m, nu], 1, scale=np.exp([-1, 3, 2])).sum()
    assert value == pytest.approx(expected + stats.poisson.logpmf(COUNTS, x).sum())
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-6)


def test_a_trend_alone_has_normal_steps():
    x = np.array([11.0, 17, 19, 36, 30, 33])
    config = with_priors(level="random_walk(lognormal(3, 1), 0.2, trend=0.5)")
    value, gradient, differences = density_and_slopes(config, x)
    expected = walk_density(x, 0.2, 1.0, 0.0, 0.5, np.inf) + stats.poisson.logpmf(COUNTS, x).sum()
    assert value == pytest.approx(expected)
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-6)


def prior_draws(config, count=20_000):
    loaded = job(config).config
    model = build_model(loaded.spec, read_inputs(loaded), estimate=True, window=Window())
    return model.by_parameter(draw_from_priors(model.estimated, count, np.random.default_rng(1)))


def test_heavy_tailed_steps_are_students():
    level = prior_draws(with_priors(level="random_walk(lognormal(3, 1), 0.2, df=3)"))["level"]
    assert stats.kstest(np.log(level[:, 3] / level[:, 2]) / 0.2, stats.t(3).cdf).pvalue > 1e-4


def test_each_place_reverts_to_a_shared_course():
    config = with_priors(
        shared="random_walk(lognormal(3, 1), 0.5)",
        level="random_walk(lognormal(3, 1), 0.1, mean=shared * size, reversion=1)",
    )
    config["dimensions"] = {"place": ["a", "b"]}
    config["parameters"] = {
        "level": {"shape": "steps", "every": 7, "by": "place"},
        "shared": {"shape": "steps", "every": 7},
        "size": {"by": "place", "values": [1, 10]},
    }
    draws = prior_draws(config)
    gaps = np.log(draws["level"][..., 1:] / draws["shared"][:, None, 1:])
    np.testing.assert_allclose(
        gaps.mean(axis=(0, 2)), np.log([1, 10]), atol=4.5 * 0.1 / 100_000**0.5
    )
    np.testing.assert_allclose(gaps.std(axis=0), 0.1, rtol=4.5 / 40_000**0.5)


def test_a_forecast_carries_the_trend_on_and_reverts():
    prior = "random_walk(lognormal(3, 1), 0.05, trend=0.7, mean=20, reversion=0.1)"
    run = epi_cli.predict(write(with_priors(level=prior)), ["predict.horizon=28"], plots=False)
    draws = epi_cli.open_run(run.folder / "fit").draws
    earlier, last = (np.log(draws[f"level[{k}]"]).ravel() for k in (4, 5))
    rng, expected = np.random.default_rng(2), []
    for _ in range(4):
        step = 0.1 * (np.log(20) - last) + 0.7 * (last - earlier) + rng.normal(0, 0.05, len(last))
        earlier, last = last, last + step
        expected.append(np.exp(last))
    rows = run.forecast[run.forecast["variable"] == "case"]
    errors = np.std(expected, axis=1) * np.sqrt(2 / len(last))
    assert np.all(np.abs(rows["mean"] - np.mean(expected, axis=1)) < 4.5 * errors)
    np.testing.assert_allclose(rows["sd"], np.std(expected, axis=1), rtol=0.1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("mean=2", "needs both `mean` and `reversion`"),
        ("trnd=0.5", "Did you mean trend"),
        ("trend=1", "at least 0 and below 1"),
        ("trend=0.1, trend=0.2", "given twice"),
        ("mean=2, reversion=1.5", "from 0 to 1"),
        ("mean=20 - t, reversion=0.1", "must be above 0"),
        ("mean=C, reversion=0.1", "cannot depend on the compartment C"),
        ("df=0", "must be above 0"),
    ],
)
def test_a_bad_option_is_refused(arguments, words):
    message = refusal(with_priors(level=f"random_walk(lognormal(3, 1), 0.2, {arguments})"))
    assert words in message
    assert "priors.level" in message


def test_a_trend_whose_prior_passes_one_is_refused():
    config = with_priors(level="random_walk(lognormal(3, 1), 0.2, trend=d)", d="lognormal(-1, 1)")
    assert "Give d a prior within that range" in refusal(config)


def test_only_a_walk_takes_arguments_by_name():
    assert "write ==" in refusal(LEVEL, "observe.cases=poisson(ifelse(t = 7, 1, case))")


def yearly_course(values, start):
    config = {
        "model": inline("C", case=(None, "C", "cycle")),
        "time": {"start": start, "end": 1461, "step": 365.25 / 24},
        "parameters": {"cycle": {"shape": "yearly", "values": values}},
    }
    rows = epi_cli.simulate(write(config), plots=False).trajectories.query("variable == 'cycle'")
    return rows["time"].to_numpy(), rows["mean"].to_numpy()


def test_a_yearly_cycle_goes_through_its_values_and_repeats():
    values = [5, 4, 3, 1, 0.5, 0.4, 0.3, 0.3, 0.6, 1, 2, 6]
    _, course = yearly_course(values, 0)
    np.testing.assert_allclose(course[:96:2], values * 4, rtol=1e-6)


@pytest.mark.parametrize("start", ["2019-03-10", "2024-11-02"])
def test_a_yearly_cycle_follows_the_calendar_wherever_the_span_starts(start):
    times, course = yearly_course(np.exp(np.cos(2 * np.pi * np.arange(12) / 12)).tolist(), start)
    # A date stands for its end, so New Year is at the end of 31 December.
    since_new_year = times + (np.datetime64(start) - np.datetime64("2018-12-31")).astype(float)
    np.testing.assert_allclose(
        np.log(course), np.cos(2 * np.pi * since_new_year / 365.25), atol=0.015
    )


def test_a_yearly_cycle_must_be_positive():
    config = {
        "model": inline("C", case=(None, "C", "cycle")),
        "time": {"end": 10},
        "parameters": {"cycle": {"shape": "yearly", "values": [1] * 11 + [0]}},
    }
    assert "must be above 0" in refusal(config)


def test_a_smooth_cycle_has_its_spectrum():
    config = with_priors(level="smooth_cycle(lognormal(3, 0.01), 0.5)")
    logs = np.log(prior_draws(config | {"parameters": {"level": {"shape": "yearly"}}})["level"])
    powers = np.mean(np.abs(np.fft.rfft(logs)[:, 1:] / 12) ** 2, axis=0) * [2, 2, 2, 2, 2, 1]
    expected = np.arange(1, 7) ** -5.0
    np.testing.assert_allclose(
        powers, 0.25 * expected / expected.sum(), rtol=4.5 * (2 / 20_000) ** 0.5
    )
    assert logs[:, 0].std() == pytest.approx(0.01, rel=0.05)


def test_a_smooth_cycle_has_a_gradient():
    config = with_priors(level="smooth_cycle(lognormal(3, 1), sd)", sd="lognormal(0, 1)")
    config["parameters"] = {"level": {"shape": "yearly"}}
    values = np.append(20 * np.exp(np.sin(np.arange(12) / 1.91)), 0.7)
    _, gradient, differences = density_and_slopes(config, values)
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-4)


def test_a_smooth_cycle_is_for_a_shape_that_repeats():
    assert "{shape: yearly}" in refusal(with_priors(level="smooth_cycle(lognormal(3, 1), 0.5)"))
