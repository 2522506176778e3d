"""Shares of variants: the US variant nowcast hub's rounds, and intervals on simulated sequences."""

import json
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import epi_cli
from benchmarks.timing import CONFIGS, warm_command

DATA = Path(os.environ.get("EPI_DATA_DIR", ""))
KNOWN, LATER, TASKS = (
    DATA / f"clades-{name}" for name in ("known.parquet", "later.parquet", "tasks.json")
)
CLADES, LEAST_SHARE = CONFIGS / "clades.yaml", 1e-4
PEOPLE, WEEKS, DAYS, SETS = 5e6, 9, 175, 100


def _settings(counts, day, folder, tasks=TASKS):
    counts.drop(columns="nowcast_date").to_parquet(path := Path(folder, "counts.parquet"))
    return [
        f"data.path={path}",
        f"predict.hub.tasks={tasks.absolute()}",
        f"predict.hub.reference_date={day}",
    ]


def _log_loss(counts, shares):
    return -np.average(np.log(np.maximum(shares, LEAST_SHARE)), weights=counts)


def one_round(day):
    """The log loss of the submitted means and of the hub's baseline, and whether the fit converged."""
    counts, later = (
        pd.read_parquet(file, filters=[("nowcast_date", "==", day)]) for file in (KNOWN, LATER)
    )
    with tempfile.TemporaryDirectory() as folder:
        run = epi_cli.predict(
            CLADES, _settings(counts, day, folder), out=Path(folder, "run"), plots=False, jobs=1
        )
        means = pd.read_parquet(
            run.folder / run.results["hub_files"][0], filters=[("output_type", "==", "mean")]
        )
        keys = ["location", "target_date", "clade"]
        both = later.merge(means.astype({"target_date": str}), "left", keys, validate="1:1")
        return *(
            _log_loss(both["later"], both[name]) for name in ("value", "baseline")
        ), run.results["converged"]


def rounds():
    days = sorted(pd.read_parquet(KNOWN)["nowcast_date"].unique())
    with ProcessPoolExecutor(2) as pool:
        found = np.array(list(pool.map(one_round, days)))
    for day, (ours, baseline, _) in zip(days, found, strict=True):
        yield f"Log loss, {day}", f"{ours:.3f}; the baseline {baseline:.3f}"
    ours, baseline, converged = found.mean(axis=0)
    yield (
        f"Log loss, {len(days)} rounds",
        f"{ours:.3f}; the baseline {baseline:.3f}; {converged:.0%} converged",
    )


def speed(day="2024-10-23"):
    """The round with most sequences in eight clades, two of which are split at random to make ten."""
    counts, rng = (
        pd.read_parquet(KNOWN, filters=[("nowcast_date", "==", day)]),
        np.random.default_rng(1),
    )
    split = counts[counts["clade"].isin(["24A", "24E"])].copy()
    split["observation"] = rng.binomial(split["observation"], 0.5)
    counts.loc[split.index, "observation"] -= split["observation"]
    counts, tasks = (
        pd.concat([counts, split.assign(clade=split["clade"] + ".1")]),
        json.loads(TASKS.read_text()),
    )
    for rules in tasks["rounds"]:
        rules["model_tasks"][0]["task_ids"]["clade"]["required"] = sorted(counts["clade"].unique())
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "tasks.json")).write_text(json.dumps(tasks))
        settings = [
            word for text in _settings(counts, day, folder, path) for word in ("--set", text)
        ]
        yield (
            "A round of 52 places and 10 clades, warm",
            warm_command("predict", CLADES, *settings, "--strict", repeats=1),
        )


def two_variants(betas, seeds):
    """An SIR epidemic of two variants, by day: the susceptible, each one's infected, and its total."""

    def change(_, state):
        infections = betas * state[0] * state[1:3] / PEOPLE
        return [-infections.sum(), *(infections - state[1:3] / 5), *infections]

    start = [PEOPLE - seeds.sum(), *seeds, 0, 0]
    return solve_ivp(change, (0, DAYS), start, t_eval=np.arange(DAYS + 1), rtol=1e-9, atol=1e-9).y


def is_covered(seed):
    """Whether the intervals of the advantage, the ratio of R and the takeover day hold the truth."""
    rng = np.random.default_rng(seed)
    betas = rng.uniform(0.23, 0.26) * np.array([1, rng.uniform(1.25, 1.5)])
    path = two_variants(betas, np.array([rng.uniform(2000, 6000), rng.uniform(5, 40)]))
    weekly = np.diff(path[3:, : 7 * WEEKS + 1 : 7]).T
    dates = pd.date_range("2025-01-11", periods=WEEKS, freq="7D")
    cases = rng.negative_binomial(50, 50 / (50 + 0.25 * weekly.sum(axis=1)))
    sequences = rng.multinomial(rng.poisson(100, WEEKS), weekly / weekly.sum(axis=1, keepdims=True))
    truths = {
        "growth_advantage": np.diff(betas)[0] * path[0, 7 * WEEKS] / PEOPLE,
        "R_ratio": betas[1] / betas[0],
        "takeover_day": np.interp(0, np.log(path[2] / path[1]), np.arange(DAYS + 1)),
    }
    with tempfile.TemporaryDirectory() as name:
        (inputs := Path(name, "inputs")).mkdir()
        pd.DataFrame({"week ending": dates, "cases": cases}).to_csv(
            inputs / "variant_cases.csv", index=False
        )
        columns = {
            "week ending": dates.repeat(2),
            "lineage": ["resident", "new"] * WEEKS,
            "sequences": sequences.ravel(),
        }
        pd.DataFrame(columns).to_csv(inputs / "variant_sequences.csv", index=False)
        (config := Path(name, "epi.yaml")).write_text(
            (CONFIGS / "variant_sequences.yaml").read_text()
        )
        run = epi_cli.compare_variants(
            config, seed=seed, out=Path(name, "run"), plots=False, jobs=1
        )
        new = run.table("variants.csv").iloc[1]
    return [
        new[f"{name}_q05"] <= truth <= np.nan_to_num(new[f"{name}_q95"], nan=np.inf)
        for name, truth in truths.items()
    ]


def coverage():
    with ProcessPoolExecutor(2) as pool:
        advantage, ratio, takeover = np.sum(list(pool.map(is_covered, range(SETS))), axis=0)
    yield (
        f"90% intervals that hold the truth, of {SETS}",
        f"{advantage} for the advantage, {ratio} for the ratio of R, {takeover} for the takeover",
    )


def measure():
    if all(file.is_file() for file in (KNOWN, LATER, TASKS)):
        yield from speed()
        yield from rounds()
    else:
        yield "The hub's rounds", f"Left out: {KNOWN} or a file beside it is not there"
    yield from coverage()
