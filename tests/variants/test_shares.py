"""`multinomial` and `dirichlet_multinomial`: their likelihood, their data, and what follows a fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import CONFIGS, assert_mean, dataset, planned, posterior, refusal, write

import epi_cli
from epi_cli.analysis.loo import compare_by_loo

DAYS, PLACES, CLADES = np.arange(1, 13), ["North", "South"], ["a", "b", "c"]
LEVEL, GROWTH = np.array([0, -1.0, -2.0]), np.array([0, 0.1, 0.25])
WEIGHT = 'exp(level + growth * t) * (1 + (place == "North"))'
SHARES = {
    "dimensions": {"clade": CLADES, "place": PLACES},
    "model": "curves",
    "time": {"end": 20},
    "parameters": {"level": {"by": "clade"}, "growth": {"by": "clade"}},
    "priors": {"level": "normal(0, 2)", "growth": "normal(0, 0.3)"},
    "data": {"path": "counts.csv", "by": {"clade": "clade", "place": "place"}},
    "observe": {"sequences": f"multinomial({WEIGHT}, clade)"},
    "seed": 1,
}
OVERDISPERSED = [
    f"observe.sequences=dirichlet_multinomial({WEIGHT}, clade, size)",
    "priors.size=lognormal(3, 1)",
]
SEQUENCES = CONFIGS / "variant_sequences.yaml"


def shares_at(level=LEVEL, growth=GROWTH, days=DAYS):
    return special.softmax(level[..., None, :] + growth[..., None, :] * days[:, None], axis=-1)


def table_of(counts):
    index = pd.MultiIndex.from_product([PLACES, DAYS, CLADES], names=["place", "day", "clade"])
    return pd.DataFrame({"sequences": counts.ravel()}, index).reset_index()


@pytest.fixture
def counts():
    """(places, days, clades), with large and small totals, and some of 0."""
    totals = np.tile([40, 3, 0, 1, 15, 60], 4).reshape(2, 12)
    totals[0, 3] = 0
    drawn = np.random.default_rng(1).multinomial(totals, shares_at())
    table_of(drawn).to_csv("counts.csv", index=False)
    return drawn


def log_likelihood(overrides, values):
    found = posterior(SHARES, *overrides)[1]
    return found.log_likelihood(found.transform.unconstrain(np.array([values]))[0])


def test_the_likelihoods_are_scipys(counts):
    rows = [
        (row, shares)
        for place in counts
        for row, shares in zip(place, shares_at(), strict=True)
        if row.sum()
    ]
    plain = sum(stats.multinomial.logpmf(row, row.sum(), shares) for row, shares in rows)
    wide = sum(
        stats.dirichlet_multinomial.logpmf(row, 7 * shares, row.sum()) for row, shares in rows
    )
    assert log_likelihood([], [*LEVEL, *GROWTH]) == pytest.approx(plain)
    assert log_likelihood(OVERDISPERSED, [*LEVEL, *GROWTH, 7]) == pytest.approx(wide)
    assert log_likelihood(OVERDISPERSED, [*LEVEL, *GROWTH, 1e12]) == pytest.approx(plain)


@pytest.mark.parametrize(
    ("config", "overrides"), [(SHARES, []), (SHARES, OVERDISPERSED), (SEQUENCES, [])]
)
def test_the_gradient_is_that_of_differences(counts, config, overrides):
    found = posterior(config, *overrides)[1]
    position = found.centre + 0.1 * np.random.default_rng(0).normal(size=len(found.centre))
    steps = 1e-6 * np.eye(len(position))
    above, below = (found.density.evaluate(position + sign * steps)[0] for sign in (1, -1))
    assert found.density.evaluate(position)[1][0] == pytest.approx(
        (above - below) / 2e-6, rel=1e-5, abs=1e-4
    )


def test_rows_without_a_sequence_are_not_kept(counts):
    found = planned(SHARES).binding.dataset
    assert found.times.tolist() == DAYS[counts.sum(axis=(0, 2)) > 0].tolist()
    assert (
        found.observations["sequences[b,North]"].values.tolist()
        == counts[0, counts[0].any(axis=1), 1].tolist()
    )


def test_a_label_with_no_row_had_no_sequence_however_abruptly_it_comes(counts):
    counts[:, :5, 2], counts[:, 5:, 2] = 0, 50
    table_of(counts).to_csv("counts.csv", index=False)
    whole = log_likelihood([], [*LEVEL, *GROWTH])
    table_of(counts).query("sequences > 0").sample(frac=1, random_state=0).to_csv(
        "counts.csv", index=False
    )
    assert log_likelihood([], [*LEVEL, *GROWTH]) == pytest.approx(whole)


def test_an_empty_cell_leaves_the_other_labels_among_themselves(counts):
    before, table = (
        log_likelihood([], [*LEVEL, *GROWTH]),
        table_of(counts).astype({"sequences": "Int64"}),
    )
    table.loc[1, "sequences"] = pd.NA
    table.to_csv("counts.csv", index=False)
    row, shares = counts[0, 0], shares_at()[0]
    assert before - log_likelihood([], [*LEVEL, *GROWTH]) == pytest.approx(
        stats.binom.logpmf(row[1], row.sum(), shares[1])
    )


def test_other_labels_are_refused_or_pooled(counts):
    before = dataset(SHARES).series
    table = table_of(counts)
    rare = table.query("clade == 'c'").assign(
        clade="c.1", sequences=lambda rows: rows["sequences"] // 2
    )
    table.loc[rare.index, "sequences"] -= rare["sequences"]
    pd.concat([table, rare.query("sequences > 0")]).to_csv("counts.csv", index=False)
    assert "'c.1' in column 'clade' is not a label" in refusal(SHARES)
    np.testing.assert_equal(dataset(SHARES, "data.others.clade=c").series, before)
    assert "'d' is not a label" in refusal(SHARES, "data.others.clade=d")
    pd.concat([table, rare.assign(clade="Total")]).to_csv("counts.csv", index=False)
    assert "'Total'" in refusal(SHARES, "data.others.clade=c")


def test_a_dimension_takes_its_labels_from_the_data(counts):
    config = SHARES | {"dimensions": {"clade": {"column": "clade"}, "place": PLACES}}
    assert planned(config).model.strata.dimensions[0].labels == tuple(CLADES)
    assert planned(config, "data.except.clade=b").model.strata.dimensions[0].labels == ("a", "c")
    assert "no file there is by this dimension" in refusal(config, "data.by.clade=null")


@pytest.mark.parametrize(
    ("override", "words"),
    [
        (
            "observe.sequences=multinomial(exp(level + growth * t))",
            "Write multinomial(weight, DIMENSION)",
        ),
        (
            "observe.sequences=multinomial(exp(level + growth * t), place)",
            "the same for every place",
        ),
        ("observe.sequences=multinomial(exp(level + growth * t), lineage)", "no dimension lineage"),
        (
            "observe.sequences=dirichlet_multinomial(exp(level), clade, exp(growth))",
            "one size holds",
        ),
        (
            "observe.sequences=truncated(multinomial(level + growth, clade), 0, 9)",
            "nothing around it",
        ),
        ("priors.level=multinomial(1, clade)", "cannot stand here"),
        ("fit.method=least_squares", "no curve to compare"),
        ("data={simulate: true}", "its totals come from the data"),
    ],
)
def test_what_cannot_be_shares_is_refused(counts, override, words):
    assert words in refusal(SHARES, override)


def test_other_likelihoods_and_ranges_are_refused(counts):
    assert "cannot score sequences as shares" in refusal(SEQUENCES, "fit.likelihood=linear_noise")
    table_of(counts).astype(str).replace({"sequences": {"1": "<5"}}).to_csv(
        "counts.csv", index=False
    )
    assert "shares need exact counts" in refusal(SHARES)


@pytest.mark.slow
def test_with_two_variants_the_posterior_is_the_binomials():
    table = pd.read_csv(CONFIGS / "inputs/variant_sequences.csv").pivot(
        index="week ending", columns="lineage", values="sequences"
    )
    pd.DataFrame({"positive": table["new"], "tested": table.sum(axis=1)}).to_csv("wide.csv")
    tables = (
        f"[{{path: {CONFIGS}/inputs/variant_cases.csv, time: week ending}}, "
        f"{{path: wide.csv, time: week ending}}]"
    )
    binomial = [
        f"data={tables}",
        "observe.sequences=null",
        "observe.positive=binomial(tested, infection_new / infection)",
    ]
    ours, theirs = posterior(SEQUENCES)[1], posterior(SEQUENCES, *binomial)[1]
    positions = ours.centre + 0.2 * np.random.default_rng(0).normal(size=(20, 4))
    for found, expected in zip(
        ours.density.evaluate(positions), theirs.density.evaluate(positions), strict=True
    ):
        assert found == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_with_three_the_posterior_is_an_independent_samplers(counts):
    """Importance sampling from a wide t distribution, of the differences from the first clade."""
    run, rng = epi_cli.fit(write(SHARES), plots=False), np.random.default_rng(2)
    ours = np.stack(
        [
            run.draws[f"{name}[{clade}]"] - run.draws[f"{name}[a]"]
            for name in ("level", "growth")
            for clade in "bc"
        ],
        -1,
    )
    proposal = stats.multivariate_t(
        ours.mean(axis=(0, 1)), 1.5 * np.cov(ours.reshape(-1, 4).T), df=6
    )
    points = proposal.rvs(200_000, random_state=rng)
    prior = stats.multivariate_normal(cov=np.kron(np.diag([4, 0.09]), [[2, 1], [1, 2]]))
    shares = shares_at(
        *(np.pad(points[:, part], [(0, 0), (1, 0)]) for part in (slice(2), slice(2, 4)))
    )
    log_likelihoods = (counts.sum(axis=0) * np.log(shares)).sum(axis=(1, 2))
    weights = special.softmax(log_likelihoods + prior.logpdf(points) - proposal.logpdf(points))
    assert 1 / np.sum(weights**2) > 50_000
    for column, mean in enumerate(weights @ points):
        assert_mean(ours[..., column], mean, least=1000)
        assert_mean(
            (ours[..., column] - mean) ** 2, weights @ (points[:, column] - mean) ** 2, least=1000
        )


@pytest.mark.slow
def test_replicates_have_the_datas_totals_and_loo_leaves_out_whole_rows(counts):
    plain = epi_cli.fit(write(SHARES), out="plain", plots=False)
    wide = epi_cli.fit(write(SHARES), OVERDISPERSED, out="wide", plots=False)
    totals = counts.sum(axis=2)[:, counts.any(axis=(0, 2))]
    replicated = wide.chains["posterior_predictive"]["sequences"]
    assert (replicated.sum("clade").values == totals).all()
    assert plain.chains["log_likelihood"]["sequences"].shape == (4, 1000, np.count_nonzero(totals))

    # Given a draw, a replicate is beta-binomial.
    draws = {
        name: np.stack([wide.draws[f"{name}[{clade}]"] for clade in CLADES], -1)
        for name in ("level", "growth")
    }
    share, size = shares_at(draws["level"], draws["growth"])[..., -1, 2], wide.draws["size"]
    law = stats.betabinom(60, size * share, size * (1 - share))
    scores = (replicated.values[:, :, 2, 0, -1] - law.mean()) / law.std()
    assert_mean(scores, 0)
    assert_mean(scores**2, 1)

    comparison = epi_cli.diagnose(["plain", "wide"], plots=False).results["tables"]["PSIS-LOO"]
    terms = plain.chains["log_likelihood"]["sequences"].values.reshape(4000, -1)
    by_importance = np.sum(np.log(4000) - special.logsumexp(-terms, axis=0))
    assert max(row["elpd"] for row in comparison) == pytest.approx(by_importance, abs=0.3)
    assert not epi_cli.diagnose("plain", plots=False).results["problems"]


@pytest.mark.slow
def test_a_forecast_is_of_shares_and_is_scored_against_those_found(counts):
    run = epi_cli.predict(write(SHARES), ["fit.until=10"], plots=False)
    fit = epi_cli.open_run(run.folder / "fit")
    draws = [
        np.stack([fit.draws[f"{name}[{clade}]"] for clade in CLADES], -1)
        for name in ("level", "growth")
    ]
    rows = run.forecast.query("variable == 'sequences' and place == 'South'")
    expected = shares_at(*draws, np.arange(11, 21)).mean(axis=(0, 1))
    assert rows.pivot(index="time", columns="clade", values="mean").to_numpy() == pytest.approx(
        expected
    )
    scored = run.table("scored.csv").query("place == 'South' and clade == 'c'")
    assert scored["observed"].to_numpy() == pytest.approx(
        counts[1, 10:, 2] / counts[1, 10:].sum(axis=1)
    )
    assert scored["q05"].iloc[0] * 15 == pytest.approx(round(scored["q05"].iloc[0] * 15))


@pytest.mark.slow
@pytest.mark.parametrize(
    "distribution",
    ["multinomial(infection, variant)", "dirichlet_multinomial(infection, variant, 30)"],
)
def test_among_very_many_people_a_filter_gives_the_odes_likelihood(distribution):
    values = "parameters={gamma: 0.2, transmission: 0.24, advantage: 1.4, first_new: 1e6, "
    values += "first_resident: 4e8}"
    settings = [
        values,
        "population=5e11",
        "fit.method=evaluate",
        f"observe.sequences={distribution}",
        "observe.cases=negbin(2.5e-6 * infection, 50)",
        "solver.dt=0.25",
    ]
    ode = epi_cli.fit(SEQUENCES, [*settings, "solver.method=euler"], plots=False)
    particle = epi_cli.fit(
        SEQUENCES,
        [*settings, "fit.likelihood=particle", "solver.method=poisson", "fit.particles=200"],
        plots=False,
    )
    assert particle.results["log_likelihood"] == pytest.approx(
        ode.results["log_likelihood"], abs=0.05
    )


def test_running_totals_are_refused_until_a_key_says_what_they_are(counts):
    table_of(counts.cumsum(axis=1)).to_csv("counts.csv", index=False)
    assert "may hold running totals" in refusal(SHARES)
    assert (
        dataset(SHARES, "data.interval.sequences=1").series["sequences[a,North]"][-1]
        == counts[0, :, 0].sum()
    )
    found = dataset(SHARES, "data.series.sequences=diff(sequences)").series["sequences[a,North]"]
    assert np.nansum(found) == counts[0, 1:, 0].sum()


def test_loo_takes_a_term_that_no_draw_changes_as_it_is():
    terms = np.random.default_rng(0).normal(-2, 0.1, (2, 500, 5))
    with_constant = np.concatenate([terms, np.full((2, 500, 1), -3.0)], axis=2)
    plain, longer = (
        compare_by_loo({"a": each, "b": each - 1})[0][0] for each in (terms, with_constant)
    )
    assert longer["elpd"] == pytest.approx(plain["elpd"] - 3)
