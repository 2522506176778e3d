"""Rt on simulated epidemics, beside EpiEstim; and how long a fit takes."""

import io
import itertools
import os
import shutil
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import epi_cli
from benchmarks.timing import CONFIGS, command, warm_command

DAYS, LEAD_IN, PER_DAY = 120, 40, 4
FIRST_DAY = pd.Timestamp("2025-01-06")
WEEKDAYS = np.array([1.2, 1.1, 1.05, 1.0, 1.0, 0.85, 0.8])
DELAY = 7, 3.5
GENERATIONS = {"narrow": (6, 1.2), "wide": (5, 4)}
COMPARED = slice(14, DAYS - 10)
"""The days of infection for which EpiEstim has an estimate, however it is moved."""

EPIESTIM = """
files <- commandArgs(trailingOnly = TRUE)
counts <- read.csv(files[1])
incidence <- data.frame(local = counts$cases, imported = counts$imported_cases)
incidence$imported[1] <- sum(incidence[1, ]); incidence$local[1] <- 0
config <- EpiEstim::make_config(si_distr = scan(files[2], quiet = TRUE))
found <- suppressMessages(EpiEstim::estimate_R(incidence, "non_parametric_si", config = config))$R
write.csv(found[c("t_end", "Median(R)", "Quantile.0.05(R)", "Quantile.0.95(R)")], row.names = FALSE)
"""


class Epidemic(NamedTuple):
    shape: str
    level: int
    """The median of the daily cases."""
    generation: str
    has_imports: bool
    seed: int


def gamma_of(mean, sd):
    return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)


def true_rt(shape, times, rng):
    """Rt that is above and below 1 by turns. Times are days from the beginning of the file."""
    if shape == "waves":
        period, height = rng.uniform(45, 90), rng.uniform(0.15, 0.35)
        return np.exp(height * np.sin(2 * np.pi * (times / period + rng.random())))
    turns = np.cumsum(rng.uniform(20, 40, 9)) - LEAD_IN - 20
    values = np.exp(rng.choice([-1, 1]) * (-1.0) ** np.arange(9) * rng.uniform(0.1, 0.35, 9))
    if shape == "steps":
        return values[np.searchsorted(turns, times)]
    return np.interp(times, turns, values)


def _infections(rt, weights, imports, start, draw):
    """Local infections by step, from `start` in each step before the first."""
    cases = np.append(np.full(len(weights), float(start)), imports)
    local = np.zeros(len(rt))
    for step in range(len(rt)):
        local[step] = draw(rt[step] * (cases[step : step + len(weights)][::-1] @ weights))
        cases[step + len(weights)] += local[step]
    return local


def _reports(infections, rng, weekdays):
    """Each infection's own delay, and then a chance of being counted that depends on the weekday."""
    times = (np.repeat(np.arange(len(infections)), infections.astype(int)) + 0.5) / PER_DAY
    days = np.floor(times + gamma_of(*DELAY).rvs(len(times), random_state=rng)).astype(int)
    counts = np.bincount(days, minlength=LEAD_IN + DAYS)[LEAD_IN : LEAD_IN + DAYS]
    return rng.binomial(counts, weekdays[np.arange(DAYS) % 7] / 1.2)


def simulate(epidemic):
    """The daily counts of a branching process, and Rt at the end of each of those days."""
    rng = np.random.default_rng(epidemic.seed)
    times = (np.arange((LEAD_IN + DAYS) * PER_DAY) + 0.5) / PER_DAY - LEAD_IN
    edges = np.append(0, (np.arange(1, 50 * PER_DAY) + 0.5) / PER_DAY)
    weights = np.diff(gamma_of(*GENERATIONS[epidemic.generation]).cdf(edges))
    rt = true_rt(epidemic.shape, times, rng)
    imports = epidemic.has_imports * 0.5 * np.exp(-(((times - rng.uniform(20, 90)) / 12) ** 2))
    scale = epidemic.level / PER_DAY * 1.2
    scale /= np.median(_infections(rt, weights, imports, 1, float)[LEAD_IN * PER_DAY :])
    imported = rng.poisson(scale * imports)
    local = _infections(rt, weights, imported, scale, rng.poisson)
    weekdays = WEEKDAYS if epidemic.seed % 3 else np.ones(7)
    table = pd.DataFrame(
        {
            "date": pd.date_range(FIRST_DAY, periods=DAYS),
            "cases": _reports(local, rng, weekdays),
            "imported_cases": _reports(imported, rng, weekdays),
        }
    )
    return table, np.interp(np.arange(1, DAYS + 1), times, rt)


def epidemics():
    kinds = itertools.product(
        ("steps", "ramps", "waves"), (10, 100, 1000, 10_000), GENERATIONS, (False, True)
    )
    return [Epidemic(*kind, seed) for seed, kind in enumerate(kinds)]


def by_epi(epidemic, path, *overrides):
    """The median and the 90% interval (3, days) from the shipped config, and whether it converged."""
    mean, sd = GENERATIONS[epidemic.generation]
    settings = [
        f"data.path={path}",
        f"parameters.generation_time={mean}",
        f"parameters.generation_sd={sd}",
    ]
    config = CONFIGS / ("rt_imports.yaml" if epidemic.has_imports else "rt.yaml")
    settings += ["population=1e10", *overrides]
    run = epi_cli.fit(config, settings, out=path.with_suffix(""), plots=False, jobs=1)
    return run.table("rt.csv")[["median", "q05", "q95"]].to_numpy()[-DAYS:].T, run.results[
        "converged"
    ]


def by_epiestim(epidemic, path):
    """The same for its weekly windows, by the day on which each ends."""
    generation = gamma_of(*GENERATIONS[epidemic.generation])
    shares = np.append(0, np.diff(generation.cdf(np.append(0, np.arange(1.5, 50)))))
    np.savetxt(serial := path.with_name("serial.txt"), shares / shares.sum())
    (script := path.with_name("estimate.R")).write_text(EPIESTIM)
    arguments, environment = ["Rscript", script, path, serial], os.environ | {"TZ": "UTC"}
    output = subprocess.run(arguments, stdout=subprocess.PIPE, env=environment, check=True).stdout
    found = pd.read_csv(io.BytesIO(output), index_col=0)
    return found.reindex(np.arange(1, DAYS + 1)).to_numpy().T


def _covers(estimate, truth):
    return (estimate[1] <= truth) & (truth <= estimate[2])


def scores(epidemic, overrides=(), with_epiestim=True):
    table, truth = simulate(epidemic)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "cases.csv"), index=False)
        ours, has_converged = by_epi(epidemic, path, *overrides)
        theirs = by_epiestim(epidemic, path) if with_epiestim else np.full_like(ours, np.nan)
    estimates = {
        "epi": ours,
        "delay": np.roll(theirs, -DELAY[0], axis=1),
        "middle": np.roll(theirs, -DELAY[0] - 3, axis=1),
    }
    row = epidemic._asdict() | {
        "converged": has_converged,
        "last_week": _covers(ours, truth)[-7:].mean(),
    }
    for name, estimate in estimates.items():
        row[f"{name}_error"] = np.abs(estimate[0] - truth)[COMPARED].mean()
        row[f"{name}_coverage"] = _covers(estimate, truth)[COMPARED].mean()
    return row


def accuracy():
    has_r = shutil.which("Rscript") is not None
    with ProcessPoolExecutor(2) as pool:
        table = pd.DataFrame(pool.map(partial(scores, with_epiestim=has_r), epidemics()))
    if not has_r:
        yield "EpiEstim", "Left out: it needs Rscript and r-cran-epiestim"
    groups = [("All", table)] + [
        (f"{column} {value}", rows)
        for column in ("shape", "level", "generation", "has_imports")
        for value, rows in table.groupby(column)
    ]
    for name, rows in groups:
        mean = rows.mean(numeric_only=True)
        yield (
            f"Rt, {name}",
            f"error {mean.epi_error:.3f}, covers {mean.epi_coverage:.0%}, and {mean.last_week:.0%} in "
            f"the last week; EpiEstim {mean.delay_error:.3f}, covers {mean.delay_coverage:.0%}; moved "
            f"by half its window too, {mean.middle_error:.3f}",
        )
    yield "Fits that converged", f"{table['converged'].sum()} of {len(table)}"


def _smooth_counts(days, rng, level=200, lead=0):
    """Overdispersed counts in waves of ten weeks, with a slower one of their own."""
    times = np.arange(days)
    waves = np.sin(2 * np.pi * (times + lead) / 70) + 0.5 * np.sin(
        2 * np.pi * (times / 150 + rng.random())
    )
    means = level * np.exp(waves) * WEEKDAYS[times % 7]
    counts = rng.negative_binomial(50, 50 / (50 + means))
    return pd.DataFrame({"date": pd.date_range(FIRST_DAY, periods=days), "cases": counts})


def _converges(seed):
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        _smooth_counts(DAYS, rng, 10 ** rng.uniform(1, 4)).to_csv(
            path := Path(folder, "c.csv"), index=False
        )
        settings = [f"data.path={path}", "population=1e10", f"seed={seed}"]
        run = epi_cli.fit(
            CONFIGS / "rt.yaml", settings, out=Path(folder, "run"), plots=False, jobs=1
        )
        return run.results["converged"]


def convergence():
    with ProcessPoolExecutor(2) as pool:
        yield "Fits to 120 days that converged", f"{sum(pool.map(_converges, range(100)))} of 100"


def speed():
    rng = np.random.default_rng(1)
    yield "rt.yaml, warm", warm_command("fit", CONFIGS / "rt.yaml")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cases.csv")
        for days in DAYS, 2 * DAYS, 4 * DAYS:
            _smooth_counts(days, rng).to_csv(path, index=False)
            yield (
                f"{days} days, warm",
                command("fit", CONFIGS / "rt.yaml", "--set", f"data.path={path}"),
            )
        regions = [
            _smooth_counts(DAYS, rng, rng.lognormal(4, 1), rng.normal(0, 4)).assign(
                region=f"r{number}"
            )
            for number in range(20)
        ]
        pd.concat(regions).to_csv(path, index=False)
        settings = "--set", f"data.path={path}", "--set", f"dimensions.region.path={path}"
        yield (
            "20 regions, warm",
            warm_command("fit", CONFIGS / "rt_regions.yaml", *settings, repeats=1),
        )


def measure():
    yield from speed()
    yield from convergence()
    yield from accuracy()
