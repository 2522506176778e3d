"""Phased least squares, and hidden tables."""

import tempfile

import epi_cli
from benchmarks.timing import CONFIGS, command, warm_command


def measure():
    yield "SHAR in six phases, warm", warm_command("fit", CONFIGS / "shar_italy.yaml", repeats=1)
    config = CONFIGS / "suihter_tables.yaml"
    with tempfile.TemporaryDirectory() as folder:
        yield (
            "The tables under the thesis's priors",
            command("fit", config, "--out", folder, exit_code=(0, 3)),
        )
        shipped = epi_cli.open_run(folder)
        phases = shipped.table("phases.csv").query("variable.str.startswith('p_')")
        for label, rows in ("S to U", phases.query("variable == 'p_infection'")), ("all", phases):
            rates = rows["ess_bulk"] / shipped.manifest["timings"]["sampling"]
            yield (
                f"ESS per second, phase means, {label}",
                f"median {rates.median():.2f}, least {rates.min():.2f}; "
                f"R-hat up to {rows['r_hat'].max():.2f}",
            )
