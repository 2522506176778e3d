"""Every config in `configs/` runs, at reduced size, through the command that it is written for."""

import pytest
from support import CONFIGS, job, require

import epi_cli

SMALL_CHAINS = ["fit.draws=10", "fit.warmup=20", "fit.thin=1", "fit.max_tree_depth=3"]


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_it_runs(path):
    config = job(path).config
    spec, given = config.spec, config.document.value
    if spec.data and spec.data.source:
        require(spec.data.source)
    if spec.sweep:
        changes = next(iter(spec.sweep.cases.values()))
        overrides = [f"{key}={value}" for key, value in changes.items()]
        run, table = epi_cli.fit(path, overrides + SMALL_CHAINS, plots=False), "summary.csv"
    elif spec.optimize:
        run, table = epi_cli.optimize(path, plots=False), "plan.csv"
    elif spec.data:
        small = ["fit.starts=1"] if spec.fit.method == "least_squares" else SMALL_CHAINS
        command, table = (
            (epi_cli.predict, "forecast.csv")
            if "predict" in given
            else (epi_cli.fit, "summary.csv")
        )
        run = command(path, small, plots=False)
    else:
        command = epi_cli.compare_variants if spec.variants else epi_cli.simulate
        small = (
            ["simulate.replicates=5"] if "simulate" in given and spec.simulate.replicates else []
        )
        run, table = command(path, small, plots=False), "trajectories.csv"
    assert run.manifest["status"] == "complete"
    assert len(run.table(table))
