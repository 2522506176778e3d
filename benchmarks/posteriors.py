"""Six posteriors in epi, Stan, nutpie and NumPyro: the least bulk and tail ESS per second."""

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

HEADER = (
    "Posterior",
    "Sampler",
    "Bulk ESS/s",
    "Tail ESS/s",
    "epi over it, bulk",
    "epi over it, tail",
    "Divergences",
    "R-hat",
    "Gap from epi",
)
TARGETS = Path(__file__).with_name("targets")
WARMUP, DRAWS, SEEDS = 1000, 2000, (1, 2, 3)
CONTENDER = 0.5
"""A peer gets all the seeds only if its first run has this share of the best bulk or tail rate."""
PEERS = (
    ("Stan", "diagonal"),
    ("Stan", "dense"),
    ("nutpie", "diagonal"),
    ("nutpie", "low rank"),
    ("NumPyro", "dense"),
)


class Sample(NamedTuple):
    seconds: float
    logs: np.ndarray
    """(parameters, chains, draws). All the parameters are positive, and the peers sample their logs."""
    divergences: int

    @property
    def rates(self):
        """The least bulk and tail ESS per second. Antithetic draws raise only the first."""
        bulk = array_stats.ess(self.logs, method="bulk")
        tail = array_stats.ess(self.logs, method="tail", prob=(0.05, 0.95))
        return np.array([bulk.min(), tail.min()]) / self.seconds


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


POSTERIORS = {
    "piemonte_ode": Target(CONFIGS / "piemonte_deterministic.yaml", _piemonte_ode),
    "piemonte_diffusion": Target(CONFIGS / "piemonte_stochastic.yaml", _piemonte_diffusion),
    "school": Target(TARGETS / "school.yaml", _one_place),
    "smooth_fall": Target(TARGETS / "smooth_fall.yaml", _one_place),
    "ages": Target(TARGETS / "ages.yaml", _strata),
    "pooled_walk": Target(TARGETS / "pooled_walk.yaml", _strata),
}


def by_epi(name, seed):
    """A sample, and the data for the peers. They start at its medians."""
    target, alike = POSTERIORS[name], ["fit.chains=2", f"fit.warmup={WARMUP}", f"fit.draws={DRAWS}"]
    with tempfile.TemporaryDirectory() as folder:
        run = epi_cli.fit(target.config, alike, seed=seed, out=folder, plots=False)
        timings, logs = run.manifest["timings"], np.log(list(run.draws.values()))
        divergences = int(run.draws_in("sample_stats")["diverging"].sum())
        data = target.data(run, target.config) | {"centre": np.median(logs, axis=(1, 2))}
    sample = Sample(timings["search"] + timings["sampling"], logs, divergences)
    return sample, {key: np.asarray(value).tolist() for key, value in data.items()}


def _by_peer(process, seed, **request):
    answer = process.ask(**request, seed=seed, warmup=WARMUP, draws=DRAWS)
    return Sample(answer["seconds"], np.transpose(answer["logs"], (2, 0, 1)), answer["divergences"])


def _peers_samples(name, data):
    with Peer("stan_and_nutpie.py") as stan, Peer("numpyro_posteriors.py") as numpyro:
        runs = {
            f"{sampler}, {metric}": partial(
                _by_peer,
                numpyro if sampler == "NumPyro" else stan,
                model=name,
                data=data,
                sampler=sampler,
                metric=metric,
            )
            for sampler, metric in PEERS
        }
        samples = {label: [run(SEEDS[0])] for label, run in runs.items()}
        best = np.max([by_seed[0].rates for by_seed in samples.values()], axis=0)
        for label, by_seed in samples.items():
            if (by_seed[0].rates >= CONTENDER * best).any():
                by_seed += map(runs[label], SEEDS[1:])
    return samples


def _gap(ours, theirs):
    """The largest difference between two samplers' means, in Monte Carlo errors."""
    both = [np.hstack([sample.logs for sample in by_seed]) for by_seed in (ours, theirs)]
    gaps = np.subtract(*(logs.mean(axis=(1, 2)) for logs in both))
    return np.abs(gaps / np.hypot(*map(array_stats.mcse, both))).max()


def measure(names=POSTERIORS):
    leads = []
    for name in names:
        data = by_epi(name, 0)[1]  # This compiles.
        samples = {"epi": [by_epi(name, seed)[0] for seed in SEEDS]} | _peers_samples(name, data)
        rates = {
            label: np.median([sample.rates for sample in by_seed], axis=0)
            for label, by_seed in samples.items()
        }
        for label, by_seed in samples.items():
            yield (
                name,
                label,
                *map(three_digits, rates[label]),
                *map(three_digits, rates["epi"] / rates[label]),
                max(sample.divergences for sample in by_seed),
                f"{max(array_stats.rhat(sample.logs).max() for sample in by_seed):.3f}",
                f"{_gap(samples['epi'], by_seed):.1f}",
            )
        leads.append(rates.pop("epi") / np.max(list(rates.values()), axis=0))
    overall = [
        f"{statistics.geometric_mean(lead):.1f}, from {min(lead):.1f} to {max(lead):.1f}"
        for lead in np.transpose(leads)
    ]
    yield "Geometric mean", "The fastest peer on each", "", "", *overall, "", "", ""


if __name__ == "__main__":
    for row in measure(sys.argv[1:]):
        print(*row, sep=" | ", flush=True)
