"""Hard and large posteriors."""

import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import epi_cli
from benchmarks.timing import CONFIGS, command, side_by_side
from epi_cli.arrays import IntPointer, Pointer
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Packed, unpack
from epi_cli.density.density import BoundDensity
from epi_cli.density.hierarchy import NO_HIERARCHY
from epi_cli.samplers.adaptation import new_averaging
from epi_cli.samplers.metric import MAX_RANK
from epi_cli.samplers.nuts import NUTS
from epi_cli.samplers.sampler import ChainState, Target

SIZES = 500, 1000, 2000, 5000
DEPTH, DRAWS = 7, 10
FITS = {
    "`suihter_mcmc`, with its least squares": CONFIGS / "suihter_mcmc.yaml",
    "`suihter_tables_priors`": CONFIGS / "suihter_tables_priors.yaml",
    "A random walk of 2,000 knots": Path(__file__).with_name("long_walk.yaml"),
}


class Record(NamedTuple):
    size: int


def normal(context: IntPointer, x: Pointer, gradient: Pointer, flags: int) -> float:
    total = 0.0
    for index in range(unpack(context, Record).size):
        gradient[index] = -x[index]
        total -= 0.5 * x[index] ** 2
    return total


def full_trajectories(context, size):
    """Draws with steps too short ever to turn, under the costliest metric and a warp."""
    settings, rng = NUTS.defaults._replace(warmup=0, max_tree_depth=DEPTH), np.random.default_rng(1)
    arrays = NUTS.start(rng.normal(size=size), np.ones(size), settings) | {
        "averaging": new_averaging(1e-3),
        "axes": np.linalg.qr(rng.normal(size=(size, MAX_RANK)))[0].T,
        "stretches": np.full(MAX_RANK, 1.5),
        "warp": np.array([np.zeros(size), np.ones(size), np.full(size, 0.1)]),
    }
    target = Target(BoundDensity(address_of(normal), context.address), NO_HIERARCHY, ())
    return partial(NUTS.sample, ChainState(arrays, rng), target, settings, DRAWS)


def measure():
    contexts = [Packed(Record(size)) for size in SIZES]
    seconds = np.array(side_by_side(*map(full_trajectories, contexts, SIZES)))
    costs = ", ".join(f"{cost:.0f}" for cost in 1e6 * seconds / (DRAWS * (2**DEPTH - 1)))
    yield f"A leapfrog step at {', '.join(map(str, SIZES))} parameters", f"{costs} µs"
    for label, config in FITS.items():
        command("fit", config, "--no-plots", "--set=fit.warmup=20", "--set=fit.draws=10")
        with tempfile.TemporaryDirectory() as folder:
            cost = command("fit", config, "--out", folder)
            results = epi_cli.open_run(folder).results
        yield label, f"{cost}, {results['draws']} draws. {results['verdict']}"
