"""The Piemonte posteriors in epi, Stan and NumPyro."""

import statistics
import tempfile
from datetime import date

import numpy as np
from arviz_stats.base import array_stats

import epi_cli
from benchmarks.timing import CONFIGS, Peer

WARMUP, DRAWS, SEEDS = 1000, 2000, (1, 2, 3)
CONFIG = {"ode": "piemonte_deterministic", "diffusion": "piemonte_stochastic"}
# Each peer's script, and whether it is told the posterior's covariance.
PEERS = {
    "Stan": ("stan_piemonte.py", False),
    "Stan, told the covariance": ("stan_piemonte.py", True),
    "NumPyro": ("numpyro_piemonte.py", False),
}


def _ours(model, seed):
    """The seconds, the logs of the draws by unknown and chain, and the data."""
    alike = ["fit.chains=2", f"fit.warmup={WARMUP}", f"fit.draws={DRAWS}"]
    with tempfile.TemporaryDirectory() as folder:
        run = epi_cli.fit(
            CONFIGS / f"{CONFIG[model]}.yaml", alike, seed=seed, out=folder, plots=False
        )
        timings = run.manifest["timings"]
        knots = [run.timeline.day(date.fromisoformat(day)) for day in run.results["knots"]["beta"]]
        data = [knots, *run.data.iloc[:, 2:].to_numpy().T.tolist()]
        return timings["search"] + timings["sampling"], np.log(list(run.draws.values())), data


def _rate(seconds, logs):
    return array_stats.ess(np.array(logs), method="bulk").min() / seconds


def compare(model):
    """For each peer: its name, our median rate and its own, and how far the posteriors are apart."""
    _, logs, data = _ours(model, 0)  # This compiles.
    flat = logs.reshape(len(logs), -1)
    request = {"model": model, "data": data, "start": np.median(flat, axis=1).tolist()}
    ours = [_ours(model, seed)[:2] for seed in SEEDS]
    own_rate = statistics.median(_rate(*run) for run in ours)
    for label, (script, is_told) in PEERS.items():
        factor = np.linalg.cholesky(np.cov(flat)).tolist() if is_told else None
        with Peer(script) as peer:
            theirs = [
                peer.ask(**request, factor=factor, warmup=WARMUP, draws=DRAWS, seed=seed)
                for seed in SEEDS
            ]
        both = np.hstack([run[1] for run in ours]), np.hstack([run["logs"] for run in theirs])
        gaps = np.subtract(*(each.mean(axis=(1, 2)) for each in both))
        errors = np.hypot(*map(array_stats.mcse, both))
        agreement = f"Means within {np.abs(gaps / errors).max():.1f} Monte Carlo errors"
        yield label, own_rate, statistics.median(_rate(**run) for run in theirs), agreement
