"""The Piemonte ODE beside NumPyro and Stan: least bulk ESS per second, warm-up included."""

import statistics
import tempfile
from datetime import date

import numpy as np
from arviz_stats.base import array_stats

import epi_cli
from benchmarks.timing import CONFIGS, Peer

NAMES = "beta", "gamma", "tau", "odds_I", "odds_R"
WARMUP, DRAWS = 1000, 2000
PEERS = {"NumPyro": "numpyro_piemonte.py", "Stan": "stan_piemonte.py"}


def _logs(draws):
    """By unknown, chain and draw."""
    return np.log(np.concatenate([np.atleast_3d(draws[name]) for name in NAMES], axis=2)).transpose(
        2, 0, 1
    )


def _ours(seed, overrides):
    with tempfile.TemporaryDirectory() as folder:
        run = epi_cli.fit(
            CONFIGS / "piemonte_deterministic.yaml", overrides, seed=seed, out=folder, plots=False
        )
        timings = run.manifest["timings"]
        draws = {name: run.chains["posterior"][name].values for name in NAMES}
        knots = [
            run.timeline.day(date.fromisoformat(knot)) for knot in run.results["knots"]["beta"]
        ]
        data = {"knots": knots} | {
            name: run.data[name].tolist() for name in ("infected", "removed")
        }
    return timings["search"] + timings["sampling"], draws, data


def _rate(seconds, draws):
    return array_stats.ess(_logs(draws), method="bulk").min() / seconds


def measure():
    alike = ["fit.chains=2", f"fit.warmup={WARMUP}", f"fit.draws={DRAWS}"]
    runs = [_ours(seed, alike) for seed in range(1, 6)]
    own = statistics.median(_rate(seconds, draws) for seconds, draws, _ in runs)
    yield "epi, with its search for a start", f"{own:.0f}"
    _, draws, data = runs[0]
    start = {name: np.median(values, axis=(0, 1)).tolist() for name, values in draws.items()}
    for label, script in PEERS.items():
        with Peer(script) as peer:
            answer = peer.ask(data=data, start=start, warmup=WARMUP, draws=DRAWS)
        rate, both = _rate(**answer), (_logs(draws), _logs(answer["draws"]))
        gaps = np.subtract(*(each.mean(axis=(1, 2)) for each in both))
        errors = np.hypot(*(array_stats.mcse(each) for each in both))
        yield (
            label,
            f"{rate:.1f} in {answer['seconds']:.0f} s; epi is {own / rate:.0f} times as fast",
        )
        yield f"{label}: largest gap in a mean log", f"{np.abs(gaps / errors).max():.1f} MC errors"
