"""Phased least squares, and hidden tables."""

import tempfile
from pathlib import Path

import epi_cli
from benchmarks.timing import CONFIGS, command, warm_command

SWEEPS = 100_000


def measure():
    yield "SHAR in six phases, warm", warm_command("fit", CONFIGS / "shar_italy.yaml", repeats=1)
    config = CONFIGS / "suihter_tables.yaml"
    with tempfile.TemporaryDirectory() as folder:
        # A sweep moves every table around each of its cycles, and all coefficients once.
        sweep = ["fit.max_tree_depth=1", "fit.tables.sweeps=1", "fit.warmup=0", "fit.draws=25"]
        settings = (f"--set={each}" for each in [*sweep, f"fit.thin={SWEEPS // 100}"])
        command("fit", config, "--no-plots", "--out", Path(folder, "sweeps"), *settings)
        yield "The shipped tables fit", command("fit", config, "--out", Path(folder, "shipped"))
        sweeps, shipped = (epi_cli.open_run(Path(folder, name)) for name in ("sweeps", "shipped"))
        minutes = sweeps.manifest["timings"]["sampling"] * 1e6 / SWEEPS / 60
        yield f"A million sweeps, from {SWEEPS:,} over four chains", f"{minutes:.1f} minutes"
        phases = shipped.table("phases.csv").query("variable.str.startswith('p_')")
        for label, rows in ("S to U", phases.query("variable == 'p_infection'")), ("all", phases):
            rates = rows["ess_bulk"] / shipped.manifest["timings"]["sampling"]
            yield (
                f"ESS per second, phase means, {label}",
                f"median {rates.median():.2f}, least {rates.min():.2f}; "
                f"R-hat up to {rows['r_hat'].max():.2f}",
            )
