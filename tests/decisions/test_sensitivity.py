"""Sobol indices and partial rank correlations, against closed forms."""

import numpy as np
import pytest
from scipy import stats
from support import SIR, inline, write

import epi_cli
from epi_cli.analysis.decisions.sensitivity import partial_rank_correlations
from epi_cli.report.answers.registry import answer_of

DECAY = {
    "model": inline("I R", recovery=("I", "R", "gamma * I")),
    "population": 20,
    "time": {"end": 1},
    "parameters": {"gamma": 0.1},
    "seed": 1,
}


def analysed(config, *overrides, **options):
    return epi_cli.sensitivity(write(config), overrides, **{"plots": False} | options)


def assert_indices(table, first_order, total_order):
    """Each is within 2.5 half-widths of its 90% interval, which is 4.4 standard errors."""
    for index, expected in ("first_order", first_order), ("total_order", total_order):
        half_widths = (table[f"{index}_q95"] - table[f"{index}_q05"]) / 2
        assert half_widths.max() <= 0.02
        assert np.all(np.abs(table[index] - expected) <= 2.5 * half_widths + 1e-3)


def test_the_peak_of_an_sir():
    priors = {
        "beta": "uniform(0.3, 0.6)",
        "gamma": "uniform(0.12, 0.18)",
        "first": "uniform(1, 100)",
    }
    config = SIR | {
        "population": 10_000,
        "time": {"end": 150},
        "initial": {"I": "first"},
        "priors": priors,
    }
    run = analysed(config | {"outcomes": {"most": "peak(I)"}}, plots=True)
    table = run.table("sensitivity.csv")
    assert ",".join(table.columns[:6]) == "scenario,outcome,parameter,first_order,total_order,prcc"
    assert_indices(table, [0.744, 0.256, 0], [0.744, 0.256, 0])
    assert table["prcc"][0] > 0.9 > -0.9 > table["prcc"][1]
    assert answer_of(run).findings[0].startswith("beta matters most for most: it explains 7")
    assert run.has("figures/sensitivity.png")


def test_ishigamis_function_and_threads():
    config = DECAY | {"priors": dict.fromkeys("abc", "uniform(-pi, pi)")}
    config |= {"outcomes": {"y": "sin(a) + 7 * sin(b)^2 + 0.1 * c^4 * sin(a)"}}
    one, two = (analysed(config, jobs=jobs).table("sensitivity.csv") for jobs in (1, 2))
    assert_indices(one, [0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437])
    assert one.equals(two)


def test_chance_is_told_apart_from_the_parameters():
    """The number left is binomial(20, p), with p uniform(0.3, 0.7)."""
    config = DECAY | {
        "parameters": {"gamma": "-log(p) + 0 * idle"},
        "solver": {"method": "gillespie"},
    }
    config |= {
        "priors": {"p": "uniform(0.3, 0.7)", "idle": "normal(0, 1)"},
        "outcomes": {"left": "final(I)"},
    }
    run, variance = analysed(config), 0.4**2 / 12
    explained = 400 * variance / (400 * variance + 20 * (0.25 - variance))
    assert_indices(run.table("sensitivity.csv"), [explained, 0], [explained, 0])
    assert run.results["sensitivity"]["base"]["outcomes"]["left"]["chance"] == pytest.approx(
        1 - explained, abs=0.03
    )
    assert "is chance, which no parameter explains" in answer_of(run).findings[0]


def test_strata_and_scenarios_each_have_their_indices():
    config = DECAY | {
        "dimensions": {"age": ["young", "old"]},
        "population": "people",
        "priors": {"gamma": "uniform(0.1, 0.2)"},
    }
    config |= {
        "parameters": {"gamma": {"by": "age"}, "people": {"by": "age", "values": [100, 200]}}
    }
    config |= {
        "outcomes": {"left": "final(I)"},
        "scenarios": {
            "usual": {},
            "even": {"parameters.people": {"by": "age", "values": [100, 100]}},
        },
    }
    table = analysed(config).table("sensitivity.csv")
    expected = [0.2, 0.8, 1, 0, 0, 1, 0.5, 0.5, 1, 0, 0, 1]
    assert list(table["age"][:6:2]) == ["", "young", "old"]
    assert_indices(table, expected, expected)


def test_priors_that_depend_on_each_other_give_only_correlations():
    run = analysed(
        DECAY
        | {
            "priors": {"mu": "normal(-2, 0.3)", "gamma": "lognormal(mu, 0.2)"},
            "outcomes": {"left": "final(I)"},
        }
    )
    table = run.table("sensitivity.csv")
    assert table["total_order"].isna().all()
    np.testing.assert_allclose(table["prcc"], [0, -1], atol=1e-6)
    assert "dependent-priors" in [finding.code for finding in run.findings]


def test_a_fit_gives_correlations_over_its_draws():
    config = SIR | {
        "priors": dict.fromkeys(["beta", "gamma"], "lognormal(-1, 1)"),
        "data": {"simulate": True},
    }
    fit = epi_cli.fit(write(config | {"observe": {"cases": "poisson(infection)"}}), plots=False)
    table = epi_cli.sensitivity(fit.folder, "outcomes.R0_=beta / gamma", plots=False).table(
        "sensitivity.csv"
    )
    draws = np.column_stack([fit.draws[name].ravel() for name in ("beta", "gamma")])
    np.testing.assert_allclose(
        table["prcc"], by_regression(draws, draws[:, 0] / draws[:, 1]), atol=1e-6
    )
    assert table["first_order"].isna().all()


def by_regression(parameters, outcome):
    """The correlation of what is left of both ranks, once the other parameters' are regressed out."""
    ranks, found = stats.rankdata(np.column_stack([parameters, outcome]), axis=0), []
    for index in range(parameters.shape[1]):
        others = np.column_stack([np.ones(len(ranks)), np.delete(ranks[:, :-1], index, axis=1)])
        pair = ranks[:, [index, -1]]
        found.append(np.corrcoef((pair - others @ np.linalg.lstsq(others, pair)[0]).T)[0, 1])
    return found


def test_partial_rank_correlations_are_those_of_residuals():
    rng = np.random.default_rng(1)
    parameters = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 3))
    outcome = np.exp(parameters @ [1, -0.5, 0]) + rng.random(500)
    found = partial_rank_correlations(parameters, outcome[:, None], 500)
    np.testing.assert_allclose(found.values[0], by_regression(parameters, outcome), atol=1e-7)


def test_an_outcome_that_cannot_vary_has_no_indices():
    run = analysed(
        DECAY | {"priors": {"gamma": "uniform(0.1, 0.2)"}, "outcomes": {"all": "final(I + R)"}},
        plots=True,
    )
    assert run.table("sensitivity.csv")[["first_order", "prcc"]].isna().all(axis=None)
    assert answer_of(run).findings == ["No parameter is found to move all."]


def test_a_config_without_priors_is_refused():
    with pytest.raises(epi_cli.InputError, match="no parameter varies"):
        analysed(DECAY)


def test_with_compare_the_differences_are_analysed_too():
    config = DECAY | {
        "parameters": {"gamma": 0.1, "dose": 0},
        "priors": dict.fromkeys("ab", "uniform(0, 1)"),
        "compare": {},
    }
    config |= {
        "outcomes": {"y": "a + dose * b"},
        "scenarios": {"none": {}, "some": {"parameters.dose": 1}},
    }
    table = analysed(config).table("sensitivity.csv")
    assert list(table["scenario"][::2]) == ["some less none", "none", "some"]
    assert_indices(table, [0, 1, 1, 0, 0.5, 0.5], [0, 1, 1, 0, 0.5, 0.5])
