"""Six posteriors in epi, Stan, nutpie and NumPyro: the time to a tail ESS of 2,000 in every parameter.

Each posterior is given to its `rivals`. With `EPI_ALL_PEERS=1` every peer has it, which takes hours.
"""

import os
import statistics
import sys
import tempfile
from collections.abc import Callable
from datetime import date
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

import epi_cli
from benchmarks.timing import CONFIGS, Peer, three_digits
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.workflows.shared.job import Job

HEADER = "Posterior", "Sampler", "Seconds", "Over epi's", "Divergences", "R-hat", "Gap from epi"
TARGETS = Path(__file__).with_name("targets")
WANTED_ESS, SEEDS = 2000, (1, 2, 3)
WARMUP = 1000
"""The peers', which is Stan's default. epi has its own default."""
FEW_DRAWS, DRAWS = 100, 2000
PEERS = ("Stan, diagonal", "Stan, dense", "nutpie, diagonal", "nutpie, low rank", "NumPyro, dense")


class Sample(NamedTuple):
    seconds: float
    logs: np.ndarray
    """(parameters, chains, draws). All the parameters are positive, and the peers sample their logs."""
    divergences: int


def seconds_to_enough(short, long):
    """The time to `WANTED_ESS`, on the line through two runs that differ only in their draws."""
    needed = DRAWS * WANTED_ESS / array_stats.ess(long.logs, method="tail", prob=(0.05, 0.95)).min()
    return short.seconds + (long.seconds - short.seconds) * (needed - FEW_DRAWS) / (
        DRAWS - FEW_DRAWS
    )


def _between_knots(run, name, times):
    knots = [run.timeline.day(date.fromisoformat(day)) for day in run.results["knots"][name]]
    place = np.interp(times, knots, range(len(knots)))
    return {"K": len(knots), "left": place.astype(int) + 1, "share": place % 1}


def _piemonte_ode(run, _config):
    seen = {
        f"log_{name}": np.log(run.data[name] / run.spec.population)
        for name in ("infected", "removed")
    }
    rows = len(run.data)
    return {"T": rows, **seen, **_between_knots(run, "beta", np.arange(4 * rows - 3) / 4)}


def _one_place(run, _config):
    series = run.data.drop(columns=["time", "date"]).astype(int)
    return {"T": len(series), "N": run.spec.population, **series}


def _piemonte_diffusion(run, config):
    return _one_place(run, config) | _between_knots(run, "beta", np.arange(len(run.data)))


def _strata(run, config):
    inputs = read_inputs(Job.load(config, []).config).by_name
    [dimension] = run.dimensions
    cases = [rows.astype(int) for _, rows in run.data.groupby(dimension, sort=False)["cases"]]
    data = {
        "G": len(cases),
        "T": len(cases[0]),
        "cases": cases,
        "people": inputs["people"].values[0],
    }
    if "contacts" in inputs:
        return data | {"contacts": inputs["contacts"].values.reshape(len(cases), -1)}
    return data | _between_knots(run, "contact", np.arange(2 * data["T"] + 1) / 2)


class Target(NamedTuple):
    config: Path
    data: Callable
    """The peers' data, from a run of the config."""
    rivals: tuple[str, ...]
    """The peers that come within about a fifth of the fastest, when all are run."""


_, _, DIAGONAL, LOW_RANK, NUMPYRO = PEERS
POSTERIORS = {
    "piemonte_ode": Target(
        CONFIGS / "piemonte_deterministic.yaml", _piemonte_ode, (DIAGONAL, LOW_RANK)
    ),
    "piemonte_diffusion": Target(
        CONFIGS / "piemonte_stochastic.yaml", _piemonte_diffusion, (DIAGONAL, NUMPYRO)
    ),
    "school": Target(TARGETS / "school.yaml", _one_place, (DIAGONAL, LOW_RANK)),
    "smooth_fall": Target(TARGETS / "smooth_fall.yaml", _one_place, (LOW_RANK,)),
    "ages": Target(TARGETS / "ages.yaml", _strata, (LOW_RANK, NUMPYRO)),
    "pooled_walk": Target(TARGETS / "pooled_walk.yaml", _strata, (NUMPYRO,)),
}


def by_epi(name, seed, draws):
    """A sample, and the data for the peers. They start at its medians."""
    target, alike = POSTERIORS[name], ["fit.chains=2", f"fit.draws={draws}"]
    with tempfile.TemporaryDirectory() as folder:
        run = epi_cli.fit(target.config, alike, seed=seed, out=folder, plots=False)
        timings, logs = run.manifest["timings"], np.log(list(run.draws.values()))
        divergences = int(run.draws_in("sample_stats")["diverging"].sum())
        data = target.data(run, target.config) | {"centre": np.median(logs, axis=(1, 2))}
    sample = Sample(timings["search"] + timings["sampling"], logs, divergences)
    return sample, {key: np.asarray(value).tolist() for key, value in data.items()}


def _by_peer(process, seed, draws, **request):
    answer = process.ask(**request, seed=seed, warmup=WARMUP, draws=draws)
    return Sample(answer["seconds"], np.transpose(answer["logs"], (2, 0, 1)), answer["divergences"])


def _pairs(sample):
    """A short run and a long one for each seed."""
    return [(sample(seed, FEW_DRAWS), sample(seed, DRAWS)) for seed in SEEDS]


def _samples(name):
    by_epi(name, 0, FEW_DRAWS)  # This compiles.
    data = by_epi(name, 0, DRAWS)[1]
    samples = {"epi": _pairs(lambda seed, draws: by_epi(name, seed, draws)[0])}
    with Peer("stan_and_nutpie.py") as stan, Peer("numpyro_posteriors.py") as numpyro:
        for label in PEERS if os.environ.get("EPI_ALL_PEERS") else POSTERIORS[name].rivals:
            sampler, metric = label.split(", ")
            process = numpyro if label == NUMPYRO else stan
            samples[label] = _pairs(
                partial(_by_peer, process, model=name, data=data, sampler=sampler, metric=metric)
            )
    return samples


def _gap(ours, theirs):
    """The largest difference between two samplers' means, in Monte Carlo errors."""
    both = [np.hstack([sample.logs for sample in by_seed]) for by_seed in (ours, theirs)]
    gaps = np.subtract(*(logs.mean(axis=(1, 2)) for logs in both))
    return np.abs(gaps / np.hypot(*map(array_stats.mcse, both))).max()


def measure(names=POSTERIORS):
    leads = []
    for name in names:
        samples = _samples(name)
        seconds = {
            label: statistics.median(seconds_to_enough(*pair) for pair in pairs)
            for label, pairs in samples.items()
        }
        longs = {label: [long for _, long in pairs] for label, pairs in samples.items()}
        for label, by_seed in longs.items():
            yield (
                name,
                label,
                three_digits(seconds[label]),
                three_digits(seconds[label] / seconds["epi"]),
                max(sample.divergences for sample in by_seed),
                f"{max(array_stats.rhat(sample.logs).max() for sample in by_seed):.3f}",
                f"{_gap(longs['epi'], by_seed):.1f}",
            )
        ours = seconds.pop("epi")
        leads.append(min(seconds.values()) / ours)
    overall = f"{statistics.geometric_mean(leads):.1f}, from {min(leads):.1f} to {max(leads):.1f}"
    yield "Geometric mean", "The fastest peer on each", "", overall, "", "", ""


if __name__ == "__main__":
    for row in measure(sys.argv[1:]):
        print(*row, sep=" | ", flush=True)
