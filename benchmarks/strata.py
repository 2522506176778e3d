"""Models with dimensions: speed beside JAX and epydemix, and how cost grows with size."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from benchmarks.timing import CONFIGS, Peer, command, side_by_side, warm_command
from epi_cli.density.density import GRADIENT
from epi_cli.inference.plan import plan_fit
from epi_cli.paths.scenarios import plan_scenario
from epi_cli.posterior.posterior import Posterior
from epi_cli.workflows.shared.job import Job

DAYS = 180
BOTH = "mix(travel, mix(contacts, I / N))"


def write_seir(folder, ages, regions, force=BOTH, **more):
    """SEIR by age and region on made-up inputs. Return its config and those inputs."""
    rng, folder = np.random.default_rng(1), Path(folder)
    labels = {"age": [f"a{i}" for i in range(ages)], "region": [f"r{i}" for i in range(regions)]}
    arrays = {
        "people": rng.integers(50_000, 300_000, (ages, regions)).astype(float),
        "contacts": rng.uniform(0.2, 1.8, (ages, ages)) * 10 / ages,
    }
    inputs = {"people": {"path": "people.csv", "by": {name: name for name in labels}}}
    strata = pd.MultiIndex.from_product(labels.values(), names=labels)
    pd.DataFrame({"people": arrays["people"].ravel()}, strata).to_csv(folder / "people.csv")
    if "travel" in force:
        arrays["travel"] = 0.9 * np.eye(regions) + rng.uniform(0, 0.2 / regions, (regions, regions))
    for name, dimension in ("contacts", "age"), ("travel", "region"):
        if name in force:
            pd.DataFrame(arrays[name], *[labels[dimension]] * 2).to_csv(folder / f"{name}.csv")
            inputs[name] = {"path": f"{name}.csv", "matrix": dimension}
    transitions = {
        "infection": {"from": "S", "to": "E", "rate": f"beta * S * {force}"},
        "onset": {"from": "E", "to": "I", "rate": "sigma * E"},
        "recovery": {"from": "I", "to": "R", "rate": "gamma * I"},
    }
    config = {
        "dimensions": labels,
        "inputs": inputs,
        "model": {"compartments": list("SEIR"), "transitions": transitions},
        "population": "people",
        "time": {"end": DAYS},
        "initial": {"I": 10},
        "parameters": {"beta": 0.04 if "contacts" in force else 0.4, "sigma": 0.4, "gamma": 0.25},
        "seed": 1,
    }
    (folder / "seir.yaml").write_text(yaml.safe_dump(config | more, sort_keys=False))
    return folder / "seir.yaml", arrays


def posterior_of(folder, ages, regions, force=BOTH):
    """Poisson onsets per six days in every stratum. It estimates sigma, gamma, and beta by region."""
    beta = 0.04 if "contacts" in force else 0.4
    config, arrays = write_seir(
        folder,
        ages,
        regions,
        force,
        time={"end": DAYS, "step": 6},
        parameters={"beta": {"by": "region", "values": beta}, "sigma": 0.4, "gamma": 0.25},
        priors=dict.fromkeys(("beta", "sigma", "gamma"), "lognormal(0, 1)"),
        solver={"method": "rk4", "dt": 0.5},
        data={"simulate": True},
        fit={"draws": 100},
        observe={"cases": "poisson(onset)"},
    )
    job = Job.load(config)
    plan = plan_fit(job.config, job.execution)
    counts = np.array(list(plan.binding.dataset.series.values())).T.reshape(-1, ages, regions)
    position = np.log([beta] * regions + [0.4, 0.25]) + 0.01
    return (
        Posterior(plan.system, plan.likelihood, plan.binding),
        position,
        arrays | {"counts": counts},
    )


def _gradients(posterior, position, calls):
    points, context = np.tile(position, (calls, 1)), posterior.density.new_context()
    return partial(posterior.density.evaluate, points, GRADIENT, context)


def _paths(config, count, *overrides):
    job = Job.load(config, overrides)
    simulator = plan_scenario(job.config, 1, job.progress).simulator

    def run():
        sizes = simulator.map(lambda paths: paths.states[:, -1], count=count)
        recovered = np.char.startswith(simulator.model.compartments, "R").nonzero()[0]
        return np.concatenate([block[:, recovered].sum(axis=1) for block in sizes]).mean()

    return run


def beside_jax(folder, calls=50):
    posterior, position, arrays = posterior_of(folder, 16, 21)
    np.savez(file := Path(folder, "problem.npz"), position=position, **arrays)
    ours = _gradients(posterior, position, calls)
    with Peer("jax_seir.py", one_core=True) as peer:
        theirs = partial(peer.ask, file=str(file), calls=calls)
        gap = np.abs(ours()[1][0] / theirs() - 1).max()
        elapsed, other = (1e3 * seconds / calls for seconds in side_by_side(ours, theirs))
    times = f"{elapsed:.2f} ms against {other:.1f}; gradients agree to {gap:.0e}"
    yield (
        "Gradient of SEIR, 16 ages by 21 regions",
        f"{other / elapsed:.1f} times as fast as JAX: {times}",
    )


def beside_epydemix(folder, count=20):
    config, arrays = write_seir(folder, 16, 1, "mix(contacts, I / N)")
    np.savez(file := Path(folder, "problem.npz"), **arrays)
    ours = _paths(config, 50 * count, "solver={method: binomial, dt: 1}")
    with Peer("epydemix_seir.py", one_core=True) as peer:
        theirs = partial(peer.ask, file=str(file), paths=count, days=DAYS)
        gap = abs(ours() / theirs() - 1)
        elapsed, other = side_by_side(ours, theirs)
    times = f"{1e3 * elapsed / 50 / count:.2f} ms a path against {1e3 * other / count:.1f}"
    ratio = f"{50 * other / elapsed:.0f} times as fast as epydemix"
    yield "binomial, SEIR, 16 ages", f"{ratio}: {times}; final sizes within {gap:.2%}"


def growth_without_mixing(folder):
    """The cost of 1,000 strata that do not mix, as a multiple of that of 100."""
    runs = [_gradients(*posterior_of(folder, 1, size, "I / N")[:2], 10) for size in (100, 1000)]
    small, large = side_by_side(*runs)
    yield "Ten times the strata: gradient", f"{large / small:.1f} times the cost"
    for method in "rk45", "binomial", "gillespie":
        settings = f"solver.method={method}", "population=people / 100 - mod(people / 100, 1)"
        runs = [
            _paths(write_seir(folder, 1, size, "I / N")[0], 1, *settings) for size in (100, 1000)
        ]
        small, large = side_by_side(*runs, repeats=3)
        yield f"Ten times the strata: {method}", f"{large / small:.1f} times the cost"


def whole_commands(folder):
    config, _ = write_seir(folder, 50, 50, time={"end": 365})
    yield "simulate, 10,000 compartments that mix, one year", warm_command("simulate", config)
    yield "fit, influenza by age", warm_command("fit", CONFIGS / "influenza_germany.yaml")
    yield "fit, 21 regions pooled", command("fit", CONFIGS / "italy_pooled.yaml")


def compiling(folder):
    """Seconds beyond those of a warm fit, from a cache that has only another model with dimensions."""
    cache, quick = Path(folder, "cache"), ("--no-plots", "--set", "fit.method=map")
    command("fit", CONFIGS / "influenza_germany.yaml", *quick, cache=cache)
    for label, ages in ("a new model", 3), ("other sizes", 7):
        posterior_of(folder, ages, ages + 1)
        before = len(list(cache.glob("compiled/*")))
        first, again = (
            command("fit", Path(folder, "seir.yaml"), *quick, cache=cache) for _ in "12"
        )
        count = len(list(cache.glob("compiled/*"))) - before
        yield f"Compiling for {label}", f"{count} functions, {first.seconds - again.seconds:+.1f} s"


def measure():
    for part in whole_commands, compiling, beside_jax, beside_epydemix, growth_without_mixing:
        with tempfile.TemporaryDirectory() as folder:
            yield from part(folder)
