"""Outcomes and their contrasts, against closed forms."""

import numpy as np
import pytest
from support import SIR, assert_mean, inline, refusal, write

import epi_cli
from epi_cli.analysis.decisions.contrasts import best_by_price
from epi_cli.report.answers.registry import answer_of

# A is 1000 exp(-t / 5), and B is 2000 (exp(-t / 10) - exp(-t / 5)).
CHAIN = {
    "model": inline("A B C", first=("A", "B", "k * A"), second=("B", "C", "0.1 * B")),
    "population": 1000,
    "time": {"end": 40, "step": 10},
    "parameters": {"k": 0.2},
    "seed": 1,
}
AGES = CHAIN | {
    "dimensions": {"age": ["young", "old"]},
    "population": "people",
    "parameters": {
        "k": {"by": "age", "values": [0.2, 0.4]},
        "people": {"by": "age", "values": [1000, 3000]},
    },
}


def simulated(config, *overrides, **outcomes):
    return epi_cli.simulate(write(config | {"outcomes": outcomes}), overrides, plots=False)


def left(t, k=0.2, people=1000):
    return people * np.exp(-k * t)


RATE = 0.2 + np.log(1.5) / 365.25
CLOSED_FORMS = {
    "total(first)": 1000 - left(40),
    "total(first, from=2.5, to=7)": left(2.5) - left(7),
    "total(A, to=3)": (1000 - left(3)) / 0.2,
    "total(A, discount=0.5)": (1000 - left(40, RATE)) / RATE,
    "total(first * (t > 4))": left(4) - left(40),
    "total(B > 375)": 10 * np.log(3),
    "total(delayed(first, 3), to=10)": 1000 - left(7),
    "peak(B)": 500,
    "peak_time(B)": 10 * np.log(2),
    "peak(A, from=5)": left(5),
    "peak(first)": 1000 - left(1),
    "final(A, to=12.5)": left(12.5),
    "final(cumsum(first), to=6)": 1000 - left(6),
    "100 * total(first, to=5) / N - k": 100 - left(5, people=100) - 0.2,
}


def test_each_function_has_its_closed_form():
    outcomes = {f"x{index}": text for index, text in enumerate(CLOSED_FORMS)}
    found = simulated(CHAIN, **outcomes).table("outcomes.csv").iloc[0]
    np.testing.assert_allclose(
        found[list(outcomes)].astype(float), list(CLOSED_FORMS.values()), rtol=1e-3
    )


def test_times_are_on_the_configs_clock():
    later = simulated(
        CHAIN, "time={start: 100, end: 140}", when="peak_time(B)", early="total(first, to=105)"
    )
    np.testing.assert_allclose(
        later.table("outcomes.csv")[["when", "early"]],
        [[100 + 10 * np.log(2), 1000 - left(5)]],
        rtol=1e-5,
    )
    dated = simulated(
        CHAIN,
        "time={start: 2025-01-01, end: 2025-02-01}",
        early="total(first, from=2025-01-03, to=2025-01-06)",
    )
    assert dated.table("outcomes.csv")["early"].item() == pytest.approx(left(2) - left(5))


def test_a_pulse_neither_hides_a_peak_nor_smears_a_total():
    run = simulated(
        CHAIN,
        "introductions=[{at: 4, from: B, to: C, share: 1}]",
        most="peak(B, to=5)",
        days="total(B, to=4)",
    )
    before = 2 * (left(4, 0.1) - left(4))
    area = 2 * ((1000 - left(4, 0.1)) / 0.1 - (1000 - left(4)) / 0.2)
    np.testing.assert_allclose(
        run.table("outcomes.csv")[["most", "days"]], [[before, area]], rtol=1e-4
    )


def test_a_random_total_is_the_count_itself():
    table = simulated(
        CHAIN,
        "solver.method=gillespie",
        "simulate.replicates=500",
        moved="total(first, to=5)",
        left="final(A, to=5)",
        days="total(A, to=5)",
    ).table("outcomes.csv")
    np.testing.assert_allclose(table["moved"] + table["left"], 1000)
    assert_mean(table["days"], (1000 - left(5)) / 0.2)


def test_the_total_over_strata_is_that_of_the_whole_population():
    run = simulated(
        AGES,
        moved="total(first, to=2)",
        share="moved / N",
        cost="total(2 * first + 7, to=2)",
        weighted="total(k * first, to=2)",
        most="peak(B)",
        most_of_all="peak(sum(B))",
        unclear="peak(B / k)",
    )
    table = run.table("outcomes.csv").set_index("age")
    moved = np.array([1000 - left(2), 3000 - left(2, 0.4, 3000)])
    np.testing.assert_allclose(
        table.loc[["young", "old"], "share"], moved / [1000, 3000], rtol=1e-6
    )
    expected = [
        moved.sum(),
        moved.sum() / 4000,
        2 * moved.sum() + 14,
        moved @ [0.2, 0.4],
        table.loc["", "most_of_all"],
        np.nan,
    ]
    np.testing.assert_allclose(
        table.loc["", ["moved", "share", "cost", "weighted", "most", "unclear"]].astype(float),
        expected,
        rtol=1e-6,
    )
    assert table.loc["", "most"] < 0.99 * table.loc[["young", "old"], "most"].sum()
    assert "no total of unclear" in answer_of(run).points[0]


SCENARIOS = {"slow": {}, "fast": {"parameters.k": 0.25}, "same": {"parameters.k": "1 * k"}}


def test_contrasts_are_taken_path_by_path():
    run = simulated(
        CHAIN | {"scenarios": SCENARIOS}, "solver.method=gillespie", moved="total(first, to=5)"
    )
    paths = run.table("outcomes.csv").pivot(index="path", columns="scenario", values="moved")
    contrasts, gaps = run.table("contrasts.csv"), paths["fast"] - paths["slow"]
    assert (
        ",".join(contrasts.columns)
        == "scenario,against,outcome,mean,sd,q05,median,q95,chance_lower"
    )
    expected = [gaps.mean(), gaps.std(), *gaps.quantile([0.05, 0.5, 0.95]), (gaps < 0).mean()]
    np.testing.assert_allclose(contrasts.iloc[:, 3:], [expected, [0] * 6], atol=1e-9)
    assert_mean(gaps, left(5) - left(5, 0.25))
    first, second = answer_of(run).findings[:2]
    assert first.startswith(f"Compared with fast, slow averted {gaps.median():g} moved (")
    assert second == "There is no difference in moved between same and slow."


def test_the_best_buy_changes_at_the_cost_per_unit_averted():
    config = CHAIN | {
        "scenarios": {"slow": {}, "fast": SCENARIOS["fast"]},
        "compare": {"cost": "cost", "harm": "waiting"},
    }
    run = simulated(config, waiting="final(A, to=5)", cost="1e4 * k")
    ratio = 500 / (left(5) - left(5, 0.25))
    assert run.table("cost_effectiveness.csv")["cost_per_averted"].item() == pytest.approx(ratio)
    fast = run.table("acceptability.csv").query(
        "scenario == 'fast' and abs(price / @ratio - 1) > 0.001"
    )
    assert list(fast["chance_best"]) == list(fast["price"] > ratio)
    assert f"slow at first, then fast from {ratio:.3g}" in " ".join(answer_of(run).findings)


def test_a_scenario_that_a_mixture_beats_is_never_the_best():
    assert best_by_price(np.array([0, 50, 60, 200]), np.array([0, 1, 6, 8])) == [
        (0, 0),
        (10, 2),
        (70, 3),
    ]


def test_compared_variants_have_outcomes_too():
    variants = {"old": {"initial": 10}, "new": {"initial": 1, "beta": 0.6}}
    config = SIR | {
        "initial": {},
        "variants": variants,
        "scenarios": {"base": {}, "calm": {"parameters.beta": "0.8 * beta"}},
    }
    config |= {"outcomes": {"cases": "total(infection)", "of_new": "total(infection_new)"}}
    run = epi_cli.compare_variants(write(config), plots=False)
    table = run.table("outcomes.csv")
    np.testing.assert_allclose(table["of_new"], table["new.final_size"] - 1)
    np.testing.assert_allclose(
        run.table("contrasts.csv")["mean"], table[["cases", "of_new"]].diff().iloc[1]
    )


def test_a_sweep_gathers_its_tasks_outcomes(epi):
    sweep = {"command": "simulate", "grid": {"parameters.k": [0.1, 0.3]}}
    assert (
        epi(
            "sweep",
            write(CHAIN | {"outcomes": {"left": "final(A, to=5)"}, "sweep": sweep}),
            "--out",
            "all",
            "--jobs",
            1,
        ).exit_code
        == 0
    )
    run = epi_cli.open_run("all")
    expected = [left(5, 0.1), left(5, 0.3)]
    np.testing.assert_allclose(run.table("outcomes.csv")["left"], expected)
    np.testing.assert_allclose(
        run.table("sweep.csv").query("parameter == 'left'")["median"], expected
    )


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("outcomes.x=B", "Write total(B), peak(B)"),
        ("outcomes.x=total(peak(B))", "cannot hold another"),
        ("outcomes.x=peak(B, discount=0.1)", "from=, to= once each"),
        ("outcomes.x=total(B, discount=3)", "Write 3% as 0.03"),
        ("outcomes.x=total(B, from=9, to=3)", "must come before"),
        ("outcomes.x=total(B, to=41)", "looks beyond day 40"),
        ("outcomes={x: 2 * y, y: x}", "x -> y -> x"),
        ("outcomes.path=total(B)", "needs this name"),
        ("compare.against=quick", "no scenario 'quick'"),
        ("compare={cost: x, harm: z}", "no outcome z"),
        ("compare={cost: x}", "needs another outcome"),
    ],
)
def test_refusals(override, message):
    assert message in refusal(
        CHAIN | {"outcomes": {"x": "total(B)"}, "scenarios": SCENARIOS}, override
    )
