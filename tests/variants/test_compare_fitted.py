"""`compare-variants` from a fit, and the config that `epi init --variants` writes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import CONFIGS, inline, planned, theory, write

import epi_cli
from benchmarks.clades import PEOPLE, two_variants
from epi_cli.errors import InputError

pytestmark = pytest.mark.slow
SEQUENCES = CONFIGS / "variant_sequences.yaml"
LINEAGES = ["JN.1", "KP.2", "XEC", *(f"R.{number}" for number in range(12)), "Unassigned"]
LEVELS, GROWTHS = np.array([0, -1, -7, *[-5.5] * 12, -4]), np.array([0, 0.01, 0.07, *[0] * 13])


def assert_interval(row, name, values, **tolerance):
    found = [row[name + suffix] for suffix in ("_q05", "", "_q95")]
    assert found == pytest.approx(np.quantile(values, [0.05, 0.5, 0.95]), **tolerance), name


def test_each_estimate_is_that_of_an_independent_solver_over_the_draws():
    run = epi_cli.compare_variants(SEQUENCES, ["fit.draws=150"])
    draws = {
        name: values.ravel() for name, values in epi_cli.open_run(run.folder / "fit").draws.items()
    }
    betas = draws["transmission"][:, None] * np.column_stack([np.ones(600), draws["advantage"]])
    seeds = np.column_stack([draws["first_resident"], draws["first_new"]])
    paths = np.array(list(map(two_variants, betas, seeds)))
    resident, new = run.table("variants.csv").to_dict("records")
    assert_interval(
        new, "growth_advantage", np.diff(betas)[:, 0] * paths[:, 0, 63] / PEOPLE, rel=3e-3
    )
    assert_interval(new, "R_ratio", draws["advantage"], rel=2e-3)
    assert_interval(new, "R0", 5 * betas[:, 1], rel=2e-3)
    days = [np.interp(0, np.log(path[2] / path[1]), np.arange(176)) for path in paths]
    assert_interval(new, "takeover_day", days, abs=0.1)
    assert new["takeover_date"] == (np.datetime64("2025-01-04") + int(np.ceil(new["takeover_day"])))
    assert (resident["growth_advantage"], resident["leads_at_start"]) == (0, True)
    assert "no immune escape" in run.results["remarks"][0]
    assert {"shares.png", "advantages.png"} <= {
        file.name for file in (run.folder / "figures").iterdir()
    }

    # A span that ends among the takeovers leaves the later ones open, and the median where it was.
    end = np.datetime64("2025-01-04") + int(np.quantile(days, 0.8))
    again = (
        epi_cli.compare_variants(run.folder / "fit", [f"time.end={end}"], plots=False)
        .table("variants.csv")
        .iloc[1]
    )
    assert again["takeover_day"] == pytest.approx(new["takeover_day"])
    assert np.isnan(again["takeover_day_q95"])
    assert again["chance_of_takeover"] == pytest.approx(
        np.mean(np.array(days) < int(np.quantile(days, 0.8))), abs=0.01
    )


def test_it_says_when_transmissibility_and_escape_cannot_be_told_apart():
    model = inline(
        "S I R",
        infection=("S", "I", "beta * S * I / N"),
        reinfection=("R", "I", "escape * beta * R * I / N"),
        recovery=("I", "R", "gamma * I"),
    )
    config = {
        "extends": str(SEQUENCES),
        "model": model | {"by_variant": ["I"]},
        "initial": {"R": 2_500_000},
        "variants": {"resident": {"escape": 0}, "new": {"escape": "escaping"}},
        "priors": {"transmission": "lognormal(log(0.5), 0.3)", "escaping": "beta(2, 4)"},
        "observe": {
            "cases": "negbin(0.25 * (infection + reinfection), 50)",
            "sequences": "multinomial(infection + reinfection, variant)",
        },
    }
    run = epi_cli.compare_variants(write(config), ["fit.draws=300"], plots=False)
    (remark,), new = run.results["remarks"], run.table("variants.csv").iloc[1]
    assert "cannot tell whether new is more transmissible or escapes immunity" in remark
    assert new["R_ratio_q05"] < 1.4 < new["R_ratio_q95"] < new["R_ratio_q05"] + 0.2


def test_under_a_filter_the_paths_go_through_the_data():
    """Three first cases often die out, but the data show that these did not."""
    values = "parameters={gamma: 0.2, transmission: 0.24, advantage: 1.4, first_new: 3, "
    values += "first_resident: 4000}"
    settings = [
        values,
        "fit={method: evaluate, likelihood: particle, particles: 300}",
        "solver={method: binomial, dt: 0.25}",
    ]
    new = epi_cli.compare_variants(SEQUENCES, settings, plots=False).table("variants.csv").iloc[1]
    assert (new["chance_of_dying_out"], new["chance_of_takeover"]) == (0, 1)
    assert 60 < new["takeover_day_q05"] < new["takeover_day_q95"] < 75
    with pytest.raises(InputError, match="along the paths that the data give"):
        epi_cli.compare_variants(
            SEQUENCES, [*settings, "scenarios.slow={parameters.gamma: 0.3}"], plots=False
        )


@pytest.fixture
def line_list():
    rng, rows = np.random.default_rng(1), []
    for day, date in enumerate(pd.date_range("2024-04-01", periods=98)):
        for lineage in rng.choice(LINEAGES, 60, p=special.softmax(LEVELS + GROWTHS * (day + 0.5))):
            rows.append(
                (f"id{len(rows)}", date, rng.choice(["North", "South"], p=[0.7, 0.3]), lineage)
            )
    return pd.DataFrame(rows, columns=["accession", "collected", "area", "Pango lineage"])


def by_week(line_list):
    weeks = line_list.assign(collected=line_list["collected"].dt.to_period("W").dt.start_time)
    counts = weeks.groupby(["collected", "area", "Pango lineage"]).size().reset_index(name="n")
    totals = (
        counts.groupby(["collected", "area"], as_index=False)["n"]
        .sum()
        .assign(**{"Pango lineage": "Total"})
    )
    return pd.concat([counts, totals]).rename(columns={"collected": "week starting"})


@pytest.mark.parametrize(
    ("layout", "flags"), [(pd.DataFrame, []), (by_week, []), (by_week, ["--by=area"])]
)
def test_init_writes_a_config_that_finds_the_advantage_and_the_takeover(
    epi, line_list, layout, flags
):
    layout(line_list).to_csv("sequences.csv", index=False, sep=";")
    result = epi(
        "init", "--data=sequences.csv", "--variants=pango lineage", "--generation-time=4", *flags
    )
    assert result.exit_code == 0, result.stderr
    plan = planned(Path("epi.yaml"))
    assert plan.model.strata.dimensions[0].labels == ("JN.1", "KP.2", "XEC", "other")
    assert (
        np.nansum(list(plan.binding.dataset.series.values()))
        == (line_list["Pango lineage"] != "Unassigned").sum()
    )

    table = epi_cli.compare_variants("epi.yaml", plots=False).table("variants.csv")
    assert len(table) == 4 * (3 if flags else 1)
    xec, days = table.iloc[2], np.arange(200)
    takeover = np.interp(
        0.5, special.softmax(LEVELS[:-1] + GROWTHS[:-1] * days[:, None], axis=1)[:, 2], days
    )
    takeover += plan.model.timeline.day(pd.Timestamp("2024-03-31").date())
    for name, truth in {
        "growth_advantage": 0.07,
        "R_ratio": np.exp(0.28),
        "takeover_day": takeover,
    }.items():
        sd = (xec[f"{name}_q95"] - xec[f"{name}_q05"]) / 3.3
        assert abs(xec[name] - truth) < 3.5 * sd < 0.25 * truth, name


def test_init_refuses_percentages_and_a_single_lineage(epi, line_list):
    table = by_week(line_list)
    table.assign(n=table["n"] / 4.21).to_csv("sequences.csv", index=False)
    assert (
        "does not hold counts"
        in epi("init", "--data=sequences.csv", "--variants=Pango lineage").stderr
    )
    line_list.assign(**{"Pango lineage": "JN.1"}).to_csv("sequences.csv", index=False)
    assert (
        "no two lineages" in epi("init", "--data=sequences.csv", "--variants=Pango lineage").stderr
    )


def sequences_read(epi, *flags):
    Path("epi.yaml").unlink(missing_ok=True)
    result = epi("init", "--data=sequences.csv", "--variants=Pango lineage", *flags)
    if result.exit_code:
        return result.stderr
    return np.nansum(list(planned(Path("epi.yaml")).binding.dataset.series.values()))


def test_init_takes_no_age_for_a_count(epi, line_list):
    assigned, rng = (line_list["Pango lineage"] != "Unassigned").sum(), np.random.default_rng(0)
    cases = line_list.assign(
        age=rng.integers(90, size=len(line_list)), ct=rng.normal(20, 3, len(line_list))
    )
    for left_out in ["ct"], ["accession", "age"]:
        cases.drop(columns=left_out).to_csv("sequences.csv", index=False)
        assert sequences_read(epi) == assigned
    cases.drop(columns="accession").to_csv("sequences.csv", index=False)
    assert "--set data.line_list=sequences" in sequences_read(epi)
    assert sequences_read(epi, "--set=data.line_list=sequences") == assigned


def test_init_asks_about_running_totals_and_a_total_with_other_lineages(epi, line_list):
    table = by_week(line_list.query("`Pango lineage` != 'Unassigned'"))
    listed = table.query("`Pango lineage` != 'Total'")
    wide = listed.pivot(
        index="week starting", columns=["area", "Pango lineage"], values="n"
    ).fillna(0)
    running = (
        wide.cumsum().astype(int).stack([0, 1]).dropna().rename("n").loc[lambda totals: totals > 0]
    )
    running.to_csv("sequences.csv")
    assert "--kind running-total" in sequences_read(epi)
    later = listed["week starting"] > listed["week starting"].min()
    assert sequences_read(epi, "--kind=running-total") == listed["n"][later].sum()
    assert sequences_read(epi, "--kind=counts") == running.sum()

    table.query("`Pango lineage` != 'KP.2'").to_csv("sequences.csv", index=False)
    assert f"but 'Total' to {listed['n'].sum():,}" in sequences_read(epi)


def test_the_recovered_are_not_infected_because_one_variant_cannot_reinfect_them():
    model = inline(
        "S I R",
        infection=("S", "I", "0.5 * S * I / N"),
        reinfection=("R", "I", "escape * 0.5 * R * I / N"),
        recovery=("I", "R", "0.2 * I"),
    )
    config = {
        "model": model | {"by_variant": ["I"]},
        "population": 1000,
        "time": {"end": 10},
        "variants": {"old": {"escape": 0, "initial": 1}, "new": {"escape": 0.5, "initial": 1}},
    }
    assert theory(config)["infected"] == ["I_old", "I_new"]
