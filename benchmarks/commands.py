"""Whole commands, figures included."""

import os
import statistics
import tempfile
from functools import partial
from pathlib import Path

import epi_cli
from benchmarks.timing import CONFIGS, RELEASE, command, side_by_side, unpack_release, warm_command
from epi_cli.data.tables.sources import fetch
from epi_cli.progress import Progress

NEW_MODEL = """
model:
  compartments: [S, E, I, H, R, D]
  transitions:
    infection: {from: S, to: E, rate: beta * (1 + 0.1 * cos(t / 58)) * S * (I + 0.2 * H) / N}
    onset: {from: E, to: I, rate: E / 3}
    admission: {from: I, to: H, rate: severe * I / 5}
    recovery: {from: I, to: R, rate: (1 - severe) * I / 5}
    discharge: {from: H, to: R, rate: H / 9}
    death: {from: H, to: D, rate: H / 40}
population: 1e6
time: {end: 120}
initial: {I: 50}
parameters: {beta: 0.45, severe: 0.05, size: 20}
priors: {beta: "lognormal(0, 1)", severe: "beta(1, 9)", size: "lognormal(2, 1)"}
data: {simulate: true}
observe: {cases: "negbin(onset, size)", beds: "poisson(H)"}
seed: 1
"""


def _effective_rate(config, package, cache):
    """The least bulk ESS over the seconds of searching and sampling: the median of three seeds."""
    rates = []
    for seed in range(4):  # The first compiles.
        with tempfile.TemporaryDirectory() as folder:
            command(
                "fit",
                config,
                "--seed",
                seed,
                "--out",
                folder,
                "--no-plots",
                cache=cache,
                package=package,
            )
            run = epi_cli.open_run(folder)
            timings = run.manifest["timings"]
            rates.append(run.summary["ess_bulk"].min() / (timings["search"] + timings["sampling"]))
    return statistics.median(rates[1:])


def _first_run(config, package):
    with tempfile.TemporaryDirectory() as cache:
        command("fit", config, cache=cache, package=package)


def _beside_the_release(folder, *fits):
    """Each command's time over that of the release, which git must have. They take turns."""
    packages = {CONFIGS.parent: folder / "cache", folder / "release": folder / "release-cache"}
    if not unpack_release(folder / "release"):
        yield f"Beside release {RELEASE}", "Left out: this is no clone with that commit"
        return
    for config in fits:
        now, then = side_by_side(
            *(partial(_first_run, config, place) for place in packages), repeats=1
        )
        yield (
            f"First `fit` of {config.stem}, over {RELEASE}",
            f"{now / then:.2f}: {now:.1f} s against {then:.1f}",
        )
    for name, config in *(("fit", path) for path in fits), ("check", CONFIGS / "sir.yaml"):
        runs = (
            partial(command, name, config, cache=cache, package=place)
            for place, cache in packages.items()
        )
        now, then = side_by_side(*runs, repeats=5)
        yield (
            f"`{name}` of {config.stem}, over {RELEASE}",
            f"{now / then:.2f}: {now:.2f} s against {then:.2f}",
        )
    now, then = (
        _effective_rate(CONFIGS / "influenza_school.yaml", *each) for each in packages.items()
    )
    yield (
        f"ESS a second by PMMH on the school, over {RELEASE}",
        f"{now / then:.1f}: {now:.0f} against {then:.0f}",
    )


def measure():
    os.environ["EPI_DATA_DIR"] = str(fetch("dpc-regions", Progress()).parent.absolute())
    stochastic = CONFIGS / "piemonte_stochastic.yaml"
    deterministic = CONFIGS / "piemonte_deterministic.yaml"
    with tempfile.TemporaryDirectory() as folder:
        cache, new = Path(folder, "cache"), Path(folder, "new.yaml")
        new.write_text(NEW_MODEL)
        yield "`epi --help`", warm_command("--help", repeats=7)
        yield "Piemonte diffusion fit, first ever run", command("fit", stochastic, cache=cache)
        yield "Piemonte diffusion fit, warm", warm_command("fit", stochastic, cache=cache)
        yield "Piemonte ODE fit, warm", warm_command("fit", deterministic, cache=cache)
        yield from _beside_the_release(Path(folder), deterministic, stochastic)
        school = CONFIGS / "influenza_school.yaml"
        yield "Boarding-school fit by PMMH, warm", warm_command("fit", school, repeats=1)
        first = command("fit", new, cache=cache)
        extra = first.seconds - warm_command("fit", new, cache=cache).seconds
        yield "A new six-compartment model: first run less warm run", f"{extra:.1f} s"
        before = set((cache / "compiled").iterdir())
        changes = (
            "model.transitions.onset.rate=E / 4",
            "time.end=100",
            "priors.beta=lognormal(-1, 2)",
        )
        command("fit", new, *(f"--set={change}" for change in changes), cache=cache)
        added = set((cache / "compiled").iterdir()) - before
        yield "Functions compiled after changing three numbers", len(added)
