from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pytest
from oracles import assert_follows
from scipy import stats
from support import CONFIGS, assert_mean, codes_of, inline, posterior, refusal, require, write

import epi_cli
from epi_cli.likelihoods.tables.margins import chordless_cycles
from epi_cli.samplers import nuts_tuning

RING = {"ab": ("A", "B"), "bc": ("B", "C"), "ca": ("C", "A")}
FULL = RING | {"ba": ("B", "A"), "ac": ("A", "C")}


def tables(moves, states, **settings):
    Path("states.csv").write_text(
        "day,A,B,C\n" + "".join(f"{d},{a},{b},{c}\n" for d, (a, b, c) in enumerate(states))
    )
    return {
        "model": inline(
            "A B C", **{name: (*ends, f"r_{name} * {ends[0]}") for name, ends in moves.items()}
        ),
        "time": {"end": len(states) - 1},
        "data": {"path": "states.csv"},
        "fit": {"likelihood": "tables", "tables": {"basis": "constant", "prior_sd": 3}, **settings},
        "seed": 1,
    }


def test_a_ring_has_no_two_by_two_swap():
    ring = [(0, 0), (0, 1), (1, 1), (1, 2), (2, 2), (2, 0)]
    assert [len(cycle) for cycle in chordless_cycles(ring)] == [6]
    assert len(chordless_cycles(list(product(range(3), repeat=2)))) == 9


def enumerated(moves, before, after, weights):
    """The chance of every table that leads from `before` to `after`. Weights may be arrays."""
    chances, changes = (
        {},
        [
            np.subtract(*[np.array(list("ABC")) == end for end in ends[::-1]], dtype=int)
            for ends in moves.values()
        ],
    )
    for counts in product(range(max(before) + 1), repeat=len(moves)):
        if np.array_equal(before + np.array(counts) @ changes, after):
            rows = []
            for source, size in zip("ABC", before, strict=True):
                exits = {n: c for n, c in zip(moves, counts, strict=True) if moves[n][0] == source}
                rows.append(exits | {f"stay_{source}": size - sum(exits.values())})
            if all(min(row.values()) >= 0 for row in rows):
                chances[counts] = np.prod([split_chance(row, weights) for row in rows], axis=0)
    return chances


def split_chance(row, weights):
    own = np.stack(np.broadcast_arrays(*(weights[name] for name in row)), axis=-1)
    return stats.dirichlet_multinomial.pmf([*row.values()], own, sum(row.values()))


@pytest.mark.parametrize("moves", [RING, FULL], ids=["ring", "full"])
@pytest.mark.parametrize("method", ["nuts", "gibbs"])
@pytest.mark.slow
def test_sampled_tables_and_the_likelihood_match_full_enumeration(moves, method):
    before, after = np.array([5, 4, 3]), np.array([4, 4, 4])
    plan, target = posterior(tables(moves, [before, after], method=method))
    names = [unknown.parameter.removeprefix("b_") for unknown in plan.model.estimated]
    weights = dict(zip(names, np.linspace(0.4, 3, len(names)), strict=True))
    distribution = enumerated(moves, before, after, weights)
    position = target.transform.unconstrain(np.log(list(weights.values())))
    sampled = target.hidden_paths(np.tile(position, (30_000, 1)), np.arange(1, 5), 3)[:, 1, 3:]
    assert len(distribution) >= 3
    assert_follows(
        sampled,
        {counts: chance / sum(distribution.values()) for counts, chance in distribution.items()},
    )
    steps = 1e-4 * np.eye(len(names))
    above, below = (target.density.evaluate(position + sign * steps)[0] for sign in (1, -1))
    np.testing.assert_allclose(
        target.density.evaluate(position)[1][0], (above - below) / 2e-4, atol=1e-4
    )


STATES = np.array([[5, 4, 3], [4, 4, 4], [1, 6, 5], [4, 2, 6], [4, 3, 5], [6, 3, 3]])
GIVEN = {
    "priors": {"p_ab": "beta(2, 3)", "p_bc": "beta(1, 2)"},
    "parameters": {
        "p_ca": 0.3,
        "concentration_A": 0.7,
        "concentration_B": 20,
        "concentration_C": 2,
    },
}


@pytest.mark.parametrize("route", ["together", "in turn", "gibbs"])
@pytest.mark.slow
def test_the_posterior_matches_enumeration_where_the_approximation_is_poor(route, monkeypatch):
    if route == "in turn":
        monkeypatch.setattr(nuts_tuning, "MOST_REFUSED", 0.0)
    method = "gibbs" if route == "gibbs" else "nuts"
    config = write(tables(RING, STATES, method=method, draws=10_000) | GIVEN)
    run = epi_cli.fit(config, ["output.paths=40000"], plots=False)
    assert ("moved in turn" in str(run.results["adjustments"])) == (route == "in turn")
    ab, bc = np.meshgrid(*[(np.arange(200) + 0.5) / 200] * 2)
    weights = {"ab": 0.7 * ab, "bc": 20 * bc, "ca": 0.6 + 0 * ab}
    weights |= {"stay_A": 0.7 * (1 - ab), "stay_B": 20 * (1 - bc), "stay_C": 1.4}
    steps = [enumerated(RING, *pair, weights) for pair in pairwise(STATES)]
    chances = stats.beta(2, 3).pdf(ab) * stats.beta(1, 2).pdf(bc)
    chances *= np.prod([sum(step.values()) for step in steps], axis=0)
    chances /= chances.sum()
    first, second = run.draws["p_ab"], run.draws["p_bc"]
    for draws, grid in (
        (first, ab),
        (second, bc),
        (first * second, ab * bc),
        (first < 0.2, ab < 0.2),
    ):
        assert_mean(draws, np.sum(chances * grid), least=2000)
    # The hidden counts must belong with their own draw's probabilities.
    moved = run.paths["ab"].isel(scenario=0).sel(time=1).values.reshape(first.shape)
    given = sum(counts[0] * own for counts, own in steps[0].items()) / sum(steps[0].values())
    assert_mean(moved * second, np.sum(chances * given * bc), least=2000)


@pytest.mark.slow
def test_the_sampler_passes_calibration():
    priors = {f"p_{name}": "beta(4, 30)" for name in FULL} | {
        "concentration_A": "lognormal(4, 0.5)"
    }
    fixed = {"concentration_B": 30, "concentration_C": 200}
    config = tables(FULL, [(300, 200, 100)] * 15, warmup=300) | {
        "priors": priors,
        "parameters": fixed,
    }
    run = epi_cli.diagnose(write(config), calibrate=True, plots=False)
    assert run.results["verdict"] == "Calibration passed on 100 simulated data sets."


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"r_ab": "lognormal(0, 1)"}, "Put the prior on one of p_ab"),
        ({"p_ab": "beta(1, 9)"}, "but p_ac does not"),
        ({"concentration_A": "lognormal(1, 1)"}, "needs a `p_<transition>` for each exit"),
        ({"p_abc": "beta(1, 9)"}, "p_abc"),
    ],
)
def test_priors_that_do_not_suit_the_tables_are_refused(priors, words):
    assert words in refusal(tables(FULL, STATES) | {"priors": priors})


def test_probabilities_that_leave_nobody_to_stay_are_refused():
    config = tables(FULL, STATES) | {"parameters": {"p_ab": 0.6, "p_ac": 0.7}}
    assert "add up to less than 1" in refusal(config)


@pytest.mark.parametrize("phases", [{}, {"one": {"start": 0}, "two": {"start": 2}}])
def test_rates_come_from_an_empty_compartment_and_start_another_fit(phases):
    states = [(90, 0, 0), (70, 20, 0), (55, 28, 7), (42, 31, 17), (33, 30, 27)]
    config = tables({"ab": ("A", "B"), "bc": ("B", "C")}, states, draws=200, warmup=200) | {
        "priors": {"p_ab": "beta(2, 6)", "p_bc": "beta(2, 6)"},
        "derived": {"stay": "1 / r_bc"},
        "phases": phases,
    }
    run = epi_cli.fit(write(config), plots=False)
    np.testing.assert_allclose(run.draws["r_bc"], -np.log1p(-run.draws["p_bc"]))
    np.testing.assert_allclose(run.draws["stay"], 1 / run.draws["r_bc"])
    run_rate = run.results["medians"]["r_bc"]
    ode = config | {
        "initial": {"A": 90},
        "priors": {"r_ab": "uniform(0, 1)", "r_bc": "uniform(0, 1)"},
        "fit": {"method": "least_squares", "start": str(run.folder)},
    }
    assert float(epi_cli.fit(write(ode), plots=False).spec.fit.start["r_bc"]) == run_rate


@pytest.mark.slow
def test_probabilities_are_recovered_and_forecast():
    rng, states = np.random.default_rng(2), [np.array([50_000, 2000, 0])]
    for _ in range(60):
        a, b, c = states[-1]
        ab, ac, _ = rng.multinomial(a, rng.dirichlet([30, 10, 960]))
        bc = rng.binomial(b, rng.beta(100, 900))
        states.append(np.array([a - ab - ac, b + ab - bc, c + ac + bc]))
    config = write(
        tables({"ab": ("A", "B"), "ac": ("A", "C"), "bc": ("B", "C")}, states, until=55, draws=500)
    )
    run = epi_cli.fit(config, ["fit.tables.prior_sd=10"])
    last = run.trajectories.query("time == 55").set_index("variable")
    for name, truth in ("p_ab", 0.03), ("p_ac", 0.01), ("p_bc", 0.1), ("r_bc", -np.log(0.9)):
        assert abs(last.loc[name, "mean"] - truth) < 4 * last.loc[name, "sd"] < 0.6 * truth
    scored = epi_cli.predict(run.folder, plots=False).table("scored.csv")
    assert scored["coverage_90"].mean() > 0.5
    np.testing.assert_allclose(scored["median"], scored["observed"], rtol=0.1)


def test_a_day_that_no_table_explains_is_named():
    message = refusal(
        tables({"ab": ("A", "B"), "bc": ("B", "C")}, [(9, 1, 0), (8, 1, 1), (5, 2, 3)])
    )
    assert "day 2, at states.csv:4" in message


@pytest.mark.slow
def test_italy_has_exact_margins_and_the_published_chance_of_infection():
    require("dpc-italy")
    short = ["fit.warmup=300", "fit.draws=100", "fit.thin=3"]
    run = epi_cli.fit(CONFIGS / "suihter_tables.yaml", short, plots=False)
    chance = run.trajectories.query("variable == 'p_infection'").set_index("time")["mean"]
    assert (chance[1], chance[69]) == pytest.approx((4.86e-5, 1.157e-3), rel=0.2)
    paths, transitions = run.paths.isel(scenario=0), run.spec.model.transitions
    moves = {name: paths[name].values[:, 1:] for name in transitions if name in paths}
    assert set(transitions) - set(moves) == {"discharge", "hospital_death"}
    assert len(moves["infection"]) == 100
    assert (moves["infection"][:, 0] == 1448).all()
    assert (12273 - moves["detection"][:, 0] - moves["undetected_recovery"][:, 0] == 10859).all()
    for name in "SUIHTER":
        out, into = (
            sum(v for k, v in moves.items() if getattr(transitions[k], e) == name)
            for e in ("source", "target")
        )
        counts = run.data[name].to_numpy()
        assert np.all(counts[:-1] - out + into == counts[1:])
        assert np.all(out <= counts[:-1])
    assert not run.results["converged"]
    assert len(run.table("phases.csv").query("variable == 'beta_U'")) == 10


def test_evaluate_sums_over_the_tables():
    weights = {"ab": 0.5, "bc": 2.0, "ca": 1.0, "stay_A": 1.5, "stay_B": 0.7, "stay_C": 3.0}
    start = {f"b_{name}": float(np.log(weight)) for name, weight in weights.items()}
    results = epi_cli.fit(
        write(tables(RING, STATES, method="evaluate", start=start)), plots=False
    ).results
    steps = (enumerated(RING, *STATES[at : at + 2], weights) for at in range(len(STATES) - 1))
    exact = sum(np.log(sum(step.values())) for step in steps)
    assert 0 < results["log_likelihood_se"] < 0.05
    assert results["log_likelihood"] == pytest.approx(exact, abs=4.5 * results["log_likelihood_se"])


def test_a_derived_value_of_a_parameter_that_the_tables_cannot_give_is_left_out():
    config = tables(RING, [(5, 3, 2), (4, 4, 2), (4, 3, 3)])
    stay = "derived={stay: 1 / r_ab}"
    assert "derived-left-out" not in codes_of(config, stay)
    assert "derived-left-out" in codes_of(config, stay, "model.transitions.ab.rate=k * r_ab * A")


@pytest.mark.slow
def test_the_posterior_matches_enumeration_where_weights_may_be_far_under_one():
    config = tables(RING, STATES, draws=5000) | {
        "priors": {"p_bc": "beta(1, 2)"},
        "parameters": {"p_ca": 0.3, "concentration_B": 20, "concentration_C": 2},
    }
    config["fit"]["tables"]["prior_sd"] = 4
    run = epi_cli.fit(write(config), plots=False)
    logs = np.linspace(-16, 16, 81)
    ab, stay, bc = np.meshgrid(logs, logs, (np.arange(30) + 0.5) / 30)
    weights = {"ab": np.exp(ab), "stay_A": np.exp(stay), "bc": 20 * bc, "stay_B": 20 * (1 - bc)}
    weights |= {"ca": 0.6 + 0 * ab, "stay_C": 1.4}
    chances = stats.norm(0, 4).pdf(ab) * stats.norm(0, 4).pdf(stay) * stats.beta(1, 2).pdf(bc)
    for pair in pairwise(STATES):
        chances *= sum(enumerated(RING, *pair, weights).values())
    chances /= chances.sum()
    found = run.draws["b_ab[0]"], run.draws["b_stay_A[0]"]
    for draws, grid in (found[0], ab), (found[0] - found[1], ab - stay), (run.draws["p_bc"], bc):
        assert_mean(draws, np.sum(chances * grid), least=1000)


@pytest.mark.slow
def test_the_posterior_matches_enumeration_where_either_of_two_exits_may_be_shut():
    moves = {"ab": ("A", "B"), "ac": ("A", "C"), "bc": ("B", "C")}
    states = np.array([[12, 3, 0], [9, 4, 2], [7, 4, 4], [4, 4, 7], [3, 4, 8]])
    config = tables(moves, states, draws=5000) | {
        "parameters": {"p_bc": 0.3, "concentration_B": 20}
    }
    config["fit"]["tables"]["prior_sd"] = 4
    run = epi_cli.fit(write(config), plots=False)
    ab, ac, stay = np.meshgrid(*[np.linspace(-16, 16, 65)] * 3)
    weights = {"ab": np.exp(ab), "ac": np.exp(ac), "stay_A": np.exp(stay)}
    weights |= {"bc": 6 + 0 * ab, "stay_B": 14, "stay_C": 1 + 0 * ab}
    chances = stats.norm(0, 4).pdf([ab, ac, stay]).prod(axis=0)
    for pair in pairwise(states):
        chances *= sum(enumerated(moves, *pair, weights).values())
    chances /= chances.sum()
    one, other, staying = (run.draws[f"b_{name}[0]"] for name in ("ab", "ac", "stay_A"))
    for draws, grid in (
        (one - staying, ab - stay),
        (other - staying, ac - stay),
        (one * other, ab * ac),
    ):
        assert_mean(draws, np.sum(chances * grid), least=2000)
