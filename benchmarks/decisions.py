"""Scenarios from a fit's draws, Sobol indices, and what a policy adds."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.timing import CONFIGS, command, side_by_side, warm_command
from epi_cli import open_run

SEIR = """
model:
  compartments: [S, E, I, H, R]
  transitions:
    infection: {from: S, to: E, rate: beta * (1 - effect * (t >= day)) * season * S * I / N}
    onset: {from: E, to: I, per_person: 1 / latent}
    recovery: {from: I, to: R, per_person: (1 - severe) / infectious}
    admission: {from: I, to: H, per_person: severe / infectious}
    discharge: {from: H, to: R, per_person: 1 / stay}
    waning: {from: R, to: S, per_person: 1 / immune}
population: 1e6
time: {end: 365}
initial: {I: first}
parameters:
  {beta: 0.45, effect: 0.4, day: 40, latent: 3, infectious: 5, severe: 0.03, stay: 8, immune: 300,
   first: 50, swing: 0.1, season: "1 + swing * cos(2 * pi * t / 365)"}
outcomes: {admissions: total(admission), beds: peak(H), cost: "total(500 * H, discount=0.03)"}
seed: 1
"""
FITTED = """
priors: {beta: "lognormal(-1, 1)", effect: "beta(2, 2)", first: "lognormal(3, 2)"}
data: {simulate: true}
observe: {admitted: "negbin(admission, 20)"}
fit: {chains: 4, draws: 1000}
scenarios:
  open: {parameters.effect: 0}
  half: {parameters.effect: effect / 2}
  earlier: {parameters.day: 33}
  later: {parameters.day: 47}
  milder: {parameters.severe: 0.02}
compare: {cost: cost, harm: admissions}
"""
UNCERTAIN = """
priors:
  beta: uniform(0.35, 0.55)
  effect: uniform(0.2, 0.6)
  day: uniform(30, 50)
  latent: uniform(2, 4)
  infectious: uniform(4, 6)
  severe: uniform(0.02, 0.04)
  stay: uniform(6, 10)
  immune: uniform(200, 400)
  first: uniform(10, 100)
  swing: uniform(0, 0.2)
"""


def measure():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "fitted.yaml").write_text(SEIR + FITTED)
        command("fit", folder / "fitted.yaml", "--no-plots", "--out", folder / "fit")
        yield (
            "`simulate RUN`: six scenarios by 4,000 draws of a year",
            warm_command("simulate", folder / "fit"),
        )

        (folder / "uncertain.yaml").write_text(SEIR + UNCERTAIN)
        command("sensitivity", folder / "uncertain.yaml", "--out", folder / "indices")
        run, cost = (
            open_run(folder / "indices"),
            warm_command("sensitivity", folder / "uncertain.yaml"),
        )
        table, paths = run.table("sensitivity.csv"), run.results["sensitivity"]["base"]["paths"]
        width = max(
            (table[f"{index}_q95"] - table[index]).max() for index in ("first_order", "total_order")
        )
        yield f"`sensitivity`: ten parameters to ±{width:.3f}, from {paths:,} paths", cost

    exact = ["--set=solver.method=gillespie", "--set=simulate.replicates=50", "--set=compare=null"]
    never = ["simulate", CONFIGS / "lockdown_policy.yaml", "--no-plots", *exact]
    watching, plain = side_by_side(
        *(
            partial(command, *never, f"--set=scenarios={{only: {{{change}}}}}")
            for change in ("parameters.limit: 1e9", "policies.lockdown: null")
        ),
        repeats=3,
    )
    yield "`gillespie` with a policy that never comes on, over none", f"{watching / plain:.1f}"
